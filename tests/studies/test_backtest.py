import numpy as np
import pandas as pd
import pytest
from interruptions import fail_on_call
from oracles import assert_within_errors
from scipy import integrate, stats

import jaxms
from jaxms.analysis.prediction import scoring
from jaxms.analysis.prediction.weighted import Distribution
from jaxms.engine.checkpoints import Checkpoint
from jaxms.studies import real_time

slow = pytest.mark.slow
rng = np.random.default_rng(0)
Y = pd.Series(rng.normal(1, np.resize(np.repeat([1, 3], 15), 90)), pd.period_range("2000Q1", periods=90, freq="Q"))
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 200, "warmup": 100, "jumps": False, "start": Y.index[66]}


@pytest.fixture(scope="module")
def whole():
    return jaxms.backtest(MODEL, Y, **RUN)


@pytest.mark.filterwarnings("ignore:.*log score:jaxms.ApproximationWarning")
@pytest.mark.parametrize("options", [{}, pytest.param({"window": 40, "horizon": 3}, marks=slow)])
def test_nothing_sees_the_future(options):
    changed = Y.where(np.arange(len(Y)) < 80, 50 * Y - 7)
    one, other = (jaxms.backtest(MODEL, y, **RUN, **options) for y in (Y, changed))
    horizon, seen = one.horizon, Y.index[79]
    pd.testing.assert_frame_equal(one.predictions[:seen], other.predictions[:seen], rtol=1e-9)
    pd.testing.assert_frame_equal(one.regime_probabilities[:seen], other.regime_probabilities[:seen], rtol=1e-9)
    pd.testing.assert_frame_equal(one.quantiles[: seen + horizon], other.quantiles[: seen + horizon], rtol=1e-9)
    assert not np.allclose(one.quantiles.loc[seen + horizon + 1], other.quantiles.loc[seen + horizon + 1])
    assert other.refits.difference(one.refits).min() > seen and one.predictions.index.equals(Y.index[66:])


@slow
def test_the_log_scores_sum_to_the_gain_in_evidence():
    priors = {"intercept": jaxms.Normal(0, 2), "ar": jaxms.Normal(0, 0.5), "variance": jaxms.InverseGamma(2, 2)}
    model = MODEL.replace(priors=priors)
    totals = [jaxms.backtest(model, Y, **RUN | {"start": 20, "seed": seed}).log_score for seed in range(12)]
    before, after = (jaxms.sample(model, y).evidence() for y in (Y[:20], Y))
    error = np.linalg.norm([before.standard_error, after.standard_error, stats.sem(totals)])
    assert_within_errors(np.mean(totals), after.log_evidence - before.log_evidence, error)


@slow
@pytest.mark.parametrize(("window", "horizon"), [(None, 1), (12, 1), (12, 3)])
def test_predictions_of_counts_are_negative_binomial(window, horizon):
    """With one regime and a gamma prior that is so for single dates and for sums, from any window."""
    y = rng.poisson(np.linspace(2, 5, 40)).astype(float)
    y[27] = np.nan
    model = jaxms.SwitchingPoisson(1, priors={"rate": jaxms.Gamma(2, 1)})
    result = jaxms.backtest(model, y, **RUN | {"start": 20}, window=window, horizon=horizon, cumulative=True)
    assert len(result.refits) < 15
    for date, row in result.predictions.dropna().iterrows():
        seen = y[: date - horizon + 1][-(window or len(y)) :]
        shape, rate = 2 + np.nansum(seen), 1 + np.sum(~np.isnan(seen))
        law, share = stats.nbinom(shape, rate / (rate + horizon)), 1 / (real_time.THIN * 2048)
        assert row["observed"] == y[date - horizon + 1 : date + 1].sum()
        mass, limit = law.pmf(row["observed"]), result.quantiles.loc[date, 0.25]
        assert_within_errors(row["mean"], law.mean(), law.std() * np.sqrt(share))
        assert_within_errors(np.exp(row["log_score"]), mass, np.sqrt(mass * (1 - mass) * share))
        assert law.cdf(limit - 1) - 4 * np.sqrt(share / 4) < 0.25 < law.cdf(limit) + 4 * np.sqrt(share / 4)


