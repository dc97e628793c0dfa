"""Carries one fit forward through later origins by reweighting its draws, until they thin out."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxms.analysis.draws import analysis_keys, batch_size, count_of, over_draws, padded_params, spread, take
from jaxms.analysis.prediction.ahead import Ahead, Origins, ahead
from jaxms.analysis.prediction.spread import held_params
from jaxms.analysis.prediction.weighted import PARETO_LIMIT, Distribution, effective_size, log_mean, pareto_k
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.inputs.observations import Observations
from jaxms.posterior.binding import bind
from jaxms.posterior.observation import NormalErrors

Row = dict[str, np.ndarray]
THIN = 0.25  # the share of effective draws below which the model is fitted again
_ORIGINS_AT_ONCE = 32


@dataclasses.dataclass(frozen=True)
class Design:
    """An origin is the last row of the data that a prediction may see."""

    data: Observations
    lead: int  # first rows of a window that must be whole, as the model conditions on them
    window: int | None
    horizon: int
    cumulative: bool
    levels: tuple[float, ...]
    kept: int

    def first_row(self, origin: int) -> int:
        if self.window is None:
            return 0
        first = origin + 1 - self.window
        while np.isnan(self.data.y[first : first + self.lead]).any() and first < origin:
            first += 1
        return first

    def sample(self, origin: int, later: int = 0) -> Observations:
        return self.data.rows(self.first_row(origin), origin + 1, later)

    def outcome(self, origin: int) -> Float[np.ndarray, "n"]:
        """NaN if it is missing or lies after the data."""
        rows = self.data.y[origin + 1 : origin + 1 + self.horizon]
        if len(rows) < self.horizon:
            return np.full(len(self.data.names), np.nan)
        return rows.sum(axis=0) if self.cumulative else rows[-1]


def _reach(design: Design, run: Run, start: int) -> int:
    """The last origin that the draws can serve: they hold values for just those gaps that later dates depend on."""
    missing = np.isnan(design.data.y)
    if run.problem.model.layout.reach == 0:
        imputed = missing.any(axis=1) & (~missing.all(axis=1) | (not run.problem.target.summable))
    else:
        imputed = missing.any(axis=1)
    for origin in range(start + 1, len(missing)):
        if imputed[origin] or imputed[design.first_row(start) : design.first_row(origin)].any():
            return origin - 1
    return len(missing) - 1


def _predicted(design: Design, run: Run, origins: np.ndarray) -> Ahead:
    """For origins whose windows start at one row. The target has later rows too, but a filter never looks ahead."""
    first, size = origins[0], _ORIGINS_AT_ONCE if design.window is None else 1
    data = design.sample(first, later=size + design.horizon)
    problem, layout = bind(run.problem.model, data), run.problem.model.layout
    target = problem.padded
    unseen = np.isnan(data.y[layout.skip :]).all(axis=1) & (np.arange(layout.skip, len(data)) >= data.sample_length)
    scored = target.equation.scored & ~np.pad(unseen, (0, target.dates - len(unseen)))
    target = target.replace(equation=target.equation.replace(scored=scored))

    chosen = spread(run.settings.chains, run.settings.draws, design.kept)
    user = {name: np.asarray(run.draws[name][chosen]) for name in run.problem.target.likelihood.variables}
    params = padded_params(problem, problem.target.to_internal(user))
    count, padded = count_of(params), np.resize(origins, size)
    outcomes = np.nan_to_num([design.outcome(origin) for origin in padded])
    shared = Origins(target, padded - design.first_row(first) - layout.skip, outcomes)
    each = (params, held_params(run, count), analysis_keys(run.settings.seed, count, int(first)))
    linear = problem.model.linear and isinstance(target.observation, NormalErrors)
    options = {"horizon": design.horizon, "cumulative": design.cumulative, "linear": linear}
    # Loadings keep each date's coefficients, for every origin and last regime.
    kept = size * (design.horizon - 1) * target.regimes * len(data.names) ** 2 * (4 + (layout.reach or 0))
    return over_draws(ahead, shared, *each, size=batch_size(target, most=64, more=kept), as_chains=True, **options)


def _row(design: Design, origin: int, each: Ahead, weights: Float[np.ndarray, "draws"]) -> Row:
    each, weights = take(each, np.flatnonzero(weights)), weights[weights > 0]
    outcome, mean = design.outcome(origin), weights @ each.mean
    if not np.isfinite(each.variance + each.mean).all():
        raise InputError("Its predictions overflow, as some draws are explosive: shorten the horizon.")
    score = log_mean(np.log(weights) + each.log_density, np.log(weights) + each.log_weight)
    log_score, error = np.where(np.isnan(outcome).any(), np.nan, score)
    shares = np.broadcast_to(weights[:, None, None] * each.weights[:, None], each.values.shape[:-1]).ravel()
    laws = [Distribution.of(column, shares) for column in each.values.reshape(len(shares), -1).T]
    quantiles, shortfalls = np.stack([law.tails(np.array(design.levels)) for law in laws], axis=1)
    return {
        "filtered": weights @ each.filtered,
        "effective": effective_size(weights),
        "observed": outcome,
        "mean": mean,
        "sd": np.sqrt(weights @ (each.variance + (each.mean - mean) ** 2)),
        "pit": np.where(np.isnan(outcome), np.nan, weights @ each.cdf),
        "log_score": log_score,
        "log_score_error": error,
        "crps": np.array([law.crps(value) for law, value in zip(laws, outcome, strict=True)]),
        "quantiles": quantiles,
        "shortfalls": shortfalls,
    }


def empty_row(design: Design, regimes: int) -> Row:
    """For an origin that predicts nothing."""
    size, levels = len(design.data.names), len(design.levels)
    shapes = {"filtered": (regimes,), "quantiles": (size, levels), "shortfalls": (size, levels)}
    each = shapes | dict.fromkeys(("observed", "mean", "sd", "pit", "crps"), (size,))
    scalars = dict.fromkeys(("effective", "pareto_k", "log_score", "log_score_error"), ())
    return {name: np.full(shape, np.nan) for name, shape in (each | scalars).items()}


def carried_forward(design: Design, run: Run, start: int) -> Iterator[Row]:
    """A row for each origin from `start`, where `run` was fitted. A draw's weight is its likelihood now over then."""
    size, end, then = _ORIGINS_AT_ONCE if design.window is None else 1, _reach(design, run, start) + 1, None
    for first in range(start, end, size):
        origins = np.arange(first, min(first + size, end))
        results = _predicted(design, run, origins)
        then = results.log_likelihood[:, 0] if then is None else then
        for place, origin in enumerate(origins.tolist()):
            each = Ahead(*(values[:, place] for values in results))
            log_weights = each.log_likelihood - then
            if not np.isfinite(log_weights.max()):
                return
            weights = softmax(log_weights)
            if effective_size(weights) < THIN * len(weights) or (shape := pareto_k(weights)) > PARETO_LIMIT:
                return
            yield _row(design, origin, each, weights) | {"pareto_k": np.array(shape)}
