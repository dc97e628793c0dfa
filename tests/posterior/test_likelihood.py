"""Each family's likelihood, probabilities and path sampler against all paths enumerated, and against statsmodels."""

import warnings
from pathlib import Path

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import Enumeration, assert_frequencies, stationary
from scipy import special, stats

import jaxms
from jaxms.analysis.draws import analysis_keys, over_draws
from jaxms.analysis.likelihood.density import user_log_likelihood
from jaxms.analysis.regimes.probabilities import probabilities_given
from jaxms.inputs.observations import observe
from jaxms.numerics import random
from jaxms.parameters.state import State
from jaxms.posterior.binding import bind
from jaxms.posterior.equation import Equation
from jaxms.posterior.values import internal_values
from jaxms.sampler import paths

rng = np.random.default_rng(1)
T = 7
DATES = pd.period_range("2000-03", periods=T, freq="M")
Y, YY, X = 5 + 2 * rng.normal(size=T), [5, -1] + [2, 0.5] * rng.normal(size=(T, 2)), 3 + rng.normal(size=(T, 1))
MONTHLY = rng.dirichlet([1, 1], (12, 2))
PERIODIC = jaxms.Periodic(jaxms.Seasons("month", {str(month): [month] for month in range(1, 13)}))
COVARIANCES = [[[3, 0.4], [0.4, 0.3]], [[6, -0.5], [-0.5, 0.2]]]
VAR = {
    "ar": 0.25 * rng.normal(size=(2, 2, 2, 2)) * [[1, 4], [0.25, 1]],
    "covariance": COVARIANCES,
    "transition": MONTHLY,
}
HAMILTON = {"mean": [3, 6], "ar": [0.5, -0.3], "beta": [0.2], "variance": [2, 5], "transition": MONTHLY}
SMOOTHING = {"growth": [-1, 0.8], "alpha": 0.3, "level0": 4.0, "variance": 3.0, "transition": MONTHLY}


def monthly(log_density, skip):
    """A different asymmetric matrix at every date, and the first regime from the periodic stationary law."""
    months = DATES.month[skip:] - 1
    cycle = np.linalg.multi_dot([MONTHLY[(months[0] + step) % 12] for step in range(1, 13)])
    return Enumeration(log_density, MONTHLY[months], stationary(cycle))


def seasonal_regression():
    params = {
        "intercept": rng.normal(3, 1, (2, 2)),
        "ar": [[0.3, 0.1], [0.3, -0.4]],
        "beta": [0.2],
        "variance": [[2, 5], [1, 3]],
        "transition": [[0.7, 0.3], [0.45, 0.55]],
    }
    model = jaxms.SwitchingRegression(
        lags=(1, 2), switching=("intercept", "ar[2]", "variance"), seasonal=("intercept", "variance")
    )
    labels = np.array([0, 1, 1, 0, 1, 0, 0])
    exact = Enumeration(
        oracles.regression(params, Y, X, (1, 2), labels), np.tile(params["transition"], (T - 2, 1, 1)), [0.6, 0.4]
    )
    return model, params, {"y": Y, "exog": X, "seasons": labels}, exact


def logistic_student():
    off = 1 - np.eye(3)
    params = {"intercept": [2, 4, 5], "ar": [0.2], "beta": [0.1], "variance": 2, "df": [3, 8, 30]}
    params |= {
        "transition_intercept": off * rng.normal(size=(3, 3)),
        "transition_beta": (off * rng.normal(0, 0.4, (3, 3)))[..., None],
    }
    matrices = special.softmax(
        params["transition_intercept"] + params["transition_beta"][..., 0] * X[1:, :, None], axis=-1
    )
    density = oracles.regression(params, Y, X, (1,))
    exact = Enumeration(
        lambda path: density(path) + np.where((np.arange(T - 1) == 2) & (path != 1), -np.inf, 0),
        matrices,
        stationary(matrices[0]),
    )
    model = jaxms.SwitchingRegression(
        3, lags=1, switching=("intercept", "df"), errors="student", transitions=jaxms.Logistic()
    )
    return model, params, {"y": Y, "exog": X, "transition_exog": X, "known_regimes": {DATES[3]: 1}}, exact


def hamilton(initial="stationary", **options):
    params = HAMILTON | ({"ar": [[0.5, -0.3], [-0.2, 0.6]]} if initial == "conditional" else {})
    model = jaxms.HamiltonAR(
        lags=2,
        switching=("mean", "variance", *("ar",) * (initial == "conditional")),
        initial=initial,
        transitions=PERIODIC,
        **options,
    )
    return model, params, {"y": Y, "exog": X}, monthly(oracles.hamilton(params, Y, X, 2, initial == "stationary"), 0)


