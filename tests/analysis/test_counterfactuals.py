"""Counterfactuals and responses as papers show them, at known parameters."""

import numpy as np
import pandas as pd
import pytest
from analysis.pinned import point_fit
from oracles import assert_within_errors
from scipy.linalg import null_space

import jaxms
from jaxms import InputError, Signs
from jaxms.analysis.dynamics import impulse, signs
from jaxms.report import regime_plots

rng = np.random.default_rng(0)
NAMES = ["gdp", "prices", "rate"]
Y = pd.DataFrame(rng.normal([1, -2, 3], [1, 3, 2], (9, 3)), pd.period_range("2000Q1", periods=9, freq="Q"), NAMES)
A = np.array([[[1, 0, 0], [0.3, 0.5, 0.2], [0, -0.4, 1]], [[1, 0, 0], [0.3, 0.5, 0.2], [0, -1.2, 0.8]]])
F = np.tile(rng.normal(0, 0.1, (3, 4)), (2, 1, 1)) + np.array([0, 0.1])[:, None, None] * np.eye(3)[:, 2:]
SDS = np.array([[0.5, 0.8, 0.25], [2, 1.25, 4]])
POLICY, VOLATILITY = np.array([[0, 0, 1, 1, 0, 0, 1, 1], [0, 1, 1, 0, 0, 1, 0, 1]])
MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])


@pytest.fixture(scope="module")
def fit():
    model = jaxms.SwitchingSVAR(
        {"policy": 2, "volatility": 2},
        switching={"policy": "equation[rate]", "volatility": "variance"},
        identify=A[0] != 0,
        regime_names={"policy": ["dove", "hawk"]},
    )
    params = {"contemporaneous": A, "intercept": F[..., 0], "ar": F[:, None, :, 1:], "variance": SDS**2}
    return point_fit(
        model, params | {"policy_transition": MOVES, "volatility_transition": MOVES}, Y, 2 * POLICY + VOLATILITY
    )


def replayed(policy=POLICY, volatility=VOLATILITY, kept=1):
    y, history, kept = Y.to_numpy(), [Y.to_numpy()[0]], np.broadcast_to(kept, (8, 3))
    for t, (old, new) in enumerate(zip(POLICY, policy, strict=True)):
        shocks = (A[old] @ y[t + 1] - F[old] @ np.r_[1, y[t]]) / SDS[VOLATILITY[t]]
        history.append(np.linalg.solve(A[new], F[new] @ np.r_[1, history[-1]] + kept[t] * shocks * SDS[volatility[t]]))
    return np.array(history[1:])


WINDOW = (np.arange(8) >= 3) & (np.arange(8) < 6)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"equations": {"rate": {"dove": "dove"}}}, Y[1:]),
        ({"regime": {"policy": "hawk"}}, replayed(policy=[1] * 8)),
        ({"equations": {"rate": "hawk"}}, replayed(policy=[1] * 8)),
        ({"equations": {"rate": {0: 1, 1: 0}}}, replayed(policy=1 - POLICY)),
        ({"regime": {"volatility": 0}, "shocks_off": "rate"}, replayed(volatility=[0] * 8, kept=[1, 1, 0])),
        (
            {"equations": {"rate": 1}, "shocks_off": ["gdp"], "start": "2001", "until": "2001Q4"},
            replayed(policy=POLICY | WINDOW, kept=1 - np.outer(WINDOW, [1, 0, 0])),
        ),
    ],
)
def test_history_is_run_again_with_the_same_shocks(fit, changes, expected):
    table = fit.counterfactual(**changes)
    np.testing.assert_allclose(table["median"], np.ravel(expected), atol=1e-9)
    np.testing.assert_array_equal(table["observed"], np.ravel(Y[1:]))


def test_counterfactuals_go_with_other_results(fit):
    parts = fit.historical_decomposition()["mean"].unstack()
    np.testing.assert_allclose(
        fit.counterfactual(shocks_off="rate")["mean"], Y[1:].stack() - parts["rate"].loc[Y[1:].stack().index]
    )
    sds = fit.counterfactual({"volatility": 0}, statistic=lambda y: y["2001":].std())
    np.testing.assert_allclose(sds["mean"], replayed(volatility=[0] * 8)[3:].std(axis=0, ddof=1))
    pd.testing.assert_series_equal(sds["observed"], Y["2001":].std(), check_names=False)
    drawn = fit.plot.counterfactual({"volatility": 0}).axes[2].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, replayed(volatility=[0] * 8)[:, 2])
    for changes, message in (
        ({}, "Say what is to be different"),
        ({"regime": 0}, "say which to hold"),
        ({"regime": {"policy": "hawks"}}, "Did you mean 'hawk'"),
        ({"equations": {"gdp": 0}}, "no equation that switches"),
        ({"shocks_off": "oil"}, "lacks"),
        ({"shocks_off": "gdp", "start": "2001", "until": "2001"}, "no date to change"),
        ({"regime": {"policy": 0}, "identify": Signs({"demand": {"gdp": "+"}})}, "every shock must be identified"),
    ):
        with pytest.raises(InputError, match=message):
            fit.counterfactual(**changes)


