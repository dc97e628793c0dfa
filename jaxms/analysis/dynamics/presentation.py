"""Responses as papers show them: some of them, to a shock of a chosen size, cumulated, and with several bands."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxms.analysis import outputs
from jaxms.errors import InputError, fraction, real_array, suggestion
from jaxms.inputs.frames import as_name

BANDS = (0.68, 0.9)  # of figures
_ZERO = 1e-10  # of a variable's largest response


def places(argument: str, wanted: Any, labels: Sequence[Any]) -> list[int]:
    """Of one label or several. A whole number that is no label is a position."""
    known = {str(place): place for place in range(len(labels))} | {as_name(own): i for i, own in enumerate(labels)}
    wanted = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    for label in wanted:
        if as_name(label) not in known:
            raise InputError(f"{argument} has {label!r}, which this result lacks. {suggestion(label, labels)}")
    if not wanted:
        raise InputError(f"{argument} is empty: name some of {list(labels)}, or leave it out.")
    return list(dict.fromkeys(known[as_name(label)] for label in wanted))


def chosen(responses: xr.DataArray, **wanted: Any) -> xr.DataArray:
    """By `shocks`, `columns` or `regimes`."""
    given = {name: own for name, own in wanted.items() if own is not None}
    return responses.isel(
        {name[:-1]: places(name, own, list(responses.indexes[name[:-1]])) for name, own in given.items()}
    )


def _number(value: Any) -> float:
    number = real_array("size", value)
    if number.ndim or not number:
        raise InputError(f"size has {value!r}: give one number other than zero, as in size={{'rate': 0.25}}.")
    return float(number)


def _targets(size: Mapping[Any, Any], shocks: list[str], columns: list[str]) -> dict[str, tuple[str, float]]:
    """For each shock that is scaled, a variable and its impact."""
    size = {as_name(name): own for name, own in size.items()}
    if len(size) == 1 and not size.keys() & shocks:
        size = dict.fromkeys(shocks, size)
    targets = {}
    for shock, own in size.items():
        if shock not in shocks:
            raise InputError(f"size has {shock!r}, which is not among the shocks shown. {suggestion(shock, shocks)}")
        (column, value), *others = list((own if isinstance(own, Mapping) else {shock: own}).items()) or [("", 0)]
        if others or as_name(column) not in columns:
            raise InputError(
                f"size must name one variable to move, as in size={{{shock!r}: {{{columns[-1]!r}: 0.25}}}}. "
                f"{suggestion(column, columns)}"
            )
        targets[shock] = (as_name(column), _number(value))
    return targets


def sized(responses: xr.DataArray, size: Any) -> xr.DataArray:
    """Each draw and regime is scaled by itself, so the chosen impact has no spread."""
    if size is None:
        return responses
    if not isinstance(size, Mapping):
        return responses.copy(data=responses.data * _number(size))
    responses = responses.copy()
    targets = _targets(size, list(responses.indexes["shock"]), list(responses.indexes["column"]))
    for shock, (column, value) in targets.items():
        own = responses.sel(shock=shock, drop=True)
        impacts = own.sel(column=column, drop=True).isel(horizon=0, drop=True)
        if (abs(impacts) <= _ZERO * abs(own.isel(horizon=0)).max("column")).any():
            raise InputError(
                f"The shock {shock!r} does not move {column!r} on impact, so no size of it gives {value:g}: choose "
                "another variable, or other shocks=."
            )
        if ((impacts > 0).any("sample") & (impacts < 0).any("sample")).any():
            note = (
                f"The impact of {shock!r} on {column!r} has both signs among the draws, so the scaled responses have "
                "very long tails. Read the medians and intervals, or scale by another variable."
            )
            warnings.warn(note, stacklevel=4)
            responses.attrs["note"] = f"{responses.attrs.get('note', '')} {note}".strip()
        responses.loc[{"shock": shock}] = own * value / impacts
    return responses


def cumulated(responses: xr.DataArray, cumulative: Any) -> xr.DataArray:
    """True for all the variables, or the names of some."""
    if cumulative is None or isinstance(cumulative, bool | np.bool_):
        return responses.copy(data=responses.data.cumsum(axis=2)) if cumulative else responses
    values, columns = responses.data.copy(), places("cumulative", cumulative, list(responses.indexes["column"]))
    values[:, :, :, columns] = values[:, :, :, columns].cumsum(axis=2)
    return responses.copy(data=values)


def with_bands(draws: xr.DataArray, prob: float | Sequence[float]) -> pd.DataFrame:
    """For several probabilities, `lower` and `upper` are those of the highest, and each has such as `lower_68` too."""
    if np.ndim(prob) == 0:
        return outputs.describe_array(draws, prob)  # type: ignore[arg-type]
    tables = {own: outputs.describe_array(draws, own) for own in sorted(fraction("prob", own) for own in prob)}  # type: ignore[union-attr]
    if not tables:
        raise InputError("prob is empty: give a probability or several, such as (0.68, 0.9).")
    bands = {f"{side}_{100 * own:g}": table[side] for own, table in tables.items() for side in ("lower", "upper")}
    return tables[max(tables)].assign(**bands)
