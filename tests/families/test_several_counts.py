"""Several series of counts under one regime."""

import numpy as np
import oracles
import pandas as pd
import pytest
from analysis.pinned import point_fit
from scipy import stats

import jaxms
from jaxms import InputError, SwitchingNegativeBinomial, SwitchingPoisson

slow = pytest.mark.slow
rng = np.random.default_rng(0)
MATRIX, RATES = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[1.0, 30], [4, 20]])
Y = pd.DataFrame(rng.poisson([2, 25], (7, 2)), columns=["fires", "thefts"])
X = pd.DataFrame({"x": rng.normal(3, 1, 7), "homes": rng.uniform(1, 2, 7), "people": rng.uniform(0.5, 1, 7)})
SLOPES = np.array([[[0.1], [-0.05]], [[-0.2], [0.03]]])


def enumerated(log_masses):
    """From those by date, regime and series."""
    dates = np.arange(len(log_masses))
    return oracles.Enumeration(lambda path: log_masses[dates, path].sum(axis=1), np.tile(MATRIX, (7, 1, 1)), [0.6, 0.4])


@pytest.mark.parametrize("family", [SwitchingPoisson, pytest.param(SwitchingNegativeBinomial, marks=slow)])
def test_the_likelihood_with_covariates_and_exposures(family):
    model = family(switching=("intercept", "beta"), exposure={"thefts": "people", "fires": "homes"})
    params = {"intercept": np.log(RATES), "beta": SLOPES, "transition": MATRIX}
    means = (
        X[["homes", "people"]].to_numpy()[:, None] * RATES * np.exp(X["x"].to_numpy()[:, None, None] * SLOPES[..., 0])
    )
    law = stats.poisson(means)
    if family is SwitchingNegativeBinomial:
        params["dispersion"] = dispersion = np.array([0.5, 0.1])
        law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * means))
    exact = enumerated(law.logpmf(Y.to_numpy()[:, None]))
    assert jaxms.log_likelihood(model, params, Y, X) == pytest.approx(exact.log_likelihood)


def test_each_series_has_its_own_randomised_pit():
    table = point_fit(SwitchingPoisson(), {"rate": RATES, "transition": MATRIX}, Y).residuals(draws=4)
    counts = Y.to_numpy()[:, None]
    chances = enumerated(stats.poisson.logpmf(counts, RATES)).given(1)[..., None]
    low, high = (np.sum(chances * stats.poisson.cdf(counts - less, RATES), axis=1).ravel() for less in (1, 0))
    places = (table["pit"] - low) / (high - low)
    assert places.between(0, 1).all() and places.min() < 0.3 and places.max() > 0.7
    np.testing.assert_allclose(table["mean"], np.sum(chances * RATES, axis=1).ravel())


def test_what_is_refused_is_named():
    with pytest.raises(InputError, match="'thefts' is -1 at 0"):
        jaxms.sample(SwitchingPoisson(), Y.assign(thefts=-np.arange(1, 8)))
    with pytest.raises(InputError, match="at 3, where another series is missing"):
        jaxms.sample(SwitchingPoisson(), Y.assign(thefts=Y["thefts"].where(Y.index != 3)))
    with pytest.raises(InputError, match="give one for each"):
        jaxms.sample(SwitchingPoisson(exposure={"fires": "homes"}), Y, X)


@slow
@pytest.mark.filterwarnings("ignore:.*log score:jaxms.ApproximationWarning")
def test_from_simulation_to_report(tmp_path):
    y = jaxms.simulate(SwitchingPoisson(), {"rate": RATES, "transition": MATRIX}, 300, columns=list(Y))[0]
    y.iloc[50] = np.nan
    fit = jaxms.sample(SwitchingPoisson(), y, chains=16)
    rates = fit.posterior["rate"].transpose(..., "regime", "column")
    assert fit.diagnose().converged and not fit.diagnose().cautions
    oracles.assert_within_errors(
        rates.mean(("chain", "draw")).to_numpy(), RATES, rates.std(("chain", "draw")).to_numpy()
    )
    fit.save(tmp_path / "fit.nc")
    loaded = jaxms.load(tmp_path / "fit.nc")
    loaded.report(tmp_path / "report.html")
    forecast = loaded.forecast(2)
    assert forecast.density(np.arange(80), "thefts").sum().to_numpy() == pytest.approx(1)
    assert forecast.moments().covariance.iloc[0, 1] < 0 and "rate[thefts]" in loaded.regime_summary().index
    test = jaxms.backtest(fit.model, y, start=-10, horizon=2, cumulative=True, chains=16)
    assert np.isfinite(test.predictions).all(axis=None) and len(test.coverage()) == 18
