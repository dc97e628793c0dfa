"""Switching regressions: Sims's volatility model, and the periodic model of Ghysels, McCulloch and Tsay."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, flag
from jaxms.families.parts.least_squares import WIDTH, LeastSquares
from jaxms.families.parts.linear import LinearEquation, dispersed, members, side_by_side, tied
from jaxms.families.parts.variances import Variances
from jaxms.inputs import seasons as seasonal
from jaxms.inputs.columns import check_columns
from jaxms.inputs.observations import Observations
from jaxms.inputs.seasons import Calendar, Seasons
from jaxms.numerics import random
from jaxms.numerics.supports import Above, Real
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Centered, Normal, Prior
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import as_lags, as_terms, check_terms, lag_list, present, whole_variables_only
from jaxms.posterior.equation import Layout
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.regime_structure import Switching

_TERMS = ("intercept", "ar", "beta")


class RegressionEquation(LinearEquation):
    variances: Variances

    def arranged(self, xp: Any, values: Params, absent: float) -> Shaped[Array, "#V #K 1 d"]:
        level = values["intercept"][..., None] if "intercept" in values else xp.full((1, 1, 1), absent)
        return side_by_side(xp, [level, *(values[name] for name in _TERMS[1:] if name in values)])[:, :, None]

    def roots(self, params: Params) -> Float[Array, "#V #K 1 1"]:
        return jnp.sqrt(params["variance"])[..., None, None]

    def draw_variance(self, key: Key, state: State) -> tuple[State, Float[Array, ""] | float]:
        moments = state.statistics
        squares = self.scatter(state.params, moments)[..., 0, 0]
        variance, accepted = self.variances.draw_given(key, state.params["variance"], moments.counts, squares)
        return state.having(variance=variance), accepted

    def blocks(self) -> tuple[Block, ...]:
        variance = Block("variance", self.draw_variance, ("variance",))
        coefficients = Block("coefficients", self.draw_coefficients, self.coefficients.names)
        return (coefficients, variance) if self.coefficients.size else (variance,)

    def draw_start(self, key: Key) -> Params:
        first, second = random.split(key)
        levels, slopes, variances = dispersed(first, self.reference[:, 1:], self.residual_variance, self.regimes)
        centers = {"intercept": levels[:, 0], "ar": slopes[0, : len(self.lags)], "beta": slopes[0, len(self.lags) :]}
        noise = self.coefficients.unpack(random.normal(second, (self.coefficients.size,)))
        start = {
            "variance": jnp.broadcast_to(variances[: self.variances.shape.shape[1], 0], self.variances.shape.shape)
        }
        for name, jitter in noise.items():
            center = centers[name][: jitter.shape[1]] if name == "intercept" else centers[name]
            start[name] = center + 0.2 * jnp.sqrt(self.residual_variance[0]) * jitter
        return start


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingRegression(Model):
    """y_t = c_s + Σ_l φ_{l,s} y_{t−l} + x_t'β_s + σ_s e_t, with s = s_t.

    The variables are `intercept`, `ar`, `beta` and `variance`. The likelihood conditions on the first observations,
    up to the longest lag, and the coefficients need not be stationary. See `Model` for the common arguments.

    Args:
        lags: 0, an order p for lags 1 to p, or a list such as (1, 2, 12).
        intercept: Whether there is one.
        switching: By default the intercept, if there is one, and the variance.
        seasonal: The variables or single terms that differ between seasons, whether or not they also switch.
        seasons: The seasons of those terms, as in `Periodic`. With `Periodic` transitions they share its seasons.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> model = jaxms.SwitchingRegression(switching="intercept")
        >>> jaxms.sample(model, jaxms.datasets.gnp_growth()).posterior["intercept"].shape
        (64, 1000, 2)
    """

    lags: int | Sequence[int] = 0
    intercept: bool = True
    switching: Switching = None  # type: ignore[assignment]
    seasonal: Sequence[str] | str = ()
    seasons: Seasons | str | None = None

    lag_variable: ClassVar[str | None] = "ar"

    def __post_init__(self) -> None:
        self._set("lags", as_lags(self.lags))
        self._set("intercept", flag("intercept", self.intercept))
        if self.switching is None:
            self._set("switching", ("intercept", "variance") if self.intercept else ("variance",))
        self._set("seasonal", as_terms("seasonal", self.seasonal))
        self._set("seasons", seasonal.as_seasons(self.seasons))
        super().__post_init__()
        check_terms("seasonal", self.seasonal, self.names)
        whole_variables_only(self, "intercept", "variance")
        if self.seasons is not None and not self.seasonal:
            raise InputError(
                "seasons is given, but no term is seasonal: name some in seasonal=, or use Periodic(seasons)."
            )
        if self.seasons is not None and self.periodic:
            raise InputError(
                "Seasonal terms share the seasons of Periodic transitions: give the seasons to Periodic alone."
            )

    @property
    def names(self) -> tuple[str, ...]:
        return present(intercept=self.intercept, ar=self.lags, beta=True, variance=True)

    @property
    def layout(self) -> Layout:
        longest = max(lag_list(self.lags), default=0)
        return Layout(skip=longest, given=longest, reach=longest)

    @property
    def _seasons(self) -> Seasons | None:
        return seasonal.as_seasons(self.seasons or getattr(self.periodic, "seasons", None))

    @property
    def reads(self) -> tuple[str, ...]:
        return ("exog", "seasons") if self.seasonal and self._seasons is None else ("exog",)

    def _calendar(self, data: Observations) -> Calendar | None:
        return seasonal.calendar(self._seasons, data) if self.seasonal else None

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        calendar = self._calendar(data)
        return {
            "lag": lag_list(self.lags),
            "covariate": data.exog_names,
            **({"season": calendar.names} if calendar else {}),
        }

    def _varying(self, data: Observations) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each variable, which of its terms vary by season and which by regime."""
        labels = {
            "intercept": [""] if self.intercept else [],
            "ar": lag_list(self.lags),
            "beta": data.exog_names,
            "variance": [""],
        }
        if not data.exog_names and any(term.startswith("beta") for term in (*self.terms, *self.seasonal)):
            raise InputError("'beta' is to vary, but there are no covariates: pass exog=, or leave 'beta' out.")
        return {
            name: (members("seasonal", self.seasonal, name, terms), members("switching", self.terms, name, terms))
            for name, terms in labels.items()
            if len(terms)
        }

    def variables(self, data: Observations) -> dict[str, Variable]:
        seasons, variables = len(self.coords(data).get("season", [None])), {}
        for name, (by_season, by_regime) in self._varying(data).items():
            support = tied((seasons, by_season), (self.regime_count, by_regime))
            axes = ("season" if by_season.any() else None, "regime" if by_regime.any() else None)
            if name in ("ar", "beta"):
                variables[name] = Variable((*axes, "lag" if name == "ar" else "covariate"), support)
            else:
                variables[name] = Variable(axes, (Real if name == "intercept" else Above)(support.shape[:2]))
        return variables

    def resolved(self, data: Observations) -> Model:
        model = super().resolved(data)
        if isinstance(self.seasons, Seasons):
            return model.replace(seasons=self.seasons.spelled_out(data.times))
        return model

    def _centered(self, data: Observations) -> dict[str, np.ndarray]:
        """Which regressors have a mean that the intercept can absorb."""
        varying = self._varying(data)
        by_season = varying.get("intercept", (False, False))[0]
        absorbed = {
            name: (by_season | ~seasonal) & (self.absorbs("intercept", name) | ~switching) & self.intercept
            for name, (seasonal, switching) in varying.items()
        }
        return {name: absorbed.get(name, np.zeros(0, bool)) for name in ("ar", "beta")}

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        fit, centered = LeastSquares.on(data, lag_list(self.lags)), self._centered(data)
        # Terms that stay uncentred carry the level of their regressors, which the priors must leave room for.
        carried = np.concatenate(
            [fit.y_center * ~centered["ar"], fit.y_scale / fit.x_scale * fit.x_center * ~centered["beta"]]
        )
        reach = fit.y_scale[0] if self.intercept else np.hypot(fit.y_scale[0], fit.y_center[0])
        return {
            "intercept": Centered(fit.y_center[0], np.hypot(WIDTH * reach, np.linalg.norm(carried))),
            "ar": Normal(0, 1),
            "beta": Normal(0, WIDTH * reach / fit.x_scale),
            "variance": fit.variance_prior,
        }

    def check_data(self, data: Observations) -> None:
        check_columns("exog", data.exog[data.position >= self.layout.skip], data.exog_names, constant=self.intercept)
        LeastSquares.on(data, lag_list(self.lags)).check_noise(data.names)

    def equation(self, binding: Binding) -> RegressionEquation:
        data, lags, skip = binding.data, lag_list(self.lags), self.layout.skip
        fit, centered, calendar = LeastSquares.on(data, lags), self._centered(data), self._calendar(data)
        center, scale = fit.y_center[0] * self.intercept, fit.y_scale[0]
        centers = {"ar": center * centered["ar"], "beta": fit.x_center * centered["beta"]}
        slopes = [name for name in centers if name in binding.variables and self.intercept]
        units = Units(
            scale={"beta": scale / fit.x_scale, "variance": np.asarray(scale**2)}
            | ({"intercept": np.full(binding.variables["intercept"].shape, scale)} if self.intercept else {}),
            shift={"intercept": np.asarray(center)},
            centers=centers,
            summed=tuple((name, (-1,)) for name in slopes),
            anchor="intercept",
        )
        means = np.concatenate([(fit.y_center - centers["ar"]) / scale, (fit.x_center - centers["beta"]) / fit.x_scale])
        level = (fit.y_center - center) / scale - fit.slopes @ means
        return RegressionEquation(
            **binding.fields(units, np.array([center]), fit.y_scale),
            lags=lags,
            seasons=len(calendar.names) if calendar else 1,
            lag_offset=(center - centers["ar"])[:, None] / scale,
            exog=binding.pad((data.exog[skip:] - centers["beta"]) / fit.x_scale),
            season=binding.pad(calendar.numbers[skip:]) if calendar else None,
            reference=np.column_stack([level, fit.slopes]),
            residual_variance=fit.residual_variance,
            coefficients=Coefficients.bind(_TERMS, binding.variables, self.priors, units, binding.ordering),
            variances=Variances.bind(binding, scale**2),
        )
