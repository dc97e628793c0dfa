"""The dates that an index stands for, whatever its labels. Results keep the labels; the dates order and match them."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxms.parsing import date_labels, months
from jaxms.parsing.date_labels import Dates

_FIRST_YEAR, _LAST_YEAR = 1500, 2199  # numbers outside these are more likely to count rows
_PACKED = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits
_MOST_DIGITS = 8  # of a label that is a number, since a longer one is more likely a Unix time
_QUARTER_NAMES = ("quarter", "qtr", "q")
_MONTH_NAMES = ("month", "mon", "m")


class Reading(NamedTuple):
    dates: Dates
    write: Callable[[Dates], pd.Index]  # other dates as labels of the same form
    pattern: str | None = None  # of text
    doubtful: bool = False  # the text could be read another way


def is_numeric(index: pd.Index) -> bool:
    return index.nlevels == 1 and index.dtype.kind in "iuf"


def is_text(index: pd.Index) -> bool:
    return index.nlevels == 1 and index.inferred_type == "string"


def counts_rows(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2 and so on, which pandas gives to rows that have none."""
    return index.nlevels == 1 and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def are_years(index: pd.Index) -> bool:
    """Whole years, or years with a fraction such as 1984.25."""
    if not is_numeric(index) or index.hasnans or not len(index):
        return False
    named = str(index.name).lower() in ("year", "years", "yr")
    return named or bool(index.min() >= _FIRST_YEAR and index.max() < _LAST_YEAR + 1)


def plain(index: pd.Index) -> pd.Index:
    """Categories as their values, and objects in the dtype that they share."""
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name, tupleize_cols=False)
    if index.nlevels == 1 and index.dtype == object and index.inferred_type in ("integer", "floating", "period"):
        return pd.Index(index.tolist(), name=index.name)
    return index


def native_timestamps(index: pd.Index) -> pd.DatetimeIndex | None:
    """The first instants of labels whose type is that of a date."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index
    if index.dtype.kind != "M" and index.inferred_type not in ("date", "datetime", "datetime64"):
        return None
    try:
        return pd.DatetimeIndex(index.tolist(), name=index.name)
    except (TypeError, ValueError):  # each has an offset of its own
        return pd.to_datetime(index, utc=True)


def read(index: pd.Index, pattern: str | None = None) -> Reading | None:
    """None if the labels are not dates. Text is read with `pattern` if it can be."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return Reading(index, lambda dates: dates)
    if not len(index):
        return None
    if isinstance(index, pd.MultiIndex):
        return _year_and_part(index) or _year_month_day(index) or _one_level(index, pattern)
    index = plain(index)
    if isinstance(index, pd.PeriodIndex):
        return read(index)
    if (stamps := native_timestamps(index)) is not None:
        return Reading(stamps, lambda dates: pd.Index(dates.date) if index.inferred_type == "date" else dates)
    if index.hasnans:
        return None
    if is_numeric(index):
        return _numbers(index)
    if not is_text(index):
        return None
    if index[0].isdigit():
        return _packed(index, str)
    if (found := date_labels.parse(index, pattern)) is None:
        return None
    return Reading(found.dates, lambda dates: date_labels.write(dates, found.pattern), found.pattern, found.doubtful)


def _numbers(index: pd.Index) -> Reading | None:
    values = index.to_numpy(float)
    if not np.isfinite(values).all() or (values % 1).any():
        return None
    if values.min() < _FIRST_YEAR or values.max() >= 10**_MOST_DIGITS:
        return None
    if values.max() <= _LAST_YEAR:
        periods = pd.PeriodIndex.from_ordinals(values.astype(int) - 1970, freq="Y")  # pandas counts from 1970
        return Reading(periods, lambda dates: pd.Index(dates.year).astype(index.dtype))
    return _packed(pd.Index(values.astype(int).astype(str)), index.dtype)


def _packed(digits: pd.Index, dtype: Any) -> Reading | None:
    """Labels such as 1984, 198412 or 19841231."""
    pattern = _PACKED.get(len(digits[0]))
    if pattern is None or digits.astype(object).str.len().nunique() > 1:
        return None
    stamps = pd.to_datetime(digits, format=pattern, errors="coerce")
    if stamps.hasnans or stamps.year.min() < _FIRST_YEAR or stamps.year.max() > _LAST_YEAR:
        return None
    found = stamps if "%d" in pattern else stamps.to_period("M" if "%m" in pattern else "Y")
    return Reading(found, lambda dates: dates.strftime(pattern).astype(dtype))


def _year_and_part(index: pd.MultiIndex) -> Reading | None:
    """Levels such as (1984, 4), (1984, "Q4") or (1984, "Dec")."""
    if index.nlevels != 2:
        return None
    years, parts = plain(index.get_level_values(0)), plain(index.get_level_values(1))
    found = _parts_of_a_year(parts) if are_years(years) and not parts.hasnans else None
    if found is None:
        return None
    numbers, per_year = found
    ordinals = (years.to_numpy(int) - 1970) * per_year + numbers - 1
    spelled = dict(zip(numbers.tolist(), parts, strict=True))

    def write(dates: Dates) -> pd.Index:
        later = dates.quarter if per_year == 4 else dates.month
        return pd.MultiIndex.from_arrays([dates.year, [spelled.get(n, n) for n in later]], names=index.names)

    return Reading(pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if per_year == 4 else "M"), write)


def _year_month_day(index: pd.MultiIndex) -> Reading | None:
    if index.nlevels != 3 or not are_years(index.get_level_values(0)):
        return None
    fields = index.to_frame(index=False, name=["year", "month", "day"])
    if index.names[-1] not in (None, "day", "Day") or any(dtype.kind not in "iu" for dtype in fields.dtypes):
        return None
    stamps = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))

    def write(dates: Dates) -> pd.Index:
        return pd.MultiIndex.from_arrays([dates.year, dates.month, dates.day], names=index.names)

    return None if stamps.hasnans else Reading(stamps, write)


def _parts_of_a_year(parts: pd.Index) -> tuple[np.ndarray, int] | None:
    """The number of each quarter or month, and how many a year has."""
    if is_text(parts):
        if all(re.fullmatch("[Qq][1-4]", part) for part in parts):
            return np.array([int(part[1]) for part in parts]), 4
        numbers = np.array([months.number(part) for part in parts])
        return (numbers, 12) if numbers.all() else None
    if parts.dtype.kind not in "iu" or parts.min() < 1:
        return None
    for names, per_year in ((_QUARTER_NAMES, 4), (_MONTH_NAMES, 12)):
        named = str(parts.name).lower() in names and parts.max() <= per_year
        if named or (parts.name is None and parts.max() == per_year):
            return parts.to_numpy(int), per_year
    return None


def _one_level(index: pd.MultiIndex, pattern: str | None) -> Reading | None:
    """A level that dates the rows by itself, as in one group of a panel."""
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    readings = {number: read(level, pattern) for number, level in enumerate(levels) if level.is_unique}
    dated = [(number, reading) for number, reading in readings.items() if reading is not None]
    if not dated:
        return None
    place, reading = dated[-1]

    def write(dates: Dates) -> pd.Index:
        arrays = [level[-1:].repeat(len(dates)) for level in levels]
        arrays[place] = reading.write(dates)
        return pd.MultiIndex.from_arrays(arrays, names=index.names)

    return Reading(reading.dates, write, reading.pattern, reading.doubtful)
