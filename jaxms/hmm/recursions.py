"""The forward and backward recursions, written once for three kinds of arithmetic.

A state is a history (s_t, s_{t−1}, ..., s_{t−m}) of K regimes, numbered with s_t as its leading digit, so there are
S = K^(m+1) states and m = 0 is the plain chain. Each has only K predecessors, and no S by S matrix is ever formed.
Arrays may carry trailing batch axes, such as the chains.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.hints import kept
from jaxms.backend.reductions import SHORT, largest, log_total, pick, row, total
from jaxms.backend.trees import Array

Matrices: TypeAlias = Any  # an array of matrices, or a tuple of them whose Kronecker product is meant


class Chain(NamedTuple):
    """The arrays of a Markov chain. `log_matrices[season[t]]` governs the move into date t."""

    log_initial: Float[Array, "K *batch"]
    log_matrices: Float[Array, "V K K *batch"]
    season: Int[Array, "T *batch"] | None = None  # None: one matrix for all dates, or one for each

    def by_date(self, matrices: Float[Array, "V K K *batch"] | None = None) -> Float[Array, "#T K K *batch"]:
        """`matrices`, by default the logs, with one for each date, or a single one if they do not vary."""
        matrices = self.log_matrices if matrices is None else matrices
        if self.season is None or len(matrices) == 1:
            return matrices
        return pick(matrices[:, None], self.season[:, None, None])

    def probabilities(self) -> Float[Array, "#T K K *batch"]:
        return self.by_date(jnp.exp(self.log_matrices))

    def log_floor(self) -> Float[Array, "..."]:
        """Values whose least is no more than the log of the rarest move."""
        return self.log_matrices

    def factors(self) -> "Matrices":
        """`probabilities`, or those of each process if the regimes are joint ones."""
        return self.probabilities()


class Arithmetic(NamedTuple):
    total: Callable[..., Array]
    times: Callable[[Array, Array], Array]
    over: Callable[[Array, Array], Array]


def _log_ratio(a: Array, b: Array) -> Array:
    return a - jnp.where(b == -jnp.inf, 0, b)  # impossible data keep a likelihood of −inf, not NaN


LINEAR = Arithmetic(total, jnp.multiply, lambda a, b: a * (1 / b))
LOG = Arithmetic(log_total, jnp.add, _log_ratio)
MAX = Arithmetic(largest, jnp.add, _log_ratio)


@functools.cache
def histories(regimes: int, memory: int) -> Int[np.ndarray, "S {memory}+1"]:
    """Row i holds (s_t, ..., s_{t−m}) of state i.

    Returns:
        An array with a row for each of the K^(m+1) histories.

    Example:
        >>> jaxms.hmm.histories(2, 1).tolist()
        [[0, 0], [0, 1], [1, 0], [1, 1]]
    """
    return np.arange(regimes ** (memory + 1))[:, None] // regimes ** np.arange(memory, -1, -1) % regimes


def path_states(path: Int[Array, "T"], regimes: int, memory: int) -> Int[Array, "T"]:
    """The state at each date of a path, with regime 0 standing in before it starts."""
    padded = jnp.pad(path.astype(jnp.int32), (memory, 0))
    return sum(padded[lag : lag + len(path)] * regimes**lag for lag in range(memory + 1))


def at_date(matrices: Matrices, date: Int[Array, ""]) -> Matrices:
    return jax.tree.map(lambda own: own[0] if len(own) == 1 else row(own, date), matrices)


def first_states(log_initial: Float[Array, "K *batch"], states: int) -> Float[Array, "S *batch"]:
    """The log law of the first state. The regimes before the first date are placeholders, spread evenly."""
    older = states // len(log_initial)
    return jnp.repeat(log_initial, older, axis=0) - np.log(older).item()


def predict(arithmetic: Arithmetic, filtered: Float[Array, "S *batch"], matrix: Matrices) -> Float[Array, "S *batch"]:
    """The law of the next state."""
    regimes, batch = len(matrix), filtered.shape[1:]
    if isinstance(matrix, tuple):  # each process in turn moves the leading digit, and puts it last
        for own in matrix:
            grouped = kept(filtered).reshape(len(own), -1, 1, *batch)
            filtered = arithmetic.total(arithmetic.times(grouped, own[:, None])).reshape(-1, *batch)
        return filtered
    if len(filtered) == regimes:
        return arithmetic.total(arithmetic.times(filtered[:, None], matrix))
    return extend(arithmetic, arithmetic.total(filtered.reshape(-1, regimes, *batch), 1), matrix)


def extend(arithmetic: Arithmetic, recent: Float[Array, "H *batch"], matrix: Float[Array, "K K *batch"]) -> Array:
    """The law of the next state from that of the recent regimes, once the oldest is summed out."""
    batch = recent.shape[1:]
    return arithmetic.times(jnp.swapaxes(matrix, 0, 1)[:, :, None], recent.reshape(len(matrix), -1, *batch)).reshape(
        -1, *batch
    )


def forward(
    arithmetic: Arithmetic,
    densities: Float[Array, "T S *batch"],
    matrices: Float[Array, "#T K K *batch"],
    first: Float[Array, "S *batch"],
) -> tuple[Float[Array, "T S *batch"], Float[Array, "T *batch"]]:
    """p(state_t, y_t | past) for every date, and its total over states, which is p(y_t | past)."""

    def step(predicted: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        density, next_date = inputs
        joint = arithmetic.times(predicted, density)
        marginal = kept(arithmetic.total(joint))
        return predict(arithmetic, arithmetic.over(joint, marginal), at_date(matrices, next_date)), (joint, marginal)

    return jax.lax.scan(step, first, (densities, jnp.arange(1, len(densities) + 1, dtype=jnp.int32)))[1]


def filter_in_logs(log_densities: Float[Array, "T S *batch"], chain: Chain) -> tuple[Array, Array]:
    return forward(LOG, log_densities, chain.by_date(), first_states(chain.log_initial, log_densities.shape[1]))


def _into(arithmetic: Arithmetic, columns: Matrices, later: Int[Array, "*batch"]) -> Float[Array, "K *batch"]:
    """The chance of moving into regime `later` from each."""
    if not isinstance(columns, tuple):
        return pick(columns, later)
    *slower, last = columns
    size = jnp.int32(len(last))
    own = pick(last, jax.lax.rem(later, size))
    if not slower:
        return own
    return arithmetic.times(_into(arithmetic, tuple(slower), jax.lax.div(later, size))[:, None], own).reshape(
        -1, *own.shape[1:]
    )


def backward(
    arithmetic: Arithmetic,
    choose: Callable[[Array, Array], Int[Array, "*batch"]],
    joint: Float[Array, "T S *batch"],
    matrices: Matrices,
    noise: Array,
) -> Int[Array, "T *batch"]:
    """A path from the last date to the first, each state picked by `choose(weights, noise[t])`."""
    length, states, *batch = joint.shape
    regimes = math.prod(own.shape[1] for own in jax.tree.leaves(matrices))
    columns = jax.tree.map(lambda own: jnp.swapaxes(own, 1, 2), matrices)
    older = jnp.int32(states // regimes)

    def regime_of(state: Array) -> Array:
        return jax.lax.div(state, older).astype(jnp.int8)

    def step(later: Array, date: Array) -> tuple[Array, Array]:
        here = row(joint, date)
        if states == regimes:
            weights, base = arithmetic.times(here, _into(arithmetic, at_date(columns, date + 1), later)), jnp.int32(0)
        else:
            recent = jax.lax.rem(later, older)
            weights, base = pick(here.reshape(-1, regimes, *batch), recent), recent * regimes
        if regimes > SHORT:  # they were gathered, and the choice would gather them again for each of its comparisons
            weights = kept(weights)
        chosen = kept(base + choose(weights, row(noise, date)))
        return chosen, regime_of(chosen)

    last, dates = choose(joint[-1], noise[-1]), jnp.arange(length - 1, dtype=jnp.int32)
    return jnp.concatenate([jax.lax.scan(step, last, dates, reverse=True)[1], regime_of(last)[None]])


def log_smoother(log_filtered: Float[Array, "T S"], matrices: Float[Array, "#T K K"]) -> Float[Array, "T S"]:
    """Log probabilities of the states given all the data."""
    (length, states), regimes = log_filtered.shape, matrices.shape[1]

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        filtered, next_date = inputs
        matrix = at_date(matrices, next_date)
        if states == regimes:
            smoothed = filtered + log_total(matrix + LOG.over(later, predict(LOG, filtered, matrix)), 1)
        else:
            grouped = filtered.reshape(-1, regimes)
            recent = log_total(later.reshape(regimes, -1))
            smoothed = (grouped + LOG.over(recent, log_total(grouped, 1))[:, None]).ravel()
        smoothed = LOG.over(smoothed, log_total(smoothed))  # or rounding would build up over long series
        return smoothed, smoothed

    earlier = jax.lax.scan(step, log_filtered[-1], (log_filtered[:-1], jnp.arange(1, length)), reverse=True)[1]
    return jnp.concatenate([earlier, log_filtered[-1:]])


def regime_shares(log_states: Float[Array, "*batch S"], regimes: int) -> Float[Array, "*batch K"]:
    """Probabilities of the current regime from log probabilities of the states."""
    return jnp.exp(log_states).reshape(*log_states.shape[:-1], regimes, -1).sum(axis=-1)


def observed(
    log_predicted: Float[Array, "T S"], log_densities: Float[Array, "T S"]
) -> tuple[Float[Array, "T S"], Float[Array, "T"]]:
    """Log filtered probabilities of the states, and log p(y_t | past)."""
    joint = log_predicted + log_densities
    marginal = log_total(joint, 1)
    return LOG.over(joint, marginal[:, None]), marginal


def staying_unless(present: Bool[Array, "T"], log_matrices: Float[Array, "#T *ages K K"]) -> Array:
    """At the other dates a path stays where it is at no cost, so they have no bearing on the likeliest one."""
    staying = np.where(np.eye(log_matrices.shape[-1]), 0, -np.inf)
    return jnp.where(present.reshape(-1, *(1,) * (log_matrices.ndim - 1)), log_matrices, staying)
