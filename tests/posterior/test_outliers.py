"""Errors with outliers, beyond the enumerations and joint-distribution cases that they share with the others."""

import numpy as np
import pandas as pd
import pytest
from analysis.pinned import point_fit
from oracles import OUTLIER_SCALES, assert_frequencies, outlier_chances
from scipy import stats

import jaxms

MODEL = jaxms.SwitchingRegression(1, switching="intercept", errors="outliers")
PARAMS = {"intercept": [1.0], "variance": 4.0, "outlier_chance": 0.1, "transition": [[1.0]]}
CHANCES = outlier_chances(0.1)


def test_each_date_has_the_scales_that_bayes_rule_gives():
    y = np.array([1.0, 9, np.nan, -40, 3])
    terms = CHANCES * stats.norm.pdf(y[:, None], 1, 2 * OUTLIER_SCALES)
    terms /= terms.sum(axis=1, keepdims=True)
    table = point_fit(MODEL, PARAMS | {"missing": [0.0]}, y).outliers()
    np.testing.assert_allclose(table[["probability", "scale"]], np.c_[1 - terms[:, 0], terms @ OUTLIER_SCALES])


@pytest.mark.slow
@pytest.mark.parametrize("garch", [False, True])
def test_residuals_and_forecasts_have_the_stated_law(garch):
    y, sd = np.array([1.0, 9, -40, 3]), 2 * np.sqrt(CHANCES @ OUTLIER_SCALES**2)
    model, params = MODEL, PARAMS
    if garch:  # with no news in the variance equation, it is the same law
        model = jaxms.SwitchingGARCH(1, switching="intercept", errors="outliers")
        params = PARAMS | {"variance": sd**2, "omega": sd**2, "alpha": 0.0, "beta": 0.0}

    def cdf(values):
        return stats.norm.cdf(np.asarray(values)[:, None], 1, 2 * OUTLIER_SCALES) @ CHANCES

    fit = point_fit(model, params, y)
    table = fit.residuals()
    np.testing.assert_allclose(table["sd"], sd)
    np.testing.assert_allclose(table["pit"], cdf(table["observed"]))
    edges, drawn = [-30, -8, -1, 3, 10, 30, np.inf], jaxms.simulate(model, fit, 4, 20_000).y.to_numpy()[:, -1]
    assert_frequencies(np.bincount(np.searchsorted(edges, drawn), minlength=7), np.diff(cdf(edges), prepend=0))


@pytest.mark.slow
def test_planted_outliers_are_found_by_sampling_and_by_maximum_likelihood(tmp_path):
    y = pd.Series(np.repeat([0, 4, 0, 4], 75) + np.random.default_rng(0).normal(size=300))
    y[[30, 100, 200]] += [25, -30, -14]
    model = jaxms.SwitchingRegression(switching="intercept", errors="outliers", transitions=jaxms.Markov.learned())
    jaxms.sample(model, y).save(tmp_path / "fit.nc")
    fit = jaxms.load(tmp_path / "fit.nc")
    assert fit.diagnose().converged
    assert not fit.diagnose().cautions
    assert list(fit.outliers().query("probability > 0.9").index) == [30, 100, 200]
    assert list(fit.spells()["length"]) == pytest.approx([75] * 4, abs=1)
    np.testing.assert_allclose(jaxms.maximize(model, y).params["intercept"], [0, 4], atol=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxms.HamiltonAR(errors="outliers", initial="stationary"), "initial='conditional'"),
        (lambda: jaxms.SwitchingSmoothing(errors="outliers"), "does not offer errors='outliers'"),
        (lambda: jaxms.SwitchingPoisson(errors="outliers"), "no additive errors"),
        (lambda: jaxms.sample(MODEL.replace(regimes=2, switching="outlier_chance"), [1.0, 3, 2, 7]), "ordered by"),
        (lambda: point_fit(MODEL.replace(errors="normal"), PARAMS, [1.0, 3, 2]).outliers(), "errors='outliers'"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(jaxms.InputError, match=message):
        call()
