"""Outcomes that are yes or no."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Float

from jaxms.backend.trees import Array, Params
from jaxms.families.parts.discrete import DiscreteLaw, DiscreteModel, refuse_values
from jaxms.inputs.columns import center_and_scale
from jaxms.inputs.observations import Observations
from jaxms.posterior.model import Model
from jaxms.posterior.regime_structure import Switching


class ProbitLaw(DiscreteLaw):
    largest: ClassVar[float] = 1

    def log_mass(self, y: Array, index: Array) -> Array:
        return log_ndtr((2 * y - 1) * index)

    def derivatives(self, y: Array, index: Array) -> tuple[Array, Array]:
        sign = 2 * y - 1
        hazard = jnp.exp(-(index**2 + math.log(2 * math.pi)) / 2 - self.log_mass(y, index))
        return sign * hazard, jnp.clip(hazard * (hazard + sign * index), 0, 1)  # rounding can pass those bounds

    def moments(self, params: Params, regime: Array, location: Array, root: Array) -> tuple[Array, Array]:
        return ndtr(location), ndtr(location) * ndtr(-location)

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        return jnp.where(y < 1, (y >= 0) * ndtr(-location), 1)

    def log_density_of_sum(self, total: Array, locations: Array) -> Array:
        def add(log_law: Array, index: Array) -> tuple[Array, None]:
            return jnp.logaddexp(log_law + log_ndtr(-index), jnp.roll(log_law, 1) + log_ndtr(index)), None

        counts = jnp.arange(len(locations) + 1)
        log_law = jax.lax.scan(add, jnp.where(counts == 0, 0.0, -jnp.inf), locations)[0]
        return jnp.max(jnp.where(counts == total, log_law, -jnp.inf))

    def realize(self, noise: Array, location: Array, root: Array) -> Array:
        return (noise < ndtr(location)).astype(location.dtype)


def _separated(y: Float[np.ndarray, "T"], covariates: Float[np.ndarray, "T X"]) -> bool:
    """Whether some index is never on the wrong side of zero, and somewhere on the right one."""
    from scipy.optimize import linprog  # slow to import

    center, scale = center_and_scale(covariates)
    margins = (2 * y - 1)[:, None] * np.column_stack([np.ones(len(y)), (covariates - center) / scale])
    return -linprog(-margins.sum(axis=0), -margins, np.zeros(len(y)), bounds=(-1, 1)).fun > 1e-6


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingProbit(DiscreteModel):
    """Pr(y_t = 1) = Φ(c_s + x_t'β_s), with s = s_t and y_t zero or one.

    The variables are `intercept` and `beta`, of which single terms such as "beta[rate]" can switch too. The mean of a
    forecast is the probability of a one. See `Model` for the common arguments.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> falls = jaxms.datasets.gnp_growth() < 0
        >>> chance = jaxms.sample(jaxms.SwitchingProbit(), falls).forecast(1).summary()["mean"]
    """

    switching: Switching = ("intercept",)

    @property
    def names(self) -> tuple[str, ...]:
        return ("intercept", "beta")

    @property
    def observation_law(self) -> type[ProbitLaw]:
        return ProbitLaw

    def typical_index(self, data: Observations) -> tuple[float, float]:
        return 0.0, 1.0

    def resolved(self, data: Observations) -> Model:
        refuse_values(
            data,
            lambda y: (y != 0) & (y != 1),
            "but SwitchingProbit takes only zeros and ones: recode it, or use SwitchingPoisson for counts.",
        )
        return super().resolved(data)

    def cautions(self, data: Observations) -> tuple[str, ...]:
        seen = ~np.isnan(data.y[:, 0])
        if not data.exog_names or not _separated(data.y[seen, 0], data.exog[seen]):
            return ()
        return (
            "The covariates separate the zeros from the ones, so the likelihood has no maximum, and only the prior on "
            "'beta' bounds the slopes. Their signs are informative, but their sizes are not.",
        )
