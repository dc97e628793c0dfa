"""What every model has before it meets data."""

import abc
import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxms.errors import InputError, flag, one_of, real_array, suggestion, whole_number
from jaxms.inputs.observations import Observations
from jaxms.inputs.priors import Prior
from jaxms.inputs.regimes import ONLY_PROCESS
from jaxms.inputs.spec import FrozenMap, Spec
from jaxms.parameters.ordering import Ordering, parse_term
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior import by_process
from jaxms.posterior.by_process import as_terms
from jaxms.posterior.equation import Equation, Layout
from jaxms.posterior.observation import ERRORS, ObservationLaw
from jaxms.posterior.regime_structure import RegimeStructure, Switching
from jaxms.transitions import Markov, Transitions

_SMALL_COUNT = 100  # larger ones are as good as continuous


class Binding(NamedTuple):
    """What a family needs to build its `Equation`."""

    model: "Model"  # with all its priors spelled out
    data: Observations
    variables: FrozenMap[Variable]
    observation: ObservationLaw
    ordering: Ordering
    scored: Bool[np.ndarray, "N"]
    padding: int

    def pad(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.zeros((self.padding, *rows.shape[1:]), rows.dtype)])

    def fields(self, units: Units, shift: Float[np.ndarray, "#T n"], scale: Float[np.ndarray, "n"]) -> dict[str, Any]:
        """The fields of `Equation`, for data standardised as (y − shift) / scale."""
        shift = np.broadcast_to(shift, self.data.y.shape)
        position = np.pad(self.data.position, (0, self.padding), constant_values=len(self.data))
        return {
            "regimes": self.model.regime_count,
            "layout": self.model.layout,
            "variables": self.variables,
            "units": units,
            "y": self.pad(np.nan_to_num((self.data.y - shift) / scale)),
            "y_shift": self.pad(shift),
            "y_scale": scale,
            "scored": self.scored,
            "position": None if self.data.sequences is None else position,
        }


