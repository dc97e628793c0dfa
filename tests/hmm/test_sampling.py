"""The tuned filter against the plain one in logs, where underflow does and does not matter."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxms.backend.compiling import compiled
from jaxms.backend.lane_map import over_lanes
from jaxms.hmm import sampling
from jaxms.hmm.recursions import Moves, log_filter

ONWARDS = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]


def _values(log_densities, first, matrix, sparse):
    def one(log_densities):
        moves = Moves(jnp.log(first), jnp.log(matrix)[None])
        exact = sampling._filter(log_densities, moves, sparse=sparse, stores=False)[2]
        return (
            sampling.log_likelihood(log_densities, moves, sparse=sparse),
            log_filter(log_densities, moves)[1].sum(),
            exact,
        )

    return over_lanes(one, log_densities)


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
