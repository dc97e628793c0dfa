"""What families of whole numbers share: a law that depends on one index, c_s + x_t'β_s plus a known offset."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxms.backend.reductions import pick, total
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.families.parts.linear import members, side_by_side, tied
from jaxms.hmm.statistics import sums_by_cell
from jaxms.inputs import dates
from jaxms.inputs.columns import center_and_scale, check_columns
from jaxms.inputs.observations import Observations
from jaxms.numerics import linalg, random
from jaxms.numerics.newton import Expansion, newton_step
from jaxms.numerics.supports import Above, Real
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Centered, Normal, Prior
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import whole_variables_only
from jaxms.posterior.equation import Equation, Stepper, by_regime
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.observation import ObservationLaw

_SHORTENED = 0.3
_INTERCEPT_SD, _SLOPE_SD = 1.5, 1.0  # of the index, by default; a slope's is for one sd of its covariate


class DiscreteLaw(ObservationLaw):
    """It reads the location as the index, and ignores the root. Several series are independent given the regime."""

    discrete: ClassVar[bool] = True
    largest: ClassVar[float] = np.inf

    @abc.abstractmethod
    def log_mass(self, y: Float[Array, "..."], index: Float[Array, "..."]) -> Float[Array, "..."]:
        """It must be concave in the index."""

    @abc.abstractmethod
    def derivatives(self, y: Float[Array, "N n"], index: Float[Array, "N n"]) -> tuple[Array, Array]:
        """The first derivative of `log_mass` in the index, and minus the second."""

    def log_density(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        each = jnp.where((y >= 0) & (y <= self.largest) & (y == jnp.floor(y)), self.log_mass(y, location), -jnp.inf)
        return total(each, each.ndim - 1)

    def draw_noise(self, key: Key, params: Params, path: Int[Array, "N"], size: int) -> Float[Array, "N size"]:
        return random.uniform(key, (len(path), size))


class IndexEquation(Equation):
    offset: Float[Array, "N #n"]
    start_level: Float[Array, "*n"]  # of the index less the offset, with no regimes
    start_spread: Float[Array, "*n"]

    heeds_power: ClassVar[bool] = True
    heeds_fixed: ClassVar[bool] = True

    @abc.abstractmethod
    def indices(self, params: Params) -> Float[Array, "N #K n"]: ...

    def stepper(self, params: Params) -> Stepper:
        indices = self.indices(params)
        return Stepper.memoryless(lambda regime, date: (by_regime(indices[date], regime), jnp.eye(self.y.shape[1])))

    def predictions(self, params: Params, path: Int[Array, "N"]) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        size = self.y.shape[1]
        roots = jnp.broadcast_to(jnp.eye(size), (len(path), size, size))
        return pick(self.indices(params).swapaxes(0, 1), path[:, None]), roots

    def start_levels(self, key: Key, name: str) -> Float[Array, "#K *n"]:
        return self.start_level + self.start_spread * random.normal(key, self.variables[name].shape)


class CovariateEquation(IndexEquation):
    design: Float[Array, "N d"]  # a constant, and the standardised covariates
    coefficients: Coefficients
    observation: DiscreteLaw

    def _arranged(self, xp: Any, values: Params) -> Shaped[Array, "#K n d"]:
        return side_by_side(
            xp, [values[name].reshape(len(values[name]), self.y.shape[1], -1) for name in self.coefficients.names]
        )

    def indices(self, params: Params) -> Float[Array, "N #K n"]:
        return self.offset[:, None] + jnp.einsum("td,knd->tkn", self.design, self._arranged(jnp, params))

    def _expand(self, path: Int[Array, "N"], moving: Float[Array, "F"]) -> Expansion:
        prior, design, y, counts = self.coefficients, jnp.asarray(self.design), self.dated_y, self.date_counts[:, None]
        free = prior.completed(moving)
        params, size = prior.unpack(free), design.shape[1]
        index = jnp.where(self.scored[:, None], self.predictions(params, path)[0], 0)
        scores, curvatures = (counts * part for part in self.observation.derivatives(y, index))

        def sums(values: Float[Array, "N F"], weights: Float[Array, "N n"]) -> Float[Array, "K n F"]:
            return jnp.stack([sums_by_cell(path, None, values, self.regimes, 1, own)[0] for own in weights.T], axis=1)

        precisions = sums((design[:, :, None] * design[:, None]).reshape(len(y), -1), curvatures)
        gradients = sums(design, scores)
        places = np.broadcast_to(self._arranged(np, prior.positions), gradients.shape).reshape(-1, size)
        curvature, shift = prior.posterior(places, precisions.reshape(-1, size, size), gradients.reshape(-1, size))
        log_density = prior.log_density(params) + jnp.sum(counts * self.observation.log_mass(y, index))
        curvature, gradient = prior.along_moving(curvature, shift - linalg.apply(jnp.asarray(prior.precision), free))
        return Expansion(log_density[None], gradient[None], curvature[None])

    def draw_coefficients(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        prior = self.coefficients
        current = prior.moving_part(prior.pack(state.params))[None]
        free, accepted = newton_step(key, lambda free: self._expand(state.path, free[0]), current, _SHORTENED)
        return state.having(**prior.unpack(prior.completed(free[0]))), accepted

    def blocks(self) -> tuple[Block, ...]:
        return (
            (Block("coefficients", self.draw_coefficients, self.coefficients.names),)
            if self.coefficients.moving
            else ()
        )

    def draw_start(self, key: Key) -> Params:
        first, second = random.split(key)
        slopes = self.coefficients.unpack(
            0.2 * self.start_spread.mean() * random.normal(first, (self.coefficients.size,))
        )
        return slopes | {"intercept": self.start_levels(second, "intercept")}


@dataclasses.dataclass(frozen=True, kw_only=True)
class DiscreteModel(Model):
    linear: ClassVar[bool] = False
    scale_variable: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        if self.errors != "normal":
            raise InputError(
                f"{type(self).__name__} has no additive errors, so it cannot take errors={self.errors!r}: leave it out."
            )
        super().__post_init__()
        whole_variables_only(self, "intercept", "rate")

    @abc.abstractmethod
    def typical_index(self, data: Observations) -> tuple[Any, Any]:
        """The centre of the default prior on the intercept, and about how far regimes may lie from it, by series."""

    def covariates(self, data: Observations) -> tuple[tuple[str, ...], Float[np.ndarray, "T X"]]:
        return data.exog_names, data.exog

    def offset(self, data: Observations) -> Float[np.ndarray, "T #n"]:
        return np.zeros((len(data), 1))

    @property
    def reads(self) -> tuple[str, ...]:
        return ("exog",)

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        return {"covariate": self.covariates(data)[0]} | ({"column": data.names} if self.multivariate else {})

    def by_series(self, name: str, kind: type[Real] | type[Above], data: Observations) -> Variable:
        """One value for each series, and for each regime if it switches."""
        (axis, size), several = self.axis(name), self.multivariate
        return Variable((axis, *["column"] * several), kind((size, *[len(data.names)] * several)))

    def _switching_slopes(self, data: Observations) -> Bool[np.ndarray, "X"]:
        names = self.covariates(data)[0]
        if not names and any(term.startswith("beta") for term in self.terms):
            raise InputError("'beta' is to switch, but there are no covariates: pass exog=, or leave 'beta' out.")
        return members("switching", self.terms, "beta", names)

    def variables(self, data: Observations) -> dict[str, Variable]:
        variables = {"intercept": self.by_series("intercept", Real, data)}
        if len(switches := self._switching_slopes(data)):
            series = [(len(data.names), np.ones_like(switches))] * self.multivariate
            axes = (self.axis("beta")[0], *["column"] * self.multivariate, "covariate")
            variables["beta"] = Variable(axes, tied((self.regime_count, switches), *series))
        return variables

    def _centers_and_scales(self, data: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariates' means, the part of those that the intercept can absorb, and their sds."""
        means, scales = center_and_scale(self.covariates(data)[1][: data.sample_length])
        return means, means * (self.absorbs("intercept", "beta") | ~self._switching_slopes(data)), scales

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        (level, spread), (means, absorbed, scales) = self.typical_index(data), self._centers_and_scales(data)
        carried = _SLOPE_SD * (means - absorbed) / scales
        sd = np.hypot(np.maximum(_INTERCEPT_SD, spread), np.linalg.norm(carried))
        return {"intercept": Centered(level, sd), "beta": Normal(0, _SLOPE_SD / scales)}

    def check_data(self, data: Observations) -> None:
        names, values = self.covariates(data)
        check_columns("exog", values, names, constant=True)

    def equation(self, binding: Binding) -> IndexEquation:
        data, variables = binding.data, binding.variables
        (level, spread), (_, centers, scales) = self.typical_index(data), self._centers_and_scales(data)
        units = Units(
            scale={"intercept": np.ones(variables["intercept"].shape), "beta": 1 / scales},
            shift={},
            centers={"beta": centers},
            summed=(("beta", (-1,)),) if len(scales) else (),
            anchor="intercept",
        )
        assert isinstance(binding.observation, DiscreteLaw)
        return CovariateEquation(
            **binding.fields(units),
            offset=binding.pad(self.offset(data)),
            start_level=np.asarray(level),
            start_spread=np.asarray(spread),
            design=binding.pad(np.column_stack([np.ones(len(data)), (self.covariates(data)[1] - centers) / scales])),
            coefficients=Coefficients.bind(("intercept", "beta"), variables, self.priors, units),
            observation=binding.observation,
        )


def refuse_values(data: Observations, wrong: Callable[[np.ndarray], np.ndarray], explanation: str) -> None:
    """Names the first observation that is `wrong`."""
    for row, column in np.argwhere(wrong(data.y) & ~np.isnan(data.y))[:1]:
        name, value = data.names[column], data.y[row, column]
        raise InputError(f"{name!r} is {value:.15g} at {dates.label(data.index[row])}, {explanation}")
