"""Results that have an exact answer: one regime with a conjugate prior, and parameters pinned by tight priors."""

import numpy as np
import pandas as pd
import pytest
from analysis.pinned import point_fit
from oracles import Enumeration, assert_within_errors, stationary
from scipy import integrate, stats

import jaxms
from jaxms import InverseGamma, Normal
from jaxms.analysis.regimes import probabilities as regimes

Y = jaxms.datasets.gnp_growth()


@pytest.fixture(scope="module")
def conjugate():
    model = jaxms.SwitchingRegression(
        1, lags=1, priors={"intercept": Normal(0, 1e3), "ar": Normal(0, 1e3), "variance": InverseGamma(2, 1)}
    )
    return jaxms.sample(model, Y[:30], chains=16, draws=1000, warmup=50, paths=16_000)


def next_law(count):
    """With flat priors on the coefficients, the predictive law is a Student t."""
    y = Y.to_numpy()[:count]
    design, row = np.column_stack([np.ones(count - 1), y[:-1]]), np.array([1, y[-1]])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, y[1:])
    df = 4 + count - 3
    return stats.t(
        df, row @ coefficients, np.sqrt((2 + squares) / df * (1 + row @ np.linalg.solve(design.T @ design, row)))
    )


def test_the_forecast_is_the_student_t_of_a_regression(conjugate):
    forecast = conjugate.forecast(1, draws=16_000)
    assert stats.kstest(forecast.draws[:, 0], next_law(30).cdf).pvalue > 1e-4
    np.testing.assert_allclose(
        forecast.density([-1, 0.5, 2]).iloc[:, 0], next_law(30).pdf([-1, 0.5, 2]), atol=4 * 0.06 / np.sqrt(16_000)
    )


def test_updating_gives_the_predictions_of_a_refit(conjugate):
    update = conjugate.update(Y[30:36], draws=16_000)
    laws = [next_law(count) for count in range(30, 36)]
    errors = 1 / np.sqrt(update.effective_draws.min())  # no quantity here has an sd over draws above one
    assert_within_errors(update.predictions["mean"], [law.mean() for law in laws], errors)
    assert_within_errors(
        update.predictions["log_score"], [law.logpdf(value) for law, value in zip(laws, Y[30:36], strict=True)], errors
    )
    with pytest.raises(jaxms.InputError, match="skips dates"):
        conjugate.update(Y[32:36])


def test_evidence_and_pointwise_likelihood_of_a_regression(conjugate):
    y = Y.to_numpy()[:30]
    design = np.column_stack([np.ones(29), y[:-1]])
    variances = np.linspace(0.2, 12, 1500)
    logs = [
        stats.multivariate_normal.logpdf(
            y[1:], cov=stats.Covariance.from_cholesky(np.linalg.cholesky(1e6 * design @ design.T + v * np.eye(29)))
        )
        for v in variances
    ]
    exact = np.log(integrate.trapezoid(np.exp(logs + stats.invgamma.logpdf(variances, 2, scale=1)), variances))
    result = conjugate.evidence()
    assert_within_errors(result.log_evidence, exact, result.standard_error)
    draw = conjugate.posterior.isel(chain=3, draw=7)
    expected = stats.norm.logpdf(
        y[1:], design @ [draw["intercept"].item(), draw["ar"].item()], np.sqrt(draw["variance"].item())
    )
    np.testing.assert_allclose(conjugate.to_arviz(log_likelihood=True).log_likelihood["y"][3, 7], expected)


def test_compare_ranks_fits_and_refuses_other_observations_and_improper_priors(conjugate):
    options = {"chains": 16, "draws": 1000, "warmup": 50}
    sensible = jaxms.sample(jaxms.SwitchingRegression(1, lags=1), Y[:30], **options)
    table = jaxms.compare({"vague": conjugate, "sensible": sensible})
    assert table.index.tolist() == ["sensible", "vague"] and table["probability"].iloc[0] > 0.999
    rounded = jaxms.sample(sensible.model, Y[:30] * (1 + 4e-16), **options)
    assert jaxms.compare([sensible, rounded])["probability"].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    with pytest.raises(jaxms.InputError, match="different observations: as many, but with other values"):
        jaxms.compare([conjugate, jaxms.sample(conjugate.model, Y[1:31], **options)])
    with pytest.raises(jaxms.InputError, match="needs proper priors"):
        jaxms.sample(conjugate.model.replace(priors={"variance": InverseGamma(0, 0)}), Y[:30], **options).evidence()


