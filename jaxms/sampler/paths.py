"""The blocks that redraw the regimes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.hmm.densities import Densities, table
from jaxms.hmm.recursions import histories, path_states
from jaxms.numerics import random, steps
from jaxms.parameters.state import Block, State
from jaxms.posterior.local import spaced_pass
from jaxms.posterior.target import Target

UNDRAWN = np.int8(-1)  # fills the path of a chain that has none yet
_TRIES, _SHORTEST = 6, 0.25  # of stretches, each of which is at least this power of the number of dates long


def log_excess(
    target: Target, params: Params, path: Int[Array, "N"], log_densities: Float[Array, "N S"]
) -> Float[Array, ""]:
    """The log of the true density of a path over the filter's."""
    excess = jnp.zeros(())
    if not target.exact_filter:
        approximate = pick(log_densities.T, path_states(path, target.regimes, target.path_memory))
        excess = jnp.sum(target.likelihood.log_densities_along(params, path) - approximate)
    return jnp.where(target.prior.path_allowed(path), excess, -jnp.inf)


def _correct(key: Key, proposed: State, current: State, gain: Array, loss: Array) -> tuple[State, Array]:
    """The Metropolis step from the filter's model to the true one. Being left on a forbidden path is a failure."""
    state, accepted = steps.metropolis(key, jnp.where(loss == -jnp.inf, -loss, gain - loss), proposed, current)
    return state, jnp.where(jnp.maximum(gain, loss) == -jnp.inf, jnp.nan, accepted)


def propose_path(
    key: Key, target: Target, params: Params, log_held: Float[Array, "N S"] | None = None
) -> tuple[Int[Array, "N"], Densities]:
    moves = target.transitions.moves(params)
    log_densities = target.likelihood.path_densities(params, moves)
    restricted = log_densities if log_held is None else log_densities + log_held
    return moves.draw_path(restricted, key, sparse=target.transitions.sparse), log_densities


def first_path(key: Key, target: Target, params: Params) -> Int[Array, "N"]:
    path = propose_path(key, target, params)[0]
    for part in target.contributions:
        path = part.allowed_path(target, params, path)
    return path


def redraw(
    target: Target, key: Key, state: State, log_held: Float[Array, "N S"] | None = None
) -> tuple[State, Float[Array, ""] | float]:
    """The whole path, by forward filtering and backward sampling."""
    first, second = random.split(key) if target.corrected else (key, key)
    path, log_densities = propose_path(first, target, state.params, log_held)
    if not target.corrected:
        return state._replace(path=path), 1.0
    excess = jax.vmap(lambda path: log_excess(target, state.params, path, log_densities))(jnp.stack([path, state.path]))
    return _correct(second, state._replace(path=path), state, *excess)


def redraw_when_due(target: Target, due: Bool[Array, ""], key: Key, state: State) -> tuple[State, Float[Array, ""]]:
    """Whole paths from a poor filter are costly and rarely accepted, so the tuning can space them out."""

    def run() -> tuple[Array, Array]:
        drawn, accepted = redraw(target, key, state)
        return drawn.path, jnp.asarray(accepted, float)

    path, accepted = jax.lax.cond(due, run, lambda: (state.path, jnp.zeros(())))
    return state._replace(path=path), accepted


def redraw_stretch(target: Target, key: Key, state: State) -> tuple[State, Float[Array, ""] | float]:
    """A random stretch, given the rest. It stands in for single dates where each moves the ages of others."""
    first, second = random.split(key)
    u, count = random.uniform(first, (2,)), jnp.sum(target.transitions.present)
    outside = jnp.abs(jnp.arange(target.dates) - u[0] * count) > count ** u[1]
    now = histories(target.regimes, target.path_memory)[:, 0]
    return redraw(target, second, state, jnp.where(outside[:, None] & (state.path[:, None] != now), -jnp.inf, 0))


def redraw_stretches(target: Target, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
    """A whole path and then stretches of random length, all proposed from one pass of Kim's filter.

    The exact Kalman filter along the path decides. Both have the states integrated out, so the regimes move even where
    the states would determine them.
    """
    moves, count = target.transitions.moves(state.params), jnp.sum(target.transitions.present)
    log_densities = table(target.likelihood.path_densities(state.params, moves))
    now = histories(target.regimes, target.path_memory)[:, 0]

    def attempt(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Number zero only weighs the current path, so that the exact filter is compiled once."""
        (path, excess, accepted), (first, second) = carry, random.split(random.fold_in(key, number))
        u = random.uniform(first, (3,))
        reach = jnp.where(number == 1, jnp.inf, count ** (_SHORTEST + (1 - _SHORTEST) * u[0]) / 2)
        outside = (jnp.abs(jnp.arange(target.dates) - u[1] * count) > reach) & target.transitions.present
        held = jnp.where(outside[:, None] & (path[:, None] != now), -jnp.inf, log_densities)
        proposed = jnp.where(number == 0, path, moves.draw_path(held, second, sparse=target.transitions.sparse))
        gain = log_excess(target, state.params, proposed, log_densities)
        taken = (number == 0) | (jnp.log(u[2]) < gain - excess)
        return *select(taken, (proposed, gain), (path, excess)), accepted + (taken & (number > 0))

    path, excess, accepted = jax.lax.fori_loop(0, _TRIES + 1, attempt, (state.path, jnp.zeros(()), jnp.zeros(())))
    return state._replace(path=path), jnp.where(excess > -jnp.inf, accepted / _TRIES, jnp.nan)


def redraw_dates(target: Target, key: Key, state: State) -> tuple[State, float]:
    """Each date in turn, which is exact whatever the equation's memory."""
    params, context, memory = state.params, target.prior.path_context(state.params), target.equation.layout.memory

    def spaced() -> Array:
        assert memory is not None, "an equation with unbounded memory must provide local_pass"
        return spaced_pass(
            key, lambda path: target.likelihood.log_densities_along(params, path), memory, state.path, context
        )

    def own() -> Array:
        path = target.completed(params).local_pass(key, params, state.path, context)
        return spaced() if path is None else path

    return state._replace(path=own() if memory is None else by_platform(cpu=own, gpu=spaced)), 1.0


def blocks(target: Target, whole_path_due: Bool[Array, ""] | bool, held: Bool[Array, ""] | bool) -> list[Block]:
    """The family's own or else the usual ones. While `held`, they leave any path that the chain has as it is."""

    def unless_held(block: Block) -> Block:
        def step(key: Key, state: State) -> tuple[State, Array]:
            drawn, accepted = block.step(key, state)
            return drawn._replace(path=jnp.where(held & (state.path != UNDRAWN), state.path, drawn.path)), accepted

        return block._replace(step=step, collapsed=True)

    return list(map(unless_held, target.equation.path_blocks(target) or _usual_blocks(target, whole_path_due)))


def _usual_blocks(target: Target, whole_path_due: Bool[Array, ""] | bool) -> tuple[Block, ...]:
    if target.exact_filter:
        return (Block("regimes", functools.partial(redraw, target)),)
    if target.equation.seen is not None:
        return (Block("stretches", functools.partial(redraw_stretches, target)),)
    name, local = ("stretch", redraw_stretch) if target.transitions.aged else ("single dates", redraw_dates)
    whole = Block("regimes", functools.partial(redraw_when_due, target, whole_path_due))
    return whole, Block(name, functools.partial(local, target))
