"""`jaxms.read_series`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxms.errors import InputError, flag, one_of
from jaxms.inputs import dates
from jaxms.tables import cells, date_cells, numbers
from jaxms.tables.layout import ColumnNotFoundError, Table, find_table

TRANSFORMS = ("log", "diff", "logdiff")


def _listed(value: Any) -> list[str]:
    return [str(part) for part in ([value] if isinstance(value, str | int | float) else value)]


def read_series(
    source: Any,
    column: str | Sequence[str] | None = None,
    *,
    transform: str | None = None,
    date: str | Sequence[str] | None = None,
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
) -> pd.Series | pd.DataFrame:
    """A column of a CSV, TSV, Excel or Parquet file as a Series in date order, or a list of columns as a DataFrame.

    The layout is detected. Where a file is truly ambiguous, the error names the line and the option that settles it.
    Files are limited to 128 MiB and 20 million cells.

    Args:
        source: A path, an open file, or "-" for standard input.
        column: A heading, in any letter case and from any heading row. Without it, the file's only column of numbers,
            or a DataFrame if it has several.
        transform: "log", "diff" or "logdiff". The last two drop the first row.
        date: The date column, or those of the year, the month or quarter, and the day. `[]` reads no dates.
        dayfirst: Whether 01/02/2024 is in February.
        date_format: A `strptime` pattern, or "excel" for day numbers.
        duplicates: For a date that occurs twice, keep the "first" or "last" in the file, or their "mean".
        skipped: For periods that a regular series skips, insert them as "missing", or "ignore" the hole.
        missing: Further marks for a missing value, such as -999.
        decimal, separator, encoding, sheet: What would otherwise be detected.
        labels: Keeps the cells as text, for a column of seasons.
    """
    one_of("transform", transform, (None, *TRANSFORMS))
    one_of("duplicates", duplicates, (None, "first", "last", "mean"))
    one_of("skipped", skipped, (None, "missing", "ignore"))
    one_of("decimal", decimal, (None, ".", ","))
    dayfirst, missing = None if dayfirst is None else flag("dayfirst", dayfirst), _listed(missing)
    wanted = None if column is None else _listed(column)
    if wanted is not None and (not wanted or len(set(wanted)) < len(wanted)):
        raise InputError(f"column={column!r} is not valid: name one or more columns, each once.")
    grid, table = _find(
        cells.grids(cells.read_bytes(source), sheet, encoding, separator), wanted, date, date_format, missing
    )

    lines, values = [row.line for row in table.rows], {}
    for name, place in zip(table.names, table.columns, strict=True):
        own, others = [row.at(place) for row in table.rows], (cell for row in table.rows[:1000] for cell in row.cells)
        if labels:
            values[name] = np.array(
                [None if cell == "" else cell if isinstance(cell, str) else f"{cell:g}" for cell in own], object
            )
        else:
            values[name] = numbers.parse(name, own, lines, decimal, missing, others, grid.separator)
    frame = pd.DataFrame(values)
    if table.dates is not None:
        frame.index = date_cells.parse(table.dates, lines, dayfirst, date_format).as_unit("us").rename("date")
        frame = _in_order(frame, pd.Series(lines, frame.index), duplicates, skipped)
    frame = transformed(frame, transform)
    return frame if frame.shape[1] > 1 or not isinstance(column, str | int | None) else frame.iloc[:, 0]


def _find(
    grids: Any, wanted: list[str] | None, date: Any, date_format: str | None, missing: list[str]
) -> tuple[cells.Grid, Table]:
    found, failures = [], []
    for grid in grids:
        try:
            found.append(
                (
                    grid,
                    find_table(
                        grid.rows, wanted, None if date is None else _listed(date), date_format is not None, missing
                    ),
                )
            )
        except ColumnNotFoundError as error:
            failures.append((len(grid.rows), error))
        if found and grid.sheet is None:
            break
    if not found:
        raise max(failures, key=lambda failure: failure[0])[1]
    if len(found) > 1:
        raise InputError(
            f"The sheets {[grid.sheet for grid, _ in found]} all have such a table: choose one with sheet=."
        )
    return found[0]


def _in_order(frame: pd.DataFrame, lines: pd.Series, duplicates: str | None, skipped: str | None) -> pd.DataFrame:
    if frame.index.has_duplicates:
        twice = frame.index[frame.index.duplicated()][0]
        if duplicates is None:
            first, second = lines[lines.index == twice].iloc[:2]
            raise InputError(
                f"Lines {first} and {second} both have the date {dates.label(twice)}. Remove one, or give "
                "duplicates='first', 'last' or 'mean'."
            )
        frame = frame.groupby(level=0).mean() if duplicates == "mean" else frame[~frame.index.duplicated(duplicates)]
    frame = frame.sort_index()
    holes = dates.skips(frame.index)
    if not len(holes) or skipped == "ignore":
        return frame
    if skipped is None:
        before, after = frame.index[holes[0] - 1 : holes[0] + 1]
        raise InputError(
            f"Line {lines[lines.index == after].iloc[0]} has {dates.label(after)}, but the date before it is "
            f"{dates.label(before)}, "
            "so the series skips a period. Give skipped='missing' to insert missing values, or skipped='ignore' to "
            "close the hole."
        )
    return frame.reindex(dates.filled_in(frame.index))


def transformed(frame: pd.DataFrame, transform: str | None) -> pd.DataFrame:
    if transform in ("log", "logdiff"):
        if (wrong := frame.to_numpy() <= 0).any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"Column {frame.columns[column]!r} is {frame.iloc[row, column]:g} at {dates.label(frame.index[row])}, "
                "which has no logarithm. Use transform='diff', or none."
            )
        frame = np.log(frame)
    return frame.diff().iloc[1:] if transform in ("diff", "logdiff") else frame
