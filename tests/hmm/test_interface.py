import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import Enumeration, assert_frequencies, stationary
from scipy import stats

import jaxms
from jaxms import hmm
from jaxms.backend.compiling import compiled

LENGTH = 5


def problem(regimes, memory=0, seed=0, spread=1.0, zeros=0.0):
    """Asymmetric matrices that differ at every date, so that a transpose or an off-by-one shows."""
    rng = np.random.default_rng(seed)
    matrices = rng.dirichlet(np.ones(regimes), (LENGTH, regimes)) * (
        (rng.random((LENGTH, regimes, regimes)) >= zeros) | np.eye(regimes, dtype=bool)
    )
    densities = spread * rng.normal(size=(LENGTH, regimes ** (memory + 1)))
    for date in range(memory):  # regimes before the first date do not exist
        densities[date] = np.repeat(densities[date, :: regimes ** (memory - date)], regimes ** (memory - date))
    return densities, matrices / matrices.sum(axis=-1, keepdims=True), rng.dirichlet(np.ones(regimes))


def enumerate_all(densities, matrices, initial):
    regimes = len(initial)
    memory = round(np.log(densities.shape[1]) / np.log(regimes)) - 1

    def log_density(path):
        padded = np.pad(path, (memory, 0))
        return [densities[t, padded[t : t + memory + 1] @ regimes ** np.arange(memory + 1)] for t in range(len(path))]

    return Enumeration(log_density, np.broadcast_to(matrices, (len(densities), regimes, regimes)), initial)


def assert_matches(inputs, exact):
    result = hmm.filter(*inputs)
    np.testing.assert_allclose([result.log_likelihood, hmm.log_likelihood(*inputs)], exact.log_likelihood, rtol=1e-12)
    np.testing.assert_allclose(result.filtered, exact.given(0), atol=1e-10)
    np.testing.assert_allclose(result.predicted, exact.given(1), atol=1e-10)
    np.testing.assert_allclose(hmm.smooth(*inputs), exact.smoothed, atol=1e-10)
    np.testing.assert_array_equal(hmm.viterbi(*inputs), exact.paths[exact.log_joint.argmax()])


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([(3, 0), (2, 2)]), st.integers(0, 10**6), st.sampled_from([0.1, 3, 1250]), st.sampled_from([0, 0.5])
)
def test_recursions_match_all_paths(shape, seed, spread, zeros):
    inputs = problem(*shape, seed, spread, zeros)
    assert_matches(inputs, enumerate_all(*inputs))


def test_a_constant_matrix_starts_from_its_stationary_law():
    densities, matrices, _ = problem(2)
    assert_matches((densities, matrices[1]), enumerate_all(densities, matrices[1], stationary(matrices[1])))


def _many_paths(keys, *inputs):
    return jax.vmap(lambda key: hmm.sample_path(key, *inputs))(keys)


@pytest.mark.parametrize(
    ("regimes", "memory", "dtype"), [(2, 0, "float64"), (2, 0, "float32"), (3, 0, "float32"), (2, 3, "float64")]
)
def test_path_frequencies_match_all_paths(regimes, memory, dtype, x64):
    keys = jax.random.split(jax.random.key(0), 40_000)
    for seed, (spread, zeros) in enumerate([(1, 0), (1, 0.5), (1250, 0), (1250, 0.5), (30, 0.7)]):
        inputs = problem(regimes, memory, seed, spread, zeros)
        paths = np.asarray(compiled(_many_paths)(keys, *(part.astype(dtype) for part in inputs)))
        counts = np.bincount(paths @ regimes ** np.arange(LENGTH)[::-1], minlength=regimes**LENGTH)
        assert_frequencies(counts, enumerate_all(*inputs).posterior)


