import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxms.backend.compiling import compiled
from jaxms.hmm import statistics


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
