"""Counts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import gammaincc, gammaln, ndtr, xlogy
from jaxtyping import Float

from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, flag, suggestion
from jaxms.families.parts.discrete import DiscreteLaw, DiscreteModel, IndexEquation, refuse_values
from jaxms.hmm.statistics import sums_by_cell
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations
from jaxms.inputs.regimes import ONLY_PROCESS
from jaxms.numerics import random
from jaxms.numerics.supports import Above
from jaxms.parameters.priors import Gamma, Prior, require
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import as_terms, order_terms
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.regime_structure import Switching
from jaxms.spec import FrozenMap

_STIRLING = 100  # from this count on, three terms of the series are exact to rounding
_TEMME = 200  # from this count on, three terms of his expansion give the cdf to about 1e-11
# The Taylor series of its coefficients c_0, c_1 and c_2 in η, highest power first (DLMF 8.12).
_TEMME_SERIES = (
    (1 / 25515, -139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3),
    (1 / 4860, -77 / 77760, 1 / 378, -1 / 288, -1 / 540),
    (1 / 1296, -139 / 51840, 25 / 6048),
)


def _log_peak(y: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Pr(y) at the rate y. Its terms would cancel for large counts, so Stirling's series takes over."""
    large = jnp.maximum(y, _STIRLING)
    series = -jnp.log(2 * math.pi * large) / 2 - (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    return jnp.where(y < _STIRLING, xlogy(y, y) - y - gammaln(y + 1), series)


def _cdf(count: Float[Array, "..."], log_rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """Q(a, rate), for a = count + 1. The usual series takes √a terms, so Temme's uniform expansion takes over:

    Q = Φ(−η √a) + exp(−a η² / 2) Σ c_k(η) a^−k / √(2π a), with μ = rate / a − 1 and η² / 2 = μ − log(1 + μ).
    """
    large, a = count >= _TEMME, count + 1
    excess = jnp.clip(log_rate - jnp.log(a), -20, 20)
    mu = jnp.expm1(excess)
    eta = jnp.sign(mu) * jnp.sqrt(2 * jnp.maximum(mu - excess, 0))
    c0, c1, c2 = (jnp.polyval(jnp.array(series), jnp.clip(eta, -1, 1)) for series in _TEMME_SERIES)
    closed = 1 / mu - 1 / eta + (1 / eta**3 - 1 / mu**3 - 1 / mu**2 - 1 / (12 * mu)) / a  # it cancels near zero
    terms = jnp.where(jnp.abs(eta) < 0.1, c0 + c1 / a, closed) + c2 / a**2
    expansion = ndtr(-eta * jnp.sqrt(a)) + terms * jnp.exp(-a * eta**2 / 2) / jnp.sqrt(2 * math.pi * a)
    return jnp.where(large, expansion, gammaincc(jnp.where(large, 1, a), jnp.exp(log_rate)))


class PoissonLaw(DiscreteLaw):
    """The index is the log of the rate."""

    def log_mass(self, y: Array, index: Array) -> Array:
        size = jnp.maximum(y, 1)
        excess = index - jnp.log(size)
        return _log_peak(y) - (y == 0) + jnp.where(y > 0, y * excess, 0) - size * jnp.expm1(excess)

    def derivatives(self, y: Array, index: Array) -> tuple[Array, Array]:
        rate = jnp.exp(index)
        return y - rate, rate

    def moments(self, params: Params, regime: Array, location: Array, root: Array) -> tuple[Array, Array]:
        return jnp.exp(location), jnp.exp(location)

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        return jnp.where(y < 0, 0, _cdf(jnp.maximum(y, 0), location))

    def log_density_of_sum(self, total: Array, locations: Array) -> Array:
        return self.log_mass(total, jax.nn.logsumexp(locations))

    def realize(self, noise: Array, location: Array, root: Array) -> Array:
        """The least count whose cdf reaches the noise, found in steps of one from Cornish and Fisher's guess."""
        rate, z = jnp.exp(location), random.normal_quantile(noise)
        guess = jnp.maximum(jnp.round(rate + jnp.sqrt(rate) * z + jnp.minimum(rate, 1) * (z * z - 1) / 6), 0)

        def moves(count: Array, cdf: Array) -> tuple[Array, Array]:
            """The step that is due, if any, and what it adds to the cdf."""
            own, following = (jnp.exp(self.log_mass(count + step, location)) for step in (0, 1))
            up = (cdf < noise) & (cdf + following > cdf) & (count + 1 > count)
            down = (cdf - own >= noise) & (count > 0) & (cdf - own < cdf) & (count - 1 < count)
            return up.astype(cdf.dtype) - down, up * following - down * own

        def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, cdf, last = carry
            step, change = moves(count, cdf)
            step = jnp.where(step == -last, 0, step)  # rounding at a tie must not send it back
            return count + step, cdf + change * jnp.abs(step), step

        start = (guess, _cdf(guess, location), jnp.full_like(guess, 2))
        return jax.lax.while_loop(lambda carry: jnp.any(carry[2] != 0), advance, start)[0]


class RateEquation(IndexEquation):
    """The rates have independent gamma priors, and so gamma conditionals."""

    def indices(self, params: Params) -> Float[Array, "N #K n"]:
        return self.offset[:, None] + jnp.log(params["rate"]).reshape(-1, self.y.shape[1])

    def draw_rates(self, key: Key, state: State) -> tuple[State, float]:
        variable, exposures = self.variables["rate"], jnp.broadcast_to(jnp.exp(self.offset), self.y.shape)
        columns = jnp.concatenate([self.dated_y, exposures], axis=1) * self.date_counts[:, None]
        sums = sums_by_cell(state.path, None, columns, self.regimes, 1).reshape(self.regimes, 2, *variable.shape[1:])
        counts, exposures = variable.summed(sums.swapaxes(0, 1))
        shape, rate = map(variable.own, self.prior_of("rate").fields)
        rates = Gamma.draw(key, shape + counts, rate + exposures)
        return state.having(rate=variable.where_free(variable.repeated(rates), state.params["rate"])), 1.0

    def blocks(self) -> tuple[Block, ...]:
        return (Block("rate", self.draw_rates, ("rate",)),)

    def draw_start(self, key: Key) -> Params:
        return {"rate": jnp.exp(self.start_levels(key, "rate"))}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingPoisson(DiscreteModel):
    """y_t ~ Poisson(E_t λ_s), or with covariates Poisson(E_t exp(c_s + x_t'β_s)), for s = s_t and an exposure E_t.

    With no covariates the variable is `rate`, with a `Gamma` prior. With covariates, or where the arguments name
    "intercept", the variables are `intercept` and `beta`. See `Model` for the common arguments.

    Several series, as the columns of a table, share one regime and are independent given it. Each has its own values
    of the variables, along the dim `column`.

    Args:
        switching: By default the rate or the intercept. Single terms such as "beta[price]" can switch too.
        exposure: The column of `exog` that holds E_t, such as a population or a number of days. It gets no slope.
            Several series share it, or take theirs from a dict by their names.
        multivariate: Whether results have the dim `column`. They do anyway if y has several.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> counts = [3, 5, 4, 2, 4, 12, 15, 11, 14, 13, 4, 3]
        >>> jaxms.sample(jaxms.SwitchingPoisson(), counts).most_likely_path().tolist()
        [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0, 0]
    """

    switching: Switching = None  # type: ignore[assignment]
    exposure: str | Mapping[str, str] | None = None
    multivariate: bool = False  # type: ignore[misc]

    def __post_init__(self) -> None:
        self._set("multivariate", flag("multivariate", self.multivariate))
        if isinstance(self.exposure, Mapping) and all(isinstance(own, str) for own in self.exposure.values()):
            self._set("exposure", FrozenMap({str(name): own for name, own in self.exposure.items()}))
        elif not isinstance(self.exposure, str | None):
            raise InputError("exposure names a column: pass the values in exog=, and give that column's name here.")
        if self.switching is None:
            self._set("switching", "intercept" if "intercept" in self._named(self.priors, self.order_by) else "rate")
        super().__post_init__()
        if {"rate", "intercept"} <= self._named(self.terms, self.priors):
            raise InputError("'rate' and 'intercept' are one level on two scales: name only one of them.")

    @staticmethod
    def _named(*arguments: Any) -> set[str]:
        given = (argument for argument in arguments if argument is not None)
        terms = (term for argument in given for term in as_terms("An argument", argument))
        return {term.removeprefix("-").partition("[")[0] for term in terms}

    @property
    def names(self) -> tuple[str, ...]:
        return ("rate", "intercept", "beta")

    @property
    def observation_law(self) -> type[PoissonLaw]:
        return PoissonLaw

    def fitted_to(self, data: Observations) -> Self:
        return self.replace(multivariate=True) if len(data.names) > 1 and not self.multivariate else self

    def _exposures(self, data: Observations) -> list[str]:
        """The columns of exog: none, one for all the series, or one for each."""
        if not isinstance(self.exposure, Mapping):
            return [] if self.exposure is None else [self.exposure]
        if self.exposure.keys() != set(data.names):
            raise InputError(f"exposure is for {list(self.exposure)}, but y has {list(data.names)}: give one for each.")
        return [self.exposure[name] for name in data.names]

    def covariates(self, data: Observations) -> tuple[tuple[str, ...], Float[np.ndarray, "T X"]]:
        names = tuple(name for name in data.exog_names if name not in self._exposures(data))
        return names, data.exog[:, [data.exog_names.index(name) for name in names]]

    def offset(self, data: Observations) -> Float[np.ndarray, "T #n"]:
        if not (names := self._exposures(data)):
            return super().offset(data)
        for name in (name for name in names if name not in data.exog_names):
            hint = suggestion(name, data.exog_names) if data.exog_names else "Pass it in exog=."
            raise InputError(f"exposure={name!r} is not a column of exog. {hint}")
        exposures = data.exog[:, [data.exog_names.index(name) for name in names]]
        for row, column in np.argwhere(exposures <= 0)[:1]:
            raise InputError(
                f"The exposure {names[column]!r} is {exposures[row, column]:g} at {dates.label(data.index[row])}, but "
                "it must be positive. Where nothing was exposed, give any positive value and make the count NaN."
            )
        return np.log(exposures)

    def typical_index(self, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        columns = (own[: data.sample_length].T for own in np.broadcast_arrays(data.y, self.offset(data)))
        levels, spreads = np.transpose(list(map(_typical_log_rate, *columns)))
        return (levels, spreads) if self.multivariate else (levels[0], spreads[0])

    def _has_rates(self, data: Observations) -> bool:
        named = self._named(self.terms, self.priors)
        return not self.covariates(data)[0] and not named & {"intercept", "beta"}

    def resolved(self, data: Observations) -> Model:
        refuse_values(data, lambda y: y < 0, "but counts cannot be negative: check the column and any transformation.")
        refuse_values(
            data,
            lambda y: y % 1 != 0,
            "but counts are whole numbers. For rates, give the counts as y and name their denominator in exposure=.",
        )
        refuse_values(
            data,
            lambda y: np.isnan(y).any(axis=1, keepdims=True),
            "where another series is missing, and counts can be missing only together: make the whole row NaN.",
        )
        self.offset(data)  # for its checks
        if self._has_rates(data) or "rate" not in self._named(self.terms, self.priors):
            return super().resolved(data)
        if "rate" in self._named(self.priors):
            raise InputError("With covariates the level is 'intercept', the log of the rate: give that a Normal prior.")
        order = order_terms(self.order_by)
        each = {
            own.name: ["intercept" if term == "rate" else term for term in self.terms_of(own)] for own in self.processes
        }
        renamed = self.replace(
            switching=each.get(ONLY_PROCESS, each),
            order_by=None if order is None else _renamed(order),
        )
        return renamed.resolved(data)

    def variables(self, data: Observations) -> dict[str, Variable]:
        if not self._has_rates(data):
            return super().variables(data)
        return {"rate": self.by_series("rate", Above, data)}

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        return super().default_priors(data) | {"rate": Gamma(1, np.exp(-self.typical_index(data)[0]))}

    def equation(self, binding: Binding) -> IndexEquation:
        if "rate" not in binding.variables:
            return super().equation(binding)
        require("rate", self.priors["rate"], Gamma)
        level, spread = self.typical_index(binding.data)
        units = Units(scale={"rate": np.exp(level.mean())}, shift={}, centers={})
        return RateEquation(
            **binding.fields(units),
            offset=binding.pad(self.offset(binding.data) + level.mean()),
            start_level=np.asarray(level - level.mean()),
            start_spread=np.asarray(spread),
        )


def _typical_log_rate(y: Float[np.ndarray, "T"], offset: Float[np.ndarray, "T"]) -> tuple[float, float]:
    seen = ~np.isnan(y)
    if not y[seen].any():
        return -float(offset.mean()), 1.0
    level = math.log(y[seen].sum()) - scipy.special.logsumexp(offset[seen])
    return float(level), float(np.std(np.log(y[seen] + 0.5) - offset[seen]))


def _renamed(order: Mapping[str, float]) -> dict[str, float]:
    """The order of the rates is that of their logs, but a gap between them is not."""
    if order.get("rate") or order.get("-rate"):
        raise InputError("With covariates the level is 'intercept', the log of the rate: give the gap for that.")
    names = {"rate": "intercept", "-rate": "-intercept"}
    return {names.get(term, term): gap for term, gap in order.items()}