@pytest.mark.parametrize(
    ("order_by", "visit_all"),
    [
        ({"intercept": 1.0}, True),
        pytest.param("intercept", False, marks=pytest.mark.slow),
        pytest.param((), False, marks=pytest.mark.slow),
    ],
)
def test_evidence_under_permutations_and_truncation(order_by, visit_all):
    """Against plain Monte Carlo over the prior, with every path enumerated."""
    y, rng = np.array([-1.2, -0.4, 1.9, 2.3, 0.8, -0.9]), np.random.default_rng(0)
    means, sds = (
        rng.normal(0, 1.5, (200_000, 2)),
        np.sqrt(stats.invgamma.rvs(4, scale=3, size=200_000, random_state=rng)),
    )
    leave = rng.beta(2, 3, (200_000, 2))
    keep = np.diff(means)[:, 0] > (1 if isinstance(order_by, dict) else 0 if order_by else -np.inf)
    means, sds, leave = means[keep], sds[keep], leave[keep]
    densities, likelihood, mass = stats.norm.pdf(y[:, None, None], means.T, sds), 0, 0
    for path in Enumeration(lambda path: path * 0, np.full((6, 2, 2), 0.5), [0.5, 0.5]).paths:
        if np.ptp(path) or not visit_all:
            chance = (
                leave[:, 1 - path[0]]
                / leave.sum(axis=1)
                * np.where(np.diff(path) != 0, leave[:, path[:-1]], 1 - leave[:, path[:-1]]).prod(axis=1)
            )
            likelihood, mass = likelihood + chance * densities[np.arange(6), path].prod(axis=0), mass + chance
    priors = {"intercept": Normal(0, 1.5), "variance": InverseGamma(4, 3)}
    model = jaxms.SwitchingRegression(
        switching="intercept",
        order_by=order_by,
        visit_all=visit_all,
        priors=priors,
        transitions=jaxms.Markov([[3, 2], [2, 3]]),
    )
    result = jaxms.sample(model, y, chains=16, draws=2000, jumps=False).evidence()
    error = np.hypot(result.standard_error, likelihood.std() / likelihood.mean() / np.sqrt(len(sds)))
    assert_within_errors(result.log_evidence, np.log(likelihood.mean() / mass.mean()), error)


def test_a_switching_forecast_follows_the_seasonal_matrices_and_the_covariates():
    matrices, means = np.random.default_rng(0).dirichlet([1, 1], (4, 2)), np.array([-1, 2])
    params = {"intercept": means, "beta": [0.5], "variance": [1, 4], "transition": matrices}
    model = jaxms.SwitchingRegression(transitions=jaxms.Periodic("quarter"))
    fit = point_fit(model, params, Y[:-1], exog=np.arange(134.0))  # ends in 1984Q3, in regime 0
    forecast, law = fit.forecast(5, exog=[10, 0, 4, 0, 0], draws=20_000), [np.array([1, 0])]
    for quarter in (3, 0, 1, 2, 3):
        law.append(law[-1] @ matrices[quarter])
    law = np.array(law[1:])
    assert_within_errors(forecast.regime_probabilities()[1], law[:, 1], np.sqrt(law.prod(axis=1) / 20_000))
    assert_within_errors(
        forecast.summary()["mean"], law @ means + [5, 0, 2, 0, 0], forecast.summary()["sd"] / np.sqrt(20_000)
    )
    with pytest.raises(jaxms.InputError, match="pass their 5 later rows as exog="):
        fit.forecast(5)

    before = [stationary(np.linalg.multi_dot(list(np.roll(matrices, -quarter, axis=0)))) for quarter in range(4)]
    exits = sum(share * (1 - np.diag(matrix)) for share, matrix in zip(before, matrices, strict=True))
    np.testing.assert_allclose(fit.long_run_shares()["mean"], np.mean(before, axis=0))
    np.testing.assert_allclose(fit.durations()["mean"], np.sum(before, axis=0) / exits)
    np.testing.assert_array_equal(fit.compare_seasons("Q1", "Q3"), matrices[0] > matrices[2])


