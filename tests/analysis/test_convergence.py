import dataclasses
import re
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxms
from jaxms.analysis import outputs
from jaxms.analysis.convergence import summary, vectorized, verdict
from jaxms.posterior.binding import bind

Y = 100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna()
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1000, "warmup": 100, "tile": 8}


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(MODEL, Y, **RUN)


def test_a_summary_leaves_the_warning_filters_alone(fit):
    before = list(warnings.filters)
    for prob in (0.5, 0.6, 0.7):
        fit.summary(prob)
    assert warnings.filters == before


@pytest.mark.slow
def test_many_short_chains_are_judged_by_nested_r_hat():
    short = RUN | {"chains": 4096, "draws": 1, "superchains": 16, "tile": None}
    assert jaxms.sample(MODEL, Y, **short).diagnose().converged
    with pytest.warns(jaxms.ConvergenceWarning, match="disagree"):
        unsettled = jaxms.sample(MODEL, Y, **short | {"warmup": 0})
    assert "Nested R-hat" in unsettled.diagnose().problems[0] and "longer warmup" in unsettled.diagnose().problems[0]


def test_small_groups_that_differ_by_chance_are_not_told_to_warm_up(fit):
    """Independent draws of one posterior pass the limit in groups of 8 more often than not."""
    settings, said = fit.run.settings.replace(chains=128, draws=1, superchains=16), []
    for seed in range(10):
        chosen = np.random.default_rng(seed).choice(16_000, (128, 1), replace=False)
        draws = {name: values.reshape(-1, *values.shape[2:])[chosen] for name, values in fit.run.draws.items()}
        run = fit.run.replace(settings=settings, draws=draws)
        said += [text for text in verdict.precision_problems(run, summary.summarize(run)) if "Nested" in text]
    assert len(said) > 3 and all("chains=4096" in text for text in said)


def test_autocorrelated_chains_that_have_converged_are_not_told_to_warm_up(fit):
    settings, said = fit.run.settings.replace(chains=128, draws=20, superchains=16), []
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=(128, 220))
        run = fit.run.replace(settings=settings, draws={"intercept": lfilter([1], [1, -0.9], noise)[:, 200:]})
        said += verdict.precision_problems(run, summary.summarize(run))
    assert not any("longer warmup" in text for text in said)


def test_the_verdict_finds_chains_in_another_mode():
    """Three clusters and two regimes: the middle one can join either side, and plain Gibbs cannot change its mind."""
    y = np.repeat([-10.0, 0, 10], [400, 420, 380]) + np.random.default_rng(0).normal(size=1200)
    means = np.repeat([[-5, 10], [-10, 5]], [11, 5], axis=0)
    start = {
        "intercept": means,
        "variance": np.where(np.abs(means) == 5, 26, 1),
        "transition": [[0.99, 0.01], [0.01, 0.99]],
    }
    with pytest.warns(jaxms.ConvergenceWarning, match="The chains disagree"):
        stuck = jaxms.sample(jaxms.SwitchingRegression(), y, **RUN | {"draws": 100}, jumps=False, start=start)
    diagnosis = stuck.diagnose()
    assert not diagnosis.converged and "5 of 16 chains sit in another mode" in repr(diagnosis)
    assert diagnosis.chain_modes.tolist() == [0] * 11 + [1] * 5
    assert diagnosis.modes["intercept[0]"].tolist() == pytest.approx([-5, -10], abs=0.5)
    assert diagnosis.modes["log_posterior"][1] > 5  # the minority has the better mode
    assert stuck.posterior.sizes["chain"] == 16


def test_one_late_chain_among_hundreds_spoils_the_verdict_though_ranks_hide_it():
    run = jaxms.sample(MODEL, Y, chains=256).run
    assert jaxms.Fit(run).diagnose().converged
    intercept = run.draws["intercept"].copy()
    intercept[7, :300] += 20 * intercept.std()
    diagnosis = jaxms.Fit(dataclasses.replace(run, draws=run.draws | {"intercept": intercept})).diagnose()
    assert diagnosis.summary["r_hat"].max() < 1.01
    assert not diagnosis.converged and "chain 7 the most" in diagnosis.problems[0]


