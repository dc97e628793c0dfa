"""Predictive draws, with the uncertainty of both parameters and regimes."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxms.analysis import outputs
from jaxms.analysis.draws import analysis_keys, batches, some_states, take
from jaxms.analysis.prediction.conditions import conditions_from
from jaxms.analysis.prediction.continuation import Futures, States, continued
from jaxms.analysis.prediction.spread import held_params, spread_notes
from jaxms.analysis.prediction.weighted import LEAST_IN_A_TAIL, Distribution, contribution_names, risk_level
from jaxms.analysis.regimes.probabilities import in_user_units, of_process, regime_table
from jaxms.backend.trees import Array, Params
from jaxms.engine.chains import require_memory
from jaxms.engine.results import Run
from jaxms.errors import InputError, flag, one_of, real_array, whole_number
from jaxms.inputs import later
from jaxms.inputs.observations import Observations
from jaxms.inputs.weights import portfolio_weights
from jaxms.posterior.binding import Problem, bind, padded_length
from jaxms.posterior.observation import NormalErrors, ObservationLaw

DRAWS = 10_000
_WORKING_DRAWS = 100  # the data and the program take about as much for each date as so many draws
_GRID = 201  # points at which a density is given by default
_REACH, _CUT = 4, 0.001  # the grid spans this many scales around all but this share of the draws at each end


class Moments(NamedTuple):
    """`.loc[date]` of the two gives a vector and a matrix."""

    mean: pd.DataFrame  # a row for each date, and a column for each series
    covariance: pd.DataFrame  # a row for each date and series


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of `Fit.forecast`: draws of the future, which prints as their summary.

    Attributes:
        draws: They have the dims `sample`, `time` and, for a multivariate model, `column`.
        regimes: The regime behind each draw.
        notes: What was assumed, and how many draws are effective.

    Example:
        >>> changes = jaxms.datasets.macro()[["tbill_rate", "unemployment"]].diff()
        >>> var = jaxms.sample(jaxms.SwitchingVAR(switching="covariance"), changes)
        >>> forecast = var.forecast(4)
        >>> forecast.draws.shape
        (10000, 4, 2)
    """

    draws: xr.DataArray
    regimes: xr.DataArray
    notes: tuple[str, ...]
    _futures: Futures
    _sd: Float[np.ndarray, "h n"] | None  # where that of the draws would not settle

    @property
    def _problem(self) -> Problem:
        return self._futures.problem

    @functools.cached_property
    def _steps(self) -> dict[str, Float[np.ndarray, "sample h n ..."]]:
        """The location and scale of each draw's step, given all before it, in internal units."""
        require_memory(5 * self.draws.nbytes, "Take the density of a forecast with fewer draws or dates.")
        return self._futures.results("locations", "scales")

    @property
    def index(self) -> pd.Index:
        """The dates forecast.

        Example:
            >>> str(forecast.index[0])
            '2009Q4'
        """
        return self._problem.data.index[-self.draws.sizes["time"] :]

    @property
    def _by_series(self) -> Float[np.ndarray, "sample h n"]:
        return self.draws.to_numpy().reshape(len(self.draws), len(self.index), -1)

    @property
    def _discrete(self) -> bool:
        return self._problem.target.observation.discrete

    def summary(self, prob: float = 0.9, interval: str = "equal") -> pd.DataFrame:
        """Mean, sd, median and an interval for each date: "equal" for equal tails or "hdi" for the shortest.

        Returns:
            A row for each date and, with several, each variable.

        Raises:
            InputError: If `prob` is not between 0 and 1.

        Example:
            >>> len(forecast.summary(0.95, "hdi"))
            8
        """
        columns = outputs.describe(self.draws.to_numpy(), prob, interval, whole=self._discrete)
        if self._sd is not None:
            columns["sd"] = self._sd.ravel()
        return pd.DataFrame(columns, index=outputs.dated_rows(self._problem, self.index))

    def regime_probabilities(self, process: str | None = None) -> pd.DataFrame:
        """The chance of each regime at each date forecast.

        Returns:
            A row for each date and a column for each regime.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> forecast.regime_probabilities().shape
            (4, 2)
        """
        model = self._problem.model
        shares = [np.mean(self.regimes.to_numpy() == regime, axis=0) for regime in range(model.regime_count)]
        return of_process(model, regime_table(model, np.stack(shares, axis=1), self.index), process)

    def risk(self, level: float = 0.01, *, cumulative: bool = False, weights: Any = None) -> pd.DataFrame:
        """`value_at_risk` is the `level` quantile of y at each date, and `expected_shortfall` the mean below it.

        Both keep the sign of y, so a loss is negative. With `cumulative` they are of the sum of y up to each date.
        A level above one half is the risk of high values, and its shortfall is the mean above the quantile.

        With `weights` they are of a portfolio of the series, and the columns `contribution[name]` sum to its
        shortfall. The weights are a dict or a Series by name, or a table with a row for each date forecast.

        Returns:
            A row for each date and, with several and no weights, each variable.

        Raises:
            InputError: If fewer than ten draws lie beyond the level, or the weights do not match the series.

        Example:
            >>> risk = forecast.risk(0.05, weights={"tbill_rate": -2, "unemployment": -1})
            >>> print((risk["expected_shortfall"] < risk["value_at_risk"]).all())
            True
        """
        level, count, names = risk_level(level), len(self.draws), self._problem.data.names
        if min(level, 1 - level) * count < LEAST_IN_A_TAIL:
            needed = math.ceil(LEAST_IN_A_TAIL / min(level, 1 - level))
            raise InputError(f"level={level} is too far out for {count:,} draws: forecast with draws={needed} or more.")
        draws, levels, columns = self._by_series, np.array([level]), ["value_at_risk", "expected_shortfall"]
        draws = draws if weights is None else draws * portfolio_weights(weights, names, self.index)
        draws = draws.cumsum(axis=1) if flag("cumulative", cumulative) else draws
        if weights is None:
            tails = [Distribution.of(column).tails(levels) for column in draws.reshape(count, -1).T]
            return pd.DataFrame(np.reshape(tails, (-1, 2)), outputs.dated_rows(self._problem, self.index), columns)
        laws = map(Distribution.of, draws.swapaxes(0, 1))
        rows = [np.append(law.tails(levels), law.contributions(levels)) for law in laws]
        return pd.DataFrame(rows, self.index, [*columns, *contribution_names(names)])

    def moments(self, *, cumulative: bool = False) -> Moments:
        """The mean and the covariance of y at each date, or with `cumulative` of its sum up to each.

        The mean averages the draws' conditional means, so it has far less Monte Carlo error than that of `summary`.
        With Student errors the covariance takes df at its posterior median, as the sd does.

        Returns:
            A pair of tables, `mean` and `covariance`, whose `.loc[date]` are a vector and a matrix.

        Example:
            >>> mean, covariance = forecast.moments()
            >>> covariance.loc["2009Q4"].shape
            (2, 2)
        """
        mean, covariance = self._moments(flag("cumulative", cumulative))
        names = pd.Index(self._problem.data.names, name="column")
        rows = outputs.crossed(self._problem, self.index, names)
        return Moments(pd.DataFrame(mean, self.index, names), pd.DataFrame(np.concatenate(covariance), rows, names))

    def _moments(self, cumulative: bool) -> tuple[Float[np.ndarray, "h n"], Float[np.ndarray, "h n n"]]:
        means = y = self._by_series
        if self._futures.conditions is None and isinstance(self._problem.target.observation, NormalErrors):
            require_memory(5 * self.draws.nbytes, "Take the moments of a forecast with fewer draws or dates.")
            again = self._futures.results("means", "tame")
            again = {name: in_user_units(self._problem, own, in_place=True) for name, own in again.items()}
            means, y = again["means"], again.get("tame", y)
        mean, y = (own.cumsum(axis=-2) if cumulative else own for own in (means.mean(axis=0), y))
        offsets = (y - y.mean(axis=0)).swapaxes(0, 1)
        return mean, offsets.mT @ offsets / len(y)

    def density(self, values: ArrayLike | None = None, column: str | None = None) -> pd.DataFrame:
        """The predictive density at `values`, in rows, for each date. It averages exact conditional densities.

        For counts and yes-or-no outcomes it is the probability of each value.

        Returns:
            A row for each value and a column for each date.

        Raises:
            InputError: If the forecast has `given` values, or several series and no `column`.

        Example:
            >>> forecast.density([-1, 0, 1], "tbill_rate").shape
            (3, 4)
        """
        if self._futures.conditions is not None:
            raise InputError("A forecast with given= has no density in closed form: use its draws, or summary().")
        names = self._problem.data.names
        place = names.index(one_of("column", names[0] if column is None and len(names) == 1 else column, names))
        equation = self._problem.target.equation
        shift, unit = equation.y_shift[-len(self.index) :, place], equation.y_scale[place]
        if self._steps["scales"].shape[2] < len(names):
            raise InputError("This model's joint density gives none for one column: use the draws, or summary().")
        locations, scales = self._steps["locations"][..., place], self._steps["scales"][:, :, place]
        params = take(
            {name: own for name, own in self._futures.states.params.items() if name in self._problem.target.parameters},
            self._futures.behind,
        )
        if values is None and self._discrete:
            values = np.unique(np.linspace(self.draws.min().item(), self.draws.max().item(), _GRID).round())
        elif values is None and not isinstance(self._problem.target.observation, NormalErrors):
            low, high = np.quantile(self.draws, [_CUT, 1 - _CUT])
            values = np.linspace(low, high, _GRID)
        elif values is None:
            low = np.quantile(shift + unit * (locations - _REACH * scales[..., 0]), _CUT)
            high = np.quantile(shift + unit * (locations + _REACH * scales[..., 0]), 1 - _CUT)
            values = np.linspace(low, high, _GRID)
        points, regimes = real_array("values", values).ravel(), self.regimes.to_numpy()
        density = np.zeros((len(points), len(self.index)))
        for step in range(len(self.index)):  # one program then serves every horizon
            standardized = np.resize((points - shift[step]) / unit, padded_length(len(points)))
            shared = (self._problem.target.observation.given_latent(), standardized)
            each = (params, regimes[:, step], locations[:, step], scales[:, step])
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
    return jnp.exp(observation.log_density(params, regime, points[:, None], location[None], scale[None]))


