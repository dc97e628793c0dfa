import jax
import numpy as np
from scipy import linalg as scipy_linalg

from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.numerics import linalg


def test_unrolled_algebra_matches_lapack(x64):
    rng = np.random.default_rng(0)
    factor, vector = np.tril(rng.random((4, 4))) + np.eye(4), rng.normal(size=4)
    root, solved, inverse = jax.jit(
        lambda a, b: (linalg.cholesky(a @ a.T), linalg.solve_lower(a, b, transposed=True), linalg.inverse_lower(a))
    )(factor, vector)
    np.testing.assert_allclose(root, factor)
    np.testing.assert_allclose(solved, np.linalg.solve(factor.T, vector))
    np.testing.assert_allclose(inverse, np.linalg.inv(factor), atol=1e-14)


def test_stability_and_stationary_covariance_match_eigenvalues(x64):
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    matrix /= np.abs(np.linalg.eigvals(matrix)).max()
    radii = np.array([0.5, 1 - 1e-7, 1 + 1e-7, 30])
    assert jax.jit(jax.vmap(linalg.is_stable))(radii[:, None, None] * matrix).tolist() == [True, True, False, False]
    expected = scipy_linalg.solve_discrete_lyapunov(0.99 * matrix, np.eye(4))
    np.testing.assert_allclose(jax.jit(linalg.stationary_covariance)(0.99 * matrix, np.eye(4)), expected, rtol=1e-9)


def _roots(matrices):
    return over_chains(linalg.cholesky, matrices)


def test_cholesky_in_panels_matches_lapack(x64):
    factors = np.random.default_rng(0).normal(size=(3, 2, 26, 40))
    matrices = factors @ factors.mT
    roots = compiled(_roots)(np.moveaxis(matrices, 0, -1))
    np.testing.assert_allclose(np.moveaxis(roots, -1, 0), np.linalg.cholesky(matrices), atol=1e-11)
