"""The columns that are series, when none was asked for."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxms.parsing.spelling import as_floats, normal, shown
from jaxms.tables import numbers
from jaxms.tables.cells import Grid, Row
from jaxms.tables.dating import Dating
from jaxms.tables.sample import Top

_COUNTER_NAMES = r"index|rownames?|row|id|obs|no\.?|nr\.?|n|t|\.\.\.1"
_CHANCE_COUNT = 10  # a series longer than this does not run 1, 2, 3, ... by chance
_CLOCK_DIGITS, _CLOCK_SHARE = 4, 0.8  # not every row, since a bar can close after the leading digits have moved on


def with_numbers(sample: Sequence[Row], dating: Dating | None) -> list[int]:
    """Those that show numbers in the sample."""
    dates = dating.columns.values() if dating else ()
    columns = [column for column in range(max(len(row.cells) for row in sample)) if column not in dates]
    return [column for column in columns if any(numbers.is_number(row.at(column)) for row in sample)] or columns


def find(
    grid: Grid, rows: np.ndarray, top: Top, dating: Dating | None, labels: Collection[int], missing: Sequence[str]
) -> list[int]:
    """Every column of numbers, however late it starts, but for row numbers, times and the `labels`."""
    skipped = {*labels, *(dating.columns.values() if dating else ())}
    columns = [
        column
        for column in range(grid.lengths[rows].max())
        if column not in skipped
        and not _is_a_clock(column, dating, top.sample)
        and _has_numbers(grid, rows, column, top.sample, missing)
    ]
    return (
        columns[1:] if len(columns) > 1 and columns[0] == 0 and _numbers_the_rows(grid, rows, top.header) else columns
    )


def _has_numbers(grid: Grid, rows: np.ndarray, column: int, sample: Sequence[Row], missing: Sequence[str]) -> bool:
    if any(rows[row.place] and numbers.is_number(row.at(column)) for row in sample):
        return True
    is_number, is_missing = numbers.kinds(grid.column(column, rows), missing)
    return 2 * is_number.sum() > (~is_missing).sum()


def _is_a_clock(column: int, dating: Dating | None, sample: Sequence[Row]) -> bool:
    """Whether the column keeps step with dates that are numbers, as the time at which a bar closes does."""
    if dating is None or dating.date_format is None or "date" not in dating.columns:
        return False
    pairs = [(shown(row.at(column)), shown(row.at(dating.columns["date"]))) for row in sample]
    alike = [own[:_CLOCK_DIGITS] == date[:_CLOCK_DIGITS] for own, date in pairs]
    return bool(np.mean(alike) > _CLOCK_SHARE)


def _numbers_the_rows(grid: Grid, rows: np.ndarray, header: Row | None) -> bool:
    counts = as_floats(grid.column(0, rows))
    if counts is None or (counts % 1).any() or counts.min() < 0:
        return False
    name = normal(header.at(0)) if header else None
    if name in ("", "unnamed: 0"):  # R and pandas keep the old numbers of rows that were filtered or sorted
        return len(np.unique(counts)) == len(counts)
    likely = len(counts) > _CHANCE_COUNT or (name is not None and bool(re.fullmatch(_COUNTER_NAMES, name)))
    return likely and counts[0] <= 1 and bool((np.diff(counts) == 1).all())
