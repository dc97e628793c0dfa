"""Quarterly series in a table of monthly ones."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxms.errors import InputError, suggestion
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations

EARLIER_MONTHS = 4  # before its last, on whose growth a quarter's growth depends


def _places_in_quarter(data: Observations) -> np.ndarray | None:
    """Of each row, from 0 to 2, if the rows are dated."""
    stamps = dates.as_timestamps(data.index[: data.sample_length])
    if stamps is None:
        return None
    if len(stamps) > 1 and dates.month_step(stamps) != 1:
        raise InputError(
            "A quarterly series needs a table with a row for every month, and these dates are not such: reindex the "
            "table by month, or leave quarterly= out."
        )
    return (stamps[0].month - 1 + np.arange(len(data))) % 3


def in_every_third_row(y: Float[np.ndarray, "T n"]) -> Bool[np.ndarray, "n"]:
    """The columns that have several values, and none in the rows between."""
    rows = (np.flatnonzero(~np.isnan(column)) for column in y.T)
    return np.array([len(own) > 2 and not np.ptp(own % 3) for own in rows], bool)


def spaced_like_quarters(data: Observations) -> tuple[str, ...]:
    return tuple(itertools.compress(data.names, in_every_third_row(data.y)))


def quarter_ends(data: Observations, names: Sequence[str]) -> Bool[np.ndarray, "T"]:
    """The rows that end a quarter. With no dates, those are where the named columns have their values."""
    if (places := _places_in_quarter(data)) is not None:
        return places == 2
    rows = np.flatnonzero(~np.isnan(data.y[:, np.isin(data.names, names)]).all(axis=1))
    return np.arange(len(data)) % 3 == (rows[0] % 3 if len(rows) else 2)


def at_quarter_ends(data: Observations, names: Sequence[str]) -> Observations:
    """With each quarter's value in its last month, and without those that reach before the sample."""
    for name in set(names) - set(data.names):
        raise InputError(f"quarterly has {name!r}, which is not a column of y. {suggestion(name, data.names)}")
    if not names:
        return data
    y, notes, first_end = data.y.copy(), [], np.argmax(np.resize(quarter_ends(data, names), 3))
    for name in names:
        column = y[:, data.names.index(name)]
        rows = np.flatnonzero(~np.isnan(column))
        ends, values = rows + (first_end - rows) % 3, column[rows]
        if len(twice := np.flatnonzero(np.diff(ends) == 0)):
            raise InputError(
                f"{name!r} is quarterly, but has two values in the quarter of {dates.label(data.index[rows[twice[0]]])}"
                ": keep one in each quarter, with NaN in its other months."
            )
        if len(rows) and ends[-1] >= len(y):
            raise InputError(
                f"{name!r} has a value at {dates.label(data.index[rows[-1]])}, for a quarter that ends after the last "
                "row: put it in that quarter's last month, or leave it out."
            )
        column[:] = np.nan
        column[ends[ends >= EARLIER_MONTHS]] = values[ends >= EARLIER_MONTHS]
        notes += [f"The values of {name!r} were moved to the last months of their quarters."] * bool(
            (ends != rows).any()
        )
        if (ends < EARLIER_MONTHS).any():
            notes.append(f"{name!r} is left out of the first four months, since its growth there reaches further back.")
    return data.replace(y=y, notes=tuple(dict.fromkeys((*data.notes, *notes)))) if notes else data