def harris():
    params = VAR | {"mean": [[4, -1], [6, -0.5]]}
    return (
        jaxms.SwitchingVAR(lags=2, transitions=PERIODIC),
        params,
        {"y": YY},
        monthly(oracles.var(params, YY, X, 2, True), 1),
    )


def intercept_var():
    params = VAR | {"intercept": [[4, -1], [6, -0.5]], "beta": [[0.1], [-0.2]]}
    model = jaxms.SwitchingVAR(lags=2, form="intercept", transitions=PERIODIC)
    return model, params, {"y": YY, "exog": X}, monthly(oracles.var(params, YY, X, 2, False), 2)


def smoothing(alpha=0.3, **options):
    params = SMOOTHING | {"alpha": alpha}
    return (
        jaxms.SwitchingSmoothing(transitions=PERIODIC, **options),
        params,
        {"y": Y},
        monthly(oracles.smoothing(params, Y), 0),
    )


def garch():
    params = {"omega": [0.4, 2], "alpha": [0.1, 0.2], "gamma": [0.3, 0.05], "beta": [0.5, 0.7], "df": [4, 9]}
    params |= {"intercept": [3, 5], "ar": [0.2], "transition": MONTHLY}
    switching = ("variance", "alpha", "gamma", "beta", "intercept", "df")
    model = jaxms.SwitchingGARCH(asymmetric=True, lags=1, switching=switching, errors="student", transitions=PERIODIC)
    return model, params, {"y": Y}, monthly(oracles.garch(params, Y, lags=1), 2)


def garch_outliers():
    params = {"omega": [0.4, 2], "alpha": [0.1, 0.2], "beta": [0.5, 0.7], "outlier_chance": [0.02, 0.3]}
    params |= {"intercept": 4.0, "transition": MONTHLY}
    switching = ("variance", "alpha", "beta", "outlier_chance")
    model = jaxms.SwitchingGARCH(switching=switching, errors="outliers", transitions=PERIODIC)
    return model, params, {"y": Y}, monthly(oracles.garch(params, Y), 1)


def var_outliers():
    """One date lies so far out that every kernel underflows."""
    params, y = VAR | {"intercept": [[4, -1], [6, -0.5]], "beta": [[0.1], [-0.2]], "outlier_chance": 0.1}, YY.copy()
    y[-1] *= 1000
    model = jaxms.SwitchingVAR(lags=2, form="intercept", errors="outliers", transitions=PERIODIC)
    return model, params, {"y": y, "exog": X}, monthly(oracles.var(params, y, X, 2, False), 2)


def business_cycle():
    params = {"growth": [[-1, 2], [-0.5, 1]], "variance": [2, 0.3], "outlier_chance": [0.2, 0.05]}
    y, model = np.array([1.5, -2, np.nan, 0.3, -9, 7, 0.8]), jaxms.BusinessCycle(eras=2, transitions=PERIODIC)
    exact = monthly(oracles.business_cycle(params, y, [0, 0, 0, 0, 1, 1, 1]), 0)
    return model, params | {"transition": MONTHLY}, {"y": y}, exact


def poisson():
    params = {"intercept": [-1, 0.3], "beta": [[0.4], [0.1]], "transition": MONTHLY}
    counts, exposure = np.array([0, 3, 250, np.nan, 1, 0, 7]), np.array([1, 2, 150, 1, 0.3, 2, 4])
    model = jaxms.SwitchingPoisson(switching=("intercept", "beta"), exposure="size", transitions=PERIODIC)
    data = {"y": counts, "exog": pd.DataFrame({"size": exposure, "x": X[:, 0]}, DATES)}
    return model, params, data, monthly(oracles.poisson(params, counts, X, exposure), 0)


def probit():
    params, outcomes = {"intercept": [-3, 0.3], "beta": [0.4], "transition": MONTHLY}, (Y > 5).astype(float)
    exact = monthly(oracles.probit(params, outcomes, X), 0)
    return jaxms.SwitchingProbit(transitions=PERIODIC), params, {"y": outcomes, "exog": X}, exact


def bound(model, params, data):
    problem = bind(model, observe(**data | {"y": pd.DataFrame(data["y"], DATES)}))
    return problem.target, internal_values(problem, params)


def _everything(shared, _):
    target, params = shared
    equation, memory, moves = target.equation, target.memory, target.transitions.moves(params)
    twins = (
        target.likelihood.log_densities(params, moves, memory),
        target.likelihood.one_step(params, moves, memory).log_densities,
    )
    return (
        user_log_likelihood(target, params),
        probabilities_given(target, params),
        twins,
        (equation.distances(params), Equation.distances(equation, params)),
    )


