"""Responses to structural shocks, and their shares of the forecast variance."""

import numpy as np
import xarray as xr

from jaxms.analysis.draws import some_params, take
from jaxms.analysis.dynamics.identification import identified
from jaxms.analysis.dynamics.propagation import recursive_responses
from jaxms.engine.results import Run
from jaxms.errors import flag, whole_number
from jaxms.inputs.signs import Signs

DRAWS = 2000


def _responses(
    run: Run, horizon: int, draws: int, identify: str | Signs, seed: int, switching: bool
) -> tuple[xr.DataArray, np.ndarray]:
    """To the identified shocks, and to the recursive ones."""
    problem, params, horizon = run.problem, some_params(run, draws), whole_number("horizon", horizon, 0)
    shocks = identified(problem, params, identify, seed)
    recursive = recursive_responses(problem, take(params, np.flatnonzero(shocks.usable)), horizon, switching)
    coords = {
        "regime": list(problem.model.regime_labels),
        "horizon": range(horizon + 1),
        "column": list(problem.data.names),
        "shock": shocks.names,
    }
    values, attrs = recursive @ shocks.rotations[shocks.usable, :, None], {"note": shocks.note} if shocks.note else {}
    return xr.DataArray(values, dims=("sample", *coords), coords=coords, attrs=attrs), recursive


def impulse_responses(
    run: Run,
    horizon: int,
    draws: int = DRAWS,
    identify: str | Signs = "recursive",
    seed: int = 0,
    switching: bool = False,
) -> xr.DataArray:
    return _responses(run, horizon, draws, identify, seed, flag("switching", switching))[0]


def variance_decomposition(
    run: Run, horizon: int, draws: int = DRAWS, identify: str | Signs = "recursive", seed: int = 0
) -> xr.DataArray:
    """The whole variance is that of the recursive shocks, since the identified ones may be only some."""
    responses, recursive = _responses(run, horizon, draws, identify, seed, switching=False)
    whole = np.cumsum(np.sum(recursive**2, axis=-1, keepdims=True), axis=2)
    return responses.copy(data=np.cumsum(responses.to_numpy() ** 2, axis=2) / whole)
