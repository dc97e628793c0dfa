"""A user's own model: its likelihood, its verbs, its files, and the messages for mistakes."""

import math
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from analysis.pinned import fit_of, point_fit
from custom_cases import COUNTS, VECTORS, WAITS, counts, draw_rates, normal_around, waits
from jax.scipy import stats
from oracles import assert_within_errors

import jaxms
from jaxms import CustomModel, Gamma, InputError, Normal, hmm
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind, problem_from

dist = pytest.importorskip("numpyro.distributions")
slow = pytest.mark.slow
MOVES = [[0.9, 0.1], [0.2, 0.8]]
PRIORS = {"mean": Normal(0, 2), "sd": Gamma(2, 2)}
AT = {"mean": [1.0, 3.0], "shape": 3.0, "transition": MOVES}
rng = np.random.default_rng(0)
WAITED = pd.Series(rng.gamma(3, np.repeat([1, 4, 1, 4], 15) / 3), pd.period_range("2000Q1", periods=60, freq="Q"))
Y = rng.normal(np.repeat([0, 3], 15))


def normal(p, y, past, x):
    return stats.norm.logpdf(y, p["mean"], p["sd"])


def test_lags_come_newest_first_beside_their_row_of_exog_in_the_users_units():
    y, x = 50 + 10 * Y, rng.normal(100, 5, (30, 2))
    priors = {"ar": Normal([0, 0], 1), "beta": Normal([0, 0], 1), "sd": Gamma(2, 1)}

    def log_density(p, y, past, x):
        return stats.norm.logpdf(y, p["ar"] @ past + p["beta"] @ x, p["sd"])

    params = {"ar": np.array([[0.5, 0.1], [0.2, -0.3]]), "beta": [0.3, 0.1], "sd": 20.0, "transition": MOVES}
    means = np.column_stack([y[1:-1], y[:-2]]) @ params["ar"].T + (x[2:] @ params["beta"])[:, None]
    expected = hmm.log_likelihood(scipy.stats.norm.logpdf(y[2:, None], means, 20), MOVES)
    model = CustomModel(log_density, priors, switching="ar", lags=2)
    assert jaxms.log_likelihood(model, params, y, x) == pytest.approx(expected)


def test_an_edit_changes_new_results_and_leaves_those_of_a_fit():
    settings = {"noise": dist.Normal(0, 1)}  # bytecode does not show what such an object holds
    model = CustomModel(lambda p, y, past, x: settings["noise"].log_prob(y - p["mean"]), {"mean": Normal(0, 1)})
    params = {"mean": [0, 3], "transition": MOVES}
    fitted = bind(model, observe(Y)).model
    before = jaxms.log_likelihood(model, params, Y)
    settings["noise"] = dist.Normal(0, 2)
    expected = hmm.log_likelihood(scipy.stats.norm.logpdf(Y[:, None], [0, 3], 2), MOVES)
    assert jaxms.log_likelihood(model, params, Y) == pytest.approx(expected)
    assert jaxms.log_likelihood(fitted, params, Y) == before != pytest.approx(expected)


def with_an_if(p, y, past, x):
    return -y if y > 0 else y


