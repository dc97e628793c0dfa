"""Updates whose rows lack some entries, and the nowcasts that follow, against every path of a small VAR."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from state_space_oracles import given, mixture, paths_with_chances, system_law

import jaxms
from jaxms import Fixed

STAYS, AR = [[0.8, 0.2], [0.3, 0.7]], np.array([[0.5, 0.3], [-0.2, 0.6]])
COVARIANCES = np.array([[[1.0, 0.6], [0.6, 1.0]], [[4.0, -1.0], [-1.0, 2.0]]])
MONTHS = pd.period_range("2020-01", periods=8, freq="M")
Y = pd.DataFrame(
    {"a": [0.2, -0.5, 1.0, 0.3, np.nan, np.nan, 2.5, 1.0], "b": [0.1, 0.4, 0.8, np.nan, 1.5, np.nan, -0.5, np.nan]},
    MONTHS,
)
PRIORS = {"ar": Fixed(AR[None]), "covariance": Fixed(COVARIANCES), "intercept": jaxms.Normal(0, 0.5)}
MODEL = jaxms.SwitchingVAR(
    lags=1, form="intercept", switching="covariance", priors=PRIORS, transitions=jaxms.Markov(fixed=STAYS), order_by=()
)


def enumerated(rows):
    """The evidence, the last chance of regime 1, and the mean and sd of the last entry. The intercepts are states."""
    y, zeros, each = Y.to_numpy()[1:rows], np.zeros((2, 2)), []
    common = {"state_intercept": 0, "state_matrix": np.block([[AR, np.eye(2)], [zeros, np.eye(2)]])}
    common |= {"obs_intercept": 0, "design": np.eye(2, 4), "obs_cov": zeros}
    start = np.append(Y.iloc[0], [0, 0]), np.diag([0, 0, 0.25, 0.25])
    for path, log_chance in zip(*paths_with_chances(STAYS, len(y)), strict=True):
        systems = [common | {"state_cov": np.pad(COVARIANCES[regime], (0, 2))} for regime in path]
        log_density, mean, variance = given(*system_law(systems, start), y)
        each.append((log_chance + log_density, [path[-1], mean[-1]], [0, variance[-1]]))
    evidence, _, mean, sd = mixture(*map(np.array, zip(*each, strict=True)))
    return evidence, *mean, sd[1]


@pytest.mark.slow
def test_a_var_takes_ragged_rows_exactly():
    fit = jaxms.sample(MODEL, Y[:4], chains=32, draws=500, jumps=False, progress=False)
    evidence, chances, means, sds = np.transpose([enumerated(rows) for rows in range(4, 9)])
    assert fit.nowcast().summary().loc[(MONTHS[3], "b"), "mean"] == pytest.approx(
        means[0], abs=4 * sds[0] / np.sqrt(2000)
    )

    update = fit.update(Y[4:], draws=16000)
    error = 4 / np.sqrt(update.effective_draws.min())
    np.testing.assert_allclose(update.regime_probabilities[1], chances[1:], atol=error / 2)
    scores = update.predictions["log_score"].xs("a", level="column")
    np.testing.assert_allclose(scores, np.where([1, 0, 1, 1], np.diff(evidence), np.nan), atol=error)
    nowcast = update.nowcast(draws=16000).summary().loc[(MONTHS[-1], "b")]
    np.testing.assert_allclose(nowcast[["mean", "sd"]], [means[-1], sds[-1]], atol=error * sds[-1])

    in_two_steps = fit.update(Y[4:6], draws=16000).update(Y[6:])
    pd.testing.assert_frame_equal(in_two_steps.regime_probabilities, update.regime_probabilities[2:])
    assert update.forecast(1).index[0] == MONTHS[-1] + 1


@pytest.mark.slow
def test_with_student_errors_the_missing_entry_has_its_conditional_student_law():
    priors = PRIORS | {"covariance": Fixed(COVARIANCES[0]), "intercept": jaxms.Normal(0, 1e-6), "df": Fixed(5)}
    model = jaxms.SwitchingVAR(1, lags=1, form="intercept", switching=(), errors="student", priors=priors)
    whole = Y.fillna(0.0)[:4]
    fit = jaxms.sample(model, whole, chains=32, draws=500, jumps=False, progress=False)
    location = AR @ whole.iloc[-1]
    update = fit.update(pd.DataFrame({"a": [location[0] + 3], "b": [np.nan]}, MONTHS[4:5]), draws=16000)
    assert update.log_score == pytest.approx(stats.t.logpdf(3, 5), abs=1e-4)
    law = stats.t(6, location[1] + 0.6 * 3, np.sqrt(0.64 * (5 + 9) / 6))
    levels = law.cdf(update.nowcast(draws=16000).summary()[["lower", "median", "upper"]].iloc[0])
    np.testing.assert_allclose(levels, [0.05, 0.5, 0.95], atol=2 / np.sqrt(update.effective_draws.item()))
