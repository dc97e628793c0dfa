"""The density of an outcome several dates ahead given the regimes up to it, with the errors integrated out.

Simulated errors seldom come near a given outcome, so averaging over them leaves a log score far too low.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxms.analysis.prediction.conditions import linearized
from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import linalg
from jaxms.posterior.equation import Distances
from jaxms.posterior.observation import NormalErrors
from jaxms.posterior.simulation import trajectory
from jaxms.posterior.target import Target


class Route(NamedTuple):
    """From an origin to the outcome: each series' sum over the dates of y times `counted`, or the total of those."""

    carry: Any  # what the stepper remembers at the origin
    dates: Int[Array, "h"]
    counted: Float[Array, "h n"]
    outcome: Float[Array, "m"]


def of_linear_errors(
    target: Target, params: Params, key: Key, route: Route, path: Int[Array, "h"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Given any Student scales λ too, the outcome is N(m, Σ λ_j² L_j L_j'), with L_j its loadings on date j's errors.

    Gives the logs of the weighted sum of that density over drawn scales, and of the sum of the weights.
    """
    law, size = target.observation, len(route.outcome)
    assert isinstance(law, NormalErrors)

    def outcome(errors: Array) -> Array:
        y = trajectory(target, params, path, errors, route.dates, route.carry).y
        return jnp.sum(route.counted * y, axis=0).reshape(size, -1).sum(axis=1)

    mean, loadings = linearized(outcome, route.counted.shape)
    scales, log_weights = law.weighted_scales(key, params, path)
    scaled = (scales[:, None, :, None] * loadings).reshape(len(scales), size, -1)
    distances = Distances.between(route.outcome, mean, linalg.cholesky(linalg.product(scaled, scaled.mT)))
    log_densities = NormalErrors().at_distance(params, path[-1], distances, size)
    return log_total(log_weights.sum(axis=1) + log_densities), log_total(log_weights.sum(axis=1))


def of_independent_dates(target: Target, params: Params, route: Route, path: Int[Array, "h"]) -> Array | None:
    """The log density of each series' plain sum, if the observation law knows it."""
    locations = jax.vmap(target.equation.stepper(params).predict, (None, 0, 0))(route.carry, path, route.dates)[0]
    each = jax.vmap(target.observation.log_density_of_sum, (0, 1))(route.outcome, locations)
    return None if each is None else each.sum()
