"""`jaxms.read_series`."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxms.errors import InputError, flag, one_of
from jaxms.inputs import dates
from jaxms.inputs.quarters import in_every_third_row
from jaxms.parsing.date_cells import Conventions
from jaxms.parsing.spelling import as_numpy, matching, normal, shown
from jaxms.tables import across, formats, groups, missing_codes, notes, request, timeline
from jaxms.tables.cells import Grid
from jaxms.tables.headings import is_text
from jaxms.tables.layout import Table, find_table
from jaxms.tables.numbers import Column
from jaxms.tables.request import ColumnNotFoundError, Request

TRANSFORMS = ("log", "diff", "logdiff")
_DECIMAL_ROWS = 1000  # searched for a number that shows the decimal mark
_CONTENTS = (
    r"index|toc|(table of )?contents?|inhalt\w*|sommaire|[ií]ndice|summary|cover|about|notes?|read ?me|info\w*"
    r"|metadata.*|series start|start date|description"
)


def read_series(
    source: Any,
    column: str | int | Sequence[str | int | Sequence[str]] | None = None,
    *,
    transform: str | None = None,
    where: Mapping[str, str | float] | None = None,
    frequency: str | None = None,
    date: str | int | Sequence[str | int] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    duplicates: str | None = None,
    skipped: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    labels: bool = False,
    sequences: str | int | None = None,
    first: Any = None,
    last: Any = None,
    weeks: str | None = None,
    dash: str | None = None,
) -> pd.Series | pd.DataFrame:
    """A column of a CSV, Excel, Parquet or Stata file as a Series in date order, or a list of columns as a DataFrame.

    The layout is detected. Where a file is truly ambiguous, the error names the line and the option that settles it.
    A file may be compressed, and is limited to 128 MiB unpacked and 20 million cells.

    Args:
        source: A path, an open file, or "-" for standard input.
        column: A heading, in any letter case and from any heading row; a series code within a heading; a tuple with a
            heading from each of several rows; or a position from 0. Where time runs across, the label of a row.
            Without it, the file's only column of numbers, or a DataFrame if it has several.
        transform: "log", "diff" or "logdiff". The last two drop the first row.
        where: Picks one series of a long table by its labels, as in `{"country": "FR"}`.
        frequency: Which rows of a file that mixes frequencies: "yearly", "half-yearly", "quarterly", "monthly",
            "weekly" or "daily". The default is the finest.
        date: The date column, or those of the year, the month or quarter, and the day. `[]` reads no dates.
        dayfirst: Whether 01/02/2024 is in February.
        date_format: A `strptime` pattern, "excel" for day numbers, or "unix".
        duplicates: For a date that occurs twice, keep the "first" or "last" in the file, or their "mean".
        skipped: For periods that a regular series skips, insert them as "missing", or "ignore" the hole.
        missing: Further marks for a missing value, such as -999.
        decimal, separator, encoding: What would otherwise be detected.
        sheet: A sheet of a workbook, or a file of an archive that has several.
        labels: Keeps the cells as text, for a column of seasons.
        sequences: The column of labels of a long table, to read all its series at once. The index is then the label
            and the date, ready for `sequences=` in `jaxms.sample`.
        first, last: The dates to keep, after any transform. They are read as the file's own dates are.
        weeks: "iso" weeks begin on Monday, and the epidemiological "mmwr" weeks on Sunday.
        dash: Whether a cell with only "-" is "missing" or "zero".

    Returns:
        A Series, or a DataFrame for several columns.

    Raises:
        InputError: If the file cannot be read or is ambiguous. The message names the line, and the option that settles
            it.

    Example:
        >>> text = "Quarter;GDP\\n1984Q4;1.234,5\\n1984Q3;1.201,0"
        >>> jaxms.read_series(io.StringIO(text), "gdp").tolist()
        [1201.0, 1234.5]
    """
    one_of("transform", transform, (None, *TRANSFORMS))
    one_of("frequency", frequency, (None, *timeline.FREQUENCIES))
    one_of("duplicates", duplicates, (None, "first", "last", "mean"))
    one_of("skipped", skipped, (None, "missing", "ignore"))
    one_of("decimal", decimal, (None, ".", ","))
    one_of("weeks", weeks, (None, "iso", "mmwr"))
    one_of("dash", dash, (None, "missing", "zero"))
    dayfirst = None if dayfirst is None else flag("dayfirst", dayfirst)
    asked = Request(
        columns=request.keys("column", column),
        date=request.keys("date", date),
        date_format=date_format,
        missing=[str(mark) for mark in request.listed(missing)],
        where=request.conditions(where),
        labels=labels,
        as_tuple=isinstance(column, tuple),
        sequences=sequences,
    )
    table = _find(formats.grids(source, sheet, encoding, separator), asked)

    rows, index = table.rows, None
    conventions = Conventions(dayfirst=dayfirst, weeks=weeks)
    if table.dates is not None:
        rows, index, conventions = timeline.dated_rows(table, table.dates, conventions, frequency, skipped)
        index = index.rename("date")
    elif frequency is not None:
        raise InputError("The table has no dates, so it has no frequency: leave out frequency=, or give date=.")
    values = {
        name: _labels(table, place, rows) if labels else _numbers(table, place, rows, name, decimal, dash)
        for name, place in zip(table.names, table.columns, strict=True)
    }
    frame = pd.DataFrame(values, index, copy=False)
    if labels:
        _warn_of_guessed_spelling(table.grid, frame.to_numpy().flat)

    def finished(own: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
        return transformed(
            own if index is None else timeline.in_order(own, table, places, duplicates, skipped), transform
        )

    if table.sequences is None:
        frame = finished(frame, np.flatnonzero(rows))
    else:
        frame = groups.each_in_turn(frame, table.grid, rows, *table.sequences, finished)
        _warn_of_guessed_spelling(table.grid, frame.index.unique(0))
    if first is not None or last is not None:
        frame = _between(frame, table, conventions, first, last)
    as_list = not isinstance(column, str | numbers.Integral | None) and len(asked.columns or ()) == frame.shape[1]
    return frame if as_list or frame.shape[1] > 1 else frame.iloc[:, 0]


def _between(frame: pd.DataFrame, table: Table, conventions: Conventions, first: Any, last: Any) -> pd.DataFrame:
    """Rows with no dates go by their numbers."""

    def span(bound: Any) -> Sequence[Any]:
        if table.dates is not None:
            ends = timeline.span(bound, conventions, table.dates.dating.date_format)
            zone = frame.index.get_level_values(-1).tz  # which only a date_format with %z gives
            return [end if end.tz else end.tz_localize(zone) for end in ends]
        if not re.fullmatch(r"-?\d+", str(bound)):
            raise InputError(f"The table has no dates, so {bound!r} cannot bound it: give a row's number, or date=.")
        return int(bound), int(bound)

    if first is not None:
        frame = frame[frame.index.get_level_values(-1) >= span(first)[0]]
    return frame if last is None else frame[frame.index.get_level_values(-1) <= span(last)[1]]


def _warn_of_guessed_spelling(grid: Grid, labels: Iterable[Any]) -> None:
    if grid.guessed_encoding is None:
        return
    if doubtful := next((label for label in labels if not str(label).isascii()), None):
        notes.warn(
            f"The file is not UTF-8, so it was read as {grid.guessed_encoding}. If the label {doubtful!r} is "
            "misspelt, give the file's encoding=."
        )


def _labels(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    texts = as_numpy(table.grid.column(column, rows))
    return np.where(texts == "", np.array(None), texts)


def _numbers(
    table: Table, column: int, rows: np.ndarray, name: str, decimal: str | None, dash: str | None
) -> np.ndarray:
    start = int(table.rows.argmax())
    first_rows = (row for row in table.grid.rows_from(start, start + _DECIMAL_ROWS) if table.rows[row.place])
    others = (cell for row in first_rows for at, cell in enumerate(row.cells) if at not in table.date_columns)
    values = Column(table.grid, column, rows, name).values(decimal, table.missing, others)
    if dash != "missing" and (absent := np.isnan(values)).any() and "-" not in table.missing:
        gaps = rows.copy()
        gaps[rows] = absent
        marks = table.grid.column(column, gaps)
        dashes = np.flatnonzero(absent)[matching(marks, missing_codes.DASH)]
        if len(dashes) and (dash == "zero" or missing_codes.dash_is_zero(name, values, marks, table.grid)):
            values[dashes] = 0
    missing_codes.warn_of_undeclared(name, values)
    return values


def _find(grids: Iterable[Grid], asked: Request) -> Table:
    """The table in the first encoding that has it, or in the only sheet. A list of contents is the last resort."""
    failures: list[tuple[int, InputError]] = []
    choices: Iterable[list[Grid]] = ([grid] for grid in grids)
    if isinstance(grids, list) and len(grids) > 1:
        lists = [_lists_contents(grid, grids) for grid in grids]
        choices = [[grid for grid, it in zip(grids, lists, strict=True) if it == last] for last in (False, True)]
    for choice in choices:
        found = []
        for grid in choice:
            try:
                found.append(find_table(*across.turned(grid, asked)))
            except ColumnNotFoundError as error:
                failures.append((len(grid), error))
        if len(found) > 1:
            sheets = [table.grid.sheet for table in found]
            raise InputError(f"The sheets {sheets} all have such a table: choose one with sheet=.")
        if found:
            return found[0]
    raise max(failures, key=lambda failure: failure[0])[1]


def _lists_contents(grid: Grid, sheets: Sequence[Grid]) -> bool:
    """Whether the sheet is much in words, and either names other sheets or says what it is."""
    cells = [cell for row in grid.head for cell in row.filled]
    words = [normal(cell) for cell in cells if is_text(cell)]
    others = {normal(sheet.sheet or "") for sheet in sheets if sheet is not grid}
    says_so = any(re.fullmatch(_CONTENTS, word) for word in (normal(shown(grid.sheet or "")), *words))
    return 3 * len(words) > len(cells) and (says_so or not others.isdisjoint(words))


def transformed(frame: pd.DataFrame, transform: str | None) -> pd.DataFrame:
    if transform in ("log", "logdiff"):
        if (wrong := frame.to_numpy() <= 0).any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"Column {frame.columns[column]!r} is {frame.iloc[row, column]:g} at {dates.label(frame.index[row])}, "
                "which has no logarithm. Use transform='diff', or none."
            )
        frame = np.log(frame)
    if transform not in ("diff", "logdiff"):
        return frame
    quarterly = in_every_third_row(frame.to_numpy()) & (frame.shape[1] > 1)  # among monthly columns
    return frame.diff().where(np.broadcast_to(~quarterly, frame.shape), frame.diff(3)).iloc[1:]
