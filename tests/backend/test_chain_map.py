"""`over_chains` against its plain twin, `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.backend.hints import kept
from jaxms.numerics import linalg

SHARED = np.random.default_rng(1).normal(size=(20, 20))


def structure(x):
    parts = [
        x[::2, 1:],
        x.T[:, 1:][::2],
        jnp.flip(x, 0)[:10, :19],
        jnp.pad(x, 1)[:10, :19],
        jnp.tile(x, (1, 2))[:10, 9:28],
    ]
    moved = x[np.array([3, 1, 3])], x.at[np.array([0, 2])].add(x[:2]), x[jnp.argmax(x[0])], jnp.cumsum(x, 1)
    return jnp.stack(parts), moved, jnp.where(x > 0, x[0], SHARED), jnp.log(x), jnp.log1p(x), SHARED


def sums(x):
    products = (
        x @ x,
        x[:3, :5] @ x[:5, :2],
        SHARED @ x,
        x @ SHARED,
        x[:, :3] @ SHARED[:3],
        jnp.einsum("ij,ij->i", x, SHARED),
    )
    batched = jnp.einsum("bij,bkj->bik", x.reshape(2, 10, 20), SHARED.reshape(2, 10, 20)[:, :3])
    return products, batched, x.sum(), x.sum(0), x[:3].max(0), x[:2, :3].prod(), (x > -2).all(1)


def control(x):
    def halved(value):
        return jax.lax.while_loop(lambda carry: jnp.abs(carry[1]) > 0.01, lambda c: (c[0] + 1, c[1] / 2), (0, value))

    scanned = jax.lax.scan(
        lambda c, row: ((c[0] + 1, c[1] / 2 + row[:3].sum() * c[0]), c[1]), (0, 0.0), x, reverse=True
    )
    either = jax.lax.cond(x[0, 0] > 0, lambda: x[1], lambda: jnp.asarray(SHARED[0]))
    return scanned, halved(x[0, 0]), jax.vmap(halved)(x[0]), either, jax.grad(lambda x: jnp.sin(x[0] @ x[1]))(x)


def algebra(x):
    results = []
    for size in (3, 7):
        root = linalg.cholesky(x[:size] @ x[:size].T)
        results += [root, linalg.inverse_lower(root), linalg.solve_lower(root, x[:2, :size], transposed=True)]
    several = x[:8, :2].reshape(4, 2, 2)  # whose loops all stop together
    results += [
        jax.vmap(linalg.is_stable)(several),
        jax.vmap(linalg.stationary_covariance, (0, None))(several / 9, jnp.eye(2)),
    ]
    return results, linalg.stationary_covariance(x[:3, :3] / 9, jnp.eye(3)), linalg.is_stable(x[:2, :2])


def _tuned(x, inner):
    return over_chains(inner if x.ndim == 3 else lambda x: over_chains(inner, x), x)


@pytest.mark.parametrize("batch", [(5,), (2, 3)], ids=["chains", "chains of several series"])
@pytest.mark.parametrize("function", [structure, sums, control, algebra])
def test_it_gives_what_vmap_gives(function, batch, x64):
    x, plain = np.random.default_rng(0).normal(size=(20, 20, *batch)), function
    for _ in batch:
        plain = jax.vmap(plain, -1, -1)
    found, expected = compiled(_tuned, inner=function)(x), jax.jit(plain)(x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12, strict=True), found, expected)


def _tests_of_class(x):
    x = x[0] + np.arange(2, dtype=np.float32)
    compared = [getattr(jax.lax, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")]
    tests = [jnp.isfinite(x), *(compare(x, np.float32(end)) for compare in compared for end in (np.inf, -np.inf))]
    return [jnp.where(test & (x > 0), 1, -1).astype(x.dtype) for test in tests], tests


@pytest.mark.parametrize("chains", [7, 8])
def test_float32_tests_for_infinity_are_right_and_do_not_abort_llvm(chains):
    largest = np.finfo(np.float32).max
    x = np.resize(np.float32([np.inf, -np.inf, np.nan, largest, -largest, 1, -3]), (2, 2, chains))
    found, expected = compiled(_tuned, inner=_tests_of_class)(x), jax.vmap(_tests_of_class, -1, -1)(x)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_a_result_is_not_written_over_a_stored_value_whose_lags_it_needs(x64):
    """Before JAX 0.12, XLA does that here unless the program is compiled again."""
    sums, values = np.tri(200), np.random.default_rng(0).random((200, 8))

    def differenced(values):
        x = sums @ values
        return sums[:3] @ (x - jnp.pad(kept(x), (1, 0))[:-1])

    found = compiled(lambda values: over_chains(differenced, values))(values)
    np.testing.assert_allclose(found, sums[:3] @ values)
