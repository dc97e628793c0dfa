"""Backtests of portfolios and of pooled sequences, and the tests of their risk."""

import numpy as np
import pandas as pd
import pytest
from analysis.pinned import point_fit
from oracles import assert_within_errors
from scipy import stats

import jaxms
from jaxms.analysis.prediction import scoring
from jaxms.inputs.observations import observe
from jaxms.studies import real_time
from jaxms.studies.design import Design

slow = pytest.mark.slow
rng = np.random.default_rng(0)
RUN = {"chains": 16, "draws": 200, "warmup": 100, "jumps": False}
SHARE = 1 / (real_time.THIN * 2048)  # of a variance, at most, that is left in a mean over the draws
DATES = pd.period_range("2000-01", periods=30, freq="M")
COUNTS = jaxms.SwitchingPoisson(1, priors={"rate": jaxms.Gamma(2, 1)})


def test_the_shortfall_test_is_exact():
    assert scoring.shortfall(np.array([0.02]), 0.1) == pytest.approx(0.02)
    pits = np.r_[0.001, 0.004, 0.02, np.full(47, 0.5)]
    statistics = np.maximum(1 - rng.random((200_000, 50)) / 0.025, 0).sum(axis=1)
    share = np.mean(statistics > 0.96 + 0.84 + 0.2)
    assert_within_errors(scoring.shortfall(pits, 0.025), share, np.sqrt(share / len(statistics)))
    assert scoring.shortfall(1 - pits, 0.975) == pytest.approx(scoring.shortfall(pits, 0.025))
    assert scoring.shortfall(np.full(50, 0.5), 0.025) == 1


def test_it_sees_a_tail_that_is_too_long_where_the_value_at_risk_is_right():
    pits = np.where(np.arange(1000) % 40, 0.5, 1e-4)
    assert scoring.coverage(pits < 0.025, 0.025)["kupiec_p"] > 0.99 and scoring.shortfall(pits, 0.025) < 0.001


@slow
@pytest.mark.filterwarnings("ignore:.*log score:jaxms.ApproximationWarning")
def test_on_the_models_own_data_the_tests_reject_at_their_rates():
    """At the true parameters. The chi-square tests need many exceedances, so they are tried at a wide level."""
    model, count, length = jaxms.SwitchingVAR(lags=0, switching="covariance", errors="student"), 150, 212
    covariance = [[[1, 0.2], [0.2, 1]], [[6, 4], [4, 5]]]
    params = {"mean": [0.1, 0], "covariance": covariance, "df": 6, "transition": [[0.95, 0.05], [0.1, 0.9]]}
    y = jaxms.simulate(model, params, length, count, columns=["a", "b"])
    p_values, levels = [], np.array([0.025, 0.25])
    for own in y:
        run = point_fit(model, params, own[:20]).run
        design = Design(observe(own), 1, None, 1, False, (0.5,), 1, weights=np.tile([0.7, -0.3], (length, 1)))
        pits = np.ravel([row["pit"] for row in real_time.carried_forward(design, run, 19)])[:-1]
        tests = scoring.coverage(pits < levels[1], levels[1])
        p_values.append([*(scoring.shortfall(pits, level) for level in levels), *list(tests.values())[3:]])
    assert_within_errors(np.mean(np.array(p_values) < 0.1, axis=0), 0.1, np.sqrt(0.09 / count))


@slow
def test_a_portfolio_goes_through_every_method(tmp_path):
    y = pd.DataFrame(rng.normal(size=(90, 3)) * np.repeat([1, 3, 1], 30)[:, None], columns=list("abc"))
    y.index = pd.bdate_range("2020-01-01", periods=90)
    y.iloc[80, 2] = np.nan  # nothing of it is held
    weights = pd.DataFrame({"c": 0.0, "b": np.linspace(-1, 1, 90), "a": 1.0}, y.index)[70:]
    weights.iloc[5] = 0
    model, run = jaxms.SwitchingVAR(lags=0, switching="covariance"), RUN | {"start": -20, "checkpoint": tmp_path}
    test = jaxms.backtest(model, y, weights=weights, **run)
    returns, risk = (y[70:] * weights).sum(axis=1).where(weights.any(axis=1)), test.risk(0.05)
    np.testing.assert_allclose(risk["observed"], returns)
    np.testing.assert_allclose(risk.filter(like="contribution").sum(axis=1), risk["expected_shortfall"], atol=1e-12)
    assert (risk["contribution[c]"] == 0).all() and (test.coverage()["dates"] == 19).all()
    assert "portfolio" in repr(test) and test.plot(0.05) and list(test.compare(test).index) == ["log_score", "crps"]
    pd.testing.assert_frame_equal(jaxms.backtest(model, y, weights=weights, **run).risk(0.05), risk)
    with pytest.raises(jaxms.InputError, match="another run"):
        jaxms.backtest(model, y, weights=2 * weights, **run)
    with pytest.raises(jaxms.InputError, match="several series"):
        jaxms.backtest(jaxms.SwitchingRegression(), y["a"], weights={"a": 1}, start=-20)


