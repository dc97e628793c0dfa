"""Puts a table's rows in date order: at one frequency, with each date once, and with no period skipped unnoticed."""

import numpy as np
import pandas as pd

from jaxms.errors import InputError, suggestion
from jaxms.inputs import dates
from jaxms.tables import date_cells, date_formats, groups, headings, notes
from jaxms.tables.body import Dates
from jaxms.tables.cells import matching
from jaxms.tables.date_forms import Frequency
from jaxms.tables.layout import Table

FREQUENCIES = {frequency.word: frequency for frequency in Frequency}
_FORTNIGHT = pd.Timedelta(days=14)
_BY_MONTHS = {12: Frequency.YEARLY, 6: Frequency.HALF_YEARLY, 3: Frequency.QUARTERLY, 1: Frequency.MONTHLY}


def dated_rows(
    table: Table, cells: Dates, dayfirst: bool | None, frequency: str | None
) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """The rows of one frequency, and their dates."""
    rows = table.rows

    def locate(position: int) -> tuple[int, str]:
        place = np.flatnonzero(table.rows)[position]
        return table.grid.lines[place], cells.texts[place].as_py()

    if cells.fields is None:
        index = date_formats.timestamps(cells.blocks(rows), cells.dating.date_format or "", locate)
        kinds = np.full(len(index), Frequency.DAILY, np.int8)
    else:
        fields = _among(cells.fields, rows)
        index, kinds = date_cells.timestamps(fields, locate, dayfirst), date_cells.frequencies(fields)
    if kinds.min() == kinds.max() or _is_one_series(index, kinds):
        if frequency is not None and FREQUENCIES[frequency] != (only := _spacing(index, Frequency(kinds.max()))):
            raise InputError(f"The file has no {frequency} rows, only {only.word} ones: leave out frequency=.")
        return rows, index
    kept = kinds == _chosen_frequency(table, kinds, frequency)
    rows = rows.copy()
    rows[table.rows] = kept
    return rows, index[kept]


def _among(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Without a copy, if the rows are in one run."""
    first, count = rows.argmax(), np.count_nonzero(rows)
    return values[first : first + count] if rows[first : first + count].all() else values[rows]


def _spacing(index: pd.DatetimeIndex, spelled: Frequency) -> Frequency:
    ordered = index.unique().sort_values()
    if spelled == Frequency.DAILY and len(ordered) > 1 and (ordered[1:] - ordered[:-1]).min().days == 7:
        return Frequency.WEEKLY
    return _BY_MONTHS.get(dates.month_step(ordered) or 0, spelled)


def _is_one_series(index: pd.DatetimeIndex, kinds: np.ndarray) -> bool:
    """Whether the spellings differ but not the spacing, as where 2020-02 follows 2020-01-01."""
    if not date_cells.is_regular(index):
        return False
    return _spacing(index, Frequency(kinds.max())) <= kinds.min() or not len(dates.skips(index.sort_values()))


def _chosen_frequency(table: Table, kinds: np.ndarray, frequency: str | None) -> Frequency:
    # A year that only heads its months, or the date of the download, has no value beside it.
    valued = np.any([matching(table.grid.column(column, table.rows), r"\d") for column in table.columns], axis=0)
    present = [Frequency(kind) for kind in np.unique(kinds[valued] if valued.any() else kinds)]
    words = [kind.word for kind in present]
    if frequency is not None:
        if frequency not in words:
            raise InputError(f"The file has no {frequency} rows. {suggestion(frequency, words)}")
        return FREQUENCIES[frequency]
    if len(present) > 1:
        notes.warn(
            f"The file mixes frequencies ({', '.join(words)}), so only its {words[-1]} rows were read. "
            f"To choose, give one of them, as in frequency={words[0]!r}."
        )
    return present[-1]


def in_order(
    frame: pd.DataFrame, table: Table, rows: np.ndarray, duplicates: str | None, skipped: str | None
) -> pd.DataFrame:
    index = frame.index
    if index.has_duplicates:
        if duplicates is None:
            raise _repeated(frame, table, rows)
        if _is_systematic(frame) and (advice := _where_advice(table, rows, index)):
            notes.warn(f"duplicates={duplicates!r} merges what look like several series. {advice}")
        frame = frame.groupby(level=0).mean() if duplicates == "mean" else frame[~index.duplicated(duplicates)]
    if not frame.index.is_monotonic_increasing:
        frame = frame.sort_index()
    if len(frame) > 2 and frame.index[2] - frame.index[0] < _FORTNIGHT:  # finer than weekly, so holes are allowed
        return frame
    holes = dates.skips(frame.index)
    if not len(holes) or skipped == "ignore":
        return frame
    if skipped is None:
        before, after = frame.index[holes[0] - 1 : holes[0] + 1]
        line = table.grid.lines[rows][index == after][0]
        raise InputError(
            f"Line {line} has {dates.label(after)}, but the date before it is {dates.label(before)}, so the series "
            "skips a period. Give skipped='missing' to insert missing values, or skipped='ignore' to close the hole."
        )
    return frame.reindex(dates.filled_in(frame.index))


def _is_systematic(frame: pd.DataFrame) -> bool:
    """Whether dates repeat with other values too regularly for a slip or a revision: most, or one in each year."""
    distinct = frame.index[~frame.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    repeated, every = distinct[distinct.duplicated()].unique().sort_values(), distinct.unique().sort_values()
    if len(repeated) < 2:
        return len(distinct) - len(every) > 2 and len(every) == 1
    step = dates.month_step(repeated) or 0
    coarser = step in _BY_MONTHS and step > (dates.month_step(every) or 0) and (len(repeated) > 2 or step == 12)
    return coarser or 2 * len(repeated) >= len(every)


def _where_advice(table: Table, rows: np.ndarray, index: pd.Index) -> str | None:
    width = table.grid.lengths[rows].max()
    values = table.columns if len(table.columns) == 1 else []  # among several may be a numeric code
    others = [column for column in range(width) if column not in (*table.date_columns, *values)]
    labels = groups.telling_apart(table.grid, rows, index, others)
    if not labels:
        return None
    names = headings.default_names(list(labels), table.top.header, table.top.headings)
    example = {name: values[0] for name, values in zip(names, labels.values(), strict=True)}  # of the first row
    first = next(iter(labels.values()))
    listed = ", ".join(map(repr, first[:8])) + (", ..." if len(first) > 8 else "")
    columns = " and ".join([f"{names[0]!r} ({listed})", *map(repr, names[1:])])
    return f"They are told apart by {columns}. Pick one, as in where={example!r}."


def _repeated(frame: pd.DataFrame, table: Table, rows: np.ndarray) -> InputError:
    index = frame.index
    twice = index[index.duplicated()][0]
    first, second = table.grid.lines[rows][index == twice][:2]
    problem = f"Lines {first} and {second} both have the date {dates.label(twice)}"
    if index.duplicated().sum() > 1 and (advice := _where_advice(table, rows, index)):
        return InputError(f"{problem}, since the table holds several series. {advice}")
    if _is_systematic(frame):
        return InputError(
            f"{problem}, and so many dates come again with other values that the rows seem to be several series or "
            "frequencies, or finer than their dates. Name all the columns of the date with date=, or keep one series "
            "in the file."
        )
    return InputError(f"{problem}. Remove one, or give duplicates='first', 'last' or 'mean'.")