def test_impulse_responses_and_correlations_of_a_var():
    rng = np.random.default_rng(0)
    ar, roots = 0.3 * rng.normal(size=(2, 1, 2, 2)), np.array([[[1, 0], [3, 4]], [[2, 0], [-5, 12]]])
    params = {
        "mean": np.zeros((2, 2)),
        "ar": ar,
        "covariance": roots @ roots.mT,
        "transition": [[0.9, 0.1], [0.25, 0.75]],
    }
    fit = point_fit(jaxms.SwitchingVAR(), params, pd.DataFrame(rng.normal(3, [1, 10], (30, 2)), columns=["a", "b"]))
    expected = np.array(
        [[np.linalg.matrix_power(a[0], h) @ root for h in range(4)] for a, root in zip(ar, roots, strict=True)]
    )
    np.testing.assert_allclose(fit.impulse_responses(3)["median"], expected.ravel(), atol=1e-12)
    assert fit.variance_decomposition(3).loc[(0, 0, "b", "a"), "mean"] == pytest.approx(9 / 25)
    np.testing.assert_allclose(fit.standard_deviations()["mean"], [1, 5, 2, 13])
    assert fit.correlations().loc[(1, "a", "b"), "mean"] == pytest.approx(-5 / 13)
    np.testing.assert_allclose(fit.durations()["mean"], [10, 4])


def test_levels_and_realised_residuals_of_the_smoothing_model():
    params = {"growth": [-1, 2], "alpha": 0.5, "level0": 10, "variance": 4, "transition": np.full((2, 2), 0.5)}
    fit = point_fit(jaxms.SwitchingSmoothing(), params, [14, 10, 15, 14], np.array([1, 0, 1, 1], np.int8))
    np.testing.assert_allclose(fit.level()["mean"], [13, 11, 14, 15])
    np.testing.assert_allclose(fit.residuals("realized")["residual"], [1, -1, 1, -1])
    np.testing.assert_allclose(fit.error_measures("realized").iloc[0], [2, 0, 0, -2], atol=1e-12)


def test_scores_and_spells():
    probabilities = pd.Series([0.9, 0.8, 0.3, 0.6], pd.period_range("2000Q1", periods=4, freq="Q"))
    scores = regimes.scores(
        probabilities.to_frame(), pd.Series([1, 1, 1, 0, 0], pd.period_range("1999Q4", periods=5, freq="Q")), 0
    )
    np.testing.assert_allclose(scores, [2 * np.mean([0.01, 0.04, 0.09, 0.36]), -np.mean(np.log([0.9, 0.8, 0.7, 0.4]))])
    spells = regimes.spells(pd.DataFrame({0: probabilities, 1: 1 - probabilities}))
    assert (
        spells[["regime", "length"]].to_numpy().tolist() == [[0, 2], [1, 1], [0, 1]]
        and str(spells["end"][0]) == "2000Q2"
    )


@pytest.mark.slow
def test_a_one_variable_var_is_the_matching_univariate_model():
    common = {"ar": Normal(0, 0.5)}
    pairs = [
        (
            jaxms.SwitchingVAR(form="intercept", priors={"intercept": Normal(0, 1)}),
            jaxms.SwitchingRegression(
                lags=1, switching=("variance", "intercept", "ar"), priors={"intercept": Normal(0, 1)}
            ),
        ),
        (
            jaxms.SwitchingVAR(switching="covariance", priors={"mean": Normal(0, 1)}),
            jaxms.HamiltonAR(switching="variance", priors={"mean": Normal(0, 1)}),
        ),
    ]
    for var, univariate in pairs:
        a = jaxms.sample(
            var.replace(priors={**var.priors, **common, "covariance": jaxms.InverseWishart(4, 2)}), Y
        ).summary()
        b = jaxms.sample(
            univariate.replace(priors={**univariate.priors, **common, "variance": InverseGamma(2, 1)}), Y
        ).summary()
        assert_within_errors(
            a["mean"].to_numpy(), b["mean"].to_numpy(), np.hypot(a["mcse_mean"].to_numpy(), b["mcse_mean"].to_numpy())
        )


@pytest.mark.slow
def test_harris_simulation_recovers_parameters_and_regimes():
    from experiments.cases import HARRIS_TRUTH

    simulation = jaxms.simulate(model := jaxms.SwitchingVAR(lags=2), HARRIS_TRUTH, 2000)
    fit = jaxms.sample(model, simulation[0], chains=16, draws=500, warmup=200, jumps=False)
    for name, draws in fit.posterior.items():
        assert_within_errors(
            draws.mean(("chain", "draw")), np.array(HARRIS_TRUTH[name]), draws.std(("chain", "draw")).to_numpy()
        )
    probabilities = fit.regime_probabilities().to_numpy()
    assert np.mean(probabilities.argmax(axis=1) == simulation.regimes[0, 1:]) > 0.9