def test_responses_of_a_chosen_size(fit):
    inverses = np.linalg.inv(A)
    impacts, lags = inverses[:, None] * SDS[:, None], inverses @ F[..., 1:]
    whole = np.stack([impacts, lags[:, None] @ impacts], axis=2).reshape(4, 2, 3, 3)
    np.testing.assert_allclose(fit.impulse_responses(1, size=-2)["median"], -2 * whole.ravel(), atol=1e-12)
    quarter = whole[..., 2] * 0.25 / whole[:, :1, 2:, 2]
    table = fit.impulse_responses(1, (0.68, 0.9), shocks="rate", size={"rate": 0.25}, cumulative=True)
    np.testing.assert_allclose(table["lower_68"], quarter.cumsum(axis=1).ravel(), atol=1e-12)
    table = fit.impulse_responses(1, size={"rate": 0.25}, columns="prices", regimes=3, cumulative="gdp")
    np.testing.assert_allclose(table["median"], np.column_stack([whole[3, :, 1, :2], quarter[3, :, 1]]).ravel())
    figure = fit.plot.impulse_responses(1, shocks="rate", columns=["prices", "rate"], size={"rate": 0.25})
    assert len(figure.axes) == 2 and "68% and 90%" in figure.get_suptitle()
    for options, message in (
        ({"shocks": "rate", "size": {"gdp": 1}}, "does not move"),
        ({"size": {"oil": 1}}, "one variable"),
    ):
        with pytest.raises(InputError, match=message):
            fit.impulse_responses(1, **options)


def test_a_figure_of_explosive_draws_shows_responses_that_start_at_zero(fit):
    table = fit.impulse_responses(1, [0.9], shocks="rate", columns="prices", regimes=0)
    table.iloc[0], table.attrs["explosive"] = 0, True
    low, high = regime_plots.responses(table, "Responses").axes[0].get_ylim()
    assert low <= table["median"].iloc[1] <= high and high - low < 100 * abs(table["median"].iloc[1])


def log_volume_element(impact, zeros, completion):
    """The paper's, by differences: of A ↦ (Σ, each column's place on its sphere), among the A with the zeros."""
    n = len(impact)

    def image(a):
        b = np.linalg.inv(a.reshape(n, n))
        root = np.linalg.cholesky(b @ b.T)
        q, parts = np.linalg.solve(root, b), [(b @ b.T)[np.tril_indices(n)]]
        for j in range(n):
            ruled_out = np.column_stack([q[:, :j], root[zeros[:, j]].T])
            basis, triangle = np.linalg.qr(np.column_stack([ruled_out, completion])[:, :n])
            parts.append(q[:, j] @ (basis * np.sign(triangle.diagonal()))[:, ruled_out.shape[1] :])
        return np.concatenate([b[zeros], *parts])

    a = np.linalg.inv(impact).ravel()
    slopes = np.column_stack([(image(a + step) - image(a - step)) / 2e-6 for step in 1e-6 * np.eye(n * n)])
    along = slopes[zeros.sum() :] @ null_space(slopes[: zeros.sum()])
    return np.linalg.slogdet(along.T @ along)[1] / 2


def test_the_weights_for_zeros_are_those_of_the_paper():
    root, zeros = np.tril(rng.normal(0, 0.5, (4, 4)), -1) + np.diag([1, 2, 0.5, 1]), np.zeros((4, 4), bool)
    zeros[[0, 3, 1], [0, 0, 1]] = True
    rotations, log_weights = signs.candidates(rng, root[None], zeros[:, [1, 0]])  # the order of the shocks is free
    completion, gaps = rng.normal(size=(4, 4)), []
    for rotation, log_weight in zip(rotations[0, :, :, ::-1], log_weights[0], strict=True):
        impact = root @ np.column_stack([rotation, null_space(rotation.T)])
        gaps.append(log_weight + log_volume_element(impact, zeros, completion))
    assert np.ptp(gaps) < 1e-5 < 0.3 < np.ptp(log_weights)


def test_zeros_and_signs_together(fit):
    """With one zero, a shock lies on a circle, where its weight is the length of its impact."""
    count, tightening = 1000, Signs({"monetary": {"gdp": 0, "prices": "-", "rate": "+"}})
    many = point_fit(fit.model, {name: own[0, 0] for name, own in fit.run.draws.items()}, Y, np.zeros((count, 8)))
    drawn = impulse.impulse_responses(many.run, 0, count, tightening).to_numpy()[:, 0, 0, :, 0]
    angles = np.linspace(0, 2 * np.pi, 100_000)
    impacts = (np.linalg.inv(A[0]) * SDS[0])[:, 1:] @ [np.cos(angles), np.sin(angles)]
    weights = np.linalg.norm(impacts, axis=0) * (impacts[1] < 0) * (impacts[2] > 0)
    np.testing.assert_allclose(drawn[:, 0], 0, atol=1e-12)
    assert_within_errors(
        drawn.mean(axis=0)[1:], impacts[1:] @ weights / weights.sum(), drawn.std(axis=0)[1:] / count**0.5
    )
    with pytest.raises(InputError, match="too many zeros"):
        fit.impulse_responses(identify=Signs({name: {"gdp": 0, "prices": 0, "rate": 1} for name in "ab"}))
    with pytest.raises(InputError, match="only zeros"):
        Signs({"monetary": {"gdp": "0"}})
