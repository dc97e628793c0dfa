import itertools

import numpy as np
import pytest
from oracles import assert_within_errors
from scipy import special, stats

import jaxms
from jaxms import Markov
from jaxms.inputs.observations import observe
from jaxms.spec import from_plain, to_plain

LENGTHS = np.geomspace(1.5, 200, 12)


@pytest.mark.parametrize("regimes", [2, 4])
def test_the_prior_is_the_stated_mixture(regimes, x64):
    matrix = np.random.default_rng(0).dirichlet(np.ones(regimes), regimes)
    each = [
        [stats.dirichlet.pdf(row, np.where(own, 2 * (length - 1), 2 / (regimes - 1))) for length in LENGTHS]
        for row, own in zip(matrix, np.eye(regimes), strict=True)
    ]
    bound = Markov.learned().bind(regimes, observe(np.arange(200.0)), 0, 0)
    assert bound.log_prior({"transition": np.log(matrix)[None]}) == pytest.approx(np.log(np.mean(each, axis=1)).sum())


def test_it_is_spelled_out_stored_and_checked():
    spelled = Markov.learned().resolved(2, observe(np.arange(200.0)))
    assert from_plain(to_plain(spelled)) == Markov.learned(longest=200)
    with pytest.raises(jaxms.InputError, match="longest=1"):
        Markov.learned(longest=1)
    with pytest.raises(jaxms.InputError, match="each of 3 regimes"):
        jaxms.SwitchingRegression(3, transitions=Markov.learned(initial=[1, 0]))


@pytest.mark.slow
def test_the_posterior_and_the_evidence_match_all_paths():
    y, means = np.array([-1.2, -0.4, 0.1, 1.5, 0.9, 1.1, -0.8]), np.array([-1, 1])
    paths = np.array(list(itertools.product(range(2), repeat=len(y))))
    weights = []
    for path in paths:
        counts = np.zeros((2, 2))
        np.add.at(counts, (path[:-1], path[1:]), 1)
        stays, leaves = np.diag(counts)[:, None], counts[[0, 1], [1, 0]][:, None]
        stay = 2 * (LENGTHS - 1)
        moves = np.mean(special.beta(stay + stays, 2 + leaves) / special.beta(stay, 2), axis=1).prod() / 2
        covariance = np.eye(len(y)) + 0.25 * (path[:, None] == path)
        weights.append(moves * stats.multivariate_normal.pdf(y, means[path], covariance))
    model = jaxms.SwitchingRegression(
        switching="intercept",
        order_by=(),
        transitions=Markov.learned(longest=200, initial=[0.5, 0.5]),
        priors={"intercept": jaxms.Normal(means, 0.5), "variance": jaxms.InverseGamma(1e6, 1e6)},
    )
    fit = jaxms.sample(model, y, progress=False)
    evidence, shares = fit.evidence(), fit.paths.mean("draw").to_numpy()
    assert_within_errors(evidence.log_evidence, np.log(np.sum(weights)), evidence.standard_error)
    errors = shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
    assert_within_errors(shares.mean(axis=0), weights @ paths / np.sum(weights), errors)
