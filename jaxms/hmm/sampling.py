"""Forward filtering and backward sampling, tuned for many chains at once.

The fast kernels work with probabilities, which can underflow. Each knows when that could matter, and then hands over
to `_in_logs`, which is exact for any input. That choice never looks at a drawn path, or it would bias the draws.
Callers say that the moves are `sparse` if some are ruled out. That changes only how soon logs are needed.
With many histories `lookahead` takes their place, and on a GPU `tree` does.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, UInt32

from jaxms.backend import elementary
from jaxms.backend.hints import chains_last, everywhere, kept, one_kernel
from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import invert, largest, row, total
from jaxms.backend.trees import Array, Key
from jaxms.hmm import lookahead, tree
from jaxms.hmm.densities import Densities, Weights, floor, out_of_logs, table
from jaxms.hmm.recursions import LINEAR, LOG, Chain, Matrices, at_date, backward, filter_in_logs, first_states, predict
from jaxms.hmm.states import Graph
from jaxms.numerics import random

_FEW_HISTORIES = 8


def draw_path(moves: Chain, log_densities: Densities, key: Key, *, sparse: bool = False) -> Int[Array, "T"]:
    """A path from its posterior."""
    if len(moves.log_initial) == 1:
        return jnp.zeros(log_densities.shape[0], jnp.int8)

    def on_a_cpu() -> Array:
        if log_densities.shape[1] == 2 and not sparse:
            logs = table(log_densities)
            return _two_regimes(key, logs[:, 1] - logs[:, 0], moves)
        return _cpu_path_and_likelihood(key, log_densities, moves, sparse=sparse)[0]

    return by_platform(cpu=on_a_cpu, gpu=lambda: _gpu_path_and_likelihood(key, log_densities, moves)[0])


def draw_path_and_likelihood(
    moves: Chain, log_densities: Densities, key: Key, *, sparse: bool = False
) -> tuple[Int[Array, "T"], Float[Array, ""]]:
    """A path from its posterior, and the log-likelihood."""
    on_a_cpu = functools.partial(_cpu_path_and_likelihood, sparse=sparse)
    return by_platform(key, log_densities, moves, cpu=on_a_cpu, gpu=_gpu_path_and_likelihood)


def log_likelihood(moves: Chain, log_densities: Densities, *, sparse: bool = False) -> Float[Array, ""]:
    """On a CPU it stores nothing by date. Not differentiable."""

    def on_a_cpu() -> Array:
        if graph := _graph(log_densities, moves, sparse=sparse):
            return lookahead.quick_log_likelihood(log_densities, graph)
        return chains_last(functools.partial(_likelihood, sparse=sparse))(table(log_densities), moves)

    return by_platform(cpu=on_a_cpu, gpu=lambda: _gpu_likelihood(log_densities, moves))


def _graph(log_densities: Densities, moves: Chain, *, sparse: bool) -> Graph | None:
    """If `lookahead` is the faster. With moves ruled out, or in single precision, it would too often need logs."""
    states = log_densities.shape[1]
    if states <= max(len(moves.log_initial), _FEW_HISTORIES) or sparse or moves.log_initial.dtype != jnp.float64:
        return None
    entries = first_states(moves.log_initial, states)[None]
    return Graph(log_entries=entries, log_matrices=moves.by_date()[:, None], histories=states)


def _cpu_path_and_likelihood(key: Key, log_densities: Densities, moves: Chain, *, sparse: bool) -> tuple[Array, Array]:
    if graph := _graph(log_densities, moves, sparse=sparse):
        return lookahead.path_and_likelihood(key, log_densities, graph)
    return chains_last(functools.partial(_path_and_likelihood, sparse=sparse))(key, table(log_densities), moves)


def _gpu_path_and_likelihood(key: Key, densities: Densities, moves: Chain) -> tuple[Array, Array]:
    log_densities = table(densities)
    if tree.suits(log_densities.shape[1], len(moves.log_initial)):
        return tree.path_and_likelihood(key, log_densities, moves)
    path, marginal = _in_logs(random.words(key, len(log_densities)), log_densities, moves)
    return path, marginal.sum()


def _gpu_likelihood(densities: Densities, moves: Chain) -> Float[Array, ""]:
    log_densities = table(densities)
    if tree.suits(log_densities.shape[1], len(moves.log_initial)):
        return tree.log_likelihood(log_densities, moves)
    return filter_in_logs(log_densities, moves)[1].sum()


@one_kernel
def _in_logs(
    words: UInt32[Array, "T *batch"], log_densities: Float[Array, "T S *batch"], moves: Chain
) -> tuple[Array, Array]:
    def choose(log_weights: Array, word: Array) -> Array:
        return invert(jnp.exp(log_weights - largest(log_weights)), random.unit_interval(word, log_weights.dtype))

    joint, marginal = filter_in_logs(log_densities, moves)
    return backward(LOG, choose, joint, moves.by_date(), words), marginal


def _limits(dtype: jnp.dtype) -> tuple[float, float]:
    """With no move rarer than e^−first, a density ratio past e^±second settles its date, and nothing overflows."""
    room, digits = math.log(jnp.finfo(dtype).max) - 1, -math.log(jnp.finfo(dtype).eps)
    rare = (room - digits) / 4
    return rare, 2 * rare + digits


def _no_rare_move(moves: Chain) -> Bool[Array, ""]:
    rarest = -_limits(moves.log_initial.dtype)[0]
    return everywhere(moves.log_floor() > rarest) & everywhere(moves.log_initial > rarest)


def _matrices(moves: Chain, states: int) -> Matrices:
    """With histories, a step already costs no more than their number. Four joint regimes gain nothing either."""
    return moves.factors() if states == len(moves.log_initial) > 4 else moves.probabilities()


class _Filtering(NamedTuple):
    predicted: Float[Array, "S *batch"]
    log_part: Float[Array, "*batch"]  # the likelihood so far is e^log_part times the total of `predicted`
    doubt: Float[Array, "S *batch"] | None  # bounds what underflow has done to `predicted`, in units of the floor


def _filter(
    log_densities: Float[Array, "T S *batch"], moves: Chain, *, sparse: bool, stores: bool
) -> tuple[Float[Array, "T S *batch"] | None, Float[Array, "*batch"], Bool[Array, ""]]:
    """p(state_t, y_t | past) up to a factor if it `stores` them, the log-likelihood, and whether both are exact.

    A plain chain with no rare move forgets an underflow at the next date. Otherwise each state may be wrong by
    twice the floor at each date, as the states sum to between 1 and 2, and the filter carries those errors forward
    too. Their sum at the end bounds the relative error of the likelihood, and so the distance of the paths' law from
    the true one.
    """
    states, precision = log_densities.shape[1], jnp.finfo(log_densities.dtype)
    bounded = sparse or states > len(moves.log_initial)

    @one_kernel
    def run(weights: Weights, matrices: Array, first: Array) -> tuple[_Filtering, Array | None]:
        def step(now: _Filtering, date: Array) -> tuple[_Filtering, Array | None]:
            densities, top = weights.at(date)
            densities = kept(densities) if bounded else densities
            joint, matrix = kept(now.predicted * densities), at_date(matrices, date + 1)
            scale, exponent = elementary.binary_scale(kept(total(joint)))
            doubt = None if now.doubt is None else predict(LINEAR, (now.doubt * densities + 2) * scale, matrix)
            log_part = now.log_part + (top + exponent.astype(top.dtype) * math.log(2))
            following = _Filtering(predict(LINEAR, joint, matrix) * scale, log_part, doubt)
            return following, joint if stores else None

        start = _Filtering(first, jnp.zeros_like(first[0]), 0 * first if bounded else None)
        return jax.lax.scan(step, start, jnp.arange(len(log_densities), dtype=jnp.int32))

    first = jnp.exp(first_states(moves.log_initial, states))
    end, joint = run(out_of_logs(log_densities), _matrices(moves, states), first)
    value = end.log_part + jnp.log(total(end.predicted))
    if end.doubt is None:
        return joint, value, _no_rare_move(moves) & everywhere(jnp.isfinite(value))
    return joint, value, everywhere((total(end.doubt) < precision.eps / floor(first.dtype)) & jnp.isfinite(value))


@one_kernel
def _draw_back(words: UInt32[Array, "T *batch"], joint: Array, matrices: Array) -> Int[Array, "T *batch"]:
    def choose(weights: Array, word: Array) -> Array:
        return invert(weights, random.unit_interval(word, joint.dtype))

    return backward(LINEAR, choose, joint, matrices, words)


def _path_and_likelihood(
    key: UInt32[Array, "2 *batch"], log_densities: Float[Array, "T S *batch"], moves: Chain, *, sparse: bool
) -> tuple[Array, Array]:
    words = random.words(key, len(log_densities))
    joint, value, exact = _filter(log_densities, moves, sparse=sparse, stores=True)

    def in_probabilities() -> tuple[Array, Array]:
        return _draw_back(words, joint, _matrices(moves, log_densities.shape[1])), value

    def in_logs() -> tuple[Array, Array]:
        path, marginal = _in_logs(words, log_densities, moves)
        return path, marginal.sum(axis=0)

    return jax.lax.cond(exact, in_probabilities, in_logs)


def _likelihood(log_densities: Float[Array, "T S *batch"], moves: Chain, *, sparse: bool) -> Float[Array, "*batch"]:
    _, value, exact = _filter(log_densities, moves, sparse=sparse, stores=False)
    return jax.lax.cond(exact, lambda: value, lambda: filter_in_logs(log_densities, moves)[1].sum(axis=0))


@one_kernel
def _filtered_odds(
    log_ratios: Float[Array, "T *batch"], matrices: Array, first: Float[Array, "*batch"]
) -> Float[Array, "T *batch"]:
    limit = _limits(log_ratios.dtype)[1]

    def step(odds: Array, date: Array) -> tuple[Array, Array]:
        """One expression, since with few chains a step takes as long as its chain of stores and loads."""
        matrix = at_date(matrices, date)
        predicted = (matrix[0, 1] + odds * matrix[1, 1]) / (matrix[0, 0] + odds * matrix[1, 0])
        log_ratio = elementary.at_least(elementary.at_most(row(log_ratios, date), limit), -limit)
        odds = kept(jnp.where(date == 0, odds, predicted) * elementary.exp(log_ratio))
        return odds, odds

    return jax.lax.scan(step, first, jnp.arange(len(log_ratios), dtype=jnp.int32))[1]


@one_kernel
def _back_from_odds(
    words: UInt32[Array, "T *batch"], odds: Float[Array, "T *batch"], matrices: Array
) -> Int[Array, "T *batch"]:
    def step(later: Array, date: Array) -> tuple[Array, Array]:
        """Both answers are worked out first, so that only a choice between them waits for the later date."""
        matrix = jnp.where(date == len(odds) - 1, 1, at_date(matrices, date + 1))
        u = random.unit_interval(row(words, date), odds.dtype)
        before_0, before_1 = (u * row(odds, date) * matrix[1, j] > (1 - u) * matrix[0, j] for j in (0, 1))
        regime = kept(jnp.where(later == 1, before_1, before_0).astype(jnp.int8))
        return regime, regime

    dates = jnp.arange(len(odds), dtype=jnp.int32)
    return jax.lax.scan(step, jnp.zeros(odds.shape[1:], jnp.int8), dates, reverse=True)[1]


@chains_last
def _two_regimes(
    key: UInt32[Array, "2 *batch"], log_ratios: Float[Array, "T *batch"], moves: Chain
) -> Int[Array, "T *batch"]:
    """Carries the odds of regime 1 alone: one exponential and one division a date."""
    words = random.words(key, len(log_ratios))

    def in_odds() -> Array:
        matrices = moves.probabilities()
        first = jnp.exp(moves.log_initial[1] - moves.log_initial[0])
        return _back_from_odds(words, _filtered_odds(log_ratios, matrices, first), matrices)

    def in_logs() -> Array:
        return _in_logs(words, jnp.stack([jnp.minimum(-log_ratios, 0), jnp.minimum(log_ratios, 0)], axis=1), moves)[0]

    return jax.lax.cond(_no_rare_move(moves), in_odds, in_logs)
