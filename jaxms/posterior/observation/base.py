"""What every observation law provides."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key, Params
from jaxms.parameters.priors import Prior
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Equation
from jaxms.posterior.options.base import Contribution


class ObservationLaw(Contribution, abc.ABC):
    """p(y_t | location, root), for the two arrays that the equation's stepper predicts.

    With additive errors y = location + root @ e. Another law reads them as it likes, such as the location as a rate.
    Arguments broadcast over leading axes, and `regime` against those.

    Example:
        >>> issubclass(jaxms.SwitchingPoisson().observation_law, jaxms.contract.ObservationLaw)
        True
    """

    default_priors: ClassVar[Mapping[str, Prior]] = {}  # one for each of the law's own parameters
    can_fix: ClassVar[tuple[str, ...]] = ()  # the variables whose `fixed` elements its blocks leave alone
    discrete: ClassVar[bool] = False  # whether observations are whole numbers, and densities their probabilities
    unbounded_variance: ClassVar[bool] = False  # whether its average over the law's own parameters can be infinite
    moments_note: ClassVar[str | None] = None  # how its moments fall short of exact ones, if they do

    @classmethod
    def parameters(cls, model: Any) -> dict[str, Variable]:
        return {}

    @classmethod
    def bind(cls, variables: Mapping[str, Variable], priors: Mapping[str, Prior]) -> Self:
        return cls()

    @abc.abstractmethod
    def log_density(
        self,
        params: Params,
        regime: Int[Array, "..."],
        y: Float[Array, "... n"],
        location: Float[Array, "... n"],
        root: Float[Array, "... n n"],
    ) -> Float[Array, "..."]: ...

    @abc.abstractmethod
    def moments(
        self, params: Params, regime: Int[Array, "..."], location: Float[Array, "... n"], root: Float[Array, "... n n"]
    ) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
        """The mean and variance of each variable."""

    @abc.abstractmethod
    def cdf(
        self,
        params: Params,
        regime: Int[Array, "..."],
        y: Float[Array, "... n"],
        location: Float[Array, "... n"],
        root: Float[Array, "... n n"],
    ) -> Float[Array, "... n"]:
        """Of each variable on its own."""

    def cdf_and_mass(
        self, params: Params, regime: Int[Array, "..."], y: Array, location: Array, root: Array
    ) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
        """Also the probability of each variable's very value."""
        if not self.discrete:
            return (cdf := self.cdf(params, regime, y, location, root)), jnp.zeros_like(cdf)
        cdf, below = jax.vmap(lambda y: self.cdf(params, regime, y, location, root))(jnp.stack([y, y - 1]))
        return cdf, cdf - below

    @abc.abstractmethod
    def draw_noise(self, key: Key, params: Params, path: Int[Array, "N"], size: int) -> Float[Array, "N size"]:
        """All the randomness of the observations along a path. `realize` turns it into them."""

    @abc.abstractmethod
    def realize(
        self, noise: Float[Array, "... n"], location: Float[Array, "... n"], root: Float[Array, "... n n"]
    ) -> Float[Array, "... n"]: ...

    @property
    def can_draw(self) -> bool:
        """If not, it has no moments either."""
        return True

    def require_draws(self) -> None:
        """Says what to add unless it `can_draw`."""

    def for_one_draw(self) -> Self:
        """With moments that are right for each draw of the parameters, and not only on average over them."""
        return self

    def given_latent(self) -> "ObservationLaw":
        """The law where the stepper is given the equation's `filtered_latent` series."""
        return self

    def marginal_roots(self, root: Float[Array, "... n n"]) -> Float[Array, "... n 1"]:
        """For each variable, the root of its density alone, as a row."""
        return jnp.sqrt(jnp.sum(root**2, axis=-1, keepdims=True))

    def root_size(self, size: int) -> int:
        return size * size

    def typical_values(self, draws: Mapping[str, Any]) -> Params:
        """If the variance is unbounded, the posterior medians of the law's own parameters, which an sd then takes."""
        names = self.default_priors if self.unbounded_variance else ()
        return {name: np.atleast_1d(np.median(np.asarray(draws[name]), axis=(0, 1))) for name in names}

    def log_density_of_sum(self, total: Float[Array, ""], locations: Float[Array, "h"]) -> Float[Array, ""] | None:
        """Of the sum of independent observations, if the law knows it."""
        return None

    def log_densities_along(self, equation: Equation, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return self.log_density(params, path, equation.dated_y, *equation.predictions(params, path))

    def log_densities(self, equation: Equation, params: Params, now: Int[Array, "S"]) -> Float[Array, "N S"]:
        """For each date and each history of regimes, whose current regimes are `now`."""
        return equation.by_history(lambda path: self.log_densities_along(equation, params, path))
