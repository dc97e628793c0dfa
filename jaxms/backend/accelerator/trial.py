"""Holds the parts of the accelerator that its arguments name to plain `vmap`. It runs in a process that may crash."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms.backend import acceleration, hints, lapack, platforms
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.backend.trees import Array

_SHARED = np.cos(np.arange(400.0)).reshape(20, 20)


@hints.one_kernel
def _filtered(rows: Array, unread: Array) -> Any:
    def step(weights: Array, row: Array) -> tuple[Array, Array]:
        joint = hints.kept(weights * jnp.exp(row))
        return joint / (joint[0] + joint[1]), jnp.log(joint[0])

    return jax.lax.scan(step, jnp.ones_like(rows[0]), rows)


def _one_chain(x: Array) -> Any:
    """A little of each kind of work that a sweep does."""
    moved = jnp.stack([jnp.pad(x.T, 1)[1:4, ::2], jnp.tile(jnp.flip(x, 0), (1, 2))[:3, 15:26]])
    indexed = x[np.array([3, 1])], x.at[np.array([0, 2])].add(x[:2]), x[jnp.argmax(x[0])]
    sums = x[:3, :5] @ x[:5, :2], x[0] @ x, hints.kept(jnp.sin(_SHARED), shared=True) @ x, x.sum(), x[:3].max(0)
    scanned = jax.lax.scan(lambda carry, row: (carry / 2 + row[0], carry), 0.0, x, reverse=True)
    halved = jax.lax.while_loop(lambda value: jnp.abs(value) > 0.01, lambda value: value / 2, x[0, 0])
    either = jax.lax.cond(hints.everywhere(x < 99), lambda: jnp.where(x[0] > 0, x[1], 2.0), lambda: x[2])
    solved = lapack.solve_lower(lapack.cholesky(x[:3] @ x[:3].T), x[:3, :2])
    slope = jax.grad(lambda row: jnp.log1p(hints.kept(row @ row)))(x[0])
    return moved, indexed, sums, scanned, halved, either, solved, slope, hints.chains_last(_filtered)(x[:, :2], x[0])


def _all_chains(x: Array) -> Any:
    return over_chains(_one_chain, x)


def check(parts: acceleration.Parts) -> None:
    x, device = np.random.default_rng(0).normal(size=(20, 20, 8)), jax.local_devices(backend=platforms.CPU)[0]

    def run(parts: acceleration.Parts) -> list[Array]:
        lowered = compiled(_all_chains).lowered(x, device=device, parts=parts)
        executable = lowered.compile(acceleration.compiler_options(parts))
        if acceleration.KERNELS in parts and "xla_cpu_small_call" not in executable.as_text():
            raise RuntimeError("XLA dropped the request for one kernel.")
        return executable(x)

    with platforms.own_settings(), jax.enable_x64(True):
        for found, plain in zip(run(parts), run(frozenset()), strict=True):
            np.testing.assert_allclose(found, plain, rtol=1e-9, atol=1e-12, strict=True)


if __name__ == "__main__":
    check(frozenset(sys.argv[1:]))
