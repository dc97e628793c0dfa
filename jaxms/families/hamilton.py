"""Hamilton's autoregression around a switching mean, as Albert and Chib analyse it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxms.errors import whole_number
from jaxms.families.parts.hamilton_equation import HamiltonEquation
from jaxms.families.parts.least_squares import WIDTH, LeastSquares
from jaxms.families.parts.linear import members, tied
from jaxms.families.parts.stable import refuse_gaps
from jaxms.families.parts.variances import Variances
from jaxms.inputs.columns import check_columns
from jaxms.inputs.observations import Observations
from jaxms.numerics.supports import Above, Real, Stationary
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Centered, Normal, Prior
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import as_lags, initial_treatment, lag_list, present, whole_variables_only
from jaxms.posterior.equation import Layout
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.regime_structure import Switching


@dataclasses.dataclass(frozen=True, kw_only=True)
class HamiltonAR(Model):
    """φ(L)(y_t − μ_{s_t} − x_t'β) = σ_{s_t} e_t, with φ(L) = 1 − Σ_l φ_l L^l stationary.

    The variables are `mean`, `ar`, `beta` and `variance`; all but `beta` can switch, and a switching φ is that of
    s_t. See `Model` for the common arguments.

    Args:
        lags: 0, an order p for lags 1 to p, or a list such as (1, 2, 12).
        initial: "stationary" gives the first p observations their stationary density, Albert and Chib's (1.4).
            "conditional" conditions on them, as statsmodels does. The default is the first, or with Student errors
            the second.
        max_histories: Whole paths are drawn on the K^(p+1) histories of regimes while there are at most this many.
            Beyond that the sampler, still exact, uses a short-memory proposal and single-date updates.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> fit = jaxms.sample(jaxms.HamiltonAR(lags=4), jaxms.datasets.gnp_growth())
        >>> fit.posterior["ar"].dims
        ('chain', 'draw', 'lag')
    """

    lags: int | Sequence[int] = 1
    switching: Switching = ("mean",)
    initial: str | None = None
    max_histories: int = 512

    lag_variable: ClassVar[str | None] = "ar"

    def __post_init__(self) -> None:
        self._set("lags", as_lags(self.lags))
        self._set("max_histories", whole_number("max_histories", self.max_histories))
        super().__post_init__()
        whole_variables_only(self, "mean", "variance")
        members("switching", self.terms, "ar", lag_list(self.lags))
        initial_treatment(self)

    @property
    def names(self) -> tuple[str, ...]:
        return present(mean=True, ar=self.lags, beta=True, variance=True)

    @property
    def switchable(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name != "beta")

    @property
    def reads(self) -> tuple[str, ...]:
        return ("exog",)

    @property
    def _stationary(self) -> bool:
        return bool(self.lags) and initial_treatment(self) == "stationary"

    @property
    def layout(self) -> Layout:
        p = max(lag_list(self.lags), default=0)
        remembers = self.regime_count > 1 and ("mean" in self.terms or (self._stationary and "variance" in self.terms))
        return Layout(
            given=0 if self._stationary else p, memory=p if remembers else 0, reach=p, max_histories=self.max_histories
        )

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        return {"lag": lag_list(self.lags), "covariate": data.exog_names}

    def variables(self, data: Observations) -> dict[str, Variable]:
        lags, (mean_axis, means), (variance_axis, variances) = (
            lag_list(self.lags),
            self.axis("mean"),
            self.axis("variance"),
        )
        variables = {"mean": Variable((mean_axis,), Real((means,)))}
        if lags:
            support = tied((self.regime_count, members("switching", self.terms, "ar", lags)))
            plain = support.ties is None and len(lags) == lags[-1]
            variables["ar"] = Variable((self.axis("ar")[0], "lag"), Stationary(support.shape) if plain else support)
        if data.exog_names:
            variables["beta"] = Variable((None, "covariate"), Real((1, len(data.exog_names))))
        return {**variables, "variance": Variable((variance_axis,), Above((variances,)))}

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        fit = LeastSquares.on(data, lag_list(self.lags))
        crowding = max(1, len(lag_list(self.lags)) / 4)  # or the stable region would all but rule long models out
        return {
            "mean": (Centered if data.exog_names else Normal)(fit.y_center[0], WIDTH * fit.y_scale[0]),
            "ar": Normal(0, 1 / math.sqrt(crowding)),
            "beta": Normal(0, WIDTH * fit.y_scale[0] / fit.x_scale),
            "variance": fit.variance_prior,
        }

    def check_data(self, data: Observations) -> None:
        check_columns("exog", data.exog, data.exog_names, constant=True)
        LeastSquares.on(data, lag_list(self.lags)).check_noise(data.names)

    def equation(self, binding: Binding) -> HamiltonEquation:
        refuse_gaps(binding, "ar")
        data, variables, lags = binding.data, binding.variables, lag_list(self.lags)
        fit = LeastSquares.on(data, lags)
        scale = fit.y_scale[0]
        units = Units(
            scale={
                "mean": np.full(variables["mean"].shape, scale),
                "beta": scale / fit.x_scale,
                "variance": np.asarray(scale**2),
            },
            shift={"mean": fit.y_center},
            centers={"beta": fit.x_center},
            summed=(("beta", (-1,)),) if data.exog_names else (),
            anchor="mean",
        )
        return HamiltonEquation(
            **binding.fields(units, fit.y_center, fit.y_scale),
            lags=lags,
            stationary=self._stationary,
            normal_errors=self.errors == "normal",
            exog=binding.pad((data.exog - fit.x_center) / fit.x_scale),
            levels=Coefficients.bind(("mean", "beta"), variables, self.priors, units, binding.ordering),
            ar=Coefficients.bind(("ar",), variables, self.priors, units),
            variances=Variances.bind(binding, scale**2),
            reference=fit.slopes,
            residual_variance=fit.residual_variance,
        )
