"""What is not yet published at the end of the data."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import Later, analysis_keys, joined, later_batches, padded_paths
from jaxms.analysis.prediction import forecast
from jaxms.analysis.prediction.continuation import States
from jaxms.analysis.regimes.probabilities import of_process, regime_table
from jaxms.analysis.states import smoothing_room
from jaxms.backend.trees import Array, Key, Params
from jaxms.engine.results import Run
from jaxms.families.factor import SwitchingFactor
from jaxms.inputs.quarters import quarter_ends
from jaxms.posterior.binding import Problem
from jaxms.posterior.model import Model

DRAWS = 4000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Nowcast:
    """The values after each series' last, up to the last row, or for a quarterly one to the end of its quarter.

    Attributes:
        draws: A column for each date and series, which holds draws of that value alone.
        notes: What was assumed.

    Example:
        >>> changes = jaxms.datasets.macro()[["tbill_rate", "unemployment"]].diff()
        >>> var = jaxms.sample(jaxms.SwitchingVAR(switching="covariance"), changes)
        >>> nowcast = var.update(pd.DataFrame({"tbill_rate": [0.0], "unemployment": [np.nan]})).nowcast()
    """

    draws: pd.DataFrame
    notes: tuple[str, ...]
    _probabilities: pd.DataFrame
    _model: Model

    def summary(self, prob: float = 0.9, interval: str = "equal") -> pd.DataFrame:
        """As for a forecast, with a row for each of those values.

        Returns:
            A row for each date and series.

        Raises:
            InputError: If no value is missing at the end.

        Example:
            >>> len(nowcast.summary())
            1
        """
        if self.draws.empty:
            return pd.DataFrame(index=self.draws.columns, columns=list(outputs.STATISTICS), dtype=float)
        return pd.DataFrame(outputs.describe(self.draws.to_numpy(), prob, interval), self.draws.columns)

    def regime_probabilities(self, process: str | None = None) -> pd.DataFrame:
        """The chance of each regime at those dates and at the last row, given all the data.

        Returns:
            A row for each date and a column for each regime.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> nowcast.regime_probabilities().shape
            (1, 2)
        """
        return of_process(self._model, self._probabilities, process)

    def __repr__(self) -> str:
        values = ["Not yet published, with 90% intervals", self.summary().to_string()]
        parts = ["Every series is published up to the last date."] if self.draws.empty else values
        return "\n".join([*parts, "Regime probabilities", self._probabilities.to_string(), *self.notes])


def _quarterly(problem: Problem) -> tuple[str, ...]:
    return tuple(problem.model.quarterly) if isinstance(problem.model, SwitchingFactor) else ()


def _unpublished(problem: Problem) -> tuple[Bool[np.ndarray, "T n"], int]:
    """Those entries of the data, and how many months its last quarter still lacks."""
    data, quarterly = problem.data, _quarterly(problem)
    after_the_last = np.cumsum(~np.isnan(data.y[::-1]), axis=0)[::-1] == 0
    if not quarterly:
        return after_the_last, 0
    ends = quarter_ends(data, quarterly)
    return after_the_last & (ends[:, None] | ~np.isin(data.names, quarterly)), int(-np.argmax(ends[::-1]) % 3)


def _completed(last: Later, params: Params, path: Int[Array, "N"], key: Key) -> Float[Array, "h n"]:
    return last.target.equation.unobserved(key, params, path)[1][last.dates]


def _last_rows(problem: Problem, states: States, count: int, seed: int) -> Float[np.ndarray, "draws count n"]:
    """Draws of y. A model with no states has its missing values among its variables."""
    if problem.model.state_names:
        each = (states.params, padded_paths(problem, states.paths), analysis_keys(seed, len(states.paths), 1))
        return joined(later_batches(_completed, problem, count, *each, **smoothing_room(problem)))
    rows = np.tile(problem.data.y[-count:], (len(states.paths), 1, 1))
    if (missing := np.isnan(rows[0])).any():
        rows[:, missing] = problem.target.to_user(states.params)["missing"][:, -missing.sum() :]
    return rows


def nowcast(run: Run, problem: Problem, states: States, seed: int, **beside: Any) -> Nowcast:
    """From joint draws given the problem's data. `beside` is for the months that the last quarter lacks."""
    (wanted, horizon), data, model = _unpublished(problem), problem.data, problem.model
    count = len(data) - int(wanted.any(axis=1).argmax()) if wanted.any() else 1
    values, wanted, index = _last_rows(problem, states, count, seed), wanted[-count:], data.index[-count:]
    regimes, notes = states.paths[:, -count:], tuple[str, ...]()
    if horizon:
        ahead = forecast.forecast_from(run, data, states, horizon, draws=len(regimes), seed=seed, **beside)
        values, regimes = np.hstack([values, ahead.draws]), np.hstack([regimes, ahead.regimes])
        wanted = np.vstack(
            [wanted, np.outer(np.arange(horizon) == horizon - 1, np.isin(data.names, _quarterly(problem)))]
        )
        index, notes = index.append(ahead.index), ahead.notes
    entries = outputs.crossed(problem, index, pd.Index(data.names, name="column"))[wanted.ravel()]
    shares = np.mean(regimes[..., None] == np.arange(model.regime_count), axis=0)
    draws = pd.DataFrame(values[:, wanted], columns=entries.remove_unused_levels()).rename_axis("sample")
    return Nowcast(draws, notes, regime_table(model, shares, index), model)
