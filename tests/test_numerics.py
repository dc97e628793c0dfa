import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from oracles import assert_within_errors
from scipy import linalg as scipy_linalg
from scipy import special, stats

from jaxms.analysis.draws import analysis_keys, over_draws
from jaxms.hmm import statistics
from jaxms.numerics import elementary, linalg, random, steps, supports
from jaxms.numerics.compiling import compiled

KEYS = analysis_keys(0, 20_000)


def assert_follows(draws, cdf):
    assert stats.kstest(np.asarray(draws, float), cdf).pvalue > 1e-5


def test_the_generator_is_jaxs_threefry():
    key, counter = np.array([7, 2**31 + 5], np.uint32), np.arange(10, dtype=np.uint32) * 123_456_789
    np.testing.assert_array_equal(
        np.concatenate(random.threefry(key, counter[:5], counter[5:])), threefry_2x32(key, counter)
    )


def _many_words(keys):
    return random.words(keys, 1001)


def test_the_tuned_words_are_the_plain_ones():
    np.testing.assert_array_equal(compiled(_many_words)(KEYS[:64].T), _many_words(KEYS[:64].T))


@pytest.mark.parametrize(
    ("ours", "numpy", "x"),
    [
        (elementary.exp, np.exp, np.linspace(-707, 707, 100_001)),
        (elementary.log, np.log, np.append(np.geomspace(1e-300, 1e300, 50_001), np.linspace(0.5, 2, 50_001))),
        (elementary.log1p, np.log1p, np.append(np.geomspace(1e-30, 1e3, 50_001), -np.geomspace(1e-30, 0.999, 50_001))),
        (elementary.sine, np.sin, np.linspace(-np.pi / 2, np.pi / 2, 100_001)),
    ],
    ids=["exp", "log", "log1p", "sine"],
)
def test_polynomials_match_numpy_to_the_last_few_bits(ours, numpy, x, x64):
    np.testing.assert_allclose(compiled(ours)(x), numpy(x), rtol=4 * np.finfo(float).eps)


def _basic_draws(keys, shapes):
    return jax.vmap(lambda key: (random.uniform(key), random.normal(key), random.log_gamma(key, shapes)))(keys)


@pytest.mark.parametrize("float64", [True, False])
def test_basic_laws(float64):
    shapes = np.array([0.01, 0.5, 1, 7, 50_000])
    with jax.enable_x64(float64):
        uniform, normal, log_gamma = map(np.asarray, compiled(_basic_draws)(KEYS, shapes))
    assert uniform.dtype == (np.float64 if float64 else np.float32)
    assert_follows(uniform, stats.uniform.cdf)
    assert_follows(normal, stats.norm.cdf)
    for shape, draws in zip(shapes, log_gamma.T, strict=True):
        assert_follows(draws, stats.loggamma(shape).cdf)


@jax.jit
def _overrelaxed(keys, shapes, current):
    return jax.vmap(lambda key, x: steps.overrelaxed_log_gamma(key, shapes, x)[0])(keys, current)


@pytest.mark.parametrize("float64", [True, False])
def test_overrelaxation_keeps_the_gamma_law_and_crosses_its_mean(float64):
    shapes = np.array([0.01, 1, 1.1, 2, 7, 50_000])
    with jax.enable_x64(float64):
        chain = [np.full((len(KEYS), len(shapes)), 30.0)]  # so far out that the first step must be a fresh draw
        for seed in range(10):
            chain.append(np.asarray(_overrelaxed(analysis_keys(seed, len(KEYS)), shapes, chain[-1])))
    for shape, first, last in zip(shapes, chain[1].T, chain[-1].T, strict=True):
        assert_follows(first, stats.loggamma(shape).cdf)
        assert_follows(last, stats.loggamma(shape).cdf)
    assert np.corrcoef(chain[-2][:, -1], chain[-1][:, -1])[0, 1] == pytest.approx(-0.6, abs=5 / np.sqrt(len(KEYS)))


def test_overrelaxation_rejects_by_the_gamma_density(x64):
    """The correction is too small to show in a histogram, so each decision is worked out again with SciPy."""
    shape, d = np.full(1, 1.5), 1.5 - 1 / 3
    current = np.random.default_rng(0).gamma(shape, size=(len(KEYS), 1))
    first, second = np.moveaxis(np.asarray(jax.vmap(random.split)(KEYS)), 1, 0)
    fresh = np.exp(jax.vmap(lambda key: random.log_gamma(key, shape))(first))
    u = np.asarray(jax.vmap(lambda key: random.uniform(key, (1,)))(second))
    before = np.cbrt(np.hstack([current, fresh]) / d) - 1
    near = np.linalg.norm(before, axis=1) < 0.5
    before, after = before[near], before[near] @ [[-0.6, 0.8], [0.8, 0.6]]
    old, new = (np.prod(stats.gamma(shape).pdf(d * (1 + z) ** 3) * (1 + z) ** 2, axis=1) for z in (before, after))
    accept = u[near, 0] < new / old
    expected = fresh[:, 0].copy()
    expected[near] = np.where(accept, d * (1 + after[:, 0]) ** 3, current[near, 0])
    assert not accept.all()
    np.testing.assert_allclose(np.exp(_overrelaxed(KEYS, shape, np.log(current)))[:, 0], expected)