def forecast(run: Run, horizon: int, exog: Any = None, *, draws: int = DRAWS, **options: Any) -> Forecast:
    """From the end of the sample, with the options of `Fit.forecast`."""
    states = States(*some_states(run, draws))
    return forecast_from(run, run.problem.data, states, horizon, exog=exog, draws=draws, **options)


def forecast_from(
    run: Run,
    so_far: Observations,
    states: States,
    horizon: int,
    *,
    draws: int,
    given: Any = None,
    dates: Any = None,
    seed: int = 0,
    **beside: Any,
) -> Forecast:
    horizon, draws = whole_number("horizon", horizon), whole_number("draws", draws)
    held = held_params(run, 1)
    # By date: y, its twin with light tails, and bytes for regimes. By draw: copies of its state.
    dated, state = 8 * len(so_far.names) * (1 + len(held)) + 4, sum(own[:1].nbytes for own in jax.tree.leaves(states))
    needed = draws * (horizon * dated + 3 * state) + horizon * dated * _WORKING_DRAWS
    require_memory(needed, "Shorten the horizon, or lower draws=.")
    data, notes = later.with_future(so_far, horizon, dates, **beside)
    problem, index = bind(run.problem.model, data), data.index[-horizon:]
    conditions, stated = (None, None) if given is None else conditions_from(problem, given, index)
    behind, keys = np.arange(draws) % len(states.paths), analysis_keys(seed, draws)
    futures = Futures(problem, horizon, states, held_params(run, draws), conditions, behind, keys)
    futures, results, more_notes = continued(futures, seed)
    if not np.isfinite([results["y"].min(), results["y"].max()]).all():
        raise InputError(
            f"Some draws are explosive and overflow within {horizon} steps: shorten the horizon, or use a "
            "stationary model."
        )
    y, tame = in_user_units(problem, results["y"], in_place=True), results.get("tame")
    if conditions is not None:  # they hold already, but for rounding
        y[:, conditions.steps, conditions.columns] = stated
    coords = {"time": outputs.time_axis(index)}
    return Forecast(
        draws=outputs.by_date(problem, y, index, ("sample",)),
        regimes=xr.DataArray(results["regimes"], dims=("sample", "time"), coords=coords, name="regime"),
        notes=(*notes, *more_notes, *(spread_notes(run) if tame is not None else ())),
        _futures=futures,
        _sd=np.array([own.std(axis=0) for own in tame.swapaxes(0, 1)]) * problem.target.equation.y_scale
        if tame is not None
        else None,
    )
