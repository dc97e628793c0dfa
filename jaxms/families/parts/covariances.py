"""The error covariance of a multivariate family: its inverse-Wishart prior and conditional, by regime."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import multigammaln

from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError, broadcast
from jaxms.families.parts.variances import collapse
from jaxms.numerics import linalg, random, steps
from jaxms.parameters.bound_priors import BoundPrior
from jaxms.parameters.priors import InverseWishart, require
from jaxms.parameters.variables import Variable
from jaxms.posterior.model import Binding


class Covariances(BoundPrior):
    """Its arrays go by the regimes of the variable's own process."""

    df: Float[Array, "#K"]
    scale: Float[Array, "#K n n"]
    log_constant: Float[Array, ""]
    variable: Variable = static()
    name: str = static()

    @classmethod
    def bind(cls, binding: Binding, unit: Float[np.ndarray, "n n"], name: str = "covariance") -> "Covariances":
        variable, prior, n = binding.variables[name], binding.model.priors[name], len(unit)
        require(name, prior, InverseWishart)
        assert isinstance(prior, InverseWishart)
        df = broadcast(
            f"The prior df of {name!r}", prior.df, (variable.support.size // (n * (n + 1) // 2),), ("regime",)
        )
        if (df <= n - 1).any():
            raise InputError(f"InverseWishart's df={prior.df!r} is improper for {n} variables: give more than {n - 1}.")
        given: np.ndarray = np.asarray(prior.scale)
        if given.ndim < 2:
            given = np.diag(broadcast(f"The prior scale of {name!r}", given, (n,), ("column",)))
        scale = variable.own(variable.spread(f"The prior scale of {name!r}", given)) / unit
        if not np.allclose(scale, scale.mT) or (np.linalg.eigvalsh(scale) <= 0).any():
            raise InputError("InverseWishart's scale must be symmetric and positive definite: check its entries.")
        constant = df / 2 * (np.linalg.slogdet(scale)[1] - n * math.log(2)) - multigammaln(df / 2, n)
        return cls(df=df, scale=scale, log_constant=np.asarray(constant.sum()), variable=variable, name=name)

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def log_density(self, params: Params) -> Float[Array, ""]:
        if self.variable.fixed:
            return jnp.zeros(())
        covariance = params[self.name]
        root = linalg.cholesky(self.variable.own(covariance))
        whitener = linalg.inverse_lower(root)
        powers = (self.df + covariance.shape[-1] + 1) * linalg.log_diagonal(root)
        return self.log_constant - jnp.sum(powers) - jnp.sum(whitener.mT @ whitener * self.scale) / 2

    def draw(self, key: Key) -> Params:
        drawn = random.inverse_wishart(key, jnp.asarray(self.df), jnp.asarray(self.scale))
        return {self.name: self.variable.repeated(drawn)}

    def draw_given(
        self, key: Key, current: Float[Array, "#K n n"], counts: Float[Array, "K"], scatter: Float[Array, "K n n"]
    ) -> tuple[Float[Array, "#K n n"], Float[Array, ""] | float]:
        """Given each regime's number of errors and their scatter."""
        variable = self.variable
        df = self.df + variable.summed(collapse(counts, variable.shape[:1])[:, None, None])[:, 0, 0]
        scale = self.scale + variable.summed(collapse(scatter, variable.shape[:1]))
        if len(df) == 1:
            return variable.repeated(random.inverse_wishart(key, df, scale)), 1.0
        # These and the path hold each other in place, which overrelaxation counters.
        drawn, accepted = steps.overrelaxed_inverse_wishart(key, df, scale, variable.own(current))
        return variable.repeated(drawn), accepted
