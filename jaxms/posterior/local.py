"""Exact single-date updates of the path, for equations whose memory is too long to filter."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import invert, largest, pick
from jaxms.backend.trees import Array, Key
from jaxms.hmm.moves import Moves
from jaxms.numerics import random


class PathContext(NamedTuple):
    """All that bears on a path besides the equation."""

    moves: Moves
    log_allowed: Float[Array, "N K"]  # −inf where a known regime rules another out
    present: Bool[Array, "N"]  # false on padding, whose regimes the transitions' block sums out
    must_visit: Bool[Array, "N"] | None  # if set, these dates must include every regime

    def around(self) -> tuple[Float[Array, "N K K"], Float[Array, "N K K"]]:
        """Log chances of the moves into and out of each date, indexed by the neighbour's regime and then its own."""
        length, regimes = self.log_allowed.shape
        matrices = jnp.broadcast_to(self.moves.by_date(), (length, regimes, regimes))
        matrices = jnp.where(self.present[:, None, None], matrices, 0)
        into = jnp.concatenate([jnp.broadcast_to(self.moves.log_initial, matrices[:1].shape), matrices[1:]])
        return into + self.log_allowed[:, None], jnp.concatenate([matrices[1:].mT, jnp.zeros_like(matrices[:1])])

    def allows(self, path: Int[Array, "N"]) -> Bool[Array, ""]:
        """Whether the path has any chance."""
        from_earlier = pick(jnp.moveaxis(self.around()[0], 1, 0), jnp.roll(path, 1)[:, None])
        return jnp.all(pick(from_earlier.T, path) > -jnp.inf)


def visits_all(path: Int[Array, "N"], dates: Bool[Array, "N"], regimes: int) -> Bool[Array, ""]:
    return jnp.all(jnp.any((path == jnp.arange(regimes, dtype=path.dtype)[:, None]) & dates, axis=1))


def draw_state(log_weights: Float[Array, "S ..."], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    return invert(jnp.exp(log_weights - largest(log_weights)), uniform)


def draw_regime(log_weights: Float[Array, "K ..."], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    return draw_state(log_weights, uniform).astype(jnp.int8)


def spaced_pass(
    key: Key,
    log_densities: Callable[[Int[Array, "N"]], Float[Array, "N"]],
    memory: int,
    path: Int[Array, "N"],
    context: PathContext,
) -> Int[Array, "N"]:
    """Redraws every date from its conditional. Dates more than `memory` apart are independent, so they move together.

    The groups are taken forwards or backwards at random. That makes the pass reversible, so rejecting a result that
    misses a regime is a valid Metropolis step.
    """
    (length, regimes), spacing = context.log_allowed.shape, max(memory, 1) + 1
    u, (into, out_of) = random.uniform(key, (length + 1,)), context.around()

    def update(step: Array, path: Array) -> Array:
        moving = jnp.arange(length) % spacing == jnp.where(u[-1] < 0.5, step, spacing - 1 - step)
        terms = jax.vmap(lambda regime: log_densities(jnp.where(moving, regime, path)))(
            jnp.arange(regimes, dtype=path.dtype)
        )
        padded = jnp.pad(terms, ((0, 0), (0, spacing)))
        affected = sum(padded[:, ahead : ahead + length] for ahead in range(spacing))
        neighbours = pick(into.transpose(1, 2, 0), jnp.roll(path, 1)) + pick(
            out_of.transpose(1, 2, 0), jnp.roll(path, -1)
        )
        return jnp.where(moving, draw_regime(affected + neighbours, u[:-1]), path)

    # Written out, the groups share all that depends on the parameters alone, which saves a GPU most of the kernels.
    loop = functools.partial(jax.lax.fori_loop, 0, spacing, update, path)
    drawn = by_platform(cpu=loop, gpu=functools.partial(loop, unroll=True))
    return (
        drawn if context.must_visit is None else jnp.where(visits_all(drawn, context.must_visit, regimes), drawn, path)
    )


def one_of_the_first(
    key: Key, log_density: Callable[[Array], Float[Array, ""]], count: int, head: Int[Array, "n"], context: PathContext
) -> Int[Array, "n"]:
    """Redraws one of the first `count` dates of a path's `head`, which must reach past all that they bear on."""
    u, regimes = random.uniform(key, (2,)), jnp.arange(context.log_allowed.shape[1], dtype=head.dtype)
    moving = jnp.arange(len(head)) == jnp.floor(u[0] * count)
    into = jnp.moveaxis(context.around()[0][: len(head)], 1, 0)

    def log_weight(regime: Array) -> Array:
        path = jnp.where(moving, regime, head)
        return log_density(path) + jnp.sum(pick(pick(into, jnp.roll(path, 1)[:, None]).T, path))

    return jnp.where(moving, draw_regime(jax.vmap(log_weight)(regimes), u[1]), head)
