"""Numbers that a model is given with labels, such as prior means by covariate or durations by regime.

A model holds no data, so it keeps their labels until it meets some, and only then puts them in order.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxms.errors import InputError, real_array
from jaxms.inputs.frames import are_automatic, as_name
from jaxms.spec import Spec, frozen_numbers

Axes = Mapping[str, Sequence[Any]]  # the labels of each dim, in order


@dataclasses.dataclass(frozen=True)
class Labelled(Spec):
    """The hashable form of a Series, DataFrame, DataArray or dict. Users need never write one."""

    values: Any
    labels: Sequence[Sequence[str]]  # of each axis
    dims: Sequence[str]  # what each axis was called, if anything

    def __post_init__(self) -> None:
        array = real_array("values", self.values, nan=True)
        self._set("values", frozen_numbers(array))
        self._set("labels", tuple(tuple(map(as_name, axis)) for axis in self.labels))
        self._set("dims", tuple(self.dims))
        if array.shape != tuple(map(len, self.labels)) or array.ndim != len(self.dims):
            raise InputError(f"{self} is not valid: give a label for each value.")
        for axis in self.labels:
            if len(set(axis)) < len(axis):
                raise InputError(f"The labels {list(axis)} are not all different: give each once.")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, float)


def checked(name: str, value: Any, *, nan: bool = False) -> tuple[np.ndarray, Any]:
    """A user's numbers as an array, and in a hashable form that keeps any labels."""
    if isinstance(value, pd.Series) and value.index.nlevels > 1 and value.index.is_unique:
        value = value.to_xarray()
    if isinstance(value, Mapping):
        value = _from_dict(name, value)
    array = real_array(name, value, nan=nan)
    if isinstance(value, pd.Series | pd.DataFrame):
        value = Labelled(array, value.axes, [str(axis.name or "") for axis in value.axes])
    elif isinstance(value, xr.DataArray) and value.ndim:
        value = Labelled(array, [value[dim].to_numpy().tolist() for dim in value.dims], list(map(str, value.dims)))
    has_labels = isinstance(value, Labelled) and (any(value.dims) or not all(map(_counts_up, value.labels)))
    return array, value if has_labels else frozen_numbers(array)


def _from_dict(name: str, value: Mapping[Any, Any]) -> Labelled:
    """The outer keys are the first axis. Entries that are left out are NaN."""
    entries: dict[tuple[Any, ...], Any] = {(): value}
    while entries and all(isinstance(own, Mapping) for own in entries.values()):
        entries = {(*keys, as_name(key)): item for keys, own in entries.items() for key, item in own.items()}
    numbers = real_array(name, list(entries.values()), nan=True)
    if numbers.ndim != 1 or not entries:
        raise InputError(f"{name}={value!r} is not valid: give a number for each label, or a dict for each.")
    labels = [list(dict.fromkeys(axis)) for axis in zip(*entries, strict=True)]
    array = np.full([len(axis) for axis in labels], np.nan)
    for keys, number in zip(entries, numbers, strict=True):
        array[tuple(axis.index(key) for axis, key in zip(labels, keys, strict=True))] = number
    return Labelled(array, labels, ["key"] * len(labels))


def _counts_up(labels: Sequence[str]) -> bool:
    return list(labels) == [str(place) for place in range(len(labels))]


def is_of_regimes(dim: str, labels: Sequence[Any]) -> bool:
    return dim.endswith("regime") or isinstance(labels, RegimeLabels | range)


class RegimeLabels(tuple[Any, ...]):
    """Those of a process's regimes, which can always be given by number too."""


def _places(found: Sequence[str], dim: str, wanted: Sequence[Any], whole: bool) -> list[int] | None:
    """Where each label is along a dim, if they are its labels."""
    spellings = [list(map(as_name, wanted))]
    if is_of_regimes(dim, wanted) or (_counts_up(found) and len(found) == len(wanted)):
        spellings.append([str(place) for place in range(len(wanted))])
    if dim == "season":
        spellings.append([str(place + 1) for place in range(len(wanted))])
    for known in spellings:
        if set(found) == set(known) or (not whole and set(found) < set(known)):
            return [known.index(label) for label in found]
    return None


def _is_called(name: str, dim: str) -> bool:
    return name == dim or any(name.startswith(end) and dim.startswith(end) for end in ("from_", "to_"))


def in_order(name: str, value: Any, axes: Axes, fill: float | None = None) -> Any:
    """`value` as plain numbers that broadcast over `axes`. With a `fill`, labels may be left out.

    Each of its axes goes to the dim that it is called or whose labels it has. Where several would do, the last are
    taken, as in NumPy.
    """
    if not isinstance(value, Labelled):
        return value
    dims, array = list(axes), np.asarray(value)
    of_regimes = [dim for dim in dims if is_of_regimes(dim, axes[dim])]
    called = [
        [dim for dim in dims if _is_called(own, dim)] or (of_regimes if own == "regime" else dims) for own in value.dims
    ]
    choices = [choice for choice in itertools.product(*called) if len(set(choice)) == len(choice)]
    choices.sort(key=lambda choice: (list(choice) != sorted(choice, key=dims.index), [-dims.index(d) for d in choice]))

    def located(choice: Sequence[str]) -> list[Any]:
        return [_places(own, dim, axes[dim], fill is None) for own, dim in zip(value.labels, choice, strict=True)]

    choice = next((choice for choice in choices if None not in located(choice)), None)
    if choice is None:
        _require_unnamed(name, value, axes, choices[0] if choices else (), located)
        choice = choices[0]
    places = [range(size) if own is None else own for own, size in zip(located(choice), array.shape, strict=True)]
    ordered = np.full([len(axes[dim]) for dim in choice], np.nan if fill is None else fill)
    ordered[np.ix_(*places)] = array
    ordered = ordered.transpose(np.argsort([dims.index(dim) for dim in choice]))
    shape = [len(axes[dim]) if dim in choice else 1 for dim in dims[min(map(dims.index, choice)) :]]
    return frozen_numbers(ordered.reshape(shape))


def _require_unnamed(name: str, value: Labelled, axes: Axes, choice: Sequence[str], located: Any) -> None:
    """Labels that match nothing go by position only where the model has no names to hold them against."""
    has = "; ".join(f"{dim} {list(labels)}" for dim, labels in axes.items()) or "it is one number"
    given = " by ".join(str(list(axis)) for axis in value.labels)
    known = {as_name(label) for labels in axes.values() for label in labels}
    unmatched = [
        (own, list(map(as_name, axes[dim])))
        for own, dim, places in zip(value.labels, choice, located(choice) if choice else (), strict=False)
        if places is None
    ]
    remedy = "Regimes get names from regime_names=, and covariates from the columns of a DataFrame."
    unnamed = all(
        len(own) == len(wanted) and not known & set(own) and (_counts_up(wanted) or are_automatic(wanted))
        for own, wanted in unmatched
    )
    if not choice or not unnamed or "key" in value.dims:
        raise InputError(f"{name} has the labels {given}, which are not the model's ({has}): give the same. {remedy}")
    warnings.warn(
        f"{name} has the labels {given}, but the model has no such names ({has}), so it goes by position. {remedy}",
        stacklevel=2,
    )
