"""Outliers with a direction: collapses in regime 0, and rebounds in regime 1."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random
from jaxms.parameters.priors import Beta, Prior
from jaxms.posterior.equation import Distances, Equation
from jaxms.posterior.observation.outliers import CHANCE, SCALES, SHARES, OutlierErrors, mean_square

CONTRARY = 0.02  # the share of a regime's outliers that go the other way, as a strike does in an expansion
_MEAN_SIZE = float(SHARES @ SCALES[1:] * np.sqrt(2 / np.pi))  # of an outlier


def _lean(regime: Int[Array, "..."] | int) -> Float[Array, "..."]:
    """The chance that an outlier is a rise, less the chance that it is a fall."""
    return jnp.where(regime == 0, -1.0, 1.0) * (1 - 2 * CONTRARY)


def tilt(regime: Int[Array, "..."] | int, errors: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """An outlier's density, over what it would be with no direction."""
    return 1 + jnp.where(errors < 0, -1.0, 1.0) * _lean(regime)


class CollapsesAndRebounds(OutlierErrors):
    """For one series, whose equation gives its `standardized` errors and is not taken to be linear in normal ones."""

    # One date in ten of a recession, and one in sixty of an expansion.
    default_priors: ClassVar[Mapping[str, Prior]] = {CHANCE: Beta([2, 1], [18, 60])}

    def _tilted(
        self, params: Params, regime: Int[Array, "..."], errors: Float[Array, "..."], log_scale: Float[Array, "..."]
    ) -> tuple[Float[Array, "..."], list[Float[Array, "..."]]]:
        log_factor, (ordinary, *outlying) = self._terms(params, regime, Distances(errors**2, log_scale), 1)
        return log_factor, [ordinary, *(tilt(regime, errors) * term for term in outlying)]

    def _at_errors(self, params: Params, regime: Array, errors: Array, log_scale: Array) -> Float[Array, "..."]:
        log_factor, terms = self._tilted(params, regime, errors, log_scale)
        return log_factor + jnp.log(sum(terms))

    def log_density(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        sd = root[..., 0, 0]
        return self._at_errors(params, regime, (y - location)[..., 0] / sd, jnp.log(sd))

    def log_densities_along(self, equation: Equation, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return self._at_errors(params, path, *equation.standardized(params, path))  # type: ignore[attr-defined]

    def log_densities(self, equation: Equation, params: Params, now: Int[Array, "S"]) -> Float[Array, "N S"]:
        dates = len(equation.scored)
        return jnp.stack([self.log_densities_along(equation, params, np.full(dates, regime)) for regime in now], axis=1)

    def scale_odds(self, equation: Equation, params: Params, path: Int[Array, "N"]) -> Float[Array, "scales N"]:
        return jnp.stack(self._tilted(params, path, *equation.standardized(params, path))[1])  # type: ignore[attr-defined]

    def moments(self, params: Params, regime: Array, location: Array, root: Array) -> tuple[Array, Array]:
        chance, sd = self._by_regime(params[CHANCE], regime)[..., None], root[..., 0]
        mean = chance * _lean(regime)[..., None] * _MEAN_SIZE
        return location + sd * mean, sd**2 * (mean_square(chance) - mean**2)

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        distance = jnp.abs(y - location)[..., 0] / root[..., 0, 0]
        outlying = zip(self._chances(params, regime)[1:], SCALES[1:].tolist(), strict=True)
        tail = sum(chance * ndtr(-distance / scale) for chance, scale in outlying)
        return super().cdf(params, regime, y, location, root) - (_lean(regime) * tail)[..., None]

    def draw_noise(self, key: Key, params: Params, path: Int[Array, "N"], size: int) -> Float[Array, "N size"]:
        first, second, third = random.split(key, 3)
        normal, scales = random.normal(first, path.shape), self.draw_scales(second, params, path)
        signs = jnp.where(2 * random.uniform(third, path.shape) - 1 < _lean(path), 1.0, -1.0)
        return jnp.where(scales > SCALES[:2].mean(), signs * scales * jnp.abs(normal), normal)[:, None]