@slow
@pytest.mark.filterwarnings("ignore::jaxms.ApproximationWarning")
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (jaxms.HamiltonAR(lags=2), Y.mask(np.arange(90) == 75)),
        (jaxms.SwitchingVAR(form="intercept"), pd.DataFrame({"a": Y, "b": Y[::-1].to_numpy()})),
        (jaxms.SwitchingSmoothing(max_histories=8), Y.cumsum()),
        (jaxms.SwitchingGARCH(errors="student"), Y),
        (jaxms.SwitchingProbit(), Y > 1),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_last_prediction_is_that_of_a_fit_to_the_data_before_it(model, y):
    fit = jaxms.sample(model, y[-61:-1], chains=16)
    result = jaxms.backtest(fit.model, y, start=-18, window=60, chains=16)
    ours, theirs = result.predictions.loc[y.index[-1:]], fit.update(y[-1:]).predictions
    share = 1 / (real_time.THIN * 2048) + 1 / fit.summary()["ess_bulk"].min()
    assert_within_errors(ours["mean"].to_numpy(), theirs["mean"].to_numpy(), theirs["sd"].to_numpy() * np.sqrt(share))
    assert len(result.coverage()) == 9 * len(ours) and len(result.compare(result)) == 1 + len(ours)
    result.plot(0.05)


