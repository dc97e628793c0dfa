"""What `sample` promises, on one small model so that it is compiled once."""

import contextlib
import dataclasses
import os
import re
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_within_errors

import jaxms
from jaxms.analysis import summary, vectorized
from jaxms.engine import pilot, tiles
from jaxms.inputs.observations import observe
from jaxms.models.binding import bind
from jaxms.numerics.trees import with_precision

Y = 100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna()
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1000, "warmup": 100, "tile": 8}


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(MODEL, Y, **RUN)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_posterior_is_named_ordered_and_in_numpy(fit):
    assert {name: array.dims[2:] for name, array in fit.posterior.items()} == {
        "intercept": (),
        "ar": ("lag",),
        "variance": ("regime",),
        "transition": ("from_regime", "to_regime"),
    }
    assert isinstance(fit.posterior["variance"].data, np.ndarray) and fit.posterior["variance"].dtype == np.float64
    assert (fit.posterior["variance"].diff("regime") > 0).all()
    np.testing.assert_allclose(fit.posterior["transition"].sum("to_regime"), 1)
    assert 0.8 < fit.acceptance["transition"] < 1
    assert isinstance(fit.priors["variance"], jaxms.InverseGamma) and fit.priors["intercept"].mean == pytest.approx(
        Y.mean()
    )
    assert fit.paths.size <= 2100 * len(Y)
    assert fit.regime_probabilities().index.equals(Y.index[1:])
    assert fit.regime_probabilities().loc["1980Q2", 1] > 0.9


def test_a_chain_depends_on_the_seed_and_its_number_alone(fit):
    xr.testing.assert_identical(jaxms.sample(MODEL, Y, **RUN).posterior, fit.posterior)
    fewer = jaxms.sample(MODEL, Y, **RUN | {"chains": 7, "tile": 3}).posterior
    xr.testing.assert_allclose(fewer, fit.posterior.isel(chain=slice(7)), rtol=1e-7)
    assert not np.isin(jaxms.sample(MODEL, Y, **RUN, seed=1).posterior["ar"], fit.posterior["ar"]).any()


def test_new_data_priors_and_lengths_of_run_compile_nothing(fit):
    other = MODEL.replace(
        priors={"intercept": jaxms.Normal(0, 3), "variance": jaxms.InverseGamma(1, 0.1)},
        transitions=jaxms.Markov([[9, 0.5], [2, 3]]),
    )
    with compilations() as seen:
        jaxms.sample(other, Y.to_numpy()[::-1] * 2, **RUN | {"draws": 333, "thin": 2, "seed": 5})
        assert not seen
        jax.jit(lambda x: x + 1)(0)
        assert seen


def test_thinning_and_extending_follow_the_same_chains(fit):
    thinned = jaxms.sample(MODEL, Y, **RUN | {"draws": 333, "thin": 3}).posterior["variance"]
    np.testing.assert_array_equal(thinned, fit.posterior["variance"][:, 2::3])
    extended = jaxms.sample(MODEL, Y, **RUN | {"draws": 400}).extend(600)
    xr.testing.assert_allclose(extended.posterior, fit.posterior, rtol=1e-7)
    assert extended.paths.sizes["draw"] <= fit.paths.sizes["draw"]
    np.testing.assert_array_equal(extended.paths[:, -1], fit.paths[:, -1])


def test_sampling_goes_on_until_a_target_is_met_or_says_that_it_was_not():
    longer = jaxms.sample(MODEL, Y, **RUN | {"draws": 200}, target_ess=4000)
    assert longer.posterior.sizes["draw"] > 200 and longer.summary()[["ess_bulk", "ess_tail"]].min().min() >= 4000
    with pytest.warns(jaxms.ConvergenceWarning, match="max_draws=300"):
        assert (
            jaxms.sample(MODEL, Y, **RUN | {"draws": 200}, target_ess=1e6, max_draws=300).posterior.sizes["draw"] == 300
        )


def test_a_summary_leaves_the_warning_filters_alone(fit):
    before = list(warnings.filters)
    for prob in (0.5, 0.6, 0.7):
        fit.summary(prob)
    assert warnings.filters == before


def test_chains_start_where_the_user_says():
    start = {
        "intercept": 0,
        "ar": [1],
        "variance": [0.1, 2],
        "transition": np.repeat([[[1, 1e-200], [1e-200, 1]], [[1e-200, 1], [1, 1e-200]]], 8, axis=0),
    }
    first = jaxms.sample(MODEL, Y, **RUN | {"draws": 1, "warmup": 0}, start=start).paths[:, 0]
    assert (first.diff("time") != 0).mean("time").to_numpy().tolist() == [0] * 8 + [1] * 8
    with pytest.raises(jaxms.InputError, match="order of the regimes"):
        jaxms.sample(MODEL, Y, **RUN, start=start | {"variance": [2, 0.1]})


def test_many_short_chains_are_judged_by_nested_r_hat():
    short = RUN | {"chains": 512, "draws": 1, "superchains": 16}
    assert jaxms.sample(MODEL, Y, **short).diagnose().converged
    with pytest.warns(jaxms.ConvergenceWarning, match="disagree"):
        unsettled = jaxms.sample(MODEL, Y, **short | {"warmup": 0})
    assert "Nested R-hat" in unsettled.diagnose().problems[0]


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
    run = jaxms.sample(MODEL, Y, chains=256)._run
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


