"""The likelihood and a path in about log N steps that each cover all the dates, for GPUs.

A block of dates has a matrix: the log density of its data and of ending in state j, given state i before it. Pairs of
neighbours multiply up to one matrix for the whole series. A path is then drawn from the top down: given the states at
both ends of a pair, the one between them has the weights left[i, ·] + right[·, j]. All is in logs, so it is exact for
any input. A state here is the last m regimes, with m at least one, and a first block holds m dates. With duration
dependence it is a node of the `Graph`, and a first block is one date.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Key
from jaxms.hmm.recursions import Chain, histories
from jaxms.hmm.states import Edges, Graph
from jaxms.numerics import random

_MOST_STATES = 16  # the work grows with their cube, and beyond this a loop over the dates does less harm
_MOST_NODES = 64  # of a graph, whose loop has more kernels a date
_RECENTRED = 4  # levels between shifts of each block towards zero, without which float32 would lose its digits


def _span(states: int, regimes: int) -> int:
    return 1 if states == regimes else round(np.log(states) / np.log(regimes)) - 1


def suits(states: int, regimes: int) -> bool:
    """For a filter with so many histories of so many regimes."""
    return regimes ** _span(states, regimes) <= _MOST_STATES


def _leaves(log_densities: Float[Array, "T S"], moves: Chain) -> Float[Array, "n H H"]:
    (length, states), regimes = log_densities.shape, len(moves.log_initial)
    span, first = _span(states, regimes), (np.arange(length) == 0)[:, None, None]
    log_moves = jnp.where(first, moves.log_initial, moves.by_date()).mT  # by the later regime, and then the earlier
    terms = log_densities.reshape(length, regimes, -1) + jnp.repeat(log_moves, regimes ** (span - 1), axis=2)
    if span == 1:
        return terms.mT
    # Dates that only fill the last block are surely in regime 0.
    filler = np.where(np.arange(regimes)[:, None] == 0, 0, -np.inf).astype(terms.dtype)
    terms = jnp.concatenate([terms, jnp.broadcast_to(filler, (-length % span, *terms.shape[1:]))])
    terms, ends = terms.reshape(-1, span, states), np.arange(regimes**span)
    both = ends[:, None] + ends * regimes**span  # the regimes of two blocks as one number, the latest leading
    return sum(terms[:, date, both // regimes**date % states] for date in range(span))


def suits_graph(graph: Graph) -> bool:
    return len(graph.layout.regime) <= _MOST_NODES


def _leaves_on(log_densities: Float[Array, "T S"], graph: Graph) -> Float[Array, "T nodes nodes"]:
    nodes = np.arange(len(graph.layout.regime))

    def matrices(edges: Edges, log_chances: Array) -> Array:
        """No two ways out of a node have the same end."""
        leads = edges.end[:, :, None] == nodes
        way, start = leads.argmax(axis=0), np.arange(edges.end.shape[1])[:, None]
        terms = jnp.asarray(log_chances)[:, edges.chance[way, start]] + log_densities[:, edges.history[way, start]]
        return jnp.where(leads.any(axis=0), terms, -jnp.inf)

    fresh = (np.arange(len(log_densities)) == 0) | (False if graph.fresh is None else graph.fresh)
    entering, moving = matrices(graph.layout.entries, graph.log_entries), matrices(graph.layout.moves, graph.log_moves)
    return jnp.where(fresh[:, None, None], entering, moving)


class _Tree(NamedTuple):
    pairs: list[Float[Array, "n 2 H H"]]  # of each level, from the leaves up
    top: Float[Array, "H H"]
    log_likelihood: Float[Array, ""]


def _scaled(logs: list[Array]) -> tuple[Array, list[Array]]:
    """The largest, and each over that. They come as a list, since XLA would store a stack."""
    lowest: Array = np.asarray(jnp.finfo(logs[0].dtype).min)
    top = functools.reduce(jnp.maximum, logs, lowest)
    return top, [jnp.exp(own - top) for own in logs]


def _log_sum(logs: list[Array]) -> Array:
    top, weights = _scaled(logs)
    return top + jnp.log(sum(weights))


def _choose(logs: list[Array], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    *sums, whole = itertools.accumulate(_scaled(logs)[1])
    return sum((own < uniform * whole for own in sums), jnp.int32(0))


def _product(left: Float[Array, "n H H"], right: Float[Array, "n H H"]) -> Float[Array, "n H H"]:
    """In logs. Written out it is one kernel, but with many states it would take minutes to compile."""
    if left.shape[1] > _MOST_STATES:
        return jax.nn.logsumexp(left[..., None] + right[:, None], axis=2)
    return _log_sum([left[:, :, k, None] + right[:, None, k] for k in range(left.shape[1])])


def _grow(blocks: Float[Array, "n H H"]) -> _Tree:
    (count, size, _), levels, offset = blocks.shape, [], jnp.zeros((), blocks.dtype)
    identity = np.where(np.eye(size), 0, -np.inf).astype(blocks.dtype)
    depth = (count - 1).bit_length()
    blocks = jnp.concatenate([blocks, jnp.broadcast_to(identity, (2**depth - count, size, size))])
    for level in range(depth):
        if level % _RECENTRED == 0:
            peaks = jnp.nan_to_num(blocks.max(axis=(1, 2)), nan=jnp.nan, neginf=0)
            blocks, offset = blocks - peaks[:, None, None], offset + peaks.sum()
        pairs = jax.lax.optimization_barrier(blocks).reshape(-1, 2, size, size)  # or XLA cuts a level into pieces
        blocks = _product(pairs[:, 0], pairs[:, 1])
        levels.append(pairs)
    # The regimes before the first date are placeholders, spread evenly.
    return _Tree(levels, blocks[0], offset + log_total(log_total(blocks[0])) - np.log(size).item())


def _descend(key: Key, tree: _Tree) -> Int[Array, "n"]:
    """The state at the end of each leaf."""
    size = len(tree.top)
    noise = random.uniform(key, (2 + sum(map(len, tree.pairs)), *[size] * (size > _MOST_STATES)))

    def choose(log_weight: Callable[[Any], Array], noise: Array) -> Array:
        """Among few states by inversion, which is elementwise, and among many by Gumbel's trick."""
        if size <= _MOST_STATES:
            return _choose([log_weight(state) for state in range(size)], noise)
        logs = jax.vmap(log_weight, out_axes=-1)(np.arange(size, dtype=np.int32))
        return jnp.argmax(logs - jnp.log(-jnp.log(noise)), axis=-1).astype(jnp.int32)

    def middles(pairs: Array, own: np.ndarray, starts: Array, ends: Array) -> Array:
        look_up = functools.partial(
            jnp.take, pairs.ravel(), mode="clip"
        )  # XLA would store several indices to join them
        left_row, right_column = (2 * own * size + starts) * size, (2 * own + 1) * size**2 + ends
        return choose(lambda k: look_up(left_row + k) + look_up(right_column + k * size), noise[1 + len(pairs) + own])

    totals = log_total(tree.top)
    end = choose(lambda state: totals[state], noise[0])
    bounds = jnp.stack([choose(lambda state: tree.top[state, end], noise[1]), end])
    for pairs in reversed(tree.pairs):
        # Each pair is looked at twice, for its start and its middle, so that a level is one elementwise kernel.
        places = np.arange(2 * len(pairs) + 1)
        own, bounds = np.minimum(places // 2, len(pairs) - 1), jax.lax.optimization_barrier(bounds)
        bounds = jnp.where(places % 2, middles(pairs, own, bounds[own], bounds[own + 1]), bounds[places // 2])
    return bounds[1:]


def log_likelihood(log_densities: Float[Array, "T S"], moves: Chain) -> Float[Array, ""]:
    return _grow(_leaves(log_densities, moves)).log_likelihood


def path_and_likelihood(
    key: Key, log_densities: Float[Array, "T S"], moves: Chain
) -> tuple[Int[Array, "T"], Float[Array, ""]]:
    regimes, tree = len(moves.log_initial), _grow(_leaves(log_densities, moves))
    oldest_first = histories(regimes, _span(log_densities.shape[1], regimes) - 1)[:, ::-1].astype(np.int8)
    path = jnp.asarray(oldest_first)[_descend(key, tree)].ravel()
    return path[: len(log_densities)], tree.log_likelihood


def log_likelihood_on(log_densities: Float[Array, "T S"], graph: Graph) -> Float[Array, ""]:
    return _grow(_leaves_on(log_densities, graph)).log_likelihood


def path_and_likelihood_on(
    key: Key, log_densities: Float[Array, "T S"], graph: Graph
) -> tuple[Int[Array, "T"], Float[Array, ""]]:
    tree = _grow(_leaves_on(log_densities, graph))
    path = jnp.asarray(graph.layout.regime, jnp.int8)[_descend(key, tree)]
    return path[: len(log_densities)], tree.log_likelihood
