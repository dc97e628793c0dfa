"""Several series that share one factor, whose mean switches (Chauvet, 1998; Kim and Nelson, 1998)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from jaxms.errors import InputError, one_of, whole_number
from jaxms.families.parts.factor_blocks import FactorEquation, Group
from jaxms.families.parts.factor_latent import FactorOutliers, LatentFactor
from jaxms.families.parts.factor_system import FACTOR
from jaxms.families.parts.latent_states import FilteredErrors, filter_layout, seen_entries
from jaxms.inputs import quarters
from jaxms.inputs.growth import looks_like_levels, noise_sd
from jaxms.inputs.observations import Observations
from jaxms.numerics.supports import Above, Real, Stationary
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.priors import InverseGamma, Normal, Prior, require
from jaxms.parameters.restrictions import restricted
from jaxms.parameters.variables import Variable
from jaxms.posterior import arguments
from jaxms.posterior.equation import Layout
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.observation import ObservationLaw
from jaxms.posterior.options import KnownRegimes, Option, VisitAll
from jaxms.posterior.regime_structure import Switching

_MOST_HISTORIES = 1024  # of regimes, in the filter that draws the path given the factor
_QUARTILES, _FARTHEST = 1.349, 4.0  # of a standard normal law apart; and where scores are clipped
_PINNED = 0.01  # the prior sd of the anchor's intercept, in sds of its series
_REPEATS, _LISTED = 0.9, 6  # a correlation, and how many such pairs a caution names
_LEAST_VALUES = 2  # of a series, beyond the order of its errors


class Pattern(NamedTuple):
    """Where the series have values."""

    quarterly: Bool[np.ndarray, "n"]
    seen: Bool[np.ndarray, "T n"]
    due: Bool[np.ndarray, "T n"]
    begun: Bool[np.ndarray, "T n"]  # due, and not before the series' first value
    span: Bool[np.ndarray, "T n"]  # begun, and not after its last value in the sample

    @property
    def holes(self) -> Bool[np.ndarray, "T n"]:
        return self.span & ~self.seen


class _Sizes(NamedTuple):
    """Of each series in the sample, little moved by outliers. With no data they are those of standard normal ones."""

    means: Float[np.ndarray, "n"]
    sds: Float[np.ndarray, "n"]
    noises: Float[np.ndarray, "n"]
    correlations: Float[np.ndarray, "n n"]
    component: Float[np.ndarray, "n"]  # correlations with the first principal component, most of them positive

    @classmethod
    def of(cls, data: Observations) -> "_Sizes":
        y = data.y[: data.sample_length]
        columns = [own if len(own := column[~np.isnan(column)]) else np.zeros(1) for column in y.T]
        means = np.array([own.mean() for own in columns])
        sds = np.array([np.ptp(np.quantile(own, [0.25, 0.75])) / _QUARTILES or own.std() or 1.0 for own in columns])
        scores = np.nan_to_num(np.clip((y - means) / sds, -_FARTHEST, _FARTHEST))
        scores /= np.maximum(np.linalg.norm(scores, axis=0), 1)
        values, vectors = np.linalg.eigh(correlations := scores.T @ scores)
        component = vectors[:, -1] * np.sqrt(values[-1]) if scores.any() else np.full(len(sds), 0.5)
        signs = np.sign(component)
        noises = np.array(list(map(noise_sd, columns)))
        return cls(means, sds, noises, correlations, component * np.sign(signs.sum() + signs[0] / 2))


def _any_later(marks: Bool[np.ndarray, "T n"]) -> Bool[np.ndarray, "T n"]:
    return np.cumsum(marks[::-1], axis=0)[::-1] > 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingFactor(Model):
    """y_it = a_i + λ_i f_t + e_it, with f_t = μ_s + c_t, where c and each e_i are stationary autoregressions.

    The variables are the factor's `mean` μ and `ar`, and each series' `intercept` a, `loading` λ, `error_ar` and
    `error_variance`. The series may start and end at different dates, and have gaps. `fit.states()` gives the factor.

    The factor's shocks have a variance of one, which sets its scale. If `variance` switches, that holds in the first
    regime. Its sign is set by the `anchor`, which rises with it. Its level is set by the prior, which holds the
    anchor's intercept at that series' mean, so the factor averages about zero. With `errors="outliers"`, one scale
    multiplies all the shocks of a date. The sampler is exact; whatever needs a filter says that it is approximate.
    See `Model` for the common arguments.

    Args:
        lags: The order of the factor's autoregression.
        error_lags: That of each series' own errors.
        quarterly: The columns of a monthly table that hold growth from quarter to quarter, once in each. They load on
            (f_t + 2 f_{t−1} + 3 f_{t−2} + 2 f_{t−3} + f_{t−4}) / 3, and their errors go from quarter to quarter.
        anchor: The column whose loading is positive. By default it is the closest to the first principal component.
        max_histories: How many histories of regimes the approximate filter tracks. By default it is Kim's, with K².

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> macro = jaxms.datasets.macro()
        >>> indicators = pd.concat([100 * np.log(macro["real_gdp"]), -macro["unemployment"]], axis=1).diff()
        >>> factor = jaxms.sample(jaxms.SwitchingFactor(lags=0, error_lags=1), indicators, chains=16)
        >>> factor.posterior["loading"].dims[2:]
        ('column',)
    """

    lags: int = 2
    error_lags: int = 2
    quarterly: Sequence[str] | str = ()
    anchor: str | None = None
    max_histories: int | None = None
    switching: Switching = ("mean",)
    multivariate: ClassVar[bool] = True
    scale_variable: ClassVar[str | None] = None
    lag_variable: ClassVar[str | None] = "ar"
    state_names: ClassVar[tuple[str, ...]] = (FACTOR,)
    options: ClassVar[tuple[type[Option], ...]] = (LatentFactor, KnownRegimes, VisitAll)
    deepens: ClassVar[bool] = False  # whether an outlier's scale multiplies μ too, which needs lags=0

    def __post_init__(self) -> None:
        for name in ("lags", "error_lags"):
            self._set(name, whole_number(name, getattr(self, name), 0))
        if self.max_histories is not None:
            self._set("max_histories", whole_number("max_histories", self.max_histories))
        self._set("quarterly", arguments.as_terms("quarterly", self.quarterly or ()))
        if self.errors == "student":
            raise InputError("SwitchingFactor does not offer errors='student': give errors='outliers'.")
        super().__post_init__()
        arguments.whole_variables_only(self, *self.switchable)
        if self.regime_count ** (self.lags + 1) > _MOST_HISTORIES:
            raise InputError(
                f"{self.regime_count} regimes and lags={self.lags} make more than {_MOST_HISTORIES} histories of "
                "regimes: give fewer of either."
            )

    @property
    def observation_law(self) -> type[ObservationLaw]:
        return FactorOutliers if self.errors == "outliers" else FilteredErrors

    @property
    def names(self) -> tuple[str, ...]:
        optional = arguments.present(ar=self.lags, variance=self.process_of("variance"), error_ar=self.error_lags)
        return ("mean", "intercept", "loading", "error_variance", *optional)

    @property
    def switchable(self) -> tuple[str, ...]:
        return ("mean", "variance")

    @property
    def layout(self) -> Layout:
        return filter_layout(
            self.regime_count, self.max_histories, exact=self.regime_count == 1 and self.errors == "normal"
        )

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        return {"column": data.names, "lag": range(1, self.lags + 1), "error_lag": range(1, self.error_lags + 1)}

    def variables(self, data: Observations) -> dict[str, Variable]:
        count, (mean_axis, means), (variance_axis, variances) = len(data.names), *map(self.axis, self.switchable)
        variables = {
            "mean": Variable((mean_axis,), Real((means,))),
            "ar": Variable(("lag",), Stationary((self.lags,))),
            "variance": Variable((variance_axis,), Above((variances,))),
            "intercept": Variable(("column",), Real((count,))),
            "loading": Variable(("column",), Real((count,))),
            "error_ar": Variable(("column", "error_lag"), Stationary((count, self.error_lags))),
            "error_variance": Variable(("column",), Above((count,))),
        }
        if process := self.process_of("variance"):
            variables["variance"] = restricted("variance", variables["variance"], np.where(process.members, np.nan, 1))
        return {name: variable for name, variable in variables.items() if name in self.names}

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        sizes, is_anchor = _Sizes.of(data), np.array(data.names) == self.anchor
        priors: dict[str, Prior] = {
            "mean": Normal(0, 2),
            "variance": InverseGamma(2, 2),
            "intercept": Normal(sizes.means, np.where(is_anchor, _PINNED, 1) * sizes.sds),
            "loading": Normal(0, sizes.sds),
            "error_variance": InverseGamma(2, sizes.noises**2 / 4),
        }
        orders = {"ar": self.lags, "error_ar": self.error_lags}
        return priors | {name: Normal(0, 0.5 / np.arange(1, order + 1)) for name, order in orders.items() if order}

    def columns_in(self, params: Any) -> Any:
        loading: Any = params.get("loading") if isinstance(params, Mapping) else None
        if isinstance(loading, xr.DataArray) and "column" in loading.coords:
            return loading["column"].to_numpy()
        if isinstance(loading, Mapping | pd.Series):
            return list(loading.keys())
        return np.shape(loading)[-1] if np.ndim(loading) else None

    def arranged(self, data: Observations) -> Observations:
        return quarters.at_quarter_ends(data, self.quarterly)

    def resolved(self, data: Observations) -> Model:
        monthly = ~np.isin(data.names, self.quarterly)
        if not monthly.any():
            raise InputError(
                "Every column is in quarterly=: give a table with a row for each quarter, and leave it out."
            )
        anchor = self.anchor or data.names[np.argmax(np.where(monthly, _Sizes.of(data).component, -np.inf))]
        order_by, process = self.order_by, self.process_of("variance")
        if order_by is None and process and process.size > 1 and not data.known_regimes:
            order_by = self.terms_of(process)[0]  # with one variance fixed, the core sees no symmetry to break
        return Model.resolved(self.replace(anchor=one_of("anchor", anchor, data.names), order_by=order_by), data)

    def pooled(self) -> Model:
        raise InputError(
            f"{type(self).__name__} cannot be combined with sequences=: put series that share a factor in the columns "
            "of one table, or fit each table with sample_many."
        )

    def check_data(self, data: Observations) -> None:
        if len(data.names) < 2:
            raise InputError("A factor needs several series that share it: give a table, or use HamiltonAR for one.")
        for name in set(quarters.spaced_like_quarters(data)) - set(self.quarterly):
            raise InputError(f"{name!r} has values only in every third row: give quarterly=[{name!r}].")
        for name, count in zip(data.names, np.sum(~np.isnan(data.y), axis=0), strict=True):
            if count < self.error_lags + _LEAST_VALUES:
                raise InputError(
                    f"{name!r} has {count} values, too few for error_lags={self.error_lags}: leave it out."
                )

    def cautions(self, data: Observations) -> tuple[str, ...]:
        cautions = []
        if names := [name for name, column in zip(data.names, data.y.T, strict=True) if looks_like_levels(column)]:
            cautions.append(
                f"{', '.join(map(repr, names))} may hold levels, and the model takes every series to be stationary. "
                "For a series with a trend, give 100 * np.log(y).diff(), or --transform logdiff."
            )
        pairs = np.argwhere(np.triu(np.abs(_Sizes.of(data).correlations), 1) > _REPEATS)[:_LISTED]
        if listed := "; ".join(f"{data.names[first]!r} and {data.names[second]!r}" for first, second in pairs):
            cautions.append(
                f"Some series all but repeat one another, with a correlation above {_REPEATS}: {listed}. Only the "
                "factor can explain that, so it may follow them and ignore the others. Keep one of each such pair."
            )
        return tuple(cautions)

    def pattern(self, data: Observations) -> Pattern:
        quarterly, rows = np.isin(data.names, self.quarterly), np.arange(len(data))[:, None]
        due = np.ones(data.y.shape, bool)
        if self.quarterly:
            due = ~quarterly | (
                quarters.quarter_ends(data, self.quarterly)[:, None] & (rows >= quarters.EARLIER_MONTHS)
            )
        seen = seen_entries(data) & due
        begun = due & (np.cumsum(seen, axis=0) > 0)
        return Pattern(quarterly, seen, due, begun, begun & _any_later(seen & (rows < data.sample_length)))

    def _tracked(self, data: Observations, pattern: Pattern) -> Int[np.ndarray, "tracked"]:
        """A ragged end needs no states, unless it is an update's, whose forecasts start from the filter."""
        gaps = pattern.begun & ~pattern.seen & (_any_later(~np.isnan(data.y)) | bool(data.updated))
        return np.flatnonzero((gaps.any(axis=0) | pattern.quarterly) & bool(self.error_lags))

    def equation(self, binding: Binding) -> FactorEquation:
        data, pad = binding.data, binding.pad
        pattern, sizes, priors = self.pattern(data), _Sizes.of(data), []
        for name in self.names:
            require(name, self.priors[name], InverseGamma if name.endswith("variance") else Normal)
            priors.append(IndependentPrior.bind(name, binding.variables[name], self.priors[name]))
        holes, anchor = pad(pattern.holes), data.names.index(str(self.anchor))
        kinds = list(zip(pattern.quarterly.tolist(), (holes.sum(axis=0) > 0).tolist(), strict=True))
        groups = [Group(tuple(i for i, own in enumerate(kinds) if own == kind), *kind) for kind in sorted(set(kinds))]
        numbers = np.where(holes, np.cumsum(holes).reshape(holes.shape) - 1, holes.sum())
        holey = [column for group in groups if group.has_holes for column in group.columns]
        component = sizes.component * (np.sign(sizes.component[anchor]) or 1)
        component[anchor] = max(component[anchor], 0.1)
        return FactorEquation(
            **binding.fields(),
            other_priors=tuple(priors),
            seen=pad(pattern.seen),
            due=pad(pattern.due),
            age=pad(np.minimum(np.cumsum(pattern.begun, axis=0) - pattern.begun, self.error_lags)),
            span=pad(pattern.span),
            hole_numbers=numbers,
            hole_places=np.argsort(numbers[:, holey], axis=None)[: holes.sum()],
            firsts=np.argmax(pattern.begun, axis=0),
            typical=np.stack([component * sizes.sds / np.where(pattern.quarterly, 3, 1), sizes.sds**2]),
            quarterly=tuple(pattern.quarterly.tolist()),
            tracked=tuple(self._tracked(data, pattern).tolist()),
            groups=tuple(groups),
            anchor=np.asarray(anchor),
            deepens=self.deepens,
        )
