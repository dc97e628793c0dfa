"""Hints to XLA that make loops over dates fast on a CPU. None of them changes a result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxms.backend.platforms import own_settings
from jaxms.backend.trees import Array

# Part of the key of JAX's caches, so that nothing traced with a setting is reused without it. The first three say
# which parts of the accelerator are on, and are off in a user's own `jit`.
single_kernels = jax.make_user_context(False)
storing = jax.make_user_context(False)
interpreting = jax.make_user_context(False)
one_chain = jax.make_user_context(False)  # whether the interpreter is tracing one chain, and will add the batch axis
in_kernel = jax.make_user_context(False)

# The names by which the interpreter knows these calls.
KERNEL, EVERYWHERE, KEPT = "marked_as_one_kernel", "true_in_every_chain", "kept"


def _named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        return function(*args)

    call.__name__ = name
    return jax.jit(call)


def everywhere(condition: Array) -> Array:
    """Whether it holds throughout, in all the chains and any `vmap` within them, so that they all take one branch."""
    if not one_chain.value:
        return jnp.all(condition)
    from jaxms.backend.accelerator import primitives

    return primitives.everywhere.bind(condition)


def as_kernel(results: Any) -> Any:
    """Marks the call that gave these results."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Asks XLA's CPU compiler to emit `function`, loops and all, as a single kernel.

    Left alone, it does so only for tiny loops, and otherwise dispatches each operation of each step separately. The
    request needs a compiler option, so it is made only under `compiling.compiled`; in a user's own `jit` this is an
    ordinary call. Use it on elementwise work and slices, not on sorts or LAPACK calls.
    """
    plain, marked = jax.jit(function), _named(KERNEL, function)

    # JAX 0.10 aborts on such a kernel if an argument ends up unread. So a corner of each goes into an extra result,
    # and barriers keep the optimiser from dropping that result or replacing an argument by a constant.
    @jax.jit
    @functools.wraps(function)
    def reading_all(*args: Any) -> Any:
        corners = [jax.lax.slice(x, (0,) * x.ndim, (1,) * x.ndim).reshape(()) for x in jax.tree.leaves(args)]
        with in_kernel(True):
            return function(*args), sum(corner.astype(jnp.float32) for corner in corners)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if one_chain.value:
            return marked(*args)
        if in_kernel.value or not single_kernels.value or not all(jnp.size(x) for x in jax.tree.leaves(args)):
            return plain(*args)
        out = reading_all(*jax.lax.optimization_barrier(args))
        return jax.lax.optimization_barrier(as_kernel(out))[0]

    return call


def chains_last(kernel: Callable[..., Any], *, broadcast: bool = True) -> Callable[..., Any]:
    """Turns a kernel whose arrays all end in batch axes into a function of one chain.

    Each `vmap` around it adds a trailing axis, so the innermost loop of every operation runs over chains and
    vectorises. Plain `vmap` would leave the few regimes innermost. Without `broadcast`, arguments that are not mapped
    get an axis of length one, so that data shared by the chains are not copied. Not differentiable.
    """
    mapped = custom_vmap(kernel)

    @mapped.def_vmap
    @own_settings()  # a user's `vmap` may call this long after our own code has returned
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        def to_last(is_batched: bool, x: Array) -> Array:
            if is_batched:  # XLA fuses a transpose that is followed by a reshape, but copies for a bare one
                return jnp.moveaxis(x[..., None], 0, -1).reshape(*x.shape[1:], size)
            return jnp.broadcast_to(x[..., None], (*x.shape, size if broadcast else 1))

        out = mapped(*jax.tree.map(to_last, tuple(batched), args))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), out), jax.tree.map(lambda _: True, out)

    @functools.wraps(kernel)
    def call(*args: Any) -> Any:
        return (kernel if one_chain.value else mapped)(*jax.tree.map(jnp.asarray, args))

    return call


def kept(x: Array, *, shared: bool = False) -> Array:
    """`x` itself, but computed once and stored. XLA would otherwise compute it again wherever it is read.

    What is `shared` by the chains often depends on the data alone, and can then be computed before the first sweep.
    """
    if not (storing.value and jnp.size(x)):
        return x
    from jaxms.backend.accelerator import primitives

    return primitives.kept.bind(x, as_kernel=shared and single_kernels.value)
