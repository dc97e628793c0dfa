"""One-step predictions, inside the sample and for observations that arrive after it."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxms.analysis import tables
from jaxms.analysis.draws import batch_size, batches, over_draws, some_params
from jaxms.analysis.regimes.probabilities import filter_note, in_user_units, mark, regime_table
from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import ConvergenceWarning, InputError
from jaxms.hmm.recursions import histories, log_filter, regime_shares
from jaxms.inputs import dates, later
from jaxms.posterior.binding import Problem, bind
from jaxms.posterior.target import Target

RESIDUAL_DRAWS = 1000
_FEW_DRAWS = 100


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Update:
    """Each row uses the data up to its own date and no later."""

    regime_probabilities: pd.DataFrame  # given the date's own observation too
    predictions: pd.DataFrame  # made one date before: mean, sd, and then the residual, PIT and log score
    effective_draws: pd.Series  # what is left of the posterior sample after reweighting

    @property
    def log_score(self) -> float:
        """The log predictive density of all the new observations."""
        return float(self.predictions["log_score"].groupby(level=0, sort=False).first().sum())

    def __repr__(self) -> str:
        parts = ("Regime probabilities in real time", self.regime_probabilities.to_string(), "One-step predictions")
        return "\n".join([*parts, self.predictions.to_string()])


def _predict(target: Target, params: Params, last: int) -> dict[str, Float[Array, "last ..."]]:
    observation, now = target.observation, histories(target.regimes, target.memory)[:, 0]
    step = target.one_step(params, target.law.moves(params), target.memory)
    log_weights, locations, roots, log_densities = (part[-last:] for part in step)
    y, weights = target.completed(params).dated_y[-last:, None], jnp.exp(log_weights)[..., None]
    means, variances = observation.moments(params, now, locations, roots)
    below = observation.cdf(params, now, y, locations, roots)
    mean, joint = jnp.sum(weights * means, axis=1), log_weights + log_densities
    return {
        "mean": mean,
        "variance": jnp.sum(weights * (variances + (means - mean[:, None]) ** 2), axis=1),
        "pit": jnp.sum(weights * below, axis=1),
        "log_score": log_total(log_weights + observation.log_density(params, now, y, locations, roots), 1),
        "increment": log_total(joint, 1),
        "filtered": regime_shares(joint - log_total(joint, 1)[:, None], target.regimes),
    }


def _table(
    problem: Problem, moments: Float[np.ndarray, "3 dates n"], log_score: Float[np.ndarray, "dates"]
) -> pd.DataFrame:
    """From the mean, mean square and PIT over draws, in the equation's units, for the last dates of the problem."""
    mean, square, pit = moments
    observed, scale = problem.data.y[-len(mean) :], problem.target.equation.y_scale
    sd, mean = scale * np.sqrt(square - mean**2), in_user_units(problem, mean)
    score = np.where(np.isnan(observed).any(axis=1), np.nan, log_score - np.log(scale).sum())[:, None]
    columns = {
        "observed": observed,
        "mean": mean,
        "sd": sd,
        "residual": (observed - mean) / sd,
        "pit": np.where(np.isnan(observed), np.nan, np.clip(pit, 0, 1)),
        "log_score": np.broadcast_to(score, observed.shape),
    }
    return pd.DataFrame(
        {name: values.ravel() for name, values in columns.items()},
        tables.dated_rows(problem, problem.index[-len(mean) :]),
    )


def one_step(run: Run, draws: int) -> pd.DataFrame:
    problem, target = run.problem, run.problem.target
    sums, log_score, count = np.zeros(()), np.full((), -np.inf), 0
    last = len(problem.data) - problem.model.layout.given
    for part in batches(_predict, target, some_params(run, draws), size=batch_size(target), last=last):
        sums = sums + np.stack([part["mean"], part["variance"] + part["mean"] ** 2, part["pit"]]).sum(axis=1)
        log_score, count = np.logaddexp(log_score, logsumexp(part["log_score"], axis=0)), count + len(part["mean"])
    return mark(_table(problem, sums / count, log_score - np.log(count)), filter_note(target))


def update(run: Run, y: Any, draws: int, reweight: bool, **beside: Any) -> Update:
    data, _ = later.with_observations(run.problem.data, y, **beside)
    problem, index = bind(run.problem.model, data), data.index[len(run.problem.data) :]
    each = over_draws(
        _predict, problem.target, some_params(run, draws), size=batch_size(problem.target), last=len(index)
    )
    # Weighting each draw by the likelihood of the new data so far turns the old posterior into the current one.
    log_after = np.cumsum(each["increment"], axis=1) * reweight
    before, after = softmax(np.pad(log_after, ((0, 0), (1, 0)))[:, :-1], axis=0), softmax(log_after, axis=0)
    moments = (
        np.einsum("dt,dtn->tn", before, part)
        for part in (each["mean"], each["variance"] + each["mean"] ** 2, each["pit"])
    )
    predictions = _table(problem, np.stack(list(moments)), logsumexp(each["log_score"], axis=0, b=before))
    effective = pd.Series(1 / np.sum(after**2, axis=0), index, name="effective_draws")
    if effective.min() < min(_FEW_DRAWS, len(after) / 4):
        warnings.warn(
            f"The new data moved the posterior so far that only {effective.min():.0f} effective draws are left at "
            f"{dates.label(effective.idxmin())}. Sample again on the longer series, or raise draws=.",
            ConvergenceWarning,
            stacklevel=3,
        )
    probabilities = mark(
        regime_table(np.einsum("dt,dtk->tk", after, each["filtered"]), index), filter_note(problem.target)
    )
    predictions.attrs.update(probabilities.attrs)
    return Update(probabilities, predictions, effective)


def _increments(target: Target, params: Params) -> Float[Array, "N"]:
    moves = target.law.moves(params)
    return log_filter(target.log_densities(params, moves, target.memory), moves)[1]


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
    values = (
        over_draws(_increments, target, params, size=batch_size(target)) - rows * np.log(target.equation.y_scale).sum()
    )
    array = xr.DataArray(
        values.reshape(*shape, -1), dims=("chain", "draw", "time"), coords={"time": tables.time_axis(problem.index)}
    )
    return mark(array.isel(time=rows > 0), filter_note(target))
