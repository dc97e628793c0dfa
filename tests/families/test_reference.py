"""The papers' cases against exact posteriors, with the default length of run."""

import itertools

import numpy as np
import pytest
from oracles import stationary
from reference_values import LOG_EVIDENCE, QUANTILES
from scipy import stats

import jaxms
from experiments import cases, notation

QUICK = [("sims", "float64"), ("sims", "float32"), ("albert_chib_7", "float64")]


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=pytest.mark.slow if ((name, dtype) not in QUICK) else ())
        for name in QUANTILES
        for dtype in ("float64", "float32")
    ],
)
def test_the_posterior_matches_the_reference(name, dtype, data_folder):
    fit = getattr(cases, name)(data_folder).sample(chains=64 if (name, dtype) in QUICK else 256, dtype=dtype)
    draws = notation.as_in_the_paper(fit)
    for label, (sd, *quantiles) in QUANTILES[name].items():
        errors = np.abs(np.quantile(draws[label], [0.05, 0.5, 0.95]) - quantiles) / sd
        assert (errors < [0.2, 0.1, 0.2]).all(), f"{label} is off by {errors} posterior sd"
    assert fit.summary()["r_hat"].max() <= 1.01
    if name in LOG_EVIDENCE and dtype == "float64":
        assert fit.evidence().log_evidence == pytest.approx(LOG_EVIDENCE[name], abs=0.3)


def dense_log_likelihood(params, y):
    """Hamilton's filter with a dense matrix over all 32 histories, oldest regime first."""
    states, moves = np.array(list(itertools.product((0, 1), repeat=5))), params["transition"]
    dense = (states[:, None, 1:] == states[None, :, :-1]).all(axis=2) * moves[states[:, -1, None], states[:, -1]]
    law, total = stationary(moves)[states[:, 0]] * moves[states[:, :-1], states[:, 1:]].prod(axis=1), 0
    for window in np.lib.stride_tricks.sliding_window_view(y, 5):
        errors = (window - params["mean"][states]) @ np.append(-params["ar"][::-1], 1)
        joint = law * stats.norm.pdf(errors, scale=np.sqrt(params["variance"][states[:, -1]]))
        law, total = joint / joint.sum() @ dense, total + np.log(joint.sum())
    return total


@pytest.mark.slow
def test_maximum_likelihood_on_the_treasury_bill_rate(data_folder):
    """The published estimates are a local maximum. A higher one exists, which an independent filter confirms."""
    case = cases.albert_chib_4(data_folder)
    best = jaxms.maximize(case.model, case.y)
    (_, published), *_ = best.maxima[(best.maxima["log_likelihood"] - 6.92).abs() < 0.005].iterrows()
    low, high, *ar, calm, wild, _, a, b, _ = published.iloc[2:]
    expected = [1.633, 1.188, 0.878, 0.067, 0.169, -0.211, 0.0307, 0.506, 0.0102, 0.0913]
    np.testing.assert_allclose([low, high - low, *ar, calm, wild - calm, a, b], expected, atol=1e-3)
    assert dense_log_likelihood(best.params, case.y.to_numpy()) == pytest.approx(best.log_likelihood)
    assert best.log_likelihood > published["log_likelihood"] + 0.5
