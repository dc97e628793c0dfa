"""The size of each regime's errors, and how they go together."""

import numpy as np
import xarray as xr

from jaxms.engine.results import Run
from jaxms.errors import InputError

_MATRIX_DRAWS = 50_000


def _scale_matrices(run: Run) -> xr.DataArray:
    """By season if they vary so, and by regime."""
    problem, names = run.problem, list(run.problem.data.names)
    if (name := problem.model.scale_variable) not in run.draws:
        raise InputError(f"{type(problem.model).__name__} has no additive errors: fit.volatility() gives the sd of y.")
    dims = [dim for dim in problem.target.variables[name].dims if dim not in ("column", "other_column")]
    stride = max(1, run.settings.chains * run.settings.draws // _MATRIX_DRAWS)
    values = run.draws[name][:, ::stride]
    coords = {dim: list(problem.coords[dim]) for dim in dims} | {"column": names, "other_column": names}
    array = xr.DataArray(values.reshape(-1, *map(len, coords.values())), dims=("sample", *coords), coords=coords)
    if "regime" not in problem.target.variables[name].axes:
        array = array.expand_dims(regime=list(problem.model.regime_labels), axis=array.ndim - 2)
    return array


def standard_deviations(run: Run) -> xr.DataArray:
    matrices = _scale_matrices(run)
    variances = np.diagonal(matrices.to_numpy(), axis1=-2, axis2=-1)
    return matrices.isel(other_column=0, drop=True).copy(data=np.sqrt(variances))


def correlations(run: Run) -> xr.DataArray:
    sds = standard_deviations(run)
    return _scale_matrices(run) / sds / sds.rename(column="other_column")
