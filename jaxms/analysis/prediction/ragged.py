"""Missing values in the rows of an update, where later dates depend on them.

Each draw of the parameters gets values of its own, row by row, given the data up to that row. Its weight then gains the
density of the whole row over that of what was drawn, which is sequential importance sampling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxms.analysis.draws import Later, analysis_keys, batch_size, count_of, over_draws, padded_params
from jaxms.analysis.regimes import visiting
from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.hmm.recursions import histories
from jaxms.inputs import dates
from jaxms.numerics import linalg, random
from jaxms.parameters.variables import resized
from jaxms.posterior.binding import Problem
from jaxms.posterior.equation import Distances
from jaxms.posterior.local import draw_state
from jaxms.posterior.observation import NormalErrors
from jaxms.posterior.options import Gaps


class Imputed(NamedTuple):
    params: Params
    log_proposals: Float[np.ndarray, "draws later"]  # the log density of what was drawn at each date
    log_scores: Float[np.ndarray, "draws later"]  # that of the entries which are there, and NaN in a whole row


def _row(after: Later, params: Params, key: Key, seen: tuple[bool, ...]) -> tuple[Params, Array, Array]:
    target, (first, date), keys = after.target, after.dates, random.split(key)
    law, now, gaps = target.observation, histories(target.regimes, target.memory)[:, 0], target.option(Gaps)
    there, lacking, moves = np.flatnonzero(seen), np.flatnonzero(np.logical_not(seen)), target.transitions.moves(params)
    step, y = target.likelihood.one_step(params, moves, target.memory), target.equation.dated_y[date]
    sample = jnp.arange(target.dates) < first
    log_weights = visiting.restricted(target, moves, sample).log_predicted(step.log_densities)[date]
    locations, roots, log_score = step.means[date], step.roots[date], jnp.zeros(())
    if len(there):  # with these first, the root holds their own law and that of the others given them
        order, count = np.concatenate([there, lacking]), len(there)
        roots = linalg.cholesky(linalg.product(roots[:, order], roots[:, order].mT))
        errors = linalg.solve_lower(roots[:, :count, :count], y[there] - locations[:, there])
        distances = Distances(linalg.squared_norm(errors), linalg.log_diagonal(roots[:, :count, :count]))
        assert isinstance(law, NormalErrors)
        log_weights += law.at_distance(params, now, distances, count)
        locations, roots = (
            locations[:, lacking] + linalg.apply(roots[:, count:, :count], errors),
            roots[:, count:, count:],
        )
        log_score = log_total(log_weights)
    log_weights += target.prior.log_allowed()[date, now]
    history = draw_state(log_weights, random.uniform(keys[0]))
    noise = law.draw_noise(keys[1], params, jnp.asarray(now)[history][None], len(lacking))[0]
    values = law.realize(noise, locations[history], roots[history])
    log_proposal = log_total(log_weights + law.log_density(params, now, values, locations, roots)) - log_total(
        log_weights
    )
    assert gaps is not None
    missing = params["missing"].at[gaps.numbers[date + target.equation.layout.skip, lacking]].set(values)
    return {"missing": missing}, jnp.where(jnp.isnan(log_proposal), 0, log_proposal), log_score


def imputed(problem: Problem, params: Params, start: int) -> Imputed:
    """For the rows from `start` on. The same draws give the same values, so an update can go on from another."""
    data, target, count = problem.data, problem.padded, count_of(params)
    missing, gaps = np.isnan(data.y[start:]), target.option(Gaps)
    log_proposals, log_scores = np.zeros((count, len(missing))), np.full((count, len(missing)), np.nan)
    if gaps is None or not (data.updated and missing.any()):
        return Imputed(params, log_proposals, log_scores)
    params, first = (
        padded_params(problem, {"missing": np.zeros((count, 0))} | params),
        problem.target.dates - len(missing),
    )
    for row in np.flatnonzero(missing.any(axis=1)):
        if not missing[row].all() and not isinstance(target.observation, NormalErrors):
            raise InputError(
                f"The new y is partly missing at {dates.label(data.index[start + row])}, and this model's "
                "density has no marginal for the rest: leave out the whole row, or sample again on the longer series."
            )
        shared, keys = Later(target, np.array([first, first + row])), analysis_keys(0, count, 2, int(row))
        size, seen = batch_size(target), tuple((~missing[row]).tolist())
        drawn, log_proposals[:, row], log_scores[:, row] = over_draws(_row, shared, params, keys, size=size, seen=seen)
        params |= drawn
    # Where whole rows drop out of the likelihood, their values are drawn only for a nowcast.
    return Imputed(resized(problem.target.variables, params), log_proposals * (not gaps.ignorable), log_scores)
