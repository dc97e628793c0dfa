"""Finds one set of labels among another, also where the two write their dates differently."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxms.errors import InputError
from jaxms.inputs import dates, readings
from jaxms.inputs.frames import as_table, has_row_labels
from jaxms.parsing import date_labels
from jaxms.parsing.date_labels import Dates

ABSENT = -1
_FINER = 0.7  # of y's spacing: below February's share of a long month, and above a half


def as_kind_of(given: Dates, like: Dates) -> Dates | None:
    """`given` as periods of the same length, or as instants in the same zone. None if that would be a guess."""
    if isinstance(like, pd.PeriodIndex):
        if isinstance(given, pd.PeriodIndex):
            return given if given.freq == like.freq else None
        return given.tz_localize(None).to_period(like.freq)
    if isinstance(given, pd.PeriodIndex):
        at_month_ends = like.is_month_end.all()
        given = given.to_timestamp(how="end").normalize() if at_month_ends else given.to_timestamp()
    if given.tz is not None and like.tz is not None:
        same_days = given.is_normalized and like.is_normalized
        return given.tz_localize(None).tz_localize(like.tz) if same_days else given.tz_convert(like.tz)
    if given.tz is not None:
        return given.tz_localize(None) if given.is_normalized else None
    try:
        return given.tz_localize(like.tz, ambiguous="infer")
    except ValueError:  # a time that the change of clocks skips or repeats
        return None


def dates_like(index: pd.Index, other: readings.Reading) -> Dates | None:
    """The dates of `index`, with doubtful text read as the `other` labels are."""
    if readings.is_text(index) and isinstance(other.dates, pd.PeriodIndex):
        with contextlib.suppress(ValueError):  # "2020Q1" names a fiscal quarter if the others are fiscal
            periods = pd.PeriodIndex(index, freq=other.dates.freq)
            if periods.astype(str).tolist() == index.tolist():
                return periods
    ways = date_labels.alternatives(index, other.pattern) if readings.is_text(index) else []
    if len(ways) > 1 and min(len(index), len(other.dates)) > 1:
        usual = _log_spacing(other.dates)
        return min((way.dates for way in ways), key=lambda found: abs(_log_spacing(found) - usual))
    reading = readings.read(index, other.pattern)
    return None if reading is None else reading.dates


def _days_between(found: Dates) -> np.ndarray:
    return dates.days_between(readings.native_timestamps(found.sort_values()))


def _log_spacing(found: Dates) -> float:
    days = _days_between(found)
    typical = np.median(days), days.max()  # days that are read as months leap at each year's end
    return float(np.log1p(typical).sum())


def positions(labels: pd.Index, wanted: pd.Index) -> Int[np.ndarray, "wanted"]:
    """Where each of `wanted` is among `labels`, which do not repeat, or `ABSENT`."""
    exact = _exactly(labels, wanted)
    if (exact != ABSENT).all():
        return exact
    reading = readings.read(wanted)
    found = None if reading is None else dates_like(labels, reading)
    if reading is None or found is None:
        return exact
    if labels.nlevels > 1 and wanted.nlevels > 1:  # the same date of another group is no match
        return exact
    sought = reading.dates
    if isinstance(found, pd.PeriodIndex):
        sought = as_kind_of(sought, found)
    else:
        found = as_kind_of(found, sought)
    if found is None or sought is None or found.has_duplicates or sought.has_duplicates:
        return exact
    return found.get_indexer(sought)


def _exactly(labels: pd.Index, wanted: pd.Index) -> Int[np.ndarray, "wanted"]:
    labels, wanted = readings.plain(labels).to_flat_index(), readings.plain(wanted).to_flat_index()
    if labels.dtype != wanted.dtype and not (readings.is_numeric(labels) and readings.is_numeric(wanted)):
        labels, wanted = labels.astype(object), wanted.astype(object)
    return labels.get_indexer(wanted)


def _spacing(index: pd.Index, like: pd.Index) -> float:
    """The usual number of days between distinct dates, of the last level that has any, or NaN."""
    other = readings.read(like)
    for level in (index, *(index.get_level_values(number) for number in reversed(range(index.nlevels)))):
        if len(level := level.unique().dropna()) < 2:
            continue
        if readings.are_years(level):
            return 365 * float(np.median(np.diff(level.sort_values())))
        if (reading := readings.read(level)) is not None:
            return float(np.median(_days_between(dates_like(level, other or reading))))
    return np.nan


def _finer(name: str, labels: pd.Index, index: pd.Index) -> str | None:
    if labels.equals(index) or readings.counts_rows(labels):
        return None
    own, usual = _spacing(labels, index), _spacing(index, index)
    if not own < _FINER * usual:
        return None
    return (
        f"{name} has a higher frequency than y: its step in days is {own:.3g}, against {usual:.3g}. Aggregate it "
        "to y's dates first, as with resample(...).mean() or .last()."
    )


def frequency_notes(index: pd.Index, **beside: Any) -> list[str]:
    """Warns of what goes beside y at a higher frequency, since matching by date leaves most of its rows out."""
    notes = []
    for name, value in beside.items():
        if isinstance(value, Mapping):  # by process, or by date: but a few dates have no frequency
            for own in (own for own in value.values() if np.ndim(own)):
                notes += frequency_notes(index, **{name: own})
        elif value is not None and (problem := _finer(name, as_table(name, value).index, index)):
            notes.append(f"{problem} As it is, one row was used for each of y's dates, and the rest were left out.")
            warnings.warn(notes[-1], stacklevel=2)
    return notes


def aligned(name: str, value: Any, index: pd.Index, kept: slice, by_label: bool) -> pd.DataFrame:
    """The rows of `value` for `index[kept]`: by label if both sides have labels, and otherwise by position."""
    table = as_table(name, value)
    if not (by_label and has_row_labels(value, table)) or table.index.equals(index):
        if len(table) != len(index):
            raise InputError(f"{name} has {len(table)} rows, but there are {len(index)} dates: give one row for each.")
        return table.set_axis(index).iloc[kept]
    wanted = index[kept]
    if table.index.has_duplicates or wanted.has_duplicates:
        raise InputError(f"{name} cannot be aligned with y, as an index has repeated labels: give both the same index.")
    places = positions(table.index, wanted)
    absent = wanted[places == ABSENT]
    if len(absent):
        raise InputError(
            _finer(name, table.index, wanted)
            or f"{name} has no row for {len(absent)} of y's dates, first {dates.label(absent[0])}. It is aligned by "
            f"index: give it y's index, or pass {name}.to_numpy() to match by position."
        )
    return table.iloc[places].set_axis(wanted)