@pytest.mark.parametrize(
    ("log_density", "options", "message"),
    [
        (lambda p, y: y, {}, r"write `def log_density\(p, y, past, x\)`"),
        ("normal", {}, "give a function"),
        (lambda p, y, past, x: p["meen"], {}, "'meen', which is not a parameter.*Did you mean 'mean'"),
        (with_an_if, {}, r"Python `if`.*jnp.where.*return -y if y > 0"),
        (lambda p, y, past, x: math.log(p["sd"]), {}, "jax.numpy"),
        (lambda p, y, past, x: scipy.stats.norm.logpdf(y), {}, "jax.numpy"),
        (lambda p, y, past, x: y - past[1], {"lags": 1}, r"out of bounds.*past \(1,\)"),
        (lambda p, y, past, x: y - x[0], {}, r"out of bounds.*x \(0,\)"),
        (lambda p, y, past, x: y - past, {"lags": 1}, r"shape \(1,\), but it must return one number"),
        (lambda p, y, past, x: None, {}, "returns nothing"),
        (normal, {"priors": PRIORS | {"mean": Normal([0, 3], 1)}}, r"shape \(2,\).*'mean\[0\]'"),
        (normal, {"draw": lambda key, p, past, x: jnp.zeros(2)}, r"draw returns an array of shape \(2,\)"),
        (normal, {"switching": "meen"}, "Did you mean 'mean'"),
        (normal, {"priors": {}}, "needs a prior for each parameter"),
        (normal, {"priors": PRIORS | {"sd": 1.0}}, "is not a prior"),
        (normal, {"priors": PRIORS | {"regime": Normal(0, 1)}}, "cannot be called 'regime'"),
        (normal, {"priors": PRIORS | {"mean": jaxms.Centered(0, 1)}}, "cannot take a Centered prior"),
        (normal, {"priors": PRIORS | {"mean": dist.Poisson(1.0)}}, "must be continuous"),
        (normal, {"priors": {"mean[0]": Normal(0, 1), "sd": Gamma(1, 1)}}, "covers only part of 'mean'"),
        (normal, {"errors": "student"}, "its function sets their law"),
        (normal, {"conditionals": {"men": draw_rates}}, "Did you mean 'mean'"),
    ],
)
def test_mistakes_of_form_are_named(log_density, options, message):
    with pytest.raises(InputError, match=message):
        jaxms.sample(CustomModel(log_density, **{"priors": PRIORS} | options), Y)


def test_a_density_that_is_not_defined_is_named():
    with pytest.raises(InputError, match=r"NaN at \d+ of 256 draws from the prior, such as variance=.*-"):
        jaxms.sample(normal_around(lambda p, past, x: 0, {"variance": Normal(1, 1)}).replace(draw=None), Y)
    with pytest.raises(InputError, match=r"-inf at every draw .* y is -2 at 2001Q1"):
        jaxms.sample(WAITS.replace(draw=None), WAITED.mask(WAITED.index == "2001Q1", -2))


def test_a_missing_lag_is_refused():
    with pytest.raises(InputError, match=r"missing at 5.*sequences="):
        jaxms.sample(CustomModel(normal, PRIORS, lags=1), np.where(np.arange(30) == 5, np.nan, Y))


def shifted(p, y, past, x):
    return jnp.where(y > p["mean"], stats.expon.logpdf(y - p["mean"], scale=p["sd"]), -jnp.inf)


def censored(p, y, past, x):
    return jnp.where(y > 0, normal(p, y, past, x), stats.norm.logcdf(0, p["mean"], p["sd"]))


def following(p, y, past, x):
    return stats.norm.logpdf(y, p["mean"] + 0.8 * past[0], p["sd"])


def noisy(key, p, past, x):
    return p["mean"] + p["sd"] * jax.random.normal(key)


@pytest.mark.parametrize(
    ("log_density", "draw"),
    [
        (normal, lambda key, p, past, x: p["mean"] + p["sd"] ** 2 * jax.random.normal(key)),
        *(
            pytest.param(*pair, marks=slow)
            for pair in [
                (normal, lambda key, p, past, x: noisy(key, p, past, x) + 0.5),
                (normal, lambda key, p, past, x: p["mean"]),
                (normal, lambda key, p, past, x: p["mean"] + p["sd"] * jax.random.t(key, 3)),
                (lambda p, y, past, x: -(((y - p["mean"]) / p["sd"]) ** 2) / 2, noisy),
                (following, noisy),
                (shifted, noisy),
            ]
        ),
    ],
)
def test_a_draw_that_disagrees_is_refused(log_density, draw):
    with pytest.raises(InputError, match="draw disagrees with log_density"):
        jaxms.sample(CustomModel(log_density, PRIORS, lags=1, draw=draw), Y)


