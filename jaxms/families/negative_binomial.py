"""Counts that vary more than Poisson's. The family gives only densities, and the default moves sample it."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import betainc, gammaln
from jaxtyping import Float, Int

from jaxms.backend.reductions import pick, total
from jaxms.backend.trees import Array, Key, Params
from jaxms.families.parts.discrete import IndexEquation
from jaxms.families.poisson import PoissonLaw, SwitchingPoisson
from jaxms.inputs.observations import Observations
from jaxms.numerics import random
from jaxms.numerics.supports import Above
from jaxms.parameters.bound_priors import BoundPrior
from jaxms.parameters.priors import Gamma, Prior
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import whole_variables_only
from jaxms.posterior.equation import Equation, Stepper, by_regime
from jaxms.posterior.model import Binding
from jaxms.posterior.observation import ObservationLaw

_SHIFT = 8  # from here on, four terms of Stirling's series are exact to 1e-11


def _stirling(z: Float[Array, "..."]) -> Float[Array, "..."]:
    square = z**-2
    return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / z


def _log_rising(y: Array, size: Array) -> Array:
    """log Γ(y + r) − log Γ(r) − y log r. Those terms cancel as the law nears Poisson's, and these do not."""
    shifted, ratios = size + _SHIFT, [(size + step) / (y + size + step) for step in range(_SHIFT)]
    steps = sum(jnp.log(a * b * c * d) for a, b, c, d in (ratios[:4], ratios[4:]))
    series = _stirling(y + shifted) - _stirling(shifted)
    return (y + shifted - 0.5) * jnp.log1p(y / shifted) + y * (jnp.log1p(_SHIFT / size) - 1) + series + steps


def _diagonal(root: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    return total(root, root.ndim - 1)


class NegativeBinomialLaw(ObservationLaw):
    """The location is the log of the mean, and the root has the dispersion on its diagonal."""

    discrete: ClassVar[bool] = True

    def log_density(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        index, dispersion = location, _diagonal(root)
        size, excess = 1 / dispersion, jnp.log1p(dispersion * jnp.exp(index))
        log_mass = _log_rising(y, size) - gammaln(y + 1) + y * index - (y + size) * excess
        return total(jnp.where((y >= 0) & (y == jnp.floor(y)), log_mass, -jnp.inf), log_mass.ndim - 1)

    def moments(self, params: Params, regime: Array, location: Array, root: Array) -> tuple[Array, Array]:
        mean = jnp.exp(location)
        return mean, mean + _diagonal(root) * mean**2

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        dispersion = _diagonal(root)
        share = betainc(1 / dispersion, jnp.maximum(jnp.floor(y), 0) + 1, 1 / (1 + dispersion * jnp.exp(location)))
        return jnp.where(y < 0, 0, share)

    def draw_noise(self, key: Key, params: Params, path: Int[Array, "N"], size: int) -> Float[Array, "N size"]:
        return random.uniform(key, (len(path), size))

    def realize(self, noise: Array, location: Array, root: Array) -> Array:
        """A Poisson count whose mean is multiplied by a gamma draw of mean one."""
        dispersion = jnp.broadcast_to(_diagonal(root), noise.shape)
        log_factor = random.log_gamma(random.key_of(noise), 1 / dispersion) + jnp.log(dispersion)
        return PoissonLaw().realize(noise, location + log_factor, root)


class NegativeBinomialEquation(Equation):
    means: IndexEquation  # Poisson's equation, for its log means and their priors

    heeds_fixed: ClassVar[bool] = True
    differentiable: ClassVar[bool] = True

    @property
    def priors(self) -> tuple[BoundPrior, ...]:
        return (*self.means.priors, *self.other_priors)

    def _roots(self, params: Params) -> Float[Array, "#K n n"]:
        return params["dispersion"].reshape(-1, self.y.shape[1], 1) * jnp.eye(self.y.shape[1])

    def stepper(self, params: Params) -> Stepper:
        indices, roots = self.means.indices(params), self._roots(params)
        return Stepper.memoryless(lambda regime, date: (by_regime(indices[date], regime), by_regime(roots, regime)))

    def predictions(self, params: Params, path: Int[Array, "N"]) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        return self.means.predictions(params, path)[0], pick(self._roots(params), path[:, None, None])

    def draw_start(self, key: Key) -> Params:
        return self.means.draw_start(key)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingNegativeBinomial(SwitchingPoisson):
    """y_t is negative binomial, with the mean μ_t of `SwitchingPoisson` and the variance μ_t + α μ_t².

    α is the variable `dispersion`, which can switch too. Its default prior is Gamma(1, 1), and near zero the law is
    Poisson's. The arguments, the other variables and their priors are those of `SwitchingPoisson`.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> counts = [3, 5, 4, 2, 4, 12, 15, 11, 14, 13, 4, 3]
        >>> params = {"rate": [3, 13], "dispersion": 0.1, "transition": [[0.9, 0.1], [0.2, 0.8]]}
        >>> jaxms.log_likelihood(jaxms.SwitchingNegativeBinomial(), params, counts) < 0
        True
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_variables_only(self, "dispersion")

    @property
    def names(self) -> tuple[str, ...]:
        return (*super().names, "dispersion")

    @property
    def observation_law(self) -> type[NegativeBinomialLaw]:  # type: ignore[override]
        return NegativeBinomialLaw

    def variables(self, data: Observations) -> dict[str, Variable]:
        return super().variables(data) | {"dispersion": self.by_series("dispersion", Above, data)}

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        return super().default_priors(data) | {"dispersion": Gamma(1, 1)}

    def equation(self, binding: Binding) -> NegativeBinomialEquation:  # type: ignore[override]
        means = super().equation(binding._replace(observation=PoissonLaw()))
        return NegativeBinomialEquation(**binding.fields(means.units), means=means)
