import jax
import jax.numpy as jnp
import numpy as np

from jaxms.numerics import linalg


def test_looped_factorisations_have_the_values_and_gradients_of_batched_ones(x64):
    rng = np.random.default_rng(0)
    factors, vectors = rng.normal(size=(3, 2, 1, 6, 9)), rng.normal(size=(3, 2, 4, 6))

    def ours(factors, vectors):
        root = linalg.cholesky(factors @ factors.mT)
        return jnp.sin(linalg.solve_lower(root, linalg.solve_lower(root, vectors) ** 2, transposed=True)).sum()

    def plain(factors, vectors):
        root = jnp.linalg.cholesky(factors @ factors.mT)
        return jnp.sin(jnp.linalg.solve(root.mT, jnp.linalg.solve(root, vectors[..., None]) ** 2)).sum()

    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(factors, vectors) for f in (ours, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, expected)