@slow
def test_a_total_of_counts_is_negative_binomial():
    y = pd.DataFrame(rng.poisson([2, 4], (30, 2)), DATES, ["a", "b"])
    test = jaxms.backtest(COUNTS, y, weights=[1, 1], start=20, **RUN)
    assert "simulated" in test.notes[0]
    for seen, (_, row) in enumerate(test.predictions.iterrows(), 20):
        law = stats.nbinom(4 + y[:seen].sum(axis=None), (1 + seen) / (2 + seen))
        mass, below = law.pmf(row["observed"]), law.cdf(row["observed"] - 1)
        assert_within_errors(row["mean"], law.mean(), law.std() * np.sqrt(SHARE))
        assert_within_errors(np.exp(row["log_score"]), mass, np.sqrt(mass * SHARE))
        assert below - 2 * np.sqrt(SHARE) < row["pit"] < below + mass + 2 * np.sqrt(SHARE)


def panel(values):
    """One sequence ends early, one begins late, and one skips a date."""
    spans = {"ends": DATES[:23], "begins": DATES[24:], "skips": DATES.delete(22), "whole": DATES}
    return pd.concat({label: pd.Series(values(len(own)), own) for label, own in spans.items()}, names=["firm", "month"])


@pytest.mark.slow
@pytest.mark.parametrize(("window", "horizon"), [(None, 1), pytest.param(6, 2, marks=slow)])
def test_each_pooled_prediction_sees_all_sequences_up_to_its_origin(window, horizon):
    """With one regime and a gamma prior it is negative binomial. The rate rises, so any other data would show."""
    y = panel(lambda count: rng.poisson(np.linspace(8, 30, 30)[-count:]).astype(float))
    test = jaxms.backtest(COUNTS, y, sequences="firm", start=DATES[20], window=window, horizon=horizon, **RUN)
    months = y.index.get_level_values("month")
    origins = pd.Series(months, y.index).groupby("firm").shift(horizon)[months >= DATES[20]].dropna()
    assert test.predictions.index.equals(origins.index) and test.predictions["observed"].equals(y[origins.index])
    for (_, row), origin in zip(test.predictions.iterrows(), origins, strict=True):
        seen = y[(months <= origin) & (months > origin - (window or 99))]
        law = stats.gamma(2 + seen.sum(), scale=1 / (1 + len(seen)))
        assert_within_errors(row["mean"], law.mean(), law.std() * np.sqrt(SHARE))
    assert test.log_score == pytest.approx(test.predictions["log_score"].sum()) and test.refits.isin(DATES).all()
    assert test.coverage()["dates"].iloc[0] == (np.ceil(origins.groupby("firm").size() / horizon)).sum()


@slow
@pytest.mark.filterwarnings("ignore::jaxms.ApproximationWarning")
def test_the_last_pooled_predictions_are_those_of_a_fit_to_the_data_before():
    y = panel(lambda count: rng.normal(size=count) * np.resize(np.repeat([1, 4], 7), count))
    y["whole", DATES[10]] = np.nan
    is_last = y.index.get_level_values("month") == DATES[-1]
    fit = jaxms.sample(
        jaxms.SwitchingRegression(lags=1, switching="variance"), y[~is_last], sequences="firm", chains=16
    )
    test = jaxms.backtest(fit.model, y, sequences="firm", start=-8, chains=16)
    ours, theirs = test.predictions.xs(DATES[-1], level=1), fit.update(y[is_last], sequences="firm").predictions
    share = SHARE + 1 / fit.summary()["ess_bulk"].min()
    for name in ("mean", "sd"):
        assert_within_errors(ours[name].to_numpy(), theirs[name].to_numpy(), theirs["sd"].to_numpy() * np.sqrt(share))
    assert test.compare(test)["p_value"].eq(1).all() and "4 sequence" in repr(test) and test.plot(sequence="skips")
