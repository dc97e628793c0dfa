"""What every model has before it meets data."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxms.errors import InputError, flag, one_of
from jaxms.inputs.labelled import Axes, RegimeLabels
from jaxms.inputs.observations import Observations
from jaxms.inputs.regimes import ONLY_PROCESS
from jaxms.parameters import terms
from jaxms.parameters.ordering import Ordering, parse_term
from jaxms.parameters.priors import Elementwise, Prior
from jaxms.parameters.units import NO_UNITS, Units
from jaxms.parameters.variables import Variable
from jaxms.posterior import arguments
from jaxms.posterior.equation import Equation, Layout
from jaxms.posterior.observation import ERRORS, ObservationLaw
from jaxms.posterior.options import Gaps, KnownRegimes, Option, VisitAll
from jaxms.posterior.regime_structure import RegimeStructure, Switching
from jaxms.spec import FrozenMap, Spec
from jaxms.transitions import Markov, Transitions

_SMALL_COUNT = 100  # larger ones are as good as continuous


class Binding(NamedTuple):
    """What a family needs to build its `Equation`.

    Example:
        >>> def equation(self, binding):
        ...     return MyEquation(**binding.fields(), exog=binding.pad(binding.data.exog))
    """

    model: "Model"  # with all its priors spelled out
    data: Observations
    variables: FrozenMap[Variable]
    observation: ObservationLaw
    ordering: Ordering
    scored: Bool[np.ndarray, "N"]
    padding: int

    def pad(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.zeros((self.padding, *rows.shape[1:]), rows.dtype)])

    def fields(self, units: Units = NO_UNITS, shift: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> dict[str, Any]:
        """The fields of `Equation`, for data standardised as (y − shift) / scale."""
        scale = np.full(len(self.data.names), scale, float)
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
            "power": np.ones(()),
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
        priors: A prior for any of the variables or single terms, in the data's units, or `Fixed` for a known value.
            The defaults are proper and follow the data's scale.
        errors: "normal"; "student", with degrees of freedom `df`; or "outliers", where a date has a far larger scale
            with the chance `outlier_chance`. Those two are estimated, and can switch too.
        visit_all: Whether to keep only paths that visit every regime, as Albert and Chib and Harris do.
        regime_names: What results call the regimes in place of their numbers. See also `Fit.name_regimes`.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> jaxms.SwitchingRegression(regimes=3).replace(lags=2).lags
        2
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
    scale_variable: ClassVar[str | None] = "variance"  # that which holds the errors' variance or covariance, if any
    lag_variable: ClassVar[str | None] = None  # that which holds the coefficients on earlier observations, if any
    dated_results: ClassVar[tuple[str, ...]] = ()  # series of its own that a report shows: "volatility" or "level"
    state_names: ClassVar[Sequence[str]] = ()  # of a state-space model, whose equation draws what is `unobserved`
    defines_spells: ClassVar[bool] = False  # whether a prior on their lengths is part of what its regimes mean
    has_default_priors: ClassVar[bool] = True  # if not, the priors also say which variables there are
    options: ClassVar[tuple[type[Option], ...]] = (Gaps, KnownRegimes, VisitAll)

    def __post_init__(self) -> None:
        self._set("regimes", arguments.as_regimes(self.regimes))
        one_of("errors", self.errors, (*ERRORS, "skewed"))
        self._set("visit_all", flag("visit_all", self.visit_all))
        self._set("regime_names", arguments.as_names(self.regime_names, self.processes))
        self._set("switching", arguments.as_switching(self.switching, self.processes, self.divisible))
        of_the_errors = tuple(self.observation_law.default_priors)
        arguments.check_terms("switching", self.terms, (*self.switchable, *of_the_errors))
        arguments.whole_variables_only(self, *of_the_errors)
        self._set("order_by", arguments.as_order(self.order_by))
        ordered = [term.removeprefix("-") for term in arguments.order_terms(self.order_by) or ()]
        switching = [name for name in (*self.names, *of_the_errors) if self.switches(name)]
        arguments.check_terms("order_by", ordered, switching, "it must be in switching")
        labels = {own: self.labels_of(own) for own in self.processes}
        self._set("transitions", arguments.as_transitions(self.transitions, labels))
        self._set("priors", arguments.as_priors(self.priors, (*self.names, *of_the_errors)))

    @property
    def observation_law(self) -> type[ObservationLaw]:
        """By default the additive errors that `errors` names. A family of counts, say, gives its own."""
        if self.errors not in ERRORS:
            raise InputError(f"Only SwitchingGARCH offers errors={self.errors!r}: use that, or errors='student'.")
        return ERRORS[self.errors]

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The variables that the family can have."""

    @property
    def switchable(self) -> tuple[str, ...]:
        return self.names

    @property
    def layout(self) -> Layout:
        """By default a date depends on no earlier regime or observation."""
        return Layout()

    def variables(self, data: Observations) -> dict[str, Variable]:
        """By default each is one number, or one for each regime, within the support of its default prior."""
        variables = {}
        for name, prior in self.default_priors(data).items():
            assert isinstance(prior, Elementwise), f"{type(self).__name__} must say how {name!r} is laid out"
            axis, size = self.axis(name)
            variables[name] = Variable((axis,), prior.support((size,)))
        return variables

    @abc.abstractmethod
    def default_priors(self, data: Observations) -> dict[str, Prior]:
        """Proper priors that follow the scale of the data, or a unit scale where y is all NaN."""

    @abc.abstractmethod
    def equation(self, binding: Binding) -> Equation: ...

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        """Labels for the family's own dims."""
        return {}

    def own_variables(self, data: Observations) -> dict[str, Variable]:
        """Those of the family and its observation law, each with the regimes of its own process."""
        variables = self.variables(data) | self.observation_law.parameters(self)
        owners = {name: self.process_of(name) for name in variables}
        return {name: own.of(owner) if (owner := owners[name]) else own for name, own in variables.items()}

    def axes_of(self, variable: Variable, data: Observations) -> Axes:
        coords, regimes = self.coords(data), RegimeLabels(self.labels_of(variable.process or self.process(None)))
        return {dim: coords.get(dim, regimes) for dim in variable.dims}

    def priors_on(self, name: str) -> dict[str, Prior]:
        """Those on a variable and on its terms."""
        return {term: prior for term, prior in self.priors.items() if parse_term(term)[0] == name}

    def resolved(self, data: Observations) -> "Model":
        """With every default that depends on the data spelled out, and labelled values in the data's order."""
        variables = self.own_variables(data)
        given: dict[str, Prior] = {}
        for name in dict.fromkeys(parse_term(term)[0] for term in self.priors):
            own = self.priors_on(name)
            given |= terms.in_order(name, own, self.axes_of(variables[name], data)) if name in variables else own
        free = [name for name, variable in self.variables(data).items() if variable.role == "parameter"]
        needed = [name for name in free if name not in given]
        defaults = self.default_priors(data) if needed else {}
        priors = {**self.observation_law.default_priors, **{name: defaults[name] for name in needed}, **given}
        each = {
            own.name: self.transitions_of(own).in_order(self.labels_of(own), data).resolved(own.size, data)
            for own in self.processes
        }
        return self.replace(priors=priors, transitions=each.get(ONLY_PROCESS, each))

    def fitted_to(self, data: Observations) -> "Model":
        """With all that the shape of the data settles. A user's functions are frozen here."""
        return self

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

    def columns_in(self, params: Any) -> Any:
        """The names or the number of the series, if the model or the values that a user gave show them."""
        return None

    def arranged(self, data: Observations) -> Observations:
        """With the values at the dates where the family reads them."""
        return data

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
