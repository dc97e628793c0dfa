"""Sums, maxima and look-ups over short axes, written out so that XLA fuses them with their neighbours."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxms.backend.trees import Array

SHORT = 8


def _fold(pair: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    """No `reduce` is ever emitted: XLA hands those to a library that cannot be called from `one_kernel`."""
    size, part = x.shape[axis], functools.partial(jax.lax.slice_in_dim, x, axis=axis)
    if size <= SHORT:
        return functools.reduce(pair, [jnp.squeeze(part(i, i + 1), axis) for i in range(size)])
    half = size // 2
    folded = _fold(pair, pair(part(0, half), part(half, 2 * half)), axis)
    return pair(folded, jnp.squeeze(part(size - 1, size), axis)) if size % 2 else folded


def total(x: Array, axis: int = 0) -> Array:
    return _fold(jnp.add, x, axis)


def largest(x: Array, axis: int = 0) -> Array:
    return _fold(jnp.maximum, x, axis)


def least(x: Array, axis: int = 0) -> Array:
    """Safe to differentiate, which `jnp.min` is not.

    That finds its winner again by equality, and gives NaN if XLA has worked `x` out twice with different rounding.
    """
    return _fold(lambda a, b: jnp.where(a < b, a, b), x, axis)


def peak(x: Array, axis: int) -> Array:
    """What to take off logs before their exponential. It has no gradient, and takes NumPy arrays too."""
    return (x if isinstance(x, np.ndarray) else jax.lax.stop_gradient(x)).max(axis=axis, keepdims=True)


def log_total(x: Array, axis: int = 0) -> Array:
    """log Σ exp(x). Where every term is −inf, so is the result, and its gradient is zero rather than NaN."""
    top = jax.lax.stop_gradient(largest(x, axis))
    empty = top == -jnp.inf
    terms = jnp.exp(x - jnp.expand_dims(jnp.where(empty, 0, top), axis))
    return top + jnp.log(jnp.where(empty, 1, total(terms, axis)))


def dynamic_rows(x: Array, start: Int[Array, ""], count: int) -> Array:
    """x[start : start + count], without the arithmetic that a negative start would need."""
    return jax.lax.dynamic_slice_in_dim(x, start, count, allow_negative_indices=False)


def sum_in_chunks(added: Callable[..., Array], dated: tuple[Array | None, ...], zero: Array) -> Array:
    """The sum of `added(*rows)` over a few rows of the arrays at a time, which it adds between two stores."""
    chunks, spare = divmod(len(jax.tree.leaves(dated)[0]), SHORT)

    def step(number: Array, sums: Array) -> Array:
        return sums + added(*jax.tree.map(lambda x: dynamic_rows(x, spare + number * SHORT, SHORT), dated))

    first = zero + added(*jax.tree.map(lambda x: x[:spare], dated)) if spare else zero
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(chunks), step, first) if chunks else first


def row(x: Array, index: Int[Array, ""]) -> Array:
    return jnp.squeeze(dynamic_rows(x, index, 1), 0)


def pick(table: Shaped[Array, "n ..."], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """table[index] element by element, where `index` broadcasts against each row of `table`."""
    shape = jnp.broadcast_shapes(table.shape[1:], jnp.shape(index))
    if len(table) > SHORT:
        table = table.reshape(len(table), *(1,) * (len(shape) + 1 - table.ndim), *table.shape[1:])
        index = jnp.broadcast_to(index, shape)[None].astype(jnp.int32)
        return jnp.take_along_axis(table, index, axis=0, mode="promise_in_bounds")[0]
    chosen = jnp.broadcast_to(table[0], shape)
    for number in range(1, len(table)):
        chosen = jnp.where(index == number, table[number], chosen)
    return chosen


def invert(weights: Float[Array, "n ..."], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """A categorical draw by inversion. The weights need not sum to one, and a zero weight is never drawn."""
    if len(weights) > 2 * SHORT:
        whole, running = jax.lax.scan(lambda so_far, next_: (so_far + next_,) * 2, jnp.zeros_like(weights[0]), weights)
        return total((running[:-1] < uniform * whole).astype(jnp.int32))
    sums = [weights[0]]
    for number in range(1, len(weights)):
        sums.append(sums[-1] + weights[number])
    threshold = uniform * sums[-1]
    chosen = jnp.zeros(threshold.shape, jnp.int32)
    for number, below in enumerate(sums[:-1], 1):
        chosen = jnp.where(below < threshold, jnp.int32(number), chosen)
    return chosen
