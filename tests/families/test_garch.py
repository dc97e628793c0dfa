import itertools

import numpy as np
import oracles
import pandas as pd
import pytest
from analysis.pinned import point_fit
from scipy import stats

import jaxms
from jaxms import InputError, SwitchingGARCH

slow = pytest.mark.slow
GJR = SwitchingGARCH(asymmetric=True, intercept=False, errors="student")
# The maximum on the Swiss Market Index in Ardia et al. (2019), Markov-switching GARCH models in R.
SMI = {
    "omega": [0.2071, 0.0922],
    "alpha": [0.0005, 0.0052],
    "gamma": [0.2137, 0.1516],
    "beta": [0.5264, 0.8716],
    "df": 9.2469,
    "transition": [[0.9977, 0.0023], [0.0027, 0.9973]],
}
PARAMS = SMI | {"omega": [0.2, 1.5], "transition": [[0.8, 0.2], [0.3, 0.7]], "df": 5.0}
PERSISTENCE = np.add(SMI["alpha"], SMI["beta"]) + np.divide(SMI["gamma"], 2)
rng = np.random.default_rng(0)
NOISE = rng.normal(size=200)
TRUTH = np.arange(200) // 50 % 2


@pytest.fixture
def smi(data_folder):
    return jaxms.read_series(data_folder / "smi_returns.csv")


def enumerated(y):
    matrices = np.tile(PARAMS["transition"], (len(y) - 1, 1, 1))
    return oracles.Enumeration(oracles.garch(PARAMS, y), matrices, [0.6, 0.4])


def variances(y):
    """Of each regime, at every date but the first and at the next one."""
    h, rows = PARAMS["omega"] / (1 - PERSISTENCE), []
    for value in y:
        h = (
            PARAMS["omega"]
            + (PARAMS["alpha"] + (value < 0) * np.array(PARAMS["gamma"])) * value**2
            + PARAMS["beta"] * h
        )
        rows.append(h)
    return np.array(rows)


def test_the_likelihood_of_the_swiss_market_index(smi):
    assert jaxms.log_likelihood(GJR, SMI, smi) == pytest.approx(-3350.8470, abs=2e-4)


@slow
def test_the_maximum_on_the_swiss_market_index(smi):
    best = jaxms.maximize(GJR, smi)
    row = best.maxima.iloc[np.argmin(np.abs(best.maxima["log_likelihood"] + 3350.8467))]
    assert row["log_likelihood"] == pytest.approx(-3350.8467, abs=0.02)
    for name in ("omega", "alpha", "gamma", "beta"):
        np.testing.assert_allclose(row[[f"{name}[0]", f"{name}[1]"]], SMI[name], atol=0.005)


@slow
def test_the_swiss_market_index_converges_with_defaults(smi, tmp_path):
    fit = jaxms.sample(GJR, smi)
    assert fit.diagnose().converged, fit.diagnose()
    draws = fit.posterior
    np.testing.assert_allclose(
        draws["omega"], draws["variance"] * (1 - draws["alpha"] - draws["gamma"] / 2 - draws["beta"])
    )
    fit.save(tmp_path / "fit.nc")
    loaded = jaxms.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.volatility(draws=20), fit.volatility(draws=20))
    loaded.report(tmp_path / "report.html")
    assert "<h2>Volatility" in (tmp_path / "report.html").read_text()


@slow
def test_the_evidence_matches_an_average_over_the_prior():
    y, count = NOISE[:12], 400_000
    model = SwitchingGARCH(1, intercept=False, priors={"variance": jaxms.InverseGamma(3, 2)})
    prior = np.random.default_rng(1)
    (alpha, beta, _), level = prior.dirichlet([1, 1, 1], count).T, 2 / prior.gamma(3, size=count)
    h, likelihood = level, np.ones(count)
    for last, value in itertools.pairwise(y):
        h = level * (1 - alpha - beta) + alpha * last**2 + beta * h
        likelihood *= stats.norm.pdf(value, scale=np.sqrt(h))
    evidence = jaxms.sample(model, y).evidence()
    error = np.hypot(evidence.standard_error, likelihood.std() / likelihood.mean() / np.sqrt(count))
    oracles.assert_within_errors(evidence.log_evidence, np.log(likelihood.mean()), error)


