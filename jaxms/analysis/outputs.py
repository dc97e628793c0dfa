"""Labels and summaries, in the one form that every result uses."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxms.errors import InputError, fraction, one_of, suggestion
from jaxms.numerics.supports import Covariance
from jaxms.parameters.processes import Process
from jaxms.parameters.restrictions import base_support
from jaxms.posterior.binding import Problem
from jaxms.posterior.model import Model

STATISTICS = ("mean", "sd", "lower", "median", "upper")
_DESCRIBED_AT_ONCE = 2**20  # values, since sorting copies them


def scalars(problem: Problem, values: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each element of each variable, such as "ar[0, 1]", with its values along any leading axes."""
    for name, variable in problem.target.variables.items():
        if name in values:
            for element in itertools.product(*(enumerate(problem.coords[dim]) for dim in variable.dims)):
                label = f"{name}[{', '.join(str(text) for _, text in element)}]" if element else name
                index: Any = (..., *(place for place, _ in element))
                yield label, values[name][index]


def repeated_labels(problem: Problem) -> set[str]:
    """Of the scalars that say nothing new: half of a symmetric matrix, and with two regimes the chance of leaving."""
    model, labels = problem.model, set()
    matrices = {process.named("transition") for process in model.processes if process.size == 2}
    for name, variable in problem.target.variables.items():
        symmetric = isinstance(base_support(variable), Covariance)
        if symmetric or name in matrices:
            rows, columns = np.indices([len(problem.coords[dim]) for dim in variable.dims])[-2:]
            marks = {name: rows < columns if symmetric else rows != columns}
            labels |= {label for label, is_repeated in scalars(problem, marks) if is_repeated}
    return labels


def chosen_labels(parameters: str | Sequence[str], labels: Sequence[str], repeated: set[str]) -> list[str]:
    """Those that `parameters` name. The name of a whole variable leaves out its `repeated` ones."""
    chosen, variables = [], {label: label.split("[")[0] for label in labels}
    for name in [parameters] if isinstance(parameters, str) else parameters:
        found = [own for own in labels if own == name or (variables[own] == name and own not in repeated)]
        if not found:
            choices = [*dict.fromkeys(variables.values()), *labels]
            raise InputError(f"There is no parameter {name!r} that varies. {suggestion(name, choices)}")
        chosen += found
    return list(dict.fromkeys(chosen))


def dataset(problem: Problem, values: Mapping[str, np.ndarray], leading: Sequence[str]) -> xr.Dataset:
    variables = {
        name: ((*leading, *v.dims), values[name]) for name, v in problem.target.variables.items() if name in values
    }
    coords: dict[str, Any] = {
        dim: list(problem.coords[dim]) for dims, _ in variables.values() for dim in dims[len(leading) :]
    }
    sizes = next(iter(variables.values()))[1].shape
    return xr.Dataset(
        variables, coords={**{dim: np.arange(size) for dim, size in zip(leading, sizes, strict=False)}, **coords}
    )


def regime_axis(model: Model, name: str = "regime", process: Process | None = None) -> pd.Index:
    """By default of the joint regimes."""
    return pd.Index(model.labels_of(process or model.process(None)), name=name)


