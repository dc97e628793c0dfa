import jax
import numpy as np
import pandas as pd
import pytest
from oracles import assert_frequencies
from scipy import stats

import jaxms
from jaxms import hmm
from jaxms.families.negative_binomial import NegativeBinomialLaw

MOVES = [[0.9, 0.1], [0.2, 0.8]]


def scipys(mean, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def test_the_law_is_scipys_and_nears_poissons(x64):
    y, mean, dispersion = (own.ravel() for own in np.meshgrid([0, 1, 7, 50, 1e4], [0.01, 1, 40, 1e4], [1e-4, 0.3, 200]))
    law, arguments = NegativeBinomialLaw(), ({}, 0, y[:, None], np.log(mean)[:, None])
    log_density, root = jax.jit(law.log_density), dispersion[:, None, None]
    np.testing.assert_allclose(log_density(*arguments, root), scipys(mean, dispersion).logpmf(y), 1e-9, 1e-9)
    np.testing.assert_allclose(jax.jit(law.cdf)(*arguments, root)[:, 0], scipys(mean, dispersion).cdf(y), atol=1e-9)
    np.testing.assert_allclose(log_density(*arguments, 0 * root + 1e-20), stats.poisson.logpmf(y, mean), 1e-9, 1e-9)


def test_the_likelihood_has_covariates_and_an_exposure():
    rng = np.random.default_rng(0)
    y, x = rng.poisson(20, 25), pd.DataFrame({"price": rng.normal(5, 2, 25), "people": rng.uniform(1, 9, 25)})
    params = {"intercept": np.array([0.5, 1.5]), "beta": [0.1], "dispersion": np.array([0.6, 0.1]), "transition": MOVES}
    means = x[["people"]].to_numpy() * np.exp(params["intercept"] + 0.1 * x[["price"]].to_numpy())
    expected = hmm.log_likelihood(scipys(means, params["dispersion"]).logpmf(y[:, None]), MOVES)
    model = jaxms.SwitchingNegativeBinomial(switching=("intercept", "dispersion"), exposure="people")
    assert jaxms.log_likelihood(model, params, y, x) == pytest.approx(expected)


@pytest.mark.slow
def test_simulated_counts_have_that_law():
    y = jaxms.simulate(jaxms.SwitchingNegativeBinomial(1), {"rate": 4.0, "dispersion": 0.7}, 500, 200).y.to_numpy()
    masses = np.diff(scipys(4, 0.7).cdf(np.arange(-1, 25)), append=1)
    assert_frequencies(np.bincount(np.minimum(y, 25).astype(int).ravel()), masses)