def test_volatility_and_forecasts_match_all_paths():
    y = NOISE[:7]
    exact, h = enumerated(y), variances(y)
    paths = exact.paths[rng.choice(len(exact.paths), 20_000, p=exact.posterior)]
    fit = point_fit(GJR, PARAMS | {"variance": PARAMS["omega"] / (1 - PERSISTENCE)}, y, paths)
    predicted = np.sum(exact.given(1) * h[:-1], axis=1)
    np.testing.assert_allclose(fit.volatility(draws=4)["mean"] ** 2, predicted)
    scales = np.sqrt(h * (1 - 2 / PARAMS["df"]))
    pits = np.sum(exact.given(1) * stats.t.cdf(y[1:, None] / scales[:-1], PARAMS["df"]), axis=1)
    np.testing.assert_allclose(fit.residuals(draws=4)["pit"], pits)

    draws, points = fit.forecast(1, draws=20_000).draws.to_numpy(), np.array([-3, -1, 0.5, 2])
    cdf = stats.t.cdf(points[:, None] / scales[-1], PARAMS["df"]) @ (exact.smoothed[-1] @ PARAMS["transition"])
    oracles.assert_within_errors((draws < points).mean(axis=0), cdf, np.sqrt(cdf * (1 - cdf) / len(draws)))
    with pytest.raises(InputError, match="no impulse responses"):
        fit.impulse_responses()


def test_what_is_refused_is_named():
    with pytest.raises(InputError, match=r"missing values, as at 5.*dropna"):
        jaxms.sample(GJR, np.where(np.arange(200) == 5, np.nan, NOISE))
    with pytest.raises(InputError, match="not stationary"):
        jaxms.log_likelihood(GJR, PARAMS | {"beta": [0.5, 0.95]}, NOISE)
    with pytest.raises(InputError, match="no values below one"):
        jaxms.sample(GJR.replace(priors={"alpha": jaxms.Uniform(0.5, 1), "beta": jaxms.Uniform(0.6, 1)}), NOISE)
    with pytest.raises(InputError, match="no covariates"):
        jaxms.sample(GJR.replace(switching=("variance", "slope")), NOISE)
    with pytest.raises(InputError, match="Only SwitchingGARCH"):
        jaxms.SwitchingRegression(errors="skewed")
    with pytest.raises(InputError, match="asymmetric=True"):
        SwitchingGARCH(form="gjr", asymmetric=False)


def sample(y, model=None):
    fit = jaxms.sample(model or SwitchingGARCH(), y, chains=32, draws=100, warmup=200)
    assert all(np.isfinite(values).all() for values in fit.posterior.values())
    assert not fit.diagnose().blocks["failures"].any()
    return fit


@slow
@pytest.mark.filterwarnings("ignore:The chains disagree")
class TestHardData:
    def test_units_do_not_matter(self):
        y = (1 + 5 * TRUTH) * NOISE
        plain = sample(y)
        assert np.mean(plain.paths == TRUTH[1:]) > 0.9
        for scale, shift in ((2.0**-20, 0), (2.0**20, 0), (1, 1e6)):
            other = sample(scale * y + shift)
            for name, unit in (("omega", scale**2), ("beta", 1)):
                ours, theirs = plain.posterior[name].median("draw"), other.posterior[name].median("draw") / unit
                errors = np.hypot(ours.std("chain"), theirs.std("chain")) / np.sqrt(32)
                oracles.assert_within_errors(theirs.mean("chain"), ours.mean("chain").to_numpy(), errors.to_numpy())

    def test_a_fifty_sigma_outlier(self):
        fit = sample(np.where(np.arange(200) == 100, 50, NOISE))
        assert fit.regime_probabilities().loc[100, 1] > 0.9
        assert 0.5 < fit.posterior["variance"].sel(regime=0).median() < 2

    def test_a_run_of_zeros(self):
        still = (np.arange(200) >= 80) & (np.arange(200) < 140)
        volatility = sample(np.where(still, 0, NOISE), SwitchingGARCH(intercept=False)).volatility()["median"]
        assert volatility[100:130].max() < volatility[10:70].min() / 2

    def test_ten_observations(self):
        assert jaxms.sample(GJR, NOISE[:10]).diagnose().converged
