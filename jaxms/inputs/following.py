"""Whether later labels follow on from a sample's: of the same kind, after its end, and with no hole between."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxms.errors import InputError
from jaxms.inputs import dates, matching, readings
from jaxms.inputs.order import check_order
from jaxms.parsing import date_labels

_WEEK = 7  # days
_HOLIDAY_DAYS = (7, 14)  # a market may close for the first, and for up to the second if it did so in the sample
_UNEVEN_SLACK = 2  # how far a step may exceed the sample's longest, if its steps vary


class Hole(NamedTuple):
    text: str
    certain: bool  # the sample has a calendar, and the later dates depart from it


def _as_numbers(sample: pd.Index, later: pd.Index) -> bool:
    """Whether to compare labels as they are. Years need no calendar, but 198412 and 198501 do."""
    if sample.dtype.kind == later.dtype.kind == "m":
        return True
    return readings.is_numeric(sample) and readings.is_numeric(later) and dates.as_timestamps(sample) is None


def _in_order(index: pd.Index) -> bool:
    return index.is_monotonic_increasing and index.is_unique


def timelines(sample: pd.Index, later: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """Both as dates or numbers that can be compared, or None if the sample's labels say nothing of time."""
    sample, later = readings.plain(sample), readings.plain(later)
    if _as_numbers(sample, later):
        return (sample, later) if _in_order(sample) else None
    reading = readings.read(sample)
    if reading is None or not _in_order(reading.dates):
        return None
    found = matching.dates_like(later, reading)
    if found is None and later.nlevels == sample.nlevels > 1:  # a few rows may not show that they are quarters
        whole = readings.read(sample.append(later))
        found = None if whole is None else whole.dates[len(sample) :]
    if found is None and readings.is_text(later) and not (each := date_labels.one_by_one(later)).hasnans:
        found = each
    found = None if found is None else matching.as_kind_of(found, reading.dates)
    if found is None:
        raise InputError(
            f"The later dates, such as {later[0]!r}, are not of the same kind as y's, such as {sample[-1]!r}: "
            "give dates of the same frequency and time zone, or values with no labels."
        )
    return reading.dates, found


def after(sample: pd.Index, labels: pd.Index) -> np.ndarray:
    """The positions of the labels that come after the sample, oldest first."""
    both = timelines(sample, labels)
    if both is not None:
        order = both[1].argsort()
        return order[both[1][order] > both[0][-1]]
    repeated = np.flatnonzero(labels.to_flat_index().isin(sample.to_flat_index()))
    return np.arange(repeated[-1] + 1 if len(repeated) else 0, len(labels))


def followed(name: str, sample: pd.Index, later: pd.Index) -> tuple[pd.Index, Hole | None]:
    """`later` in the form of the sample's labels, and its first hole. Refuses an overlap."""
    both = timelines(sample, later)
    if both is None:
        check_order(later, name)
        overlap = later.to_flat_index().isin(sample.to_flat_index()) & sample.is_unique
    else:
        check_order(both[1], name)
        if readings.is_numeric(both[1]) and not _in_order(both[1]):
            raise InputError(f"{name}'s labels are not in increasing order, as y's are: call sort_index() on it first.")
        overlap = both[1] <= both[0][-1]
    if overlap.any():
        raise InputError(
            f"{name} has {dates.label(later[overlap][0])}, but the sample runs to {dates.label(sample[-1])}, and no "
            "date may count twice: give only the dates that follow it."
        )
    if both is None:
        return later, None
    labels = _in_form_of(sample, later, both[1])
    return labels, _first_hole(name, *both, [sample[-1], *labels])


def _in_form_of(sample: pd.Index, later: pd.Index, times: pd.Index) -> pd.Index:
    reading, own = readings.read(sample), readings.read(later)
    if reading is None or readings.is_numeric(times):
        return later
    same_text = reading.pattern is not None and readings.is_text(later) and sample.nlevels == 1
    if same_text:
        own = readings.read(later, reading.pattern)
    keep = (same_text and own is not None and own.pattern == reading.pattern) or later.nlevels == sample.nlevels > 1
    return later if keep else reading.write(times)


def _first_hole(name: str, sample: pd.Index, later: pd.Index, labels: list[object]) -> Hole | None:
    if len(sample) < 2:
        return None
    stamps = readings.native_timestamps(sample.append(later))
    if stamps is None:
        steps = np.diff(sample.append(later).to_numpy())
        wrong, certain = _too_long(steps / steps[0], len(sample) - 1), False
    else:
        wrong, certain = _wrong_steps(stamps, len(sample))
    if not wrong.any():
        return None
    place = int(wrong.argmax())
    before, next_one = dates.label(labels[place]), dates.label(labels[place + 1])
    text = f"{name} skips dates, or changes frequency: it goes from {before} to {next_one}, unlike the sample."
    return Hole(text, certain)


def _wrong_steps(stamps: pd.DatetimeIndex, length: int) -> tuple[np.ndarray, bool]:
    """For each date after the first `length`, whether the step to it is out of place, and whether that is certain."""
    sample, steps = stamps[:length], length - 1
    if months := dates.month_step(sample):
        return np.diff(stamps.year * 12 + stamps.month)[steps:] != months, True
    days = dates.days_between(stamps)
    if dates.is_weekly(sample):
        return np.round(days[steps:] / _WEEK) != 1, True  # a holiday may move a week's date by a day or two
    usual, longest = np.median(days[:steps]), days[:steps].max()
    if usual == 1 and (longest > 1 or length < _WEEK):
        return days[steps:] > np.clip(longest, *_HOLIDAY_DAYS), False
    return _too_long(days if usual >= 1 else np.diff(stamps.asi8), steps), False


def _too_long(steps: np.ndarray, known: int) -> np.ndarray:
    longest = steps[:known].max()
    allowed = longest if np.allclose(steps[:known], longest) else _UNEVEN_SLACK * longest
    return (steps[known:] > allowed) & ~np.isclose(steps[known:], allowed)
