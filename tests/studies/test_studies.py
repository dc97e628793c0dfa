import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_within_errors

import jaxms
from jaxms import Normal
from jaxms.engine.batches import padded_lengths
from jaxms.families.regression import RegressionEquation

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")

MODEL = jaxms.SwitchingRegression(lags=1, switching="variance", priors={"ar": Normal(0, 0.3)})
TRUTH = {"intercept": 1.0, "ar": [0.5], "variance": [1, 16], "transition": [[0.95, 0.05], [0.15, 0.85]]}
LENGTH = 60


def test_simulated_series_have_the_models_moments():
    simulation = jaxms.simulate(MODEL, TRUTH, LENGTH, 4000)
    assert simulation.y.dims == simulation.regimes.dims == ("replication", "time") and isinstance(
        simulation[3], pd.Series
    )
    y, regimes = simulation.y.to_numpy(), simulation.regimes.to_numpy()
    squares = (y[:, 1:] - 1 - 0.5 * y[:, :-1]) ** 2 / np.array([1, 16])[regimes[:, 1:]]
    features = np.column_stack(
        [y[:, 0], y[:, -1], regimes[:, 1], squares.mean(axis=1), (regimes[:, 30] > regimes[:, 29])]
    )
    assert_within_errors(features.mean(axis=0), [2, 2, 0.25, 1, 0.75 * 0.05], features.std(axis=0) / np.sqrt(4000))
    xr.testing.assert_identical(jaxms.simulate(MODEL, TRUTH, LENGTH, 10).y, simulation.y[:10])


def test_the_smoothing_model_is_simulated_with_no_data_to_scale_it():
    params = {"growth": [-1, 3], "alpha": 1.5, "level0": 100, "variance": 1e-12, "transition": np.full((2, 2), 0.5)}
    simulation = jaxms.simulate(jaxms.SwitchingSmoothing(), params, 8, 3)
    np.testing.assert_allclose(simulation.y, 100 + (4 * simulation.regimes - 1).cumsum("time"), atol=1e-4)


def test_a_batch_gives_each_series_its_own_posterior_and_survives_bad_ones():
    first, second = jaxms.simulate(MODEL, TRUTH, LENGTH, 2)
    series = {"long": first, "flat": np.ones(50), "short": 1000 * second[:45], "text": ["a", "b"]}
    with pytest.warns(UserWarning, match="2 of 4 series were not fitted.*'flat'"):
        fits = jaxms.sample_many(MODEL, series, draws=4000, tile=4)
    assert list(fits.failures) == ["flat", "text"] and [fit is None for fit in fits] == [False, True, False, True]
    with pytest.raises(jaxms.InputError, match="constant"):
        fits["flat"]
    alone, batched = (
        jaxms.sample(MODEL, series["short"], chains=4, draws=4000, seed=1).summary(),
        fits.summary().loc["short"],
    )
    assert_within_errors(batched["mean"], alone["mean"], np.hypot(batched["mcse_mean"], alone["mcse_mean"]))
    assert fits["short"].paths.sizes["time"] == 44
    brief = jaxms.sample_many(
        MODEL, {name: series[name] for name in ("long", "short")}, draws=4000, tile=4, keep="summaries"
    )
    pd.testing.assert_frame_equal(brief.summary().loc["long"], fits.summary().loc["long"])
    with pytest.raises(jaxms.InputError, match="Only summaries"):
        brief[0]


def test_unequal_lengths_share_a_few_shapes():
    lengths = np.arange(40, 640)
    padded = np.array(padded_lengths(lengths.tolist()))
    assert len(set(padded)) == 4 and (padded >= lengths).all() and (padded < 2 * lengths).all()


@pytest.mark.slow
def test_a_recovery_study():
    table = jaxms.recover(
        MODEL, {"calm": TRUTH, "wild": TRUTH | {"variance": [1, 100]}}, LENGTH, 512, draws=200, warmup=100
    )
    assert list(table.columns) == [
        "scenario",
        "length",
        "parameter",
        "truth",
        "measure",
        "value",
        "mcse",
        "replications",
    ]
    rows = table.set_index(["scenario", "parameter", "measure"])
    calm, wild = (rows.loc[name, "regimes", "accuracy"] for name in ("calm", "wild"))
    assert wild["value"] > calm["value"] > 0.75 + 3 * calm["mcse"]  # always guessing regime 0 scores 0.75
    assert rows.loc["calm", "ar[1]", "rmse"]["value"] >= abs(rows.loc["calm", "ar[1]", "bias"]["value"])