def test_the_vectorised_diagnostics_are_arvizs(fit):
    np.testing.assert_allclose(summary.summarize_quickly(fit._run)["summary"], fit.summary(), rtol=2e-3)
    from arviz_stats.base import array_stats

    draws = fit.posterior["ar"].to_numpy()[:, :10, 0]
    assert vectorized.nested_r_hat(draws, 4) == pytest.approx(
        array_stats.rhat_nested(draws, np.repeat(range(4), 4), method="identity")
    )


def test_gibbs_runs_under_the_users_own_jit_vmap_and_scan(fit, x64):
    import blackjax

    algorithm = jaxms.gibbs(MODEL, Y)
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)

    def chain(key):
        def step(state, key):
            state, info = algorithm.step(key, state)
            return state, (state.position["variance"], info.accepted["transition"])

        return jax.lax.scan(step, algorithm.init(rng_key=key), jax.random.split(key, 400))[1]

    variances, accepted = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 32))
    means, ours = np.mean(variances[:, 100:], axis=1), fit.summary().loc[["variance[0]", "variance[1]"]]
    assert_within_errors(
        means.mean(axis=0), ours["mean"], np.hypot(means.std(axis=0, ddof=1) / np.sqrt(32), ours["mcse_mean"])
    )
    assert 0.8 < accepted.mean() < 1


@pytest.mark.slow
def test_nuts_on_the_log_density_agrees_with_gibbs(fit, x64):
    import blackjax

    density = jaxms.log_density(MODEL, Y)
    starts = np.array([density.unconstrain(fit.posterior.isel(chain=chain, draw=-1)) for chain in range(16)])
    nuts = blackjax.nuts(density, 0.35, starts.var(axis=0))

    def chain(key, start):
        def step(state, key):
            state = nuts.step(key, state)[0]
            return state, density.constrain(state.position)

        return jax.lax.scan(step, nuts.init(start), jax.random.split(key, 150))[1]

    draws = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 16), starts)
    means = np.column_stack([np.mean(draws[name][:, 20:], axis=1).reshape(16, -1) for name in fit.posterior])
    ours = fit.summary()
    assert_within_errors(means.mean(axis=0), ours["mean"], np.hypot(means.std(axis=0, ddof=1) / 4, ours["mcse_mean"]))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        jaxms.SwitchingVAR(lags=2),
        *(
            pytest.param(model, marks=pytest.mark.slow)
            for model in (jaxms.HamiltonAR(lags=2, errors="student"), jaxms.SwitchingSmoothing())
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_sweep_exports_for_cuda(model, dtype):
    y = jaxms.datasets.macro()[["tbill_rate", "unemployment"]] if model.multivariate else Y
    target, keys = with_precision(bind(model, observe(y)).target, dtype), np.zeros((2, 4), np.uint32)
    jumps = pilot.disabled(target, dtype) if model is MODEL else None
    with jax.enable_x64(dtype == "float64"):
        state = jax.eval_shape(tiles.start_tile, target, keys, None)
        sweep = jax.jit(lambda state: tiles.run_tile(target, jumps, keys, state, *np.ones(3, np.int32))[0].params)
        exported = jax.export.export(sweep, platforms=["cuda"])(state)
    assert exported.platforms == ("cuda",) and {str(out.dtype) for out in exported.out_avals} == {dtype}


def test_no_lapack_call_on_a_cpu_has_a_batch_of_matrices():
    """Such calls hang the process once every core is in one."""
    y = np.random.default_rng(0).normal(size=(60, 5))
    target, keys = bind(jaxms.SwitchingVAR(lags=1), observe(y)).target, np.zeros((2, 4), np.uint32)
    with jax.enable_x64(True):
        state = jax.eval_shape(tiles.start_tile, target, keys, None)
        program = jax.jit(tiles.run_tile).lower(target, None, keys, state, *np.ones(3, np.int32)).as_text()
    shapes = re.findall(r"custom_call @lapack_.* : \(tensor<([\dx]+)xf64>", program)
    assert shapes and all(shape.count("x") == 1 for shape in shapes)


def test_importing_changes_nothing():
    script = (
        "import sys, jax, jaxms; from jax._src import xla_bridge;"
        "assert not jax.config.jax_enable_x64 and not xla_bridge.backends_are_initialized();"
        "assert not {'blackjax', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_every_device_is_used_and_the_draws_are_the_same(fit, tmp_path):
    script = f"""
import jaxms, numpy as np
from jaxms.engine import tiles
used, advance = set(), tiles.advance
tiles.advance = lambda *args, device: used.add(device.id) or advance(*args, device=device)
model = jaxms.SwitchingRegression(lags=1, switching="variance")
np.save({str(tmp_path / "ar.npy")!r}, jaxms.sample(model, {Y.tolist()}, **{RUN}).posterior["ar"])
assert used == {{0, 1}}, used
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    np.testing.assert_array_equal(np.load(tmp_path / "ar.npy"), fit.posterior["ar"])


def test_a_run_that_cannot_fit_is_refused_at_once(tmp_path):
    with compilations() as seen:
        with pytest.raises(jaxms.InputError, match=r"GiB of memory.*checkpoint="):
            jaxms.sample(MODEL, Y, chains=10**5, draws=10**8)
        with pytest.raises(jaxms.InputError, match=r"GiB, but the disk"):
            jaxms.sample(MODEL, Y, chains=10**5, draws=10**8, checkpoint=tmp_path)
    assert not seen


def test_forecasts_on_trading_days_with_no_frequency():
    days = pd.bdate_range("2024-03-01", periods=len(Y) + 2).delete([20, 61])
    forecast = jaxms.sample(MODEL, Y.set_axis(days), **RUN).forecast(6, draws=500)
    assert forecast.index.equals(pd.bdate_range(days[-1], periods=7)[1:]) and "holidays" in forecast.notes[0]
