"""Predictive draws, with the uncertainty of both parameters and regimes."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import gammaln

from jaxms.analysis import tables
from jaxms.analysis.draws import analysis_keys, batch_size, over_draws, some_states, take
from jaxms.analysis.regimes import in_user_units, regime_table
from jaxms.engine.results import Run
from jaxms.errors import InputError, one_of, real_array, whole_number
from jaxms.inputs.dates import check_order, continuation
from jaxms.inputs.observations import Observations
from jaxms.models.binding import Problem, bind
from jaxms.models.simulation import generate, simulate_path
from jaxms.models.target import Target
from jaxms.numerics import random
from jaxms.numerics.trees import Array, Key, Params


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    draws: xr.DataArray  # dims sample, time and, for a multivariate model, column
    regimes: xr.DataArray  # the regime behind each draw
    notes: tuple[str, ...]
    _problem: Problem
    _means: Float[np.ndarray, "sample h n"]  # of each draw's last step, given all before it
    _scales: Float[np.ndarray, "sample h n"]
    _df: Float[np.ndarray, "sample h"] | None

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
        means, scales = self._means[..., place], self._scales[..., place]
        if values is None:
            values = np.linspace(np.quantile(means - 4 * scales, 0.001), np.quantile(means + 4 * scales, 0.999), 201)
        points, df = real_array("values", values).ravel(), self._df
        constant = (
            -np.log(2 * np.pi) / 2 if df is None else gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * np.pi) / 2
        )

        def at(point: float) -> np.ndarray:
            squared = ((point - means) / scales) ** 2
            return np.mean(
                np.exp(constant - (squared / 2 if df is None else (df + 1) / 2 * np.log1p(squared / df))) / scales,
                axis=0,
            )

        return pd.DataFrame(list(map(at, points)), index=pd.Index(points, name=names[place]), columns=self.index)

    def __repr__(self) -> str:
        return "\n".join(
            [f"Forecast from {len(self.draws):,} draws, with 90% intervals", self.summary().to_string(), *self.notes]
        )


def later_index(data: Observations, count: int, given: Any, *hints: Any) -> tuple[pd.Index, str | None]:
    """The dates that follow the data: those `given`, or else those of the covariates, or else worked out."""
    if given is None:
        index, note = continuation(data.index, count)
        dated = [hint.index for hint in hints if isinstance(hint, pd.Series | pd.DataFrame) and len(hint) == count]
        if note is None or not dated or type(dated[0]) is not type(data.index):
            return index.rename(data.index.name) if data.index.nlevels == 1 else index, note
        given = dated[0]
    index = pd.Index(given)
    try:
        if isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex):
            index = index.astype(data.index.dtype)
    except (TypeError, ValueError):
        raise InputError(
            f"The later dates, such as {index[0]!r}, are not of the same kind as y's, {data.index.dtype}."
        ) from None
    if len(index) != count:
        raise InputError(f"dates has {len(index)} entries for a horizon of {count}: give one for each step.")
    check_order(data.index.append(index))
    return index, None


def _continue(target: Target, params: Params, path: Array, key: Key) -> tuple[Array, ...]:
    first, second = random.split(key)
    out = generate(
        second, target, params, simulate_path(first, target, params, path), len(path) + target.equation.layout.skip
    )
    horizon = target.dates - len(path)
    return out.y[-horizon:], out.path[-horizon:], out.means[-horizon:], (out.roots[-horizon:] ** 2).sum(axis=-1) ** 0.5


def forecast(run: Run, horizon: int, draws: int, seed: int, dates: Any, **later: Any) -> Forecast:
    data, horizon, draws = run.problem.data, whole_number("horizon", horizon), whole_number("draws", draws)
    index, note = later_index(data, horizon, dates, later["exog"], later["transition_exog"])
    problem = bind(run.problem.model, data.followed_by(pd.DataFrame(np.nan, index, range(len(data.names))), **later))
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
    df = params.get("df")
    return Forecast(
        tables.by_date(problem, in_user_units(problem, y), index, ("sample",)),
        xr.DataArray(regimes, dims=("sample", "time"), coords={"time": tables.time_axis(index)}, name="regime"),
        () if note is None else (note,),
        problem,
        in_user_units(problem, means),
        scales * problem.target.equation.y_scale,
        None if df is None else np.take_along_axis(df, np.minimum(regimes, df.shape[1] - 1), axis=1),
    )
