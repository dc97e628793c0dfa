"""Observations that arrive after the sample, filtered with no refit."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from jaxms.analysis.draws import (
    Later,
    analysis_keys,
    count_of,
    joined,
    later_batches,
    over_dates,
    some_params,
    take,
)
from jaxms.analysis.prediction import forecast, nowcast
from jaxms.analysis.prediction.continuation import States
from jaxms.analysis.prediction.ragged import imputed
from jaxms.analysis.prediction.sequential import MOMENTS, predict, prediction_table
from jaxms.analysis.prediction.spread import held_params, with_spread_note
from jaxms.analysis.prediction.weighted import PARETO_LIMIT, effective_size, pareto_k, resampled, warn_if_thin
from jaxms.analysis.regimes import visiting
from jaxms.analysis.regimes.probabilities import filter_note, mark, of_process, regime_table
from jaxms.backend.trees import Array, Key, Params
from jaxms.engine.results import Run
from jaxms.errors import ConvergenceWarning, InputError, whole_number
from jaxms.hmm.recursions import histories
from jaxms.inputs import dates, later
from jaxms.inputs.observations import Observations
from jaxms.numerics import random
from jaxms.posterior.binding import Problem, bind
from jaxms.posterior.local import draw_state
from jaxms.posterior.target import Target


def log_scores(predictions: pd.DataFrame) -> Any:
    """One for each date. The rows of several series repeat the joint score of theirs."""
    scores, index = predictions["log_score"], predictions.index
    if index.nlevels == 1 or "column" not in index.names:
        return scores
    return scores.xs(index.get_level_values("column")[0], level="column") if len(index) else scores


def total_log_score(predictions: pd.DataFrame) -> float:
    return float(log_scores(predictions).sum())


@dataclasses.dataclass(frozen=True, eq=False)
class _Carried:
    """The draws of a fit, as they stand after some later data."""

    run: Run
    problem: Problem
    params: Params
    weights: Float[np.ndarray, "draws"]
    reweight: bool
    seen: int  # how many of the problem's first rows the draws are given already, or do not score


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Update:
    """The result of `Fit.update`. Each row uses the data up to its own date and no later.

    Attributes:
        regime_probabilities: Those given the date's own observation too.
        predictions: The mean and sd that were predicted one date before, and then the residual, PIT value and log
            score.
        effective_draws: What is left of the posterior sample after reweighting.
        pareto_k: The tail of the weights. Above 0.7 they are unreliable.
        notes: What was assumed about the new data.

    Example:
        >>> changes = jaxms.datasets.macro()[["tbill_rate", "unemployment"]].diff()
        >>> var = jaxms.sample(jaxms.SwitchingVAR(switching="covariance"), changes)
        >>> update = var.update(pd.DataFrame({"tbill_rate": [0.0, 0.1], "unemployment": [0.3, -0.1]}))
        >>> len(update.regime_probabilities)
        2
    """

    regime_probabilities: pd.DataFrame
    predictions: pd.DataFrame
    effective_draws: pd.Series
    notes: tuple[str, ...] = ()
    pareto_k: pd.Series = dataclasses.field(kw_only=True, default=None)
    _carried: _Carried = dataclasses.field(kw_only=True, default=None)  # type: ignore[assignment]

    @property
    def log_score(self) -> float:
        """The log predictive density of all the new observations.

        Example:
            >>> score = update.log_score
        """
        return total_log_score(self.predictions)

    @property
    def data(self) -> Observations:
        """All the observations so far, in jaxms's internal form."""
        return self._carried.problem.data

    def process_probabilities(self, process: str) -> pd.DataFrame:
        """`regime_probabilities` for one of several processes.

        Returns:
            A column for each regime of that process.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> terms = {"cycle": "intercept", "volatility": "variance"}
            >>> two = jaxms.SwitchingRegression({"cycle": 2, "volatility": 2}, switching=terms)
            >>> jaxms.sample(two, jaxms.datasets.gnp_growth()).update([0.5]).process_probabilities("cycle").shape
            (1, 2)
        """
        return of_process(self._carried.problem.model, self.regime_probabilities, process)

    def update(
        self, y: Any, exog: Any = None, *, transition_exog: Any = None, seasons: Any = None, known_regimes: Any = None
    ) -> "Update":
        """Goes on with the observations that follow these. The result has their rows alone.

        Returns:
            Another `Update`.

        Raises:
            InputError: If the new dates overlap these or skip a period.

        Example:
            >>> later = update.update(pd.DataFrame({"tbill_rate": [0.0], "unemployment": [np.nan]}))
        """
        beside = {"exog": exog, "transition_exog": transition_exog, "seasons": seasons, "known_regimes": known_regimes}
        own = self._carried
        return _updated(own.run, own.problem.data, own.params, own.reweight, own.seen, y, beside)

    def forecast(
        self,
        horizon: int,
        exog: Any = None,
        *,
        transition_exog: Any = None,
        seasons: Any = None,
        known_regimes: Any = None,
        given: Any = None,
        dates: Any = None,
        draws: int = forecast.DRAWS,
        seed: int = 0,
    ) -> forecast.Forecast:
        """As `Fit.forecast`, from the last of the new observations and with the reweighted draws.

        Returns:
            A `Forecast`.

        Raises:
            InputError: If a future covariate or season is missing.

        Example:
            >>> str(update.forecast(1).index[0])
            '2010Q2'
        """
        beside = {"exog": exog, "transition_exog": transition_exog, "seasons": seasons, "known_regimes": known_regimes}
        own = self._carried
        states = _states(own, whole_number("draws", draws), whole_number("seed", seed, 0))
        options = {"draws": draws, "given": given, "dates": dates, "seed": seed}
        result = forecast.forecast_from(own.run, own.problem.data, states, horizon, **options, **beside)
        if note := filter_note(own.problem.target):
            mark(result.draws, note)
            return dataclasses.replace(result, notes=(*result.notes, f"{note} The forecast is approximate."))
        return result

    def nowcast(
        self, *, transition_exog: Any = None, seasons: Any = None, draws: int = nowcast.DRAWS, seed: int = 0
    ) -> nowcast.Nowcast:
        """As `Fit.nowcast`, at the last of the new observations and with the reweighted draws.

        Returns:
            A `Nowcast`.

        Raises:
            InputError: If the model has only one series.

        Example:
            >>> len(later.nowcast().summary())
            1
        """
        own = self._carried
        states = _states(own, whole_number("draws", draws), whole_number("seed", seed, 0))
        result = nowcast.nowcast(own.run, own.problem, states, seed, transition_exog=transition_exog, seasons=seasons)
        if note := filter_note(own.problem.target):
            mark(result.draws, note)
            return dataclasses.replace(result, notes=(*result.notes, f"{note} The nowcast is approximate."))
        return result

    def __repr__(self) -> str:
        parts = ("Regime probabilities in real time", self.regime_probabilities.to_string(), "One-step predictions")
        return "\n".join([*parts, self.predictions.to_string(), *self.notes])


