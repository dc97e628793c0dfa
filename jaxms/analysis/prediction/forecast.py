"""Predictive draws, with the uncertainty of both parameters and regimes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxms.analysis import tables
from jaxms.analysis.draws import Later, analysis_keys, batches, over_later_dates, padded_paths, some_states, take
from jaxms.analysis.prediction.spread import error_sd, held_params, spread_notes
from jaxms.analysis.regimes.probabilities import in_user_units, regime_table
from jaxms.backend.trees import Array, Key, Params
from jaxms.engine.results import Run
from jaxms.errors import InputError, one_of, real_array, whole_number
from jaxms.hmm.recursions import Moves, log_filter
from jaxms.hmm.sampling import draw_path
from jaxms.inputs import later
from jaxms.inputs.dates import label
from jaxms.numerics import random
from jaxms.posterior.binding import Problem, bind, padded_length
from jaxms.posterior.observation import ObservationLaw
from jaxms.posterior.simulation import remembered, trajectory

DRAWS = 10_000
_GRID = 201  # points at which a density is given by default
_REACH, _CUT = 4, 0.001  # the grid spans this many scales around all but this share of the draws at each end


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    draws: xr.DataArray  # dims sample, time and, for a multivariate model, column
    regimes: xr.DataArray  # the regime behind each draw
    notes: tuple[str, ...]
    _problem: Problem
    _params: Params  # behind each draw
    _locations: Float[np.ndarray, "sample h n"]  # of each draw's last step, given all before it, in internal units
    _scales: Float[np.ndarray, "sample h n"]
    _sd: Float[np.ndarray, "h n"] | None  # where that of the draws would not settle

    @property
    def index(self) -> pd.Index:
        """The dates forecast."""
        return self._problem.data.index[self._problem.data.sample_length :]

    @property
    def _discrete(self) -> bool:
        return self._problem.target.observation.discrete

    def summary(self, prob: float = 0.9, interval: str = "equal") -> pd.DataFrame:
        """Mean, sd, median and an interval for each date: "equal" for equal tails or "hdi" for the shortest."""
        columns = tables.describe(self.draws.to_numpy(), prob, interval, whole=self._discrete)
        if self._sd is not None:
            columns["sd"] = self._sd.ravel()
        return pd.DataFrame(columns, index=tables.dated_rows(self._problem, self.index))

    def regime_probabilities(self) -> pd.DataFrame:
        shares = [np.mean(self.regimes.to_numpy() == regime, axis=0) for regime in range(self._problem.model.regimes)]
        return regime_table(np.stack(shares, axis=1), self.index)

    def density(self, values: ArrayLike | None = None, column: str | None = None) -> pd.DataFrame:
        """The predictive density at `values`, in rows, for each date. It averages exact conditional densities.

        For counts and yes-or-no outcomes it is the probability of each value.
        """
        names = self._problem.data.names
        place = names.index(one_of("column", names[0] if column is None and len(names) == 1 else column, names))
        equation = self._problem.target.equation
        shift, unit = equation.y_shift[-len(self.index) :, place], equation.y_scale[place]
        locations, scales = self._locations[..., place], self._scales[..., place]
        if values is None and self._discrete:
            values = np.unique(np.linspace(self.draws.min().item(), self.draws.max().item(), _GRID).round())
        elif values is None:
            low = np.quantile(shift + unit * (locations - _REACH * scales), _CUT)
            high = np.quantile(shift + unit * (locations + _REACH * scales), 1 - _CUT)
            values = np.linspace(low, high, _GRID)
        points, regimes = real_array("values", values).ravel(), self.regimes.to_numpy()
        density = np.zeros((len(points), len(self.index)))
        for step in range(len(self.index)):  # one program then serves every horizon
            standardized = np.resize((points - shift[step]) / unit, padded_length(len(points)))
            shared = (self._problem.target.observation, standardized)
            each = (self._params, regimes[:, step], locations[:, step], scales[:, step])
            for part in batches(_densities, shared, *each, size=2048):
                density[:, step] += part[:, : len(points)].sum(axis=0) / (len(regimes) * unit)
        return pd.DataFrame(density, index=pd.Index(points, name=names[place]), columns=self.index)

    def __repr__(self) -> str:
        return "\n".join(
            [f"Forecast from {len(self.draws):,} draws, with 90% intervals", self.summary().to_string(), *self.notes]
        )


def _densities(
    shared: tuple[ObservationLaw, Float[Array, "points"]], params: Params, regime: Array, location: Array, scale: Array
) -> Float[Array, "points"]:
    observation, points = shared
    return jnp.exp(observation.log_density(params, regime, points[:, None], location[None], scale[None, None]))


def _later_path(
    key: Key, after: Later, params: Params, last: Int[Array, ""]
) -> tuple[Int[Array, "h"], Bool[Array, "h"]]:
    """Regimes that follow `last` and keep to any known ones, and up to each date whether that can be done."""
    matrices = after.target.law.moves(params).by_date()
    if len(matrices) > 1:
        matrices = matrices[after.dates]
    moves = Moves(matrices[0, last], matrices)
    log_allowed = jnp.where(after.real[:, None], after.target.log_allowed()[after.dates], 0)
    log_chance = jnp.cumsum(log_filter(log_allowed, moves)[1])
    return draw_path(key, log_allowed, moves), log_chance > -jnp.inf


def _continue(after: Later, params: Params, held: Params, path: Int[Array, "N"], key: Key) -> dict[str, Array]:
    target, start, keys = after.target, after.dates[0], random.split(key, 3)
    regimes, possible = _later_path(keys[0], after, params, path[start - 1])
    carry = remembered(target, params, path, start)
    errors = target.observation.draw_noise(keys[1], params, regimes, target.equation.y.shape[1])
    future = trajectory(target, params, regimes, errors, after.dates, carry)
    results = {
        "y": future.y,
        "regimes": regimes,
        "possible": possible,
        "locations": future.means,
        "scales": jnp.sqrt(jnp.sum(future.roots**2, axis=-1)),
    }
    if held:  # the equation is linear, so normal errors of the same variance give the same sd, with light tails
        tame_errors = random.normal(keys[2], errors.shape) * error_sd(target, params | held, regimes)
        results["tame"] = trajectory(target, params, regimes, tame_errors, after.dates, carry).y
    return results


def _simulate(run: Run, problem: Problem, draws: int, seed: int) -> tuple[Params, dict[str, np.ndarray], list[str]]:
    """The parameters behind each draw, what `_continue` makes of them, and notes."""
    all_params, all_paths = some_states(run, draws)
    keys, held = analysis_keys(seed, draws), held_params(run, draws)

    def continued(states: Int[np.ndarray, "n"]) -> tuple[Params, dict[str, np.ndarray]]:
        params, paths = take((all_params, all_paths), np.resize(states, draws))
        each = (held, padded_paths(problem, paths), keys)
        return params, over_later_dates(_continue, problem, params, *each, filtering=False, most=512)

    params, results = continued(np.arange(len(all_paths)))
    possible = results["possible"][: len(all_paths)]
    if possible.all():
        return params, results, []
    usable = np.flatnonzero(possible[:, -1])
    if not len(usable):
        date = problem.data.index[problem.data.sample_length + np.argmin(possible.any(axis=0))]
        raise InputError(
            f"known_regimes cannot hold at {label(date)}: the transitions forbid it after the last regime of every "
            "draw. Change the scenario."
        )
    note = (
        f"The transitions forbid this scenario after the last regime of {1 - len(usable) / len(possible):.1%} of the "
        f"posterior draws. The forecast continues the other {len(usable):,}."
    )
    return *continued(usable), [note]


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
    params, results, scenario_notes = _simulate(run, problem, draws, seed)
    if not np.isfinite(results["y"]).all():
        raise InputError(
            f"Some draws are explosive and overflow within {horizon} steps: shorten the horizon, or use a "
            "stationary model."
        )
    coords = {"time": tables.time_axis(index)}
    return Forecast(
        draws=tables.by_date(problem, in_user_units(problem, results["y"]), index, ("sample",)),
        regimes=xr.DataArray(results["regimes"], dims=("sample", "time"), coords=coords, name="regime"),
        notes=(*notes, *scenario_notes, *spread_notes(run)),
        _problem=problem,
        _params={name: values for name, values in params.items() if name != "missing"},
        _locations=results["locations"],
        _scales=results["scales"],
        _sd=in_user_units(problem, results["tame"]).std(axis=0) if "tame" in results else None,
    )
