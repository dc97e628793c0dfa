"""`SwitchingFactor` against its law written out whole, and `BusinessCycle` on a table."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from interruptions import fail_on_call
from oracles import z_limit
from state_space_oracles import QUARTER, SCALES, SHARES, factor_law, given, mixture, paths_with_chances, quadrature

import jaxms
from experiments.coincident import indicators, recessions
from jaxms import ApproximationWarning, Beta, Fixed, InputError, InverseGamma, Normal, SwitchingFactor
from jaxms.analysis.draws import analysis_keys, joined, take
from jaxms.analysis.prior import prior_draws
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled, in_double_precision
from jaxms.backend.platforms import tracing_for
from jaxms.backend.trees import with_precision
from jaxms.engine import results
from jaxms.inputs.observations import observe
from jaxms.numerics import random
from jaxms.parameters.state import State
from jaxms.parameters.variables import flatten
from jaxms.posterior.binding import bind
from jaxms.posterior.values import internal_values
from jaxms.sampler import starts, sweep

STAYS = [[0.7, 0.3], [0.2, 0.8]]


def ragged(months=20):
    """A whole series, one with holes, one that starts late and ends early, and a quarterly one with a hole."""
    index = pd.period_range("2019-01", periods=months, freq="M")
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(months, 4)), index, ["whole", "holey", "short", "gdp"])
    y.iloc[[4, 5, 9], 1] = y.iloc[[0, 1, 2, -2, -1], 2] = y.iloc[11, 3] = np.nan
    return y.assign(gdp=y["gdp"].where((index.month % 3 == 0) & (index > "2019-04")))


VALUES = {
    "mean": [-1.5, 0.5],
    "ar": [0.4, 0.2],
    "variance": [1.0, 0.5],
    "intercept": [0.1, -0.2, 0.3, 0.5],
    "loading": [0.8, -0.5, 0.6, 0.3],
    "error_ar": [[0.5, -0.3], [0.7, 0.2], [-0.4, 0.3], [0.3, 0.4]],
    "error_variance": [0.5, 0.3, 0.8, 0.4],
}


def along(target, params, path):
    return target.likelihood.log_densities_along(params, path).sum()


@pytest.mark.parametrize(
    "orders", [(2, 2), *(pytest.param(own, marks=pytest.mark.slow) for own in [(0, 0), (1, 1)])], ids=str
)
def test_the_filter_gives_the_density_of_ragged_and_quarterly_series(orders):
    y, path = ragged(), np.random.default_rng(1).integers(2, size=20)
    model = SwitchingFactor(lags=orders[0], error_lags=orders[1], quarterly="gdp", switching=("mean", "variance"))
    values = VALUES | {"ar": VALUES["ar"][: orders[0]], "error_ar": np.array(VALUES["error_ar"])[:, : orders[1]]}
    problem, values = bind(model, observe(y)), {name: own for name, own in values.items() if np.size(own)}
    params = internal_values(problem, values | {"transition": STAYS})
    expected = given(*factor_law(values, path, np.ones(20), y.to_numpy(), quarterly=[3]), y.to_numpy())[0]
    assert in_double_precision(compiled(along), problem.target, params, path) == pytest.approx(expected, abs=1e-9)


def autoregression(ar, sds, shocks, age, due):
    """Of order two at most, from its autocorrelation. Each argument but the first has a row for each date."""
    first, second = jnp.pad(ar, (0, 2 - len(ar)))
    correlation = first / (1 - second)
    variances = jnp.array([1 / (1 - second**2) / (1 - correlation**2), 1 / (1 - second**2), 1])
    weights = jnp.array([[0, 0], [correlation, 0], [first, second]])

    def step(last, row):
        sd, shock, age, due = row
        value = weights[age] @ last + sd * jnp.sqrt(variances[age]) * shock
        return jnp.where(due, jnp.array([value, last[0]]), last), value

    return jax.lax.scan(step, jnp.zeros(2), (sds, shocks, np.minimum(age, 2), due))[1]


def generated(key, target, state, seen, quarterly):
    """New data and latent series, given the parameters and the regimes."""
    p, path, (count, n), keys = state.params, state.path, seen.shape, random.split(key)
    shocks, latent, scales = random.normal(keys[0], (n + 1, count)), {}, jnp.ones(count)
    if "outlier_chance" in p:
        chance = jnp.broadcast_to(p["outlier_chance"], target.regimes)[path]
        edges = 1 - chance * np.cumsum(SHARES[::-1])[::-1, None]
        latent["outlier_scale"] = scales = jnp.asarray(SCALES)[
            jnp.sum(random.uniform(keys[1], (count,)) > edges, axis=0)
        ]
    sds = scales * jnp.sqrt(jnp.broadcast_to(p.get("variance", 1.0), target.regimes))[path]
    factor = jnp.broadcast_to(p["mean"], target.regimes)[path] * (scales if target.equation.deepens else 1)
    factor += autoregression(p.get("ar", jnp.zeros(0)), sds, shocks[n], np.arange(count), np.ones(count, bool))
    columns, holes = [], np.zeros(seen.shape, bool)
    for i, rows in enumerate(map(np.flatnonzero, seen.T)):
        due = np.isin(np.arange(count), np.arange(rows[0], rows[-1] + 1, 3 if i in quarterly else 1))
        ar, sds = p["error_ar"][i] if "error_ar" in p else jnp.zeros(0), scales * jnp.sqrt(p["error_variance"][i])
        common = jnp.convolve(factor, QUARTER)[:count] if i in quarterly else factor
        columns.append(
            p["intercept"][i] + p["loading"][i] * common + autoregression(ar, sds, shocks[i], np.cumsum(due) - due, due)
        )
        holes[:, i] = due & ~seen[:, i]
    y = jnp.stack(columns, axis=1)
    latent |= {"factor": factor} | ({"holes": y[np.nonzero(holes)]} if holes.any() else {})
    return target.replace(equation=target.equation.replace(y=jnp.where(seen, y, 0))), state.having(**latent)


def features(target, state):
    """Bounded functions of the parameters, and of how they sit with the latent series and the data."""
    p, y, inside = state.params, target.equation.filled(state.params), state.path == 0
    own, cycle = jnp.tanh(flatten(target.parameters, p) / 2), p["factor"] - p["mean"][state.path % len(p["mean"])]
    errors = (y - p["intercept"] - p["loading"] * p["factor"][:, None]) / jnp.sqrt(p["error_variance"])
    series = jnp.tanh(jnp.column_stack([errors, cycle, p["factor"]]) / 2)
    scales = jnp.log(p.get("outlier_scale", jnp.ones(len(y))))
    products = [
        series,
        series**2,
        series * jnp.roll(series, 1, 0),
        series * jnp.roll(series, 2, 0),
        series * series[:, -1:],
    ]
    means = jnp.concatenate(
        [jnp.hstack(products).mean(0), (series**2 * scales[:, None]).mean(0), inside @ series / len(y)]
    )
    dated = [series.ravel() ** 2, inside, scales]
    return jnp.concatenate(
        [own, own**2, own * jnp.roll(own, 1), own * inside.mean(), own * scales.mean(), means, *dated]
    )


def changes_in_tile(base, each, seen, quarterly):
    def chain(own):
        def step(state, key):
            first, second = random.split(key)
            target, before = generated(first, base, state, np.array(seen), quarterly)
            carry, info = sweep.sweep(second, target, sweep.Carry.of(before))
            pair = jax.vmap(lambda own: features(target, own))(
                jax.tree.map(lambda *two: jnp.stack(two), before, carry.state)
            )
            after = State({name: carry.state.params[name] for name in state.params}, carry.state.path)
            return after, (pair, sum(info.failed.values()))

        pairs, failed = jax.lax.scan(step, State(*own[1:]), random.split(own[0], 12))[1]
        return jnp.concatenate([pairs[:, 1].mean(0) - pairs[0, 0], (pairs[:, 1] - pairs[:, 0]).mean(0)]), failed.sum()

    return over_chains(chain, each)


PRIORS = {"intercept": Normal(0.2, 0.5), "loading": Normal(0.5, 0.6), "error_variance": InverseGamma(4, 3)}
EVERYTHING = SwitchingFactor(
    quarterly="gdp",
    anchor="whole",
    errors="outliers",
    switching=("mean", "variance", "outlier_chance"),
    priors=PRIORS | {"outlier_chance": Beta(2, 12), "error_ar[short, 2]": Fixed(0)},
)
CASES = {
    "everything": (EVERYTHING, ragged(), "float64"),
    "business cycle": (
        jaxms.BusinessCycle(priors=PRIORS | {"outlier_chance": Beta(2, 12)}),
        ragged().iloc[:, :3],
        "float64",
    ),
    "many series": (
        jaxms.BusinessCycle(priors=PRIORS | {"outlier_chance": Beta(2, 12), "error_ar[short 0, 2]": Fixed(0)}),
        pd.concat([ragged(12).iloc[:, :3].add_suffix(f" {copy}") for copy in range(3)], axis=1),
        "float64",
    ),
    "three regimes": (SwitchingFactor(3, lags=1, error_lags=0, priors=PRIORS), ragged().iloc[:, :2], "float32"),
}


def z_scores(model, y, dtype, chains=4096):
    problem = bind(model, observe(y))
    each = with_precision((analysis_keys(1, chains), *prior_draws(problem, chains, seed=0)), dtype)
    static = {"seen": tuple(map(tuple, y.notna().to_numpy().tolist())), "quarterly": (3,) * ("gdp" in y)}
    program, parts = compiled(changes_in_tile, **static), []
    with jax.enable_x64(dtype == "float64"):
        for first in range(0, chains, 256):
            tile = jax.tree.map(lambda values: np.moveaxis(values, 0, -1), take(each, np.arange(first, first + 256)))
            parts.append([np.transpose(own) for own in program(with_precision(problem.target, dtype), tile)])
    changes, failed = joined(parts)
    assert not failed.any()
    changes = changes[:, changes.std(axis=0) > 1e-6]
    return changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(chains)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_sweep_keeps_the_joint_distribution(name):
    z = z_scores(*CASES[name])
    assert np.abs(z).max() < z_limit(len(z)), f"feature {np.abs(z).argmax()} of {len(z)}"


@pytest.mark.slow
def test_the_forms_of_a_gpu_keep_it_too(gpu_forms):
    z = z_scores(jaxms.BusinessCycle(priors=PRIORS), ragged(12)[["whole", "short"]], "float64", chains=1024)
    assert np.abs(z).max() < z_limit(len(z))


def swept(target, keys):
    def one(key):
        carry, info = sweep.sweep(key, target, sweep.Carry.of(starts.start(key, target)))
        return carry.state.params, info.failed

    return over_chains(one, keys)


@pytest.mark.slow
def test_the_accelerator_gives_the_draws_of_plain_vmap_on_long_series(x64):
    """Only arrays of some size are stored and reused in place, which once overwrote lags that were yet to be read."""
    y = pd.concat([ragged(96), ragged(96)[["whole", "short"]].add_suffix(" again") ** 3], axis=1)
    arguments = with_precision((bind(EVERYTHING, observe(y)).target, analysis_keys(0, 16).T), "float64")
    with tracing_for("cpu"):
        plain = jax.jit(swept)(*arguments)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-8), compiled(swept)(*arguments), plain)


SHORT = pd.DataFrame({"a": [0.3, -4.0, 0.5, 1.0], "b": [0.1, -3.0, 0.9, np.nan]}, ragged().index[:4])
KNOWN = {"ar": [0.4], "intercept": [0.1, 0.2], "loading": [0.8, 0.6], "error_variance": [0.5, 0.3]}
KNOWN |= {"error_ar": [[0.5], [-0.4]], "outlier_chance": 0.15}


@pytest.mark.slow
def test_posterior_evidence_and_predictions_are_those_of_all_paths_and_scales():
    depth, y = Normal(-1.5, 0.5), np.vstack([SHORT, [np.nan, np.nan]])
    priors = {name: Fixed(value) for name, value in KNOWN.items()} | {"mean": depth, "mean[1]": Fixed(0.5)}
    model = SwitchingFactor(
        lags=1, error_lags=1, errors="outliers", priors=priors, transitions=jaxms.Markov(fixed=STAYS)
    )
    fit = jaxms.sample(model, SHORT, chains=32, draws=1000, warmup=100, jumps=False, progress=False)

    rows, chances, (points, log_priors) = [], np.log([0.85, *(0.15 * SHARES)]), quadrature(depth, 8)
    for numbers in map(list, itertools.product(range(4), repeat=4)):
        # The date that is forecast bears on no weight, so the root mean square of its scale gives its moments.
        scales = np.append(SCALES[numbers], np.sqrt(np.exp(chances) @ SCALES**2))
        cov = factor_law(KNOWN | {"mean": [0.0]}, np.zeros(5, int), scales, y)[1]
        for (path, log_chance), point in itertools.product(zip(*paths_with_chances(STAYS, 5), strict=True), range(8)):
            levels = np.array([points[point], 0.5])[path]
            log_density, mean, variance = given(
                np.append(levels, KNOWN["intercept"] + np.outer(levels, KNOWN["loading"])), cov, y
            )
            log_weight = log_priors[point] + log_chance + chances[numbers].sum() + log_density
            rows.append((log_weight, [points[point], *path[:4], *(scales[:4] > 1), *mean], np.pad(variance, (9, 0))))
    log_evidence, _, mean, sd = mixture(*map(np.array, zip(*rows, strict=True)))

    tables = [fit.summary()["mean"].iloc[:1], fit.regime_probabilities()[1], fit.outliers(draws=8000)["probability"]]
    tables += [
        fit.states(draws=8000)["mean"],
        fit.nowcast(draws=8000).summary()["mean"],
        fit.forecast(1).summary()["mean"],
    ]
    places = np.r_[:13, -3:0]
    assert (np.abs(np.concatenate(tables) - mean[places]) < 4.5 * sd[places] / np.sqrt(4000) + 1e-4).all()
    np.testing.assert_allclose(fit.forecast(1).summary()["sd"], sd[-2:], rtol=0.15)
    evidence = fit.evidence()
    assert abs(evidence.log_evidence - log_evidence) < 4 * evidence.standard_error < 0.1


def test_quarterly_values_go_to_the_ends_of_their_quarters():
    y = ragged(21)
    early = y.assign(gdp=y["gdp"].shift(-2))
    early.iloc[0, 3] = 1.0
    problem = bind(jaxms.BusinessCycle(), observe(early))
    assert isinstance(problem.model, SwitchingFactor) and problem.model.quarterly == ("gdp",)
    np.testing.assert_array_equal(problem.data.y, y)
    assert "moved to the last months" in problem.notes[0] and "first four months" in problem.notes[1]


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (SwitchingFactor(), ragged(), r"give quarterly=\['gdp'\]"),
        (SwitchingFactor(quarterly="gpd"), ragged(), "'gdp'"),
        (SwitchingFactor(quarterly=["gdp", "whole"]), ragged(), "two values in the quarter"),
        (SwitchingFactor(), ragged()["whole"], "needs several series"),
        (SwitchingFactor(priors={"loading": jaxms.Gamma(2, 2)}), ragged().iloc[:, :2], "give jaxms.Normal"),
        (jaxms.BusinessCycle(), 100 + ragged().iloc[:, :2], "look like levels"),
        (jaxms.BusinessCycle(eras=2), ragged(), "only for one series"),
        (jaxms.BusinessCycle(priors={"loading": Normal(0, 1)}), ragged()["whole"], "on a table"),
    ],
)
def test_what_cannot_be_fitted_is_explained(model, y, message):
    with pytest.raises(InputError, match=message):
        jaxms.sample(model, y)


def test_series_that_repeat_one_another_are_named_until_one_is_left_out():
    y = ragged(60)[["whole", "short"]].assign(twin=lambda own: 0.1 * own["short"].fillna(0) - 3 * own["whole"])
    assert "'whole' and 'twin'" in SwitchingFactor().cautions(observe(y))[0]
    assert not SwitchingFactor().cautions(observe(y.drop(columns="twin")))


@pytest.mark.slow
def test_a_simulated_table_is_recovered_and_every_verb_takes_it(tmp_path):
    model, names = SwitchingFactor(lags=1, error_lags=1, quarterly="gdp", anchor="whole"), list(ragged())
    truth = {name: VALUES[name] for name in ("intercept", "loading", "error_variance")} | {
        "transition": [[0.85, 0.15], [0.05, 0.95]]
    }
    truth |= {"mean": [-2.25, 0.75], "ar": [0.3], "error_ar": [[0.3], [0.5], [-0.4], [0.2]]}
    months = pd.period_range("2000-01", periods=200, freq="M")
    y = jaxms.simulate(model, truth, index=months, columns=names)[0]
    assert y["gdp"].notna().sum() == 65
    y.iloc[:30, 2] = y.iloc[[50, 51], 1] = y.iloc[195:197, 0] = y.iloc[-1, :2] = np.nan
    fit = jaxms.sample(model, y[:197], chains=16, draws=400, warmup=200, thin=2, jumps=False, progress=False)
    for name in ("loading", "ar", "error_ar", "error_variance"):
        draws = fit.posterior[name]
        assert (abs(draws.mean(("chain", "draw")) - np.array(truth[name])) < 4 * draws.std(("chain", "draw"))).all()

    nowcast = fit.nowcast(draws=512)
    assert list(nowcast.summary().index) == [(months[195], "whole"), (months[196], "whole"), (months[197], "gdp")]
    assert nowcast.regime_probabilities().index.equals(months[195:198])
    with pytest.warns(ApproximationWarning):
        update = fit.update(y[197:], draws=512)
        later = update.nowcast(draws=512).summary()
    assert np.isfinite(update.predictions["log_score"]).all() and later.index[-1] == (months[-1] + 1, "gdp")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        jaxms.load(tmp_path / "fit.nc").extend(4, progress=False).states()[["mean"]], fit.states()[["mean"]], atol=0.1
    )
    with pytest.raises(InputError, match="no impulse responses"):
        fit.impulse_responses()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")  # the fits are short
def test_a_backtest_scores_the_entries_that_are_there_and_goes_on_through_gaps():
    y = ragged(30)[["whole", "holey"]]
    y.iloc[-2, 0] = np.nan
    options = {"chains": 16, "draws": 512, "warmup": 50, "jumps": False, "progress": False}
    with pytest.warns(ApproximationWarning):
        test = jaxms.backtest(jaxms.BusinessCycle(), y, start=-3, carried=8192, **options)
        update = jaxms.sample(jaxms.BusinessCycle(), y[:-3], **options).update(y[-3:], draws=8192)
    assert not test.refits.isin(y.index[-3:-1]).any(), "one fit makes all the predictions"
    errors = np.sqrt(2) * test.log_score_errors.to_numpy().repeat(len(test.predictions) // len(test.log_score_errors))
    assert (abs(test.predictions["log_score"] - update.predictions["log_score"].to_numpy()) < 4 * errors).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")  # the fits are short
def test_a_batch_takes_tables_with_different_anchors():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.normal(size=(60, 1)) + rng.normal(size=(60, 3)) * [0.2, 1, 1], columns=list("abc"))
    tables, model = [y, y[["b", "a", "c"]].set_axis(list("abc"), axis=1)], SwitchingFactor(lags=0, error_lags=0)
    fits = jaxms.sample_many(model, tables, chains=4, draws=200, warmup=100, jumps=False, progress=False)
    assert [fit.model.anchor for fit in fits] == ["a", "b"]
    first, second = (fit.states()["mean"] for fit in fits)
    assert first.corr(second) > 0.99


def of_one_factor(dates):
    rng = np.random.default_rng(0)
    factor = np.resize(np.repeat([1.5, -3], [15, 5]), dates) + rng.normal(size=dates)
    return pd.DataFrame(factor[:, None] + rng.normal(size=(dates, 3)), columns=list("abc"))


SMALL, RUN = SwitchingFactor(lags=0, error_lags=0), {"chains": 16, "jumps": False, "progress": False}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ApproximationWarning")
def test_select_and_maximize_find_the_regimes():
    y = of_one_factor(120)
    selection = jaxms.select(SMALL, y, regimes=[1, 2], **RUN)
    assert selection.best.model.regimes == 2 and selection.table["converged"].all()
    best, posterior = jaxms.maximize(SMALL, y), selection.best.posterior["loading"]
    assert (
        abs(best.params["loading"] - posterior.mean(("chain", "draw"))) < 2 * posterior.std(("chain", "draw"))
    ).all()


@pytest.mark.slow
def test_an_interrupted_run_ends_with_the_draws_and_the_factor_of_an_unbroken_one(tmp_path, monkeypatch):
    y = of_one_factor(120)
    unbroken = jaxms.sample(SMALL, y, **RUN)
    fail_on_call(monkeypatch, results, "write", 8, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        jaxms.sample(SMALL, y, **RUN, checkpoint=tmp_path, checkpoint_every=0.01)
    fit = jaxms.sample(SMALL, y, **RUN, checkpoint=tmp_path)
    assert fit.posterior.identical(unbroken.posterior)
    pd.testing.assert_frame_equal(fit.states(), unbroken.states())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ApproximationWarning", "ignore::jaxms.ConvergenceWarning")
def test_it_is_calibrated():
    model = SMALL.replace(anchor="a", priors=PRIORS | {"loading": Normal([1, 0.5, -0.5], 0.3)})
    assert jaxms.calibrate(model, length=30, replications=200, columns=list("abc"), progress=False).passed


@pytest.mark.slow
def test_business_cycle_on_four_indicators_finds_the_recessions(data_folder):
    fit = jaxms.sample(jaxms.BusinessCycle(), indicators(data_folder), progress=False)
    chances = fit.regime_probabilities()["recession"]
    assert fit.diagnose().converged and chances["2020-04"].item() > 0.9
    assert np.mean((chances - recessions(data_folder, chances.index)) ** 2) < 0.04
