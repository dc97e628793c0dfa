"""Where chains start. The more kinds of place they start from, the fewer modes go unseen."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from jaxms.backend.reductions import total
from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random
from jaxms.parameters.variables import State
from jaxms.posterior.target import Target
from jaxms.sampler import paths

HELD_SWEEPS = 3  # enough for the parameters to forget their start, given a path
_SHORTEST = 0.02  # of an episode, as a share of the series


def _episodes(key: Key, target: Target) -> tuple[Int[Array, "N"], Int[Array, "N"]]:
    """Two paths: one that gives each regime but the first a random episode, and one that takes them in turn."""
    regimes, present = target.regimes, target.law.present
    u = random.uniform(key, (2, regimes))
    when = jnp.arange(target.dates) / jnp.sum(present)
    widths = _SHORTEST * (1 / (regimes * _SHORTEST)) ** u[0]
    inside = jnp.abs(when - u[1, :, None]) < widths[:, None] / 2
    episodes = jnp.zeros(target.dates, jnp.int8)
    for regime in range(1, regimes):
        episodes = jnp.where(inside[regime], regime, episodes)
    return episodes, total((when > u[1, 1:, None]).astype(jnp.int8))


def _held_path(key: Key, target: Target, state: State, wanted: Bool[Array, ""]) -> State:
    """Holds the first of those paths that the model allows, so that each regime starts out fitted to its dates.

    That finds modes in which a regime is narrow, such as years of a rate at its floor, which parameters drawn around
    the whole sample seldom reach.
    """
    context, path, held = target.path_context(state.params), state.path, jnp.asarray(False)
    for candidate in _episodes(key, target):
        usable = wanted & ~held & context.allows(candidate) & target.path_allowed(candidate)
        path, held = jnp.where(usable, candidate, path), held | usable
    return state._replace(path=path, held=jnp.where(held, HELD_SWEEPS, 0).astype(jnp.int32))


def start(key: Key, target: Target, params: Params | None = None, exploring: Bool[Array, ""] | None = None) -> State:
    """A chain's first state, at the given parameters or at dispersed ones, or if `exploring` from a random path."""
    first, second, third = random.split(key, 3)
    params = target.draw_start(first) | jax.tree.map(jnp.asarray, params or {})
    needs_a_path = target.corrected  # otherwise the first block overwrites it unread
    path = paths.first_path(second, target, params) if needs_a_path else jnp.zeros(target.dates, jnp.int8)
    state = target.with_scratch(State(params, path))
    if exploring is None:
        return state
    return _held_path(third, target, state, exploring) if target.regimes > 1 else state._replace(held=jnp.int32(0))
