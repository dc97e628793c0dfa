"""A family with its own observation law needs no edit to jaxms."""

import dataclasses
import functools

import geweke
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors
from scipy import stats

import jaxms
from jaxms import hmm
from jaxms.numerics import random
from jaxms.parameters.state import Block
from jaxms.posterior.equation import Equation, Stepper, by_regime
from jaxms.posterior.model import Model
from jaxms.posterior.observation import ObservationLaw
from jaxms.sampler import paths


class Exponential(ObservationLaw):
    """The location is the rate."""

    def log_density(self, params, regime, y, location, root):
        return (jnp.log(location) - location * y)[..., 0]

    def moments(self, params, regime, location, root):
        return 1 / location, 1 / location**2

    def cdf(self, params, regime, y, location, root):
        return -jnp.expm1(-location * y)

    def draw_noise(self, key, params, path, size):
        return -jnp.log(random.uniform(key, (len(path), size)))

    def realize(self, noise, location, root):
        return noise / location


class WaitsEquation(Equation):
    def stepper(self, params):
        return Stepper.memoryless(lambda regime, date: (by_regime(params["rate"], regime)[None], jnp.ones((1, 1))))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Waits(Model):
    switching: tuple = ("rate",)
    names = ("rate",)
    observation_law = Exponential

    def default_priors(self, data):
        return {"rate": jaxms.Gamma(1, 1)}

    def equation(self, binding):
        return WaitsEquation(**binding.fields())


Y = np.random.default_rng(0).exponential(np.repeat([0.3, 3], 15))


def test_the_likelihood_is_that_of_the_familys_own_law():
    params = {"rate": [0.5, 2], "transition": [[0.9, 0.1], [0.2, 0.8]]}
    expected = hmm.log_likelihood(stats.expon.logpdf(Y[:, None], scale=[2, 0.5]), params["transition"])
    assert jaxms.log_likelihood(Waits(), params, Y) == pytest.approx(expected)


def test_it_is_sampled_and_forecast_by_that_law():
    """With one regime the rate is gamma, and the next wait has a Lomax law."""
    fit = jaxms.sample(Waits(1), Y, chains=4, draws=1000, warmup=20, thin=4)
    posterior = stats.gamma(1 + len(Y), scale=1 / (1 + Y.sum()))
    assert_within_errors(fit.posterior["rate"].mean().item(), posterior.mean(), posterior.std() / np.sqrt(4000))
    waits = fit.forecast(1, draws=2000).draws.to_numpy()
    assert stats.kstest(waits.ravel(), stats.lomax(1 + len(Y), scale=1 + Y.sum()).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (jaxms.Gamma(30, 10), stats.gamma(30, scale=0.1)),
        (jaxms.Normal(0.1, 0.2), stats.norm(0.1, 0.2)),
        pytest.param(jaxms.Uniform(0.7, 5), stats.uniform(0.7, 4.3), marks=pytest.mark.slow),
        pytest.param(jaxms.InverseGamma(20, 40), stats.invgamma(20, scale=40), marks=pytest.mark.slow),
    ],
    ids=["gamma", "normal", "uniform", "inverse gamma"],
)
def test_it_honours_whatever_prior_it_is_given(prior, density):
    """Against quadrature. A normal prior is cut to the positive rates."""
    rates = np.linspace(1e-6, 6, 600_001)
    masses = density.pdf(rates) / density.pdf(rates).sum()
    joint = masses * rates ** len(Y) * np.exp(-rates * Y.sum())
    fit = jaxms.sample(Waits(1, priors={"rate": prior}), Y, chains=4, draws=1000, warmup=20, thin=4)
    row, evidence = fit.summary().iloc[0], fit.evidence()
    assert_within_errors(row["mean"], joint @ rates / joint.sum(), row["mcse_mean"])
    assert_within_errors(evidence.log_evidence, np.log(joint.sum()), evidence.standard_error)


@pytest.mark.slow
def test_the_default_block_keeps_the_joint_distribution():
    assert geweke.passes(geweke.z_scores(Waits(priors={"rate": jaxms.Gamma([3, 5], 4)}), Y[:6], jumps=True))


class OneDateAtATime(WaitsEquation):
    def path_blocks(self, target):
        return (Block("dates", functools.partial(paths.redraw_dates, target)),)


class WaitsByDate(Waits):
    def equation(self, binding):
        return OneDateAtATime(**binding.fields())


@pytest.mark.slow
def test_a_family_may_bring_its_own_path_block():
    own, usual = (jaxms.sample(model, Y, jumps=False, thin=4) for model in (WaitsByDate(), Waits()))
    assert list(own.acceptance.index) == ["dates", "slice", "transition"]
    own, usual = own.summary(), usual.summary()
    assert_within_errors(own["mean"], usual["mean"], np.hypot(own["mcse_mean"], usual["mcse_mean"]))
