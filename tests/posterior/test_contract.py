"""A family with its own observation law needs no edit to jaxms."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors
from scipy import stats

import jaxms
from jaxms import hmm
from jaxms.numerics import random
from jaxms.numerics.supports import Above
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Block, Variable
from jaxms.posterior.equation import Equation, Layout, Stepper, by_regime
from jaxms.posterior.model import Model
from jaxms.posterior.observation import ObservationLaw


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
    """Rates have a standard exponential prior."""

    def stepper(self, params):
        def predict(carry, regime, date):
            return by_regime(params["rate"], regime)[None], jnp.ones((1, 1))

        return Stepper((), predict, lambda carry, regime, date, y: carry)

    def draw_rate(self, key, state):
        inside = (state.path == jnp.arange(self.regimes)[:, None]) & self.scored
        gammas = jnp.exp(random.log_gamma(key, 1.0 + inside.sum(axis=1)))
        return state.having(rate=gammas / (1 + inside @ self.y[:, 0])), 1.0

    def blocks(self):
        return (Block("rate", self.draw_rate, ("rate",)),)

    def log_prior(self, params):
        return -jnp.sum(params["rate"])

    def draw_prior(self, key):
        return {"rate": -jnp.log(random.uniform(key, (self.regimes,)))}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Waits(Model):
    switching: tuple = ("rate",)
    names = ("rate",)
    layout = Layout()
    observation_law = Exponential

    def variables(self, data):
        return {"rate": Variable(("regime",), Above((self.regimes,)))}

    def default_priors(self, data):
        return {"rate": jaxms.Gamma(1, 1)}

    def equation(self, binding):
        return WaitsEquation(**binding.fields(Units(scale={}, shift={}, centers={}), np.zeros(1), np.ones(1)))


Y = np.random.default_rng(0).exponential(np.repeat([0.3, 3], 15))


def test_the_likelihood_is_that_of_the_familys_own_law():
    params = {"rate": [0.5, 2], "transition": [[0.9, 0.1], [0.2, 0.8]]}
    expected = hmm.log_likelihood(stats.expon.logpdf(Y[:, None], scale=[2, 0.5]), params["transition"])
    assert jaxms.log_likelihood(Waits(), params, Y) == pytest.approx(expected)


def test_it_is_sampled_and_forecast_by_that_law():
    """With one regime the rate is gamma, and the next wait has a Lomax law."""
    fit = jaxms.sample(Waits(1), Y, chains=4, draws=1000, warmup=0)
    posterior = stats.gamma(1 + len(Y), scale=1 / (1 + Y.sum()))
    assert_within_errors(fit.posterior["rate"].mean().item(), posterior.mean(), posterior.std() / np.sqrt(4000))
    waits = fit.forecast(1, draws=2000).draws.to_numpy()
    assert stats.kstest(waits.ravel(), stats.lomax(1 + len(Y), scale=1 + Y.sum()).cdf).pvalue > 1e-4
