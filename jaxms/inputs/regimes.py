"""What users know about the regimes: `known_regimes`, and a chronology to score against."""

import contextlib
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxms.errors import InputError
from jaxms.inputs import dates, frames, matching, readings
from jaxms.parsing import date_labels

UNKNOWN = -1
ONLY_PROCESS = "regime"  # the name of the process of a model that names none


def by_process(value: Any) -> dict[str, Any]:
    """`known_regimes` names processes if it is a table of several columns, or a dict of anything but single regimes."""
    if isinstance(value, pd.DataFrame) and frames.as_pandas(value).shape[1] > 1:
        return {frames.as_name(name): column for name, column in frames.as_pandas(value).items()}
    if isinstance(value, Mapping) and any(isinstance(own, Mapping) or np.ndim(own) for own in value.values()):
        return {frames.as_name(name): own for name, own in value.items()}
    return {} if value is None else {ONLY_PROCESS: value}


def known(value: Any, index: pd.Index, kept: slice) -> dict[str, Int[np.ndarray, "T"]]:
    """For each process that has any, the regime at each of `index[kept]`, or `UNKNOWN`."""
    return {name: _known(own, index, kept) for name, own in by_process(value).items()}


def _known(value: Any, index: pd.Index, kept: slice) -> Int[np.ndarray, "T"]:
    if isinstance(value, Mapping):
        value = _spread(pd.Series(list(value.values()), pd.Index(list(value), tupleize_cols=False), object), index)
    else:
        table = frames.as_table("known_regimes", value)
        column = frames.only_column("known_regimes", table)
        # A whole column with no labels of its own goes by position, unless y's labels are numbers too.
        is_whole = readings.counts_rows(table.index) and len(table) == len(index) and not readings.is_numeric(index)
        if frames.has_row_labels(value, table) and not table.index.equals(index) and not is_whole:
            value = _spread(_with_text_read(column, index), index)
    table = matching.aligned("known_regimes", value, index, kept, by_label=False)
    regimes = frames.as_numbers("known_regimes", table)[:, 0]
    if (wrong := (regimes < 0) | (regimes % 1 > 0)).any():
        raise InputError(
            f"known_regimes holds {regimes[wrong][0]:g}: regimes count from 0, and NaN marks unknown dates."
        )
    return np.nan_to_num(regimes, nan=UNKNOWN).astype(int)


def _with_text_read(regimes: pd.Series, index: pd.Index) -> pd.Series:
    """Text dates are read all together, since one alone may not show whether its day comes first."""
    reading = readings.read(index)
    if reading is None or not readings.is_text(regimes.index):
        return regimes
    found = matching.dates_like(regimes.index, reading)
    return regimes if found is None else regimes.set_axis(found)


def _spread(regimes: pd.Series, index: pd.Index) -> np.ndarray:
    if regimes.index.has_duplicates:
        twice = regimes.index[regimes.index.duplicated()][0]
        raise InputError(f"known_regimes has the date {dates.label(twice)} twice: give one regime for each date.")
    full = np.full(len(index), np.nan, object)
    reading = readings.read(index)
    for date, regime in regimes.items():
        if (rows := _rows_of(date, index, reading)) is None:
            raise InputError(f"known_regimes has the date {dates.label(date)}, which y does not: leave it out.")
        full[rows] = regime
    return full


def _rows_of(date: Any, index: pd.Index, reading: readings.Reading | None) -> Any:
    """One row, or several for a longer span such as "1975", or None."""
    not_found = contextlib.suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError)
    with not_found:
        return _some(index, index.get_loc(date))
    own = None if reading is None else matching.dates_like(pd.Index([date]), reading)
    if reading is not None and own is not None:
        if isinstance(own, pd.PeriodIndex):
            stamps = readings.native_timestamps(reading.dates)
            with not_found:
                return _some(index, matching.as_kind_of(stamps, own) == own[0])
        elif (same_kind := matching.as_kind_of(own, reading.dates)) is not None:
            with not_found:
                return reading.dates.get_loc(same_kind[0])
    return None


def first_row(argument: str, date: Any, index: pd.Index) -> int:
    """Of a date or a span. A whole number that is no label is a position, and a day that y lacks means the next."""
    if isinstance(date, str) and date.isdigit() and readings.is_numeric(index):  # as a command line gives it
        date = int(date)
    if isinstance(date, str) and not readings.is_text(index):
        ways = date_labels.alternatives(pd.Index([date]))
        if len({way.dates[0] for way in ways}) > 1 and "%d" in ways[0].pattern:
            message = f"{argument}={date!r} was read with the month first. To be sure, write the year first."
            warnings.warn(message, stacklevel=3)
    is_position = isinstance(date, numbers.Integral) and not (readings.is_numeric(index) and date in index)
    if is_position and -len(index) <= date < len(index):
        return int(date) % len(index)
    if np.ndim(date) == 0 and (rows := _rows_of(date, index, readings.read(index))) is not None:
        return int(np.min(np.arange(len(index))[rows]))
    if isinstance(index, pd.DatetimeIndex) and not is_position:
        with contextlib.suppress(TypeError, ValueError):
            if 0 < (row := int(index.searchsorted(date))) < len(index):
                return row
    raise InputError(
        f"{argument}={date!r} is not among the dates of y: give one from {dates.label(index[0])} "
        f"to {dates.label(index[-1])}."
    )


def _some(index: pd.Index, rows: Any) -> Any:
    if not np.arange(len(index))[rows].size:
        raise KeyError(rows)
    return rows


def outcomes(chronology: Any, index: pd.Index, *, partial: bool = False) -> Float[np.ndarray, "T"]:
    """The one or zero of each date. A chronology with no labels ends at the last of them.

    A `partial` one may lack some dates, which get NaN.
    """
    table = frames.as_table("chronology", chronology)
    values = frames.as_numbers("chronology", frames.only_column("chronology", table).to_frame())[:, 0]
    if not frames.has_row_labels(chronology, table):
        if len(values) < len(index):
            raise InputError(
                f"chronology has {len(values)} values for {len(index)} dates: give one for each, or a dated Series."
            )
        values = values[-len(index) :]
    elif not table.index.equals(index):
        if table.index.has_duplicates:
            twice = table.index[table.index.duplicated()][0]
            raise InputError(f"chronology has the date {dates.label(twice)} twice: keep one row for each date.")
        places = matching.positions(table.index, index)
        values = np.append(values, np.nan)[places]  # an absent date takes the last entry
    excused = np.isnan(values) & (partial and not np.isnan(values).all())
    if (wrong := ~np.isin(values, (0, 1)) & ~excused).any():
        raise InputError(
            f"chronology is not 0 or 1 at {dates.label(index[wrong][0])}: give it dates of the same frequency as y's, "
            "and a value for every date of the fit."
        )
    return values
