"""Scores beyond one step against their exact values, and the tests and checks that go with them."""

import itertools

import numpy as np
import pytest
from oracles import OUTLIER_SCALES, assert_within_errors, outlier_chances
from scipy import integrate, special, stats
from unsampled import fit_of

import jaxms
from jaxms.analysis.prediction import scoring
from jaxms.analysis.prediction.sequential import pit_jitter
from jaxms.analysis.prediction.weighted import Distribution, log_mean
from jaxms.inputs.observations import observe
from jaxms.studies.design import Design
from jaxms.studies.real_time import carried_forward

slow = pytest.mark.slow
DRAWS, MATRIX = 2048, np.array([[0.8, 0.2], [0.3, 0.7]])


def first_row(model, params, y, horizon, cumulative):
    """The prediction of the last `horizon` dates, when every draw is `params`."""
    draws = {name: np.broadcast_to(value, (DRAWS, *np.shape(value))) for name, value in params.items()}
    design = Design(observe(y), 1, None, horizon, cumulative, (0.5,), DRAWS)
    return next(carried_forward(design, fit_of(model, draws, y[:-horizon]).run, len(y) - horizon - 1))


def over_paths(row, horizon, log_density):
    terms = []
    for path in itertools.product(range(2), repeat=horizon):
        chance = (row["filtered"] @ MATRIX)[path[0]] * MATRIX[path[:-1], path[1:]].prod()
        terms.append(np.log(chance) + log_density(list(path)))
    return special.logsumexp(terms)


def assert_score(row, expected, most=0.1):
    assert row["log_score_error"] < most
    assert_within_errors(row["log_score"], expected, row["log_score_error"] + 1e-9)


@pytest.mark.parametrize("cumulative", [True, pytest.param(False, marks=slow)])
def test_a_far_outcome_of_a_var_has_the_density_of_all_paths(cumulative):
    y = np.random.default_rng(0).normal(5, 2, (24, 2)) + np.where(np.arange(24) < 20, 0, 25)[:, None]
    intercept, ar = np.array([[1, 2], [4, 0]]), np.array([[[0.5, 0.2], [0, 0.6]], [[0.1, -0.3], [0.4, 0.2]]])
    covariance = np.array([[[1, 0.5], [0.5, 2]], [[5, -1], [-1, 4]]])
    model = jaxms.SwitchingVAR(form="intercept", switching=("intercept", "ar", "covariance"), order_by=())
    params = {"intercept": intercept, "ar": ar[:, None], "covariance": covariance, "transition": MATRIX}
    row = first_row(model, params, y, 4, cumulative)

    def log_density(path):
        mean, variance = np.r_[y[19], 0, 0], np.zeros((4, 4))  # of y, and of the outcome so far
        both = np.vstack([np.eye(2)] * 2)
        for regime in path:
            step = np.hstack([both @ ar[regime], cumulative * np.eye(4, 2, -2)])
            mean = step @ mean + both @ intercept[regime]
            variance = step @ variance @ step.T + both @ covariance[regime] @ both.T
        return stats.multivariate_normal(mean[2:], variance[2:, 2:]).logpdf(row["observed"])

    assert_score(row, over_paths(row, 4, log_density))


@slow
@pytest.mark.parametrize(("df", "last"), [(4, 1), (4, 15), (20, 15)])
def test_an_outlier_two_dates_ahead_under_student_errors(df, last):
    y, model = np.r_[np.random.default_rng(0).normal(size=20), 0, 0, last], jaxms.SwitchingRegression(1, lags=1)
    params = {"intercept": [0], "ar": [0.8], "variance": 1, "df": df, "transition": [[1]]}
    row = first_row(model.replace(errors="student", switching="intercept"), params, y, 2, False)
    first = np.linspace(-100, 100, 20_001)
    density = integrate.trapezoid(stats.t.pdf(first, df) * stats.t.pdf(last - 0.8 * first, df), first)
    assert_score(row, np.log(density), most=0.2)


@slow
@pytest.mark.parametrize("last", [1, 40])
def test_a_far_outcome_two_dates_ahead_with_outliers(last):
    y, model = np.r_[np.random.default_rng(0).normal(size=20), 0, 0, last], jaxms.SwitchingRegression(1, lags=1)
    params = {"intercept": [0], "ar": [0.8], "variance": 1, "outlier_chance": 0.002, "transition": [[1]]}
    row = first_row(model.replace(errors="outliers", switching="intercept"), params, y, 2, False)
    chances, sds = outlier_chances(0.002), np.hypot(0.8 * OUTLIER_SCALES[:, None], OUTLIER_SCALES)
    assert_score(row, np.log(chances @ stats.norm.pdf(last, scale=sds) @ chances))


