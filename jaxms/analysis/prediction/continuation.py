"""Runs draws of the parameters and the regimes on past the end of the data."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int
from scipy.special import softmax

from jaxms.analysis.draws import Later, analysis_keys, joined, over_later_dates, padded_paths, take
from jaxms.analysis.prediction.conditions import Conditions, conditioned
from jaxms.analysis.prediction.spread import error_sd
from jaxms.analysis.prediction.weighted import effective_size, resampled, warn_if_thin
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.inputs.dates import label
from jaxms.numerics import random
from jaxms.posterior.binding import Problem
from jaxms.posterior.observation import NormalErrors
from jaxms.posterior.simulation import remembered, trajectory

_MOST_ROUNDS = 10  # of candidates under conditions, each of as many as are wanted


class States(NamedTuple):
    """Joint draws given the data so far."""

    params: Params
    paths: Int[np.ndarray, "n dates"]


class Continued(NamedTuple):
    params: Params  # behind each draw
    results: dict[str, np.ndarray]  # what `_continue` makes of them
    notes: list[str]


def _continue(after: Later, params: Params, held: Params, path: Int[Array, "N"], key: Key) -> dict[str, Array]:
    target, start, keys = after.target, after.dates[0], random.split(key, 3)
    regimes, possible = target.law.moves(params).continue_path(target.log_allowed(), keys[0], path, after.dates)
    carry, size = remembered(target, params, path, start), target.equation.y.shape[1]
    results = {"regimes": regimes, "possible": possible}

    def future(errors: Array) -> Array:
        return trajectory(target, params, regimes, errors, after.dates, carry).y

    if after.given is not None:
        assert isinstance(target.observation, NormalErrors)
        scales = target.observation.draw_scales(keys[1], params, regimes)[:, None]
        free = random.normal(keys[2], (len(regimes), size))
        z, log_weight = conditioned(lambda z: future(scales * z), free, after.given)
        return results | {"y": future(scales * z), "log_weight": jnp.full(len(regimes), log_weight)}
    errors = target.observation.draw_noise(keys[1], params, regimes, size)
    drawn = trajectory(target, params, regimes, errors, after.dates, carry)
    results |= {"y": drawn.y, "locations": drawn.means, "scales": jnp.sqrt(jnp.sum(drawn.roots**2, axis=-1))}
    if held:  # the equation is linear, so normal errors of the same variance give the same sd, with light tails
        results["tame"] = future(random.normal(keys[2], errors.shape) * error_sd(target, params | held, regimes))
    return results


def continued(
    problem: Problem, horizon: int, states: States, held: Params, draws: int, seed: int, conditions: Conditions | None
) -> Continued:
    """Over the last `horizon` dates of the problem."""

    def attempt(chosen: Int[np.ndarray, "n"], *labels: int) -> dict[str, np.ndarray]:
        params, paths = take(states, np.resize(chosen, draws))
        each = (held, padded_paths(problem, paths), analysis_keys(seed, draws, *labels))
        return over_later_dates(_continue, problem, horizon, params, *each, filtering=False, most=512, given=conditions)

    chosen = np.arange(len(states.paths))
    notes: list[str] = []
    results = attempt(chosen)
    if not (possible := results["possible"][: len(chosen)]).all():
        chosen, notes = _usable(problem, possible)
        results = attempt(chosen)
    behind = np.resize(chosen, draws)
    if conditions is None:
        return Continued(take(states.params, behind), results, notes)

    rounds = [results]
    while True:
        weights = softmax(np.concatenate([part["log_weight"][:, 0] for part in rounds]))
        if effective_size(weights) >= draws / 2 or len(rounds) == _MOST_ROUNDS:
            break
        rounds.append(attempt(chosen, len(rounds)))
    behind, kept = np.tile(behind, len(rounds)), resampled(weights, draws, seed)
    effective = float(min(effective_size(weights), effective_size(np.bincount(behind, weights))))
    note = f"The conditions reweight the regimes and the parameters, which leaves {effective:,.0f} effective draws."
    warn_if_thin(
        effective, len(chosen), f"{note} They are far from what the model expects: ease them, or raise draws=."
    )
    return Continued(take(states.params, behind[kept]), take(joined(iter(rounds)), kept), [*notes, note])


def _usable(problem: Problem, possible: Bool[np.ndarray, "n h"]) -> tuple[Int[np.ndarray, "usable"], list[str]]:
    """The draws whose last regime allows the known ones."""
    usable = np.flatnonzero(possible[:, -1])
    if not len(usable):
        date = problem.data.index[np.argmin(possible.any(axis=0)) - possible.shape[1]]
        raise InputError(
            f"known_regimes cannot hold at {label(date)}: the transitions forbid it after the last regime of every "
            "draw. Change the scenario."
        )
    note = (
        f"The transitions forbid this scenario after the last regime of {1 - len(usable) / len(possible):.1%} of the "
        f"posterior draws. The forecast continues the other {len(usable):,}."
    )
    return usable, [note]
