"""Where chains start. The more kinds of place they start from, the fewer modes go unseen."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from jaxms.backend.reductions import total
from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random
from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler import paths

HELD_SWEEPS = 3  # enough for the parameters to forget their start, given a path
_SHORTEST = 0.02  # of an episode, as a share of the series


def _episodes(key: Key, target: Target) -> tuple[Int[Array, "N"], Int[Array, "N"]]:
    """Two paths: one that gives each regime but the first a random episode, and one that takes them in turn."""
    regimes, present = target.regimes, target.transitions.present
    u = random.uniform(key, (2, regimes))
    when = jnp.arange(target.dates) / jnp.sum(present)
    widths = _SHORTEST * (1 / (regimes * _SHORTEST)) ** u[0]
    inside = jnp.abs(when - u[1, :, None]) < widths[:, None] / 2
    episodes = jnp.zeros(target.dates, jnp.int8)
    for regime in range(1, regimes):
        episodes = jnp.where(inside[regime], regime, episodes)
    return episodes, total((when > u[1, 1:, None]).astype(jnp.int8))


def _with_episodes(key: Key, target: Target, state: State, wanted: Bool[Array, ""]) -> State:
    """With the first of those paths that the model allows. Holding it fits each regime to its dates.

    That finds modes in which a regime is narrow, such as years of a rate at its floor, which parameters drawn around
    the whole sample seldom reach.
    """
    context, path, found = target.prior.path_context(state.params), state.path, jnp.asarray(False)
    for candidate in _episodes(key, target):
        usable = wanted & ~found & context.allows(candidate) & target.prior.path_allowed(candidate)
        path, found = jnp.where(usable, candidate, path), found | usable
    return state._replace(path=path)


def start(key: Key, target: Target, params: Params | None = None, exploring: Bool[Array, ""] | None = None) -> State:
    """A chain's first state, at the given parameters or at dispersed ones, or if `exploring` from a random path."""
    first, second, third = random.split(key, 3)
    params = target.prior.draw_start(first) | jax.tree.map(jnp.asarray, params or {})
    from_the_filter = target.corrected and not target.equation.filter_is_costly
    needs_a_path = from_the_filter or target.prior.restricts_paths  # otherwise the first block draws one
    state = State(
        params, paths.first_path(second, target, params) if needs_a_path else jnp.full(target.dates, paths.UNDRAWN)
    )
    return state if exploring is None or target.regimes == 1 else _with_episodes(third, target, state, exploring)
