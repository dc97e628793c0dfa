"""The likelihood and a path for a chain on a `Graph`: summed from the last date back, and then drawn forwards.

With β_t(i) = p(data after t | node i at t), β_{t−1}(i) = Σ_k P(k | i) p(y_t | k, i) β_t(the node that k leads to).
The terms of that sum are the weights of the next regime, so it is chosen for every node on the way, and only the
choices are stored.

Probabilities serve if no β comes near underflow, and logs otherwise. That test never looks at a drawn path. It seldom
fails, since every node can move to whichever regime fits the next date.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxms.backend import elementary
from jaxms.backend.hints import chains_last, everywhere, kept, one_kernel
from jaxms.backend.reductions import invert, largest, least, pick, row, total
from jaxms.backend.trees import Array, Key
from jaxms.hmm.densities import Densities, Factored, Relative, floor, out_of_logs
from jaxms.hmm.recursions import LINEAR, LOG, MAX, Arithmetic, at_date
from jaxms.hmm.states import Edges, Graph
from jaxms.numerics import random

_ERROR = 7  # floors in a β at each date: two from each of three factors of a density, and one from underflow


class _Summed(NamedTuple):
    log_likelihood: Float[Array, "*batch"]
    path: Int[Array, "T *batch"] | None
    betas: Float[Array, "T nodes *batch"] | None
    least_beta: Float[Array, "*batch"]


def _scaled(arithmetic: Arithmetic, source: Any, date: Int[Array, ""], beta: Array) -> Relative:
    """A date's densities over a factor that keeps them and β in range, and the log of that factor."""
    if arithmetic is not LINEAR:
        logs = kept(source.at(date)) if isinstance(source, Factored) else row(source, date)
        top, level = (kept(jax.lax.stop_gradient(largest(own))) for own in (logs, beta))
        return LOG.over(LOG.over(logs, top), level), top + level
    scale, exponent = elementary.binary_scale(kept(total(beta)))
    weights, top = source.at(date, scale)
    return kept(weights), top + exponent.astype(top.dtype) * math.log(2)


