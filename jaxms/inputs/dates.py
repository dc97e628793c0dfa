"""What an index says about time: how it continues, and whether it has holes."""

import warnings

import numpy as np
import pandas as pd

from jaxms.errors import InputError


def as_timestamps(index: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index
    return pd.DatetimeIndex(index) if index.inferred_type in ("date", "datetime") else None


def label(date: object) -> str:
    """A date as messages and tables show it."""
    if isinstance(date, pd.Timestamp) and date == date.normalize():
        return date.strftime("%Y-%m-%d")
    return str(date)


def check_order(index: pd.Index) -> None:
    stamps = as_timestamps(index)
    if stamps is None:
        return
    if stamps.hasnans:
        raise InputError(f"y has no date at position {np.flatnonzero(stamps.isna())[0]}: drop or date that row.")
    if stamps.has_duplicates:
        raise InputError(f"y has the date {label(index[stamps.duplicated()][0])} twice: keep one row for each date.")
    if not stamps.is_monotonic_increasing:
        raise InputError("y's dates are not in increasing order: call y.sort_index() first.")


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


def skips(index: pd.Index) -> np.ndarray:
    """The positions that follow a hole in a regular series. Daily data are let off: markets close."""
    stamps = as_timestamps(index)
    if stamps is None or len(stamps) < 3:
        return np.array([], int)
    if step := month_step(stamps):
        return np.flatnonzero(np.diff(stamps.year * 12 + stamps.month) > step) + 1
    days = np.diff(stamps.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")
    weekly = days.min() == 7 and not (days % 7).any()
    return np.flatnonzero(days > 7) + 1 if weekly else np.array([], int)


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
    """The next `count` labels, and what had to be assumed to find them."""
    if isinstance(index, pd.PeriodIndex) and len(index) > 1 and len(set(np.diff(index.asi8))) == 1:
        step = int(index.asi8[1] - index.asi8[0])
        return pd.PeriodIndex.from_ordinals(index.asi8[-1] + step * np.arange(1, count + 1), freq=index.freq), None
    stamps = as_timestamps(index)
    if stamps is not None:
        future, note = _later_stamps(stamps, count)
        return (future.to_period(index.freq) if isinstance(index, pd.PeriodIndex) else future), note
    if index.dtype.kind in "iuf" and len(index) > 1:
        steps = np.diff(index.to_numpy())
        if steps[0] > 0 and np.allclose(steps, steps[0]):
            return pd.Index(index[-1] + steps[0] * np.arange(1, count + 1)), None
    return pd.RangeIndex(1, count + 1), "The index does not say how it continues, so later dates are numbered from 1."


def _later_stamps(stamps: pd.DatetimeIndex, count: int) -> tuple[pd.DatetimeIndex, str | None]:
    last = stamps[-1]
    frequency = stamps.freq or inferred_frequency(stamps)
    open_days = sorted(set(stamps.day_of_week))
    if frequency is not None and not (frequency in ("B", "D") and len(stamps) < 7 and stamps.freq is None):
        return pd.date_range(last, periods=count + 1, freq=frequency, unit=stamps.unit)[1:], None
    if months := month_step(stamps):
        return pd.DatetimeIndex([last + _months(stamps, months * i) for i in range(1, count + 1)]), None
    usual = (stamps[1:] - stamps[:-1]).median()
    if usual == pd.Timedelta(days=1):
        week = pd.offsets.CustomBusinessDay(weekmask=[day in open_days for day in range(7)])
        note = "Later dates fall on the weekdays that the data have, with no holidays. Give dates= to choose them."
        return pd.DatetimeIndex(pd.date_range(last, periods=count + 1, freq=week, unit=stamps.unit)[1:].to_list()), note
    note = (
        f"The dates are irregular, so later ones follow at their median spacing, {usual}. Give dates= to choose them."
    )
    return pd.date_range(last, periods=count + 1, freq=usual)[1:], note