def test_a_study_finds_the_coverage_of_intervals_whose_coverage_is_known():
    """With one regime and flat priors they are the t and χ² intervals. Other priors promise no such thing."""
    flat = {"intercept": Normal(0, 1e4), "variance": jaxms.InverseGamma(1e-4, 1e-4)}
    model = jaxms.SwitchingRegression(1, switching=(), priors=flat)
    rows = jaxms.recover(model, {"intercept": 1, "variance": 4}, 20, 1024).set_index(["measure", "parameter"])
    coverage = rows.loc["coverage"].loc[["intercept", "variance"]]
    assert_within_errors(coverage["value"].to_numpy(), 0.9, coverage["mcse"].to_numpy())


@pytest.mark.slow
def test_recovery_with_another_model_and_several_lengths():
    table = jaxms.recover(MODEL, TRUTH, [40, 160], 64, fitted=jaxms.SwitchingRegression(1, lags=2, switching=()))
    rows = table.set_index(["length", "parameter", "measure"])["value"]
    assert (
        rows[160, "ar[1]", "rmse"] < rows[40, "ar[1]", "rmse"]
        and (40, "ar[2]", "bias") not in rows
        and (40, "ar[2]", "estimate") in rows
    )


class Overconfident(RegressionEquation):
    def statistics(self, state):
        moments = super().statistics(state)
        return moments._replace(counts=jnp.maximum(moments.counts - 3, 0))


class Planted(jaxms.SwitchingRegression):
    def equation(self, binding):
        return Overconfident(**vars(super().equation(binding)))


@pytest.mark.slow
def test_calibration_passes_the_sampler_and_catches_a_planted_error():
    options = {"length": LENGTH, "replications": 384, "draws": 60, "warmup": 100}
    calibration = jaxms.calibrate(MODEL, **options)
    assert calibration.passed and "log_likelihood" in calibration.ranks and calibration.verdict.startswith("Calibrated")
    plt.close(calibration.plot())
    planted = jaxms.calibrate(Planted(lags=1, switching="variance", priors=MODEL.priors), **options)
    assert not planted.passed and planted.p_values.idxmin().startswith(("variance", "log_likelihood"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jaxms.SwitchingRegression(lags=1),
        jaxms.HamiltonAR(lags=2, priors={"mean": Normal(0, 1), "ar": Normal(0, 0.4)}),
        jaxms.SwitchingVAR(priors={"mean": Normal(0, 0.5)}),
        jaxms.SwitchingSmoothing(priors={"growth": Normal(0, 0.7)}, max_histories=8),
        jaxms.SwitchingGARCH(asymmetric=True, errors="student"),
        jaxms.SwitchingPoisson(priors={"rate": jaxms.Gamma(2, 0.5)}),
        jaxms.SwitchingProbit(priors={"intercept": Normal(0, 0.7)}),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_family_is_calibrated(model):
    calibration = jaxms.calibrate(model, 40, 500, draws=100)
    assert calibration.passed, calibration


@pytest.mark.slow
def test_processes_durations_and_sequences_are_calibrated_together():
    model = jaxms.SwitchingRegression(
        {"a": 2, "b": 2},
        lags=1,
        switching={"a": "intercept", "b": "variance"},
        transitions={"a": jaxms.DurationDependent(3)},
        priors={"intercept": Normal(0, 1), "ar": Normal(0, 0.3)},
    )
    calibration = jaxms.calibrate(model, 30, 400, draws=100, sequences=np.repeat([0, 1, 2], [15, 5, 10]))
    assert calibration.passed, calibration


@pytest.mark.slow
def test_forecast_intervals_hold_their_coverage():
    simulation = jaxms.simulate(MODEL, "prior", LENGTH + 4, 400, presample=0.0)
    fits, inside = (
        jaxms.sample_many(simulation.model, [series[:LENGTH] for series in simulation], draws=250, paths=500),
        [],
    )
    for seed, (fit, series) in enumerate(zip(fits, simulation, strict=True)):
        table = fit.forecast(4, draws=500, seed=seed).summary(0.8)
        inside.append(series[LENGTH:].between(table["lower"], table["upper"]))
    assert_within_errors(np.mean(inside, axis=0), 0.8, np.sqrt(0.16 / 400))


@pytest.mark.slow
def test_calibration_passes_when_every_replication_is_searched():
    assert jaxms.calibrate(jaxms.SwitchingRegression(), length=30, replications=150, jumps=True).passed
