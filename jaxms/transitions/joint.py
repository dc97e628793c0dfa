"""Independent regime processes, each with transitions of its own."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError
from jaxms.hmm.aged import AgedMoves, AnyMoves
from jaxms.hmm.moves import JointMoves, log_kronecker
from jaxms.inputs.observations import Observations
from jaxms.inputs.spec import FrozenMap
from jaxms.numerics import random
from jaxms.parameters.processes import Process
from jaxms.parameters.variables import State
from jaxms.transitions.base import Law, Transitions
from jaxms.transitions.dirichlet import Periodic
from jaxms.transitions.duration import DurationDependent


def _log_outer(first: Float[Array, "T K A"], second: Float[Array, "T L B"]) -> Float[Array, "T K*L A*B"]:
    """At most one of them has more than one age."""
    joint = first[:, :, None] + second[:, None]
    return joint.reshape(len(joint), -1, joint.shape[-1])


def _log_kronecker_by_age(first: Float[Array, "#T #A K K"], second: Float[Array, "#T #A L L"]) -> Array:
    lifted = (jnp.moveaxis(matrices, 1, -1) for matrices in (first, second))
    return jnp.moveaxis(log_kronecker(*lifted), -1, 1)


class JointLaw(Law):
    processes: tuple[Process, ...] = static()
    parts: tuple[Law, ...]

    @property
    def aged(self) -> bool:  # type: ignore[override]
        return any(part.aged for part in self.parts)

    def part(self, process: Process) -> Law:
        return self.parts[self.processes.index(process)]

    def _each(self, params: Params) -> list[tuple[Law, Params]]:
        return [(self.part(process), self.local(process, params)) for process in self.processes]

    def _renamed(self, each: Sequence[Params]) -> Params:
        pairs = zip(self.processes, each, strict=True)
        return {process.named(name): value for process, own in pairs for name, value in own.items()}

    def _drawn(self, key: Key, draw: Callable[[Law, Key], Params]) -> Params:
        return self._renamed(list(map(draw, self.parts, random.split(key, len(self.parts)))))

    def log_first(self, params: Params) -> Float[Array, "K"]:
        return functools.reduce(
            _log_outer, (law.log_first(own)[None, :, None] for law, own in self._each(params))
        ).ravel()

    def moves(self, params: Params) -> AnyMoves:
        each = [law.moves(own) for law, own in self._each(params)]
        if not self.aged:
            return JointMoves(self.log_first(params), tuple(each))
        entries, matrices = zip(*(moves.by_age(restarts=self.pooling is not None) for moves in each), strict=True)
        aging = next(process for process in self.processes if self.part(process).aged)
        return AgedMoves(
            log_entry=functools.reduce(_log_outer, entries),
            log_matrices=functools.reduce(_log_kronecker_by_age, matrices),
            spells=tuple(aging.members.tolist()),
            fresh=None if self.pooling is None else self.pooling.fresh,
        )

    def log_prior(self, params: Params) -> Float[Array, ""]:
        return sum(law.log_prior(own) for law, own in self._each(params))

    def draw_prior(self, key: Key) -> Params:
        return self._drawn(key, lambda law, key: law.draw_prior(key))

    def draw_start(self, key: Key) -> Params:
        return self._drawn(key, lambda law, key: law.draw_start(key))

    def update(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        keys, drawn, rates = random.split(key, len(self.parts)), [], []
        for process, (law, own), own_key in zip(self.processes, self._each(state.params), keys, strict=True):
            alone = State(own, process.regime(state.path))
            alone, rate = law.update(own_key, alone) if process.size > 1 else (alone, None)
            drawn.append(alone.params)
            rates += [] if rate is None else [rate]
        return state.having(**self._renamed(drawn)), sum(rates) / len(rates)

    def to_user(self, params: Params) -> Params:
        return self._renamed([law.to_user(own) for law, own in self._each(params)])

    def to_internal(self, user: Params) -> Params:
        return self._renamed([law.to_internal(own) for law, own in self._each(user)])

    def check_values(self, user: Params) -> None:
        for law, own in self._each(user):
            law.check_values(own)

    def structure(self) -> Float[np.ndarray, "K K"]:
        """It tells only which moves are forbidden."""
        possible = [(law.structure() != 0).reshape(-1, *law.structure().shape[-2:]).any(axis=0) for law in self.parts]
        return -functools.reduce(np.kron, possible).astype(float)

    def symmetric_prior(self) -> bool:
        return all(law.symmetric_prior() for law in self.parts)


@dataclasses.dataclass(frozen=True)
class Independent:
    """The transitions of each process, with the face of one."""

    parts: Mapping[Process, Transitions]

    def check(self) -> None:
        if sum(isinstance(part, DurationDependent) for part in self.parts.values()) > 1:
            raise InputError(
                "Two processes cannot both be DurationDependent, as the filter follows one age: give one Markov()."
            )

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts.values() for name in part.reads)

    def coords(self, data: Observations) -> Mapping[str, Sequence[Any]]:
        each = [part.coords(data) for part in self.parts.values()]
        periodic = [part.seasons for part in self.parts.values() if isinstance(part, Periodic)]
        if len(set(periodic)) > 1:
            raise InputError("Periodic processes share one dim of seasons: give them all the same seasons.")
        return {dim: labels for own in each for dim, labels in own.items()}

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> Law:
        laws = {process: part.bind(process.size, data, skip, padding) for process, part in self.parts.items()}
        first = next(iter(laws.values()))
        variables = {
            process.named(name): variable.of(process)
            for process, law in laws.items()
            for name, variable in law.variables.items()
        }
        return JointLaw(
            variables=FrozenMap(variables),
            present=first.present,
            pooling=first.pooling,
            log_initial=None,
            sparse=any(law.sparse for law in laws.values()),
            processes=tuple(laws),
            parts=tuple(laws.values()),
        )
