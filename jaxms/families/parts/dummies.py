"""Normal priors that dummy observations state, and Sims and Zha's dummies.

The rows say that X f = Y a + standard normal errors. Here f holds the coefficients that the prior is on, and a either
the contemporaneous coefficients of the same equation or just a one. Some rows are weighted by one over a tightness.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxms.backend.trees import Array, Key, Params, Pytree
from jaxms.errors import InputError, broadcast
from jaxms.families.parts.least_squares import LeastSquares
from jaxms.inputs.observations import Observations
from jaxms.numerics import random, steps
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.priors import Prior
from jaxms.parameters.shrinkage import SimsZha, hyperpriors
from jaxms.parameters.variables import Variable
from jaxms.posterior.model import Binding

_USUAL_TIGHTNESS = 0.2  # at which the rows are written down if it is learned
_WIDTH = 2.0  # of a slice, in the log of the tightness


def own_scales(data: Observations, lags: Sequence[int]) -> Float[np.ndarray, "n"]:
    """The sd of the residuals of each variable's own autoregression."""
    fits = [LeastSquares.of(column[:, None], data.exog[:, :0], tuple(lags), data.position) for column in data.y.T]
    return np.array([fit.y_scale[0] * np.sqrt(fit.residual_variance[0]) for fit in fits])


def by_variable(prior: Prior, field: str, size: int) -> Float[np.ndarray, "n"]:
    return broadcast(f"{type(prior).__name__}'s {field}", getattr(prior, field), (size,), ("column",))


def spelled_out(prior: SimsZha, data: Observations, lags: Sequence[int]) -> SimsZha:
    """With the scales and means that it leaves to the data."""
    first = np.nan_to_num(data.y[data.position < max(lags)]).mean(axis=0)
    return prior.replace(
        scale=own_scales(data, lags) if prior.scale is None else prior.scale,
        mean=first if prior.mean is None else prior.mean,
    )


def hyperparameters(priors: Mapping[str, Prior]) -> dict[str, Variable]:
    return {name: Variable((None,), own.support((1,))) for name, own in hyperpriors(priors).items()}


