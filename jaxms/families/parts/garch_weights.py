"""The weights α, γ and β of a GARCH variance: the region where it is stationary, and their prior."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxms.backend.trees import Array, Key, Params, Pytree, static
from jaxms.errors import InputError
from jaxms.inputs.priors import Normal, Prior, Uniform, require
from jaxms.numerics import random
from jaxms.parameters.variables import Variable

MOST_PERSISTENCE = 0.9999  # at 1, ω could vanish, and a run of zeros would leave no proper posterior
SHARES = {"alpha": 1.0, "gamma": 0.5, "beta": 1.0}  # of each weight in the persistence


def persistence(params: Params, names: Sequence[str] = tuple(SHARES)) -> Float[Array, "... #K"]:
    return sum(SHARES[name] * params[name] for name in names if name in params)


def room_for_alpha(params: Params) -> Float[Array, "#K"]:
    return MOST_PERSISTENCE - persistence(params, ("gamma", "beta"))


def room_for_gamma(params: Params) -> Float[Array, "#K"]:
    return MOST_PERSISTENCE - params["beta"]


class WeightPrior(Pytree):
    """A uniform or normal prior on α, γ or β, which the stationary region then cuts."""

    uniform: bool = static()
    variable: Variable = static()
    center: Float[Array, "#K"]
    spread: Float[Array, "#K"]  # the sd, or half the range
    low: Float[Array, ""]
    high: Float[Array, ""]

    @classmethod
    def bind(cls, name: str, variable: Variable, prior: Prior) -> "WeightPrior":
        require(name, prior, Uniform, Normal)
        low, high = 0.0, 1 / SHARES[name]
        if isinstance(prior, Uniform):
            parts = ((prior.low + prior.high) / 2, (prior.high - prior.low) / 2)
            low, high = max(low, prior.low), min(high, prior.high)
            if low >= high:
                raise InputError(f"The prior on {name!r} is {prior}: let it cover part of 0 to {1 / SHARES[name]:g}.")
        else:
            assert isinstance(prior, Normal)
            parts = (prior.mean, prior.sd)  # type: ignore[assignment]
        center, spread = (variable.spread(f"The prior on {name!r}", part) for part in parts)
        return cls(
            uniform=isinstance(prior, Uniform),
            variable=variable,
            center=center,
            spread=spread,
            low=np.array(low),
            high=np.array(high),
        )

    def log_density(self, value: Float[Array, "#K"]) -> Float[Array, ""]:
        center, spread, value = map(self.variable.own, (self.center, self.spread, value))
        if self.uniform:
            return -jnp.sum(jnp.log(2 * spread))
        return -jnp.sum(((value - center) / spread) ** 2 / 2 + jnp.log(math.sqrt(2 * math.pi) * spread))

    def draw(self, key: Key) -> Float[Array, "#K"]:
        u = random.uniform(key, self.center.shape)
        return self.center + self.spread * (2 * u - 1 if self.uniform else random.normal_quantile(u))