@dataclasses.dataclass(frozen=True)
class Model(Spec, RegimeStructure, abc.ABC):
    """An immutable description of a model. It holds no data.

    Args:
        regimes: The number of regimes, K. For several independent processes, a dict of it by their names.
        switching: The variables that differ between regimes, or single terms such as "ar[1]" or "beta[rate]".
            With several processes, a dict of those by process.
        order_by: What rises with the regime's number: a term such as "variance", "ar[1]" or, to fall, "-mean"; several
            terms; or a mapping from terms to the least gap between neighbouring regimes. By default it is the first
            entry of `switching`, unless the transitions or known regimes tell the regimes apart. `()` is no order.
        transitions: `Markov`, `Periodic`, `Logistic` or `DurationDependent`, or a dict of them by process.
        priors: A prior for any of the variables, in the data's units. The defaults are proper and follow its scale.
        errors: "normal", or "student" with degrees of freedom `df` estimated, which can switch too.
        visit_all: Whether to keep only paths that visit every regime, as Albert and Chib and Harris do.
        regime_names: What results call the regimes in place of their numbers. See also `Fit.name_regimes`.
    """

    regimes: int | Mapping[str, int] = 2
    _: dataclasses.KW_ONLY
    switching: Switching = ()
    order_by: str | Sequence[str] | Mapping[str, float] | None = None
    transitions: Transitions | Mapping[str, Transitions] = dataclasses.field(default_factory=Markov)
    priors: Mapping[str, Prior] = dataclasses.field(default_factory=FrozenMap)
    errors: str = "normal"
    visit_all: bool = False
    regime_names: Sequence[str] | Mapping[str, Sequence[str]] | None = None

    multivariate: ClassVar[bool] = False
    linear: ClassVar[bool] = True  # whether y is linear in the errors, given the regimes

    def __post_init__(self) -> None:
        self._set("regimes", by_process.as_regimes(self.regimes))
        one_of("errors", self.errors, ERRORS)
        self._set("visit_all", flag("visit_all", self.visit_all))
        self._set("regime_names", by_process.as_names(self.regime_names, self.processes))
        self._set("switching", by_process.as_switching(self.switching, self.processes))
        self._check_terms("switching", self.terms, self._with_errors(self.switchable))
        self._set("order_by", _as_order(self.order_by))
        ordered = [term.removeprefix("-") for term in self.order_terms or ()]
        self._check_terms("order_by", ordered, [parse_term(term)[0] for term in self.terms], "it must be in switching")
        self._set("transitions", by_process.as_transitions(self.transitions, self.processes))
        self._set("priors", self._checked_priors())

    def _checked_priors(self) -> FrozenMap[Prior]:
        priors = {} if self.priors is None else self.priors
        if not isinstance(priors, Mapping):
            raise InputError(f"priors={priors!r} is not valid: give a dict from variable names to priors.")
        for name, prior in priors.items():
            if name not in (names := self._with_errors(self.names)):
                hint = (
                    " The prior on the transitions is an argument of transitions=." if "transition" in str(name) else ""
                )
                raise InputError(
                    f"priors has the key {name!r}, which this model lacks. {suggestion(name, names)}{hint}"
                )
            if not isinstance(prior, Prior):
                raise InputError(f"priors[{name!r}]={prior!r} is not a prior: give one such as jaxms.Normal(0, 1).")
        return FrozenMap(priors)

    @property
    def observation_law(self) -> type[ObservationLaw]:
        """By default the additive errors that `errors` names. A family of counts, say, gives its own."""
        return ERRORS[self.errors]

    def _with_errors(self, names: Sequence[str]) -> tuple[str, ...]:
        return (*names, *self.observation_law.default_priors)

    def _check_terms(
        self, argument: str, terms: Iterable[str], names: Sequence[str], why: str = "the model has no such variable"
    ) -> None:
        for term in terms:
            if parse_term(term)[0] not in names:
                raise InputError(f"{argument} cannot have {term!r}: {why}. {suggestion(term, dict.fromkeys(names))}")

    @property
    def order_terms(self) -> dict[str, float] | None:
        """The terms of `order_by` and their gaps."""
        if self.order_by is None or isinstance(self.order_by, Mapping):
            return None if self.order_by is None else dict(self.order_by)
        return dict.fromkeys(as_terms("order_by", self.order_by), 0.0)

    def whole_variables_only(self, *names: str) -> None:
        for term in self.terms:
            name, label = parse_term(term)
            if label is not None and name in names:
                raise InputError(f"{type(self).__name__} cannot switch the single term {term!r}: give {name!r}.")

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The variables that the family can have."""

    @property
    def switchable(self) -> tuple[str, ...]:
        return self.names

    @property
    @abc.abstractmethod
    def layout(self) -> Layout: ...

    @abc.abstractmethod
    def variables(self, data: Observations) -> dict[str, Variable]: ...

    @abc.abstractmethod
    def default_priors(self, data: Observations) -> dict[str, Prior]:
        """Proper priors that follow the scale of the data, or a unit scale where y is all NaN."""

    @abc.abstractmethod
    def equation(self, binding: Binding) -> Equation: ...

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        """Labels for the family's own dims."""
        return {}

    def resolved(self, data: Observations) -> "Model":
        """With every default that depends on the data spelled out."""
        free = [name for name, variable in self.variables(data).items() if not variable.derived]
        needed = [name for name in free if name not in self.priors]
        defaults = self.default_priors(data) if needed else {}
        priors = {**self.observation_law.default_priors, **{name: defaults[name] for name in needed}, **self.priors}
        each = {own.name: self.transitions_of(own).resolved(own.size, data) for own in self.processes}
        return self.replace(priors=priors, transitions=each.get(ONLY_PROCESS, each))

    def pooled(self) -> "Model":
        """As it is fitted to several sequences."""
        if self.visit_all:
            raise InputError(
                "visit_all=True cannot be combined with sequences=, which it would make depend on one another: turn "
                "it off."
            )
        if getattr(self, "initial", "conditional") == "stationary":
            raise InputError(
                "initial='stationary' cannot be combined with sequences=, each of which is conditioned on its own "
                "first lags: leave it out."
            )
        return self.replace(initial="conditional") if hasattr(self, "initial") else self

    def on(self, data: Observations) -> "Model":
        """As it is fitted to these data."""
        return self if data.sequences is None else self.pooled()

    def own_variables(self, data: Observations) -> dict[str, Variable]:
        """Those of the family and its observation law, each with the regimes of its own process."""
        variables = self.variables(data) | self.observation_law.parameters(self)
        owners = {name: self.process_of(name) for name in variables}
        return {name: own.of(owner) if (owner := owners[name]) else own for name, own in variables.items()}

    def check_data(self, data: Observations) -> None:
        """Refuses data that cannot identify the family's parameters."""

    def cautions(self, data: Observations) -> tuple[str, ...]:
        """What to bear in mind about this family on these data."""
        values = data.y[~np.isnan(data.y)]
        if self.observation_law.discrete or self.multivariate or (values < 0).any() or (values % 1).any():
            return ()
        if values.max() == 1:
            return (f"{data.names[0]!r} is all zeros and ones. jaxms.SwitchingProbit() is the family for those.",)
        if np.median(values) <= _SMALL_COUNT:
            return (f"{data.names[0]!r} looks like counts. jaxms.SwitchingPoisson() is the family for those.",)
        return ()

    @property
    def reads(self) -> tuple[str, ...]:
        """Which of "exog" and "seasons" the family uses."""
        return ()

    @property
    def history_limit(self) -> int:
        """The most histories of regimes that a filter may track."""
        return 512

    @property
    def sweep_budget(self) -> float:
        """The most that a sweep may cost with the default effort, in plain passes through the Gibbs blocks."""
        return 20.0

    @property
    def mixes_slowly(self) -> bool:
        """Whether plain Gibbs sampling is likely to need the help of jumps."""
        return self.regime_count > 1 and not set(self.terms) <= {"variance", "covariance"}


