"""Sweeps that only jump."""

import numpy as np
import pytest
import xarray as xr
from oracles import assert_within_errors

import jaxms
from jaxms.sampler.adaptation import workloads
from jaxms.sampler.tuning import Workload

Y = 100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna()
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1003, "warmup": 300, "tile": 8, "jumps": True}
LIMITS = workloads.Limits(effort=1, allowance=1, may_relax=True, may_temper=True)


@pytest.fixture(scope="module")
def fit():
    fit = jaxms.sample(MODEL, Y, **RUN)
    assert fit.run.workload.gibbs_period > 1
    return fit


@pytest.fixture(scope="module")
def plain():
    return jaxms.sample(MODEL, Y, **RUN | {"jumps": False, "thin": 10}).summary()


def assert_agrees(fit, plain):
    ours = fit.summary()
    assert_within_errors(ours["mean"], plain["mean"], np.hypot(ours["mcse_mean"], plain["mcse_mean"]))


def test_they_give_the_posterior_of_plain_gibbs_sampling(fit, plain):
    assert_agrees(fit, plain)


@pytest.mark.slow
def test_a_weight_that_is_handed_on_is_the_one_that_would_be_worked_out(fit):
    """Each compiled call weighs its first state afresh, and here each makes one sweep."""
    one_by_one = jaxms.sample(MODEL, Y, **RUN, checkpoint_every=0)
    xr.testing.assert_identical(one_by_one.posterior, fit.posterior)
    np.testing.assert_array_equal(one_by_one.paths, fit.paths)


def test_a_kept_path_is_drawn_for_its_own_parameters_and_changes_no_draw(fit):
    every = jaxms.sample(MODEL, Y, **RUN, paths=16 * 1003)
    xr.testing.assert_identical(every.posterior, fit.posterior)
    np.testing.assert_array_equal(every.run.paths[:, fit.run.path_draws], fit.run.paths)
    assert (np.diff(every.run.paths, axis=1) != 0).any(axis=(0, 2)).all()


@pytest.mark.parametrize("more", [0, 1, 13])
def test_acceptance_counts_only_the_passes_that_were_made(fit, more):
    fit = fit.extend(more) if more else fit
    accepted = fit.run.tallies[0, fit.run.blocks.index("regimes")]
    assert (accepted == sum(sweep % 8 == 0 for sweep in range(300, 1303 + more))).all()
    assert fit.acceptance["regimes"] == 1


def test_chains_that_then_mix_too_slowly_get_their_gibbs_passes_back(fit):
    assert workloads.quickened(fit.run.problem.target, Workload(2, 1, 1, 8), 1.1, LIMITS) == Workload(2, 1, 1, 1)


def test_work_is_raised_while_it_helps_and_no_longer(fit):
    def after(times):
        rounds = [
            workloads.Round(Workload(8, sweeps), time, 0.2, 1)
            for sweeps, time in zip((1, 1, 4, 16), times, strict=True)
        ]
        workload, done = workloads.adjusted(fit.run.problem.target, rounds, LIMITS._replace(effort=4))
        return workload.sweeps, done

    assert after([200, 160, 40, 9]) == (32, False)
    assert after([200, 160, 150, 140]) == (1, True)


def test_the_budget_is_passed_only_where_that_would_make_the_chains_converge(fit):
    def sweeps(time):
        rounds = [workloads.Round(Workload(0, sweeps), time, 0, 1) for sweeps in (16, 64)]
        return workloads.adjusted(fit.run.problem.target, rounds, LIMITS)[0].sweeps

    assert sweeps(time=9) == 128 and sweeps(time=30) == 64


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"dtype": "float32"}, {"thin": 3}, {"chains": 100}, {"target_ess": 2e4}], ids=str)
def test_they_go_with_other_settings(options, plain):
    fit = jaxms.sample(MODEL, Y, **RUN | options)
    assert fit.run.workload.gibbs_period > 1
    assert_agrees(fit, plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y.mask(np.arange(len(Y)) == 50), {}),
        (Y, {"superchains": 4}),
        (Y, {"start": {"intercept": 0, "ar": [0], "variance": [1, 2], "transition": [[0.9, 0.1], [0.1, 0.9]]}}),
    ],
    ids=["missing", "superchains", "start"],
)
def test_chains_that_need_every_gibbs_pass_keep_them(y, options):
    workload = jaxms.sample(MODEL, y, **RUN | options).run.workload
    assert workload.jumps and workload.gibbs_period == 1
