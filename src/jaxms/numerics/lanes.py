"""Two devices that make loops over dates fast on a CPU. Neither changes a result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxms.numerics.trees import Array


# Part of the key of JAX's caches, so that nothing traced with the setting is reused without it.
single_kernels = jax.make_user_context(False)


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Asks XLA's CPU compiler to emit `function`, loops and all, as a single kernel.

    Left alone, it does so only for tiny loops, and otherwise dispatches each operation of each step separately. The
    request needs a compiler option, so it is made only under `compiling.compiled`; in a user's own `jit` this is an
    ordinary call. Use it on elementwise work and slices, not on sorts or LAPACK calls.
    """
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        out = jitted(*args)
        return set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false") if single_kernels.value else out

    return call


def chains_last(kernel: Callable[..., Any], *, merge: bool = True) -> Callable[..., Any]:
    """Turns a kernel whose arrays all end in an axis of lanes into a function of one chain.

    Under any number of `vmap`s the mapped axes are folded into the lanes, so the innermost loop of every operation
    runs over chains and vectorises. Plain `vmap` would leave the few regimes innermost. Not differentiable.

    Without `merge`, each `vmap` adds a trailing axis instead, of length one in the arguments that it does not map,
    so that data shared by the chains are not copied.
    """
    mapped = custom_vmap(kernel)

    @mapped.def_vmap
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        def fold(is_batched: bool, x: Array) -> Array:
            x = jnp.moveaxis(x, 0, -1) if is_batched else x[..., None]
            return jnp.broadcast_to(x, (*x.shape[:-1], size)).reshape(*x.shape[:-2], -1) if merge else x

        def unfold(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size) if merge else x, -1, 0)

        out = mapped(*jax.tree.map(fold, tuple(batched), args))
        return jax.tree.map(unfold, out), jax.tree.map(lambda _: True, out)

    @functools.wraps(kernel)
    def one_chain(*args: Any) -> Any:
        return jax.tree.map(lambda x: x[..., 0], mapped(*jax.tree.map(lambda x: jnp.asarray(x)[..., None], args)))

    return one_chain
