"""Forward filtering and backward sampling, tuned for many chains at once.

The fast kernels work with probabilities, which can underflow. Each knows when that could matter, and then hands over
to `_in_logs`, which is exact for any input.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, UInt32

from jaxms.hmm.recursions import LINEAR, LOG, Moves, at_date, backward, first_states, forward
from jaxms.numerics import random
from jaxms.numerics.lanes import chains_last, one_kernel
from jaxms.numerics.reductions import invert, largest
from jaxms.numerics.trees import Array, Key


def draw_path(key: Key, log_densities: Float[Array, "T S"], moves: Moves) -> Int[Array, "T"]:
    """A path from its posterior."""
    if len(moves.log_initial) == 1:
        return jnp.zeros(len(log_densities), jnp.int8)
    if log_densities.shape[1] == 2:
        return _two_regimes(key, log_densities[:, 1] - log_densities[:, 0], moves)
    return _any_states(key, log_densities, moves)[0]


def draw_path_and_likelihood(
    key: Key, log_densities: Float[Array, "T S"], moves: Moves
) -> tuple[Int[Array, "T"], Float[Array, ""]]:
    """A path from its posterior, and the log-likelihood."""
    return _any_states(key, log_densities, moves)


@one_kernel
def _in_logs(
    words: UInt32[Array, "T *lanes"], log_densities: Float[Array, "T S *lanes"], moves: Moves
) -> tuple[Array, Array]:
    def choose(log_weights: Array, word: Array) -> Array:
        return invert(jnp.exp(log_weights - largest(log_weights)), random.unit_interval(word, log_weights.dtype))

    matrices = moves.by_date()
    joint, marginal = forward(LOG, log_densities, matrices, first_states(moves.log_initial, log_densities.shape[1]))
    return backward(LOG, choose, joint, matrices, words), marginal


def _floor(dtype: jnp.dtype) -> float:
    return float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps)


@one_kernel
def _floored(
    words: UInt32[Array, "T *lanes"], log_densities: Array, matrices: Array, first: Array
) -> tuple[Array, ...]:
    def choose(weights: Array, word: Array) -> Array:
        return invert(weights, random.unit_interval(word, weights.dtype))

    def multiply(carry: tuple[Array, Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        mantissa, exponent = jnp.frexp(carry[0] * inputs[0])  # far cheaper than a logarithm for each date
        return (mantissa, carry[1] + exponent, carry[2] + inputs[1]), None

    top = largest(log_densities, 1)
    joint, marginal = forward(LINEAR, jnp.exp(log_densities - top[:, None]), matrices, first, _floor(top.dtype))
    start = (jnp.ones_like(top[0]), jnp.zeros(top.shape[1:], jnp.int32), jnp.zeros_like(top[0]))
    mantissa, exponent, scale = jax.lax.scan(multiply, start, (marginal, top))[0]
    return backward(LINEAR, choose, joint, matrices, words, _floor(top.dtype)), jnp.log(mantissa) + exponent.astype(
        top.dtype
    ) * math.log(2) + scale


@chains_last
def _any_states(
    key: UInt32[Array, "2 *lanes"], log_densities: Float[Array, "T S *lanes"], moves: Moves
) -> tuple[Array, Array]:
    """Rejection sampling. Weights about to underflow are raised to a floor, which can only overstate a path.

    A drawn path that meets no floor is an exact draw. Any other is rejected, and drawn again in logs.
    """
    length, states = log_densities.shape[:2]
    matrices, first = moves.by_date(jnp.exp(moves.log_matrices)), jnp.exp(first_states(moves.log_initial, states))
    path, log_likelihood = _floored(random.words(key, length), log_densities, matrices, first)
    rejected = path[0] >= len(moves.log_initial)

    def again() -> tuple[Array, Array]:
        new_path, increments = _in_logs(random.words(random.fold_in(key, 1), length), log_densities, moves)
        return jnp.where(rejected, new_path, path), jnp.where(rejected, increments.sum(axis=0), log_likelihood)

    return jax.lax.cond(jnp.any(rejected), again, lambda: (path, log_likelihood))


@one_kernel
def _filtered_odds(
    ratios: Float[Array, "T *lanes"], matrices: Array, first: Float[Array, "*lanes"]
) -> Float[Array, "T *lanes"]:
    def step(predicted: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        odds, matrix = predicted * inputs[0], at_date(matrices, inputs[1])
        return (matrix[0, 1] + odds * matrix[1, 1]) / (matrix[0, 0] + odds * matrix[1, 0]), odds

    return jax.lax.scan(step, first, (ratios, jnp.arange(1, len(ratios) + 1, dtype=jnp.int32)))[1]


@one_kernel
def _follow(choices: Int[Array, "T *lanes"]) -> Int[Array, "T *lanes"]:
    def step(later: Array, choice: Array) -> tuple[Array, Array]:
        return (jnp.where(later == 1, choice >> 1, choice & 1),) * 2

    return jax.lax.scan(step, jnp.zeros_like(choices[0]), choices, reverse=True)[1]


@chains_last
def _two_regimes(
    key: UInt32[Array, "2 *lanes"], log_ratios: Float[Array, "T *lanes"], moves: Moves
) -> Int[Array, "T *lanes"]:
    """Carries the odds of regime 1 alone: one exponential and one division a date.

    Both possible backward choices are settled for all dates at once, so the backward scan only follows them.
    """
    dtype, words = log_ratios.dtype, random.words(key, len(log_ratios))
    # With no probability below e^−rare, a ratio beyond e^±limit settles its date exactly, and nothing overflows.
    room, digits = math.log(jnp.finfo(dtype).max) - 1, -math.log(jnp.finfo(dtype).eps)
    rare = (room - digits) / 4
    limit = 2 * rare + digits

    def in_odds() -> Array:
        matrices = moves.by_date(jnp.exp(moves.log_matrices))
        first = jnp.exp(moves.log_initial[1] - moves.log_initial[0])
        odds = _filtered_odds(jnp.exp(jnp.clip(log_ratios, -limit, limit)), matrices, first)
        u = random.unit_interval(words, dtype)
        following = matrices if len(matrices) == 1 else jnp.roll(matrices, -1, axis=0)
        following = jnp.where(
            (jnp.arange(len(odds)) == len(odds) - 1).reshape(-1, *(1,) * (following.ndim - 1)), 1, following
        )
        if_0, if_1 = (u * odds * following[:, 1, j] > (1 - u) * following[:, 0, j] for j in (0, 1))
        return _follow(if_0.astype(jnp.int8) + 2 * if_1.astype(jnp.int8))

    def in_logs() -> Array:
        return _in_logs(words, jnp.stack([jnp.minimum(-log_ratios, 0), jnp.minimum(log_ratios, 0)], axis=1), moves)[0]

    ordinary = jnp.minimum(jnp.min(moves.log_matrices), jnp.min(moves.log_initial)) > -rare
    return jax.lax.cond(ordinary, in_odds, in_logs)
