"""Predictive draws, with the uncertainty of both parameters and regimes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxms.analysis import tables
from jaxms.analysis.draws import analysis_keys, batch_size, batches, over_draws, some_states, take
from jaxms.analysis.regimes.probabilities import in_user_units, regime_table
from jaxms.backend.trees import Array, Key, Params
from jaxms.engine.results import Run
from jaxms.errors import InputError, one_of, real_array, whole_number
from jaxms.inputs import later
from jaxms.numerics import random
from jaxms.posterior.binding import Problem, bind
from jaxms.posterior.observation import ObservationLaw
from jaxms.posterior.simulation import generate, simulate_path
from jaxms.posterior.target import Target

DRAWS = 10_000
_GRID = 201  # points at which a density is given by default


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    draws: xr.DataArray  # dims sample, time and, for a multivariate model, column
    regimes: xr.DataArray  # the regime behind each draw
    notes: tuple[str, ...]
    _problem: Problem
    _params: Params  # behind each draw
    _locations: Float[np.ndarray, "sample h n"]  # of each draw's last step, given all before it, in internal units
    _scales: Float[np.ndarray, "sample h n"]

    @property
    def index(self) -> pd.Index:
        """The dates forecast."""
        return self._problem.data.index[self._problem.data.sample_length :]

    def summary(self, prob: float = 0.9, interval: str = "equal") -> pd.DataFrame:
        """Mean, sd, median and an interval for each date: "equal" for equal tails or "hdi" for the shortest."""
        return pd.DataFrame(
            tables.describe(self.draws.to_numpy(), prob, interval), index=tables.dated_rows(self._problem, self.index)
        )

    def regime_probabilities(self) -> pd.DataFrame:
        shares = [np.mean(self.regimes.to_numpy() == regime, axis=0) for regime in range(self._problem.model.regimes)]
        return regime_table(np.stack(shares, axis=1), self.index)

    def density(self, values: ArrayLike | None = None, column: str | None = None) -> pd.DataFrame:
        """The predictive density at `values`, in rows, for each date. It averages exact conditional densities."""
        names = self._problem.data.names
        place = names.index(one_of("column", names[0] if column is None and len(names) == 1 else column, names))
        equation = self._problem.target.equation
        shift, unit = equation.y_shift[-len(self.index) :, place], equation.y_scale[place]
        locations, scales = self._locations[..., place], self._scales[..., place]
        if values is None:
            low, high = (shift + unit * (locations + side * 4 * scales) for side in (-1, 1))
            values = np.linspace(np.quantile(low, 0.001), np.quantile(high, 0.999), _GRID)
        points = real_array("values", values).ravel()
        shared = (self._problem.target.observation, (points[:, None] - shift) / unit)
        parts = batches(_densities, shared, self._params, self.regimes.to_numpy(), locations, scales, size=512)
        density = sum(part.sum(axis=0) for part in parts) / len(locations) / unit
        return pd.DataFrame(density, index=pd.Index(points, name=names[place]), columns=self.index)

    def __repr__(self) -> str:
        return "\n".join(
            [f"Forecast from {len(self.draws):,} draws, with 90% intervals", self.summary().to_string(), *self.notes]
        )


def _densities(
    shared: tuple[ObservationLaw, Float[Array, "points h"]], params: Params, path: Array, location: Array, scale: Array
) -> Float[Array, "points h"]:
    observation, points = shared
    return jnp.exp(observation.log_density(params, path, points[..., None], location[:, None], scale[:, None, None]))


def _continue(target: Target, params: Params, path: Array, key: Key) -> tuple[Array, ...]:
    first, second = random.split(key)
    out = generate(
        second, target, params, simulate_path(first, target, params, path), len(path) + target.equation.layout.skip
    )
    horizon = target.dates - len(path)
    return out.y[-horizon:], out.path[-horizon:], out.means[-horizon:], (out.roots[-horizon:] ** 2).sum(axis=-1) ** 0.5


def forecast(
    run: Run,
    horizon: int,
    exog: Any = None,
    *,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    dates: Any = None,
    draws: int = DRAWS,
    seed: int = 0,
) -> Forecast:
    horizon, draws = whole_number("horizon", horizon), whole_number("draws", draws)
    beside = {"exog": exog, "transition_exog": transition_exog, "seasons": seasons, "known_regimes": known_regimes}
    data, notes = later.with_future(run.problem.data, horizon, dates, **beside)
    problem, index = bind(run.problem.model, data), data.index[-horizon:]
    states = some_states(run, draws)
    params, paths = take(states, np.arange(draws) % len(states[1]))
    size = batch_size(problem.target, filtering=False, most=512)
    y, regimes, means, scales = over_draws(
        _continue, problem.target, params, paths, analysis_keys(seed, draws), size=size
    )
    if not np.isfinite(y).all():
        raise InputError(
            f"Some draws are explosive and overflow within {horizon} steps: shorten the horizon, or use a "
            "stationary model."
        )
    return Forecast(
        tables.by_date(problem, in_user_units(problem, y), index, ("sample",)),
        xr.DataArray(regimes, dims=("sample", "time"), coords={"time": tables.time_axis(index)}, name="regime"),
        notes,
        problem,
        params,
        means,
        scales,
    )
