"""The likelihood and a path in about log N steps that each cover all the dates, for GPUs.

A block of dates has a matrix: the log density of its data and of ending in state j, given state i before it. Pairs of
neighbours multiply up to one matrix for the whole series. A path is then drawn from the top down: given the states at
both ends of a pair, the one between them has the weights left[i, ·] + right[·, j]. All is in logs, so it is exact for
any input. A state here is the last m regimes, with m at least one, and a first block holds m dates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.reductions import invert, largest, log_total, pick
from jaxms.backend.trees import Array, Key
from jaxms.hmm.recursions import Moves, histories
from jaxms.numerics import random

_MOST_STATES = 16  # the work grows with their cube, and beyond this a loop over the dates does less harm


def _span(states: int, regimes: int) -> int:
    return 1 if states == regimes else round(np.log(states) / np.log(regimes)) - 1


def suits(states: int, regimes: int) -> bool:
    """For a filter with so many histories of so many regimes."""
    return regimes ** _span(states, regimes) <= _MOST_STATES


def _leaves(log_densities: Float[Array, "T S"], moves: Moves) -> Float[Array, "n H H"]:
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


class _Tree(NamedTuple):
    pairs: list[Float[Array, "n 2 H H"]]  # of each level, from the leaves up
    top: Float[Array, "H H"]
    log_likelihood: Float[Array, ""]


def _grow(blocks: Float[Array, "n H H"]) -> _Tree:
    size, levels, offsets = blocks.shape[-1], [], jnp.zeros(len(blocks), blocks.dtype)
    identity = np.where(np.eye(size), 0, -np.inf).astype(blocks.dtype)
    while len(blocks) > 1:
        if len(blocks) % 2:
            blocks, offsets = jnp.concatenate([blocks, identity[None]]), jnp.pad(offsets, (0, 1))
        # Kept near zero, or a long series would cost float32 the digits that tell the states apart.
        peaks = largest(largest(blocks, 2), 1)
        peaks = jnp.where(peaks == -jnp.inf, 0, peaks)
        pairs = (blocks - peaks[:, None, None]).reshape(-1, 2, size, size)
        blocks = log_total(pairs[:, 0, :, :, None] + pairs[:, 1, None], 2)
        offsets = (offsets + peaks)[0::2] + (offsets + peaks)[1::2]
        levels.append(pairs)
    # The regimes before the first date are placeholders, spread evenly.
    return _Tree(levels, blocks[0], offsets[0] + log_total(log_total(blocks[0])) - np.log(size).item())


def _choose(log_weights: Float[Array, "H ..."], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    return invert(jnp.exp(log_weights - largest(log_weights)), uniform)


def _descend(key: Key, tree: _Tree) -> Int[Array, "n"]:
    """The state at the end of each leaf."""
    u = random.uniform(key, (2 + sum(map(len, tree.pairs)),))
    ends = _choose(log_total(tree.top), u[0])[None]
    origin, used = _choose(pick(tree.top.T, ends), u[1])[None], 2
    for pairs in reversed(tree.pairs):
        ends = ends[: len(pairs)]
        starts = jnp.concatenate([origin, ends[:-1]])
        left, right = pick(pairs[:, 0].transpose(1, 2, 0), starts), pick(pairs[:, 1].transpose(2, 1, 0), ends)
        middles = _choose(left + right, u[used : used + len(pairs)])
        ends, used = jnp.stack([middles, ends], axis=1).ravel(), used + len(pairs)
    return ends


def log_likelihood(log_densities: Float[Array, "T S"], moves: Moves) -> Float[Array, ""]:
    return _grow(_leaves(log_densities, moves)).log_likelihood


def path_and_likelihood(
    key: Key, log_densities: Float[Array, "T S"], moves: Moves
) -> tuple[Int[Array, "T"], Float[Array, ""]]:
    regimes, tree = len(moves.log_initial), _grow(_leaves(log_densities, moves))
    oldest_first = histories(regimes, _span(log_densities.shape[1], regimes) - 1)[:, ::-1].astype(np.int8)
    path = jnp.asarray(oldest_first)[_descend(key, tree)].ravel()
    return path[: len(log_densities)], tree.log_likelihood
