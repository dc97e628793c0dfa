"""Two devices that make loops over dates fast on a CPU. Neither changes a result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxms.numerics.trees import Array


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Asks XLA's CPU compiler to emit `function`, loops and all, as a single kernel.

    Left alone, it does so only for tiny loops, and otherwise dispatches each operation of each step separately.
    Other back ends see an ordinary call. Use it on elementwise work and slices, not on sorts or LAPACK calls.
    """
    compiled = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return set_xla_metadata(compiled(*args), xla_cpu_small_call="true", inlineable="false")

    return call


def chains_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Turns a kernel whose arrays all end in an axis of lanes into a function of one chain.

    Under any number of `vmap`s the mapped axes are folded into the lanes, so the innermost loop of every operation
    runs over chains and vectorises. Plain `vmap` would leave the few regimes innermost. Not differentiable.
    """
    merged = custom_vmap(kernel)

    @merged.def_vmap
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        def fold(is_batched: bool, x: Array) -> Array:
            x = jnp.moveaxis(x if is_batched else jnp.broadcast_to(x, (size, *x.shape)), 0, -1)
            return x.reshape(*x.shape[:-2], -1)

        def unfold(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -1, 0)

        out = merged(*jax.tree.map(fold, tuple(batched), args))
        return jax.tree.map(unfold, out), jax.tree.map(lambda _: True, out)

    @functools.wraps(kernel)
    def one_chain(*args: Any) -> Any:
        return jax.tree.map(lambda x: x[..., 0], merged(*jax.tree.map(lambda x: jnp.asarray(x)[..., None], args)))

    return one_chain
