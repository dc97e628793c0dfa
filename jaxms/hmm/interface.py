"""The public face of the recursions, in probabilities rather than logs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.platforms import double_precision, own_settings
from jaxms.backend.trees import Array, to_numpy
from jaxms.errors import InputError, real_array, whole_number
from jaxms.hmm.long_run import log_stationary
from jaxms.hmm.moves import Moves
from jaxms.hmm.recursions import observed, regime_shares
from jaxms.numerics import random
from jaxms.process import refuse_if_forked

MAX_REGIMES = 64  # paths are signed bytes


class Filtered(NamedTuple):
    """The result of `filter`.

    Attributes:
        log_likelihood: log p(y), with the regimes summed out.
        filtered: The probabilities given the data up to each date.
        predicted: Those given the data before each date.

    Example:
        >>> result = jaxms.hmm.filter(np.log([[0.9, 0.1], [0.8, 0.2], [0.01, 0.99]]), [[0.8, 0.2], [0.3, 0.7]])
        >>> result.predicted[0].round(1).tolist()
        [0.6, 0.4]
    """

    log_likelihood: Float[Array, ""]
    filtered: Float[Array, "T K"]
    predicted: Float[Array, "T K"]  # given the data before each date


def filter(
    log_densities: Float[Array, "T S"], transition: Float[Array, "... K K"], initial: Float[Array, "K"] | None = None
) -> Filtered:
    """Hamilton's filter.

    Returns:
        A `Filtered`.

    Raises:
        InputError: If NumPy arrays have the wrong shapes, or the transitions are no probabilities.

    Example:
        >>> jaxms.hmm.filter(np.log([[0.9, 0.1], [0.8, 0.2], [0.01, 0.99]]), [[0.8, 0.2], [0.3, 0.7]]).filtered.shape
        (3, 2)
    """
    return _call(_filter, log_densities, transition, initial)


def log_likelihood(
    log_densities: Float[Array, "T S"], transition: Float[Array, "... K K"], initial: Float[Array, "K"] | None = None
) -> Float[Array, ""]:
    """log p(y_1, ..., y_T), with the regimes summed out.

    Returns:
        A scalar.

    Raises:
        InputError: If NumPy arrays have the wrong shapes, or the transitions are no probabilities.

    Example:
        >>> print(jaxms.hmm.log_likelihood([[-1.0, -1.0]], [[0.8, 0.2], [0.3, 0.7]]).round(6))
        -1.0
    """
    return _call(_log_likelihood, log_densities, transition, initial, needs_a_path=False)


def smooth(
    log_densities: Float[Array, "T S"], transition: Float[Array, "... K K"], initial: Float[Array, "K"] | None = None
) -> Float[Array, "T K"]:
    """The probability of each regime at each date, given all the data.

    Returns:
        An array of shape (T, K).

    Raises:
        InputError: If NumPy arrays have the wrong shapes, or the transitions are no probabilities.

    Example:
        >>> smoothed = jaxms.hmm.smooth(np.log([[0.9, 0.1], [0.8, 0.2], [0.01, 0.99]]), [[0.8, 0.2], [0.3, 0.7]])
    """
    return _call(_smooth, log_densities, transition, initial)


def viterbi(
    log_densities: Float[Array, "T S"], transition: Float[Array, "... K K"], initial: Float[Array, "K"] | None = None
) -> Int[Array, "T"]:
    """The most probable path.

    Returns:
        An array of shape (T,).

    Raises:
        InputError: If NumPy arrays have the wrong shapes, or the transitions are no probabilities.

    Example:
        >>> jaxms.hmm.viterbi(np.log([[0.9, 0.1], [0.8, 0.2], [0.01, 0.99]]), [[0.8, 0.2], [0.3, 0.7]]).tolist()
        [0, 0, 1]
    """
    return _call(_viterbi, log_densities, transition, initial)


def sample_path(
    key: Array | int,
    log_densities: Float[Array, "T S"],
    transition: Float[Array, "... K K"],
    initial: Float[Array, "K"] | None = None,
) -> Int[Array, "T"]:
    """One path from its posterior, as int8. `key` is a JAX key or a seed. For many paths, `vmap` over keys.

    Returns:
        An array of shape (T,).

    Raises:
        InputError: If NumPy arrays have the wrong shapes, or the transitions are no probabilities.

    Example:
        >>> path = jaxms.hmm.sample_path(0, np.log([[0.9, 0.1], [0.8, 0.2], [0.01, 0.99]]), [[0.8, 0.2], [0.3, 0.7]])
    """
    words = random.as_key(key) if np.ndim(key) or isinstance(key, jax.Array) else None
    if words is None:
        words = random.keys_from_seed(whole_number("key", key, 0), count=1)[0]
    return _call(_sample_path, log_densities, transition, initial, words)


def stationary(transition: Float[Array, "K K"]) -> Float[Array, "K"]:
    """The long-run law. For a reducible chain it is the average of the laws of its closed classes, as in Sims.

    Returns:
        An array of shape (K,).

    Raises:
        InputError: If the rows of a NumPy array are no probabilities.

    Example:
        >>> jaxms.hmm.stationary([[0.8, 0.2], [0.3, 0.7]]).round(1).tolist()
        [0.6, 0.4]
    """
    if isinstance(transition, jax.Array):
        return _stationary(transition)
    refuse_if_forked()
    with double_precision():
        matrix = _probabilities("transition", transition)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"transition has shape {matrix.shape}: give a square matrix.")
        return np.asarray(_stationary(matrix))


def _log(probabilities: Array) -> Array:
    return jnp.where(probabilities == 0, -jnp.inf, jnp.log(jnp.where(probabilities == 0, 1, probabilities)))


def _moves(log_densities: Array, transition: Array, initial: Array | None) -> Moves:
    matrices = _log(transition.astype(log_densities.dtype)).reshape(-1, *transition.shape[-2:])
    return Moves(log_stationary(matrices[0]) if initial is None else _log(initial.astype(matrices.dtype)), matrices)


@jax.jit
@own_settings()
def _stationary(transition: Array) -> Array:
    return jnp.exp(log_stationary(_log(transition)))


@jax.jit
@own_settings()
def _log_likelihood(*inputs: Array) -> Array:
    return _moves(*inputs).log_likelihood(inputs[0])


@jax.jit
@own_settings()
def _filter(*inputs: Array) -> Filtered:
    log_predicted, regimes = _moves(*inputs).log_predicted(inputs[0]), inputs[1].shape[-1]
    log_filtered, increments = observed(log_predicted, inputs[0])
    return Filtered(jnp.sum(increments), regime_shares(log_filtered, regimes), regime_shares(log_predicted, regimes))


@jax.jit
@own_settings()
def _smooth(*inputs: Array) -> Array:
    return regime_shares(_moves(*inputs).forward_backward(inputs[0])[1], inputs[1].shape[-1])


@jax.jit
@own_settings()
def _viterbi(*inputs: Array) -> Array:
    return _moves(*inputs).most_likely_path(inputs[0], jnp.ones(len(inputs[0]), bool))


@jax.jit
@own_settings()
def _sample_path(log_densities: Array, transition: Array, initial: Array | None, key: Array) -> Array:
    return _moves(log_densities, transition, initial).draw_path(log_densities, key)


def _probabilities(name: str, value: Any) -> np.ndarray:
    array = real_array(name, value)
    if array.ndim == 0 or (array < 0).any() or not np.allclose(array.sum(axis=-1), 1, rtol=0, atol=1e-6):
        raise InputError(f"{name} must hold probabilities whose rows sum to one. If its columns do, transpose it.")
    return array


def _check_shapes(densities: tuple[int, ...], transition: tuple[int, ...], initial: tuple[int, ...] | None) -> None:
    if len(densities) != 2 or 0 in densities:
        raise InputError(f"log_densities has shape {densities}: give one row for each date and a column per regime.")
    regimes = transition[-1] if transition else 0
    if transition not in ((regimes, regimes), (densities[0], regimes, regimes)) or regimes > MAX_REGIMES:
        raise InputError(
            f"transition has shape {transition}: give (K, K) or ({densities[0]}, K, K), K <= {MAX_REGIMES}."
        )
    if densities[1] not in (regimes**power for power in range(1, 32)):
        raise InputError(f"log_densities has {densities[1]} columns, but transition has {regimes} regimes.")
    if initial not in (None, (regimes,)):
        raise InputError(f"initial has shape {initial}: give one probability for each of the {regimes} regimes.")


def _call(
    function: Callable[..., Any],
    log_densities: Any,
    transition: Any,
    initial: Any,
    *more: Any,
    needs_a_path: bool = True,
) -> Any:
    given = (log_densities, transition, initial)
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((given, more)))
    if traced or isinstance(log_densities, jax.Array):
        inputs = [None if x is None else jnp.asarray(x) for x in given]
        _check_shapes(*(None if x is None else x.shape for x in inputs))  # type: ignore[arg-type]
        return function(*inputs, *more)

    densities = np.asarray(log_densities)
    densities = densities if densities.dtype == np.float32 else densities.astype(np.float64)
    matrices = _probabilities("transition", transition)
    first = None if initial is None else _probabilities("initial", initial)
    _check_shapes(densities.shape, matrices.shape, None if first is None else first.shape)
    if not (densities < np.inf).all():
        date = np.argwhere(~(densities < np.inf))[0, 0]
        raise InputError(f"log_densities is NaN or +inf at row {date}. For a missing observation, give a row of zeros.")
    refuse_if_forked()
    with double_precision():
        if needs_a_path and _log_likelihood(densities, matrices, first) == -np.inf:
            raise InputError(
                "No path has positive probability: check the zeros in transition, initial and the densities."
            )
        return to_numpy(function(densities, matrices, first, *more))
