"""Refuses rows that are not one series running forward in time."""

import numpy as np
import pandas as pd

from jaxms.errors import InputError
from jaxms.inputs import readings
from jaxms.inputs.dates import label
from jaxms.parsing import date_labels

_PANEL_REMEDY = "pool the groups with sequences=, fit each by itself with jaxms.sample_many, or pick one group"
_YEAR = r"(?<!\d)(1[5-9]\d\d|2[01]\d\d)(?!\d)"
_PART_OF_A_YEAR = r"[HMW]\d\d?"  # a half, a month or a week
_TIME_NAMES = {"date", "time", "t", "period", "wave", "year", "half", "semester", "quarter", "month", "week", "day"}
_TIME_NAMES |= {"weekday", "session", "hour", "minute", "second"}


def check_order(index: pd.Index, name: str = "y") -> None:
    index = readings.plain(index)
    reading = readings.read(index)
    if isinstance(index, pd.MultiIndex) and reading is None:
        _check_levels(index, name)
    elif reading is not None:
        _check_increasing(reading.dates, index, name)
    elif readings.are_years(index) or index.dtype.kind == "m":
        _check_increasing(index, index, name)
    elif readings.is_text(index.dropna()):
        _check_direction(index.dropna(), name)


def order_notes(index: pd.Index) -> list[str]:
    """For labels that pass `check_order` only because they may not be times."""
    index = readings.plain(index)
    reading = readings.read(index)
    if reading is not None and reading.doubtful:
        return [
            f"The dates can be read in two ways. The more regular was taken, in which {label(index[-1])} is "
            f"{label(reading.dates[-1])}; convert them with pandas.to_datetime to choose."
        ]
    if reading is not None:
        return []
    if index.has_duplicates:
        return [
            f"The label {label(index[index.duplicated()][0])} occurs twice. The rows were taken as one series in the "
            f"order given; if they are a stacked panel, {_PANEL_REMEDY}."
        ]
    if readings.is_numeric(index) and not index.is_monotonic_increasing:
        return ["The labels do not increase. The rows were taken in the order given, as oldest first."]
    if index.nlevels > 1 and not _all_name_times(index.names[1:]):
        return [f"The index has several levels, and was taken as one series. If it is a panel, {_PANEL_REMEDY}."]
    return []


def _check_increasing(times: pd.Index, index: pd.Index, name: str) -> None:
    if times.hasnans:
        raise InputError(f"{name} has no date at position {np.flatnonzero(times.isna())[0]}: drop or date that row.")
    if times.has_duplicates:
        raise InputError(
            f"{name} has the date {label(index[times.duplicated()][0])} twice: keep one row for each date. "
            f"If it is a stacked panel, {_PANEL_REMEDY}."
        )
    if not times.is_monotonic_increasing:
        place = np.flatnonzero(times[1:] < times[:-1])[0]
        raise InputError(
            f"{name}'s dates are not in increasing order, as {label(index[place + 1])} comes after "
            f"{label(index[place])}: {_sorting_remedy(times, index)}."
        )


def _sorting_remedy(times: pd.Index, index: pd.Index) -> str:
    if readings.is_numeric(index):
        return "call sort_index() on it first, or reset_index(drop=True) if these are not dates"
    if index.nlevels > 1:
        return f"sort the rows by date. If it is a stacked panel, {_PANEL_REMEDY}"
    if index[times.argsort()].is_monotonic_increasing:
        return "call sort_index() on it first, or sort a table by its column of dates"
    return "put the oldest row first. Text does not sort as dates, so use pandas.to_datetime before sort_index()"


def _check_direction(index: pd.Index, name: str) -> None:
    """Text that is not read as dates, such as "2020-W05" or "spring 2020", may still show that it runs backwards."""
    years = index.astype(object).str.extract(_YEAR, expand=False).dropna().astype(int)
    if 2 * len(years) <= len(index) or not years.is_monotonic_decreasing:
        return
    if years[0] == years[-1]:
        stamps = date_labels.one_by_one(index).dropna().unique()
        if 2 * len(stamps) <= len(index) or len(stamps) < 2 or not stamps.is_monotonic_decreasing:
            return
    raise _backwards(index, name)


def _backwards(index: pd.Index, name: str) -> InputError:
    return InputError(
        f"{name}'s dates are not in increasing order, as they run from {label(index[0])} to {label(index[-1])}: "
        "put the oldest row first, as with .iloc[::-1]."
    )


def _divides_time(level: pd.Index) -> bool:
    if readings.is_text(level) and level.astype(object).str.fullmatch(_PART_OF_A_YEAR).all():
        return True
    return _all_name_times([level.name]) or level.inferred_type in ("time", "timedelta64")


def _all_name_times(names: list[object]) -> bool:
    return all(str(name).lower() in _TIME_NAMES for name in names)


def _is_time(level: pd.Index) -> bool:
    return _all_name_times([level.name]) or readings.read(level.unique()) is not None


def _check_levels(index: pd.MultiIndex, name: str) -> None:
    """Levels that divide time ever finer, such as (year, week), are one series. Any other level names groups."""
    levels = [readings.plain(index.get_level_values(number)) for number in range(index.nlevels)]
    levels = [level for level in levels if level.nunique() > 1]
    if not levels:
        return
    first, *finer = levels
    if all(map(_divides_time, finer)):
        if _is_time(first):
            check_order(first[np.append(True, first[1:] != first[:-1])], name)
            if index.is_monotonic_decreasing and not any(map(readings.is_text, levels)):
                raise _backwards(index, name)
            if not index.has_duplicates:
                return
    elif readings.is_numeric(first) and not any(map(_is_time, levels)):
        return  # bare numbers could be either, and get a note
    if levels[-1].has_duplicates or any(map(_is_time, levels)):
        raise InputError(
            f"{name} is a stacked panel: its index has the levels {list(index.names)}, and its dates repeat. As one "
            f"series, each change of group would count as a transition. Instead {_PANEL_REMEDY}: "
            f"{name}.unstack(level) gives a column for each group, and {name}.xs(group, level=level) gives one. "
            "If the levels only divide time, name them so, as 'year' and 'week'."
        )