@pytest.mark.parametrize(
    "case",
    [
        seasonal_regression,
        logistic_student,
        hamilton,
        lambda: hamilton("conditional"),
        harris,
        intercept_var,
        garch,
        pytest.param(garch_outliers, marks=pytest.mark.slow),
        var_outliers,
        business_cycle,
        poisson,
        probit,
    ],
)
def test_likelihood_and_probabilities_match_all_paths(case):
    *inputs, exact = case()
    target, params = bound(*inputs)
    log_likelihood, probabilities, *twins = jax.tree.map(
        lambda x: x[0], over_draws(_everything, (target, params), np.zeros(1), size=1)
    )
    assert log_likelihood == pytest.approx(exact.log_likelihood, rel=1e-9)
    np.testing.assert_allclose(probabilities["smoothed"], exact.smoothed, atol=1e-9)
    np.testing.assert_allclose(probabilities["filtered"][1:], exact.given(0)[1:], atol=1e-9)
    for fast, plain in twins:  # the vectorised densities against those from the stepper
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a[2:], b[2:], rtol=1e-9), fast, plain)


def _path_chain(shared, key):
    target, params = shared

    def step(state, key):
        first, second = random.split(key)
        state = paths.redraw(target, first, state)[0]
        return (state if target.exact_filter else paths.redraw_dates(target, second, state)[0]), None

    return jax.lax.scan(step, State(params, np.zeros(target.dates, np.int8)), random.split(key, 25))[0].path


@pytest.mark.parametrize(
    "case",
    [
        lambda: hamilton(max_histories=2, visit_all=True),
        lambda: smoothing(0.2, max_histories=4),
        lambda: smoothing(1.8, max_histories=4),
    ],
    ids=["local updates", "alpha 0.2", "alpha 1.8"],
)
def test_paths_are_exact_without_an_exact_filter(case):
    model, *inputs, exact = case()
    drawn = over_draws(_path_chain, bound(model, *inputs), analysis_keys(0, 20_000), size=512)
    posterior = exact.posterior * ((np.ptp(exact.paths, axis=1) > 0) | (not model.visit_all))
    assert_frequencies(np.bincount(drawn @ 2 ** np.arange(T)[::-1], minlength=2**T), posterior / posterior.sum())


@pytest.mark.parametrize(("alpha", "bound_on_error"), [(0.2, 0.02), (1.0, 1e-9), (1.3, 1e-4), (1.8, 0.02)])
def test_the_error_of_the_smoothing_filter_is_small_and_declared(alpha, bound_on_error):
    y = np.cumsum(np.random.default_rng(2).normal(0.3, 1, 12))
    params = {
        "growth": [-0.5, 1.0],
        "alpha": alpha,
        "level0": 0.0,
        "variance": 0.8,
        "transition": [[0.7, 0.3], [0.1, 0.9]],
    }
    exact = Enumeration(oracles.smoothing(params, y), np.tile(params["transition"], (12, 1, 1)), [0.25, 0.75])
    with pytest.warns(jaxms.ApproximationWarning, match="approximate"):
        assert jaxms.log_likelihood(jaxms.SwitchingSmoothing(), params, y) == pytest.approx(
            exact.log_likelihood, abs=bound_on_error
        )
    problem = bind(jaxms.SwitchingSmoothing(), observe(y))
    values = {name: np.asarray(value)[None] for name, value in internal_values(problem, params).items()}
    filtered = over_draws(probabilities_given, problem.target, values, size=1)["filtered"][0]
    np.testing.assert_allclose(filtered, exact.given(0), atol=bound_on_error)


def test_the_volatility_model_matches_statsmodels():
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    y = jaxms.datasets.tbill_rate().to_numpy()
    theirs = MarkovRegression(
        y[1:], 2, exog=y[:-1], switching_trend=False, switching_exog=False, switching_variance=True
    )
    params = {"intercept": 0.1, "ar": [0.98], "variance": [0.2, 3.0], "transition": [[0.95, 0.05], [0.2, 0.8]]}
    ours = jaxms.log_likelihood(jaxms.SwitchingRegression(lags=1, switching="variance"), params, y)
    assert ours == pytest.approx(theirs.loglike(np.array([0.95, 0.2, 0.1, 0.98, 0.2, 3.0])), rel=1e-10)


