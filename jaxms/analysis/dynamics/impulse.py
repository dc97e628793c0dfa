"""The errors of each regime, and how they propagate while it lasts."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxms.analysis.draws import over_draws, padded_params, some_params
from jaxms.analysis.prediction.spread import error_sd
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import InputError, whole_number
from jaxms.families.parts.linear import LinearEquation
from jaxms.inputs import seasons
from jaxms.inputs.dates import continuation
from jaxms.posterior.binding import Problem, padded_length
from jaxms.posterior.simulation import settled_date, trajectory
from jaxms.posterior.target import Target

DRAWS = 2000
_MATRIX_DRAWS = 50_000


def _responses(shared: tuple[Target, Int[Array, "h"]], params: Params) -> Float[Array, "K h n n"]:
    target, dates = shared
    size = target.equation.y.shape[1]

    def in_regime(regime: Array) -> Array:
        def after(shock: Array) -> Array:
            errors = jnp.zeros((len(dates), size)).at[0].set(shock * error_sd(target, params, regime))
            return trajectory(target, params, jnp.full(len(dates), regime), errors, dates).y

        return jax.jacfwd(after)(jnp.zeros(size))  # the equation is linear, so the derivative is the response

    return jax.vmap(in_regime)(jnp.arange(target.regimes))


def _first_seasons(problem: Problem, known: Int[np.ndarray, "N"], count: int) -> Int[np.ndarray, "count"]:
    """The seasons of the first `count` dates, which may run on past the `known` ones of the sample."""
    if count <= len(known):
        return known[:count]
    model = problem.model
    calendar = seasons.as_seasons(getattr(model, "seasons", None) or getattr(model.transitions, "seasons", None))
    if calendar is not None:
        later = continuation(problem.data.index, count - len(known))[0]
        return np.concatenate([known, calendar.calendar(later).numbers])
    period = seasons.period(known)
    if period is None:
        raise InputError(
            f"horizon={count - 1} runs past the sample, and the labels in seasons= do not repeat in a cycle that "
            f"could continue them: give a horizon of at most {len(known) - 1}."
        )
    return np.resize(known[:period], count)


def impulse_responses(run: Run, horizon: int, draws: int) -> xr.DataArray:
    """To a shock of one sd at the first date where the equation holds in full."""
    problem, names = run.problem, list(run.problem.data.names)
    if not problem.model.linear:
        raise InputError(
            f"{type(problem.model).__name__} has no impulse responses, since its shocks do not act linearly: "
            "see fit.volatility() or fit.forecast()."
        )
    target, equation, count = problem.padded, problem.target.equation, whole_number("horizon", horizon, 0) + 1
    steps = np.arange(padded_length(count))
    # A response depends on the date only through its season.
    dates = np.full(len(steps), settled_date(equation))
    if isinstance(equation, LinearEquation) and equation.season is not None:
        season = np.resize(_first_seasons(problem, equation.season, count), len(steps))
        target, dates = target.replace(equation=target.equation.replace(season=season)), steps
    params = padded_params(problem, some_params(run, draws))
    values = over_draws(_responses, (target, dates), params, size=256)[:, :, :count] * equation.y_scale[:, None]
    coords = {"regime": range(target.regimes), "horizon": range(count), "column": names, "shock": names}
    return xr.DataArray(values, dims=("sample", *coords), coords=coords)


def variance_decomposition(responses: xr.DataArray) -> xr.DataArray:
    contributions = (responses**2).cumsum("horizon").assign_coords(horizon=responses["horizon"])
    return contributions / contributions.sum("shock")


def _scale_matrices(run: Run) -> xr.DataArray:
    """By season if they vary so, and by regime."""
    problem, names = run.problem, list(run.problem.data.names)
    name = "covariance" if problem.model.multivariate else "variance"
    if name not in run.draws:
        raise InputError(f"{type(problem.model).__name__} has no additive errors: fit.volatility() gives the sd of y.")
    dims = [dim for dim in problem.target.variables[name].dims if dim in ("season", "regime")]
    stride = max(1, run.settings.chains * run.settings.draws // _MATRIX_DRAWS)
    values = run.draws[name][:, ::stride]
    coords = {dim: list(problem.coords[dim]) for dim in dims} | {"column": names, "other_column": names}
    array = xr.DataArray(values.reshape(-1, *map(len, coords.values())), dims=("sample", *coords), coords=coords)
    if "regime" not in dims:
        array = array.expand_dims(regime=range(problem.model.regimes), axis=array.ndim - 2)
    return array


def standard_deviations(run: Run) -> xr.DataArray:
    matrices = _scale_matrices(run)
    variances = np.diagonal(matrices.to_numpy(), axis1=-2, axis2=-1)
    return matrices.isel(other_column=0, drop=True).copy(data=np.sqrt(variances))


def correlations(run: Run) -> xr.DataArray:
    sds = standard_deviations(run)
    return _scale_matrices(run) / sds / sds.rename(column="other_column")
