"""The tuned filter against the plain one in logs, where underflow does and does not matter."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_frequencies
from scipy import special

from jaxms.analysis.draws import analysis_keys
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.hmm import sampling
from jaxms.hmm.moves import Moves, OddsMoves

ONWARDS = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]


def _values(log_densities, first, matrix, sparse):
    def one(log_densities):
        moves = Moves(jnp.log(first), jnp.log(matrix)[None])
        exact = sampling._filter(log_densities, moves, sparse=sparse, stores=False)[2]
        return (
            moves.quick_log_likelihood(log_densities, sparse=sparse),
            moves.log_likelihood(log_densities),
            exact,
        )

    return over_chains(one, log_densities)


@pytest.mark.parametrize(
    ("first", "matrix", "states"),
    [([0.5, 0.5], [[0.9, 0.1], [0.3, 0.7]], 2), ([0.5, 0.5], [[0.9, 0.1], [0.3, 0.7]], 8), ([1.0, 0, 0], ONWARDS, 3)],
    ids=["two regimes", "histories", "forbidden moves"],
)
def test_the_likelihood_is_exact_and_needs_logs_only_after_an_underflow_that_matters(first, matrix, states, x64):
    noise = np.random.default_rng(0).normal(size=(300, states, 4))
    program = compiled(_values, sparse=0 in first)
    for scale in (3, 3000):
        found, expected, exact = program(scale * noise, np.array(first), np.array(matrix, float))
        np.testing.assert_allclose(found, expected, rtol=1e-12)
        assert exact.all() == (scale == 3 or states == 2)


def _paths(keys, log_densities, first, matrix):
    moves = Moves(jnp.log(first), jnp.log(matrix)[None])
    return over_chains(lambda key: moves.draw_path(log_densities, key, sparse=True), keys.T).T


@pytest.mark.parametrize("depth", [0, 600, 660, 674, 710, 1500])
def test_paths_with_forbidden_moves_are_exact_on_both_sides_of_the_bound(depth, x64):
    """One date buries regime 0, which cannot be re-entered, and the next two bury the others just as deep."""
    log_densities, first = np.random.default_rng(0).normal(size=(5, 3)), np.array([0.6, 0.3, 0.1])
    log_densities[1, 0] -= depth
    log_densities[2:4, 1:] -= depth / 2
    paths = np.asarray(compiled(_paths)(analysis_keys(0, 20_000), log_densities, first, np.array(ONWARDS)))
    counts = np.bincount(paths @ 3 ** np.arange(5)[::-1], minlength=3**5)
    every = np.array(list(itertools.product(range(3), repeat=5)))
    chances = first[every[:, 0]] * np.array(ONWARDS)[every[:, :-1], every[:, 1:]].prod(axis=1)
    logs = np.where(chances > 0, log_densities[np.arange(5), every].sum(axis=1), -np.inf)
    weights = chances * np.exp(logs - logs.max())
    assert_frequencies(counts, weights / weights.sum())


@pytest.mark.parametrize("regimes", [2, 3])
def test_probabilities_from_log_odds_match_the_softmax(regimes, x64):
    odds = (
        np.random.default_rng(0).normal(size=(6, regimes, regimes)) * np.array([0, 1, 5, 50, 300, 2000])[:, None, None]
    )
    moves, logs = OddsMoves(None, jnp.asarray(odds)), special.log_softmax(odds, axis=2)
    np.testing.assert_allclose(moves.log_matrices, logs, atol=1e-12)
    np.testing.assert_allclose(moves.probabilities(), np.exp(logs), rtol=1e-12, atol=1e-300)
    assert (moves.log_floor() <= logs.min(axis=(1, 2)) + 1e-12).all()
