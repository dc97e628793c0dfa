"""Small dense linear algebra. A matrix that is not positive definite gives NaN, which the sweep counts."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend import lapack
from jaxms.backend.hints import everywhere, kept, one_chain, one_kernel
from jaxms.backend.reductions import SHORT, row, total
from jaxms.backend.trees import Array

_UNROLLED = 4  # up to this size scalar formulas beat a LAPACK call per chain, and still compile quickly
_LOOPED = 40  # and up to this size a loop over the columns does
_PANEL = 12
_EXPLODED = 1e24  # no stable matrix of any use has powers so large on their way to zero
_DOUBLINGS = 48  # enough for a spectral radius within 1e-12 of one


def _by_columns(size: int) -> bool:
    """Whether to loop over the columns for all the chains at once, which is not differentiable."""
    return one_chain.value and _UNROLLED < size <= _LOOPED


@one_kernel
def _panel_root(columns: Float[Array, "w n *batch"]) -> Float[Array, "w n *batch"]:
    """Column j of the root is that of the matrix, less the earlier columns weighted by row j, over its pivot."""
    width, size = columns.shape[:2]
    rows = jnp.arange(size, dtype=jnp.int32).reshape(-1, *(1,) * (columns.ndim - 2))

    def step(j: Array, root: Array) -> Array:
        weights = jax.lax.dynamic_slice_in_dim(root, j, 1, axis=1, allow_negative_indices=False)
        column = kept(row(columns, j) - sum(root[k] * weights[k] for k in range(width - 1)))
        scale = kept(1 / jnp.sqrt(row(column, j)))
        return jax.lax.dynamic_update_index_in_dim(root, jnp.where(rows >= j, column * scale, 0), j, 0)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(width), step, jnp.zeros_like(columns))


def _cholesky_by_columns(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """In panels of a few columns, so that little work goes into the zeros above the diagonal."""
    size, columns = matrix.shape[-1], jnp.moveaxis(matrix, (-1, -2), (0, 1))
    width = math.ceil(size / math.ceil(size / _PANEL))
    panels: list[Array] = []
    for first in range(0, size, width):
        panel = columns[first : first + width, first:]
        for earlier in panels:
            below = earlier[:, first - size :]
            panel = kept(panel - sum(column * column[: len(panel), None] for column in below))
        panels.append(_panel_root(panel))
    spread = [jnp.pad(panel, [(0, 0), (size - panel.shape[1], 0), *[(0, 0)] * (matrix.ndim - 2)]) for panel in panels]
    return jnp.moveaxis(jnp.concatenate(spread), (0, 1), (-1, -2))


def _substitute(root: Float[Array, "*#batch n n"], vector: Float[Array, "*#batch n"], transposed: bool) -> Array:
    size, batch = root.shape[-1], np.broadcast_shapes(root.shape[:-2], vector.shape[:-1])
    root = root.reshape((1,) * (len(batch) + 2 - root.ndim) + root.shape)
    columns = jnp.moveaxis(root, (-2, -1) if transposed else (-1, -2), (0, 1))

    @one_kernel
    def solve(columns: Array, rest: Array) -> Array:
        rows = jnp.arange(size, dtype=jnp.int32).reshape(-1, *(1,) * len(batch))

        def step(number: Array, rest: Array) -> Array:
            j = size - 1 - number if transposed else number
            column = row(columns, j)
            solved = kept(row(rest, j) / row(column, j))
            return jnp.where(rows == j, solved, rest - column * solved)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), step, rest)

    return jnp.moveaxis(solve(columns, jnp.moveaxis(jnp.broadcast_to(vector, (*batch, size)), -1, 0)), 0, -1)


def cholesky(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    n = matrix.shape[-1]
    if _by_columns(n):
        return _cholesky_by_columns(matrix)
    if n > _UNROLLED:
        return jnp.vectorize(lapack.cholesky, signature="(n,n)->(n,n)")(matrix)
    root = [[jnp.zeros_like(matrix[..., 0, 0])] * n for _ in range(n)]
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[..., i, j] - sum(root[i][k] * root[j][k] for k in range(j))
            root[i][j] = jnp.sqrt(rest) if i == j else rest / root[j][j]
    return jnp.stack([jnp.stack(row, axis=-1) for row in root], axis=-2)


def solve_lower(
    root: Float[Array, "*#batch n n"], vector: Float[Array, "*#batch n"], *, transposed: bool = False
) -> Float[Array, "*batch n"]:
    """Solves L x = b, or L' x = b. The batch axes broadcast."""
    n = root.shape[-1]
    if _by_columns(n):
        return _substitute(root, vector, transposed)
    if n > _UNROLLED:
        return jnp.vectorize(
            lambda a, b: lapack.solve_lower(a, b[:, None], transposed)[:, 0],
            signature="(n,n),(n)->(n)",
        )(root, vector)
    matrix = root.mT if transposed else root
    solved: dict[int, Array] = {}
    for i in reversed(range(n)) if transposed else range(n):
        solved[i] = (vector[..., i] - sum(matrix[..., i, k] * x for k, x in solved.items())) / matrix[..., i, i]
    return jnp.stack([solved[i] for i in range(n)], axis=-1)