@slow
@pytest.mark.parametrize("priors", [PRIORS, {"mean": Normal(0, 1000), "sd": Gamma(0.01, 0.01)}], ids=["tight", "vague"])
@pytest.mark.parametrize(
    ("log_density", "draw"),
    [
        (shifted, lambda key, p, past, x: p["mean"] + p["sd"] * jax.random.exponential(key)),
        (censored, lambda *args: jnp.maximum(noisy(*args), 0)),
        (
            lambda p, y, past, x: stats.poisson.logpmf(y, jnp.exp(p["mean"]) + p["sd"] * past[0]),
            lambda key, p, past, x: jax.random.poisson(key, jnp.exp(p["mean"]) + p["sd"] * past[0]),
        ),
    ],
    ids=["shifted", "censored", "counts"],
)
def test_a_draw_that_agrees_is_not(log_density, draw, priors):
    model = CustomModel(log_density, priors, lags=1, draw=draw)
    for y in (np.abs(3 * Y).round(), np.full(30, np.nan)):
        fitted = model.fitted_to(observe(Y).replace(y=y[:, None]))
        assert fitted.discrete == (log_density not in (shifted, censored))


@slow
def test_a_wrong_conditional_is_refused():
    y = rng.poisson(np.repeat([3, 12], 15))
    problem_from(COUNTS.replace(conditionals={"rate": draw_rates}), y)
    for wrong in (lambda *args: 1.1 * draw_rates(*args), lambda key, p, w, *rest: draw_rates(key, p, 2 * w, *rest)):
        with pytest.raises(InputError, match="conditional of 'rate' disagrees"):
            jaxms.sample(COUNTS.replace(conditionals={"rate": wrong}), y)


def test_what_is_never_read_gets_a_caution():
    model, data = CustomModel(normal, PRIORS | {"spare": Normal(0, 1)}), observe(Y, Y**2)
    assert [text.split()[3:6] for text in model.fitted_to(data).cautions(data)] == [
        ["the", "parameter", "'spare',"],
        ["x,", "so", "exog"],
    ]


def test_without_draw_the_verbs_that_need_it_say_what_to_add():
    model = WAITS.replace(draw=None)
    fit = point_fit(model, AT, WAITED)
    for verb in (
        lambda: fit.forecast(2),
        fit.residuals,
        fit.volatility,
        fit.predictive_check,
        lambda: jaxms.simulate(model, AT, 20),
        lambda: jaxms.calibrate(model),
        lambda: jaxms.backtest(model, WAITED, start=-5),
    ):
        with pytest.raises(InputError, match=r"draw=, a function `draw\(key, p, past, x\)`"):
            verb()


def test_a_saved_fit_opens_without_its_code_and_knows_it_again(tmp_path):
    model, path = WAITS.replace(draw=None), tmp_path / "fit.nc"
    fit = point_fit(model, AT, WAITED)
    fit.save(path)
    jaxms.load(path, lazy=True).name_regimes(["short", "long"]).save(tmp_path / "again.nc")
    bare = jaxms.load(tmp_path / "again.nc", lazy=True)
    for kind in ("smoothed", "filtered", "predicted"):
        np.testing.assert_array_equal(bare.regime_probabilities(kind), fit.regime_probabilities(kind))
    assert list(bare.most_likely_path()) == list(fit.most_likely_path().map({0: "short", 1: "long"}))
    with pytest.raises(InputError, match=r"jaxms.load\(path, model=model\)"):
        bare.regime_probabilities(draws=3)

    rewritten = model.replace(log_density=lambda p, y, past, x: 2 * waits(p, y, past, x) / 2)
    restored = jaxms.load(tmp_path / "again.nc", lazy=True, model=rewritten)
    assert list(restored.regime_probabilities(draws=3)) == ["short", "long"]
    for other, reason in (
        (model.replace(log_density=lambda p, y, past, x: waits(p, y + 1e-3, past, x)), "its function"),
        (model.replace(priors={**model.priors, "shape": Gamma(6, 3)}), "priors.shape.rate"),
        (model.replace(regimes=3), "regimes"),
        (jaxms.SwitchingRegression(), "type"),
    ):
        with pytest.raises(InputError, match=f"not the one .*{reason}"):
            jaxms.load(path, lazy=True, model=other)


