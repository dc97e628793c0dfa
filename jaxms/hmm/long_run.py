"""The stationary law of a chain, from the logs of its transition matrix."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import log_total, total
from jaxms.backend.trees import Array

_BY_TREES = 4  # regimes. There are K^(K−1) trees, but they compile to far less than an elimination.


@functools.cache
def _trees(regimes: int) -> Int[np.ndarray, "{regimes}-1 trees {regimes}"]:
    """The moves, as places in the flat matrix, of each spanning tree that leads into each regime."""
    into: list[list[list[int]]] = [[] for _ in range(regimes)]
    for parents in itertools.product(range(regimes), repeat=regimes):
        ends = functools.reduce(lambda now, _: np.take(parents, now), range(regimes), np.arange(regimes))
        if (ends == (root := ends[0])).all():
            into[root].append([i * regimes + j for i, j in enumerate(parents) if i != root])
    return np.array(into, np.int32).T


def _log_weights(rates: Float[Array, "K K"]) -> Float[Array, "K"]:
    """Of an irreducible chain, unnormalised: π_k ∝ Σ over the trees into k of the product of their moves.

    Neither way reads the diagonal or subtracts, so nearly absorbing regimes cost no digits.
    """
    if not 1 < len(rates) <= _BY_TREES:
        return _reduce_states(rates)
    terms = total(jnp.ravel(rates)[_trees(len(rates))])
    return terms[0] if len(terms) == 1 else log_total(terms)


def _reduce_states(rates: Float[Array, "K K"]) -> Float[Array, "K"]:
    """Grassmann, Taksar and Heyman's elimination."""
    inflows = []
    for last in range(len(rates) - 1, 0, -1):
        inflow = rates[:last, last] - log_total(rates[last, :last])
        rates = log_total(jnp.stack([rates[:last, :last], inflow[:, None] + rates[last, :last]]))
        inflows.append(inflow)
    weights = jnp.zeros(1, rates.dtype)
    for inflow in reversed(inflows):
        weights = jnp.append(weights, log_total(weights + inflow))
    return weights


def reachable(possible: Bool[Array, "K K"]) -> Bool[Array, "K K"]:
    """Whether regime j can follow regime i in any number of moves. Takes NumPy or JAX arrays."""
    reach = possible | possible.__array_namespace__().eye(len(possible), dtype=bool)
    for _ in range(math.ceil(math.log2(len(possible)))):
        reach = (reach[:, :, None] & reach[None]).any(axis=1)
    return reach


def log_stationary(log_matrix: Float[Array, "K K"], *, irreducible: bool = False) -> Float[Array, "K"]:
    """The log of π with π P = π. For a reducible chain it is Sims's average of the laws of its closed classes."""
    if irreducible:
        weights = _log_weights(log_matrix)
        return weights - log_total(weights)
    reach = reachable(log_matrix > -jnp.inf)
    recurrent = jnp.all(~reach | reach.T, axis=1)
    leader = recurrent & (jnp.argmax(reach, axis=1) == jnp.arange(len(reach)))
    # Joining the classes through one regime each makes the chain irreducible and keeps the proportions within them.
    hub = leader | ~recurrent
    weights = _log_weights(jnp.where(hub[:, None] & hub, 0, jnp.where(recurrent[:, None], log_matrix, -jnp.inf)))
    within = weights - log_total(jnp.where(reach, weights, -jnp.inf), 1)
    return jnp.where(recurrent, within - jnp.log(jnp.sum(leader).astype(within.dtype)), -jnp.inf)


def log_product(log_matrices: Float[Array, "n K K"]) -> Float[Array, "K K"]:
    """The log of P_1 P_2 ... P_n."""

    def step(partial: Array, matrix: Array) -> tuple[Array, None]:
        return log_total(partial[:, :, None] + matrix, 1), None

    return jax.lax.scan(step, log_matrices[0], log_matrices[1:])[0]


def unreachable_note(start: Bool[Array, "K"], possible: Bool[Array, "K K"]) -> str | None:
    """Names the regimes that no path can reach from where it can `start`, if there are any. Takes NumPy arrays."""
    never = (~(start @ reachable(possible))).nonzero()[0].tolist()
    if not never:
        return None
    return (
        f"Regimes {never} can never occur: the chain starts where it cannot reach them. Give the transitions an "
        "initial law."
    )
