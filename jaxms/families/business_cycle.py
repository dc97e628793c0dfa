"""A ready model of recessions and expansions, whose priors say what a recession is."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, whole_number
from jaxms.families.factor import SwitchingFactor
from jaxms.families.parts.variances import Variances
from jaxms.hmm.statistics import sums_by_cell
from jaxms.inputs import dates
from jaxms.inputs.growth import dates_in_a_year, looks_like_levels, noise_sd
from jaxms.inputs.observations import Observations
from jaxms.inputs.quarters import spaced_like_quarters
from jaxms.numerics import random, steps
from jaxms.numerics.supports import Above, Real
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import InverseGamma, Normal, Prior
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior import arguments
from jaxms.posterior.equation import Distances, Equation, Stepper
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.observation.collapses import CollapsesAndRebounds, tilt
from jaxms.posterior.observation.outliers import CHANCE
from jaxms.posterior.regime_structure import Switching
from jaxms.transitions import Markov, Transitions

_QUARTERLY, _MONTHLY = 4, 12
_ERA_YEARS, _LEAST_ERA_DATES, _MOST_ERAS = 10, 15, 16  # an era outlasts a cycle, so its trend cannot stand in for one
_SPELL_YEARS, _SHORTEST_SPELL, _SPELLS_KNOWN = np.array([1.0, 6.0]), 1.5, 10
# In sds of the noise in a quarter's growth: how fast output falls in a recession at least, how far at least that is
# below the era's usual growth, and the prior sds of growth in recessions and in expansions.
_FALL, _SHORTFALL, _DOUBT = 0.5, 1.5, np.array([0.3, 0.5])
_FACTOR_MEANS = Normal([-2.0, 0.3], [0.5, 0.3])  # in sds of the factor's shocks, and about its average
_FACTOR_NAMES = ("mean", "intercept", "loading", "error_ar", "error_variance")


def _usual_spells(per_year: float) -> Markov:
    durations = np.maximum(_SPELL_YEARS * per_year, _SHORTEST_SPELL)
    return Markov(durations=durations, weight=_SPELLS_KNOWN * durations)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CycleFactor(SwitchingFactor):
    """What `BusinessCycle` is on a table: f_t = o_t (μ_s + e_t), so the scale o_t of an outlier deepens a recession."""

    lags: int = 0
    order_by: str | Sequence[str] | Mapping[str, float] | None = "mean"
    errors: str = "outliers"
    deepens: ClassVar[bool] = True
    defines_spells: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lags:
            raise InputError(
                "The factor of BusinessCycle has no lags, which would take the place of its recessions: use "
                "SwitchingFactor for those."
            )

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        return super().default_priors(data) | {"mean": _FACTOR_MEANS}

    def check_data(self, data: Observations) -> None:
        super().check_data(data)
        if all(map(looks_like_levels, data.y.T)):
            raise InputError(
                "The columns look like levels or indices, and BusinessCycle takes growth rates: give "
                "100 * np.log(y).diff(), or --transform logdiff."
            )


class CycleEquation(Equation):
    era: Int[Array, "N"]
    growth: Coefficients
    variances: Variances

    heeds_fixed: ClassVar[bool] = True

    def stepper(self, params: Params) -> Stepper:
        growth, sds, era = jnp.asarray(params["growth"]), jnp.sqrt(params["variance"]), jnp.asarray(self.era)
        return Stepper.memoryless(lambda regime, date: (growth[era[date], regime][None], sds[era[date]][None]))

    def _errors(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return self.y[:, 0] - pick(params["growth"][self.era].T, path)

    def standardized(self, params: Params, path: Int[Array, "N"]) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
        """The errors over their scales, and the logs of those."""
        variance = params["variance"][:, 0]
        return self._errors(params, path) * jax.lax.rsqrt(variance)[self.era], (jnp.log(variance) / 2)[self.era]

    def distances_along(self, params: Params, path: Int[Array, "N"]) -> Distances:
        errors, log_scale = self.standardized(params, path)
        return Distances(errors**2, log_scale)

    def statistics(self, state: State) -> Float[Array, "eras K 3"]:
        """The weighted sums of 1, y and y²."""
        y = self.y[:, 0]
        powers = jnp.stack([jnp.ones_like(y), y, y * y], axis=1)
        return sums_by_cell(state.path, self.era, powers, 2, len(state.params["growth"]), self.date_weights(state))

    def draw_growth(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        """Proposes as if outliers had no direction, and accepts by the directions, which seldom change."""
        first, second = random.split(key)
        sums = (state.statistics / state.params["variance"][..., None]).reshape(-1, 3)
        index = self.growth.positions["growth"].reshape(-1, 1)
        proposed = self.growth.draw_by_cell(first, index, sums[:, :1, None], sums[:, 1:2], state.params)
        new, old = (tilt(state.path, self._errors(params, state.path)) for params in (proposed, state.params))
        assert state.weights is not None
        flips = jnp.sum(jnp.where(self.scored & (state.weights < 1), jnp.sign(new - old), 0))
        log_ratio = flips * jnp.log(tilt(1, 1.0) / tilt(1, -1.0))
        growth, accepted = steps.metropolis(second, log_ratio, proposed["growth"], state.params["growth"])
        return state.having(growth=growth), accepted

    def draw_variance(self, key: Key, state: State) -> tuple[State, Float[Array, ""] | float]:
        (weight, first, second), growth = jnp.moveaxis(state.statistics, -1, 0), state.params["growth"]
        counts = (self.era == np.arange(len(growth))[:, None]) @ self.date_counts
        squares = second - growth * (2 * first - growth * weight)
        variance, accepted = self.variances.draw_given(key, state.params["variance"], counts[:, None], squares)
        return state.having(variance=variance), accepted

    def blocks(self) -> tuple[Block, ...]:
        each = (Block("growth", self.draw_growth, ("growth",)), Block("variance", self.draw_variance, ("variance",)))
        return tuple(block for block in each if self.variables[block.name].support.size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BusinessCycle(Model):
    """Recessions and expansions in one series of growth rates, in any units: y_t = g_{v,s} + σ_v e_t.

    The sample is cut into equal eras v of about ten years, each with its own `growth` in either regime s and its own
    `variance`, since trends slow and economies calm down. Later dates belong to the last era. The errors have
    outliers, which are collapses in a recession and rebounds in an expansion.

    The priors say that output falls in a recession, that a recession lasts about a year, and an expansion about six.
    They use no chronology. Of the common arguments of `Model`, it takes `priors`, `transitions` and `regime_names`.

    On a table of several series it is a `SwitchingFactor` with outliers and such priors, and with no eras.

    Args:
        per_year: How many observations make a year. By default the dates say, and undated data count as quarterly.
        eras: How many there are. One gives constant growth and variance.
        quarterly: As for `SwitchingFactor`. By default, the columns that have values only in every third row.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> fit = jaxms.sample(jaxms.BusinessCycle(), jaxms.datasets.gnp_growth())
        >>> fit.regime_probabilities().loc["1982Q1"].idxmax()
        'recession'
    """

    per_year: int | None = None
    eras: int | None = None
    quarterly: Sequence[str] | str | None = None
    switching: Switching = ("growth", CHANCE)
    order_by: str | Sequence[str] | Mapping[str, float] | None = ()
    transitions: Transitions = None  # type: ignore[assignment]
    errors: str = "outliers"
    regime_names: Sequence[str] | None = ("recession", "expansion")

    names = ("growth", "variance", *_FACTOR_NAMES)
    linear: ClassVar[bool] = False
    defines_spells: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("regimes", "switching", "order_by", "errors"):
            value = getattr(self, name)
            if (tuple(value) if isinstance(value, list) else value) != getattr(BusinessCycle, name):
                raise InputError(
                    f"BusinessCycle cannot take {name}={value!r}, as its two regimes have a fixed meaning: leave that "
                    "out, or build your own model with SwitchingRegression."
                )
        for name in ("per_year", "eras"):
            if getattr(self, name) is not None:
                self._set(name, whole_number(name, getattr(self, name)))
        if self.quarterly is not None:
            self._set("quarterly", arguments.as_terms("quarterly", self.quarterly))
        stated = self.transitions
        self._set("transitions", self.all_transitions)  # for the common checks
        super().__post_init__()
        self._set("transitions", stated)

    @property
    def observation_law(self) -> type[CollapsesAndRebounds]:
        return CollapsesAndRebounds

    def transitions_of(self, process: Any) -> Transitions:
        return self.all_transitions

    @property
    def all_transitions(self) -> Transitions:
        """`Markov()` stands in until the dates say how long a year is."""
        return Markov() if self.transitions is None else self.transitions

    def _per_year(self, data: Observations) -> float:
        return self.per_year or dates_in_a_year(data.index[: data.sample_length]) or _QUARTERLY

    def _eras(self, data: Observations) -> Int[np.ndarray, "T"]:
        """The era of each date."""
        length = data.sample_length
        usual = np.clip(round(length / max(_ERA_YEARS * self._per_year(data), _LEAST_ERA_DATES)), 1, _MOST_ERAS)
        count = self.eras or int(usual)
        if count > length:
            raise InputError(f"eras={count} is more than the {length} observations: give fewer, or leave it out.")
        return np.minimum(np.arange(len(data)) * count // length, count - 1)

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        firsts = np.unique(self._eras(data), return_index=True)[1]
        return {"era": [f"from {dates.label(date)}" for date in data.index[firsts]]}

    def variables(self, data: Observations) -> dict[str, Variable]:
        eras = int(self._eras(data)[-1]) + 1
        return {
            "growth": Variable(("era", "regime"), Real((eras, 2))),
            "variance": Variable(("era", None), Above((eras, 1))),
        }

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        y, eras = data.y[: data.sample_length, 0], self._eras(data)[: data.sample_length]
        noise = noise_sd(y, max(1, round(self._per_year(data) / _QUARTERLY)))
        seen = ~np.isnan(y)
        overall = np.median(y[seen]) if seen.any() else noise
        each = (y[seen & (eras == era)] for era in range(eras[-1] + 1))
        usual = np.array([np.median(own) if len(own) else overall for own in each])
        recession = np.minimum(-_FALL * noise, usual - _SHORTFALL * noise)
        expansion = np.maximum(usual, _FALL * noise)
        return {
            "growth": Normal(np.column_stack([recession, expansion]), _DOUBT * noise),
            "variance": InverseGamma(2, noise_sd(y) ** 2),
        }

    def resolved(self, data: Observations) -> Model:
        transitions = self.transitions or _usual_spells(self._per_year(data))
        return Model.resolved(self.replace(eras=int(self._eras(data)[-1]) + 1, transitions=transitions), data)

    def fitted_to(self, data: Observations) -> Model:
        if len(data.names) == 1:
            for name in [*filter(self.priors_on, _FACTOR_NAMES), *arguments.present(quarterly=self.quarterly)]:
                raise InputError(f"{name!r} belongs to BusinessCycle on a table, and y is one series: leave it out.")
            return self
        if self.eras not in (None, 1):
            raise InputError("BusinessCycle has eras only for one series, and y has several: leave eras= out.")
        quarterly = spaced_like_quarters(data) if self.quarterly is None else self.quarterly
        return CycleFactor(
            quarterly=quarterly,
            transitions=self.transitions or _usual_spells(_MONTHLY if quarterly else self._per_year(data)),
            priors=self.priors,
            visit_all=self.visit_all,
            regime_names=self.regime_names,
        )

    def pooled(self) -> Model:
        raise InputError(
            "BusinessCycle cannot be combined with sequences=, as each economy has its own trend: use sample_many."
        )

    def check_data(self, data: Observations) -> None:
        self._eras(data)  # for its check
        if looks_like_levels(data.y[:, 0]):
            raise InputError(
                f"{data.names[0]!r} looks like a level or an index, and BusinessCycle takes growth rates, which are "
                "zero when nothing changes: give 100 * np.log(y).diff(), or --transform logdiff. Of logs give "
                "y.diff(), and of growth factors y - 1."
            )

    def cautions(self, data: Observations) -> tuple[str, ...]:
        if self.per_year or dates_in_a_year(data.index):
            return ()
        return (
            f"{data.names[0]!r} has no dates, so the priors take it to be quarterly. Give it a date index, or say how "
            "many observations make a year, as in BusinessCycle(per_year=12).",
        )

    def equation(self, binding: Binding) -> CycleEquation:
        scale = noise_sd(binding.data.y[: binding.data.sample_length, 0])
        units = Units(scale={"growth": np.asarray(scale), "variance": np.asarray(scale**2)}, shift={}, centers={})
        return CycleEquation(
            **binding.fields(units, scale=scale),
            era=binding.pad(self._eras(binding.data)),
            growth=Coefficients.bind(("growth",), binding.variables, self.priors, units),
            variances=Variances.bind(binding, scale**2),
        )
