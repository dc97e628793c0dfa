"""Labels reach the results of the verbs. The fits have almost no noise, so each value is known."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from unsampled import MODEL, PARAMS, fit_at

import jaxms

DAYS = pd.date_range("2020-01-01", periods=14).strftime("%Y-%m-%d")
EXOG = pd.DataFrame({"a": np.arange(14.0) % 5, "size": ["big", "small"] * 7}, DAYS)
Y = 5 * EXOG["a"] + 2 * (EXOG["size"] == "small")


@pytest.fixture(scope="module")
def fit():
    return fit_at(Y[:12], exog=EXOG, beta=[5.0, 2.0])


def test_a_forecast_matches_rows_columns_and_levels(fit):
    future = pl.DataFrame({"size": ["small", "big"], "day": [DAYS[13], DAYS[12]], "a": [3.0, 2.0]})
    pd.testing.assert_series_equal(
        fit.forecast(2, future, draws=4).summary()["mean"], Y[12:], atol=0.01, check_names=False
    )


def test_a_simulation_from_a_fit_takes_the_covariates_in_its_order(fit):
    exog = EXOG[["size", "a"]].astype({"size": pd.CategoricalDtype(["small", "big"])})
    pd.testing.assert_series_equal(jaxms.simulate(fit, exog=exog)[0], Y, atol=0.01, check_names=False)
    with pytest.raises(jaxms.InputError, match="increasing order"):
        jaxms.simulate(fit, exog=exog[::-1])


def test_covariates_with_other_names_stand_in_by_position():
    fit = fit_at(Y, exog=pd.DataFrame({"a": EXOG["a"], "b": Y}), beta=[5.0, 2.0])
    drawn = jaxms.simulate(fit, exog=pd.DataFrame({"u": 1.0, "v": 0.0}, DAYS))[0]
    np.testing.assert_allclose(drawn, 5, atol=0.01)


def test_a_presample_is_matched_by_name_and_must_be_in_order():
    model, params = jaxms.SwitchingVAR(1, lags=2, form="intercept"), "prior"
    presample = pd.DataFrame({"b": [3.0, 4.0], "a": [1.0, 2.0]}, DAYS[:2])
    drawn = jaxms.simulate(model, params, 4, columns=["a", "b"], presample=presample)[0]
    np.testing.assert_allclose(drawn[:2], [[1, 3], [2, 4]])
    with pytest.raises(jaxms.InputError, match="increasing order"):
        jaxms.simulate(model, params, 4, columns=["a", "b"], presample=presample[::-1])


@pytest.mark.parametrize(
    "verb", [jaxms.sample, jaxms.maximize, jaxms.log_density, lambda model, y: jaxms.log_likelihood(model, PARAMS, y)]
)
def test_every_verb_refuses_text_dates_that_run_backwards(verb):
    with pytest.raises(jaxms.InputError, match="increasing order"):
        verb(MODEL, Y[::-1])
