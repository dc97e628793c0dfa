"""Forward filtering and backward sampling, tuned for many chains at once.

The fast kernels work with probabilities, which can underflow. Each knows when that could matter, and then hands over
to `_in_logs`, which is exact for any input. That choice never looks at a drawn path, or it would bias the draws.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, UInt32

from jaxms.backend.kernels import chains_last, everywhere, one_kernel
from jaxms.backend.reductions import invert, largest, total
from jaxms.backend.trees import Array, Key
from jaxms.hmm.recursions import LINEAR, LOG, Moves, at_date, backward, first_states, forward, predict
from jaxms.numerics import elementary, random


def draw_path(key: Key, log_densities: Float[Array, "T S"], moves: Moves, *, sparse: bool = False) -> Int[Array, "T"]:
    """A path from its posterior."""
    if len(moves.log_initial) == 1:
        return jnp.zeros(len(log_densities), jnp.int8)
    if log_densities.shape[1] == 2:
        return _two_regimes(key, log_densities[:, 1] - log_densities[:, 0], moves)
    return _path_alone(key, log_densities, moves)[0]


def draw_path_and_likelihood(
    key: Key, log_densities: Float[Array, "T S"], moves: Moves, *, sparse: bool = False
) -> tuple[Int[Array, "T"], Float[Array, ""]]:
    """A path from its posterior, and the log-likelihood."""
    return _path_and_likelihood(key, log_densities, moves)


def log_likelihood(log_densities: Float[Array, "T S"], moves: Moves, *, sparse: bool = False) -> Float[Array, ""]:
    return _path_and_likelihood(jnp.zeros(2, jnp.uint32), log_densities, moves)[1]


@one_kernel
def _in_logs(
    words: UInt32[Array, "T *lanes"], log_densities: Float[Array, "T S *lanes"], moves: Moves
) -> tuple[Array, Array]:
    def choose(log_weights: Array, word: Array) -> Array:
        return invert(jnp.exp(log_weights - largest(log_weights)), random.unit_interval(word, log_weights.dtype))

    matrices = moves.by_date()
    joint, marginal = forward(LOG, log_densities, matrices, first_states(moves.log_initial, log_densities.shape[1]))
    return backward(LOG, choose, joint, matrices, words), marginal


def _limits(dtype: jnp.dtype) -> tuple[float, float]:
    """With no move rarer than e^−first, a density ratio past e^±second settles its date, and nothing overflows."""
    room, digits = math.log(jnp.finfo(dtype).max) - 1, -math.log(jnp.finfo(dtype).eps)
    rare = (room - digits) / 4
    return rare, 2 * rare + digits


def _no_rare_move(moves: Moves) -> Bool[Array, ""]:
    rarest = -_limits(moves.log_matrices.dtype)[0]
    return everywhere(moves.log_matrices > rarest) & everywhere(moves.log_initial > rarest)


@one_kernel
def _joint(densities: Float[Array, "T S *lanes"], matrices: Array, first: Array) -> Float[Array, "T S *lanes"]:
    """As `recursions.forward`, but carrying the result itself, so that XLA does not compute it once for each use."""

    def step(joint: Array, date: Array) -> tuple[Array, Array]:
        predicted = predict(LINEAR, LINEAR.over(joint, total(joint)), at_date(matrices, date))
        return predicted * jax.lax.dynamic_index_in_dim(densities, date, keepdims=False), joint

    return jax.lax.scan(step, first * densities[0], jnp.arange(1, len(densities) + 1, dtype=jnp.int32))[1]


@one_kernel
def _draw_back(words: UInt32[Array, "T *lanes"], joint: Array, matrices: Array) -> Int[Array, "T *lanes"]:
    return backward(
        LINEAR, lambda weights, word: invert(weights, random.unit_interval(word, joint.dtype)), joint, matrices, words
    )


def _any_states(
    key: UInt32[Array, "2 *lanes"], log_densities: Float[Array, "T S *lanes"], moves: Moves, *, likelihood: bool
) -> tuple[Array, Array | None]:
    """A plain chain with no rare move forgets an underflow at the next date. Histories are checked for one."""
    (length, states), precision = log_densities.shape[:2], jnp.finfo(log_densities.dtype)
    floor, words = float(precision.tiny) / float(precision.eps), random.words(key, length)
    matrices, top = moves.by_date(jnp.exp(moves.log_matrices)), one_kernel(lambda x: largest(x, 1))(log_densities)
    densities = elementary.exp(jnp.maximum(log_densities - top[:, None], math.log(floor) - 1))
    joint = _joint(densities, matrices, jnp.exp(first_states(moves.log_initial, states)))

    def in_probabilities() -> tuple[Array, Array | None]:
        marginal = one_kernel(lambda joint, top: elementary.log(total(joint, 1)) + top)
        return _draw_back(words, joint, matrices), marginal(joint, top).sum(axis=0) if likelihood else None

    def in_logs() -> tuple[Array, Array | None]:
        path, marginal = _in_logs(words, log_densities, moves)
        return path, marginal.sum(axis=0) if likelihood else None

    sound = _no_rare_move(moves) if states == len(moves.log_initial) else everywhere(joint > floor)
    return jax.lax.cond(sound & everywhere(jnp.isfinite(top)), in_probabilities, in_logs)


_path_alone = chains_last(functools.partial(_any_states, likelihood=False))
_path_and_likelihood = chains_last(functools.partial(_any_states, likelihood=True))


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
    limit = _limits(dtype)[1]

    def in_odds() -> Array:
        matrices = moves.by_date(jnp.exp(moves.log_matrices))
        first = jnp.exp(moves.log_initial[1] - moves.log_initial[0])
        odds = _filtered_odds(elementary.exp(jnp.clip(log_ratios, -limit, limit)), matrices, first)
        u = random.unit_interval(words, dtype)
        following = matrices if len(matrices) == 1 else jnp.roll(matrices, -1, axis=0)
        following = jnp.where(
            (jnp.arange(len(odds)) == len(odds) - 1).reshape(-1, *(1,) * (following.ndim - 1)), 1, following
        )
        if_0, if_1 = (u * odds * following[:, 1, j] > (1 - u) * following[:, 0, j] for j in (0, 1))
        return _follow(if_0.astype(jnp.int8) + 2 * if_1.astype(jnp.int8))

    def in_logs() -> Array:
        return _in_logs(words, jnp.stack([jnp.minimum(-log_ratios, 0), jnp.minimum(log_ratios, 0)], axis=1), moves)[0]

    return jax.lax.cond(_no_rare_move(moves), in_odds, in_logs)
