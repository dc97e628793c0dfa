"""Shami and Forbes's exponential smoothing with a switching growth rate."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, whole_number
from jaxms.families.parts.discounted_pass import discounted_pass
from jaxms.families.parts.least_squares import WIDTH, LeastSquares
from jaxms.families.parts.variances import Variances
from jaxms.hmm.recursions import histories
from jaxms.inputs.observations import Observations
from jaxms.numerics import linalg, random, steps
from jaxms.numerics.recurrences import discounted
from jaxms.numerics.supports import Above, Between, Real
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Normal, Prior, Uniform, require
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import whole_variables_only
from jaxms.posterior.equation import Distances, Equation, Layout, Stepper, by_regime
from jaxms.posterior.local import PathContext
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.regime_structure import Switching


class SmoothingEquation(Equation):
    """e_t = Δy_t − g_t + δ e_{t−1} with δ = 1 − α and y_0 = l_0, where g_t is the growth into date t."""

    coefficients: Coefficients
    variances: Variances

    heeds_power: ClassVar[bool] = True
    heeds_fixed: ClassVar[bool] = True

    def _surprises(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return jnp.diff(self.y[:, 0], prepend=params["level0"]) - pick(params["growth"], path)

    def _errors(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return discounted(self._surprises(params, path), 1 - params["alpha"])

    def distances_along(self, params: Params, path: Int[Array, "N"]) -> Distances:
        variance = params["variance"][0]
        return Distances(self._errors(params, path) ** 2 / variance, jnp.full(len(path), jnp.log(variance) / 2))

    def rough_distances(self, params: Params, memory: int) -> Distances:
        """Regimes beyond `memory` count as having the sample's average growth, which is zero in these units."""
        lags, delta, variance = np.arange(memory + 1), 1 - params["alpha"], params["variance"][0]
        weights = jnp.stack([delta ** int(lag) for lag in lags]) * (np.arange(len(self.scored))[:, None] >= lags)
        pull = linalg.product(weights, params["growth"][histories(self.regimes, memory).T])
        errors = discounted(jnp.diff(self.y[:, 0], prepend=params["level0"]), delta)[:, None] - pull
        return Distances(errors**2 / variance, jnp.full(errors.shape, jnp.log(variance) / 2))

    def latent(self, params: Params, path: Int[Array, "N"]) -> dict[str, Float[Array, "N 1"]]:
        return {"level": self.y - (1 - params["alpha"]) * self._errors(params, path)[:, None]}

    def stepper(self, params: Params) -> Stepper:
        def predict(level: Float[Array, "1"], regime: Array, date: Array) -> tuple[Array, Array]:
            return level + by_regime(params["growth"], regime), jnp.sqrt(params["variance"])[None]

        def advance(level: Float[Array, "1"], regime: Array, date: Array, y: Array) -> Array:
            expected = predict(level, regime, date)[0]
            return expected + params["alpha"] * (y - expected)

        return Stepper(params["level0"][None], predict, advance)

    def local_pass(self, key: Key, params: Params, path: Int[Array, "N"], context: PathContext) -> Int[Array, "N"]:
        growth, delta = jnp.broadcast_to(params["growth"], self.regimes), 1 - params["alpha"]
        return discounted_pass(
            key,
            path,
            context,
            self._errors(params, path),
            self.scored,
            growth,
            delta,
            params["variance"][0] / self.power,
        )

    def draw_growth(self, key: Key, state: State) -> tuple[State, float]:
        """The errors are linear in the growth rates and l_0, with regressors filtered as in the paper's (14)."""
        indicators, first = self.variables["growth"].indicators(state.path).T, jnp.arange(len(state.path)) == 0
        columns = jnp.column_stack([indicators, first, jnp.diff(self.y[:, 0], prepend=0)])
        filtered = discounted(columns, 1 - state.params["alpha"]).T * jnp.sqrt(
            self.date_counts / state.params["variance"]
        )
        return state.having(**self.coefficients.regress(key, filtered[:-1], filtered[-1], state.params)), 1.0

    def _squares(self, state: State, alpha: Float[Array, ""]) -> Float[Array, ""]:
        return self.date_counts @ discounted(self._surprises(state.params, state.path), 1 - alpha) ** 2

    def draw_alpha(self, key: Key, state: State) -> tuple[State, float]:
        def log_density(alpha: Array) -> Array:
            return -self._squares(state, alpha) / (2 * state.params["variance"][0])

        width, prior = 10 / jnp.sqrt(jnp.sum(self.date_counts)), self.prior_of("alpha")
        return state.having(
            alpha=steps.slice_step(key, log_density, state.params["alpha"], width, prior.low, prior.high)
        ), 1.0

    def draw_variance(self, key: Key, state: State) -> tuple[State, Float[Array, ""] | float]:
        count, squares = jnp.sum(self.date_counts), self._squares(state, state.params["alpha"])
        variance, accepted = self.variances.draw_given(key, state.params["variance"], count[None], squares[None])
        return state.having(variance=variance), accepted

    def blocks(self) -> tuple[Block, ...]:
        return (
            *(() if self.variables["alpha"].fixed else (Block("alpha", self.draw_alpha, ("alpha",)),)),
            Block("variance", self.draw_variance, ("variance",)),
            Block("growth", self.draw_growth, self.coefficients.names),
        )

    def draw_start(self, key: Key) -> Params:
        noise = random.normal(key, (self.variables["growth"].shape[0] + 3,))
        prior = self.prior_of("alpha")
        alpha = prior.low + jax.nn.sigmoid(noise[0] / 2) * (prior.high - prior.low)
        return {"alpha": alpha, "variance": jnp.exp(noise[1:2] - 0.5), "level0": noise[2], "growth": noise[3:]}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingSmoothing(Model):
    """y_t = l_{t−1} + g_{s_{t−1}} + e_t and l_t = l_{t−1} + g_{s_{t−1}} + α e_t, with e_t ~ N(0, σ²) and 0 < α < 2.

    The variables are `growth`, `alpha`, `level0` and `variance`, and `fit.level()` is the posterior of l_t. Results
    date each regime by the observation that it moves: the row for date t is the paper's s_{t−1}. The level depends
    on the whole path, so there is no finite filter. The sampler is exact; whatever needs a filter says that it is
    approximate. See `Model` for the common arguments.

    Args:
        max_histories: How many histories of regimes the approximate filter tracks.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> fit = jaxms.sample(jaxms.SwitchingSmoothing(), jaxms.datasets.gnp_growth().cumsum())
        >>> len(fit.level())
        135
    """

    switching: Switching = ("growth",)
    max_histories: int = 128

    dated_results: ClassVar[tuple[str, ...]] = ("level",)

    def __post_init__(self) -> None:
        if self.errors in ("student", "outliers"):
            raise InputError(
                f"SwitchingSmoothing does not offer errors={self.errors!r}: fit the differences with HamiltonAR."
            )
        self._set("max_histories", whole_number("max_histories", self.max_histories))
        super().__post_init__()
        whole_variables_only(self, "growth")

    @property
    def names(self) -> tuple[str, ...]:
        return ("growth", "alpha", "level0", "variance")

    @property
    def switchable(self) -> tuple[str, ...]:
        return ("growth",)

    @property
    def layout(self) -> Layout:
        return Layout(memory=None if self.regime_count > 1 else 0, reach=None, max_histories=self.max_histories)

    def variables(self, data: Observations) -> dict[str, Variable]:
        axis, size = self.axis("growth")
        return {
            "growth": Variable((axis,), Real((size,))),
            "alpha": Variable((), Between((), 0.0, 2.0)),
            "level0": Variable((), Real(())),
            "variance": Variable((None,), Above((1,))),
        }

    def pooled(self) -> Model:
        raise InputError(
            "SwitchingSmoothing cannot be combined with sequences=, since each would need a starting level of its own: "
            "pool their changes with HamiltonAR, or fit each with sample_many."
        )

    def _changes(self, data: Observations) -> tuple[LeastSquares, float]:
        """The fit to the changes per date between observations, and the level that it implies before the first."""
        y = data.y[: data.sample_length, 0]
        seen = np.flatnonzero(~np.isnan(y))
        changes = (np.diff(y[seen]) / np.diff(seen))[:, None]
        fit = LeastSquares.of(changes, changes[:, :0], ())
        return fit, (y[seen[0]] - fit.y_center[0] if len(seen) else 0.0)

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        fit, level = self._changes(data)
        return {
            "growth": Normal(fit.y_center[0], WIDTH * fit.y_scale[0]),
            "alpha": Uniform(0, 2),
            "level0": Normal(level, 4 * WIDTH * fit.y_scale[0]),
            "variance": fit.variance_prior,
        }

    def check_data(self, data: Observations) -> None:
        y = data.y[~np.isnan(data.y)]
        if (
            np.ptp(np.diff(y) / np.diff(np.flatnonzero(~np.isnan(data.y))))
            <= 100 * np.finfo(float).eps * np.abs(y).max()
        ):
            raise InputError(
                f"{data.names[0]!r} has no noise: it is a straight line. Check that it is data rather than a counter."
            )

    def equation(self, binding: Binding) -> SmoothingEquation:
        (fit, level), alpha = self._changes(binding.data), self.priors["alpha"]
        require("alpha", alpha, Uniform)
        assert isinstance(alpha, Uniform)
        if alpha.low < 0 or alpha.high > 2:
            raise InputError(
                f"The prior on 'alpha' is {alpha}, but the model is invertible only within (0, 2): narrow it."
            )
        scale = fit.y_scale[0]
        units = Units(
            scale={"growth": np.asarray(scale), "level0": np.asarray(scale), "variance": np.asarray(scale**2)},
            shift={"growth": fit.y_center, "level0": np.asarray(level)},
            centers={},
            anchor="growth",
        )
        trend = (
            level + fit.y_center * np.arange(1, len(binding.data) + 1)[:, None]
        )  # removed, so that levels stay small
        return SmoothingEquation(
            **binding.fields(units, trend, fit.y_scale),
            coefficients=Coefficients.bind(
                ("growth", "level0"), binding.variables, self.priors, units, binding.ordering
            ),
            variances=Variances.bind(binding, scale**2),
        )
