"""The papers' cases against exact posteriors, with the default length of run."""

import numpy as np
import pytest
from reference_values import LOG_EVIDENCE, QUANTILES

import jaxms
from experiments import cases, notation

QUICK = [("sims", "float64"), ("sims", "float32"), ("albert_chib_7", "float64")]


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=[pytest.mark.slow] * ((name, dtype) not in QUICK))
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


@pytest.mark.slow
def test_maximum_likelihood_on_the_treasury_bill_rate(data_folder):
    case = cases.albert_chib_4(data_folder)
    best = jaxms.maximize(case.model, case.y)
    assert best.log_likelihood == pytest.approx(6.92, abs=0.005)
    mean, variance, moves = (best.params[name] for name in ("mean", "variance", "transition"))
    found = [
        mean[0],
        mean[1] - mean[0],
        *best.params["ar"],
        variance[0],
        variance[1] - variance[0],
        moves[0, 1],
        moves[1, 0],
    ]
    np.testing.assert_allclose(
        found, [1.633, 1.188, 0.878, 0.067, 0.169, -0.211, 0.0307, 0.506, 0.0102, 0.0913], atol=1e-3
    )
