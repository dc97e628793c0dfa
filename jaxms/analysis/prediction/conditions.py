"""Forecasts given some future values.

Given the parameters, the regimes and any Student scales, the future is linear in standard normal errors z. So the
given values have a normal density, which weights the draw, and z has a normal law given them (Waggoner and Zha, 1999).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxms.backend.trees import Array
from jaxms.errors import InputError, real_array, suggestion
from jaxms.inputs import dates, frames, matching, readings
from jaxms.numerics import linalg
from jaxms.posterior.binding import Problem


class Conditions(NamedTuple):
    steps: Int[Array, "m"]
    columns: Int[Array, "m"]
    values: Float[Array, "m"]  # in the equation's units


def _by_step(name: str, given: Any, index: pd.Index) -> Float[np.ndarray, "steps"]:
    values = np.atleast_1d(real_array(f"given[{name!r}]", given, nan=True))
    if isinstance(given, pd.Series) and not readings.counts_rows(given.index):
        places = matching.positions(index, given.index)
        if (outside := places == matching.ABSENT).any():
            raise InputError(
                f"given[{name!r}] has the date {dates.label(given.index[outside][0])}, but the forecast runs from "
                f"{dates.label(index[0])} to {dates.label(index[-1])}: keep to those dates."
            )
        dated = np.full(len(index), np.nan)
        dated[places] = values
        return dated
    if values.ndim > 1 or len(values) > len(index):
        raise InputError(f"given[{name!r}] has {values.size} values for a horizon of {len(index)}: give no more.")
    return values


def conditions_from(problem: Problem, given: Any, index: pd.Index) -> tuple[Conditions, Float[np.ndarray, "m"]]:
    """For the last dates of the problem. Also gives the values as the user stated them."""
    names, given = problem.data.names, frames.as_pandas(given)
    if not problem.model.linear:
        raise InputError(
            f"{type(problem.model).__name__} cannot be combined with given=, since its future is not linear in its "
            "errors. For values that come next, use fit.update(values).forecast()."
        )
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError(f"given is a {type(given).__name__}: give a dict, such as {{{names[-1]!r}: [5, 5, 5]}}.")
    table = np.full((len(index), len(names)), np.nan)
    for key, values in given.items():
        if (name := frames.as_name(key)) not in names:
            raise InputError(f"given has {name!r}, which the model lacks. {suggestion(name, names)}")
        values = _by_step(name, values, index)
        table[: len(values), names.index(name)] = values
    steps, columns = np.nonzero(~np.isnan(table))
    if not len(steps):
        raise InputError("given holds no value: give some, or leave it out.")
    equation = problem.target.equation
    standardized = (table - equation.y_shift[-len(index) :]) / equation.y_scale
    return Conditions(steps, columns, standardized[steps, columns]), table[steps, columns]


def linearized(
    function: Callable[[Float[Array, "h n"]], Float[Array, "m"]], shape: tuple[int, ...]
) -> tuple[Float[Array, "m"], Float[Array, "m h n"]]:
    """A linear function of the errors, as its value at zero and its loadings."""
    loadings, mean = jax.jacrev(lambda z: (function(z),) * 2, has_aux=True)(jnp.zeros(shape))
    return mean, loadings


def conditioned(
    future: Callable[[Float[Array, "h n"]], Float[Array, "h n"]], z: Float[Array, "h n"], conditions: Conditions
) -> tuple[Float[Array, "h n"], Float[Array, ""]]:
    """Errors from their law given the conditions, made from free ones, and the log density of the conditions."""
    mean, loadings = linearized(lambda z: future(z)[conditions.steps, conditions.columns], z.shape)
    loadings = loadings.reshape(len(mean), -1)
    root = linalg.cholesky(loadings @ loadings.T)
    surprise, drawn = linalg.solve_lower(root, jnp.stack([conditions.values - mean, loadings @ z.ravel()]))
    change = linalg.solve_lower(root, surprise - drawn, transposed=True) @ loadings
    return z + change.reshape(z.shape), -jnp.sum(surprise**2) / 2 - linalg.log_diagonal(root)
