import itertools

import numpy as np
import pytest

from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.families.parts.lagged_products import lagged_products


def in_the_sampler(batch, lags):
    return over_chains(lambda own: lagged_products(own[0], lags, own[1]), batch)


@pytest.mark.parametrize(("dates", "lags"), [(5, (1,)), (40, (1, 2, 12)), (203, (1, 2, 3, 4))])
def test_sums_match_their_definition(dates, lags, x64):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(dates, 3)), rng.random((2, dates, 3))
    expected = np.zeros((2, len(lags), len(lags) + 1, 3))
    for (row, i), (column, j) in itertools.product(enumerate(lags), enumerate((*lags, 0))):
        for t in range(max(i, j), dates):
            expected[:, row, column] += weights[:, t] * values[t - i] * values[t - j]
    np.testing.assert_allclose(compiled(in_the_sampler, lags=lags)((values, weights)), expected, atol=1e-12)
    np.testing.assert_allclose(lagged_products(values[:, 0], lags, weights[..., 0]), expected[..., 0], atol=1e-12)
