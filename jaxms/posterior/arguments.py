"""Checks the arguments of a model, and puts them in one form. Several can be given for each regime process."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxms.errors import InputError, one_of, real_array, suggestion, whole_number
from jaxms.hmm.interface import MAX_REGIMES
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.priors import Prior
from jaxms.parameters.processes import Process
from jaxms.spec import FrozenMap
from jaxms.transitions import Markov, Transitions
from jaxms.transitions.joint import Independent

# A process lends its name to a dim, which no other dim or variable may have.
_TAKEN = (
    "regime chain draw sample replication time lag column lagged_column other_column covariate transition_covariate "
    "season gap horizon shock type intercept mean ar beta variance covariance df alpha gamma omega rate growth level0 "
    "missing slope skew"
)


def as_terms(argument: str, value: Any) -> tuple[str, ...]:
    terms = (value,) if isinstance(value, str) else tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(term, str) for term in terms):
        raise InputError(f"{argument}={value!r} is not valid: give names of variables, such as ('variance',).")
    return tuple(dict.fromkeys(sorted(terms) if isinstance(value, set | frozenset) else terms))


def as_regimes(value: Any) -> int | FrozenMap[int]:
    if not isinstance(value, Mapping):
        regimes: Any = whole_number("regimes", value)
    elif value and all(isinstance(name, str) and name.isidentifier() for name in value):
        regimes = FrozenMap({name: whole_number(f"regimes[{name!r}]", size) for name, size in value.items()})
        for name in regimes.keys() & set(_TAKEN.split()):
            raise InputError(f"A process cannot be called {name!r}, as results use that name: try '{name}_regime'.")
    else:
        raise InputError(f"regimes={value!r} is not valid: name each process in one word, as in {{'cycle': 2}}.")
    if (math.prod(regimes.values()) if isinstance(regimes, Mapping) else regimes) > MAX_REGIMES:
        raise InputError(f"regimes={regimes} is too many: give at most {MAX_REGIMES}.")
    return regimes


def _for_each(argument: str, value: Any, processes: Sequence[Process], example: str) -> Mapping[str, Any]:
    names = [process.name for process in processes]
    if not isinstance(value, Mapping):
        raise InputError(f"With named processes, {argument} is a dict by process, as in {{{names[0]!r}: {example}}}.")
    for name in value.keys() - set(names):
        raise InputError(f"{argument} has {name!r}, which is not a process of regimes=. {suggestion(name, names)}")
    return value


def as_switching(
    value: Any, processes: Sequence[Process], divisible: Sequence[str]
) -> tuple[str, ...] | FrozenMap[tuple[str, ...]]:
    if processes[0].is_only:
        if isinstance(value, Mapping):
            raise InputError(
                f"switching is by process, so regimes must be too: give regimes={dict.fromkeys(value, 2)}."
            )
        value = {processes[0].name: value}
    value = _for_each("switching", value, processes, "'variance'")
    each = {own.name: as_terms("switching", value.get(own.name, ())) for own in processes}
    owners: dict[str, str] = {}
    for process in processes:
        if process.size > 1 and not each[process.name]:
            whose = "" if process.is_only else f" for {process.name!r}"
            raise InputError(
                f"switching is empty{whose}, so the {process.size} regimes are all alike: name what switches."
            )
        for name in (parse_term(term)[0] for term in each[process.name]):
            if name not in divisible and owners.setdefault(name, process.name) != process.name:
                raise InputError(
                    f"{name!r} cannot switch with both {owners[name]!r} and {process.name!r}, since a variable has the "
                    "dim of one process: give it to one of them."
                )
    return each[processes[0].name] if processes[0].is_only else FrozenMap(each)


def as_transitions(value: Any, labels: Mapping[Process, Sequence[Any]]) -> Transitions | FrozenMap[Transitions]:
    processes = list(labels)
    if processes[0].is_only or not isinstance(value, Mapping):
        value = {process.name: value for process in processes}
    value = _for_each("transitions", value, processes, "jaxms.Markov()")
    each = {process: value.get(process.name, Markov()) for process in processes}
    for process, own in each.items():
        if not isinstance(own, Transitions):
            raise InputError(
                f"transitions={own!r} is not valid: give jaxms.Markov(), Periodic(), Logistic() or the like."
            )
        own.in_order(labels[process], None).check(process.size)
    Independent(each).check()
    return (
        each[processes[0]] if processes[0].is_only else FrozenMap({process.name: own for process, own in each.items()})
    )


def as_names(value: Any, processes: Sequence[Process]) -> tuple[str, ...] | FrozenMap[tuple[str, ...]] | None:
    if value is None or processes[0].is_only:
        return None if value is None else _as_names(value, processes[0].size)
    value = _for_each("regime_names", value, processes, "['low', 'high']")
    return FrozenMap({own.name: _as_names(value[own.name], own.size) for own in processes if own.name in value})


def _as_names(value: Any, regimes: int) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        value = [value.get(regime) for regime in range(max(regimes, len(value)))]
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str | set | frozenset) else ()
    if not all(isinstance(name, str) and name for name in names) or not len(names) == len(set(names)) == regimes:
        raise InputError(f"regime_names={value!r} is not valid: give {regimes} different names, in the regimes' order.")
    return tuple(map(str, names))


def check_terms(
    argument: str, terms: Iterable[str], names: Sequence[str], why: str = "the model has no such variable"
) -> None:
    for term in terms:
        if parse_term(term)[0] not in names:
            raise InputError(f"{argument} cannot have {term!r}: {why}. {suggestion(term, dict.fromkeys(names))}")


def whole_variables_only(model: Any, *names: str) -> None:
    for term in model.terms:
        name, label = parse_term(term)
        if label is not None and name in names:
            raise InputError(f"{type(model).__name__} cannot switch the single term {term!r}: give {name!r}.")


def as_priors(value: Any, names: Sequence[str]) -> FrozenMap[Prior]:
    priors = {} if value is None else value
    if not isinstance(priors, Mapping):
        raise InputError(f"priors={priors!r} is not valid: give a dict from variable names to priors.")
    for name, prior in priors.items():
        if not isinstance(name, str) or parse_term(name)[0] not in names:
            hint = " The prior on the transitions is an argument of transitions=." if "transition" in str(name) else ""
            raise InputError(f"priors has the key {name!r}, which this model lacks. {suggestion(name, names)}{hint}")
        if not isinstance(prior, Prior):
            raise InputError(f"priors[{name!r}]={prior!r} is not a prior: give one such as jaxms.Normal(0, 1).")
    return FrozenMap(priors)


def order_terms(order_by: Any) -> dict[str, float] | None:
    """The terms of `order_by` and their gaps."""
    if order_by is None or isinstance(order_by, Mapping):
        return None if order_by is None else dict(order_by)
    return dict.fromkeys(as_terms("order_by", order_by), 0.0)


def present(**conditions: Any) -> tuple[str, ...]:
    """The names whose condition holds, in order."""
    return tuple(name for name, condition in conditions.items() if condition)


def as_order(value: Any) -> Any:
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
    if model.initial == "stationary" and model.errors != "normal":
        raise InputError(
            f"errors={model.errors!r} cannot be combined with initial='stationary': an autoregression with such errors "
            "has no stationary density in closed form. Use initial='conditional'."
        )
    return model.initial or ("stationary" if stationary_possible and model.errors == "normal" else "conditional")
