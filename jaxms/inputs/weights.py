"""The weights of a portfolio of several series: by name or by position, and fixed or by date."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxms.errors import InputError, counted
from jaxms.inputs import dates, frames, matching, readings


def portfolio_weights(
    weights: Any, names: Sequence[str], index: pd.Index, *, within: pd.Index | None = None, pooled: bool = False
) -> Float[np.ndarray, "dates n"]:
    """A row for each date of `index`. Rows with no labels go by position, in it or in a longer index `within`."""
    if len(names) == 1:
        raise InputError(
            f"weights need a model of several series, and this one has only {names[0]!r}: fit such as a SwitchingVAR, "
            "or make the portfolio's own returns y."
        )
    table, is_fixed = _as_table(weights)
    values = _in_order(table, names)
    values = np.tile(values, (len(index), 1)) if is_fixed else _by_date(values, table.index, index, within, pooled)
    for row, column in np.argwhere(np.isnan(values))[:1]:
        when = "" if is_fixed else f" at {dates.label(index[row])}"
        raise InputError(f"weights has no value for {names[column]!r}{when}: give one, which is 0 if none is held.")
    if not values.any():
        raise InputError("weights are all zero, so the portfolio has no risk: give it a position.")
    return values


def _as_table(weights: Any) -> tuple[pd.DataFrame, bool]:
    """Also whether its one row holds for all dates."""
    weights = frames.as_pandas(weights)
    if isinstance(weights, Mapping):
        is_fixed = not any(map(np.ndim, weights.values()))
        try:
            return pd.DataFrame([dict(weights)] if is_fixed else dict(weights)), is_fixed
        except ValueError as error:
            raise InputError(f"weights is not valid ({error}): give each series a number, or one by date.") from None
    if isinstance(weights, str) or not hasattr(weights, "__len__"):
        raise InputError(f"weights={weights!r} is not valid: give a dict by the series' names, or a table by date.")
    table = frames.as_table("weights", weights)
    is_fixed = np.ndim(weights) == 1
    return table.T if is_fixed else table, is_fixed


def _in_order(table: pd.DataFrame, names: Sequence[str]) -> Float[np.ndarray, "rows n"]:
    found = frames.column_names("weights", table)
    if set(found) == set(names):
        table = table.iloc[:, [found.index(name) for name in names]]
    elif not (readings.counts_rows(table.columns) or frames.are_automatic(found)):
        unknown, absent = (
            [name for name in one if name not in other] for one, other in ((found, names), (names, found))
        )
        faults = [f"has {unknown[:10]}, which y does not"] * bool(unknown) + [f"lacks {absent}"] * bool(absent)
        raise InputError(f"weights {', and '.join(faults)}: give one for each of {list(names)}, 0 if none is held.")
    elif len(found) != len(names):
        raise InputError(f"weights has {len(found)} entries for the {len(names)} series {list(names)}: give one each.")
    return frames.as_numbers("weights", table)


def _by_date(
    values: Float[np.ndarray, "rows n"], labels: pd.Index, index: pd.Index, within: pd.Index | None, pooled: bool
) -> Float[np.ndarray, "dates n"]:
    within = index if within is None else within
    if readings.counts_rows(labels):
        if len(labels) not in (len(index), len(within)):
            raise InputError(
                f"weights has {counted(len(labels), 'row')} with no dates, for {counted(len(index), 'date')} to "
                "predict: give it those dates, or one row for each."
            )
        labels = index if len(labels) == len(index) else within
    if labels.equals(index):
        return values
    if labels.has_duplicates:
        raise InputError(f"weights has the date {dates.label(labels[labels.duplicated()][0])} twice: keep one row.")
    if pooled and labels.nlevels == 1:  # they are the same for all the sequences
        codes, times = pd.factorize(index.get_level_values(1))
        places = matching.positions(labels, times)[codes]
    else:
        is_swapped = pooled and list(labels.names) == list(index.names)[::-1]
        places = matching.positions(labels.swaplevel() if is_swapped else labels, index)
    if len(absent := index[places == matching.ABSENT]):
        raise InputError(
            f"weights has no row for {len(absent)} of the dates predicted, first {dates.label(absent[0])}: give one "
            "for each. To keep weights until they next change, reindex them with method='ffill'."
        )
    return values[places]
