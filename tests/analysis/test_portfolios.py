"""The risk of a portfolio, against a simulation that is written out in NumPy."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from analysis.pinned import point_fit
from oracles import assert_within_errors
from scipy import stats
from unsampled import fit_of

import jaxms
from jaxms import InputError
from jaxms.inputs.observations import observe
from jaxms.inputs.weights import portfolio_weights
from jaxms.studies.design import Design
from jaxms.studies.real_time import carried_forward

slow = pytest.mark.slow
NAMES, DRAWS, MANY, DF = ["stocks", "bonds"], 20_000, 400_000, 7.0
DATES = pd.period_range("2000Q1", periods=10, freq="Q")
Y = pd.DataFrame(np.random.default_rng(0).normal([1, 5], [3, 1], (10, 2)), DATES, NAMES)
MODEL = jaxms.SwitchingVAR(lags=1, form="intercept", switching=("intercept", "covariance"), errors="student")
PARAMS = {
    "intercept": np.array([[0.5, 3], [-1, 4]]),
    "ar": np.array([[[0.4, 0.1], [-0.1, 0.3]]]),
    "covariance": np.array([[[2, -0.5], [-0.5, 1]], [[9, 3], [3, 2]]]),
    "df": DF,
    "transition": np.array([[0.9, 0.1], [0.3, 0.7]]),
}
WEIGHTS = pd.DataFrame([[0.6, 0.4], [1.5, -1], [0, 2]], DATES[7:], NAMES)


def next_regimes():
    """Their chances at the date after the first seven."""
    y, chances = Y.to_numpy(), oracles.stationary(PARAMS["transition"])
    for date in range(1, 7):
        means = PARAMS["intercept"] + PARAMS["ar"][0] @ y[date - 1]
        joint = chances * [
            stats.multivariate_t.pdf(y[date], *own, DF) for own in zip(means, PARAMS["covariance"], strict=True)
        ]
        filtered = joint / joint.sum()
        chances = filtered @ PARAMS["transition"]
    return filtered, chances


@pytest.fixture(scope="module")
def futures():
    """By draw, date and series."""
    rng, y, rows = np.random.default_rng(1), Y.to_numpy()[6], []
    chance, roots = next_regimes()[1][1], np.linalg.cholesky(PARAMS["covariance"])
    for _ in range(3):
        regimes = 1 * (rng.random(MANY) < chance)
        errors = rng.normal(size=(MANY, 2, 1)) * np.sqrt(DF / rng.chisquare(DF, (MANY, 1, 1)))
        y = PARAMS["intercept"][regimes] + y @ PARAMS["ar"][0].T + (roots[regimes] @ errors)[..., 0]
        chance, rows = PARAMS["transition"][regimes, 1], [*rows, y]
    return np.stack(rows, axis=1)


@pytest.fixture(scope="module")
def fit():
    last = np.arange(DRAWS) >= DRAWS * next_regimes()[0][0]
    return point_fit(MODEL, PARAMS, Y[:7], np.tile(last[:, None], 6))


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(3, draws=DRAWS)


def assert_tail(positions, level, quantile, shortfall, contributions):
    """A tail mean has the error of its excess over the same mean at the quantile."""
    total, share = positions.sum(axis=1), 1 / DRAWS + 1 / MANY
    assert_within_errors(np.mean(total < quantile), level, np.sqrt(level * (1 - level) * share))
    limit, tail = np.quantile(total, level), min(level, 1 - level)
    beyond, parts = (total < limit) == (level < 0.5), np.column_stack([total, positions])
    at_the_limit = parts[np.argsort(np.abs(total - limit))[:2000]].mean(axis=0)
    errors = np.std(beyond[:, None] * (parts - at_the_limit), axis=0) / tail * np.sqrt(share)
    assert_within_errors(np.r_[shortfall, contributions], parts[beyond].mean(axis=0), errors + 1e-12)
    assert np.sum(contributions) == pytest.approx(shortfall)


@pytest.mark.filterwarnings("ignore:level=0.95")
@pytest.mark.parametrize(("level", "cumulative"), [(0.025, False), (0.025, True), (0.95, False)])
def test_the_risk_of_a_forecast(forecast, futures, level, cumulative):
    table = forecast.risk(level, weights=WEIGHTS[NAMES[::-1]], cumulative=cumulative)
    positions = futures * WEIGHTS.to_numpy()
    assert list(table) == ["value_at_risk", "expected_shortfall", "contribution[stocks]", "contribution[bonds]"]
    for step, row in enumerate(table.loc[DATES[7:]].to_numpy()):
        assert_tail(
            positions[:, : step + 1].sum(axis=1) if cumulative else positions[:, step], level, *row[:2], row[2:]
        )


@pytest.mark.parametrize("cumulative", [False, True])
def test_the_moments_of_a_forecast(forecast, futures, cumulative):
    mean, covariance = forecast.moments(cumulative=cumulative)
    for date, y in zip(DATES[7:], (futures.cumsum(axis=1) if cumulative else futures).swapaxes(0, 1), strict=True):
        offsets, share = y - y.mean(axis=0), np.sqrt(1 / DRAWS + 1 / MANY)
        products = offsets[:, :, None] * offsets[:, None]
        assert_within_errors(mean.loc[date, NAMES].to_numpy(), y.mean(axis=0), y.std(axis=0) * share)
        assert_within_errors(covariance.loc[date].to_numpy(), products.mean(axis=0), products.std(axis=0) * share)
    if not cumulative:
        np.testing.assert_allclose(np.diag(covariance.loc[DATES[9]]), forecast.summary()["sd"][DATES[9]] ** 2)


@pytest.mark.parametrize(
    ("horizon", "cumulative"), [(1, False), pytest.param(3, True, marks=slow), pytest.param(2, False, marks=slow)]
)
def test_the_predictions_of_a_backtest(fit, futures, horizon, cumulative):
    weights = WEIGHTS.reindex(DATES, fill_value=0).to_numpy()
    design = Design(observe(Y), 1, None, horizon, cumulative, (0.025,), DRAWS, weights=weights)
    row, counted = next(carried_forward(design, fit.run, 6)), slice(0 if cumulative else horizon - 1, horizon)
    positions = np.sum((futures * WEIGHTS.to_numpy())[:, counted], axis=1)
    total, outcome, share = positions.sum(axis=1), (Y[7:] * WEIGHTS)[counted].sum(axis=None), 1 / DRAWS + 1 / MANY
    assert design.outcome(6) == pytest.approx(outcome)
    assert_tail(positions, 0.025, row["quantiles"].item(), row["shortfalls"].item(), row["contributions"][:, 0])
    terms = np.column_stack([total, (total - total.mean()) ** 2, total < outcome])
    found = np.r_[row["mean"], row["sd"] ** 2, row["pit"]]
    assert_within_errors(found, terms.mean(axis=0), terms.std(axis=0) * np.sqrt(share))
    near = np.mean(np.abs(total - outcome) < 0.1)
    error = np.hypot(1 / np.sqrt(near * MANY), row["log_score_error"])
    assert_within_errors(row["log_score"], np.log(near / 0.2), error)


@pytest.mark.parametrize(
    "given",
    [
        {"bonds": 0.4, "stocks": 0.6},
        pd.Series({"bonds": 0.4, "stocks": 0.6}),
        [0.6, 0.4],
        pd.Series([0.6, 0.4]),
        np.tile([0.6, 0.4], (3, 1)),
        np.tile([0.6, 0.4], (10, 1)),
        {"bonds": pd.Series(0.4, DATES), "stocks": 0.6},
        pd.DataFrame({"bonds": 0.4, "stocks": 0.6}, DATES.to_timestamp()),
    ],
)
def test_the_forms_of_weights(given):
    np.testing.assert_array_equal(portfolio_weights(given, NAMES, DATES[7:], within=DATES), [[0.6, 0.4]] * 3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"stocks": 1}, r"lacks \['bonds'\]"),
        ({"stocks": 1, "bonds": 0, "gold": 1}, r"has \['gold'\], which y does not"),
        ([1, 2, 3], "3 entries for the 2 series"),
        ({"stocks": 1, "bonds": None}, "no value for 'bonds'"),
        (WEIGHTS[:2], "no row for 1 of the dates predicted, first 2002Q2"),
        (WEIGHTS.mask(WEIGHTS == -1), "no value for 'bonds' at 2002Q1"),
        (pd.concat([WEIGHTS, WEIGHTS]), "twice"),
        (np.ones((2, 2)), "2 rows with no dates"),
        ([0, 0], "all zero"),
        ([np.inf, 0], "infinite"),
        ({"stocks": "much", "bonds": 0}, "stocks"),
        (0.5, "not valid"),
    ],
)
def test_weights_that_do_not_fit_are_named(forecast, given, message):
    with pytest.raises(InputError, match=message):
        forecast.risk(weights=given)


@slow
def test_a_users_own_model_has_a_portfolio_too():
    """Its two series are equal but for a little noise, so only a joint simulation gives their total's sd."""
    root = np.array([[1, 0], [1, 0.5]])

    def log_density(p, y, past, x):
        return jax.scipy.stats.multivariate_normal.logpdf(y, np.zeros(2), p["variance"] * root @ root.T)

    def draw(key, p, past, x):
        return p["variance"] ** 0.5 * root @ jax.random.normal(key, (2,))

    model = jaxms.CustomModel(log_density, priors={"variance": jaxms.InverseGamma(3, 2)}, regimes=1, draw=draw)
    fit = fit_of(model, {"variance": np.full((DRAWS, 1), 4.0), "transition": np.ones((DRAWS, 1, 1))}, Y[:7] - Y.mean())
    design = Design(observe(Y - Y.mean()), 1, None, 1, False, (0.025,), DRAWS, weights=np.tile([1, -2], (10, 1)))
    row, positions = next(carried_forward(design, fit.run, 6)), np.random.default_rng(0).normal(size=(MANY, 2))
    positions, law = 2 * positions @ root.T * [1, -2], stats.norm(0, 2 * np.sqrt(2))
    assert_tail(positions, 0.025, row["quantiles"].item(), row["shortfalls"].item(), row["contributions"][:, 0])
    assert_within_errors(row["pit"], law.cdf(row["observed"]), 0.5 / np.sqrt(DRAWS))
    assert_within_errors(row["log_score"], law.logpdf(row["observed"]), row["log_score_error"])
    risk = fit.forecast(1, draws=DRAWS).risk(0.025, weights=[1, -2]).to_numpy()[0]
    assert_tail(positions, 0.025, *risk[:2], risk[2:])
