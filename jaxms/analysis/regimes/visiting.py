"""The exact law of the regimes, given the parameters, under `visit_all`.

Let V be the event that the `counted` dates include every regime. It depends on the whole path, but the chain is
Markov again once its state holds the set A of the regimes visited so far. A set is numbered by its bits, so there are
M = 2^K of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Key
from jaxms.hmm.recursions import LOG, Moves, at_date, first_states, histories, predict
from jaxms.numerics import random
from jaxms.posterior.local import draw_regime
from jaxms.posterior.options import VisitAll
from jaxms.posterior.target import Target

_MOST_STATES = 4096


def tracked(target: Target) -> bool:
    """Whether the target has `visit_all`, and few enough regimes to follow every set of them."""
    states = 2**target.regimes * target.regimes ** (target.memory + 1)
    return target.option(VisitAll) is not None and states <= _MOST_STATES and not target.law.aged


def untracked_note(target: Target) -> str | None:
    if tracked(target) or not target.restricts_paths:
        return None
    return "This model has too many states to follow which regimes have been visited, so visit_all is left out."


def _current_regimes(states: int, regimes: int) -> Int[np.ndarray, "S"]:
    return histories(regimes, 0)[:, 0].repeat(states // regimes)


def _normalized(logs: Float[Array, "N S"]) -> Float[Array, "N S"]:
    return LOG.over(logs, log_total(logs, 1)[:, None])


def _behind(log_densities: Float[Array, "N S"], moves: Moves, counted: Bool[Array, "N"]) -> Float[Array, "N S M"]:
    """log p(state_t, A before t | data before t), with no regard to V."""
    matrices, states = moves.by_date(), log_densities.shape[1]
    regimes = matrices.shape[1]
    sets, bit = np.arange(2**regimes), 1 << _current_regimes(states, regimes)[:, None]

    def step(predicted: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        date, density, counts = inputs
        joint = predicted + density[:, None]
        first_visit = joint[np.arange(states)[:, None], sets ^ bit]
        marked = jnp.where((sets & bit) > 0, jnp.logaddexp(joint, first_visit), -jnp.inf)
        joint = jnp.where(counts, marked, joint)
        filtered = LOG.over(joint, jnp.max(joint))
        return predict(LOG, filtered, at_date(matrices, date + 1)[..., None]), predicted

    first = jnp.where(sets == 0, first_states(moves.log_initial, states)[:, None], -jnp.inf)
    return jax.lax.scan(step, first, (jnp.arange(len(counted)), log_densities, counted))[1]


def _ahead(log_densities: Float[Array, "N S"], moves: Moves, counted: Bool[Array, "N"]) -> Float[Array, "N S M"]:
    """log p(V, data after t | state_t, A before t), up to a constant for each date."""
    matrices, states = moves.by_date(), log_densities.shape[1]
    regimes, rows = matrices.shape[1], np.arange(states)[:, None]
    sets, now = np.arange(2**regimes), _current_regimes(states, regimes)
    grown = sets | (1 << now[:, None])
    successors = np.arange(regimes) * (states // regimes) + rows // regimes

    def step(after: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        date, density, counts = inputs
        ahead = jnp.where(counts, after[rows, grown], after)
        entering = (ahead + density[:, None])[successors]
        earlier = log_total(at_date(matrices, date)[now, :, None] + entering, 1)
        return LOG.over(earlier, jnp.max(earlier)), ahead

    last = jnp.broadcast_to(np.where(sets == sets[-1], 0.0, -np.inf), grown.shape)
    return jax.lax.scan(step, last, (jnp.arange(len(counted)), log_densities, counted), reverse=True)[1]


def log_predicted(log_densities: Float[Array, "N S"], moves: Moves, counted: Bool[Array, "N"]) -> Float[Array, "N S"]:
    """log p(state_t | data before t, V)."""
    chance_of_the_rest = _ahead(jnp.zeros_like(log_densities), moves, counted)
    return _normalized(log_total(_behind(log_densities, moves, counted) + chance_of_the_rest, 2))


def log_smoothed(log_densities: Float[Array, "N S"], moves: Moves, counted: Bool[Array, "N"]) -> Float[Array, "N S"]:
    """log p(state_t | all data, V)."""
    around = _behind(log_densities, moves, counted) + _ahead(log_densities, moves, counted)
    return _normalized(log_total(around, 2) + log_densities)


def draw_visiting_path(
    key: Key, log_allowed: Float[Array, "N K"], moves: Moves, counted: Bool[Array, "N"]
) -> Int[Array, "N"]:
    """A path from the chain given V, drawn forwards. Rejection could take for ever, as V can be very unlikely."""
    matrices = moves.by_date()

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (log_law, visited), (date, allowed, ahead, counts, uniform) = carry, inputs
        regime = draw_regime(log_law + allowed + ahead[:, visited], uniform)
        visited = jnp.where(counts, visited | (1 << regime.astype(jnp.int32)), visited)
        return (at_date(matrices, date + 1)[regime], visited), regime

    dates, uniforms = jnp.arange(len(counted)), random.uniform(key, counted.shape)
    inputs = (dates, log_allowed, _ahead(log_allowed, moves, counted), counted, uniforms)
    return jax.lax.scan(step, (moves.log_initial, jnp.int32(0)), inputs)[1]