@slow
def test_sums_of_counts_and_of_ones():
    y, rates = np.r_[np.arange(20) % 4, 9, 8, 12, 9], np.array([1.0, 3])
    row = first_row(jaxms.SwitchingPoisson(), {"rate": rates, "transition": MATRIX}, y, 4, True)
    assert_score(row, over_paths(row, 4, lambda path: stats.poisson.logpmf(38, rates[path].sum())))

    y, indices = np.r_[np.arange(20) % 4 == 0, 1, 1, 0, 1], np.array([-3, -2.5])
    row = first_row(jaxms.SwitchingProbit(), {"intercept": indices, "transition": MATRIX}, y, 4, True)
    three_ones = 1 - 2 * np.eye(4)
    exact = over_paths(row, 4, lambda path: np.log(special.ndtr(three_ones * indices[path]).prod(axis=1).sum()))
    assert_score(row, exact)


@slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_a_score_that_rests_on_few_simulated_errors_is_flagged_and_compared_with_care():
    y = np.random.default_rng(0).normal(size=210) + np.where(np.arange(210) < 205, 0, 4)
    run = {"start": 200, "horizon": 5, "cumulative": True, "chains": 16, "draws": 128, "jumps": False}
    with pytest.warns(jaxms.ApproximationWarning, match="log score.* rest on a few draws"):
        rough = jaxms.backtest(jaxms.SwitchingGARCH(1), y, **run)
    assert rough.log_score_errors[200] < 0.3 < rough.log_score_errors[209]
    with pytest.warns(jaxms.ApproximationWarning, match="log score.* rest on a few draws"):
        table = rough.compare(rough)
    assert table.loc["log_score", "standard_error"] == pytest.approx(np.sqrt(2) * rough.log_score_errors.mean())


def test_the_error_of_a_log_mean_is_its_spread():
    log_weights, logs = np.random.default_rng(0).normal(0, [[[0.5]], [[1]]], (2, 400, 1000))
    values, errors = np.transpose([log_mean(*pair) for pair in zip(log_weights + logs, log_weights, strict=True)])
    assert_within_errors(errors.mean(), values.std(), values.std() / np.sqrt(800))
    assert log_mean(np.full(3, -np.inf), np.zeros(3)) == (-np.inf, np.inf)


@pytest.mark.parametrize(("count", "horizon"), [(20, 1), (20, 4), (60, 4), (250, 10)])
def test_equally_good_models_are_told_apart_as_seldom_as_the_level_says(count, horizon):
    noise = np.random.default_rng(0).normal(size=(2000, count + horizon - 1))
    differences = np.lib.stride_tricks.sliding_window_view(noise, horizon, axis=1).sum(axis=2)
    share = np.mean([scoring.mean_difference(own, horizon)["p_value"] < 0.05 for own in differences])
    assert 0.025 < share < 0.09


def test_heavy_tailed_weights_are_flagged_while_many_draws_seem_effective():
    """The weight of an intercept μ after a value of zero is exp(−μ²/2), so these give a known Pareto tail."""
    model, quantiles = jaxms.SwitchingRegression(1, switching="intercept"), (np.arange(4000) + 0.5) / 4000
    y = np.random.default_rng(0).normal(size=20)

    def update(shape):
        weights = 100 + quantiles**-shape
        intercepts = np.sqrt(2 * np.log(weights.max() / weights))[:, None]
        draws = {"intercept": intercepts, "variance": np.ones(4000), "transition": np.ones((4000, 1, 1))}
        return fit_of(model, draws, y).update([0.0])

    assert update(0.3).pareto_k.item() == pytest.approx(0.3, abs=0.05)
    with pytest.warns(jaxms.ConvergenceWarning, match="Pareto k of 0.[89]"):
        assert update(0.9).effective_draws.item() > 2000


def test_a_level_above_one_half_is_the_upper_tail():
    grid = np.linspace(-8, 8, 200_001)
    quantiles, shortfalls = Distribution.of(grid + 1, stats.norm.pdf(grid)).tails(np.array([0.025, 0.975]))
    np.testing.assert_allclose([quantiles - 1, shortfalls - 1], [[-1.96, 1.96], [-2.3378, 2.3378]], atol=1e-3)


def test_the_jitter_of_pit_values_is_no_stream_that_data_come_from():
    for seed in range(5):
        assert (
            abs(stats.pearsonr(pit_jitter(1000, 1)[:, 0], np.random.default_rng(seed).random(1000))[0]) < 4 / 1000**0.5
        )