@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_a_poor_order_is_noticed_and_can_be_changed():
    sds = np.tile(np.repeat([1.0, 5.0], 100), 6)
    noise = np.random.default_rng(0).normal(size=(12, 100))
    y = sds * (noise - noise.mean(axis=1, keepdims=True)).ravel()
    mixed = jaxms.sample(jaxms.SwitchingRegression(), y, **RUN, jumps=False)
    assert any("fit.relabel('variance')" in text for text in mixed.diagnose().cautions)
    fit = mixed.relabel("variance")
    assert fit.diagnose().converged and not fit.diagnose().cautions
    assert (fit.paths.mean(("chain", "draw")).round() == (sds > 1)).mean() > 0.98
    np.testing.assert_allclose(np.sort(mixed.posterior["variance"]), fit.posterior["variance"])


@pytest.mark.parametrize("draws", [20, 32, 64, 67, 2000])
def test_effective_sizes_are_arvizs_however_many_lags_they_need(draws):
    from arviz_stats.base import array_stats

    noise = np.random.default_rng(0).normal(size=(4, draws))
    chains = np.stack([lfilter([1], [1, -ar], noise) for ar in (-0.5, 0, 0.99, 0.5, 0.8, 0.9)])
    expected = [[array_stats.mcse(one), array_stats.ess(one)] for one in chains]
    np.testing.assert_allclose(vectorized.diagnostics(chains)[:, :2], expected, rtol=2e-3)


def test_the_vectorised_diagnostics_are_arvizs(fit):
    np.testing.assert_allclose(summary.summarize_quickly(fit.run)["summary"], fit.summary(), rtol=2e-3)
    from arviz_stats.base import array_stats

    for label, draws in outputs.scalars(fit.run.problem, fit.run.draws):
        tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
        expected = [array_stats.mcse(draws), array_stats.ess(draws), tail, array_stats.rhat(draws)]
        np.testing.assert_allclose(fit.summary().loc[label, list(summary.DIAGNOSTICS)], expected, rtol=2e-3)
    draws = fit.posterior["ar"].to_numpy()[:, :10, 0]
    assert vectorized.nested_r_hat(draws, 4) == pytest.approx(
        array_stats.rhat_nested(draws, np.repeat(range(4), 4), method="identity")
    )


@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_a_regime_on_one_repeated_value_gets_a_caution(fit):
    assert not fit.diagnose().cautions
    floored = Y.mask(Y.index >= "2000Q1", 0.0)
    cautions = jaxms.sample(MODEL, floored, **RUN, jumps=False).diagnose().cautions
    assert any("Regime 0 has collapsed onto one repeated value" in text for text in cautions)


@pytest.mark.parametrize(
    ("prior", "improper"),
    [
        (jaxms.InverseGamma(0, 0), True),
        (jaxms.Ratios(jaxms.InverseGamma(0, 0), jaxms.InverseGamma(0, 0)), True),
        (jaxms.Ratios(jaxms.InverseGamma(0, 0), jaxms.InverseGamma(2, 2)), False),
        (jaxms.InverseGamma(1, 1), False),
    ],
)
def test_an_improper_posterior_is_named_even_with_visit_all(fit, prior, improper):
    problem = bind(MODEL.replace(priors={"variance": prior}, visit_all=True), fit.run.problem.data)
    calm = jaxms.Fit(fit.run.replace(problem=problem)).diagnose()
    assert calm.converged and ("improper" in repr(calm)) == improper
    variance = fit.run.draws["variance"].copy()
    variance[3, -1, 0] = 1e-12
    run_off = jaxms.Fit(fit.run.replace(problem=problem, draws=fit.run.draws | {"variance": variance})).diagnose()
    assert run_off.converged != improper


@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_the_advice_to_run_longer_works():
    short = jaxms.sample(MODEL, Y, **RUN | {"draws": 60})
    more = re.search(r"fit\.extend\((\d+)\)", short.diagnose().problems[0])
    assert short.extend(int(more[1])).diagnose().converged
