"""An option with a latent series, whole in this file: y_t is the family's series plus measurement error u_t."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import assert_within_errors

import jaxms
from jaxms.analysis.sequences import one_sequence
from jaxms.backend.trees import static
from jaxms.numerics import random
from jaxms.numerics.supports import Real
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.state import Block
from jaxms.parameters.variables import Variable
from jaxms.posterior.options import Option

SD = 0.8


class MeasurementError(Option):
    prior: IndependentPrior
    unit: np.ndarray
    dates: int = static()

    @classmethod
    def coords(cls, model, data):
        return {"date": range(len(data))}

    @classmethod
    def bind(cls, model, data, equation, *, batched):
        variable = Variable(("date",), Real(equation.scored.shape), role="latent", thinned=True)
        prior = IndependentPrior.bind("error", variable, jaxms.Normal(0, SD))
        return cls(prior=prior, unit=equation.y_scale[0], dates=len(equation.scored))

    @property
    def variables(self):
        return {"error": self.prior.variable}

    def complete(self, equation, params):
        return equation.replace(y=equation.y - params["error"][:, None] / self.unit)

    def early_blocks(self, target):
        def step(key, state):
            equation = target.equation
            means, roots = equation.predictions(state.params, state.path)
            from_the_data = equation.scored / (self.unit * roots[:, 0, 0]) ** 2
            precision, residuals = from_the_data + SD**-2, self.unit * (equation.y - means)[:, 0]
            noise = random.normal(key, (self.dates,))
            return state.having(error=from_the_data * residuals / precision + noise / jnp.sqrt(precision)), 1.0

        return (Block("error", step, ("error",)),)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeasuredWithError(jaxms.SwitchingRegression):
    options = (*jaxms.SwitchingRegression.options, MeasurementError)


def with_variance(kind, variance):
    priors = {"intercept": jaxms.Normal(0, 3), "variance": jaxms.InverseGamma(1e8, 1e8 * variance)}
    return kind(switching="intercept", priors=priors)


Y = pd.Series(np.repeat([-1.5, 2, -1.5], 10) + np.random.default_rng(0).normal(size=30) * np.hypot(1, SD))
MODEL, RUN = with_variance(MeasuredWithError, 1), {"chains": 16, "draws": 1000, "jumps": False, "thin": 3, "tile": 8}


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(MODEL, Y, **RUN)


@pytest.fixture(scope="module")
def summed_out():
    return jaxms.sample(with_variance(jaxms.SwitchingRegression, 1 + SD**2), Y, **RUN)


@pytest.mark.slow
def test_the_posterior_is_that_with_the_series_summed_out(fit, summed_out):
    rows = ["intercept[0]", "intercept[1]", "transition[0, 0]"]
    ours, exact = fit.summary().loc[rows], summed_out.summary().loc[rows]
    assert_within_errors(ours["mean"], exact["mean"], np.hypot(ours["mcse_mean"], exact["mcse_mean"]))


def test_the_series_is_stored_with_the_paths_alone_and_belongs_with_them(fit):
    run = fit.run.whole
    assert "error" not in fit.posterior and run.draws["error"].shape == fit.paths.shape == (16, 125, 30)
    residuals = Y.to_numpy() - np.take_along_axis(run.draws["intercept"], run.paths, axis=2)
    surprises = (run.draws["error"] - residuals * SD**2 / (1 + SD**2)).mean(axis=1)
    assert_within_errors(surprises.mean(axis=0), 0, surprises.std(axis=0, ddof=1) / 4)


def test_it_is_saved_extended_and_checkpointed(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jaxms.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.run.thinned["error"], fit.run.thinned["error"])
    longer = loaded.extend(200).run
    assert longer.thinned["error"].shape == longer.paths.shape
    for _ in range(2):  # the second opens the finished checkpoint
        again = jaxms.sample(MODEL, Y, **RUN, checkpoint=tmp_path / "checkpoint")
        np.testing.assert_array_equal(again.run.thinned["error"], fit.run.thinned["error"])


@pytest.mark.slow
def test_the_verdict_the_evidence_and_the_regimes_allow_for_it(fit, summed_out):
    assert fit.diagnose().converged
    ours, exact = fit.evidence(), summed_out.evidence()
    assert_within_errors(ours.log_evidence, exact.log_evidence, np.hypot(ours.standard_error, exact.standard_error))
    assert_within_errors(fit.regime_probabilities()[0], summed_out.regime_probabilities()[0], np.sqrt(0.25 / 2000))


@pytest.mark.slow
def test_it_goes_with_batches_and_pooled_sequences():
    fits = jaxms.sample_many(MODEL, [Y, Y[:25]], thin=4)
    assert [fit.run.thinned["error"].shape[2] for fit in fits] == [30, 25]
    pooled = jaxms.sample(MODEL, Y, sequences=np.repeat(["a", "b"], [12, 18]), **RUN).run
    np.testing.assert_array_equal(one_sequence(pooled, "b").thinned["error"], pooled.thinned["error"][..., 12:])
