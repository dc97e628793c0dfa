"""The errors of each regime, and how they propagate while it lasts."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxms.analysis.draws import over_draws, some_params
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import whole_number
from jaxms.posterior.simulation import settled_date, trajectory
from jaxms.posterior.target import Target

DRAWS = 2000


def _responses(target: Target, params: Params, horizon: int) -> Float[Array, "K h+1 n n"]:
    equation, size = target.equation, target.equation.y.shape[1]
    dates = jnp.minimum(settled_date(equation) + jnp.arange(horizon + 1), target.dates - 1)

    def in_regime(regime: Array) -> Array:
        def after(shock: Array) -> Array:
            return trajectory(target, params, regime, jnp.zeros((horizon + 1, size)).at[0].set(shock), dates)

        return jax.jacfwd(after)(jnp.zeros(size))  # the equation is linear, so the derivative is the response

    return jax.vmap(in_regime)(jnp.arange(target.regimes))


def impulse_responses(run: Run, horizon: int, draws: int) -> xr.DataArray:
    target, names, horizon = run.problem.target, list(run.problem.data.names), whole_number("horizon", horizon, 0)
    values = (
        over_draws(_responses, target, some_params(run, draws), size=256, horizon=horizon)
        * target.equation.y_scale[:, None]
    )
    coords = {"regime": range(target.regimes), "horizon": range(horizon + 1), "column": names, "shock": names}
    return xr.DataArray(values, dims=("sample", *coords), coords=coords)


def variance_decomposition(responses: xr.DataArray) -> xr.DataArray:
    contributions = (responses**2).cumsum("horizon").assign_coords(horizon=responses["horizon"])
    return contributions / contributions.sum("shock")


def _scale_matrices(run: Run) -> xr.DataArray:
    """By season if they vary so, and by regime."""
    problem, names = run.problem, list(run.problem.data.names)
    name = "covariance" if problem.model.multivariate else "variance"
    dims = [dim for dim in problem.target.variables[name].dims if dim in ("season", "regime")]
    values = run.draws[name][:, :: max(1, run.settings.chains * run.settings.draws // 50_000)]
    coords = {dim: list(problem.coords[dim]) for dim in dims} | {"column": names, "other_column": names}
    array = xr.DataArray(values.reshape(-1, *map(len, coords.values())), dims=("sample", *coords), coords=coords)
    if "regime" not in dims:
        array = array.expand_dims(regime=range(problem.model.regimes), axis=array.ndim - 2)
    return array


def standard_deviations(run: Run) -> xr.DataArray:
    matrices = _scale_matrices(run)
    return matrices.isel(other_column=0, drop=True).copy(
        data=np.sqrt(np.diagonal(matrices.to_numpy(), axis1=-2, axis2=-1))
    )


def correlations(run: Run) -> xr.DataArray:
    sds = standard_deviations(run)
    return _scale_matrices(run) / sds / sds.rename(column="other_column")
