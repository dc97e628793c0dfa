"""Joins a model to data: checks that they fit, settles the defaults and the order of regimes, builds the `Target`."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxms.errors import InputError, counted
from jaxms.hmm.long_run import reachable, unreachable_note
from jaxms.inputs.columns import check_columns
from jaxms.inputs.observations import Observations, observe
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.priors import Prior
from jaxms.parameters.processes import Process
from jaxms.parameters.variables import REGIME_DIMS
from jaxms.posterior.equation import Equation
from jaxms.posterior.fixing import require_heeded, require_room, with_whole_priors
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.observation import ObservationLaw
from jaxms.posterior.options import Gaps
from jaxms.posterior.options.gaps import ignorable
from jaxms.posterior.order import settle_order
from jaxms.posterior.target import Target
from jaxms.spec import FrozenMap
from jaxms.transitions import BoundTransitions

_PROPOSED = 4  # histories, in a filter whose paths are corrected anyway
_APPROXIMATE_HISTORIES = 64  # a filter that cannot be exact gains little from more
_LEAST_OBSERVATIONS = 3
_LEAST_STEP = 32  # so few dates cost less than the rest of a sweep


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A target, with the names and dates that users know it by."""

    model: Model  # with every default spelled out
    data: Observations
    target: Target
    coords: Mapping[str, Sequence[Any]]
    notes: tuple[str, ...]
    impute: bool = True  # as in `bind`

    @property
    def index(self) -> Any:
        """The dates that have a regime."""
        return self.data.index[self.model.layout.skip :]

    def at_least(self, position: int) -> Bool[np.ndarray, "N"]:
        """Which of `index` come so far into their sequence."""
        return self.data.position[self.model.layout.skip :] >= position

    @property
    def has_regime(self) -> Bool[np.ndarray, "N"]:
        """False on the first lags of later sequences, which stand in `index` but in no result."""
        return self.at_least(self.model.layout.skip)

    @functools.cached_property
    def padded(self) -> Target:
        """The same posterior with unscored dates and unused gaps appended, in one of a few shapes."""
        padding = padded_length(len(self.data)) - len(self.data)
        return bind(self.model, self.data, padding=padding, batched=True, impute=self.impute).target

    @property
    def priors(self) -> dict[str, Any]:
        model = self.model
        return {**model.priors, **{own.named("transition"): model.transitions_of(own) for own in model.processes}}

    @property
    def proper(self) -> bool:
        return all(prior.proper for prior in self.model.priors.values())


def padded_length(length: int) -> int:
    """The next of eight lengths to each doubling, so that a new length seldom needs a new program."""
    step = max(_LEAST_STEP, 2 ** (length.bit_length() - 4))
    return math.ceil(length / step) * step


def require_model(model: Any) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"model is the class {model.__name__}: call it, as in jaxms.{model.__name__}().")
    if not isinstance(model, Model):
        raise InputError(
            f"model is a {type(model).__name__}: give a model such as jaxms.SwitchingRegression() first, then y."
        )
    return model


def as_fitted_to(data: Observations, model: Model) -> Model:
    return (model if data.sequences is None else model.pooled()).fitted_to(data)


def check_estimable(model: Model, data: Observations) -> None:
    """Refuses data from which nothing can be learned about some parameter."""
    model = as_fitted_to(data, require_model(model))
    _check_fit(model, data := model.arranged(data))
    layout = model.layout
    used = max(layout.given, layout.reach or 0)
    seen = int(np.sum(~np.isnan(data.y[data.position >= used]).all(axis=1)))
    if seen < (needed := max(_LEAST_OBSERVATIONS, model.regime_count if model.visit_all else 0)):
        raise InputError(
            f"y has {len(data)} observations, which leaves {seen} after {used} lags, and at least "
            f"{needed} are needed: give a longer series or fewer lags."
        )
    for name, column in zip(data.names, data.y.T, strict=True):
        values = column[~np.isnan(column)]
        if not len(values) or np.ptp(values) <= 4 * np.finfo(float).eps * np.abs(values[0]):
            state = f"constant at {values[0]:g}" if len(values) else "all missing"
            raise InputError(
                f"{name!r} is {state}, so it has no variance to model: check the column and its transformation."
            )
    check_columns("transition_exog", data.transition_exog, data.transition_exog_names, constant=True)
    model.check_data(data)


def _check_fit(model: Model, data: Observations) -> None:
    family, layout = type(model).__name__, model.layout
    if len(data.names) != 1 and not model.multivariate:
        raise InputError(
            f"y has {len(data.names)} columns, but {family} models one: select a column, or use SwitchingVAR or "
            "sample_many."
        )
    given = {"exog": data.exog_names, "transition_exog": data.transition_exog_names, "seasons": data.season_names}
    remedies = {
        "exog": "use a model with covariates, such as SwitchingRegression or SwitchingVAR(form='intercept')",
        "transition_exog": "give the model transitions=jaxms.Logistic()",
        "seasons": "use Periodic() or seasonal terms that name no seasons of their own",
    }
    for name, present in given.items():
        if present and name not in model.reads + model.all_transitions.reads:
            raise InputError(
                f"{name} was passed, but this {family} does not use it: leave it out, or {remedies[name]}."
            )
    used, lengths = max(layout.given, layout.reach or 0), np.diff(data.bounds)
    if data.sequences is not None and lengths.min() <= used:
        raise InputError(
            f"The model conditions on {counted(used, 'first observation')}, which leaves nothing of "
            f"{counted(np.sum(lengths <= used), 'sequence')}, such as {data.sequence_labels[lengths.argmin()]!r}: drop "
            "those, or use fewer lags."
        )
    if len(data) <= used:
        raise InputError(
            f"y has {len(data)} observations, too few for {used} lags: give a longer series or fewer lags."
        )


