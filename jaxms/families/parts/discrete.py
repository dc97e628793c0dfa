"""What families of whole numbers share: a law that depends on one index, c_s + x_t'β_s plus a known offset."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.families.parts.linear import members, side_by_side, tied
from jaxms.hmm.statistics import sums_by_cell
from jaxms.inputs import dates
from jaxms.inputs.columns import center_and_scale, check_columns
from jaxms.inputs.observations import Observations
from jaxms.numerics import linalg, random
from jaxms.numerics.newton import Expansion, newton_step
from jaxms.numerics.supports import Real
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
    """It reads the location as the index, and ignores the root."""

    discrete: ClassVar[bool] = True
    largest: ClassVar[float] = np.inf

    @abc.abstractmethod
    def log_mass(self, y: Float[Array, "..."], index: Float[Array, "..."]) -> Float[Array, "..."]:
        """It must be concave in the index."""

    @abc.abstractmethod
    def derivatives(self, y: Float[Array, "N"], index: Float[Array, "N"]) -> tuple[Array, Array]:
        """The first derivative of `log_mass` in the index, and minus the second."""

    def log_density(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        y, index = y[..., 0], location[..., 0]
        return jnp.where((y >= 0) & (y <= self.largest) & (y == jnp.floor(y)), self.log_mass(y, index), -jnp.inf)

    def draw_noise(self, key: Key, params: Params, path: Int[Array, "N"], size: int) -> Float[Array, "N size"]:
        return random.uniform(key, (len(path), size))


class IndexEquation(Equation):
    offset: Float[Array, "N"]
    start_level: Float[Array, ""]  # of the index less the offset, with no regimes
    start_spread: Float[Array, ""]

    heeds_power: ClassVar[bool] = True
    heeds_fixed: ClassVar[bool] = True

    @abc.abstractmethod
    def indices(self, params: Params) -> Float[Array, "N #K"]: ...

    def stepper(self, params: Params) -> Stepper:
        indices = self.indices(params)
        return Stepper.memoryless(lambda regime, date: (by_regime(indices[date], regime)[None], jnp.ones((1, 1))))

    def predictions(self, params: Params, path: Int[Array, "N"]) -> tuple[Float[Array, "N 1"], Float[Array, "N 1 1"]]:
        return pick(self.indices(params).T, path)[:, None], jnp.ones((len(path), 1, 1))

    def start_levels(self, key: Key, count: int) -> Float[Array, "count"]:
        return self.start_level + self.start_spread * random.normal(key, (count,))


class CovariateEquation(IndexEquation):
    design: Float[Array, "N d"]  # a constant, and the standardised covariates
    coefficients: Coefficients
    observation: DiscreteLaw

    @staticmethod
    def _arranged(xp: Any, values: Params) -> Shaped[Array, "#K d"]:
        return side_by_side(xp, [values["intercept"][:, None], *([values["beta"]] if "beta" in values else [])])

    def indices(self, params: Params) -> Float[Array, "N #K"]:
        return self.offset[:, None] + jnp.asarray(self.design) @ self._arranged(jnp, params).T

    def _expand(self, path: Int[Array, "N"], moving: Float[Array, "F"]) -> Expansion:
        prior, design, y = self.coefficients, jnp.asarray(self.design), self.dated_y[:, 0]
        free = prior.completed(moving)
        params, size = prior.unpack(free), design.shape[1]
        index = jnp.where(self.scored, pick(self.indices(params).T, path), 0)
        scores, curvatures = (self.date_counts * part for part in self.observation.derivatives(y, index))
        products = (design[:, :, None] * design[:, None]).reshape(len(y), -1)
        precisions = sums_by_cell(path, None, products, self.regimes, 1, curvatures).reshape(-1, size, size)
        gradients = sums_by_cell(path, None, design, self.regimes, 1, scores)[0]
        places = np.broadcast_to(self._arranged(np, prior.positions), gradients.shape)
        curvature, shift = prior.posterior(places, precisions, gradients)
        log_density = prior.log_density(params) + jnp.sum(self.date_counts * self.observation.log_mass(y, index))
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
        slopes = self.coefficients.unpack(0.2 * self.start_spread * random.normal(first, (self.coefficients.size,)))
        return slopes | {"intercept": self.start_levels(second, len(slopes["intercept"]))}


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
    def typical_index(self, data: Observations) -> tuple[float, float]:
        """The centre of the default prior on the intercept, and about how far regimes may lie from it."""

    def covariates(self, data: Observations) -> tuple[tuple[str, ...], Float[np.ndarray, "T X"]]:
        return data.exog_names, data.exog

    def offset(self, data: Observations) -> Float[np.ndarray, "T"]:
        return np.zeros(len(data))

    @property
    def reads(self) -> tuple[str, ...]:
        return ("exog",)

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        return {"covariate": self.covariates(data)[0]}

    def _switching_slopes(self, data: Observations) -> Bool[np.ndarray, "X"]:
        names = self.covariates(data)[0]
        if not names and any(term.startswith("beta") for term in self.terms):
            raise InputError("'beta' is to switch, but there are no covariates: pass exog=, or leave 'beta' out.")
        return members("switching", self.terms, "beta", names)

    def variables(self, data: Observations) -> dict[str, Variable]:
        (axis, size), switches = self.axis("intercept"), self._switching_slopes(data)
        variables = {"intercept": Variable((axis,), Real((size,)))}
        if len(switches):
            variables["beta"] = Variable((self.axis("beta")[0], "covariate"), tied((self.regime_count, switches)))
        return variables

    def _centers_and_scales(self, data: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariates' means, the part of those that the intercept can absorb, and their sds."""
        means, scales = center_and_scale(self.covariates(data)[1][: data.sample_length])
        return means, means * (self.absorbs("intercept", "beta") | ~self._switching_slopes(data)), scales

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        (level, spread), (means, absorbed, scales) = self.typical_index(data), self._centers_and_scales(data)
        carried = _SLOPE_SD * (means - absorbed) / scales
        sd = np.linalg.norm([max(_INTERCEPT_SD, spread), *carried])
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
    y = data.y[:, 0]
    rows = np.flatnonzero(wrong(y) & ~np.isnan(y))
    if len(rows):
        raise InputError(f"{data.names[0]!r} is {y[rows[0]]:.15g} at {dates.label(data.index[rows[0]])}, {explanation}")