def test_hamiltons_likelihood_at_his_estimates():
    params = {
        "mean": [-0.3577, 1.1643],
        "ar": [0.014, -0.058, -0.247, -0.213],
        "variance": 0.769**2,
        "transition": [[0.755, 0.245], [0.0951, 0.9049]],
    }
    value = jaxms.log_likelihood(jaxms.HamiltonAR(lags=4, initial="conditional"), params, jaxms.datasets.gnp_growth())
    assert value == pytest.approx(-181.263, abs=1e-3)


def test_logistic_transitions_match_statsmodels_filardo_example():
    import statsmodels.tsa.regime_switching as module
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    table = pd.read_csv(Path(module.__file__).parent / "tests" / "results" / "mar_filardo.csv")
    y, z = table["dlip"].to_numpy()[2:], table["dmdlleading"].to_numpy()[1:-1]
    flat = np.array(
        [
            4.35941747,
            -1.6493936,
            1.7702123,
            0.9945672,
            0.517298,
            -0.865888,
            0.484355,
            0.189474,
            0.079344,
            0.110944,
            0.122251,
        ]
    )
    with warnings.catch_warnings(action="ignore"):
        theirs = MarkovAutoregression(
            y, 2, 4, switching_ar=False, exog_tvtp=np.column_stack([np.ones(len(z)), z])
        ).loglike(flat)
    params = {"mean": flat[4:6], "variance": flat[6], "ar": flat[7:]}
    params |= {"transition_intercept": [[0, -flat[0]], [flat[1], 0]], "transition_beta": [[0, -flat[2]], [flat[3], 0]]}
    model = jaxms.HamiltonAR(lags=4, initial="conditional", transitions=jaxms.Logistic())
    assert jaxms.log_likelihood(model, params, y, transition_exog=z) == pytest.approx(theirs, rel=1e-10)


def test_missing_values_with_no_lags_drop_out_and_with_lags_are_refused():
    y, params = (
        np.where(np.arange(T) == 3, np.nan, Y),
        {"intercept": [3, 6], "variance": [2, 5], "transition": [[0.7, 0.3], [0.45, 0.55]]},
    )
    exact = Enumeration(
        lambda path: np.nan_to_num(stats.norm.logpdf(y, 3 + 3 * path, np.sqrt(2 + 3 * path))),
        np.tile(params["transition"], (T, 1, 1)),
        [0.6, 0.4],
    )
    assert jaxms.log_likelihood(jaxms.SwitchingRegression(), params, y) == pytest.approx(exact.log_likelihood, rel=1e-9)
    with pytest.raises(jaxms.InputError, match="missing values that are lags"):
        jaxms.maximize(jaxms.SwitchingRegression(lags=1), y)


def test_priors_mean_what_they_say_in_the_users_units(x64):
    """The joint-distribution tests take the prior from jaxms, so here its density is checked against scipy's."""
    priors = {
        "intercept": jaxms.Shifts(jaxms.Normal(1, 2), jaxms.Normal(0.5, 3)),
        "ar": jaxms.Normal([0.1, 0.2], 0.5),
        "beta": jaxms.Normal(-1, 4),
        "variance": jaxms.Ratios(jaxms.InverseGamma(3, 4), jaxms.InverseGamma(2, 5)),
    }
    problem = bind(
        jaxms.SwitchingRegression(lags=2, priors=priors, transitions=jaxms.Markov(durations=[4, 2], weight=6)),
        observe(Y, X),
    )

    log_prior = jax.jit(problem.target.prior.log_density)

    def mismatch(intercept, ar, beta, variance, leave):
        params = {
            "intercept": intercept,
            "ar": ar,
            "beta": [beta],
            "variance": variance,
            "transition": [[1 - leave, leave], [0.3, 0.7]],
        }
        expected = stats.norm.logpdf(
            [intercept[0], np.diff(intercept)[0], *ar, beta], [1, 0.5, 0.1, 0.2, -1], [2, 3, 0.5, 0.5, 4]
        ).sum()
        expected += stats.invgamma.logpdf(
            [variance[0], variance[1] / variance[0]], [3, 2], scale=[4, 5]
        ).sum() - np.log(variance[0])
        return float(log_prior(internal_values(problem, params))) - expected - stats.beta.logpdf(leave, 1.5, 4.5)

    assert mismatch([0, 2], [0.3, -0.5], 0.7, [1, 3], 0.1) == pytest.approx(
        mismatch([-3, -2.5], [0.9, 0.2], -2, [4, 4.5], 0.6), abs=1e-9
    )


def test_a_copy_of_a_sample_counts_visits_on_the_dates_that_the_sample_does():
    model, y = jaxms.SwitchingRegression(visit_all=True), np.array([1.0, 3, np.nan, 2, 5])
    assert bind(model, observe(y), impute=False).target.equation.scored.tolist() == [True, True, False, True, True]