def from_position(problem: Problem, table: Any, least: int) -> Any:
    """Drops the first rows of later sequences, from a table that starts at that position of the first."""
    if problem.data.sequences is None:
        return table
    kept = problem.data.position[least:] >= least
    return table[kept.repeat(len(table) // len(kept))]


def stacked(by_process: Mapping[str, pd.DataFrame], axis: Any = 0) -> pd.DataFrame:
    """One table for each process, under its name, unless there is but one."""
    if len(by_process) == 1:
        return next(iter(by_process.values()))
    table = pd.concat(by_process, axis=axis, names=["process"])
    table.attrs = {key: value for own in by_process.values() for key, value in own.attrs.items() if value}
    return table


def time_axis(index: pd.Index) -> pd.Index:
    """The user's index as an xarray coordinate can hold it."""
    return index.to_flat_index().rename("time")


def by_date(
    problem: Problem, values: Float[np.ndarray, "... T n"], index: pd.Index, leading: Sequence[str] = ()
) -> xr.DataArray:
    """Series of the model's variables. A univariate model has no dim for them."""
    coords = {"time": time_axis(index), "column": list(problem.data.names)}
    array = xr.DataArray(values, dims=(*leading, "time", "column"), coords=coords)
    return array if problem.model.multivariate else array.isel(column=0, drop=True).rename(problem.data.names[0])


def crossed(problem: Problem, index: pd.Index, *inner: pd.Index, unnamed: str = "time") -> pd.MultiIndex:
    """A row for each date and each of the inner labels. Pooled sequences keep a level of their own."""
    rows = pd.MultiIndex.from_product([range(len(index)), *inner])
    pooled = problem.data.sequences is not None and index.nlevels > 1
    outer = list(map(index.get_level_values, range(index.nlevels))) if pooled else [index.to_flat_index()]
    names = index.names if pooled else [index.name or unnamed]
    levels = [*(own[rows.codes[0]] for own in outer), *map(rows.get_level_values, range(1, rows.nlevels))]
    return pd.MultiIndex.from_arrays(levels, names=[*names, *rows.names[1:]])


def dated_rows(problem: Problem, index: pd.Index) -> pd.Index:
    """The rows of a table with one for each date and, for a multivariate model, each variable."""
    return crossed(problem, index, pd.Index(problem.data.names, name="column")) if problem.model.multivariate else index


def describe(
    draws: Float[np.ndarray, "n ..."], prob: float, interval: str = "equal", *, whole: bool = False
) -> dict[str, np.ndarray]:
    """The columns `STATISTICS` of each element, flattened. Infinite draws give an infinite mean and sd.

    The quantiles of `whole` numbers are whole too.
    """
    prob, draws = fraction("prob", prob), draws.reshape(len(draws), -1)
    width = max(1, _DESCRIBED_AT_ONCE // len(draws))
    parts = (draws[:, first : first + width] for first in range(0, draws.shape[1] or 1, width))
    columns = np.concatenate([_statistics(part, prob, interval, whole) for part in parts], axis=1)
    return dict(zip(STATISTICS, columns, strict=True))


def quantiles_of_sorted(
    ordered: Float[np.ndarray, "n m"], levels: Sequence[float], *, nearest: bool = False
) -> Float[np.ndarray, "levels m"]:
    """Those of `np.quantile`, which would look for the order again. A column with NaN gives NaN."""
    places = np.multiply(levels, len(ordered) - 1)
    if nearest:
        values = ordered[np.rint(places).astype(int)]
    else:
        below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
        values = below + (places % 1)[:, None] * (above - below)
    return np.where(np.isnan(ordered[-1]), np.nan, values)


def _statistics(draws: Float[np.ndarray, "n m"], prob: float, interval: str, whole: bool) -> Float[np.ndarray, "5 m"]:
    tail, finite = (1 - prob) / 2, np.isfinite(draws).all(axis=0)
    ordered = np.sort(draws, axis=0)  # NumPy vectorises sorting, but not the selection of several quantiles
    lower, median, upper = quantiles_of_sorted(ordered, [tail, 0.5, 1 - tail], nearest=whole or not finite.all())
    if one_of("interval", interval, ("equal", "hdi")) == "hdi":
        from arviz_stats.base import array_stats  # slow to import

        lower, upper = array_stats.hdi(draws, prob, axis=0).T
    safe = draws if finite.all() else np.where(finite, draws, 0)
    mean = np.where(finite, safe.mean(axis=0), np.inf)
    sd = np.where(finite, safe.std(axis=0, ddof=min(1, len(draws) - 1)), np.inf)
    return np.stack([mean, sd, lower, median, upper])


def describe_array(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    """A row for each element of an array whose first dim is its draws."""
    labels = [draws[dim].to_index() for dim in draws.dims[1:]]
    rows = labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels)
    table = pd.DataFrame(describe(draws.to_numpy(), prob), index=rows)
    table.attrs.update(draws.attrs)
    return table
