"""Carries one fit forward through later origins by reweighting its draws, until they thin out."""

import itertools
import operator
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import log_expit, softmax

from jaxms.analysis.draws import analysis_keys, batch_size, count_of, over_draws, padded_params, spread, take
from jaxms.analysis.prediction.ahead import Ahead, Origins, Scores, ahead
from jaxms.analysis.prediction.spread import held_params
from jaxms.analysis.prediction.weighted import PARETO_LIMIT, Distribution, effective_size, log_mean, pareto_k
from jaxms.analysis.sequences import one_sequence
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.posterior.binding import bind
from jaxms.posterior.observation import NormalErrors
from jaxms.studies.design import Design

Row = dict[str, np.ndarray]
THIN = 0.25  # the share of effective draws below which the model is fitted again
_ROUNDING = 1e-9  # weighted sums of counts that differ by so little, relatively, are the same
_ORIGINS_AT_ONCE, _ROWS_AT_ONCE = 32, 512  # the second bounds the memory, where many sequences share each origin


def _served(design: Design, run: Run, start: int) -> Iterator[int]:
    """The origins that the draws can serve: they hold values for just those gaps that later dates depend on."""
    missing = np.isnan(design.data.y)
    imputed = missing.any(axis=1) & (not run.problem.model.state_names)
    if run.problem.model.layout.reach == 0 and run.problem.target.summable:
        imputed &= ~missing.all(axis=1)

    def gaps(origin: int) -> list[int]:
        return [row for row in design.seen(origin) if imputed[row]] if imputed.any() else []

    fitted = gaps(start)
    return itertools.takewhile(lambda origin: gaps(origin) == fitted, design.origins(start).tolist())


def _predicted(design: Design, run: Run, spans: Sequence[range], size: int) -> Ahead:
    """For windows of one sequence that start at one row. The target has later rows too, but no filter looks ahead."""
    first, end = spans[0].start, design.data.bounds[np.searchsorted(design.data.bounds, spans[0].start, "right")]
    data = design.data.rows(first, spans[0].stop, later=min(size + design.horizon, end - spans[0].stop))
    if design.pooled and not run.problem.target.summable and data.index[0][0] in run.problem.data.sequence_labels:
        run = one_sequence(run, data.index[0][0])  # for its own missing values
    problem, layout = bind(run.problem.model, data.alone()), run.problem.model.layout
    target = problem.padded
    unseen = np.isnan(data.y[layout.skip :]).all(axis=1) & (np.arange(layout.skip, len(data)) >= data.sample_length)
    scored = target.equation.scored & ~np.pad(unseen, (0, target.dates - len(unseen)))
    target = target.replace(equation=target.equation.replace(scored=scored))

    chosen = spread(run.settings.chains, run.settings.draws, design.kept)
    user = {name: np.asarray(run.draws[name][chosen]) for name in run.problem.target.likelihood.variables}
    params = padded_params(problem, problem.target.to_internal(user))
    count, rows = count_of(params), np.resize([span[-1] for span in spans], size)
    outcomes, holdings = (np.nan_to_num(list(map(method, rows))) for method in (design.outcome, design.holdings))
    shared = Origins(target, rows - first - layout.skip, holdings, outcomes)
    each = (params, held_params(run, count), analysis_keys(run.settings.seed, count, int(rows[0])))
    linear = problem.model.linear and isinstance(target.observation, NormalErrors)
    options = {"cumulative": design.cumulative, "linear": linear}
    # Loadings keep each date's coefficients, for every origin and last regime.
    kept = size * (design.horizon - 1) * target.regimes * len(data.names) ** 2 * (4 + (layout.reach or 0))
    return over_draws(ahead, shared, *each, size=batch_size(target, most=64, more=kept), as_chains=True, **options)


def _by_origin(design: Design, run: Run, start: int, origins: Sequence[int], size: int) -> list[dict[int, Ahead]]:
    """At each origin, what is predicted from the last row of each sequence whose window is not as it was fitted."""
    found: list[dict[int, Ahead]] = [{} for _ in origins]
    for sequence, end in enumerate(design.data.bounds[1:]):
        spans = {place: span for place, origin in enumerate(origins) if (span := design.span(sequence, origin))}
        if spans and (design.window is not None or design.clock[end - 1] >= start):
            results = _predicted(design, run, list(spans.values()), size)
            for number, (place, span) in enumerate(spans.items()):
                found[place][span[-1]] = jax.tree.map(operator.itemgetter((slice(None), number)), results)
    return found


