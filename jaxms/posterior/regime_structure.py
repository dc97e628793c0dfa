"""Which processes a model has, and what goes with each. One that names none has a single process."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, TypeAlias

from jaxms.errors import InputError, one_of
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.processes import Process, processes_of
from jaxms.transitions import Periodic, Transitions
from jaxms.transitions.joint import Independent

Switching: TypeAlias = Sequence[str] | str | Mapping[str, Sequence[str] | str]


class RegimeStructure:
    """The part of `Model` that reads these four of its arguments."""

    regimes: int | Mapping[str, int]
    switching: Switching
    transitions: Transitions | Mapping[str, Transitions]
    regime_names: Sequence[str] | Mapping[str, Sequence[str]] | None

    divisible: ClassVar[tuple[str, ...]] = ()  # names whose single terms may switch with different processes
    chooses_order: ClassVar[bool] = False  # whether a fit goes over to another order if the default separates badly

    @functools.cached_property
    def processes(self) -> tuple[Process, ...]:
        return processes_of(self.regimes)

    @property
    def regime_count(self) -> int:
        """With several processes, that of their joint regimes."""
        return self.processes[0].joint

    def process(self, name: str | None) -> Process:
        """The one that an argument `process=` names. None stands for the joint regimes."""
        if name is None:
            return Process.only(self.regime_count)
        if self.processes[0].is_only:
            raise InputError(f"process={name!r} was given, but this model names no processes: leave it out.")
        named = {process.name: process for process in self.processes}
        return named[one_of("process", name, named)]

    def one_process(self, name: str | None) -> Process:
        """For results that the joint regimes do not have."""
        if name is None and len(self.processes) > 1:
            raise InputError(
                f"This model has several processes: give process=, one of {[own.name for own in self.processes]}."
            )
        return self.processes[0] if name is None else self.process(name)

    def terms_of(self, process: Process) -> tuple[str, ...]:
        return tuple(self.switching[process.name] if isinstance(self.switching, Mapping) else self.switching)

    @functools.cached_property
    def terms(self) -> tuple[str, ...]:
        """All that switch."""
        return tuple(term for process in self.processes for term in self.terms_of(process))

    def switches(self, name: str) -> bool:
        return any(parse_term(term)[0] == name for term in self.terms)

    def order_candidates(self, process: Process, coords: Mapping[str, Sequence[Any]]) -> Sequence[str]:
        """The terms that could order its regimes, with the default first."""
        return self.terms_of(process)

    def with_regimes(self, regimes: int | Mapping[str, int], **changes: Any) -> Self:
        """The model that stands for this one where numbers of regimes are compared."""
        return self.replace(regimes=regimes, **changes)  # type: ignore[attr-defined]

    def process_of(self, name: str) -> Process | None:
        """That with which a variable switches."""
        owners = (own for own in self.processes if any(parse_term(term)[0] == name for term in self.terms_of(own)))
        return next(owners, None)

    def absorbs(self, level: str, slopes: str) -> bool:
        """Whether the level switches with the slopes, and so can take up the means of their regressors."""
        return self.process_of(level) is not None and self.process_of(slopes) in (None, self.process_of(level))

    def transitions_of(self, process: Process) -> Transitions:
        return self.transitions[process.name] if isinstance(self.transitions, Mapping) else self.transitions

    @property
    def all_transitions(self) -> Transitions | Independent:
        if not isinstance(self.transitions, Mapping):
            return self.transitions
        return Independent({process: self.transitions_of(process) for process in self.processes})

    @property
    def periodic(self) -> Periodic | None:
        """The first such transitions. Any others have the same seasons."""
        return next((own for own in map(self.transitions_of, self.processes) if isinstance(own, Periodic)), None)

    def labels_of(self, process: Process) -> Sequence[Any]:
        """What results call its regimes."""
        if process in self.processes:
            names = self.regime_names.get(process.name) if isinstance(self.regime_names, Mapping) else self.regime_names
            return names or range(process.size)
        each = [[f"{own.name} {label}" for label in self.labels_of(own)] for own in self.processes]
        return [", ".join(parts) for parts in itertools.product(*each)]

    @property
    def regime_labels(self) -> Sequence[Any]:
        return self.labels_of(self.process(None))

    def axis(self, name: str) -> tuple[str | None, int]:
        """The name and length of a variable's axis of regimes."""
        return ("regime", self.regime_count) if self.switches(name) else (None, 1)
