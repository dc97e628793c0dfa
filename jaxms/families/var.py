"""Harris's regime-switching vector autoregression, and its switching-intercept form."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxms.backend import lapack
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, fraction, one_of
from jaxms.families.parts import dummies
from jaxms.families.parts.by_equation import draw_by_equation
from jaxms.families.parts.covariances import Covariances
from jaxms.families.parts.least_squares import WIDTH, LeastSquares
from jaxms.families.parts.linear import LinearEquation, dense_lags, dispersed, wide, with_slopes
from jaxms.families.parts.shrunk import ShrunkCoefficients
from jaxms.families.parts.stable import Quadratics, ar_blocks, refuse_gaps, shrunk_until
from jaxms.inputs.columns import check_columns
from jaxms.inputs.observations import Observations
from jaxms.numerics import linalg, random, steps
from jaxms.numerics.supports import Covariance, Real
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Centered, InverseWishart, Normal, Prior
from jaxms.parameters.shrinkage import Minnesota, SimsZha, hyperpriors
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import as_lags, initial_treatment, lag_list, present, whole_variables_only
from jaxms.posterior.equation import Layout, by_regime
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.regime_structure import Switching

_MANY_COEFFICIENTS = 96  # their factorisation then costs more than all the rest of a sweep


class InterceptEquation(LinearEquation):
    covariances: Covariances

    def arranged(self, xp: Any, values: Params, absent: float) -> Shaped[Array, "1 #K n d"]:
        return with_slopes(xp, values["intercept"], values)[None]

    def roots(self, params: Params) -> Float[Array, "1 #K n n"]:
        return linalg.cholesky(params["covariance"])[None]

    def lag_matrices(self, user: Params) -> Float[Array, "draws #K p n n"]:
        return dense_lags(self, user)

    def draw_covariance(self, key: Key, state: State) -> tuple[State, Float[Array, ""] | float]:
        moments = state.statistics
        scatter = self.scatter(state.params, moments)[0]
        covariance, accepted = self.covariances.draw_given(key, state.params["covariance"], moments.counts[0], scatter)
        return state.having(covariance=covariance), accepted

    def blocks(self) -> tuple[Block, ...]:
        prior = self.coefficients
        coefficients = Block(prior.names[0], self.draw_coefficients, prior.names)
        if "intercept" in prior.names and prior.size > _MANY_COEFFICIENTS and prior.basis is None:
            coefficients = coefficients._replace(cheaper=functools.partial(draw_by_equation, self))
        covariance = Block("covariance", self.draw_covariance, ("covariance",))
        blocks = (coefficients,) if self.variables["covariance"].fixed else (coefficients, covariance)
        return (*blocks, *prior.blocks()) if isinstance(prior, ShrunkCoefficients) else blocks

    def draw_start(self, key: Key) -> Params:
        first, second = random.split(key)
        n, level = len(self.reference), self.coefficients.names[0]
        levels, slopes, variances = dispersed(first, self.reference[:, 1:], self.residual_variance, self.regimes)
        # One factor for all the variables, so that the first regimes are calm and turbulent times.
        variances = self.residual_variance * (variances / self.residual_variance)[:, :1]
        centers = {
            "ar": slopes[:, : len(self.lags) * n].reshape(n, -1, n).swapaxes(0, 1),
            "beta": slopes[:, len(self.lags) * n :],
        }
        start = {
            level: levels[: self.variables[level].shape[0]],
            "covariance": variances[: self.variables["covariance"].shape[0], None] * jnp.eye(n),
        }
        jitter = 0.1 * jnp.sqrt(jnp.min(self.residual_variance)) * random.normal(second, (self.regimes,))
        for name in centers.keys() & self.variables.keys():
            start[name] = (
                centers[name] + jitter[: self.variables[name].shape[0]].reshape(-1, *(1,) * centers[name].ndim) / n
            )
        return start


class MeanEquation(InterceptEquation):
    """B = [(I − ΣA) μ, A]. The opening is the first q observations, under the stationary law of the regime at q."""

    ar: Coefficients
    least_determinant: Float[Array, ""] | None

    def _gain(self, params: Params) -> Float[Array, "#K n n"]:
        return jnp.eye(len(self.reference)) - (params["ar"].sum(axis=1) if self.lags else jnp.zeros((1, 1, 1)))

    def matrices(self, params: Params) -> Float[Array, "1 #K n d"]:
        return with_slopes(jnp, linalg.apply(self._gain(params), params["mean"]), params)[None]

    def _companion(self, ar: Float[Array, "L n n"]) -> Float[Array, "qn qn"]:
        n, order = ar.shape[-1], self.lags[-1]
        dense = jnp.stack([ar[self.lags.index(lag)] if lag in self.lags else 0 * ar[0] for lag in range(1, order + 1)])
        return jnp.concatenate([wide(dense), jnp.eye((order - 1) * n, order * n)])

    def _stable(self, ar: Float[Array, "L n n"]) -> Bool[Array, ""]:
        stable = linalg.is_stable(self._companion(ar))
        if self.least_determinant is None:
            return stable
        powers = np.array([[1.0], [-1.0]]) ** np.array(self.lags)
        determinants = jax.vmap(lapack.determinant)(jnp.eye(ar.shape[-1]) - jnp.tensordot(powers, ar, 1))
        return stable & jnp.all(determinants > self.least_determinant)

    @property
    def cuts_prior(self) -> bool:
        return bool(self.lags)

    def admissible(self, params: Params) -> Bool[Array, ""]:
        return jnp.all(jax.vmap(self._stable)(params["ar"])) if self.lags else True

    def _opening_root(self, params: Params, regime: Int[Array, ""]) -> Float[Array, "qn qn"]:
        companion, covariance = (
            self._companion(by_regime(params["ar"], regime)),
            by_regime(params["covariance"], regime),
        )
        return linalg.cholesky(
            linalg.stationary_covariance(companion, jnp.pad(covariance, (0, len(companion) - len(covariance))))
        )

    def _opening(self, params: Params, regime: Int[Array, ""]) -> Float[Array, ""]:
        root = self._opening_root(params, regime)
        deviations = (self.y[: self.layout.given][::-1] - by_regime(params["mean"], regime)).ravel()
        squares = jnp.sum(linalg.solve_lower(root, deviations) ** 2)
        return -(squares + len(root) * math.log(2 * math.pi)) / 2 - jnp.sum(jnp.log(jnp.diagonal(root)))

    def opening_log_density(self, params: Params) -> Float[Array, "K"]:
        return jax.vmap(lambda regime: self._opening(params, regime))(jnp.arange(self.regimes))

    def draw_opening(self, key: Key, params: Params, regime: Int[Array, ""]) -> Float[Array, "q n"]:
        root = self._opening_root(params, regime)
        return (
            by_regime(params["mean"], regime)
            + (root @ random.normal(key, (len(root),))).reshape(self.layout.given, -1)[::-1]
        )

    def draw_coefficients(self, key: Key, state: State) -> tuple[State, float]:
        """The means. The opening is normal in them, so it joins the conditional and needs no Metropolis step."""
        params, (n, d) = state.params, self.reference.shape
        base = with_slopes(jnp, jnp.zeros((1, n)), params)[None]
        precisions, shifts = self.quadratic(params, state.statistics, base, self._gain(params), jnp.eye(1, d))
        if self.layout.opening:
            order, own = self.layout.given, (jnp.arange(self.regimes) == state.path[0])[:, None]
            stacked = jnp.concatenate([jnp.tile(jnp.eye(n), order), self.y[:order][::-1].reshape(1, -1)])
            whitened = linalg.solve_lower(self._opening_root(params, state.path[0]), stacked)
            cross = whitened[:-1] @ whitened.T
            precisions, shifts = precisions + own[..., None] * cross[:, :-1], shifts + own * cross[:, -1]
        index = self.each_cell(self.coefficients.positions["mean"][None])
        return state.having(**self.coefficients.draw_by_cell(key, index, precisions, shifts, params)), 1.0

    def ar_conditional(self, state: State) -> Quadratics:
        mean, d = state.params["mean"], self.reference.shape[1]
        right = jnp.eye(d)[1:] - jnp.tile(mean, len(self.lags))[..., None] * jnp.eye(d)[0]
        terms = self.quadratic(state.params, state.statistics, mean[..., None] * jnp.eye(d)[0], None, right)
        return Quadratics(self.each_cell(wide(self.ar.positions["ar"])[None]), *terms)

    def ar_tilt(self, state: State, ar: Float[Array, "L n n"], regime: Int[Array, ""]) -> Float[Array, ""]:
        tilt = jnp.zeros(())
        if self.layout.opening:
            own = (state.path[0] == regime) | (len(state.params["ar"]) == 1)
            tilt = jnp.where(own, self._opening({**state.params, "ar": ar[None]}, state.path[0]), 0)
        return jnp.where(self._stable(ar), tilt, -jnp.inf)

    def draw_covariance(self, key: Key, state: State) -> tuple[State, Float[Array, ""] | float]:
        """Harris's Metropolis step: only the first regime's covariance meets the opening."""
        if not self.layout.opening:
            return super().draw_covariance(key, state)
        first, second = random.split(key)
        current, drawn = state.params["covariance"], super().draw_covariance(first, state)[0].params["covariance"]
        new, old = jax.vmap(lambda value: self._opening({**state.params, "covariance": value}, state.path[0]))(
            jnp.stack([drawn, current])
        )
        regimes = self.variables["covariance"].own_path
        own = (regimes(jnp.arange(len(current))) == regimes(state.path[0])) | (len(current) == 1)
        covariance, accepted = steps.metropolis(second, new - old, drawn, jnp.where(own[:, None, None], current, drawn))
        return state.having(covariance=covariance), accepted

    def blocks(self) -> tuple[Block, ...]:
        return (*ar_blocks(self.ar, self.ar_conditional, self.ar_tilt), *super().blocks())

    def draw_start(self, key: Key) -> Params:
        start = super().draw_start(key)
        return (
            {**start, "ar": shrunk_until(lambda ar: self.admissible({"ar": ar}), start["ar"])} if self.lags else start
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingVAR(Model):
    """y_t − μ_s = Σ_l A_{l,s} (y_{t−l} − μ_s) + e_t, with e_t ~ N(0, Ω_s), s = s_t, and each regime stable.

    The variables are `mean`, `ar` and `covariance`. With `form="intercept"` the equation is
    y_t = c_s + Σ_l A_{l,s} y_{t−l} + B_s x_t + e_t, with `intercept` and `beta` and no stability restriction.
    `order_by` takes a column's name, as in "covariance[gdp]" or "mean[gdp]"; without one it means the first column.
    See `Model` for the common arguments.

    Args:
        lags: 0, an order q for lags 1 to q, or a list.
        switching: By default the covariance, the mean or intercept, and the coefficients.
        form: "mean", which is Harris's, or "intercept".
        initial: "stationary" gives the first q observations the stationary density of the regime at q.
            "conditional" conditions on them. The default is the first, for the mean form with normal errors.
        min_determinant: Harris's optional floor on det(I − Σ_l z^l A_l) at z = ±1, which keeps the means identified.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> changes = jaxms.datasets.macro()[["tbill_rate", "unemployment"]].diff()
        >>> fit = jaxms.sample(jaxms.SwitchingVAR(switching="covariance"), changes)
        >>> fit.posterior["covariance"].shape[2:]
        (2, 2, 2)
    """

    lags: int | Sequence[int] = 1
    switching: Switching = None  # type: ignore[assignment]
    form: str = "mean"
    initial: str | None = None
    min_determinant: float | None = None

    multivariate: ClassVar[bool] = True
    scale_variable: ClassVar[str | None] = "covariance"
    lag_variable: ClassVar[str | None] = "ar"

    def __post_init__(self) -> None:
        self._set("lags", as_lags(self.lags))
        one_of("form", self.form, ("mean", "intercept"))
        if self.switching is None:
            self._set("switching", ("covariance", self.form, *present(ar=self.lags)))
        super().__post_init__()
        whole_variables_only(self, *self.names)
        if self.min_determinant is not None:
            self._set("min_determinant", fraction("min_determinant", self.min_determinant))
        if self.form == "intercept" and (self.initial == "stationary" or self.min_determinant is not None):
            raise InputError(
                "The intercept form need not be stable, so it has no stationary start or min_determinant: use "
                "form='mean'."
            )
        if self.form == "mean" and isinstance(self.priors.get("ar"), SimsZha):
            raise InputError("SimsZha's dummies are for levels, which need not be stable: give form='intercept'.")
        initial_treatment(self)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.switchable, *hyperpriors(self.priors))

    @property
    def switchable(self) -> tuple[str, ...]:
        return (self.form, *present(ar=self.lags, beta=self.form == "intercept"), "covariance")

    @property
    def reads(self) -> tuple[str, ...]:
        return ("exog",) if self.form == "intercept" else ()

    @property
    def layout(self) -> Layout:
        order = max(lag_list(self.lags), default=0)
        opening = order > 0 and initial_treatment(self, stationary_possible=self.form == "mean") == "stationary"
        return Layout(skip=order - 1 if opening else order, given=order, opening=opening, reach=order)

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        columns = dict.fromkeys(("column", "lagged_column", "other_column"), data.names)
        return {"lag": lag_list(self.lags), "covariate": data.exog_names, **columns}

    def variables(self, data: Observations) -> dict[str, Variable]:
        if "beta" in self.terms and not data.exog_names:
            raise InputError("'beta' is to switch, but there are no covariates: pass exog=, or leave 'beta' out.")
        coords, variables = self.coords(data), {}
        dims = {
            "ar": ("lag", "column", "lagged_column"),
            "beta": ("column", "covariate"),
            "covariance": ("column", "other_column"),
        }
        for name in self.switchable:
            (axis, size), own = self.axis(name), dims.get(name, ("column",))
            shape = (size, *(len(coords[dim]) for dim in own))
            if math.prod(shape):
                variables[name] = Variable((axis, *own), Covariance(shape) if name == "covariance" else Real(shape))
        return variables | dummies.hyperparameters(self.priors)

    def _minnesota(self, prior: Minnesota, data: Observations) -> Normal:
        lags, n = np.array(lag_list(self.lags)), len(data.names)
        sigma = dummies.own_scales(data, lag_list(self.lags))
        relative = np.where(np.eye(n), 1, prior.cross * sigma[:, None] / sigma)
        lags, own_lag = lags[:, None, None], dummies.by_variable(prior, "own_lag", n)
        return Normal((lags == 1) * np.diag(own_lag), prior.tightness * relative / lags**prior.decay)

    def resolved(self, data: Observations) -> Model:
        model = super().resolved(data)
        if isinstance(prior := model.priors.get("ar"), Minnesota):
            return model.replace(priors={**model.priors, "ar": self._minnesota(prior, data)})
        if isinstance(prior, SimsZha):
            return model.replace(priors={**model.priors, "ar": dummies.spelled_out(prior, data, lag_list(self.lags))})
        return model

    def _centered(self, name: str) -> bool:
        return self.form == "mean" or name not in self.terms or self.absorbs("intercept", name)

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        fit = LeastSquares.on(data, lag_list(self.lags))
        ratios = {"ar": fit.y_center / fit.y_scale, "beta": fit.x_center / fit.x_scale}
        carried = sum(np.sum(ratio**2) for name, ratio in ratios.items() if not self._centered(name))
        return {
            "mean": Normal(fit.y_center, WIDTH * fit.y_scale),
            "intercept": Centered(fit.y_center, np.sqrt(WIDTH**2 + carried) * fit.y_scale),
            "ar": Minnesota(),
            "beta": Normal(0, WIDTH * fit.y_scale[:, None] / fit.x_scale),
            "covariance": InverseWishart(len(data.names) + 3, fit.noise_variance),
            **hyperpriors(self.priors),
        }

    def check_data(self, data: Observations) -> None:
        check_columns("exog", data.exog[data.position >= self.layout.skip], data.exog_names, constant=True)
        LeastSquares.on(data, lag_list(self.lags)).check_noise(data.names)

    def equation(self, binding: Binding) -> InterceptEquation:
        refuse_gaps(binding, *present(covariance=True, ar=self.form == "mean"))
        data, variables, lags, skip = binding.data, binding.variables, lag_list(self.lags), self.layout.skip
        fit = LeastSquares.on(data, lags)
        scale, centers = (
            fit.y_scale,
            {"ar": fit.y_center * self._centered("ar"), "beta": fit.x_center * self._centered("beta")},
        )
        summed = {"ar": (-3, -1), "beta": (-1,)} if self.form == "intercept" else {}
        units = Units(
            scale={
                self.form: np.broadcast_to(scale, variables[self.form].shape),
                "ar": scale[:, None] / scale,
                "beta": scale[:, None] / fit.x_scale,
                "covariance": scale[:, None] * scale,
            },
            shift={self.form: fit.y_center},
            centers=centers,
            summed=tuple((name, axes) for name, axes in summed.items() if name in variables),
            anchor=self.form,
        )
        lag_offset = np.tile((fit.y_center - centers["ar"]) / scale, (len(lags), 1))
        means = np.concatenate([lag_offset.ravel(), (fit.x_center - centers["beta"]) / fit.x_scale])
        if isinstance(prior := self.priors.get("ar"), SimsZha):
            coefficients: Coefficients = ShrunkCoefficients.of(binding, prior, units, lags)
        else:
            linear = ("mean",) if self.form == "mean" else ("intercept", "ar", "beta")
            coefficients = Coefficients.bind(linear, variables, self.priors, units, binding.ordering)
        fields: dict[str, Any] = binding.fields(units, fit.y_center, scale) | {
            "lags": lags,
            "seasons": 1,
            "season": None,
            "lag_offset": lag_offset,
            "exog": binding.pad((data.exog[skip:] - centers["beta"]) / fit.x_scale),
            "reference": np.column_stack([-fit.slopes @ means, fit.slopes]),
            "residual_variance": fit.residual_variance,
            "coefficients": coefficients,
            "covariances": Covariances.bind(binding, units.scale["covariance"]),
        }
        if self.form == "intercept":
            return InterceptEquation(**fields)
        floor = None if self.min_determinant is None else np.asarray(self.min_determinant)
        return MeanEquation(
            **fields, ar=Coefficients.bind(("ar",), variables, self.priors, units), least_determinant=floor
        )
