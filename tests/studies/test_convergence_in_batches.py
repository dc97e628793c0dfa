"""Simulation studies converge with their defaults."""

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within_errors

import jaxms

pytestmark = pytest.mark.slow
STAYING = [[0.8, 0.2], [0.1, 0.9]]
HAMILTON = jaxms.HamiltonAR(lags=2), {"mean": [-0.6, 1], "ar": [0.3, -0.1], "variance": 0.7, "transition": STAYING}
THREE = {"intercept": [-1.5, 0, 1.5], "ar": [0.4], "variance": [1, 0.5, 1], "transition": 0.85 * np.eye(3) + 0.05}
REGRESSION = jaxms.SwitchingRegression(3, lags=1), THREE


@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
@pytest.mark.parametrize(("model", "truth"), [HAMILTON, REGRESSION], ids=["hamilton", "three regimes"])
def test_nearly_all_series_converge_to_the_posterior_that_sample_gives(model, truth):
    simulation = jaxms.simulate(model, truth, 150, 64)
    fits = jaxms.sample_many(model, simulation)
    worst = fits.summary().groupby("series").agg({"r_hat": "max", "ess_bulk": "min", "ess_tail": "min"})
    precise = (worst["r_hat"] <= 1.01) & (worst[["ess_bulk", "ess_tail"]] >= 400).all(axis=1)
    assert fits.converged.mean() >= 0.95 and (precise >= fits.converged).all()
    for number in np.flatnonzero(fits.converged)[:3]:
        ours, alone = fits[number].summary(), jaxms.sample(model, simulation.y[number].to_numpy()).summary()
        assert_within_errors(ours["mean"], alone["mean"], np.hypot(ours["mcse_mean"], alone["mcse_mean"]))


def test_plain_sweeps_say_which_series_did_not_converge_and_the_advice_works():
    model, simulation = HAMILTON[0], jaxms.simulate(*HAMILTON, 150, 16)
    with pytest.warns(jaxms.ConvergenceWarning, match="jumps=None"):
        plain = jaxms.sample_many(model, simulation, jumps=False)
    assert plain.converged.mean() < 0.5 < jaxms.sample_many(model, simulation).converged.mean()


def test_a_series_draws_do_not_depend_on_its_fellows_a_checkpoint_or_the_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    model, series = HAMILTON[0], list(jaxms.simulate(*HAMILTON, 150, 16).y.to_numpy())
    whole = jaxms.sample_many(model, series, tile=32, checkpoint=tmp_path).summary()
    pd.testing.assert_frame_equal(jaxms.sample_many(model, series, tile=32, checkpoint=tmp_path).summary(), whole)
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        some = jaxms.sample_many(model, series[:11], tile=32, client=client).summary()
    pd.testing.assert_frame_equal(some, whole.loc[:10])
