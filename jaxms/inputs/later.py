"""Data for the dates that follow a sample. The first two functions give the sample so lengthened, and notes."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxms.errors import InputError, counted
from jaxms.inputs import dates, following, frames, matching, readings
from jaxms.inputs.observations import Observations
from jaxms.inputs.order import check_order

_BY_ROW = ("exog", "transition_exog", "seasons")  # these have a row for every date, so their labels can date them


def with_future(
    data: Observations, horizon: int, given_dates: Any, **beside: Any
) -> tuple[Observations, tuple[str, ...]]:
    """y is NaN at the dates to forecast."""
    if given_dates is None:
        index, notes = _from_companions(data.index, horizon, beside, "Give dates= to choose them.")
    else:
        index, notes = _followed("dates", data.index, _as_index(given_dates, horizon), strict=False)
    return _lengthened(data, np.full((horizon, len(data.names)), np.nan), index, beside, notes)


def with_observations(data: Observations, y: Any, **beside: Any) -> tuple[Observations, tuple[str, ...]]:
    table = frames.as_table("y", y)
    if not len(table):
        raise InputError("y is empty: give the observations that follow the sample.")
    values = frames.numbers_in_order("y", y, table, data.names)
    if readings.counts_rows(table.index):
        if frames.is_pandas(y) and _repeats_sample(data, table.index, values):
            raise InputError(
                "The new y has the labels and values of the sample's first rows, and no date may count twice: give "
                "only the rows that follow the sample."
            )
        index, notes = _from_companions(data.index, len(table), beside, "Give the new y its dates to choose them.")
        if not readings.counts_rows(data.index) and _dating_companion(beside) is None:
            notes.insert(0, f"The new y has no dates, so it was taken to start at {dates.label(index[0])}.")
    else:
        index, notes = _followed("The new y", data.index, table.index, strict=True)
        beside = {name: _relabelled(name, value, table.index, index) for name, value in beside.items()}
    return _lengthened(data.replace(updated=data.later + len(values)), values, index, beside, notes)


def like_the_sample(data: Observations, y: Any, **beside: Any) -> Observations:
    """Another series, with the sample's variables and covariates. Missing dates are trimmed from its ends."""
    table = frames.as_table("y", y)
    check_order(table.index)
    values = frames.numbers_in_order("y", y, table, data.names)
    if not len(seen := np.flatnonzero(~np.isnan(values).all(axis=1))):
        raise InputError("y has no observations: it is empty or all missing.")
    blank = data.rows(0, 0).replace(index=table.index[:0], sequences=None, known_regimes={})
    whole = blank.followed_by(pd.DataFrame(values, table.index), **beside)
    return whole.replace(index=table.index).rows(seen[0], seen[-1] + 1)


def _repeats_sample(data: Observations, rows: pd.Index, values: np.ndarray) -> bool:
    """Whether numbered rows are the sample's own again, rather than new ones that were numbered afresh."""
    if not readings.is_numeric(data.index) or data.index.has_duplicates:
        return False
    places = data.index.get_indexer(rows)
    shared = places != matching.ABSENT
    if shared.sum() < 2:  # one value can repeat by chance
        return False
    return np.array_equal(data.y[places[shared]], values[shared], equal_nan=True)


def _as_index(given: Any, count: int) -> pd.Index:
    if np.ndim(given) == 0:
        raise InputError(f"dates={given!r} is not valid: give a list with a date for each step.")
    index = given if isinstance(given, pd.Index) else pd.Index(_as_list(given))
    if len(index) != count:
        raise InputError(f"dates has {len(index)} entries for a horizon of {count}: give one for each step.")
    return index


def _as_list(given: Any) -> Any:
    if isinstance(given, list | tuple | range):
        return list(given)
    return frames.only_column("dates", frames.as_table("dates", given)).rename(None)


def _followed(name: str, sample: pd.Index, labels: pd.Index, *, strict: bool) -> tuple[pd.Index, list[str]]:
    """With `strict`, a hole in a regular calendar is an error. Any other hole is a warning."""
    index, hole = following.followed(name, sample, labels)
    if hole is None:
        return index, []
    if strict and hole.certain:
        raise InputError(f"{hole.text} Give a row for every date since the sample.")
    note = f"{hole.text} The rows were taken as consecutive steps; give every date since the sample if they are not."
    warnings.warn(note, stacklevel=2)
    return index, [note]


def _dating_companion(beside: Mapping[str, Any]) -> tuple[str, pd.Index] | None:
    for name in _BY_ROW:
        if beside.get(name) is not None:
            labels = frames.as_table(name, beside[name]).index
            if not readings.counts_rows(labels):
                return name, labels
    return None


def _from_companions(
    sample: pd.Index, count: int, beside: Mapping[str, Any], remedy: str
) -> tuple[pd.Index, list[str]]:
    """The dates of the covariates or seasons if they have any, and otherwise dates that are worked out."""
    guess, note = dates.continuation(sample, count)
    if guess.nlevels == sample.nlevels:
        guess = guess.set_names(sample.names)
    companion = _dating_companion(beside)
    if companion is None:
        return guess, [] if note is None else [f"{note} {remedy}"]
    name, labels = companion
    if labels.has_duplicates:
        raise InputError(f"{name} has the date {dates.label(labels[labels.duplicated()][0])} twice: keep one row.")
    # A table with more dates than y has, such as weekends, bears out the guess by holding it.
    is_continued = following.timelines(sample, guess) is not None
    if is_continued and (matching.positions(labels, guess) != matching.ABSENT).all():
        return guess, []
    labels = labels[following.after(sample, labels)]
    if len(labels) < count:
        raise InputError(
            f"{name} has {counted(len(labels), 'row')} after the sample's last date, {dates.label(sample[-1])}, and "
            f"{count} are needed: give it the dates that follow the sample, or pass {name}.to_numpy() to match by "
            "position."
        )
    return _followed(name, sample, labels[:count], strict=True)


def _relabelled(name: str, value: Any, given: pd.Index, index: pd.Index) -> Any:
    """What shares the new y's labels goes on sharing them once they are in the sample's form."""
    if frames.is_pandas(value) and frames.as_table(name, value).index.equals(given):
        return frames.as_table(name, value).set_axis(index)
    return value


def _lengthened(
    data: Observations, y: np.ndarray, index: pd.Index, beside: Mapping[str, Any], notes: list[str]
) -> tuple[Observations, tuple[str, ...]]:
    beside = dict(beside)
    for name in _BY_ROW:
        value: Any = beside.get(name)
        if not frames.is_pandas(value) or len(value) != len(index):
            continue
        if readings.counts_rows(frames.as_table(name, value).index) and not readings.counts_rows(index):
            beside[name] = value.set_axis(index)
            notes.append(f"{name} is numbered from 0, so its rows were taken to start at {dates.label(index[0])}.")
    longer = data.followed_by(pd.DataFrame(y, index), **beside)
    return longer, (*notes, *matching.frequency_notes(longer.index, **beside))
