import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxms
from jaxms import HamiltonAR, SwitchingRegression


def test_hamiltons_estimates_and_standard_errors():
    best = jaxms.maximize(HamiltonAR(lags=4, initial="conditional"), jaxms.datasets.gnp_growth())
    assert best.log_likelihood == pytest.approx(-181.263, abs=1e-3)
    assert (best.aic, best.bic) == pytest.approx((380.527, 406.404), abs=2e-3)
    np.testing.assert_allclose(best.params["mean"], [-0.3588, 1.1635], atol=1e-3)
    np.testing.assert_allclose(best.standard_errors["mean"], [0.265, 0.075], atol=1e-3)
    np.testing.assert_allclose(best.standard_errors["ar"], [0.120, 0.138, 0.107, 0.111], atol=1e-3)
    assert len(best.maxima) > 1 and best.maxima["log_likelihood"].is_monotonic_decreasing
    assert best.regime_probabilities().loc["1974Q4", 0] > 0.9 and "AIC" in repr(best)


def test_starts_that_collapse_onto_repeated_values_are_set_aside():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(-2, 1, 80), np.zeros(6), rng.normal(2, 2, 80)])
    start = {"intercept": [0, 0], "variance": [1e-4, 6], "transition": [[0.8, 0.2], [0.01, 0.99]]}
    best = jaxms.maximize(SwitchingRegression(), y, starts=15, start=start)
    assert best.params["variance"].min() > 0.5 and any("collapsed" in note for note in best.notes)


def statsmodels_examples():
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
    from statsmodels.tsa.regime_switching.tests import test_markov_regression as data

    funds, returns, mumps, gnp = (
        *map(np.array, (data.fedfunds, data.areturns, data.mumpspc)),
        jaxms.datasets.gnp_growth().to_numpy(),
    )
    x = np.column_stack([data.ogap, data.inf])
    filardo = pd.read_csv(Path(data.__file__).parent / "results" / "mar_filardo.csv")
    production, leading = filardo["dlip"].to_numpy()[2:], filardo["dmdlleading"].to_numpy()[1:-1]
    slopes, taylor = ("intercept", "ar", "beta"), np.column_stack([funds[3:-1], x[4:]])
    yield MarkovRegression(funds, 2), SwitchingRegression(switching="intercept"), {"y": funds}
    yield (
        MarkovRegression(funds[1:], 2, exog=funds[:-1]),
        SwitchingRegression(lags=1, switching=slopes[:2]),
        {"y": funds},
    )
    for count in (2, 3):
        yield (
            MarkovRegression(funds[4:], count, exog=taylor),
            SwitchingRegression(count, lags=1, switching=slopes),
            {"y": funds[3:], "exog": np.nan_to_num(x[3:])},
        )
    theirs = MarkovRegression(returns[1:], 2, exog=returns[:-1], switching_variance=True)
    yield theirs, SwitchingRegression(lags=1, switching=("variance", *slopes[:2])), {"y": returns}
    theirs = MarkovRegression(mumps[1:], 2, "n", mumps[:-1], switching_variance=True)
    yield theirs, SwitchingRegression(lags=1, intercept=False, switching=("variance", "ar")), {"y": mumps}
    yield (
        MarkovAutoregression(gnp, 2, 2),
        HamiltonAR(lags=2, switching=("mean", "ar"), initial="conditional"),
        {"y": gnp},
    )
    theirs = MarkovAutoregression(
        production, 2, 4, switching_ar=False, exog_tvtp=np.column_stack([np.ones(len(leading)), leading])
    )
    yield (
        theirs,
        HamiltonAR(lags=4, initial="conditional", transitions=jaxms.Logistic()),
        {"y": production, "transition_exog": leading},
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", range(8))
def test_never_worse_than_statsmodels_on_its_own_examples(number):
    with warnings.catch_warnings(action="ignore"):
        theirs, model, data = list(statsmodels_examples())[number]
        np.random.seed(0)
        reached = np.nanmax([theirs.fit().llf, theirs.fit(search_reps=20).llf])
    assert jaxms.maximize(model, **data).log_likelihood >= reached - 1e-4
