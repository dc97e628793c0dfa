"""Sums along a path, by regime or by move."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxms.backend.lanes import chains_last, one_kernel, stored
from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array

_RUNNING_SUMS = 24  # up to this many, one pass with chains last beats a matrix product
_NARROW, _WIDE = 8, 48  # LLVM unrolls a loop over lanes in between rather than vectorise it, so they are padded


def _accumulate(cells: int, code: Int[Array, "N *lanes"], values: Float[Array, "N F *lanes"]) -> Array:
    labels = jnp.arange(cells, dtype=code.dtype).reshape(-1, *(1,) * code.ndim)

    def step(sums: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        return sums + jnp.where(inputs[0] == labels, inputs[1], 0), None

    shape = jnp.broadcast_shapes(labels.shape, code.shape[1:], values.shape[1:])
    return jax.lax.scan(step, jnp.zeros(shape, values.dtype), (code, values))[0]


def _by_product(cells: int, code: Int[Array, "N *lanes"], values: Float[Array, "N F *lanes"]) -> Array:
    inside = code == jnp.arange(cells, dtype=code.dtype).reshape(-1, *(1,) * code.ndim)
    return jnp.einsum("kn...,nf...->kf...", inside.astype(values.dtype), values)


def _sums(cells: int, code: Int[Array, "N *lanes"], values: Float[Array, "N F *lanes"]) -> Array:
    """The sum of `values` over the dates with each code, in the way that suits the number of lanes."""
    lanes = code.shape[-1] if code.ndim > 1 else 1
    running = one_kernel(functools.partial(_accumulate, cells))
    if lanes <= _NARROW:
        return _by_product(cells, code, values) if values.dtype.kind == "f" else running(code, values)
    padding = [(0, 0)] * code.ndim + [(0, 64 - lanes if lanes < _WIDE else 0)]
    values = stored(values if values.shape[-1] == 1 else jnp.pad(values, padding))
    return running(jnp.pad(code, padding[1:]), values)[..., :lanes]


def sums_by_cell(
    path: Int[Array, "N"], season: Int[Array, "N"] | None, values: Float[Array, "N F"], regimes: int, seasons: int
) -> Float[Array, "V K F"]:
    """The sum of `values` over the dates of each season and regime."""
    cells, code = seasons * regimes, path if season is None else season * regimes + path
    # Adding up date by date loses too many digits in single precision.
    if cells * values.shape[1] <= _RUNNING_SUMS and values.dtype == jnp.float64:
        sums = chains_last(functools.partial(_sums, cells), broadcast=False)(code, values)
    else:
        sums = _by_product(cells, code, values)
    return sums.reshape(seasons, regimes, -1)


def count_moves(
    path: Int[Array, "N"], season: Int[Array, "N"] | None, counted: Array, regimes: int, seasons: int
) -> Int[Array, "V K K"]:
    """How often each move is made into the `counted` dates of each season."""
    cells = seasons * regimes**2

    def codes(path: Array, season: Array | None) -> Array:
        code = path[:-1].astype(jnp.int32) * regimes + path[1:]
        return code if season is None else code + season[1:] * regimes**2

    def kernel(path: Array, season: Array | None, counted: Array) -> Array:
        return _sums(cells, codes(path, season), counted[1:, None])

    counted = jnp.asarray(counted, jnp.int32)
    if cells <= _RUNNING_SUMS:
        counts = chains_last(kernel, broadcast=False)(path, season, counted)
    else:
        counts = jnp.zeros(cells, jnp.int32).at[codes(path, season)].add(counted[1:], mode="promise_in_bounds")
    return counts.reshape(seasons, regimes, regimes)


@chains_last
def relabel_path(labels: Int[Array, "K *lanes"], path: Int[Array, "N *lanes"]) -> Int[Array, "N *lanes"]:
    """labels[path]. Once regimes are well apart the labels rarely change, and then the pass is skipped."""
    unchanged = jnp.all(labels == jax.lax.broadcasted_iota(labels.dtype, labels.shape, 0))
    return jax.lax.cond(unchanged, lambda: path, lambda: pick(labels, path))
