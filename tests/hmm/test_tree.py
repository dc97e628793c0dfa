"""The GPU's likelihood and path draws, run on the CPU against every path."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_frequencies
from scipy.special import logsumexp

from jaxms.analysis.draws import analysis_keys
from jaxms.backend.compiling import compiled
from jaxms.hmm.moves import Moves

pytestmark = pytest.mark.usefixtures("gpu_forms")


def _draws(keys, log_densities, first, matrices):
    moves = Moves(jnp.log(first), jnp.log(matrices))
    paths, values = jax.vmap(lambda key: moves.draw_path_and_likelihood(log_densities, key))(keys)
    return paths, values[0], moves.quick_log_likelihood(log_densities)


def _every_path(log_densities, first, matrices, memory):
    """Log joint densities, averaged over the regimes before the first date."""
    length, regimes = len(log_densities), len(first)
    every = np.array(list(itertools.product(range(regimes), repeat=memory + length)))
    states = sum(every[:, lag : lag + length] * regimes**lag for lag in range(memory + 1))
    paths, matrices = every[:, memory:], np.broadcast_to(matrices, (length, regimes, regimes))
    chances = first[paths[:, 0]] * matrices[np.arange(1, length), paths[:, :-1], paths[:, 1:]].prod(axis=1)
    with np.errstate(divide="ignore"):
        logs = np.log(chances) + log_densities[np.arange(length), states].sum(axis=1)
    return logsumexp(logs.reshape(regimes**memory, -1), axis=0) - memory * np.log(regimes)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("regimes", "memory", "length"),
    [
        (3, 0, 5),
        (2, 3, 7),
        *(pytest.param(*sizes, marks=pytest.mark.slow) for sizes in [(2, 0, 1), (2, 1, 6), (3, 2, 5), (2, 5, 6)]),
    ],
)
def test_paths_and_likelihood_are_exact(regimes, memory, length, dtype):
    rng = np.random.default_rng(0)
    for outliers, forbidden in itertools.product((False, True), repeat=2):
        log_densities = rng.normal(size=(length, regimes ** (memory + 1))).astype(dtype)
        first, matrices = rng.dirichlet(np.ones(regimes)), rng.dirichlet(np.ones(regimes), (length, regimes))
        if forbidden:
            matrices = np.triu(matrices) / np.triu(matrices).sum(axis=2, keepdims=True)
        if outliers:  # one date buries regime 0, and two later ones bury the others just as deep
            log_densities[:1, : regimes**memory] -= 1500
            log_densities[2:4, regimes**memory :] -= 750
        logs = _every_path(log_densities.astype(float), first, matrices, memory)
        with jax.enable_x64(dtype == "float64"):
            inputs = (analysis_keys(0, 20_000), log_densities, first.astype(dtype), matrices.astype(dtype))
            paths, *values = map(np.asarray, compiled(_draws)(*inputs))
        assert values[0].dtype == dtype
        np.testing.assert_allclose(
            values, logsumexp(logs), rtol=50 * np.finfo(dtype).eps, atol=50 * np.finfo(dtype).eps
        )
        counts = np.bincount(paths @ regimes ** np.arange(length)[::-1], minlength=len(logs))
        assert_frequencies(counts, np.exp(logs - logsumexp(logs)))


def test_a_long_series_keeps_its_last_date_exact_in_single_precision():
    """The log-likelihood is near −2e7, where float32 has no digit after the point."""
    rng, matrix, first = np.random.default_rng(0), np.array([[[0.9, 0.1], [0.3, 0.7]]]), np.array([0.5, 0.5])
    log_densities = (rng.normal(size=(2001, 2)) - 1e4).astype(np.float32)
    with jax.enable_x64(True):
        last = np.exp(Moves(np.log(first), np.log(matrix)).forward_backward(log_densities.astype(float))[1][-1])
    paths = compiled(_draws)(analysis_keys(0, 4000), log_densities, np.float32(first), np.float32(matrix))[0]
    assert_frequencies(np.bincount(np.asarray(paths)[:, -1]), last)
