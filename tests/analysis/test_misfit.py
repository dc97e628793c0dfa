"""The verdict notices a plain misfit, and following its advice ends the caution."""

import re

import numpy as np
import pandas as pd
import pytest
from analysis.pinned import point_fit

import jaxms
from jaxms.analysis.convergence.misfit import about_fit

slow = pytest.mark.slow
ONE = {"transition": [[1.0]]}


def cautions(model, y, **data):
    return " ".join(jaxms.sample(model, y, progress=False, **data).diagnose().cautions)


def autoregression(lag, length=300):
    y = np.random.default_rng(0).normal(size=length)
    for date in range(lag, length):
        y[date] += 0.7 * y[date - lag]
    return y


@pytest.mark.parametrize("kind", ["normal", "rare counts"])
def test_it_is_quiet_at_the_true_values_and_not_at_wrong_ones(kind):
    rng = np.random.default_rng(0)
    if kind == "normal":
        model, params = jaxms.SwitchingRegression(1), ONE | {"intercept": [0.0], "variance": [1.0]}
        right, wrong = rng.normal(size=(40, 100)), autoregression(1, 100)
    else:
        model, params = jaxms.SwitchingPoisson(1), ONE | {"rate": [0.5]}
        right, wrong = rng.poisson(0.5, (40, 100)), 3 * rng.poisson(0.5, 100)
    assert sum(bool(about_fit(point_fit(model, params, y).run)) for y in right) <= 2
    assert about_fit(point_fit(model, params, wrong).run)


@slow
def test_overdispersed_counts():
    y = np.random.default_rng(0).negative_binomial(5, 5 / 205, 300)
    assert "overdispersed" in (text := cautions(jaxms.SwitchingPoisson(), y))
    assert "jaxms.SwitchingNegativeBinomial()" in text
    fit = jaxms.sample(jaxms.SwitchingNegativeBinomial(), y, progress=False)
    assert fit.diagnose().converged
    assert "overdispersed" not in " ".join(fit.diagnose().cautions)
    assert fit.residuals()["pit"].between(0.05, 0.95).mean() == pytest.approx(0.9, abs=0.05)


@slow
def test_prices_in_a_garch():
    prices = pd.Series(2000 * np.exp(np.random.default_rng(1).normal(0, 0.01, 500).cumsum()))
    assert "100 * np.log(y).diff()" in cautions(jaxms.SwitchingGARCH(1), prices)
    assert not cautions(jaxms.SwitchingGARCH(1), 100 * np.log(prices).diff())


@slow
@pytest.mark.parametrize(("lag", "advice"), [(1, 1), (12, [12])])
def test_missing_lags(lag, advice):
    model, y = jaxms.SwitchingRegression(1), autoregression(lag)
    assert f"lags={advice}." in cautions(model, y)
    assert not cautions(model.replace(lags=advice), y)


@slow
def test_counts_that_follow_their_past():
    rng, counts = np.random.default_rng(0), [10]
    for _ in range(299):
        counts.append(rng.poisson(np.exp(0.8) * (1 + counts[-1]) ** 0.65))
    model, y = jaxms.SwitchingPoisson(1), pd.Series(counts)
    assert "exog=np.log1p(y).shift(1).bfill()" in cautions(model, y)
    assert not cautions(model, y, exog=np.log1p(y).shift(1).bfill().rename("past"))


@slow
def test_a_regime_that_holds_one_outlier():
    y = 20 + np.repeat([0, 2, 0, 2], 60) + np.random.default_rng(0).normal(size=240)
    y[100] = -60
    model = jaxms.SwitchingRegression(switching="intercept")
    assert re.search("mostly empty.*errors='outliers'", cautions(model, y))
    fit = jaxms.sample(model.replace(errors="outliers"), y, progress=False)
    assert not fit.diagnose().cautions
    np.testing.assert_allclose(fit.posterior["intercept"].mean(("chain", "draw")), [20, 22], atol=0.3)


@slow
def test_growth_rates_with_a_collapse_are_sent_to_the_business_cycle(data_folder):
    gdp = pd.read_csv(data_folder / "us_real_gdp_quarterly.csv", index_col=0, parse_dates=True)["real_gdp"]
    model = jaxms.SwitchingRegression(switching="intercept", regime_names=["recession", "expansion"])
    y = 100 * np.log(gdp).diff()
    assert re.search("mostly empty.*BusinessCycle", cautions(model, y))
    assert re.search("far more than recessions.*BusinessCycle", cautions(model.replace(errors="student"), y))
    assert not cautions(jaxms.BusinessCycle(), y)