def problem_from(model: Model, y: Any, *beside: Any) -> Problem:
    """What a user passes to a verb that estimates, in the order of `observe`, checked and bound."""
    data = observe(y, *beside)
    check_estimable(model := require_model(model).fitted_to(data), data)
    problem = bind(model, data)
    require_room(problem.target)
    return problem


def bind(model: Model, data: Observations, *, padding: int = 0, batched: bool = False, impute: bool = True) -> Problem:
    """`padding` dates are appended so that a `batched` series has the shape of its fellows.

    With `impute=False`, NaN in y marks values that are yet to be simulated rather than missing.
    """
    model = as_fitted_to(data, require_model(model))
    _check_fit(model, data := model.arranged(data))
    model, layout = model.resolved(data), model.layout
    options = [option for option in model.options if option.applies(model, data) and (impute or option is not Gaps)]
    stated, variables = model, model.own_variables(data)
    if unused := {term for term in model.priors if parse_term(term)[0] not in variables}:
        raise InputError(
            f"priors has {min(unused)!r}, but there are no covariates: pass exog=, or leave that prior out."
        )
    model, variables = with_whole_priors(model, variables, data)
    processes = (model.process(None), *model.processes)
    coords: dict[str, Any] = {own.dim(axis): model.labels_of(own) for own in processes for axis in REGIME_DIMS}
    coords |= {**model.coords(data), **model.all_transitions.coords(data)}
    scored = data.position[layout.skip :] >= layout.given
    if not impute and ignorable(unseen := np.isnan(data.y), layout) and not unseen.all():
        scored &= ~unseen[layout.skip :, 0]  # a copy of a sample counts the dates that the sample did
    for option in options:
        option.check(model, data)
        coords |= option.coords(model, data)
        scored &= np.logical_not(option.unscored(model, data))

    transitions = model.all_transitions.bind(model.regime_count, data, layout.skip, padding)
    pinned = {
        own: [regime for option in options for regime in option.pinned(model, data, own)] for own in model.processes
    }
    ordering, order_note = settle_order(model, variables, coords, transitions, pinned)
    observation = model.observation_law.bind(variables, model.priors)
    binding = Binding(model, data, FrozenMap(variables), observation, ordering, np.pad(scored, (0, padding)), padding)
    equation = _with_other_priors(model.equation(binding), observation, model.priors)
    require_heeded(model, equation)
    memory, path_memory = _memories(model)
    target = Target(
        equation=equation,
        observation=observation,
        transitions=transitions,
        ordering=ordering,
        options=tuple(option.bind(model, data, equation, batched=batched) for option in options),
        memory=memory,
        path_memory=path_memory,
    )
    notes = [*data.notes, *order_note, *_check_paths(target, model.processes, data.index[layout.skip :])]
    notes += [note for option in options for note in option.notes(data)]
    return Problem(stated, data, target, coords, tuple(notes), impute)


def _with_other_priors(equation: Equation, observation: ObservationLaw, priors: Mapping[str, Prior]) -> Equation:
    """Binds the priors that the family has left alone."""
    bound = {name for prior in (*equation.priors, *observation.priors) for name in prior.names}
    others, units = [], equation.units
    for name, variable in equation.variables.items():
        if variable.role == "parameter" and name not in bound:
            assert name not in units.shift, f"the family shifts {name!r}, and so must bind its prior"
            others.append(
                IndependentPrior.bind(name, variable, priors[name], np.asarray(units.scale.get(name, 1)).item())
            )
    return equation.replace(other_priors=(*equation.other_priors, *others))


def _memories(model: Model) -> tuple[int, int]:
    """How many earlier regimes are remembered by the filter behind likelihoods, and by the one behind paths."""
    regimes, needed, limit = model.regime_count, model.layout.memory, model.layout.max_histories
    if needed is not None and regimes ** (needed + 1) <= max(limit, regimes):
        return needed, needed
    if needed is not None:
        limit = min(limit, _APPROXIMATE_HISTORIES)
    return _memory_within(regimes, limit), _memory_within(
        regimes, model.layout.proposal_histories or min(limit, _PROPOSED)
    )


def _memory_within(regimes: int, limit: int) -> int:
    return next(memory for memory in itertools.count() if regimes == 1 or regimes ** (memory + 2) > limit)


def _possible_starts(transitions: BoundTransitions, regimes: int) -> Bool[np.ndarray, "K"]:
    if transitions.log_initial is not None:
        return transitions.log_initial > -np.inf
    reach = reachable((transitions.structure() != 0).reshape(-1, regimes, regimes).any(axis=0))
    return (~reach | reach.T).all(axis=1)  # the stationary law rests on the recurrent regimes


def _check_paths(target: Target, processes: Sequence[Process], index: Any) -> tuple[str, ...]:
    """Refuses a model with no possible path, and notes regimes that can never occur."""
    transitions = target.transitions
    possible = (transitions.structure() != 0).reshape(-1, target.regimes, target.regimes).any(axis=0)
    if possible.all() and all(transitions.part(own).log_initial is None for own in processes):
        return ()
    start = np.all([_possible_starts(transitions.part(own), own.size)[own.members] for own in processes], axis=0)
    fresh = np.zeros(target.dates, bool) if transitions.pooling is None else transitions.pooling.fresh
    for option in target.options:
        option.check_paths(start, possible, index, fresh)
    note = unreachable_note(start, possible)
    return (note,) if note else ()