@slow
def test_a_numpyro_prior_is_saved_without_numpyro_and_is_known_again(tmp_path):
    def model(weight):
        priors = {"mean": dist.Laplace(0, 2), "sd": dist.HalfNormal(2), "w": dist.Dirichlet(np.full(3, weight))}
        return CustomModel(lambda p, y, past, x: normal(p, y - p["w"][0], past, x), priors, switching="mean")

    fit = jaxms.sample(model(2.0), Y)
    fit.save(tmp_path / "fit.nc")
    script = """
import sys
sys.modules["numpyro"] = None
import jaxms
fit = jaxms.load("fit.nc")
fit.report("report.html")
print(fit.diagnose().verdict, fit.summary().index[3], fit.regime_summary().shape)"""
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert printed.stdout == f"{fit.diagnose().verdict} w[0] {fit.regime_summary().shape}\n"
    assert jaxms.load(tmp_path / "fit.nc", model=model(2.0)).evidence() == fit.evidence()
    with pytest.raises(InputError, match="its priors give"):
        jaxms.load(tmp_path / "fit.nc", model=model(2.5))


@slow
def test_a_checkpoint_refuses_an_edited_function(tmp_path):
    scale = np.ones(1)
    model = CustomModel(lambda p, y, past, x: stats.norm.logpdf(y, p["mean"], scale[0]), {"mean": Normal(0, 2)})
    calls = (
        lambda: jaxms.sample(model, Y, jumps=False, checkpoint=tmp_path / "one").summary(),
        lambda: jaxms.sample_many(model, [Y, Y[3:]], jumps=False, checkpoint=tmp_path / "many").summary(),
    )
    for call in calls:
        pd.testing.assert_frame_equal(call(), call())
    scale[0] = 1.1
    for call in calls:
        with pytest.raises(InputError, match=r"model\.log_density\.code"):
            call()


@slow
def test_a_fit_can_be_sent_to_another_process():
    fit = point_fit(WAITS, AT, WAITED)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.model == fit.model
    pd.testing.assert_frame_equal(copy.regime_probabilities(), fit.regime_probabilities())


@slow
def test_predictions_are_those_of_the_built_in_family():
    """Moments are simulated from 4,000 outcomes a date."""
    params = {"intercept": [0.0, 2.0], "ar": [0.5, -0.3], "variance": 0.8, "transition": MOVES}
    priors = {"intercept": Normal(0, 1), "ar": Normal([0, 0], 1)}
    own = normal_around(lambda p, past, x: p["intercept"] + p["ar"] @ past, priors, switching="intercept", lags=2)
    draws = {name: np.broadcast_to(value, (1000, *np.shape(value))) for name, value in params.items()}
    draws["variance"] = rng.uniform(0.7, 0.9, 1000)
    paths = np.tile(np.repeat([0, 1], [13, 10]), (1000, 1))
    ours, theirs = (
        fit_of(model, draws, Y[:25], paths) for model in (own, jaxms.SwitchingRegression(switching="intercept", lags=2))
    )
    for table, exact in (
        (ours.residuals(), theirs.residuals()),
        (ours.update(Y[25:]).predictions, theirs.update(Y[25:]).predictions),
    ):
        np.testing.assert_allclose(table["log_score"], exact["log_score"])
        assert_within_errors(table["mean"], exact["mean"], exact["sd"] / math.sqrt(4000))
        assert_within_errors(table["pit"], exact["pit"], 0.5 / math.sqrt(4000))
        assert_within_errors(table["sd"], exact["sd"], exact["sd"] / math.sqrt(4000))
    ahead, exact = ours.forecast(3), theirs.forecast(3)
    assert_within_errors(ahead.summary()["mean"], exact.summary()["mean"], exact.summary()["sd"] * math.sqrt(2e-4))
    assert_within_errors(ahead.density([1.0, 3.0]), exact.density([1.0, 3.0]), 0.25 * math.sqrt(2e-4))


