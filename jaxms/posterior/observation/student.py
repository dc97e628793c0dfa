"""Student errors: normal ones whose precision at each date is Gamma(ν/2, ν/2)."""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln
from jaxtyping import Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random, steps
from jaxms.numerics.supports import Above
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.priors import Gamma, Prior, require
from jaxms.parameters.state import Block, State
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Distances, Equation
from jaxms.posterior.observation.normal import NormalErrors, squared_scales

LEAST_DF = 2.0  # the prior is cut here, so that the errors have a variance
_FACTORS = 8  # each may then be as large as 1e38
_SCALE_ROWS, _SCALE_REACH = 4, 8.0  # weighted scales then reach e^4 times the usual one
_SLICE_WIDTH = 3.0  # on the scale of log(ν − 2), about the whole range that data can tell apart


def _sum_of_log1p(values: Float[Array, "N"]) -> Float[Array, ""]:
    """Σ log(1 + x), with one log for several terms where their product cannot overflow."""
    if values.dtype != jnp.float64:
        return jnp.sum(jnp.log1p(values))
    factors = 1 + values.reshape(_FACTORS, -1)
    return jnp.sum(jnp.log(functools.reduce(jnp.multiply, factors)))


class StudentErrors(NormalErrors):
    """The degrees of freedom ν have a gamma prior."""

    prior: IndependentPrior

    heeds_power: ClassVar[bool] = True
    can_fix: ClassVar[tuple[str, ...]] = ("df",)
    unbounded_variance: ClassVar[bool] = True
    default_priors: ClassVar[Mapping[str, Prior]] = {"df": Gamma(2, 0.1)}

    @classmethod
    def parameters(cls, model: Any) -> dict[str, Variable]:
        axis, size = model.axis("df")
        return {"df": Variable((axis,), Above((size,), LEAST_DF))}

    @classmethod
    def bind(cls, variables: Mapping[str, Variable], priors: Mapping[str, Prior]) -> Self:
        require("df", priors["df"], Gamma)
        return cls(prior=IndependentPrior.bind("df", variables["df"], priors["df"]))

    @staticmethod
    def _spread(df: Float[Array, "..."]) -> Float[Array, "..."]:
        """c in the density ∝ (1 + e'e / c)^−(ν+n)/2."""
        return df

    def _log_constant(self, df: Float[Array, "..."], size: int) -> Float[Array, "..."]:
        both = gammaln(jnp.stack([df + size, df]) / 2)
        return both[0] - both[1] - size / 2 * jnp.log(self._spread(df) * math.pi)

    def at_distance(
        self, params: Params, regime: Int[Array, "..."], distances: Distances, size: int
    ) -> Float[Array, "..."]:
        df = params["df"]
        constant, power, inverse = (
            pick(part, regime) if len(df) > 1 else part[0]
            for part in (self._log_constant(df, size), (df + size) / 2, 1 / self._spread(df))
        )
        return constant - distances.log_scale - power * jnp.log1p(distances.squared * inverse)

    def moments(self, params: Params, regime: Array, location: Array, root: Array) -> tuple[Array, Array]:
        df = pick(params["df"], regime)[..., None]
        return location, squared_scales(root) * self._spread(df) / (df - 2)

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        df = pick(params["df"], regime)[..., None]
        z = (y - location) / jnp.sqrt(squared_scales(root))
        tail = betainc(df / 2, 0.5, 1 / (1 + z * z / self._spread(df))) / 2
        return jnp.where(z < 0, tail, 1 - tail)

    def draw_scales(self, key: Key, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        df = pick(params["df"], path)
        return jnp.sqrt(self._spread(df) / 2) * jnp.exp(-random.log_gamma(key, df / 2) / 2)

    def weighted_scales(self, key: Key, params: Params, path: Int[Array, "N"]) -> tuple[Array, Array]:
        """About one log precision in a row is uniform from far below its usual value, as an outlier needs."""
        (first, second), share = random.split(key), 1 / len(path)
        df = jnp.tile(pick(params["df"], path), (_SCALE_ROWS, 1))
        shape, (choice, place) = df / 2, random.uniform(first, (2, *df.shape))
        logs = jnp.where(choice < share, jnp.log(shape) - _SCALE_REACH * place, random.log_gamma(second, shape))
        within = (logs <= jnp.log(shape)) & (logs >= jnp.log(shape) - _SCALE_REACH)
        log_own = shape * logs - jnp.exp(logs) - gammaln(shape)
        log_mixed = jnp.logaddexp(log_own + math.log1p(-share), jnp.log(within * share / _SCALE_REACH))
        return jnp.sqrt(self._spread(df) / 2) * jnp.exp(-logs / 2), log_own - log_mixed

    def draw_start(self, key: Key) -> Params:
        return {"df": LEAST_DF + jnp.exp(1 + 2 * random.uniform(key, self.prior.variable.shape))}

    def early_blocks(self, target: Any) -> tuple[Block, ...]:
        """The path is drawn with the precisions summed out, so they come next."""

        def step(key: Key, state: State) -> tuple[State, float]:
            return self._update(key, target.completed(state.params), state), 1.0

        return (Block("df", step, ("df",)),)

    def _update(self, key: Key, equation: Equation, state: State) -> State:
        """ν by slice sampling with the precisions summed out, and then the precisions."""
        variable = self.prior.variable
        count, size, path = variable.support.size, equation.y.shape[1], variable.own_path(state.path)
        keys = random.split(key, count + 1)
        distances = equation.distances_along(state.params, state.path)

        def update_one(df: Array, inputs: tuple[Key, Array]) -> tuple[Array, None]:
            key, regime = inputs
            own = equation.scored if count == 1 else equation.scored & (path == regime)
            squares = jnp.pad(jnp.where(own, distances.squared, 0), (0, -len(own) % _FACTORS))
            dates = jnp.sum(own, dtype=float)

            def log_conditional(x: Array) -> Array:
                value = LEAST_DF + jnp.exp(x)
                tails = (value + size) / 2 * _sum_of_log1p(squares * (1 / self._spread(value)))
                log_prior = self.prior.log_density({"df": variable.repeated(df.at[regime].set(value))})
                return equation.power * (dates * self._log_constant(value, size) - tails) + log_prior + x

            x = steps.slice_step(key, log_conditional, jnp.log(df[regime] - LEAST_DF), _SLICE_WIDTH)
            return df.at[regime].set(LEAST_DF + jnp.exp(x)), None

        df, free = variable.own(state.params["df"]), np.flatnonzero(variable.own(variable.is_free))
        if len(free):
            df = jax.lax.scan(update_one, df, (keys[1 : 1 + len(free)], jnp.asarray(free)))[0]
        return self._with_precisions(keys[0], state.having(df=variable.repeated(df)), distances, equation)

    def _with_precisions(self, key: Key, state: State, distances: Distances, equation: Equation) -> State:
        """At the power β, the density is a mixture over β w ~ Gamma(β (ν + n) / 2, (ν + d²) / 2)."""
        df, power, count = state.params["df"], equation.power, len(state.path)
        dated = df if len(df) == 1 else pick(df, state.path)
        shapes = power * (dated + equation.y.shape[1]) / 2
        first, second = random.split(key)
        gammas = random.many_gammas(first, shapes + (power < 1), count)

        def lowered() -> Array:
            """Tempered shapes can be below one, and Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a."""
            return gammas * jnp.exp(jnp.log(random.uniform(second, (count,))) / shapes)

        gammas = jax.lax.cond(power < 1, lowered, lambda: gammas)
        return state.with_auxiliary(weights=2 * gammas / (power * (dated + distances.squared)))
