"""The posteriors of users' own models, against the built-in families, importance sampling and calibration."""

import numpy as np
import pytest
from custom_cases import COUNTS, SATURATING, VAR_PRIORS, VECTORS, WAITS, draw_rates, normal_around
from oracles import assert_within_errors
from scipy import special, stats

import jaxms
from jaxms import Normal

pytestmark = pytest.mark.slow
PRIORS = {"intercept": Normal(0.5, 1), "ar": Normal([0.1, 0], 0.3), "variance": jaxms.InverseGamma(3, 2)}
SWITCHING = {"switching": ("intercept", "variance"), "order_by": "variance", "lags": 2}
GROWTH = (100 * np.log(jaxms.datasets.macro()[["real_gdp", "cpi"]]).diff()).dropna()
EVENTS = np.random.default_rng(0).poisson(np.repeat([4, 9, 4, 9], 20))


@pytest.mark.parametrize(
    ("own", "built_in", "y"),
    [
        (
            normal_around(lambda p, past, x: p["intercept"] + p["ar"] @ past, PRIORS, **SWITCHING),
            jaxms.SwitchingRegression(priors=PRIORS, **SWITCHING),
            GROWTH["real_gdp"],
        ),
        (COUNTS, jaxms.SwitchingPoisson(priors=COUNTS.priors), EVENTS),
        (COUNTS.replace(conditionals={"rate": draw_rates}), jaxms.SwitchingPoisson(priors=COUNTS.priors), EVENTS),
        (
            VECTORS.replace(switching="covariance", draw=None),
            jaxms.SwitchingVAR(form="intercept", switching="covariance", priors=VAR_PRIORS),
            GROWTH[:120],
        ),
    ],
    ids=["regression", "poisson", "poisson with a conditional", "var"],
)
def test_a_built_in_family_written_again_has_the_same_posterior_and_evidence(own, built_in, y):
    ours, theirs = (jaxms.sample(model, y, seed=seed) for seed, model in enumerate((own, built_in)))
    assert ours.diagnose().converged
    a, b = ours.summary(), theirs.summary()
    assert_within_errors(
        a["mean"].to_numpy(), b["mean"].to_numpy(), np.hypot(*(t["mcse_mean"].to_numpy() for t in (a, b)))
    )
    a, b = ours.evidence(), theirs.evidence()
    assert_within_errors(a.log_evidence, b.log_evidence, np.hypot(a.standard_error, b.standard_error))


def importance_sample(draws, log_densities, rng):
    """Means and the log evidence, with their errors, from draws of the prior and their densities by date and regime."""
    leave = rng.beta(2, 8, log_densities.shape[1:])
    predicted, log_weights = leave[::-1] / leave.sum(axis=0), 0
    for own in log_densities:
        joint = predicted * np.exp(own - own.max(axis=0))
        log_weights = log_weights + np.log(joint.sum(axis=0)) + own.max(axis=0)
        filtered = joint / joint.sum(axis=0)
        predicted = filtered * (1 - leave) + (filtered * leave)[::-1]
    weights, values = special.softmax(log_weights), np.vstack([*draws, leave])
    means = values @ weights
    errors = np.sqrt((values - means[:, None]) ** 2 @ weights**2)
    return means, errors, special.logsumexp(log_weights) - np.log(len(weights)), np.sqrt(weights @ weights)


def waiting_times(rng, count):
    y = rng.gamma(3, np.repeat([0.3, 1.2], 6))
    mean, shape = np.sort(rng.gamma(3, 1 / 1.5, (2, count)), axis=0), rng.gamma(6, 1 / 2, count)
    return WAITS, y, None, (mean, shape), stats.gamma.logpdf(y[:, None, None], shape, scale=mean / shape)


def saturation(rng, count):
    x = rng.normal(1, 1.5, 12)
    y = np.repeat([0, 2], 6) * np.tanh(x) + rng.normal(0, 0.6, 12)
    top, speed = np.sort(rng.normal(1, 1, (2, count)), axis=0), rng.gamma(3, 1 / 3, count)
    variance = 1 / rng.gamma(3, 1, count)
    log_densities = stats.norm.logpdf(y[:, None, None], top * np.tanh(speed * x[:, None, None]), np.sqrt(variance))
    return SATURATING, y, x, (top, speed, variance), log_densities


def overdispersed_counts(rng, count):
    y, priors = rng.negative_binomial(3, np.repeat([0.6, 0.2], 6)), {"rate": jaxms.Gamma(2, 0.3)}
    rate, dispersion = np.sort(rng.gamma(2, 1 / 0.3, (2, count)), axis=0), rng.exponential(1, count)
    log_densities = stats.nbinom.logpmf(y[:, None, None], 1 / dispersion, 1 / (1 + dispersion * rate))
    return jaxms.SwitchingNegativeBinomial(priors=priors), y, None, (rate, dispersion), log_densities


@pytest.mark.parametrize("example", [waiting_times, saturation, overdispersed_counts])
def test_a_short_series_agrees_with_importance_sampling(example):
    rng = np.random.default_rng(0)
    model, y, x, draws, log_densities = example(rng, 500_000)
    means, errors, log_evidence, error = importance_sample(draws, log_densities, rng)
    fit = jaxms.sample(model, y, x)
    table, evidence = fit.summary().drop(["transition[0, 0]", "transition[1, 1]"]), fit.evidence()
    assert_within_errors(table["mean"], means, np.hypot(table["mcse_mean"], errors))
    assert_within_errors(evidence.log_evidence, log_evidence, np.hypot(evidence.standard_error, error))


@pytest.mark.parametrize(
    ("model", "exog"), [(WAITS, None), (SATURATING, np.linspace(-2, 3, 30))], ids=["waiting times", "saturation"]
)
def test_calibration(model, exog):
    result = jaxms.calibrate(model, 30, 200, exog=exog, thin=1)
    assert result.passed, result.verdict
