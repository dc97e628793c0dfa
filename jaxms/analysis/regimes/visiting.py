"""The exact law of the regimes, given the parameters, under `visit_all`.

Let V be the event that the `counted` dates include every regime. It depends on the whole path, but the chain is
Markov again once its state holds the set A of the regimes visited so far. A set is numbered by its bits, so there are
M = 2^K of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Key
from jaxms.hmm.aged import AnyMoves
from jaxms.hmm.moves import Moves
from jaxms.hmm.recursions import LOG, at_date, first_states, histories, observed, predict
from jaxms.numerics import random
from jaxms.posterior.local import draw_regime
from jaxms.posterior.options import VisitAll
from jaxms.posterior.target import Target

_MOST_STATES = 4096


def tracked(target: Target) -> bool:
    """Whether the target has `visit_all`, and few enough regimes to follow every set of them."""
    states = 2**target.regimes * target.regimes ** (target.memory + 1)
    return target.option(VisitAll) is not None and states <= _MOST_STATES and not target.transitions.aged


def untracked_note(target: Target) -> str | None:
    if tracked(target) or not target.prior.restricts_paths:
        return None
    return "This model has too many states to follow which regimes have been visited, so visit_all is left out."


def _current_regimes(states: int, regimes: int) -> Int[np.ndarray, "S"]:
    return histories(regimes, 0)[:, 0].repeat(states // regimes)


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


class Visiting(NamedTuple):
    """Moves given V, with those methods of `Moves` that analyses need."""

    moves: Moves
    counted: Bool[Array, "N"]

    def log_predicted(self, log_densities: Float[Array, "N S"]) -> Float[Array, "N S"]:
        return self._given(_behind(log_densities, *self), jnp.zeros_like(log_densities))

    def forward_backward(self, log_densities: Float[Array, "N S"]) -> tuple[Float[Array, "N S"], Float[Array, "N S"]]:
        behind = _behind(log_densities, *self)
        return self._given(behind, jnp.zeros_like(log_densities)), self._given(behind, log_densities)

    def _given(self, behind: Float[Array, "N S M"], log_densities: Float[Array, "N S"]) -> Float[Array, "N S"]:
        """The log law of each state given the data before it, V, and these densities from its date on."""
        return observed(log_total(behind + _ahead(log_densities, *self), 2), log_densities)[0]

    def draw_path(self, log_allowed: Float[Array, "N K"], key: Key) -> Int[Array, "N"]:
        """Drawn forwards. Rejection could take for ever, as V can be very unlikely."""
        matrices, counted = self.moves.by_date(), self.counted

        def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
            (log_law, visited), (date, allowed, ahead, counts, uniform) = carry, inputs
            regime = draw_regime(log_law + allowed + ahead[:, visited], uniform)
            visited = jnp.where(counts, visited | (1 << regime.astype(jnp.int32)), visited)
            return (at_date(matrices, date + 1)[regime], visited), regime

        dates, uniforms = jnp.arange(len(counted)), random.uniform(key, counted.shape)
        inputs = (dates, log_allowed, _ahead(log_allowed, *self), counted, uniforms)
        return jax.lax.scan(step, (self.moves.log_initial, jnp.int32(0)), inputs)[1]


def restricted(target: Target, moves: AnyMoves, sample: Bool[Array, "N"] | bool = True) -> AnyMoves | Visiting:
    """The moves given `visit_all`, if that is tracked. It binds the dates of the `sample` alone."""
    return Visiting(moves.markov(), target.equation.scored & sample) if tracked(target) else moves