@pytest.mark.parametrize("lower", [-40, -1, 0, 3, 7.9, 8.1, 40, 1e3])
def test_truncated_normal_inverts_its_tail(lower, x64):
    u = np.array([1e-15, 1e-3, 0.3, 0.9, 0.999])
    excess = np.asarray(jax.jit(random.normal_excess)(u, np.float64(lower)))
    np.testing.assert_allclose(special.log_ndtr(-lower - excess) - special.log_ndtr(-lower), np.log(u), rtol=1e-6)


def test_truncated_normal_a_million_sd_out(x64):
    assert random.normal_excess(np.float64(0.5), np.float64(1e6)) == pytest.approx(np.log(2) / 1e6, rel=1e-9)


def _far_truncated(precision, key):
    return steps.truncated_gaussian(
        key, precision, jnp.zeros(2), jnp.array([[-1.0, 1.0]]), jnp.array([60.0]), jnp.zeros(2)
    )


def test_a_constraint_far_in_the_tail_gives_exact_joint_draws():
    covariance = np.array([[1, 0.3], [0.3, 2]])
    draws = over_draws(_far_truncated, np.linalg.inv(covariance), KEYS, size=4096)
    gap, sd = draws[:, 1] - draws[:, 0], np.sqrt(2.4)
    assert_follows(gap, stats.truncnorm(60 / sd, np.inf, scale=sd).cdf)
    assert_follows(draws[:, 0] + 0.7 / 2.4 * gap, stats.norm(scale=np.sqrt(1 - 0.7**2 / 2.4)).cdf)


def test_inverse_wishart_mean():
    scale = np.array([[2, 0.5], [0.5, 1]])
    draws = over_draws(lambda scale, key: random.inverse_wishart(key, jnp.asarray(12.0), scale), scale, KEYS, size=4096)
    assert_within_errors(draws.mean(axis=0), scale / 9, draws.std(axis=0) / np.sqrt(len(draws)))


def test_unrolled_algebra_matches_lapack(x64):
    rng = np.random.default_rng(0)
    factor, vector = np.tril(rng.random((4, 4))) + np.eye(4), rng.normal(size=4)
    root, solved, inverse = jax.jit(
        lambda a, b: (linalg.cholesky(a @ a.T), linalg.solve_lower(a, b, transposed=True), linalg.inverse_lower(a))
    )(factor, vector)
    np.testing.assert_allclose(root, factor)
    np.testing.assert_allclose(solved, np.linalg.solve(factor.T, vector))
    np.testing.assert_allclose(inverse, np.linalg.inv(factor), atol=1e-14)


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


def test_stability_and_stationary_covariance_match_eigenvalues(x64):
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    matrix /= np.abs(np.linalg.eigvals(matrix)).max()
    radii = np.array([0.5, 1 - 1e-7, 1 + 1e-7, 30])
    assert jax.jit(jax.vmap(linalg.is_stable))(radii[:, None, None] * matrix).tolist() == [True, True, False, False]
    expected = scipy_linalg.solve_discrete_lyapunov(0.99 * matrix, np.eye(4))
    np.testing.assert_allclose(jax.jit(linalg.stationary_covariance)(0.99 * matrix, np.eye(4)), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("support", "measure"),
    [
        (supports.Above((2,), 2.0), lambda value: value),
        (supports.Between((), 0.0, 2.0), lambda value: value[None]),
        (supports.Stationary((1, 4)), lambda value: value[0]),
        (supports.Covariance((1, 3, 3)), lambda value: value[0][np.tril_indices(3)]),
        (supports.LogSimplex((1, 4), (False, True, True, True)), lambda value: jnp.exp(value[0, 2:])),
    ],
)
def test_supports_invert_and_know_their_jacobians(support, measure, x64):
    @jax.jit
    def run(free):
        value, log_jacobian = support.constrain(free)
        return support.unconstrain(value), log_jacobian, jax.jacfwd(lambda x: measure(support.constrain(x)[0]))(free)

    free = np.random.default_rng(0).normal(size=support.size)
    back, log_jacobian, jacobian = run(free)
    np.testing.assert_allclose(back, free)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize(("regimes", "chains"), [(2, 3), (2, 20), (2, 64), (6, 3)])  # each takes another route
def test_path_statistics_match_plain_loops(regimes, chains, x64):
    rng = np.random.default_rng(0)
    paths, season, values = (
        rng.integers(regimes, size=(chains, 40), dtype=np.int8),
        rng.integers(2, size=40),
        rng.normal(size=(40, 3)),
    )
    counted = np.arange(40) < 35

    def both(path):
        return statistics.sums_by_cell(path, season, jnp.asarray(values), regimes, 2), statistics.count_moves(
            path, season, counted, regimes, 2
        )

    for path, sums, moves in zip(paths, *compiled(jax.vmap(both))(paths), strict=True):
        expected_sums, expected_moves = np.zeros(sums.shape), np.zeros(moves.shape)
        np.add.at(expected_sums, (season, path), values)
        np.add.at(expected_moves, (season[1:35], path[:34], path[1:35]), 1)
        np.testing.assert_allclose(sums, expected_sums)
        np.testing.assert_array_equal(moves, expected_moves)
