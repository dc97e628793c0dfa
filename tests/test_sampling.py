import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compilations import compilations

import jaxms
from jaxms.sampler.tuning import Workload

Y = 100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna()
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1000, "warmup": 100, "tile": 8}


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(MODEL, Y, **RUN)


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


def test_a_new_length_compiles_nothing_and_padding_leaves_no_trace(fit):
    with compilations() as seen:
        shorter = jaxms.sample(MODEL, Y[:-5], **RUN)
    assert not seen and shorter.paths.sizes["time"] == len(Y) - 6


def test_an_easy_posterior_gets_plain_gibbs_sampling_and_no_more(fit):
    assert fit.run.workload == Workload() and "jump" not in fit.acceptance
    plain = jaxms.sample(MODEL, Y, **RUN, jumps=False).posterior
    xr.testing.assert_identical(plain.isel(chain=0), fit.posterior.isel(chain=0))


def test_a_forked_process_fails_at_once_and_names_the_remedy():
    script = """
import multiprocessing, os, warnings, jax, jaxms
warnings.simplefilter("ignore")
jax.numpy.zeros(1).block_until_ready()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(jaxms.sample, (jaxms.SwitchingRegression(), [1.0, 3, 2, 5, 4])).get(60)
"""
    assert "'spawn'" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr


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