def _simulated(law: Distribution, outcome: Float[np.ndarray, "1"], discrete: bool) -> Scores:
    """Of each simulated total, as if it were a draw. A density comes from a logistic kernel, of Silverman's width."""
    values = law.values[:, None]
    is_same = np.isclose(values, outcome, rtol=0, atol=_ROUNDING * np.abs(law.parts).max())
    if discrete:
        log_density = np.where(is_same[:, 0], 0, -np.inf)
    else:
        width = np.ptp(law.tails(np.array([0.25, 0.75]))[0]) / 2.7 * effective_size(law.weights) ** -0.2 or np.nan
        z = (law.values - outcome) / width
        log_density = log_expit(z) + log_expit(-z) - np.log(width)
    return Scores(values, 0 * values, (values < outcome) | is_same, is_same * discrete, log_density, 0 * law.values)


def _row(design: Design, run: Run, row: int, each: Ahead, weights: Float[np.ndarray, "draws"]) -> Row:
    each, weights = take(each, np.flatnonzero(weights)), weights[weights > 0]
    outcome, levels = design.outcome(row), np.array(design.levels)
    if not all(np.isfinite(own).all() for own in (each.values, *(each.scores or ())[:2])):
        raise InputError("Its predictions overflow, as some draws are explosive: shorten the horizon.")
    shares = np.broadcast_to(weights[:, None, None] * each.weights[:, None], each.values.shape[:-1]).ravel()
    values = each.values.reshape(len(shares), -1)[shares > 0]
    laws = [Distribution.of(own, shares[shares > 0]) for own in (values.T if design.weights is None else [values])]
    quantiles, shortfalls = np.stack([law.tails(levels) for law in laws], axis=1)
    scores, shares = each.scores, weights
    if scores is None:
        scores, shares = _simulated(laws[0], outcome, run.problem.target.observation.discrete), laws[0].weights
    score = log_mean(np.log(shares) + scores.log_density, np.log(shares) + scores.log_weight)
    takes_ragged_rows = run.problem.model.state_names and design.horizon == 1
    unscored = np.isnan(outcome).all() if takes_ragged_rows else np.isnan(outcome).any()
    mean, (log_score, error) = shares @ scores.mean, np.where(unscored, np.nan, score)
    return {
        "row": np.array(row),
        "filtered": weights @ each.filtered,
        "effective": effective_size(weights),
        "observed": outcome,
        "mean": mean,
        "sd": np.sqrt(shares @ (scores.variance + (scores.mean - mean) ** 2)),
        "pit": np.where(np.isnan(outcome), np.nan, shares @ scores.cdf),
        "mass": shares @ scores.mass,
        "log_score": log_score,
        "log_score_error": error,
        "crps": np.array([law.crps(value) for law, value in zip(laws, outcome, strict=True)]),
        "quantiles": quantiles,
        "shortfalls": shortfalls,
    } | ({} if design.weights is None else {"contributions": laws[0].contributions(levels).T})


def empty_row(design: Design, regimes: int, row: int) -> Row:
    """For an origin that predicts nothing."""
    size, levels = design.size, len(design.levels)
    shapes = {"filtered": (regimes,), "quantiles": (size, levels), "shortfalls": (size, levels)}
    shapes |= {} if design.weights is None else {"contributions": (len(design.data.names), levels)}
    each = shapes | dict.fromkeys(("observed", "mean", "sd", "pit", "mass", "crps"), (size,))
    scalars = dict.fromkeys(("effective", "pareto_k", "log_score", "log_score_error"), ())
    return {name: np.full(shape, np.nan) for name, shape in (each | scalars).items()} | {"row": np.array(row)}


def carried_forward(design: Design, run: Run, start: int) -> Iterator[Row]:
    """A row for each sequence and origin from `start`, where `run` was fitted.

    A draw's weight is its likelihood now over then.
    """
    room = max(1, _ROWS_AT_ONCE >> (len(design.data.bounds) - 1).bit_length())
    size, served, then = 1 if design.window else min(_ORIGINS_AT_ONCE, room), _served(design, run, start), None
    while origins := list(itertools.islice(served, size)):
        for origin, found in zip(origins, _by_origin(design, run, start, origins, size), strict=True):
            now = sum(each.log_likelihood for each in found.values())
            then = now if then is None else then
            if not np.isfinite(np.max(now - then)):
                return
            weights = softmax(now - then)
            if effective_size(weights) < THIN * len(weights) or (shape := pareto_k(weights)) > PARETO_LIMIT:
                return
            rows = [_row(design, run, row, each, weights) for row, each in found.items() if design.clock[row] == origin]
            yield from (row | {"pareto_k": np.array(shape)} for row in rows)  # all of an origin's, or none
