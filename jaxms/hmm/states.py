"""The states of a chain that remembers more than its regime: a history of regimes, and the age of the present spell.

Each state has K successors, one for each next regime. Ages count from 0 up to a cap.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Pytree, static


class States(NamedTuple):
    """A chain starts in one of the first few."""

    history: Int[np.ndarray, "n"]
    regime: Int[np.ndarray, "n"]
    age: Int[np.ndarray, "n"]
    successors: Int[np.ndarray, "K n"]  # by the next regime


def _without_ages(histories: int, regimes: int) -> States:
    history, older = np.arange(histories, dtype=np.int32), histories // regimes
    successors = older * history[:regimes, None] + history // regimes
    return States(history, history // older, np.zeros_like(history), successors)


def _with_ages(histories: int, spells: tuple[int, ...], ages: int) -> States:
    """Only histories and ages that agree are listed, which adds few states to the histories.

    The first K A are those in which a chain starts. Their earlier regimes are placeholders that no density reads.
    """
    regimes, older = len(spells), histories // len(spells)

    def step(state: tuple[int, int], regime: int) -> tuple[int, int]:
        history, age = state
        stays = spells[regime] == spells[history // older]
        return regime * older + history // regimes, min(age + 1, ages - 1) if stays else 0

    listed = []
    for regime in range(regimes):
        other = next(own for own in range(regimes) if spells[own] != spells[regime])
        state = (other * (histories - 1) // (regimes - 1), 0)
        for _ in range(ages):
            listed.append(state := step(state, regime))
    numbers, successors = {state: number for number, state in enumerate(listed)}, []
    for state in listed:  # which grows until it has every state that can be reached
        for following in (step(state, regime) for regime in range(regimes)):
            if numbers.setdefault(following, len(listed)) == len(listed):
                listed.append(following)
            successors.append(numbers[following])
    history, age = np.array(listed, np.int32).T
    return States(history, history // older, age, np.array(successors, np.int32).reshape(-1, regimes).T)


class Edges(NamedTuple):
    """The ways out of each node."""

    chance: Int[np.ndarray, "ways nodes"]  # its place in the flattened matrices, or among the entries
    history: Int[np.ndarray, "ways nodes"]  # whose density it meets
    end: Int[np.ndarray, "ways nodes"]


class Layout(NamedTuple):
    """States that differ only in their oldest regime have one future, and so make one node."""

    states: States
    node: Int[np.ndarray, "n"]  # of each state
    regime: Int[np.ndarray, "nodes"]  # in ascending order
    moves: Edges  # one for each next regime
    entries: Edges  # out of a single node that stands before the start


@functools.cache
def _layout(histories: int, regimes: int, spells: tuple[int, ...] | None, ages: int) -> Layout:
    states = _without_ages(histories, regimes) if spells is None else _with_ages(histories, spells, ages)
    futures = np.vstack([states.regime, states.age, states.successors])
    _, members, node = np.unique(futures, axis=1, return_index=True, return_inverse=True)

    def edges(chance: np.ndarray, reached: np.ndarray) -> Edges:
        return Edges(*np.array([chance, states.history[reached], node[reached]], np.int32))

    rows = states.age[members] * regimes + states.regime[members]
    moves = edges(rows * regimes + np.arange(regimes)[:, None], states.successors[:, members])
    firsts = np.arange(histories if spells is None else regimes * ages)[:, None]
    return Layout(states, node.astype(np.int32), states.regime[members], moves, edges(firsts, firsts))


class Graph(Pytree):
    """A chain on those states. `log_matrices[t, a]` governs the move into date t from a spell of age a."""

    log_entries: Float[Array, "#T entries *batch"]  # the law of the state, at dates where the chain starts
    log_matrices: Float[Array, "#T A K K *batch"]
    histories: int = static()
    spells: tuple[int, ...] | None = static(default=None)  # a spell lasts while the regime keeps its number here
    fresh: Bool[Array, "T *batch"] | None = None  # later dates at which the chain starts again

    @property
    def layout(self) -> Layout:
        ages, regimes = self.log_matrices.shape[1:3]
        return _layout(self.histories, regimes, self.spells, ages)

    @property
    def log_moves(self) -> Float[Array, "#T moves *batch"]:
        return self.log_matrices.reshape(len(self.log_matrices), -1, *self.log_matrices.shape[4:])
