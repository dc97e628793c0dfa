"""Identified shocks, conditional forecasts and risk, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from analysis.pinned import point_fit
from oracles import assert_frequencies, assert_within_errors
from scipy import optimize, stats
from unsampled import fit_of

import jaxms
from jaxms import InputError, Signs
from jaxms.analysis.dynamics import impulse

rng = np.random.default_rng(0)
Y = pd.DataFrame(rng.normal([1, -2], [1, 3], (8, 2)), pd.period_range("2000Q1", periods=8, freq="Q"), ["a", "b"])
MODEL = jaxms.SwitchingVAR(form="intercept")
IMPACT, RATIOS = np.array([[1.0, -0.4], [0.6, 2.0]]), np.array([1.5, 6.0])
AR = np.array([[[0.5, 0.1], [-0.2, 0.3]], [[0.1, 0.0], [0.4, -0.3]]])
COVARIANCES = np.array([IMPACT @ IMPACT.T, IMPACT * RATIOS @ IMPACT.T])
MATRIX, LEVELS = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[0.0, 0.2], [2.0, -1.0]])
PARAMS = {"intercept": LEVELS, "ar": AR[:, None], "covariance": COVARIANCES, "transition": MATRIX}
DRAWS = 4000


@pytest.fixture(scope="module")
def fit():
    return point_fit(MODEL, PARAMS, Y, np.tile([0, 0, 1, 1, 0, 1, 0], (DRAWS, 1)))


def medians(table, horizons):
    return table["median"].to_numpy().reshape(2, horizons, 2, -1)


def test_long_run_restrictions(fit):
    responses = medians(fit.impulse_responses(60, identify="long-run", draws=4), 61)
    np.testing.assert_allclose(responses[:, 0] @ responses[:, 0].mT, COVARIANCES)
    gains = np.linalg.inv(np.eye(2) - AR)
    np.testing.assert_allclose(responses.sum(axis=1), np.linalg.cholesky(gains @ COVARIANCES @ gains.mT), atol=1e-12)
    explosive = point_fit(MODEL, PARAMS | {"ar": 4 * AR[:, None]}, Y)
    with pytest.raises(InputError, match="not stable"):
        explosive.impulse_responses(identify="long-run")


def test_heteroskedasticity_recovers_the_impacts(fit):
    responses = medians(fit.impulse_responses(1, identify="heteroskedasticity", draws=4), 2)
    np.testing.assert_allclose(responses[:, 0], [IMPACT, IMPACT * np.sqrt(RATIOS)])
    np.testing.assert_allclose(responses[:, 1], AR @ responses[:, 0], atol=1e-12)
    np.testing.assert_allclose(fit.relative_variances(draws=4)["median"], RATIOS)
    shares = medians(fit.variance_decomposition(0, identify="heteroskedasticity", draws=4), 1)
    np.testing.assert_allclose(shares[0, 0], IMPACT**2 / np.sum(IMPACT**2, axis=1, keepdims=True))


def posterior_after(ratios, generator, count=200):
    """Of the covariances, from so many errors in each regime."""
    errors = generator.normal(size=(2, 150, 2)) * np.sqrt([[[1, 1]], [ratios]]) @ IMPACT.T
    drawn = [stats.invwishart.rvs(150, own.T @ own, count, random_state=generator) for own in errors]
    draws = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in PARAMS.items()}
    return fit_of(MODEL, draws | {"covariance": np.stack(drawn, axis=1)}, Y)


def test_the_check_on_relative_variances_has_its_size_and_power():
    generator = np.random.default_rng(1)
    p_values = np.array([posterior_after([3, 3], generator).relative_variances().iloc[0, -2] for _ in range(150)])
    assert_frequencies(np.bincount(np.digitize(p_values, [0.05, 0.5])), np.array([0.05, 0.45, 0.5]))
    assert posterior_after([1, 6], generator).relative_variances()["identified"].all()
    with pytest.warns(UserWarning, match="do not differ enough"):
        point_fit(MODEL, PARAMS | {"covariance": [np.eye(2), 2 * np.eye(2)]}, Y).impulse_responses(
            1, identify="heteroskedasticity", draws=4
        )


def test_sign_restrictions_are_uniform_over_the_rotations_that_meet_them(fit):
    signs = Signs({"supply": {"a": "-", "b": -1}}, horizon=1)
    drawn = impulse.impulse_responses(fit.run, 1, DRAWS, signs).to_numpy()[..., 0]
    angles = np.linspace(0, 2 * np.pi, 100_000)
    for regime in range(2):
        impacts = np.linalg.cholesky(COVARIANCES[regime]) @ [np.cos(angles), np.sin(angles)]
        responses = np.stack([impacts, AR[regime] @ impacts])
        allowed = responses[..., (responses <= 0).all(axis=(0, 1))]
        assert (drawn[:, regime] <= 0).all()
        assert_within_errors(
            drawn[:, regime].mean(axis=0), allowed.mean(axis=-1), allowed.std(axis=-1) / np.sqrt(DRAWS)
        )
    assert fit.variance_decomposition(1, identify=signs, draws=50)["upper"].max() < 1
    parts = fit.historical_decomposition(identify=signs, draws=50)["mean"].unstack()
    assert set(parts) == {"supply", "other shocks", "baseline"}
    np.testing.assert_allclose(parts.sum(axis=1), Y[1:].stack())
    for wrong, message in (
        ({"x": {"a": 1, "b": 1}, "y": {"a": 1, "b": 1}}, None),
        ({"x": {"c": 1}}, "which the model lacks"),
    ):
        apart = point_fit(MODEL, PARAMS | {"covariance": [[[1, -0.5], [-0.5, 1]]] * 2}, Y)
        with pytest.raises(InputError, match=message or "The data contradict them"):
            apart.impulse_responses(identify=Signs(wrong), draws=4)


def test_responses_that_let_the_regime_change(fit):
    responses = medians(fit.impulse_responses(2, switching=True, draws=4), 3)
    for first, root in enumerate(np.linalg.cholesky(COVARIANCES)):
        expected = sum(MATRIX[first, j] * MATRIX[j, k] * AR[k] @ AR[j] @ root for j in range(2) for k in range(2))
        np.testing.assert_allclose(responses[first, 2], expected)


def test_a_condition_on_a_later_date_moves_the_earlier_ones_and_the_regimes(fit):
    value, weights, means = 6.0, [], []
    for j, k in np.ndindex(2, 2):
        first = LEVELS[j] + AR[j] @ Y.iloc[-1]
        mean, variance = (LEVELS[k] + AR[k] @ first)[1], (AR[k] @ COVARIANCES[j] @ AR[k].T + COVARIANCES[k])[1, 1]
        weights.append(MATRIX[0, j] * MATRIX[j, k] * stats.norm.pdf(value, mean, np.sqrt(variance)))
        means.append(first + COVARIANCES[j] @ AR[k][1] * (value - mean) / variance)
    weights = np.array(weights) / np.sum(weights)
    forecast = fit.forecast(3, given={"b": [None, value]}, draws=DRAWS)
    share, first = 2 / DRAWS + 1 / DRAWS, forecast.draws.to_numpy()[:, 0]  # half are effective, and then resampled
    assert (forecast.draws[:, 1, 1] == value).all()
    assert_within_errors(first.mean(axis=0), weights @ means, first.std(axis=0) * np.sqrt(share))
    paths = np.bincount(forecast.regimes.to_numpy()[:, :2] @ [2, 1]) / DRAWS
    assert_within_errors(paths, weights, np.sqrt(weights * (1 - weights) * share))
    for given, message in (({"c": [1]}, "lacks"), ({"a": [1] * 4}, "horizon of 3"), ({"a": Y["a"]}, "keep to those")):
        with pytest.raises(InputError, match=message):
            fit.forecast(3, given=given)


def test_conditions_reweight_the_draws():
    levels = np.tile([[[0.0, 0.0]], [[0.0, 2.0]]], (DRAWS // 2, 1, 1))[:, 0]
    draws = {"intercept": levels, "covariance": np.tile([[1, 0.0], [0, 1]], (DRAWS, 1, 1))}
    draws["intercept"][1::2, 0] = 100  # marks the draws whose level of b is 2
    fit = fit_of(
        jaxms.SwitchingVAR(1, lags=0, form="intercept", switching=()), draws | {"transition": np.ones((DRAWS, 1, 1))}, Y
    )
    share = np.mean(fit.forecast(1, given={"b": [1.5]}, draws=DRAWS).draws[:, 0, 0] > 50)
    expected = 1 / (1 + stats.norm.pdf(1.5) / stats.norm.pdf(0.5))
    assert_within_errors(share, expected, np.sqrt(expected * (1 - expected) / DRAWS))


def test_risk_of_single_dates_and_of_sums():
    sds, count, level = np.array([1.0, 3.0]), 100_000, 0.025
    params = {"intercept": 0.0, "variance": sds**2, "transition": MATRIX}
    forecast = point_fit(jaxms.SwitchingRegression(switching="variance"), params, Y["a"]).forecast(2, draws=count)
    pairs = (MATRIX[0][:, None] * MATRIX).ravel()
    for cumulative, scales in ((False, np.tile(sds, 2)), (True, np.hypot(sds[:, None], sds).ravel())):
        limit = optimize.brentq(lambda x, scales=scales: pairs @ stats.norm.cdf(x / scales) - level, -20, 0)
        shortfall = -pairs @ (scales * stats.norm.pdf(limit / scales)) / level
        density = pairs @ stats.norm.pdf(limit, scale=scales)
        excess = np.minimum((forecast.draws.sum("time") if cumulative else forecast.draws[:, 1]) - limit, 0)
        errors = np.array([np.sqrt(level * (1 - level)) / density, excess.std() / level]) / np.sqrt(count)
        assert_within_errors(forecast.risk(level, cumulative=cumulative).iloc[1], [limit, shortfall], errors)
    with pytest.raises(InputError, match="draws=1000000"):
        forecast.risk(1e-5)


@pytest.mark.slow
def test_the_relative_variances_of_the_five_variable_us_var(data_folder):
    """Lütkepohl and Netšunajev's maximum, for a VAR(3) whose covariance alone switches."""
    y = pd.read_csv(data_folder / "us_monetary_stock_ln.csv", index_col=0)
    model = jaxms.SwitchingVAR(
        lags=3, form="intercept", switching="covariance", priors={"ar": jaxms.Minnesota(own_lag=1)}
    )
    table = jaxms.sample(model, y, chains=32, draws=500, jumps=False).relative_variances()
    assert_within_errors(table["median"], [1.463, 2.339, 2.692, 3.696, 51.47], table["sd"])
    assert table["identified"].iloc[-1] and not table["identified"].iloc[1:3].any()


def test_a_history_warns_of_draws_that_explode():
    y = np.random.default_rng(0).normal(size=300)
    fit = jaxms.sample(jaxms.SwitchingRegression(1, lags=1), y, chains=4, draws=100, warmup=0)
    assert "note" not in fit.historical_decomposition().attrs
    fit.run.draws["ar"][0] = 1.05
    with pytest.warns(UserWarning, match="In 25.0% of the draws the series would explode"):
        fit.historical_decomposition()
