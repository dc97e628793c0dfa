"""What each regime is like, in one short table."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxms.analysis import outputs
from jaxms.engine.results import Run
from jaxms.parameters.processes import Process

_MOST_TERMS = 12  # of the equation; more belong in the summary


def _in_the_data(run: Run, probabilities: np.ndarray) -> dict[str, np.ndarray]:
    """Each date counts by its probability of being in the regime."""
    data = run.problem.data
    rows: dict[str, np.ndarray] = {}
    for name, column in zip(data.names, data.y[run.problem.model.layout.skip :][run.problem.has_regime].T, strict=True):
        seen = ~np.isnan(column)
        weights, values = probabilities[seen], column[seen, None]
        with np.errstate(invalid="ignore"):  # a regime that never occurs has neither
            mean = np.sum(weights * values, axis=0) / weights.sum(axis=0)
            variance = np.sum(weights * (values - mean) ** 2, axis=0) / weights.sum(axis=0)
        rows |= {f"mean of {name}": mean, f"sd of {name}": np.sqrt(variance)}
    return rows


def _in_the_model(run: Run, process: Process) -> dict[str, np.ndarray]:
    """The switching terms of a single equation. A VAR has too many, so only the sds of its errors stand here."""
    posterior = outputs.dataset(run.problem, run.draws, ("chain", "draw"))
    rows: dict[str, np.ndarray] = {}
    scale = run.problem.model.scale_variable
    for name, draws in posterior.items():
        is_scale = "column" in draws.dims and name == scale
        if process.name not in draws.dims or ("column" in draws.dims and scale and not is_scale):
            continue
        medians = draws.isel(draw=slice(None, None, max(1, draws.sizes["draw"] // 100))).median(("chain", "draw"))
        if is_scale:
            sds = np.sqrt(np.diagonal(medians, axis1=1, axis2=2)).T
            rows |= {f"error sd of {column}": own for column, own in zip(run.problem.data.names, sds, strict=True)}
        elif medians.ndim == 1:
            rows[str(name)] = medians.to_numpy()
        elif medians.ndim == 2:
            other = next(dim for dim in medians.dims if dim != process.name)
            each = {f"{name}[{label}]": medians.sel({other: label}).to_numpy() for label in medians.indexes[other]}
            rows |= {label: own for label, own in each.items() if np.ptp(own)}
    return dict(list(rows.items())[:_MOST_TERMS])


def side_by_side(run: Run, process: Process, probabilities: pd.DataFrame, long_run: xr.Dataset) -> pd.DataFrame:
    rows = {
        "share of dates": probabilities.mean().to_numpy(),
        "length of a spell": np.median(long_run["duration"], axis=0),
        **_in_the_data(run, probabilities.to_numpy()),
        **_in_the_model(run, process),
    }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="quantity"), probabilities.columns)
