"""Checks the arguments of a model that can be given for each of several regime processes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxms.errors import InputError, suggestion, whole_number
from jaxms.hmm.interface import MAX_REGIMES
from jaxms.inputs.spec import FrozenMap
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.processes import Process
from jaxms.transitions import Markov, Transitions
from jaxms.transitions.joint import Independent

# A process lends its name to a dim, which no other dim or variable may have.
_TAKEN = (
    "regime chain draw sample replication time lag column lagged_column other_column covariate transition_covariate "
    "season gap horizon shock type intercept mean ar beta variance covariance df alpha gamma omega rate growth level0 "
    "missing"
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


def as_switching(value: Any, processes: Sequence[Process]) -> tuple[str, ...] | FrozenMap[tuple[str, ...]]:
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
            if owners.setdefault(name, process.name) != process.name:
                raise InputError(
                    f"{name!r} cannot switch with both {owners[name]!r} and {process.name!r}, since a variable has the "
                    "dim of one process: give it to one of them."
                )
    return each[processes[0].name] if processes[0].is_only else FrozenMap(each)


def as_transitions(value: Any, processes: Sequence[Process]) -> Transitions | FrozenMap[Transitions]:
    if processes[0].is_only or not isinstance(value, Mapping):
        value = {process.name: value for process in processes}
    value = _for_each("transitions", value, processes, "jaxms.Markov()")
    each = {process: value.get(process.name, Markov()) for process in processes}
    for process, own in each.items():
        if not isinstance(own, Transitions):
            raise InputError(
                f"transitions={own!r} is not valid: give jaxms.Markov(), Periodic(), Logistic() or the like."
            )
        own.check(process.size)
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
