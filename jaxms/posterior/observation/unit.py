"""Errors with a mean of zero and a variance of one, for one series whose equation models the variance itself."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.reductions import pick, total
from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random
from jaxms.numerics.supports import Above
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.priors import Gamma, Prior
from jaxms.parameters.state import Block, State
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Distances, Equation
from jaxms.posterior.observation.normal import NormalErrors
from jaxms.posterior.observation.outliers import CHANCE, SCALES, SHARES, OutlierErrors, mean_square
from jaxms.posterior.observation.student import StudentErrors

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)  # exact to rounding for the integral below, at any df


class UnitErrors(NormalErrors):
    """Normal ones. The family's blocks take the density of the others as it is, and need no auxiliary values."""

    symmetric: ClassVar[bool] = True

    def at_error(
        self, params: Params, regime: Int[Array, "..."], z: Float[Array, "..."], log_sd: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """The log density of an error of z standard deviations."""
        return self.at_distance(params, regime, Distances(z**2, log_sd), 1)

    def mean_absolute(self, params: Params) -> Float[Array, "#K"] | float:
        """E|z|."""
        return math.sqrt(2 / math.pi)

    def information(self, params: Params) -> tuple[Float[Array, "#K"] | float, Float[Array, "#K"] | float]:
        """About how much one error says of its mean, in sds, and of its log sd."""
        return 1.0, 2.0

    def early_blocks(self, target: Any) -> tuple[Block, ...]:
        """The law's own take the errors as symmetric and given. Where they are not, the family moves its parameters."""
        moved = {name for block in target.equation.blocks() for name in block.updates}
        return () if moved & self.default_priors.keys() else super().early_blocks(target)


class UnitStudentErrors(UnitErrors, StudentErrors):
    unbounded_variance: ClassVar[bool] = False

    @staticmethod
    def _spread(df: Float[Array, "..."]) -> Float[Array, "..."]:
        return df - 2

    def mean_absolute(self, params: Params) -> Float[Array, "#K"]:
        df = params["df"]
        return 2 * (df - 2) / (df - 1) * jnp.exp(self._log_constant(df, 1))

    def information(self, params: Params) -> tuple[Float[Array, "#K"], Float[Array, "#K"]]:
        df = params["df"]
        return df * (df + 1) / ((df - 2) * (df + 3)), 2 * df / (df + 3)

    def _with_precisions(self, key: Key, state: State, distances: Distances, equation: Equation) -> State:
        return state


class UnitOutlierErrors(UnitErrors, OutlierErrors):
    @staticmethod
    def _precision(chance: Float[Array, "..."]) -> Float[Array, "..."]:
        return mean_square(chance)

    def mean_absolute(self, params: Params) -> Float[Array, "#K"]:
        mean_scale = 1 + params[CHANCE] * float(SHARES @ SCALES[1:] - 1)
        return mean_scale * jnp.sqrt(2 / math.pi / mean_square(params[CHANCE]))

    def information(self, params: Params) -> tuple[Float[Array, "#K"], float]:
        return (1 - params[CHANCE]) * mean_square(params[CHANCE]), 1.7

    def _with_weights(self, state: State, weights: Float[Array, "N"]) -> State:
        return state


class SkewedErrors(UnitStudentErrors):
    """Fernández and Steel's (1998) law, standardised as in Trottier and Ardia (2016).

    With t a Student error of unit variance, u is ξ |t| with the chance ξ² / (1 + ξ²), and otherwise −|t| / ξ. The
    error is z = (u − μ) / σ, for u's own mean and sd. ξ is `skew`: one is symmetric, and less is a longer left tail.
    """

    skew_prior: IndependentPrior

    symmetric: ClassVar[bool] = False
    can_fix: ClassVar[tuple[str, ...]] = ("df", "skew")
    default_priors: ClassVar[Mapping[str, Prior]] = {**StudentErrors.default_priors, "skew": Gamma(10, 10)}

    @classmethod
    def parameters(cls, model: Any) -> dict[str, Variable]:
        axis, size = model.axis("skew")
        return super().parameters(model) | {"skew": Variable((axis,), Above((size,)))}

    @classmethod
    def bind(cls, variables: Mapping[str, Variable], priors: Mapping[str, Prior]) -> Self:
        skew_prior = IndependentPrior.bind("skew", variables["skew"], priors["skew"])
        return cls(prior=StudentErrors.bind(variables, priors).prior, skew_prior=skew_prior)

    def _mean_and_sd(self, params: Params) -> tuple[Float[Array, "#K"], Float[Array, "#K"]]:
        """μ and σ."""
        skew = params["skew"]
        mean = super().mean_absolute(params) * (skew - 1 / skew)
        return mean, jnp.sqrt(skew**2 + skew**-2 - 1 - mean**2)

    def _as_student(self, params: Params, regime: Int[Array, "..."], z: Float[Array, "..."]) -> Float[Array, "..."]:
        """The t behind z."""
        each = (*self._mean_and_sd(params), params["skew"], 1 / params["skew"])
        mean, sd, skew, inverse = (pick(part, regime) for part in each)
        u = mean + sd * z
        return u * jnp.where(u < 0, skew, inverse)

    def at_error(self, params: Params, regime: Array, z: Array, log_sd: Array) -> Array:
        log_factor = jnp.log(2 * self._mean_and_sd(params)[1] / (params["skew"] + 1 / params["skew"]))
        return super().at_error(params, regime, self._as_student(params, regime, z), log_sd - pick(log_factor, regime))

    def mean_absolute(self, params: Params) -> Float[Array, "#K"]:
        """E|u − μ| is twice the mean excess over μ, on the side of the longer tail. It is a Student's over some a:

        E max(t − a, 0) = (E|t| − a) / 2 + ∫ (a − t) f(t) dt, from 0 to a.
        """
        (mean, sd), df, skew = self._mean_and_sd(params), params["df"], params["skew"]
        stretch = jnp.where(skew > 1, skew, 1 / skew)
        a = jnp.where(skew > 1, mean, -mean) / stretch
        t = a * (_NODES[:, None] + 1) / 2
        densities = jnp.exp(self._log_constant(df, 1) - (df + 1) / 2 * jnp.log1p(t**2 / (df - 2)))
        excess = (super().mean_absolute(params) - a + a * total(_NODE_WEIGHTS[:, None] * (a - t) * densities)) / 2
        return 4 * stretch**2 / (skew + 1 / skew) * excess / sd

    def log_density(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        sd = root[..., 0, 0]
        return self.at_error(params, regime, (y - location)[..., 0] / sd, jnp.log(sd))

    def log_densities_along(self, equation: Equation, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return self.at_error(params, path, *equation.standardized(params, path))  # type: ignore[attr-defined]

    def log_densities(self, equation: Equation, params: Params, now: Int[Array, "S"]) -> Float[Array, "N S"]:
        return self.at_error(params, now, *equation.standardized(params))  # type: ignore[attr-defined]

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        t = self._as_student(params, regime, (y - location)[..., 0] / root[..., 0, 0])[..., None]
        tail = 2 * super().cdf(params, regime, -jnp.abs(t), jnp.zeros(1), jnp.eye(1))
        left = 1 / (1 + pick(params["skew"], regime)[..., None] ** 2)
        return jnp.where(t < 0, left * tail, 1 - (1 - left) * tail)

    def draw_noise(self, key: Key, params: Params, path: Int[Array, "N"], size: int) -> Float[Array, "N size"]:
        first, second = random.split(key)
        mean, sd, skew = (pick(part, path) for part in (*self._mean_and_sd(params), params["skew"]))
        stretch = jnp.where(random.uniform(first, path.shape) * (1 + skew**2) < 1, -1 / skew, skew)
        return ((stretch * jnp.abs(super().draw_noise(second, params, path, 1)[:, 0]) - mean) / sd)[:, None]


OF_UNIT_VARIANCE: dict[str, type[UnitErrors]] = {
    "normal": UnitErrors,
    "student": UnitStudentErrors,
    "outliers": UnitOutlierErrors,
    "skewed": SkewedErrors,
}
