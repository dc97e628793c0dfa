"""What an index says about time: how it continues, and whether it has holes."""

import warnings

import numpy as np
import pandas as pd

from jaxms.inputs import readings
from jaxms.parsing.date_labels import Dates

_DAY = pd.Timedelta(days=1)
_WEEK = 7  # days
_NO_HOLIDAYS = "Later dates fall on the weekdays that the data have, with no holidays."
_NUMBERED = "The index does not say how it continues, so later dates are numbered from 1."


def as_timestamps(index: pd.Index) -> pd.DatetimeIndex | None:
    """The first instant of each date. Bare years stay numbers, since they may only count rows."""
    reading = None if readings.are_years(index) else readings.read(index)
    return None if reading is None else readings.native_timestamps(reading.dates)


def label(date: object) -> str:
    """A date as messages and tables show it."""
    if isinstance(date, pd.Timestamp) and date == date.normalize():
        return date.strftime("%Y-%m-%d")
    if isinstance(date, tuple):
        return str(tuple(part.item() if isinstance(part, np.number) else part for part in date))
    return str(date)


def month_step(stamps: pd.DatetimeIndex) -> int | None:
    """The usual number of months between dates, if the series is monthly, quarterly, yearly or the like."""
    steps = np.diff(stamps.year * 12 + stamps.month)
    if not len(steps) or steps.min() < 1 or (steps % steps.min()).any():
        return None
    return int(steps.min()) if np.mean(steps == steps.min()) >= 0.5 else None


def inferred_frequency(stamps: pd.DatetimeIndex) -> str | None:
    with warnings.catch_warnings(action="ignore"):  # pandas is moving from strings to offsets here, and either will do
        found = pd.infer_freq(stamps) if len(stamps) > 2 else None
    return getattr(found, "freqstr", found)


def is_regular(stamps: pd.DatetimeIndex) -> bool:
    if len(stamps) < 3 or not stamps.is_unique:
        return False
    ordered = stamps.sort_values()
    return bool(month_step(ordered)) or inferred_frequency(ordered) is not None


def days_between(stamps: pd.DatetimeIndex) -> np.ndarray:
    """By the local clock, so that a change to summer time does not shorten a day."""
    return np.diff(stamps.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")


def is_weekly(stamps: pd.DatetimeIndex) -> bool:
    days = days_between(stamps)
    return bool(len(days) and days.min() == _WEEK and not (days % _WEEK).any())


def skips(index: pd.Index) -> np.ndarray:
    """The positions that follow a hole in a regular series. Daily data are let off: markets close."""
    reading = readings.read(index)
    stamps = None if reading is None else readings.native_timestamps(reading.dates)
    if stamps is None or len(stamps) < 3:
        return np.array([], int)
    if step := month_step(stamps):
        return np.flatnonzero(np.diff(stamps.year * 12 + stamps.month) > step) + 1
    return np.flatnonzero(days_between(stamps) > _WEEK) + 1 if is_weekly(stamps) else np.array([], int)


def filled_in(stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A regular series' dates, with those that it skips."""
    months, added = month_step(stamps), []
    for place in skips(stamps):
        before, after = stamps[place - 1 : place + 1]
        if months is None:
            added += pd.date_range(before, after, freq="7D")[1:-1].to_list()
        else:
            gap = (after.year - before.year) * 12 + after.month - before.month
            added += [before + _months(stamps, count) for count in range(months, gap, months)]
    return stamps.union(pd.DatetimeIndex(added, dtype=stamps.dtype, name=stamps.name))


def _months(stamps: pd.DatetimeIndex, count: int) -> pd.DateOffset:
    return pd.offsets.MonthEnd(count) if stamps.is_month_end.all() else pd.DateOffset(months=count)


def continuation(index: pd.Index, count: int) -> tuple[pd.Index, str | None]:
    """The next `count` labels, in the form of the others, and what had to be assumed to find them."""
    index = readings.plain(index)
    reading = None if readings.are_years(index) else readings.read(index)
    if reading is not None and reading.dates.is_monotonic_increasing and reading.dates.is_unique:
        future, note = _later_dates(reading.dates, count)
        return reading.write(future), note
    if (readings.is_numeric(index) or index.dtype.kind == "m") and len(index) > 1 and not index.hasnans:
        return _later_numbers(index, count)
    return pd.RangeIndex(1, count + 1), _NUMBERED


def _later_numbers(index: pd.Index, count: int) -> tuple[pd.Index, str | None]:
    if not (index.is_monotonic_increasing and index.is_unique):
        return pd.RangeIndex(1, count + 1), _NUMBERED
    values = index.to_numpy()
    steps = np.diff(values)
    even = np.allclose(steps / steps[0], 1)
    step = steps[0] if even else np.sort(steps)[(len(steps) - 1) // 2]
    future = pd.Index(values[-1] + step * np.arange(1, count + 1))
    return future, None if even else f"The labels are uneven, so later ones follow at their median spacing, {step}."


def _later_dates(dates: Dates, count: int) -> tuple[Dates, str | None]:
    if isinstance(dates, pd.DatetimeIndex):
        return _later_stamps(dates, count)
    steps = np.unique(np.diff(dates.asi8)) if len(dates) > 1 else [dates.freq.n]
    if len(steps) == 1:
        return pd.PeriodIndex.from_ordinals(dates.asi8[-1] + steps[0] * np.arange(1, count + 1), freq=dates.freq), None
    future, note = _later_stamps(dates.to_timestamp(), count)
    return future.to_period(dates.freq), note


def _later_stamps(stamps: pd.DatetimeIndex, count: int) -> tuple[pd.DatetimeIndex, str | None]:
    last = stamps[-1]

    def every(frequency: object) -> pd.DatetimeIndex:
        following = pd.date_range(last, periods=count + 1, freq=frequency, unit=stamps.unit)
        return following[following > last][:count]

    frequency = stamps.freq or inferred_frequency(stamps)
    too_few_days = stamps.freq is None and frequency in ("B", "D") and len(stamps) < _WEEK
    if frequency is not None and not too_few_days:
        return every(frequency), _NO_HOLIDAYS if frequency == "B" else None
    if months := month_step(stamps):
        future = pd.DatetimeIndex([last + _months(stamps, months * i) for i in range(1, count + 1)])
        same_day = stamps.day.nunique() == 1 or stamps.is_month_end.all()
        return future, None if same_day else "The day of the month varies, so later dates take that of the last."
    if len(stamps) == 1:
        return every("D"), "One date does not show a frequency, so later ones follow daily."
    usual = (stamps[1:] - stamps[:-1]).median()
    if usual == _DAY:
        open_days = set(stamps.day_of_week)
        week = pd.offsets.CustomBusinessDay(weekmask="".join(str(int(day in open_days)) for day in range(_WEEK)))
        return pd.DatetimeIndex(every(week).to_list()), _NO_HOLIDAYS
    future = pd.date_range(last, periods=count + 1, freq=usual)[1:]
    return future, f"The dates are irregular, so later ones follow at their median spacing, {usual}."
