"""y = mean + root @ e, with e standard normal."""

import math

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import linalg, random
from jaxms.posterior.equation import Distances, Equation
from jaxms.posterior.observation.base import ObservationLaw


def squared_scales(root: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    return jnp.sum(root**2, axis=-1)


class NormalErrors(ObservationLaw):
    """Densities go through `Distances`, which families can compute faster than their predictions."""

    def at_distance(
        self, params: Params, regime: Int[Array, "..."], distances: Distances, size: int
    ) -> Float[Array, "..."]:
        """The log density of errors with `size` components."""
        return -distances.squared / 2 - (distances.log_scale + size / 2 * math.log(2 * math.pi))

    def log_density(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        return self.at_distance(params, regime, Distances.between(y, location, root), y.shape[-1])

    def log_densities_along(self, equation: Equation, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return self.at_distance(params, path, equation.distances_along(params, path), equation.y.shape[1])

    def log_densities(self, equation: Equation, params: Params, now: Int[Array, "S"]) -> Float[Array, "N S"]:
        return self.at_distance(params, now, equation.distances(params), equation.y.shape[1])

    def moments(self, params: Params, regime: Array, location: Array, root: Array) -> tuple[Array, Array]:
        return location, squared_scales(root)

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        return ndtr((y - location) / jnp.sqrt(squared_scales(root)))

    def draw_noise(self, key: Key, params: Params, path: Int[Array, "N"], size: int) -> Float[Array, "N size"]:
        first, second = random.split(key)
        return random.normal(first, (len(path), size)) * self.draw_scales(second, params, path)[:, None]

    def draw_scales(self, key: Key, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        """The errors are standard normal ones times these."""
        return jnp.ones(len(path))

    def weighted_scales(self, key: Key, params: Params, path: Int[Array, "N"]) -> tuple[Array, Array]:
        """Rows of scales that reach far into the tails, and the log importance weight of each entry."""
        return jnp.ones((1, len(path))), jnp.zeros((1, len(path)))

    def realize(self, noise: Array, location: Array, root: Array) -> Array:
        return location + linalg.apply(root, noise)