@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*log score:jaxms.ApproximationWarning")
def test_an_interrupted_backtest_goes_on(whole, tmp_path, monkeypatch):
    shifted = Y.where(np.arange(len(Y)) < 75, Y + 30)
    expected = jaxms.backtest(MODEL, shifted, **RUN)
    assert len(expected.refits) > 2
    fail_on_call(monkeypatch, real_time, "_row", 14, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        jaxms.backtest(MODEL, shifted, **RUN, checkpoint=tmp_path)
    assert (tmp_path / "origin_65.npz").exists()
    with pytest.raises(jaxms.InputError, match=r"design\.horizon"):
        jaxms.backtest(MODEL, shifted, **RUN, checkpoint=tmp_path, horizon=2)
    resumed = jaxms.backtest(MODEL, shifted, **RUN, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(resumed.predictions, expected.predictions)
    with pytest.raises(jaxms.InputError, match="same observations"):
        whole.compare(resumed)


def test_a_failure_at_one_origin_leaves_the_others(whole, monkeypatch):
    fail_on_call(monkeypatch, real_time, "_predicted", 1, FloatingPointError("no luck"))
    with pytest.warns(jaxms.ConvergenceWarning, match="1 of . fits predicted nothing.*2016Q2.*no luck"):
        result = jaxms.backtest(MODEL, Y, **RUN)
    assert result.failures.to_dict() == {Y.index[65]: "FloatingPointError: no luck"} and not result.converged
    assert result.predictions["observed"].equals(Y[66:]) and result.refits[0] == Y.index[66]
    assert result.predictions["log_score"].isna().tolist() == [True] + [False] * 23
    assert result.coverage()["dates"].eq(23).all() and np.isfinite(result.compare(whole)).all(axis=None)
    assert np.isfinite(result.scores(1 * (Y > 1))).all()
    result.plot(0.05)


@slow
@pytest.mark.filterwarnings("ignore:.*log score:jaxms.ApproximationWarning", "ignore:.*in doubt")
@pytest.mark.parametrize("case", ["later event", "earlier event", "transitions", "floor", "zeros", "twins"])
def test_a_window_that_says_nothing_of_a_parameter_runs_on(case):
    rows, model, y, beside = np.arange(len(Y)), MODEL, Y, {}
    event = pd.Series(1.0 * (rows == (40 if case == "earlier event" else 80)), Y.index, name="event")
    if "event" in case:
        y, beside = Y + 12 * event, {"exog": event}
    elif case == "transitions":
        model, beside = MODEL.replace(transitions=jaxms.Logistic()), {"transition_exog": event}
    elif case == "floor":
        y = Y.where((rows < 30) | (rows > 75), 0.25)
    elif case == "zeros":
        model, y = jaxms.SwitchingProbit(), (Y > 1) & (rows > 75)
    else:
        model, y = jaxms.SwitchingVAR(1, form="intercept"), pd.DataFrame({"a": Y, "b": Y.where(rows < 75, -Y)})
    result = jaxms.backtest(model, y, **beside, **RUN, window=30)
    assert result.failures.empty and np.isfinite(result.predictions).all(axis=None)
    assert result.predictions["sd"].min() > 0.01 and (result.pareto_k.dropna() <= 0.7).all()
    assert case == "earlier event" or any("rest on the priors" in note for note in result.notes)


def test_stretches_of_an_earlier_release_are_kept(whole, tmp_path, monkeypatch):
    save, new = Checkpoint.save, ("log_score_error", "pareto_k", "lack", "row", "mass")
    with monkeypatch.context() as patch:
        patch.setattr(
            Checkpoint,
            "save",
            lambda own, name, arrays: save(own, name, {k: arrays[k] for k in arrays if k not in new}),
        )
        jaxms.backtest(MODEL, Y, **RUN, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="stored by an earlier release"):
        older = jaxms.backtest(MODEL, Y, **RUN, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(older.risk(0.05), whole.risk(0.05))
    assert older.shortfalls[0.95].isna().all() and older.compare(whole)["p_value"].eq(1).all()


def test_risk_and_comparisons(whole):
    with pytest.warns(UserWarning, match="give level=0.25"):
        high = whole.risk(0.75)
    assert (high["expected_shortfall"] > high["value_at_risk"]).all()
    assert high["exceeded"].equals(Y[66:] > high["value_at_risk"])
    risk = whole.risk(0.25)
    assert (risk["expected_shortfall"] < risk["value_at_risk"]).all()
    assert whole.coverage().loc[0.25, "exceedances"] == np.sum(Y[66:] < risk["value_at_risk"]) > 0
    other = jaxms.backtest(MODEL, Y, **RUN | {"start": 70, "seed": 1})
    gaps = (whole.predictions - other.predictions).dropna().mean()
    np.testing.assert_allclose(whole.compare(other)["difference"], gaps[["log_score", "crps"]])
    with pytest.raises(jaxms.InputError, match=r"levels=\[0.1\]"):
        whole.risk(0.1)
    for options, message in (
        ({"start": "1980"}, "not among the dates"),
        ({"start": 30, "window": 50}, "shorten window"),
        ({"start": 66, "levels": [0.99999]}, "too far out.*carried=250"),
    ):
        with pytest.raises(jaxms.InputError, match=message):
            jaxms.backtest(MODEL, Y, **options)


def test_tails_and_crps_of_a_weighted_sample():
    grid = np.linspace(-8, 8, 200_001)
    law = Distribution.of(grid[::-1], stats.norm.pdf(grid))
    limit = stats.norm.ppf(0.05)
    np.testing.assert_allclose(np.ravel(law.tails(np.array([0.05]))), [limit, -stats.norm.pdf(limit) / 0.05], atol=1e-4)
    crps = sum(
        integrate.quad(lambda x: (stats.norm.cdf(x) - (x > 0.7)) ** 2, *ends)[0] for ends in ((-9, 0.7), (0.7, 9))
    )
    assert law.crps(0.7) == pytest.approx(crps, abs=1e-6)


def test_the_coverage_tests_are_likelihood_ratios():
    hits = np.isin(np.arange(250), [10, 11, 12, 90, 200, 201])
    found = scoring.coverage(hits, 0.01)
    kupiec = 2 * (stats.binom.logpmf(6, 250, 6 / 250) - stats.binom.logpmf(6, 250, 0.01))
    clustering = stats.chi2_contingency([[240, 3], [3, 3]], correction=False, lambda_="log-likelihood").statistic
    expected = stats.chi2.sf([kupiec, clustering, kupiec + clustering], [1, 1, 2])
    np.testing.assert_allclose([found[f"{name}_p"] for name in ("kupiec", "independence", "christoffersen")], expected)
    assert scoring.coverage(np.zeros(50, bool), 0.01)["independence_p"] == 1


def test_the_error_of_a_comparison_is_newey_and_wests_or_counts_the_overlap_in_full():
    regression = pytest.importorskip("statsmodels.regression.linear_model")
    differences = np.convolve(rng.normal(size=204), np.ones(5), "valid")
    for horizon, options in ((1, {"maxlags": 4}), (5, {"maxlags": 4, "kernel": "uniform"})):
        expected = regression.OLS(differences, np.ones(200)).fit(cov_type="HAC", cov_kwds=options).bse[0]
        assert scoring.mean_difference(differences, horizon)["standard_error"] == pytest.approx(expected)