def _path(target: Target, params: Params, key: Key, sample_dates: Int[Array, ""]) -> Int[Array, "N"]:
    """The future depends on the last history of regimes alone, so under `visit_all` only that has to respect it."""
    (first, second), moves = random.split(key), target.transitions.moves(params)
    numbers, present = jnp.arange(target.dates), target.transitions.present
    log_densities = target.likelihood.log_densities(params, moves, target.memory)
    path = moves.draw_path(log_densities, first, sparse=target.transitions.sparse)
    if not visiting.tracked(target):
        return path
    last = jnp.sum(present) - 1
    log_predicted = visiting.restricted(target, moves, numbers < sample_dates).log_predicted(log_densities)
    history = jnp.asarray(histories(target.regimes, target.memory))[
        draw_state(log_predicted[last] + log_densities[last], random.uniform(second))
    ]
    return path.at[last - jnp.arange(len(history))].set(history.astype(path.dtype))


def _states(carried: _Carried, draws: int, seed: int) -> States:
    count = min(draws, count_of(carried.params))
    params = take(carried.params, resampled(carried.weights, count, seed))
    each = (analysis_keys(seed, count, 0), np.full(count, carried.run.problem.target.dates))
    return States(params, over_dates(_path, carried.problem, params, *each, filtering=True))


