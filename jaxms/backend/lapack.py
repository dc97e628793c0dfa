"""Factorisations of one matrix, which under `vmap` on a CPU become a loop over the matrices.

JAX's batched LAPACK calls hand their matrices to XLA's thread pool and wait. They run in that same pool, so once there
is such a call on every core, as there is with a tile on each, none can finish and the process hangs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from jaxms.backend.platforms import full_precision
from jaxms.backend.trees import Array


@functools.cache
def link() -> None:
    """jaxlib finds LAPACK's routines only when it first lowers one. A stored program would call a null pointer."""
    jax.jit(jnp.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), jnp.float32)).lower(lowering_platforms=("cpu",))


def _one_at_a_time(plain: Callable[..., Array]) -> Callable[..., Array]:
    """`plain` takes a matrix, and perhaps columns to solve for. Those that share their matrix are solved together."""
    single = custom_vmap(plain)

    @single.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        if not batched[0]:
            columns = jnp.moveaxis(args[1], 0, -1)
            return jnp.moveaxis(single(args[0], columns.reshape(len(columns), -1)).reshape(columns.shape), -1, 0), True

        def loop(*args: Array) -> Array:
            return jax.lax.map(lambda own: single(*own), args)

        whole = (
            x if mapped else jnp.broadcast_to(x, (size, *x.shape)) for x, mapped in zip(args, batched, strict=True)
        )
        return jax.lax.platform_dependent(*whole, cpu=loop, default=jax.vmap(plain)), True

    return single


_factor = _one_at_a_time(jnp.linalg.cholesky)
_determinant = _one_at_a_time(jnp.linalg.det)
_substitute = {
    transposed: _one_at_a_time(functools.partial(jax.scipy.linalg.solve_triangular, lower=True, trans=int(transposed)))
    for transposed in (False, True)
}


def solve_lower(
    root: Float[Array, "n n"], columns: Float[Array, "n m"], transposed: bool = False
) -> Float[Array, "n m"]:
    """Solves L X = B, or L' X = B."""
    dtype = jnp.result_type(root, columns)
    root = jnp.asarray(root, dtype)
    return jax.lax.custom_linear_solve(
        lambda x: (jnp.tril(root).T if transposed else jnp.tril(root)) @ x,
        jnp.asarray(columns, dtype),
        solve=lambda _, b: _substitute[transposed](root, b),
        transpose_solve=lambda _, b: _substitute[not transposed](root, b),
    )


@jax.custom_jvp
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return _factor(matrix)


@cholesky.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Any]:
    """dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and halves its diagonal."""
    root, change = cholesky(primals[0]), (tangents[0] + tangents[0].T) / 2
    whitened = solve_lower(root, solve_lower(root, change).T)
    with full_precision():  # a user's `grad` calls this outside our own settings
        return root, root @ (jnp.tril(whitened) - jnp.eye(len(root), dtype=root.dtype) * whitened / 2)


def determinant(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """Has no gradient."""
    return _determinant(jax.lax.stop_gradient(matrix))
