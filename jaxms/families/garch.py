"""Markov-switching GARCH in the form of Haas, Mittnik and Paolella (2004)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxms.errors import InputError, flag, one_of
from jaxms.families.parts.garch_equation import GarchEquation
from jaxms.families.parts.garch_forms import FORMS, MOST_PERSISTENCE, WEIGHTS
from jaxms.families.parts.least_squares import WIDTH, LeastSquares
from jaxms.families.parts.linear import members, tied
from jaxms.families.parts.stable import refuse_gaps
from jaxms.families.parts.variances import Variances
from jaxms.inputs import dates
from jaxms.inputs.columns import check_columns
from jaxms.inputs.observations import Observations
from jaxms.numerics.supports import Real
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Centered, Normal, Prior, Uniform, require
from jaxms.parameters.processes import Process
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import as_lags, lag_list, present, whole_variables_only
from jaxms.posterior.equation import Layout
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.observation.unit import OF_UNIT_VARIANCE, UnitErrors
from jaxms.posterior.regime_structure import Switching


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingGARCH(Model):
    """y_t = c_s + Σ_l φ_l y_{t−l} + x_t'b_s + √h_{s,t} z_t, with s = s_t.

    Every regime k updates its own variance at every date, from its own error e = √h z at the date before::

        garch, gjr:  h_{k,t} = ω_k + (α_k + γ_k 1{e < 0}) e² + β_k h_{k,t−1}
        egarch:      ln h_{k,t} = ω_k + α_k (|z| − E|z|) + γ_k z + β_k ln h_{k,t−1}

    The variables are `intercept`, `ar`, `slope` (b), `alpha`, `gamma`, `beta` and the long-run `variance`. That is
    ω / (1 − α − γ/2 − β), or in an EGARCH exp(ω / (1 − β)). A fit also has `omega`, and parameters may give that in
    place of `variance`. Each h starts from its long-run level at the first error, which is not scored. The errors z
    have a variance of one, whatever their law. Those are MSGARCH's conventions. See `Model` for the common arguments.

    Args:
        form: "garch", "gjr" (Glosten, Jagannathan and Runkle) or "egarch" (Nelson).
        asymmetric: Whether there is a γ. By default the last two forms have one.
        errors: As for any model, or "skewed": Fernández and Steel's Student errors, with `df` and `skew`.
        intercept: Whether there is one.
        lags: 0, an order p for lags 1 to p, or a list. The coefficients are common to the regimes.
        switching: By default the whole variance equation. "intercept", "slope", single terms such as "slope[rate]",
            and the parameters of the errors can switch too.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> returns = 100 * np.log(jaxms.datasets.oil_price()["2015":"2016"]).diff()
        >>> fit = jaxms.sample(jaxms.SwitchingGARCH(form="gjr", errors="student"), returns, chains=16)
        >>> print(fit.forecast(1).risk(0.01)["value_at_risk"].item() < 0)
        True
    """

    form: str = "garch"
    asymmetric: bool | None = None
    intercept: bool = True
    lags: int | Sequence[int] = 0
    switching: Switching = None  # type: ignore[assignment]

    linear: ClassVar[bool] = False
    lag_variable: ClassVar[str | None] = "ar"
    dated_results: ClassVar[tuple[str, ...]] = ("volatility",)

    def __post_init__(self) -> None:
        is_plain = one_of("form", self.form, FORMS) == "garch"
        self._set("asymmetric", not is_plain if self.asymmetric is None else flag("asymmetric", self.asymmetric))
        if self.form == "gjr" and not self.asymmetric:
            raise InputError("form='gjr' is the asymmetric GARCH: give asymmetric=True, or form='garch'.")
        self._set("intercept", flag("intercept", self.intercept))
        self._set("lags", as_lags(self.lags))
        if self.switching is None:
            self._set("switching", self._variance_equation)
        super().__post_init__()
        whole_variables_only(self, "intercept", *self._variance_equation)

    @property
    def _variance_equation(self) -> tuple[str, ...]:
        return present(variance=True, alpha=True, gamma=self.asymmetric, beta=True)

    @property
    def _omega_terms(self) -> tuple[str, ...]:
        return tuple(name for name in self._variance_equation if name in FORMS[self.form].omega_terms)

    @property
    def names(self) -> tuple[str, ...]:
        return (*present(intercept=self.intercept, ar=self.lags, slope=True), *self._variance_equation)

    @property
    def switchable(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name != "ar")

    @property
    def reads(self) -> tuple[str, ...]:
        return ("exog",)

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        return {"lag": lag_list(self.lags), "covariate": data.exog_names}

    @property
    def observation_law(self) -> type[UnitErrors]:
        return OF_UNIT_VARIANCE[self.errors]

    @property
    def layout(self) -> Layout:
        given = max(lag_list(self.lags), default=0) + 1
        return Layout(skip=given, given=given, reach=None)

    def _switching_slopes(self, data: Observations) -> Bool[np.ndarray, "X"]:
        if not data.exog_names and self.process_of("slope"):
            raise InputError("'slope' is to switch, but there are no covariates: pass exog=, or leave 'slope' out.")
        return members("switching", self.terms, "slope", data.exog_names)

    def variables(self, data: Observations) -> dict[str, Variable]:
        form, (axis, size), variables = FORMS[self.form], self.axis("intercept"), {}
        if self.intercept:
            variables["intercept"] = Variable((axis,), Real((size,)))
        if self.lags:
            variables["ar"] = Variable((None, "lag"), Real((1, len(lag_list(self.lags)))))
        if len(switches := self._switching_slopes(data)):
            variables["slope"] = Variable((self.axis("slope")[0], "covariate"), tied((self.regime_count, switches)))
        variables |= {name: form.variable(name, *self.axis(name)) for name in self._variance_equation}
        omega = form.variable("omega", *max(map(self.axis, self._omega_terms), key=lambda own: bool(own[0])))
        return variables | {"omega": dataclasses.replace(omega, role="derived", stands_for="variance")}

    def process_of(self, name: str) -> Process | None:
        """ω goes by the joint regimes, unless all that it is made of switch together."""
        if name != "omega":
            return super().process_of(name)
        owners = set(map(self.process_of, self._omega_terms)) - {None}
        return owners.pop() if len(owners) == 1 else None

    def _absorbed(self, data: Observations) -> Float[np.ndarray, "X"]:
        """The part of the covariates' means that the intercept can take up."""
        is_centered = (self.absorbs("intercept", "slope") | ~self._switching_slopes(data)) & self.intercept
        return LeastSquares.on(data, lag_list(self.lags)).x_center * is_centered

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        fit = LeastSquares.on(data, lag_list(self.lags))
        width, carried = WIDTH * fit.y_scale[0], fit.y_scale / fit.x_scale * (fit.x_center - self._absorbed(data))
        kind = Centered if self.lags or data.exog_names else Normal
        return {
            "intercept": kind(fit.y_center[0], np.linalg.norm([width, *carried])),
            "ar": Normal(0, 1),
            "slope": Normal(0, width / fit.x_scale),
            "variance": fit.variance_prior,
            **FORMS[self.form].default_priors(),
        }

    def check_data(self, data: Observations) -> None:
        check_columns("exog", data.exog[data.position >= self.layout.skip], data.exog_names, constant=self.intercept)
        LeastSquares.on(data, lag_list(self.lags)).check_noise(data.names)

    def equation(self, binding: Binding) -> GarchEquation:
        data, variables, form = binding.data, binding.variables, FORMS[self.form]
        _refuse_missing(data)
        refuse_gaps(binding, *WEIGHTS)
        fit, absorbed = LeastSquares.on(data, lag_list(self.lags)), self._absorbed(data)
        center = fit.y_center * self.intercept
        scale = np.hypot(fit.y_scale, fit.y_center - center)
        units = Units(
            scale={
                "intercept": np.full(self.axis("intercept")[1], scale[0]),
                "slope": scale / fit.x_scale,
                "variance": scale**2,
            },
            shift={"intercept": center},
            centers={"ar": center, "slope": absorbed},
            summed=tuple((name, (-1,)) for name in ("ar", "slope") if name in variables),
            anchor="intercept",
        )
        stated = {name: self.priors[name] for name in WEIGHTS if name in variables}
        for name, prior in stated.items():
            require(name, prior, Uniform, Normal)
        weights = tuple(IndependentPrior.bind(name, variables[name], prior) for name, prior in stated.items())
        if form.persistence({prior.name: prior.low for prior in weights}) >= MOST_PERSISTENCE:
            raise InputError("The priors leave alpha + gamma / 2 + beta no values below one: lower their bounds.")
        assert isinstance(binding.observation, UnitErrors)
        return GarchEquation(
            **binding.fields(units, center, scale),
            form=form,
            lags=lag_list(self.lags),
            exog=binding.pad((data.exog[self.layout.skip - 1 :] - absorbed) / fit.x_scale),
            mean=Coefficients.bind(("intercept", "ar", "slope"), variables, self.priors, units),
            variances=Variances.bind(binding, scale[0] ** 2),
            other_priors=weights,
            law=binding.observation,
        )


def _refuse_missing(data: Observations) -> None:
    missing = np.isnan(data.y[: data.sample_length, 0])
    if missing.any() and not missing.all():
        raise InputError(
            f"SwitchingGARCH cannot be combined with missing values, as at {dates.label(data.index[missing][0])}: "
            "every later variance would depend on them. If markets were closed, drop those dates with y.dropna()."
        )