@pytest.mark.parametrize("regimes", [2, 3])
def test_a_regime_that_an_outlier_buried_comes_back(regimes):
    """After 50 sigma, regime 0 has a probability of e^-1250. It cannot be re-entered, yet the later data need it."""
    densities = np.zeros((1000, regimes))
    densities[1, 0], densities[2:, 1:] = -1250, -5
    matrix, initial = 0.99 * np.eye(regimes) + 0.01 * np.eye(regimes)[-1], np.eye(regimes)[0]
    assert hmm.log_likelihood(densities, matrix, initial) == pytest.approx(-1250 + 999 * np.log(0.99), abs=1e-3)
    assert hmm.smooth(densities, matrix, initial)[:990, 0].min() > 1 - 1e-9
    assert not hmm.sample_path(0, densities, matrix, initial)[:990].any()


@pytest.mark.parametrize("depth", [660, 674, 710])
def test_paths_are_exact_where_probabilities_are_about_to_underflow(depth, x64):
    """One date buries regime 0, which cannot be re-entered, and the next two bury the others just as deep."""
    densities, matrices, initial = problem(3)
    matrices[:, 0, 0], matrices[:, 1:, 0] = 10, 0
    densities[1, 0] -= depth
    densities[2:4, 1:] -= depth / 2
    inputs = densities, matrices / matrices.sum(axis=-1, keepdims=True), initial
    paths = np.asarray(compiled(_many_paths)(jax.random.split(jax.random.key(0), 40_000), *inputs))
    counts = np.bincount(paths @ 3 ** np.arange(LENGTH)[::-1], minlength=3**LENGTH)
    assert_frequencies(counts, enumerate_all(*inputs).posterior)


def test_a_hundred_thousand_observations():
    y = np.random.default_rng(0).normal(size=100_000)
    y[500] = 50
    densities, shares = stats.norm.logpdf(y[:, None], scale=[1, 1.2]), np.array([0.3, 0.7])
    joint = densities + np.log(shares)  # with equal rows the dates are independent, and the answer is known
    marginal = np.logaddexp(*joint.T)
    assert hmm.log_likelihood(densities, [shares, shares]) == pytest.approx(marginal.sum(), rel=1e-12)
    np.testing.assert_allclose(hmm.smooth(densities, [shares, shares]), np.exp(joint - marginal[:, None]), atol=1e-10)


def test_the_gradient_of_the_likelihood_is_the_smoother(x64):
    inputs = problem(3, zeros=0.5)
    np.testing.assert_allclose(
        jax.grad(hmm.log_likelihood)(*map(jnp.asarray, inputs)), enumerate_all(*inputs).smoothed, atol=1e-10
    )


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (np.eye(4), [0.25] * 4),
        ([[0.5, 0.5, 0, 0], [0.25, 0.75, 0, 0], [0.1, 0.1, 0.7, 0.1], [0, 0, 0, 1]], [1 / 6, 1 / 3, 0, 1 / 2]),
        ([[0.9, 0.1, 0, 0], [0, 0.9, 0.1, 0], [0, 0, 0.9, 0.1], [0, 0, 0, 1]], [0, 0, 0, 1]),
        (np.roll(np.eye(4), 1, axis=1), [0.25] * 4),
        ([[1, 1e-200, 0, 0], [3e-200, 1, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]], [0.75, 0.25, 0, 0]),
    ],
)
def test_stationary_law_with_sims_rule_for_reducible_chains(matrix, expected):
    np.testing.assert_allclose(hmm.stationary(matrix), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((np.zeros((4, 2)), [[0.9, 0.2], [0.1, 0.8]]), "transpose"),
        ((np.zeros((4, 3)), np.eye(2)), "3 columns"),
        ((np.full((4, 2), np.nan), np.eye(2)), "row 0"),
        (([[0, -np.inf], [-np.inf, 0]], np.eye(2)), "No path"),
    ],
)
def test_bad_input_is_named(inputs, message):
    with pytest.raises(jaxms.InputError, match=message):
        hmm.smooth(*inputs)


@pytest.mark.parametrize("regimes", [2, 3, 4, 5, 6])
def test_the_stationary_law_by_trees_and_by_elimination(regimes):
    matrix = np.random.default_rng(regimes).dirichlet(np.ones(regimes), regimes)
    np.testing.assert_allclose(hmm.stationary(matrix), stationary(matrix), rtol=1e-10)