def _take(values: Array, places: Int[np.ndarray, "ways nodes"]) -> Array:
    """values[places]. Without ages they only repeat or transpose the values, which costs less than looking them up."""
    (ways, nodes), count, batch = places.shape, len(values), values.shape[1:]
    repeats, order = max(places.size // count, 1), np.arange(count)
    if np.array_equal(places.ravel(), order.repeat(repeats)):
        return jnp.repeat(values, repeats, axis=0).reshape(ways, nodes, *batch)
    if count % ways == 0 and np.array_equal(places, order.reshape(-1, ways).T.repeat(repeats, axis=1)):
        return jnp.repeat(values.reshape(-1, ways, *batch).swapaxes(0, 1), repeats, axis=1)
    return kept(values)[places]  # a copy for each reader, or XLA would store what they look up


def _choose(arithmetic: Arithmetic, terms: Float[Array, "ways nodes *batch"], word: UInt32[Array, "*batch"]) -> Array:
    """All the nodes share one random number, as a path meets only one of them."""
    if arithmetic is MAX:
        return jnp.argmax(terms, axis=0)
    weights = terms if arithmetic is LINEAR else kept(jnp.exp(terms - largest(terms)))
    return invert(weights, random.unit_interval(word, terms.dtype))


def _cross(
    arithmetic: Arithmetic, edges: Edges, chances: Array, weights: Array, beta: Array, word: Array | None
) -> tuple[Float[Array, "nodes *batch"], Int[Array, "nodes *batch"] | None]:
    """β one date back along these edges, and the node that is chosen after each."""

    def terms() -> Array:
        along = arithmetic.times(_take(chances, edges.chance), _take(weights, edges.history))
        return arithmetic.times(along, _take(beta, edges.end))

    ends = edges.end.astype(np.min_scalar_type(-len(beta))).reshape(*edges.end.shape, *[1] * (beta.ndim - 1))
    return arithmetic.total(terms()), None if word is None else pick(ends, _choose(arithmetic, terms(), word))


def _follow(graph: Graph, first: Int[Array, "*batch"], following: Int[Array, "later nodes *batch"]) -> Array:
    """The regimes of the nodes that the choices lead through."""
    regime = graph.layout.regime
    nodes = np.arange(len(regime), dtype=first.dtype).reshape(-1, *[1] * first.ndim)

    def step(node: Array, choices: Array) -> tuple[Array, Array]:
        node = kept(total(jnp.where(nodes == node, choices, 0)))
        return node, node

    visited = jnp.concatenate([first[None], one_kernel(functools.partial(jax.lax.scan, step))(first, following)[1]])
    return sum((visited >= start).astype(jnp.int8) for start in (np.flatnonzero(np.diff(regime)) + 1).tolist())


def _sum_back(
    arithmetic: Arithmetic,
    log_densities: Densities,
    graph: Graph,
    words: UInt32[Array, "T *batch"] | None = None,
    *,
    stores: bool = False,
    in_one_kernel: bool = True,
) -> _Summed:
    """With `words`, the random bits of each date, it also gives a path. A single kernel is not differentiable."""
    layout, linear = graph.layout, arithmetic is LINEAR
    moves, entries = (jnp.exp(logs) if linear else jnp.asarray(logs) for logs in (graph.log_moves, graph.log_entries))
    source = out_of_logs(log_densities) if linear else log_densities

    def back_to_the_first(source: Any, words: Array | None, moves: Array, restarts: Any, last: Array) -> Any:
        def step(carry: tuple[Array, Array], date: Array) -> tuple[tuple[Array, Array], Any]:
            (beta, lowest), word = carry, None if words is None else row(words, date)
            weights, log_factor = _scaled(arithmetic, source, date, beta)
            crossed = _cross(arithmetic, layout.moves, at_date(moves, date), weights, beta, word)
            if restarts is not None:
                fresh, entries = restarts
                entered = _cross(arithmetic, layout.entries, at_date(entries, date), weights, beta, word)
                crossed = jax.tree.map(functools.partial(jnp.where, row(fresh, date)), entered, crossed)
            earlier, following = crossed
            lowest = jnp.minimum(lowest, least(beta)) if linear else lowest
            return (earlier, lowest), (log_factor, following, beta if stores else None)

        dates = jnp.arange(1, log_densities.shape[0], dtype=jnp.int32)
        return jax.lax.scan(step, (last, last[0]), dates, reverse=True)

    last = jnp.full((len(layout.regime), *moves.shape[2:]), 1 if linear else 0, moves.dtype)
    restarts = None if graph.fresh is None else (jnp.asarray(graph.fresh), entries)
    run = one_kernel(back_to_the_first) if in_one_kernel else back_to_the_first
    (beta, lowest), (log_factors, following, betas) = run(source, words, moves, restarts, last)

    weights, log_factor = _scaled(arithmetic, source, jnp.int32(0), beta)
    whole, first = _cross(arithmetic, layout.entries, entries[0], weights, beta, None if words is None else words[0])
    return _Summed(
        log_likelihood=log_factors.sum(axis=0) + log_factor + (jnp.log(whole[0]) if linear else whole[0]),
        path=None if first is None else _follow(graph, first[0], following),
        betas=jnp.concatenate([beta[None], betas]) if stores else None,
        least_beta=jnp.minimum(jnp.minimum(lowest, least(beta)), whole[0]),
    )


def _kept_its_digits(summed: _Summed) -> Bool[Array, ""]:
    dtype = summed.least_beta.dtype
    enough = _ERROR * floor(dtype) / float(jnp.finfo(dtype).eps)
    return everywhere((summed.least_beta > enough) & jnp.isfinite(summed.log_likelihood))


def _exactly(log_densities: Densities, graph: Graph, words: Array | None) -> tuple[Array, Array | None]:
    fast = _sum_back(LINEAR, log_densities, graph, words)
    return jax.lax.cond(
        _kept_its_digits(fast), lambda: fast[:2], lambda: _sum_back(LOG, log_densities, graph, words)[:2]
    )


@chains_last
def quick_log_likelihood(log_densities: Densities, graph: Graph) -> Float[Array, "*batch"]:
    """Not differentiable."""
    return _exactly(log_densities, graph, None)[0]


@chains_last
def path_and_likelihood(key: UInt32[Array, "2 *batch"], log_densities: Densities, graph: Graph) -> tuple[Array, Array]:
    value, path = _exactly(log_densities, graph, random.words(key, log_densities.shape[0]))
    return path, value


def path_and_likelihood_in_logs(key: Key, log_densities: Float[Array, "T S"], graph: Graph) -> tuple[Array, Array]:
    summed = _sum_back(LOG, log_densities, graph, random.words(key, len(log_densities)))
    return summed.path, summed.log_likelihood


def log_likelihood(log_densities: Float[Array, "T S"], graph: Graph) -> Float[Array, ""]:
    """Differentiable."""
    return _sum_back(LOG, log_densities, graph, in_one_kernel=False).log_likelihood


def log_ahead(log_densities: Float[Array, "T S"], graph: Graph) -> Float[Array, "T n"]:
    """log p(data from t on | state_t), each date less a constant."""
    betas: Array = _sum_back(LOG, log_densities, graph, stores=True, in_one_kernel=False).betas
    return jnp.asarray(log_densities)[:, graph.layout.states.history] + betas[:, graph.layout.node]


def most_likely_path(log_densities: Float[Array, "T S"], graph: Graph) -> Int[Array, "T"]:
    unread = jnp.zeros(len(log_densities), jnp.uint32)
    return _sum_back(MAX, log_densities, graph, unread, in_one_kernel=False).path