def present(**conditions: Any) -> tuple[str, ...]:
    """The names whose condition holds, in order."""
    return tuple(name for name, condition in conditions.items() if condition)


def _as_order(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    terms = as_terms("order_by", value)
    if not isinstance(value, Mapping):
        return terms
    for term, gap in value.items():
        if np.ndim(gap) or real_array(f"The gap of {term!r} in order_by", gap) < 0:
            raise InputError(f"order_by gives {term!r} the gap {gap!r}: give one number, zero or more.")
    return FrozenMap({term: float(gap) for term, gap in value.items()}) if terms else ()


def as_lags(value: Any) -> int | tuple[int, ...]:
    """`lags` as a model stores it: the order p, or the sorted list."""
    if isinstance(value, numbers.Number | str) or not isinstance(value, Iterable):
        return whole_number("lags", value, 0)
    lags = [whole_number("An entry of lags", lag) for lag in value]
    if len(set(lags)) < len(lags):
        raise InputError(f"lags={value!r} has a lag twice: list each once.")
    return tuple(sorted(lags))


def lag_list(lags: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(range(1, lags + 1)) if isinstance(lags, int) else tuple(lags)


def initial_treatment(model: Any, *, stationary_possible: bool = True) -> str:
    """ "stationary" or "conditional", from a model's `initial`, where None means the first if it can be had."""
    one_of("initial", model.initial, (None, "stationary", "conditional"))
    if model.initial == "stationary" and model.errors == "student":
        raise InputError(
            "errors='student' cannot be combined with initial='stationary': an autoregression with Student errors has "
            "no stationary density in closed form. Use initial='conditional'."
        )
    return model.initial or ("stationary" if stationary_possible and model.errors == "normal" else "conditional")
