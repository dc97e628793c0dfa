"""A run in ArviZ's own container."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxms.analysis import outputs
from jaxms.analysis.prediction import checks, sequential
from jaxms.engine.chains import require_memory
from jaxms.engine.results import Run
from jaxms.errors import whole_number
from jaxms.storage import netcdf

_SERIES = 500  # ArviZ draws a curve for each
_BYTES = 16  # for each value: itself, and a copy while the batches are joined


def _predictive(run: Run, each: int, seed: int) -> xr.DataArray:
    """Series simulated from at most so many draws of each chain, which keep their numbers."""
    problem, chains = run.problem, np.arange(run.settings.chains)
    source = run if problem.target.summable else run.whole
    numbers = np.arange(run.settings.draws) if source is run else run.path_draws
    places = np.unique(np.linspace(0, len(numbers) - 1, each).round().astype(int))
    require_memory(_BYTES * len(chains) * len(places) * problem.data.y.size, "Give predictive= a lower number.")
    params = source.params(np.repeat(chains, len(places)), np.tile(places, len(chains)))
    series = checks.replicated_series(problem, params, seed).reshape(len(chains), -1, *problem.data.y.shape)
    dated = outputs.by_date(problem, series, problem.data.index, ("chain", "draw"))
    return dated.assign_coords(chain=chains, draw=numbers[places])


def inference_data(run: Run, log_likelihood: bool, predictive: bool | int, seed: int) -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ 0.23 announces 1.0 on import
        import arviz

    settings = run.settings
    groups: dict[str, Any] = {name: group for name, group in netcdf.groups(run).items() if name != "jaxms"}
    if log_likelihood:
        needed = _BYTES * settings.chains * settings.draws * run.problem.target.dates
        require_memory(needed, "Ask for the pointwise log-likelihood on a fit with fewer chains or draws.")
        groups["log_likelihood"] = netcdf.dated_group("y", sequential.pointwise_log_likelihood(run))
    if predictive is not False:
        each = math.ceil(_SERIES / settings.chains) if predictive is True else whole_number("predictive", predictive)
        groups["posterior_predictive"] = netcdf.dated_group("y", _predictive(run, each, seed))
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
