"""Errors that are normal at most dates, and far larger at a few (Stock and Watson 2016; Carriero and others 2024)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr
from jaxtyping import Float, Int

from jaxms.backend.reductions import invert, pick, total
from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random, steps
from jaxms.numerics.supports import Between
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.priors import Beta, Prior
from jaxms.parameters.state import Block, State
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Distances, Equation
from jaxms.posterior.observation.normal import NormalErrors, squared_scales

CHANCE = "outlier_chance"
SCALES = np.array([1.0, 4.0, 8.0, 16.0])  # of an ordinary date, and then of the outliers
SHARES = np.array([4, 2, 1]) / 7  # of the outliers: each doubling is half as likely
MEAN_SQUARE = float(SHARES @ SCALES[1:] ** 2)
_SLICE_WIDTH = 4.0  # on the scale of log odds


def mean_square(chance: Float[Array, "..."]) -> Float[Array, "..."]:
    return 1 + chance * (MEAN_SQUARE - 1)


class OutlierErrors(NormalErrors):
    """e = o z, with z standard normal. With the chance p the scale o is 4, 8 or 16, and otherwise it is one."""

    prior: IndependentPrior

    can_fix: ClassVar[tuple[str, ...]] = (CHANCE,)
    default_priors: ClassVar[Mapping[str, Prior]] = {CHANCE: Beta(1, 49)}

    @classmethod
    def parameters(cls, model: Any) -> dict[str, Variable]:
        axis, size = model.axis(CHANCE)
        return {CHANCE: Variable((axis,), Between((size,), 0.0, 1.0, closed=True))}

    @classmethod
    def bind(cls, variables: Mapping[str, Variable], priors: Mapping[str, Prior]) -> Self:
        return cls(prior=IndependentPrior.bind(CHANCE, variables[CHANCE], priors[CHANCE]))

    @staticmethod
    def _precision(chance: Float[Array, "..."]) -> Float[Array, "..."]:
        """That of an ordinary date's error."""
        return jnp.ones_like(chance)

    @staticmethod
    def _by_regime(values: Float[Array, "#K"], regime: Int[Array, "..."]) -> Float[Array, "..."]:
        return pick(values, regime) if len(values) > 1 else values[0]

    def _chances(self, params: Params, regime: Int[Array, "..."]) -> list[Float[Array, "..."]]:
        """Of each of the scales."""
        chance = self._by_regime(params[CHANCE], regime)
        return [1 - chance, *(chance * share for share in SHARES.tolist())]

    def _terms(
        self, params: Params, regime: Int[Array, "..."], distances: Distances, size: int
    ) -> tuple[Float[Array, "..."], list[Float[Array, "..."]]]:
        """The log of a common factor, and what each scale adds to the density over that factor.

        The factor is the widest scale's kernel, so the sum cannot underflow. The other kernels are whole powers of
        it, and a date costs one exponential.
        """
        precision = self._precision(params[CHANCE])
        widest = distances.squared * self._by_regime(precision / float(SCALES[-1]) ** 2, regime)
        log_scale = distances.log_scale - size / 2 * self._by_regime(jnp.log(precision), regime)
        kernel = jnp.exp(-widest / 2)
        terms = [
            chance / scale**size * kernel ** round((SCALES[-1] / scale) ** 2 - 1)
            for chance, scale in zip(self._chances(params, regime), SCALES.tolist(), strict=True)
        ]
        return super().at_distance(params, regime, Distances(widest, log_scale), size), terms

    def at_distance(
        self, params: Params, regime: Int[Array, "..."], distances: Distances, size: int
    ) -> Float[Array, "..."]:
        log_factor, terms = self._terms(params, regime, distances, size)
        return log_factor + jnp.log(sum(terms))

    def scale_odds(self, equation: Equation, params: Params, path: Int[Array, "N"]) -> Float[Array, "scales N"]:
        """In proportion to the probability of each scale, given the date's error."""
        terms = self._terms(params, path, equation.distances_along(params, path), equation.y.shape[1])[1]
        return jnp.stack(terms)

    def moments(self, params: Params, regime: Array, location: Array, root: Array) -> tuple[Array, Array]:
        chance = pick(params[CHANCE], regime)[..., None]
        return location, squared_scales(root) * mean_square(chance) / self._precision(chance)

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        precision = self._precision(pick(params[CHANCE], regime))[..., None]
        z = (y - location) * jnp.sqrt(precision / squared_scales(root))
        chances = self._chances(params, regime)
        return sum(chance[..., None] * ndtr(z / scale) for chance, scale in zip(chances, SCALES.tolist(), strict=True))

    def _dated_chances(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "scales N"]:
        return jnp.stack([jnp.broadcast_to(chance, path.shape) for chance in self._chances(params, path)])

    def _scales(self, params: Params, path: Int[Array, "N"], numbers: Int[Array, "*rows N"]) -> Array:
        return pick(jnp.asarray(SCALES), numbers) * jax.lax.rsqrt(self._precision(pick(params[CHANCE], path)))

    def draw_scales(self, key: Key, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        numbers = invert(self._dated_chances(params, path), random.uniform(key, path.shape))
        return self._scales(params, path, numbers)

    def weighted_scales(self, key: Key, params: Params, path: Int[Array, "N"]) -> tuple[Array, Array]:
        """About one date in a row has all the scales equally likely, so that an outlier finds the one it needs."""
        own, share = self._dated_chances(params, path)[:, None], 1 / len(path)
        mixed = (1 - share) * own + share / len(SCALES)
        numbers = invert(mixed, random.uniform(key, (len(SCALES), len(path))))
        return self._scales(params, path, numbers), jnp.log(pick(own / mixed, numbers))

    def early_blocks(self, target: Any) -> tuple[Block, ...]:
        """The path is drawn with the scales summed out, so they come next."""

        def step(key: Key, state: State) -> tuple[State, float]:
            return self._update(key, target.completed(state.params), state), 1.0

        return (Block("outliers", step, (CHANCE,)),)

    def _update(self, key: Key, equation: Equation, state: State) -> State:
        """The scales, and then p by slice sampling, for which three sums over the dates are enough."""
        variable, size = self.prior.variable, equation.y.shape[1]
        chances, free = variable.own(state.params[CHANCE]), np.flatnonzero(variable.own(variable.is_free))
        count, keys = len(chances), random.split(key, len(free) + 1)
        odds = self.scale_odds(equation, state.params, state.path)
        numbers = invert(odds, random.uniform(keys[0], state.path.shape))
        weights = pick(jnp.asarray(SCALES**-2), numbers)
        if not len(free):
            return self._with_weights(state, weights)
        own = ((variable.own_path(state.path) == free[:, None]) | (count == 1)) & equation.scored
        squared = weights * equation.distances_along(state.params, state.path).squared
        sums = [total(jnp.where(own, values, 0.0), 1) for values in (1.0, 1.0 * (numbers > 0), squared)]

        def update_one(chances: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
            key, regime, dates, outliers, squares = inputs

            def log_conditional(x: Array) -> Array:
                chance = jax.nn.sigmoid(x)
                params = {CHANCE: variable.repeated(jnp.where(jnp.arange(count) == regime, chance, chances))}
                log_prior = jnp.where(self.prior.admissible(params), self.prior.log_density(params), -jnp.inf)
                counted = (outliers + 1) * x + (dates + 2) * jax.nn.log_sigmoid(-x)  # with the Jacobian
                precision = self._precision(chance)
                return log_prior + counted + (dates * size * jnp.log(precision) - (precision - 1) * squares) / 2

            x = steps.slice_step(key, log_conditional, logit(pick(chances, regime)), _SLICE_WIDTH)
            return jnp.where(jnp.arange(count) == regime, jax.nn.sigmoid(x), chances), None

        chances = jax.lax.scan(update_one, chances, (keys[1:], jnp.asarray(free), *sums))[0]
        return self._with_weights(state.having(**{CHANCE: variable.repeated(chances)}), weights)

    def _with_weights(self, state: State, weights: Float[Array, "N"]) -> State:
        return state.with_auxiliary(weights=weights)