@slow
def test_the_other_verbs_follow(tmp_path):
    gappy = WAITED.mask(np.arange(60) == 7)
    fit = jaxms.sample(WAITS, gappy, known_regimes={WAITED.index[20]: 1})
    assert fit.diagnose().converged and fit.regime_probabilities().iloc[20, 1] == 1
    assert 0.5 < fit.posterior["missing"].mean() < 2 and fit.posterior["missing"].min() > 0
    assert 0.5 < fit.acceptance["gradient"] < 1
    fit.extend(100).report(tmp_path / "report.html")
    assert "<h2>Residuals" in (tmp_path / "report.html").read_text()
    assert fit.forecast(2).risk(0.05)["value_at_risk"].between(0, 1.5).all()

    best = jaxms.maximize(WAITS, gappy)
    np.testing.assert_allclose(best.params["mean"], [gappy.iloc[np.r_[:15, 30:45]].mean(), 4], rtol=0.2)
    assert best.log_likelihood == pytest.approx(jaxms.log_likelihood(WAITS.replace(draw=None), best.params, gappy))
    assert jaxms.select(WAITS, WAITED, regimes=[1, 2]).best.model.regimes == 2
    assert np.isfinite(jaxms.backtest(WAITS, WAITED, start=-4).predictions).all(axis=None)


@slow
def test_options_together_give_the_posterior_of_the_built_in_family(tmp_path):
    """Two processes, moving transitions, pooled sequences and gaps, in single precision and with no draw function."""
    rng, dates = np.random.default_rng(1), np.arange(120)
    y = np.where(dates % 17 == 5, np.nan, rng.normal(4 * (dates // 12 % 2), 0.4 + dates // 20 % 2))
    priors = {"intercept": Normal(2, 2), "variance": jaxms.InverseGamma(3, 2)}
    options = {
        "regimes": {"level": 2, "noise": 2},
        "switching": {"level": "intercept", "noise": "variance"},
        "transitions": {"level": jaxms.Logistic()},
    }
    beside = {"transition_exog": rng.normal(size=120), "sequences": dates // 60}
    model = normal_around(lambda p, past, x: p["intercept"], priors, **options).replace(draw=None)
    ours = jaxms.sample(model, y, **beside, dtype="float32")
    a, b = ours.summary(), jaxms.sample(jaxms.SwitchingRegression(priors=priors, **options), y, **beside).summary()
    a, b = (table.loc[a.index[a["sd"] > 0]] for table in (a, b))
    assert_within_errors(a["mean"], b["mean"], np.hypot(a["mcse_mean"], b["mcse_mean"]))
    ours.save(tmp_path / "fit.nc")
    bare = jaxms.load(tmp_path / "fit.nc")
    for table in (lambda fit: fit.regime_probabilities(process="noise", statistic="sd"), jaxms.Fit.regime_summary):
        pd.testing.assert_frame_equal(table(bare), table(ours))
    bare.report(tmp_path / "report.html")


@slow
def test_a_density_with_no_gradient_is_sampled_by_slices():
    def log_density(p, y, past, x):
        rate = jax.lax.while_loop(lambda rate: rate > 1e6, lambda rate: rate / 2, p["rate"])
        return counts({"rate": rate}, y, past, x)

    y = rng.poisson(4, 30)
    row = (fit := jaxms.sample(CustomModel(log_density, COUNTS.priors, regimes=1), y)).summary().loc["rate[0]"]
    assert "gradient" not in fit.acceptance
    assert_within_errors(row["mean"], (2 + y.sum()) / 30.2, row["mcse_mean"])


@slow
def test_vectors_are_simulated_and_forecast(tmp_path):
    y = jaxms.simulate(VECTORS, "prior", 80, columns=["a", "b"], seed=1)[0]
    fit = jaxms.sample(VECTORS, y)
    assert fit.posterior["ar"].shape[2:] == (2, 2) and fit.forecast(2).draws.shape[1:] == (2, 2)
    fit.report(tmp_path / "report.html")
    with pytest.raises(InputError, match="joint density"):
        fit.forecast(2).density(column="a")
