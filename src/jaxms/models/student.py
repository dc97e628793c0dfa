"""Normal and Student errors. A Student error is a normal one whose precision at each date is Gamma(ν/2, ν/2)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import gammaln
from jaxtyping import Float, Int

from jaxms.inputs.priors import Gamma, Prior, require
from jaxms.models.equation import Distances, Equation
from jaxms.numerics import random, steps
from jaxms.numerics.reductions import pick
from jaxms.numerics.trees import Array, Key, Params, Pytree
from jaxms.parameters.variables import State, Variable

LEAST_DF = 2.0  # the prior is cut here, so that the errors have a variance
DEFAULT_PRIOR = Gamma(2, 0.1)


def log_density(distances: Distances, size: int, params: Params, regime: Int[Array, "..."]) -> Float[Array, "..."]:
    """Of errors with `size` components, which are Student if `params` has degrees of freedom."""
    if "df" not in params:
        return -distances.squared / 2 - (distances.log_scale + size / 2 * math.log(2 * math.pi))
    df = params["df"]
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(df * math.pi)
    df = pick(df, regime)
    return pick(constant, regime) - distances.log_scale - (df + size) / 2 * jnp.log1p(distances.squared / df)


def draw_errors(key: Key, size: int, params: Params, path: Int[Array, "N"]) -> Float[Array, "N size"]:
    first, second = random.split(key)
    errors = random.normal(first, (len(path), size))
    if "df" not in params:
        return errors
    half = pick(params["df"], path) / 2
    return errors * (jnp.sqrt(half) * jnp.exp(-random.log_gamma(second, half) / 2))[:, None]


class Tails(Pytree):
    """The degrees of freedom ν, with a gamma prior."""

    shape: Float[Array, "#K"]
    rate: Float[Array, "#K"]
    log_constant: Float[Array, ""]

    @classmethod
    def bind(cls, variable: Variable, prior: Prior) -> "Tails":
        require("df", prior, Gamma)
        shape, rate = (variable.spread(f"The prior {part} of 'df'", getattr(prior, part)) for part in ("shape", "rate"))
        return cls(
            shape=shape, rate=rate, log_constant=np.asarray(np.sum(shape * np.log(rate) - scipy.special.gammaln(shape)))
        )

    def log_prior(self, df: Float[Array, "#K"]) -> Float[Array, ""]:
        return self.log_constant + jnp.sum((self.shape - 1) * jnp.log(df) - self.rate * df)

    def draw_prior(self, key: Key) -> Float[Array, "#K"]:
        return jnp.exp(random.log_gamma(key, self.shape)) / self.rate

    def draw_start(self, key: Key) -> Float[Array, "#K"]:
        return LEAST_DF + jnp.exp(1 + 2 * random.uniform(key, self.shape.shape))

    def update(self, key: Key, equation: Equation, state: State) -> State:
        """ν by slice sampling with the precisions summed out, and then the precisions."""
        count, size = len(self.shape), equation.y.shape[1]
        keys, distances = random.split(key, count + 1), equation.distances_along(state.params, state.path)

        def update_one(df: Array, inputs: tuple[Key, Array]) -> tuple[Array, None]:
            key, regime = inputs
            own = equation.scored & ((state.path == regime) | (count == 1))

            def log_conditional(x: Array) -> Array:
                value = LEAST_DF + jnp.exp(x)
                terms = log_density(distances._replace(log_scale=0.0), size, {"df": value[None]}, state.path)
                return jnp.sum(jnp.where(own, terms, 0)) + self.log_prior(df.at[regime].set(value)) + x

            x = steps.slice_step(key, log_conditional, jnp.log(df[regime] - LEAST_DF), 3.0)
            return df.at[regime].set(LEAST_DF + jnp.exp(x)), None

        df = jax.lax.scan(update_one, state.params["df"], (keys[1:], jnp.arange(count)))[0]
        dated = pick(df, state.path)
        weights = jnp.exp(random.log_gamma(keys[0], (dated + size) / 2)) * 2 / (dated + distances.squared)
        return state.having(df=df)._replace(weights=weights)
