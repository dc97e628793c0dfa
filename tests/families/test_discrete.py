"""Counts and yes-or-no outcomes."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from analysis.pinned import point_fit
from scipy import stats

import jaxms
from jaxms import InputError, SwitchingPoisson, SwitchingProbit
from jaxms.families.poisson import PoissonLaw

slow = pytest.mark.slow
rng = np.random.default_rng(0)
T = 200
TRUTH, X = np.arange(T) // 40 % 2, rng.normal(size=T)
COUNTS = rng.poisson(np.where(TRUTH, 12, 2) * np.exp(0.3 * X))
OUTCOMES = (np.where(TRUTH, 1.5, -1.5) + 0.7 * X + rng.normal(size=T) > 0).astype(int)
MATRIX = [[0.8, 0.2], [0.3, 0.7]]
# Zucchini, MacDonald and Langrock's maximum.
EARTHQUAKES = {
    "rate": [13.14573, 19.72101, 29.71437],
    "transition": [[0.9546, 0.0245, 0.0209], [0.0498, 0.8993, 0.0509], [0, 0.1966, 0.8034]],
}


def test_the_likelihood_of_the_earthquakes(data_folder):
    y = jaxms.read_series(data_folder / "earthquakes.csv")
    assert jaxms.log_likelihood(SwitchingPoisson(3), EARTHQUAKES, y) == pytest.approx(-329.4603, abs=2e-4)


@slow
def test_the_maximum_on_the_earthquakes(data_folder):
    best = jaxms.maximize(SwitchingPoisson(3), jaxms.read_series(data_folder / "earthquakes.csv"))
    assert best.log_likelihood == pytest.approx(-329.4603, abs=2e-4)
    np.testing.assert_allclose(best.params["rate"], EARTHQUAKES["rate"], atol=2e-3)


@slow
def test_the_evidence_for_chibs_break_in_coal_disasters(data_folder):
    y = jaxms.read_series(data_folder / "coal_disasters.csv", "count_textbook")
    transitions = jaxms.Markov([[8, 0.1], [0, 1]], initial=[1, 0])
    model = SwitchingPoisson(transitions=transitions, priors={"rate": jaxms.Gamma(2, 1)})
    fit = jaxms.sample(model, y, known_regimes={y.index[-1]: 1})
    evidence, rates = fit.evidence(), fit.summary().loc[["rate[0]", "rate[1]"]]
    oracles.assert_within_errors(evidence.log_evidence, -178.378, np.hypot(evidence.standard_error, 0.0003))
    oracles.assert_within_errors(rates["mean"], [3.0972, 0.9393], rates["mcse_mean"])


def test_the_poisson_law_matches_scipy_from_tiny_rates_to_huge(x64):
    rates = np.repeat([1e-9, 0.05, 1, 4.5, 30, 1e3, 1e7], 300)
    u = np.concatenate([[1e-12, 1 - 1e-12], rng.random(298)] * 7)
    drawn = jax.jit(PoissonLaw().realize)(u, np.log(rates), None)
    np.testing.assert_array_less(stats.poisson.cdf(drawn - 1, rates), u + 1e-7)
    np.testing.assert_array_less(u - 1e-7, stats.poisson.cdf(drawn, rates))
    masses = PoissonLaw().log_mass(drawn, np.log(rates))
    np.testing.assert_allclose(masses, stats.poisson.logpmf(drawn, rates), atol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "probit"])
def test_forecasts_and_pit_values_match_all_paths(family):
    if family == "poisson":
        model, params, y = SwitchingPoisson(), {"rate": [1.5, 6.0]}, COUNTS[37:43].astype(float)
        law, log_density = stats.poisson(params["rate"]), oracles.poisson(params, y)
    else:
        model, params, y = SwitchingProbit(), {"intercept": [-1.0, 0.5]}, OUTCOMES[37:43].astype(float)
        law, log_density = stats.bernoulli(stats.norm.cdf(params["intercept"])), oracles.probit(params, y)
    exact = oracles.Enumeration(log_density, np.tile(MATRIX, (6, 1, 1)), [0.6, 0.4])
    paths = exact.paths[rng.choice(len(exact.paths), 20_000, p=exact.posterior)]
    fit = point_fit(model, params | {"transition": MATRIX}, y, paths)

    table = fit.residuals(draws=4)
    below, at = (np.sum(exact.given(1) * law.cdf(values[:, None]), axis=1) for values in (y - 1, y))
    np.testing.assert_allclose(table["mean"], exact.given(1) @ law.mean())
    np.testing.assert_allclose(np.exp(table["log_score"]), at - below)
    shares = (table["pit"] - below) / (at - below)
    assert ((shares > 0) & (shares < 1)).all() and np.ptp(shares) > 0.3

    forecast, values = fit.forecast(1, draws=20_000), np.arange(40)
    masses = law.pmf(values[:, None]) @ (exact.smoothed[-1] @ MATRIX)
    oracles.assert_frequencies(np.bincount(forecast.draws[:, 0].astype(int), minlength=40), masses)
    assert (forecast.summary()[["lower", "median", "upper"]] % 1 == 0).all(axis=None)
    density = forecast.density([-1, 0, 0.5, 1]).iloc[:, 0]
    np.testing.assert_allclose(density, [0, masses[0], 0, masses[1]], atol=2 / np.sqrt(20_000))
    with pytest.raises(InputError, match="no additive errors"):
        fit.standard_deviations()


@pytest.mark.parametrize(
    ("model", "y", "exog", "message"),
    [
        (SwitchingPoisson(), [1, 2, -1, 0], None, "is -1 at 2, but counts cannot be negative"),
        (SwitchingPoisson(), [1, 2.5, 1, 0], None, r"is 2.5 at 1, but counts are whole numbers.*exposure="),
        (SwitchingProbit(), [1, 0, 2, 0], None, "is 2 at 2, but SwitchingProbit takes only zeros and ones"),
        (SwitchingPoisson(exposure="size"), [1, 2, 1, 0], None, "'size' is not a column of exog"),
        (SwitchingPoisson(exposure="size"), [1, 2, 1, 0], {"size": [1, 0, 2, 1]}, "'size' is 0 at 1"),
        (SwitchingPoisson(priors={"rate": jaxms.Gamma(1, 1)}), [1, 2, 1, 0], {"x": [1, 0, 2, 1]}, "is 'intercept'"),
    ],
)
def test_data_that_do_not_fit_are_refused_by_name(model, y, exog, message):
    with pytest.raises(InputError, match=message):
        jaxms.sample(model, y, exog and pd.DataFrame(exog))


def test_later_data_and_options_are_checked_too():
    fit = point_fit(SwitchingPoisson(), {"rate": [1, 5], "transition": MATRIX}, COUNTS)
    with pytest.raises(InputError, match="whole numbers"):
        fit.update([1.5])
    with pytest.raises(InputError, match="cannot take errors='student'"):
        SwitchingProbit(errors="student")


def test_a_gaussian_family_suggests_these():
    params = {"intercept": [0, 1], "variance": [1, 2], "transition": MATRIX}
    for y, family in ((COUNTS, "SwitchingPoisson"), (OUTCOMES, "SwitchingProbit"), (X, None)):
        cautions = point_fit(jaxms.SwitchingRegression(), params, y).diagnose().cautions
        assert [family in text for text in cautions if "is the family for" in text] == [True] * bool(family)


def sample(model, y, exog=None):
    fit = jaxms.sample(model, y, exog)
    assert fit.diagnose().converged, fit.diagnose()
    return fit


@slow
class TestHardData:
    @pytest.mark.parametrize(("model", "y"), [(SwitchingPoisson(), COUNTS), (SwitchingProbit(), OUTCOMES)])
    def test_the_units_of_covariates_do_not_matter(self, model, y, tmp_path):
        plain, other = sample(model, y, X), sample(model, y, 1e6 * X + 1e8)
        assert np.mean(plain.paths == TRUTH) > 0.9
        ours, theirs = plain.summary().loc["beta[x0]"], 1e6 * other.summary().loc["beta[x0]"]
        oracles.assert_within_errors(theirs["mean"], ours["mean"], np.hypot(ours["mcse_mean"], theirs["mcse_mean"]))
        plain.save(tmp_path / "fit.nc")
        jaxms.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
        best = jaxms.maximize(model, y, X)
        assert abs(best.params["beta"][0] - ours["mean"]) < ours["sd"]

    def test_the_units_of_the_exposure_do_not_matter(self):
        model = SwitchingPoisson(exposure="size")
        fits = [sample(model, COUNTS, pd.DataFrame({"size": unit * np.exp(0.3 * X)})) for unit in (1, 1e-9)]
        ours, theirs = (
            unit * fit.summary().filter(like="rate", axis=0) for unit, fit in zip((1, 1e-9), fits, strict=True)
        )
        oracles.assert_within_errors(theirs["mean"], ours["mean"], np.hypot(ours["mcse_mean"], theirs["mcse_mean"]))
        oracles.assert_within_errors(ours["mean"], [2, 12], ours["sd"])

    @pytest.mark.parametrize("exog", [None, X], ids=["rates", "covariates"])
    def test_outliers_runs_of_zeros_and_huge_counts(self, exog):
        outlier = np.arange(T) == 100
        for y, truth in (
            (np.where(outlier, 5000, rng.poisson(3, T)), outlier),
            (TRUTH * rng.poisson(9, T), TRUTH),
            (rng.poisson(np.where(TRUTH, 1.01e8, 1e8)), TRUTH),
        ):
            assert np.mean(sample(SwitchingPoisson(), y, exog).paths == truth) > 0.99

    def test_a_probit_with_a_run_of_zeros_and_an_outlying_covariate(self):
        y, x = OUTCOMES * (np.arange(T) < 100), np.where(np.arange(T) == 150, 50, X)
        assert sample(SwitchingProbit(), y, x).regime_probabilities()[0][110:].min() > 0.8

    def test_separation(self):
        fit = sample(SwitchingProbit(), X > 0.2, X)
        assert (fit.posterior["beta"] > 0).all()
        assert any("separate the zeros from the ones" in text for text in fit.diagnose().cautions)
        assert not SwitchingProbit().cautions(fit.run.problem.data.replace(y=OUTCOMES[:, None]))

    @pytest.mark.parametrize(("model", "y"), [(SwitchingPoisson(), COUNTS), (SwitchingProbit(), OUTCOMES)])
    def test_ten_observations_of_which_one_is_missing(self, model, y):
        missing = sample(model, np.where(np.arange(10) == 3, np.nan, y[35:45])).posterior["missing"]
        assert (missing % 1 == 0).all() and missing.min() == 0 < missing.max()