def _predict_later(after: Later, params: Params, held: Params) -> dict[str, Float[Array, "h ..."]]:
    sample = jnp.arange(after.target.dates) < after.dates[0]
    return predict(after.target, params, held, after.dates, sample)


def _weights(increments: Float[np.ndarray, "draws h"], index: pd.Index, reweight: bool) -> Float[np.ndarray, "draws h"]:
    """Of the draws, once each date is seen. The likelihood of the new data so far makes the posterior current."""
    log_weights = np.cumsum(increments, axis=1)
    possible = log_weights > -np.inf
    if not possible[:, -1].any():
        date = index[~possible.any(axis=0)][0]
        raise InputError(
            f"No draw of the fit allows the new data at {dates.label(date)}: check that known_regimes can follow "
            "the regimes of the sample."
        )
    return softmax(log_weights if reweight else np.where(possible, 0, -np.inf), axis=0)


def _updated(
    run: Run, so_far: Observations, params: Params, reweight: bool, seen: int, y: Any, beside: dict[str, Any]
) -> Update:
    data, notes = later.with_observations(so_far, y, **beside)
    return filtered_from(len(so_far), run, bind(run.problem.model, data), params, reweight, seen, notes)


def filtered_from(
    first: int, run: Run, problem: Problem, params: Params, reweight: bool, seen: int, notes: Sequence[str]
) -> Update:
    """All the rows from `seen` on are filtered, and those from `first` on are kept."""
    data, index, count = problem.data, problem.data.index[first:], count_of(params)
    params, log_proposals, log_scores = imputed(problem, params, seen)
    parts = later_batches(_predict_later, problem, len(data) - seen, params, held_params(run, count), filtering=True)
    each = joined(parts, count)
    each["log_score"] = np.where(np.isnan(log_scores), each["log_score"], log_scores)
    after = _weights(each["increment"] - log_proposals, data.index[seen:], reweight)
    before = np.column_stack([np.full(count, 1 / count), after[:, :-1]])
    each, before, after = jax.tree.map(lambda values: values[:, -len(index) :], (each, before, after))
    moments = np.stack([np.einsum("dt,dtn->tn", before, each[name]) for name in MOMENTS])
    predictions = prediction_table(problem, moments, logsumexp(each["log_score"], axis=0, b=before))
    effective = pd.Series(effective_size(after), index, name="effective_draws")
    shapes = pd.Series([pareto_k(weights) for weights in after.T], index, name="pareto_k")
    remedy = "Sample again on the longer series"
    thin = warn_if_thin(
        effective.min(),
        count,
        f"The new data moved the posterior so far that only {effective.min():.0f} effective draws are left at "
        f"{dates.label(effective.idxmin())}. {remedy}, or raise draws=.",
    )
    if not thin and len(heavy := shapes[shapes > PARETO_LIMIT]):
        warnings.warn(
            f"The weights have a Pareto k of {heavy.iloc[0]:.2f} at {dates.label(heavy.index[0])}, so the draws miss "
            f"part of the new posterior, however many seem effective. {remedy}.",
            ConvergenceWarning,
            stacklevel=4,
        )
    filtered = np.einsum("dt,dtk->tk", after, each["filtered"])
    probabilities = mark(regime_table(problem.model, filtered, index), filter_note(problem.target))
    predictions.attrs.update(probabilities.attrs)
    carried = _Carried(run, problem, params, after[:, -1], reweight, seen)
    predictions = with_spread_note(predictions, run)
    return Update(probabilities, predictions, effective, tuple(notes), pareto_k=shapes, _carried=carried)


def update(run: Run, y: Any, draws: int, reweight: bool, **beside: Any) -> Update:
    return _updated(run, run.problem.data, some_params(run, draws), reweight, len(run.problem.data), y, beside)
