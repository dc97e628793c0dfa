"""Seasons: groups of months, quarters or weekdays, or a label for each observation."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxms.errors import InputError, one_of
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations
from jaxms.spec import FrozenMap, Spec

_NAMES = {
    "month": ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
    "quarter": ("Q1", "Q2", "Q3", "Q4"),
    "weekday": ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"),
}
_FIRST = {"month": 1, "quarter": 1, "weekday": 0}
_NO_CYCLE = (
    "The season labels do not repeat in a fixed cycle, so the first regime has no periodic stationary law. "
    "Give its law as Periodic(initial=[...])."
)


class Calendar(NamedTuple):
    names: tuple[str, ...]
    numbers: Int[np.ndarray, "T"]  # the season of each observation


@dataclasses.dataclass(frozen=True)
class Seasons(Spec):
    """Seasons read from the dates, such as `Seasons("month", {"winter": [11, 12, 1, 2], "summer": range(3, 11)})`.

    `by` is "month" (1 to 12), "quarter" (1 to 4) or "weekday" (0 for Monday to 6); names such as "Nov" or "Monday"
    work too. Without `groups`, each value that occurs in the data is a season of its own.

    Raises:
        InputError: If `by` is unknown, or two groups share a value.

    Example:
        >>> halves = jaxms.Seasons("quarter", {"winter": [1, 4], "summer": [2, 3]})
        >>> model = jaxms.SwitchingRegression(switching="intercept", transitions=jaxms.Periodic(halves))
    """

    by: str
    groups: Mapping[str, Sequence[int | str]] | None = None

    def __post_init__(self) -> None:
        one_of("by", self.by, _NAMES)
        if self.groups is None:
            return
        if not isinstance(self.groups, Mapping) or not self.groups:
            raise InputError(f"groups={self.groups!r} is not valid: map each season's name to its {self.by}s.")
        groups = {
            str(name): tuple(map(self._number, np.ravel(np.array(members, object))))
            for name, members in self.groups.items()
        }
        members = [member for group in groups.values() for member in group]
        if twice := {member for member in members if members.count(member) > 1}:
            raise InputError(f"groups has {self.by} {min(twice)} twice: give each {self.by} to one season.")
        self._set("groups", FrozenMap(groups))

    def _number(self, member: Any) -> int:
        names, first = _NAMES[self.by], _FIRST[self.by]
        if isinstance(member, str) and member[:3].title() in names:
            return first + names.index(member[:3].title())
        return int(one_of(f"A {self.by} in groups", member, range(first, first + len(names))))

    def values(self, index: pd.Index) -> np.ndarray:
        stamps = dates.as_timestamps(index)
        if stamps is None:
            raise InputError(
                f"Seasons by {self.by} need dates, but y's index holds {index.inferred_type} values. "
                "Give y a DatetimeIndex or PeriodIndex, or leave the model's seasons out and pass labels as seasons=."
            )
        source = index if isinstance(index, pd.PeriodIndex) else stamps  # a period knows its fiscal quarter
        return np.asarray(source.day_of_week if self.by == "weekday" else getattr(source, self.by))

    def spelled_out(self, index: pd.Index) -> "Seasons":
        """With its groups stated, so that later dates cannot add a season."""
        if self.groups is not None:
            return self
        names, first = _NAMES[self.by], _FIRST[self.by]
        return self.replace(groups={names[value - first]: [value] for value in np.unique(self.values(index))})

    def calendar(self, index: pd.Index) -> Calendar:
        groups = self.spelled_out(index).groups or {}
        lookup = np.full(13, -1)
        for season, members in enumerate(groups.values()):
            lookup[np.array(members, int)] = season
        values = self.values(index)
        if (lookup[values] < 0).any():
            at = np.argmin(lookup[values])
            raise InputError(
                f"No season has {self.by} {values[at]}, as in {dates.label(index[at])}: add it to a group."
            )
        return Calendar(tuple(groups), lookup[values])


def as_seasons(value: Any) -> Seasons | None:
    if value is None or isinstance(value, Seasons):
        return value
    if isinstance(value, str):
        return Seasons(value)
    raise InputError(
        f"A model's seasons cannot be {type(value).__name__}: give 'month', 'quarter', 'weekday' or jaxms.Seasons. "
        "A label for each observation is data: pass it as seasons= beside y."
    )


def calendar(seasons: Seasons | None, data: Observations) -> Calendar:
    if seasons is not None:
        return seasons.calendar(data.times)
    if data.seasons is None:
        raise InputError(
            "The model is seasonal but names no seasons: give it seasons='quarter' or the like, or pass seasons= "
            "labels beside y."
        )
    return Calendar(data.season_names, data.seasons)


def period(labels: Int[np.ndarray, "T"]) -> int | None:
    """The length of the shortest cycle, seen at least twice, that the labels repeat."""
    for length in range(1, len(labels) // 2 + 1):
        if labels[length] == labels[0] and np.array_equal(labels[length:], labels[:-length]):
            return length
    return None


def cycles(seasons: Seasons | None, data: Observations, first: int) -> Int[np.ndarray, "S period"]:
    """`cycle` for each sequence."""
    if data.sequences is None:
        return cycle(seasons, data, first)[None]
    if seasons is None:  # the labels' cycle shows in the longest
        longest = int(np.diff(data.bounds).argmax())
        whole = cycle(None, data.sequence(longest), first)
        labels = calendar(None, data).numbers
        return np.array(
            [_rotated_to(whole, labels[start:end], first) for start, end in itertools.pairwise(data.bounds)]
        )
    seasons, times, known = seasons.spelled_out(data.times), data.times, {}
    openings = [tuple(times[start : min(end, start + first + 2)]) for start, end in itertools.pairwise(data.bounds)]
    for number, opening in enumerate(openings):
        if opening not in known:
            known[opening] = cycle(seasons, data.sequence(number), first)
    if len({len(own) for own in known.values()}) > 1:
        raise InputError(_NO_CYCLE)
    return np.array([known[opening] for opening in openings])


def _rotated_to(whole: Int[np.ndarray, "period"], labels: Int[np.ndarray, "T"], first: int) -> np.ndarray:
    places = (np.arange(len(labels)) - first - 1) % len(whole)
    fitting = [own for shift in range(len(whole)) if np.array_equal((own := np.roll(whole, shift))[places], labels)]
    if len(fitting) != 1:
        raise InputError(_NO_CYCLE)
    return fitting[0]


def cycle(seasons: Seasons | None, data: Observations, first: int) -> Int[np.ndarray, "period"]:
    """The seasons of one whole cycle of dates after observation `first`, ending with its own."""
    if seasons is None:
        labels = calendar(None, data).numbers[: data.sample_length]
        length = period(labels)
        if length is None:
            raise InputError(_NO_CYCLE)
        return labels[(first + 1 + np.arange(length)) % length]
    seasons = seasons.spelled_out(data.index)
    sample = data.index[: data.sample_length]
    if seasons.by == "weekday":
        days = np.unique(seasons.values(sample))
        order = np.roll(days, -1 - np.searchsorted(days, seasons.values(sample)[first]))
        return seasons.calendar(pd.Timestamp("2024-01-01") + pd.to_timedelta(order, "D")).numbers  # that was a Monday
    stamps = dates.as_timestamps(sample)
    assert stamps is not None
    if months := dates.month_step(stamps):
        count = 12 // np.gcd(12, months)
        whole = sample.append(dates.continuation(sample, count)[0])
    else:
        whole = sample.append(dates.continuation(sample, 366)[0])
        stamps = dates.as_timestamps(whole)
        assert stamps is not None
        count = max(1, stamps.searchsorted(stamps[first] + pd.DateOffset(years=1), side="right") - 1 - first)
    return seasons.calendar(whole[first + 1 : first + 1 + count]).numbers