def inverse_lower(root: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    identity = jnp.eye(root.shape[-1], dtype=root.dtype)
    return solve_lower(root[..., None, :, :], identity).mT


def log_diagonal(root: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """The log determinant of a triangular matrix."""
    return sum(jnp.log(root[..., i, i]) for i in range(root.shape[-1]))


def product(a: Float[Array, "*#batch m k"], b: Float[Array, "*#batch k n"]) -> Float[Array, "*batch m n"]:
    """a @ b, written out when the inner size is small."""
    inner = a.shape[-1]
    if not 0 < inner <= SHORT:
        return a @ b
    return sum(a[..., :, k, None] * b[..., None, k, :] for k in range(inner))


def apply(matrix: Float[Array, "*#batch m n"], vector: Float[Array, "*#batch n"]) -> Float[Array, "*batch m"]:
    return product(matrix, vector[..., None])[..., 0]


def squared_norm(x: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    return total(x * x, axis=x.ndim - 1)


class _Doubled(NamedTuple):
    size: Float[Array, ""]  # the squared norm of `power`
    times: Int[Array, ""]
    power: Float[Array, "n n"]
    partial_sum: Float[Array, "n n"] | None


def _doubling(companion: Float[Array, "n n"], noise: Float[Array, "n n"] | None) -> tuple[Array, Bool[Array, ""]]:
    """Further squarings do no harm to a matrix that has settled, so all the chains stop together."""
    small = jnp.finfo(companion.dtype).eps

    def unsettled(now: _Doubled) -> Array:
        undecided = (now.size > small) & (now.size < _EXPLODED)
        return ~everywhere(~undecided) & (now.times < _DOUBLINGS)

    def double(times: Array, power: Array, partial_sum: Array | None) -> _Doubled:
        if partial_sum is not None:
            partial_sum = partial_sum + product(kept(product(power, partial_sum)), power.T)
        power = kept(product(power, power))
        return _Doubled(total(squared_norm(power)), times + 1, power, partial_sum)

    step = one_kernel(double) if one_chain.value and len(companion) <= SHORT else double
    start = _Doubled(total(squared_norm(companion)), jnp.int32(0), companion, noise)
    end = jax.lax.while_loop(unsettled, lambda now: step(now.times, now.power, now.partial_sum), start)
    return end.partial_sum, end.size <= small


def is_stable(companion: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether the powers of the matrix die out, by repeated squaring. No eigenvalue routine lowers for every device."""
    return _doubling(jax.lax.stop_gradient(companion), None)[1]


def stationary_covariance(companion: Float[Array, "n n"], noise: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solution of V = A V A' + Ω for a stable A, by doubling. Differentiable."""
    return jax.lax.custom_linear_solve(
        lambda v: v - companion @ v @ companion.T,
        noise,
        solve=lambda _, b: _doubling(companion, b)[0],
        transpose_solve=lambda _, b: _doubling(companion.T, b)[0],
    )


def step_down(ar: Float[Array, "*batch p"]) -> tuple[Float[Array, "*batch p"], Float[Array, "*batch p p"]]:
    """Partial autocorrelations of an AR(p), and in row t the coefficients that best predict from t values.

    This is the Durbin-Levinson recursion run backwards. The process is stationary if every partial is inside (−1, 1).
    """
    p = ar.shape[-1]
    partials, rows = [], []
    for order in range(p, 0, -1):
        last, rest = ar[..., order - 1 :], ar[..., : order - 1]
        ar = (rest + last * rest[..., ::-1]) / (1 - last * last)
        partials.append(last)
        rows.append(jnp.pad(ar, [(0, 0)] * (ar.ndim - 1) + [(0, p - order + 1)]))
    return jnp.concatenate(partials[::-1], axis=-1), jnp.stack(rows[::-1], axis=-2)


def step_up(partials: Float[Array, "*batch p"]) -> Float[Array, "*batch p"]:
    """AR coefficients from partial autocorrelations."""
    ar = partials[..., :1]
    for order in range(1, partials.shape[-1]):
        last = partials[..., order : order + 1]
        ar = jnp.concatenate([ar - last * ar[..., ::-1], last], axis=-1)
    return ar