def sims_zha_rows(
    prior: SimsZha, data: Observations, lags: Sequence[int]
) -> tuple[Float[np.ndarray, "steady D"], Float[np.ndarray, "scaled D"]]:
    """The steady rows, and those that the tightness scales. Columns are the constant, lags, covariates and y."""
    n, order, covariates = len(data.names), np.array(lags), len(data.exog_names)
    own_lag, scale, mean = (by_variable(prior, field, n) for field in ("own_lag", "scale", "mean"))

    def rows(constant: float, lagged: np.ndarray, exog: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.column_stack([np.full(len(y), constant), lagged, np.broadcast_to(exog, (len(y), covariates)), y])

    each_lag = np.diag(np.outer(order**prior.decay, scale).ravel())
    first_lag = np.kron((order == 1)[:, None], np.diag(own_lag * scale))
    alone = np.diag(own_lag * mean)
    sums = rows(0, np.tile(alone, len(lags)), np.zeros(covariates), own_lag * alone)
    together = rows(1, np.tile(mean, len(lags))[None], data.exog[max(lags)], mean[None])
    steady = np.concatenate([prior.sum_of_coefficients * sums, prior.initial_observation * together])
    tightness = prior.tightness if isinstance(prior.tightness, float) else _USUAL_TIGHTNESS
    return steady, rows(0, each_lag, np.zeros(covariates), first_lag) / tightness


class Conditional(NamedTuple):
    """The law of basis @ f given a, under which its entries are independent."""

    precisions: Float[Array, "d"]
    loadings: Float[Array, "d m"]  # of the means on a


class Dummies(Pytree):
    """In a basis where both kinds of row have diagonal cross products, no tightness needs a factorisation."""

    basis: Float[Array, "d d"]
    inverse_basis: Float[Array, "d d"]
    shares: Float[Array, "2 d"]  # the diagonals of X'X, for the steady rows and the scaled ones
    pulls: Float[Array, "2 d m"]  # X'Y
    log_constant: Float[Array, ""]
    hyperprior: IndependentPrior | None

    @classmethod
    def bind(
        cls, binding: Binding, steady: Float[np.ndarray, "steady D"], scaled: Float[np.ndarray, "scaled D"], d: int
    ) -> "Dummies":
        """From rows [X Y], of which X is the first `d` columns."""
        orthogonal, triangle = np.linalg.qr(np.concatenate([steady, scaled])[:, :d])
        parts = np.split(orthogonal, [len(steady)])
        rotation = np.linalg.eigh(parts[1].T @ parts[1])[1]
        parts = [part @ rotation for part in parts]
        hyperprior = None
        if (variable := binding.variables.get("tightness")) is not None:
            if variable.fixed:
                raise InputError("'tightness' cannot be Fixed: give the number as SimsZha(tightness=).")
            hyperprior = IndependentPrior.bind("tightness", variable, binding.model.priors["tightness"])
        return cls(
            basis=rotation.T @ triangle,
            inverse_basis=np.linalg.solve(triangle, rotation),
            shares=np.stack([np.sum(part**2, axis=0) for part in parts]),
            pulls=np.stack([part.T @ rows[:, d:] for part, rows in zip(parts, (steady, scaled), strict=True)]),
            log_constant=np.asarray(np.log(np.abs(triangle.diagonal())).sum() - d / 2 * math.log(2 * math.pi)),
            hyperprior=hyperprior,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.hyperprior is None else self.hyperprior.names

    def weighted(self, pair: Float[Array, "2 ..."], params: Params) -> Float[Array, "..."]:
        """The sum of two cross products: of the steady rows, and of the scaled ones at the current tightness."""
        weight = 1.0 if self.hyperprior is None else (_USUAL_TIGHTNESS / params["tightness"][0]) ** 2
        return jnp.asarray(pair[0]) + weight * pair[1]

    def conditional(self, params: Params) -> Conditional:
        precisions = self.weighted(self.shares, params)
        return Conditional(precisions, self.weighted(self.pulls, params) / precisions[:, None])

    def squares(self, params: Params, f: Float[Array, "rows d"], a: Float[Array, "rows m"]) -> Float[Array, "rows"]:
        return self._squares(params, f @ self.basis.T, a)

    def _squares(self, params: Params, rotated: Float[Array, "rows d"], a: Float[Array, "rows m"]) -> Array:
        precisions, loadings = self.conditional(params)
        return jnp.sum(precisions * (rotated - a @ loadings.T) ** 2, axis=1)

    def _log_density(self, params: Params, rotated: Float[Array, "rows d"], a: Float[Array, "rows m"]) -> Array:
        each = self.log_constant + jnp.sum(jnp.log(self.conditional(params).precisions)) / 2
        return len(a) * each - jnp.sum(self._squares(params, rotated, a)) / 2

    def log_factors(
        self, name: str, params: Params, f: Float[Array, "rows d"], a: Float[Array, "rows m"]
    ) -> dict[str, Float[Array, ""]]:
        """The log density of the rows of f, under that name, and that of any learned tightness."""
        own = {name: self._log_density(params, f @ self.basis.T, a)}
        return own if self.hyperprior is None else own | self.hyperprior.log_factors(params)

    def draw(self, key: Key, a: Float[Array, "rows m"]) -> tuple[Float[Array, "rows d"], Params]:
        """With any learned tightness."""
        first, second = random.split(key)
        params = {} if self.hyperprior is None else self.hyperprior.draw(first)
        precisions, loadings = self.conditional(params)
        rotated = a @ loadings.T + random.normal(second, (len(a), len(precisions))) / jnp.sqrt(precisions)
        return rotated @ self.inverse_basis.T, params

    def draw_start(self, key: Key) -> Params:
        return {} if self.hyperprior is None else self.hyperprior.draw_start(key)

    def draw_tightness(self, key: Key, params: Params, f: Float[Array, "rows d"], a: Float[Array, "rows m"]) -> Params:
        """A slice step given the coefficients, through which alone the data speak of it."""
        prior, rotated = self.hyperprior, f @ self.basis.T
        assert prior is not None

        def log_density(x: Float[Array, ""]) -> Float[Array, ""]:
            own = {"tightness": jnp.exp(x)[None]}
            return x + prior.log_density(own) + self._log_density(own, rotated, a)

        current = jnp.log(params["tightness"][0])
        drawn = steps.slice_step(key, log_density, current, _WIDTH, jnp.log(prior.low), jnp.log(prior.high))
        return {"tightness": jnp.exp(drawn)[None]}
