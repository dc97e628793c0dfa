"""One-step predictions, with the regimes summed out."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from jaxms.analysis import outputs
from jaxms.analysis.draws import count_of, dated_batches, host_generator, over_dates, some_params
from jaxms.analysis.prediction.spread import held_params, with_spread_note
from jaxms.analysis.regimes import visiting
from jaxms.analysis.regimes.probabilities import filter_note, in_user_units, mark
from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.hmm.recursions import histories, observed, regime_shares
from jaxms.inputs import dates
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target

RESIDUAL_DRAWS = 1000
MOMENTS = ("mean", "square", "pit", "mass")


def predict(
    target: Target, params: Params, held: Params, dates: Int[Array, "h"], sample: Bool[Array, "N"]
) -> dict[str, Float[Array, "h ..."]]:
    """At `dates`. `visit_all` binds the dates of the `sample` alone."""
    observation, now = target.observation, histories(target.regimes, target.memory)[:, 0]
    moves = target.transitions.moves(params)
    step = target.likelihood.one_step(params, moves, target.memory)
    log_weights = visiting.restricted(target, moves, sample).log_predicted(step.log_densities)[dates]
    locations, roots, log_densities = step.means[dates], step.roots[dates], step.log_densities[dates]
    y, weights = target.completed(params).dated_y[dates, None], jnp.exp(log_weights)[..., None]
    means, variances = observation.moments(params | held, now, locations, roots)
    mean = jnp.sum(weights * means, axis=1)
    cdfs, masses = observation.cdf_and_mass(params, now, y, locations, roots)
    log_filtered, increment = observed(log_weights, log_densities)
    filters = target.equation.seen is not None  # and so leaves out what is missing
    log_scores = step.log_scores[dates] if filters else observation.log_density(params, now, y, locations, roots)
    return {
        "mean": mean,
        "square": jnp.sum(weights * (variances + means**2), axis=1),
        "pit": jnp.sum(weights * cdfs, axis=1),
        "mass": jnp.sum(weights * masses, axis=1),
        "log_score": log_total(log_weights + log_scores, 1),
        "increment": increment,
        "filtered": regime_shares(log_filtered, target.regimes),
    }


def _predict_sample(target: Target, params: Params, held: Params) -> dict[str, Float[Array, "N ..."]]:
    predictions = predict(target, params, held, jnp.arange(target.dates), jnp.ones(target.dates, bool))
    return {name: predictions[name] for name in (*MOMENTS, "log_score")}


def pit_jitter(length: int, size: int) -> Float[np.ndarray, "length size"]:
    """The PIT of a count is uniform between the cdf just below it and at it. Each date always gets the same draw."""
    return host_generator(0).random((length, size))


def prediction_table(
    problem: Problem, moments: Float[np.ndarray, "4 dates n"], log_score: Float[np.ndarray, "dates"]
) -> pd.DataFrame:
    """From the means of the `MOMENTS` over draws, in the equation's units, for the last dates of the problem."""
    mean, square, pit, mass = moments
    y, scale = problem.data.y[-len(mean) :], problem.target.equation.y_scale
    sd, mean = scale * np.sqrt(square - mean**2), in_user_units(problem, mean)
    seen, is_marginal = ~np.isnan(y), problem.data.updated or problem.target.equation.seen is not None
    scored = seen.any(axis=1) if is_marginal else seen.all(axis=1)
    score = np.where(scored, log_score - seen @ np.log(scale), np.nan)[:, None]
    pit = pit - pit_jitter(*problem.data.y.shape)[-len(y) :] * mass
    columns = {
        "observed": y,
        "mean": mean,
        "sd": sd,
        "residual": (y - mean) / sd,
        "pit": np.where(np.isnan(y), np.nan, np.clip(pit, 0, 1)),
        "log_score": np.broadcast_to(score, y.shape),
    }
    return pd.DataFrame(
        {name: values.ravel() for name, values in columns.items()},
        outputs.dated_rows(problem, problem.index[-len(mean) :]),
    )


def one_step(run: Run, draws: int) -> pd.DataFrame:
    run.problem.target.observation.require_draws()
    problem, params = run.problem, some_params(run, draws)
    count, layout = count_of(params), problem.model.layout
    sums, log_score = np.zeros(()), np.full((), -np.inf)
    for part in dated_batches(_predict_sample, problem, params, held_params(run, count), filtering=True):
        sums = sums + np.stack([part[name].sum(axis=0) for name in MOMENTS])
        log_score = np.logaddexp(log_score, logsumexp(part["log_score"], axis=0))
    first = layout.given - layout.skip
    table = prediction_table(problem, sums[:, first:] / count, log_score[first:] - np.log(count))
    table = outputs.from_position(problem, table, problem.model.layout.given)
    return mark(with_spread_note(table, run), filter_note(problem.target))


def _volatility(target: Target, params: Params, held: Params) -> Float[Array, "N n"]:
    target.observation.require_draws()
    predictions = _predict_sample(target.replace(observation=target.observation.for_one_draw()), params, held)
    return jnp.sqrt(predictions["square"] - predictions["mean"] ** 2)


def volatility(run: Run, prob: float, draws: int) -> pd.DataFrame:
    """The posterior of each date's sd given the earlier data, with the regimes summed out."""
    problem, params = run.problem, some_params(run, draws)
    first = problem.model.layout.given - problem.model.layout.skip
    sds = over_dates(_volatility, problem, params, held_params(run, count_of(params)), filtering=True)
    columns = outputs.describe(sds[:, first:] * problem.target.equation.y_scale, prob)
    table = pd.DataFrame(columns, outputs.dated_rows(problem, problem.index[first:]))
    table = outputs.from_position(problem, table, problem.model.layout.given)
    return mark(with_spread_note(table, run), filter_note(problem.target))


def _increments(target: Target, params: Params) -> Float[Array, "N"]:
    moves = target.transitions.moves(params)
    log_densities = target.likelihood.log_densities(params, moves, target.memory)
    return observed(visiting.restricted(target, moves).log_predicted(log_densities), log_densities)[1]


def pointwise_log_likelihood(run: Run) -> xr.DataArray:
    """log p(y_t | earlier data, parameters) for every draw and scored date."""
    problem, target, shape = run.problem, run.problem.target, (run.settings.chains, run.settings.draws)
    if not target.summable:
        raise InputError(
            "With missing values that are lags, the likelihood has no exact term for each date: use "
            "fit.evidence() instead."
        )
    params = run.params(*np.divmod(np.arange(np.prod(shape)), shape[1]))
    layout, rows = problem.model.layout, target.equation.scored.astype(int)
    rows[0] += layout.opening_rows
    increments = over_dates(_increments, problem, params, filtering=True)
    values = increments - rows * np.log(target.equation.y_scale).sum()
    array = xr.DataArray(
        values.reshape(*shape, -1), dims=("chain", "draw", "time"), coords={"time": outputs.time_axis(problem.index)}
    )
    return mark(array.isel(time=rows > 0), filter_note(target))
