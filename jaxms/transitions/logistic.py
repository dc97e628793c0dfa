"""Transition probabilities that depend on covariates."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.inputs.columns import center_and_scale
from jaxms.inputs.observations import Observations
from jaxms.inputs.priors import Centered, Normal, require
from jaxms.inputs.spec import FrozenMap
from jaxms.numerics import linalg, random, steps
from jaxms.numerics.supports import Real
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.units import Units
from jaxms.parameters.variables import State, Variable
from jaxms.transitions.base import Law, Transitions, treats_regimes_alike

INTERCEPT, SLOPES = "transition_intercept", "transition_beta"
_NEWTON_STEPS, _TAILS = 7, 8.0


class LogisticLaw(Law):
    covariates: Float[Array, "N Q"]
    coefficients: Coefficients
    units: Units

    def _logs(self, params: Params, covariates: Float[Array, "n Q"]) -> Float[Array, "n K K"]:
        logits = params[INTERCEPT] + linalg.apply(params[SLOPES], jnp.asarray(covariates)[:, None])
        return logits - log_total(logits, 2)[..., None]

    def log_matrices(self, params: Params) -> tuple[Float[Array, "N K K"], None]:
        return self._logs(params, self.covariates), None

    def log_cycle(self, params: Params) -> Float[Array, "1 K K"]:
        return self._logs(params, self.covariates[:1])

    def log_typical_cycle(self, params: Params) -> Float[Array, "1 K K"]:
        return self._logs(params, jnp.zeros_like(self.covariates[:1]))

    def symmetric_prior(self) -> bool:
        prior = self.coefficients
        tables = [prior.unpack(values) for values in (prior.target, np.diag(prior.root))]
        return all(
            treats_regimes_alike(np.moveaxis(values, (0, 1), (-2, -1))) for table in tables for values in table.values()
        )

    def log_prior(self, params: Params) -> Float[Array, ""]:
        return self.coefficients.log_prior(params)

    def draw_prior(self, key: Key) -> Params:
        return self.coefficients.draw_prior(key)

    def draw_start(self, key: Key) -> Params:
        noise = self.coefficients.unpack(0.5 * random.normal(key, (self.coefficients.size,)))
        regimes = len(noise[INTERCEPT])
        return {**noise, INTERCEPT: noise[INTERCEPT] - (1 - jnp.eye(regimes)) * math.log(4 * regimes)}

    def update(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        """For each row, an independent proposal from a t law at the conditional mode, then a random-walk step."""
        positions, regimes = self.coefficients.positions, len(state.params[INTERCEPT])
        others = np.array([np.delete(np.arange(regimes), row) for row in range(regimes)])
        stacked = np.concatenate([positions[INTERCEPT][..., None], positions[SLOPES]], axis=-1)
        rows = stacked[np.arange(regimes)[:, None], others].reshape(regimes, -1)
        design = jnp.concatenate([jnp.ones((1, len(state.path) - 1)), self.covariates[1:].T])
        size, root = rows.shape[1], jnp.asarray(self.coefficients.root)

        def update_row(free: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            key, row, index, destinations = inputs
            leaving = ((state.path[:-1] == row) & self.present[1:]).astype(float)
            arrived = (state.path[1:] == destinations[:, None]) * leaving
            precision, shift = (root.T @ root)[index[:, None], index], (root.T @ self.coefficients.target)[index]

            def logits_and_norm(x: Array) -> tuple[Array, Array]:
                logits = linalg.product(x.reshape(regimes - 1, -1), design)
                return logits, log_total(jnp.concatenate([jnp.zeros_like(logits[:1]), logits]))

            def log_density(x: Array) -> Array:
                logits, norm = logits_and_norm(x)
                first = self.log_correction(self.coefficients.unpack(free.at[index].set(x)), state.path)
                return jnp.sum(arrived * logits) - leaving @ norm + x @ (shift - precision @ x / 2) + first

            def newton(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                logits, norm = logits_and_norm(carry[0])
                p = jnp.exp(logits - norm)
                spread = (jnp.eye(regimes - 1)[..., None] - p) * (p * leaving)[:, None]
                curvature = jnp.einsum("ijt,abt->iajb", spread, design[:, None] * design).reshape(size, size)
                factor = linalg.cholesky(curvature + precision)
                gradient = ((arrived - p * leaving) @ design.T).ravel() + shift - precision @ carry[0]
                step = linalg.solve_lower(factor, linalg.solve_lower(factor, gradient), transposed=True)
                return carry[0] + step / jnp.maximum(1, jnp.max(jnp.abs(step)) / 2), factor

            # The search starts from the prior mean, never from the current value, so the proposal is independent.
            prior_mean = jnp.asarray(self.coefficients.inverse_root @ self.coefficients.target)[index]
            mode, factor = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (prior_mean, jnp.eye(size)))

            def attempt(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
                (first, second), independent = random.split(inputs[0]), inputs[1]
                noise = linalg.solve_lower(factor, random.student(first, jnp.asarray(_TAILS), size), transposed=True)
                pair = jnp.stack([jnp.where(independent, mode + noise, x + 2 / math.sqrt(size) * noise), x])
                log_proposal = -(_TAILS + size) / 2 * jnp.log1p(jnp.sum(((pair - mode) @ factor) ** 2, axis=1) / _TAILS)
                new, old = jax.vmap(log_density)(pair) - jnp.where(independent, log_proposal, 0)
                return steps.metropolis(second, new - old, pair[0], x)

            x, accepted = jax.lax.scan(attempt, free[index], (random.split(key), np.array([True, False])))
            return free.at[index].set(x), accepted[0]

        inputs = (random.split(key, regimes), np.arange(regimes), rows, others)
        free, accepted = jax.lax.scan(update_row, self.coefficients.pack(state.params), inputs)
        return state.having(**self.coefficients.unpack(free)), jnp.mean(accepted)

    def to_user(self, params: Params) -> Params:
        logits = params[INTERCEPT]
        odds = logits.__array_namespace__().exp(logits - logits.max(axis=-1, keepdims=True))
        own = self.units.to_user({name: params[name] for name in (INTERCEPT, SLOPES)})
        return {**own, "transition": odds / odds.sum(axis=-1, keepdims=True)}

    def to_internal(self, user: Params) -> Params:
        return self.units.to_internal({name: user[name] for name in (INTERCEPT, SLOPES)})

    def structure(self) -> Float[np.ndarray, "... K K"]:
        return np.full(self.variables[INTERCEPT].shape, -1.0)


@dataclasses.dataclass(frozen=True)
class Logistic(Transitions):
    """log(P_t[i, j] / P_t[i, i]) = a[i, j] + z_t' b[i, j], for the move into date t, with z from `transition_exog=`.

    The fit has a as `transition_intercept` and b as `transition_beta`, both zero on the diagonal, and the matrix at
    the sample mean of z as `transition`. The first regime follows the stationary law of the first date's matrix.

    Args:
        intercept: A `Normal` or `Centered` prior on a. By default it is `Centered(−log(4 (K − 1)), 1.5)`.
        beta: A `Normal` prior on b. By default its sd is one over the covariate's.
        initial: The law of the first regime, in place of the stationary one.
    """

    intercept: Normal | None = None
    beta: Normal | None = None
    initial: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.intercept is not None:
            require(INTERCEPT, self.intercept, Normal, Centered)
        if self.beta is not None:
            require(SLOPES, self.beta, Normal)
        self._check_initial()

    @property
    def reads(self) -> tuple[str, ...]:
        return ("transition_exog",)

    def check(self, regimes: int) -> None:
        if regimes < 2:
            raise InputError("Logistic transitions need at least two regimes: raise regimes, or leave transitions out.")
        self._log_initial(regimes)

    def coords(self, data: Observations) -> Mapping[str, Sequence[Any]]:
        if not data.transition_exog_names:
            raise InputError("Logistic transitions need covariates: pass them as transition_exog=.")
        return {"transition_covariate": data.transition_exog_names}

    def resolved(self, regimes: int, data: Observations) -> "Logistic":
        self.coords(data)
        return self.replace(
            intercept=self.intercept or Centered(-math.log(4 * (regimes - 1)), 1.5),
            beta=self.beta or Normal(0, 1 / center_and_scale(data.transition_exog[: data.sample_length])[1]),
        )

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> Law:
        resolved = self.resolved(regimes, data)
        center, scale = center_and_scale(data.transition_exog[: data.sample_length])
        square = ("from_regime", "to_regime")
        variables = {
            "transition": Variable(square, Real((regimes, regimes)), derived=True),
            INTERCEPT: Variable(square, _off_diagonal((regimes, regimes))),
            SLOPES: Variable((*square, "transition_covariate"), _off_diagonal((regimes, regimes, len(scale)))),
        }
        units = Units(
            scale={INTERCEPT: np.ones((regimes, regimes)), SLOPES: 1 / scale},
            shift={},
            centers={SLOPES: center},
            summed=((SLOPES, (-1,)),),
            anchor=INTERCEPT,
        )
        priors: dict[str, Any] = {INTERCEPT: resolved.intercept, SLOPES: resolved.beta}
        return LogisticLaw(
            variables=FrozenMap(variables),
            present=np.arange(skip, len(data) + padding) < len(data),
            log_initial=self._log_initial(regimes),
            sparse=self._rules_out_a_start,
            covariates=np.pad((data.transition_exog[skip:] - center) / scale, ((0, padding), (0, 0))),
            coefficients=Coefficients.bind((INTERCEPT, SLOPES), variables, priors, units),
            units=units,
        )


def _off_diagonal(shape: tuple[int, ...]) -> Real:
    ties: Int[np.ndarray, "..."] = np.full(shape, -1)
    free = ~np.eye(shape[0], dtype=bool)
    ties[free] = np.arange(ties[free].size).reshape(ties[free].shape)
    return Real(shape, tuple(ties.ravel().tolist()))
