"""Parameter values that come with labels, such as a DataArray from a fit or a Series of slopes by covariate."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from jaxms.errors import InputError
from jaxms.inputs.frames import are_automatic


def in_model_order(name: str, value: Any, dims: Sequence[str], coords: Mapping[str, Sequence[Any]]) -> Any:
    """`value` with its labelled axes in the order of `coords`. Values with no labels are left as they are."""
    if isinstance(value, pd.Series | pd.DataFrame) and value.ndim <= len(dims):
        value = xr.DataArray(value.to_numpy(), list(zip(_axes(value, dims, coords), value.axes, strict=True)))
    if not isinstance(value, xr.DataArray):
        return value
    for dim in dims:
        if dim in value.indexes:
            value = value.isel({dim: _order(name, dim, _texts(value.indexes[dim]), _texts(coords[dim]))})
    return value.transpose(..., *dims) if set(dims) <= set(value.dims) else value


def _texts(labels: Any) -> list[str]:
    return [str(label) for label in labels]


def _axes(value: pd.Series | pd.DataFrame, dims: Sequence[str], coords: Mapping[str, Sequence[Any]]) -> Sequence[str]:
    """A pandas object holds the last dims. Its labels show whether a table has them the other way round."""
    last = dims[-value.ndim :]

    def fits(order: Sequence[str]) -> int:
        return sum(set(_texts(axis)) == set(_texts(coords[dim])) for axis, dim in zip(value.axes, order, strict=True))

    return max(last, last[::-1], key=fits)


def _order(name: str, dim: str, found: list[str], wanted: list[str]) -> list[int]:
    if sorted(found) == sorted(wanted):
        return [found.index(label) for label in wanted]
    numbered = all(label.isdigit() for label in found)
    if set(found) & set(wanted) and not (numbered or are_automatic(found) or are_automatic(wanted)):
        raise InputError(f"{name} has the {dim} labels {found}, but the model has {wanted}: give the same ones.")
    return list(range(len(found)))
