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
from jaxms.numerics import random
from jaxms.parameters.processes import Process
from jaxms.parameters.state import State
from jaxms.spec import FrozenMap
from jaxms.transitions.base import BoundTransitions, Transitions
from jaxms.transitions.dirichlet import Periodic
from jaxms.transitions.duration import DurationDependent


def _log_outer(first: Float[Array, "T K A"], second: Float[Array, "T L B"]) -> Float[Array, "T K*L A*B"]:
    """At most one of them has more than one age."""
    joint = first[:, :, None] + second[:, None]
    return joint.reshape(len(joint), -1, joint.shape[-1])


def _log_kronecker_by_age(first: Float[Array, "#T #A K K"], second: Float[Array, "#T #A L L"]) -> Array:
    lifted = (jnp.moveaxis(matrices, 1, -1) for matrices in (first, second))
    return jnp.moveaxis(log_kronecker(*lifted), -1, 1)


class JointTransitions(BoundTransitions):
    processes: tuple[Process, ...] = static()
    parts: tuple[BoundTransitions, ...]

    @property
    def aged(self) -> bool:  # type: ignore[override]
        return any(part.aged for part in self.parts)

    def part(self, process: Process) -> BoundTransitions:
        return self.parts[self.processes.index(process)]

    def _each(self, params: Params) -> list[tuple[BoundTransitions, Params]]:
        return [(self.part(process), self.local(process, params)) for process in self.processes]

    def _renamed(self, each: Sequence[Params]) -> Params:
        pairs = zip(self.processes, each, strict=True)
        return {process.named(name): value for process, own in pairs for name, value in own.items()}

    def _drawn(self, key: Key, draw: Callable[[BoundTransitions, Key], Params]) -> Params:
        return self._renamed(list(map(draw, self.parts, random.split(key, len(self.parts)))))

    def log_first(self, params: Params) -> Float[Array, "K"]:
        return functools.reduce(
            _log_outer, (part.log_first(own)[None, :, None] for part, own in self._each(params))
        ).ravel()

    def moves(self, params: Params) -> AnyMoves:
        each = [part.moves(own) for part, own in self._each(params)]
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
        return sum(part.log_prior(own) for part, own in self._each(params))

    def draw_prior(self, key: Key) -> Params:
        return self._drawn(key, lambda part, key: part.draw_prior(key))

    def draw_start(self, key: Key) -> Params:
        return self._drawn(key, lambda part, key: part.draw_start(key))

    def update(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        keys, drawn, rates = random.split(key, len(self.parts)), [], []
        for process, (part, own), own_key in zip(self.processes, self._each(state.params), keys, strict=True):
            alone = State(own, process.regime(state.path))
            alone, rate = part.update(own_key, alone) if process.size > 1 else (alone, None)
            drawn.append(alone.params)
            rates += [] if rate is None else [rate]
        return state.having(**self._renamed(drawn)), sum(rates) / len(rates)

    def to_user(self, params: Params) -> Params:
        return self._renamed([part.to_user(own) for part, own in self._each(params)])

    def to_internal(self, user: Params) -> Params:
        return self._renamed([part.to_internal(own) for part, own in self._each(user)])

    def check_values(self, user: Params) -> None:
        for part, own in self._each(user):
            part.check_values(own)

    def structure(self) -> Float[np.ndarray, "K K"]:
        """It tells only which moves are forbidden."""
        possible = [
            (part.structure() != 0).reshape(-1, *part.structure().shape[-2:]).any(axis=0) for part in self.parts
        ]
        return -functools.reduce(np.kron, possible).astype(float)

    def symmetric_prior(self) -> bool:
        return all(part.symmetric_prior() for part in self.parts)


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

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> BoundTransitions:
        parts = {process: part.bind(process.size, data, skip, padding) for process, part in self.parts.items()}
        first = next(iter(parts.values()))
        variables = {
            process.named(name): variable.of(process)
            for process, part in parts.items()
            for name, variable in part.variables.items()
        }
        return JointTransitions(
            variables=FrozenMap(variables),
            present=first.present,
            pooling=first.pooling,
            log_initial=None,
            sparse=any(part.sparse for part in parts.values()),
            processes=tuple(parts),
            parts=tuple(parts.values()),
        )
