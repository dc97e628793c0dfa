"""Data for the dates that follow a sample. Both functions give the sample so lengthened, and notes for the user."""

from typing import Any

import numpy as np
import pandas as pd

from jaxms.errors import InputError
from jaxms.inputs import dates
from jaxms.inputs.dates import check_order, continuation
from jaxms.inputs.observations import Observations, as_numbers, as_table, column_names, same_columns


def later_index(data: Observations, count: int, given: Any, *hints: Any) -> tuple[pd.Index, str | None]:
    """The dates that follow the data: those `given`, or else those of the covariates, or else worked out."""
    if given is None:
        index, note = continuation(data.index, count)
        dated = [hint.index for hint in hints if isinstance(hint, pd.Series | pd.DataFrame) and len(hint) == count]
        if note is None or not dated or type(dated[0]) is not type(data.index):
            return index.rename(data.index.name) if data.index.nlevels == 1 else index, note
        given = dated[0]
    index = pd.Index(given)
    try:
        if isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex):
            index = index.astype(data.index.dtype)
    except (TypeError, ValueError):
        raise InputError(
            f"The later dates, such as {index[0]!r}, are not of the same kind as y's, {data.index.dtype}."
        ) from None
    if len(index) != count:
        raise InputError(f"dates has {len(index)} entries for a horizon of {count}: give one for each step.")
    check_order(data.index.append(index))
    return index, None


def with_future(
    data: Observations, horizon: int, given_dates: Any, **beside: Any
) -> tuple[Observations, tuple[str, ...]]:
    """y is NaN at the dates to forecast."""
    index, note = later_index(data, horizon, given_dates, beside["exog"], beside["transition_exog"])
    unknown = pd.DataFrame(np.nan, index, range(len(data.names)))
    return data.followed_by(unknown, **beside), () if note is None else (note,)


def with_observations(data: Observations, y: Any, **beside: Any) -> tuple[Observations, tuple[str, ...]]:
    table = as_table("y", y)
    values = same_columns("y", y, as_numbers("y", table), column_names("y", table), data.names)
    if not len(values):
        raise InputError("y is empty: give the observations that follow the sample.")
    dated = isinstance(y, pd.Series | pd.DataFrame) and dates.as_timestamps(data.index) is not None
    index = later_index(data, len(table), table.index if dated else None)[0]
    if np.isnan(values).any():
        raise InputError(
            f"The new y is missing at {dates.label(index[np.isnan(values).any(axis=1)][0])}, and only a fit "
            "can estimate "
            "a missing value: update up to that date, or sample again on the longer series."
        )
    if len(holes := dates.skips(data.index.append(index))) and holes[-1] >= len(data):
        raise InputError(
            f"The new y skips dates before {dates.label(index[holes[-1] - len(data)])}: give every observation "
            "since the sample."
        )
    return data.followed_by(pd.DataFrame(values, index), **beside), ()
