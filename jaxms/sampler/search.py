"""Finds the modes of a hard posterior, and a tuning under which every chain moves freely among them.

Scouts start from many places. A mixture fitted to where they have been becomes the proposal of their jumps, which
empty the modes that do not matter and weigh the rest. Each round refits it and adjusts the workload. No scout is ever
copied, so none shares an ancestor with another.
"""

import logging
import math
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from jaxms.backend.trees import Params
from jaxms.numerics.clustering import fit_to_chains, places, spread_out
from jaxms.numerics.mixture import Mixture
from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler.mixing import slowest_time
from jaxms.sampler.pacing import EASY_TIME, first_pace, next_pace, relaxed
from jaxms.sampler.tuning import Tuning, Workload, components

SCOUTS = 64
_APART_TIME = 40.0  # chains this slow are as good as stuck, so there may be modes that none has found
_SETTLING, _ROUND, _GLANCE = 96, 48, 16  # sweeps: to forget a start, to judge a workload, and to see where a chain is
_WIDE_SCOUTS, _WIDE_SWEEPS = 192, 48  # a mode that draws one start in fifty is then missed once in about 200 searches
_MOST_ROUNDS, _LEAST_ROUNDS_IF_SLOW, _REMEMBERED_ROUNDS = 7, 3, 4
_LEAST_TRAINING, _MOST_TRAINING = 48, 256  # draws of each scout that a proposal is fitted to
_RARE_JUMPS = 0.01  # below this acceptance rate, more draws still make a better proposal

log = logging.getLogger("jaxms")


class Stretch(NamedTuple):
    """What some sweeps of some chains gave."""

    state: State  # ends in an axis of chains
    draws: Params  # start with axes of chains and draws
    acceptance: dict[str, float]

    @property
    def chains(self) -> int:
        return self.state.path.shape[-1]

    @property
    def time(self) -> float:
        return slowest_time(self.draws)

    def of(self, chains: np.ndarray) -> "Stretch":
        state = jax.tree.map(lambda values: values[..., chains], self.state)
        return Stretch(state, jax.tree.map(lambda values: values[chains], self.draws), self.acceptance)

    def last(self, count: int) -> "Stretch":
        return self._replace(draws=jax.tree.map(lambda values: values[:, -count:], self.draws))

    def beside(self, other: "Stretch") -> "Stretch":
        """Both sets of chains, over the draws that both have."""
        length = min(jax.tree.leaves(each.draws)[0].shape[1] for each in (self, other))
        state = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), self.state, other.state)
        draws = jax.tree.map(lambda *parts: np.concatenate(parts), self.last(length).draws, other.last(length).draws)
        return Stretch(state, draws, other.acceptance)


class Scouting(Protocol):
    def start(self, count: int, sweeps: int, kept: int) -> Stretch:
        """New chains, after `sweeps` of plain Gibbs sampling of which the last are `kept`."""

    def advance(self, state: State, tuning: Tuning, sweeps: int) -> Stretch: ...

    def points(self, draws: Params, *, relabel: bool = False) -> Float[np.ndarray, "chains draws D"]:
        """Where draws lie in the space of the next proposal, whose labelling they settle if `relabel`."""


class Limits(NamedTuple):
    effort: float
    budget: float  # the most that a sweep may cost, in plain passes through the Gibbs blocks
    allowance: float  # how much slower than usual a sweep may mix, as the user has asked for more of them
    may_relax: bool  # whether Gibbs passes may be left out


class Found(NamedTuple):
    tuning: Tuning
    state: State  # of the scouts, ordered so that the first few lie far apart
    sweeps: int


def proposal_for(target: Target, points: Float[np.ndarray, "chains draws D"]) -> Mixture | None:
    """None if the parameters are too many, or the draws too few."""
    count, size = components(target), points.shape[2]
    wanted = np.clip(size**2 // 16, _LEAST_TRAINING, _MOST_TRAINING) * SCOUTS  # a scale has size² / 2 entries
    points = points[:, :: max(1, points.shape[0] * points.shape[1] // wanted)]
    points = points[np.isfinite(points).all(axis=(1, 2))]
    if not count or points.shape[0] * points.shape[1] < 4 * size + 2 * count:
        return None
    return fit_to_chains(points, count, iterations=5)


def _fitted(target: Target, scouting: Scouting, history: list[Params]) -> Mixture | None:
    draws = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *history)
    return proposal_for(target, scouting.points(draws, relabel=True))


def _wider(target: Target, scouting: Scouting, stretch: Stretch, effort: float) -> Stretch:
    """Sends out more scouts, and lets jumps empty the traps that they fall into."""
    stretch = stretch.beside(scouting.start(math.ceil(_WIDE_SCOUTS * effort), _WIDE_SWEEPS, _GLANCE))
    for _ in range(2):
        if (proposal := proposal_for(target, scouting.points(stretch.draws))) is not None:
            stretch = scouting.advance(stretch.state, Tuning(Workload(jumps=2), proposal), _GLANCE)
    return stretch


def _most_varied(scouting: Scouting, stretch: Stretch) -> Stretch:
    """The usual number of scouts, beginning with those that lie farthest apart."""
    where = places(np.nan_to_num(scouting.points(stretch.last(_GLANCE).draws), posinf=0, neginf=0))
    outlying = spread_out(where, SCOUTS // 4, SCOUTS // 4)
    order = list(dict.fromkeys([*outlying, *range(len(where))]))
    return stretch.of(np.array(order[:SCOUTS]))


def _gather(target: Target, scouting: Scouting, seen: Stretch | None, effort: float) -> Stretch:
    if seen is None:
        seen = scouting.start(SCOUTS, 2 * _SETTLING, _SETTLING)
    elif seen.chains < SCOUTS:
        seen = seen.beside(scouting.start(SCOUTS - seen.chains, 2 * _SETTLING, _SETTLING))
    if components(target) and target.exact_filter and (effort > 1 or seen.time > _APART_TIME):
        seen = _wider(target, scouting, seen, effort)
    return _most_varied(scouting, seen)


def search(target: Target, scouting: Scouting, seen: Stretch | None, workload: Workload, limits: Limits) -> Found:
    """Goes on from the chains `seen` so far, at no less than `workload`."""
    stretch, resumed, least = _gather(target, scouting, seen, limits.effort), workload != Workload(), workload.sweeps
    history, proposal = [stretch.draws], None
    if not resumed:
        workload = first_pace(target)
    for number in range(_MOST_ROUNDS):
        if workload.jumps:
            proposal = _fitted(target, scouting, history)
        if proposal is None:
            workload = workload._replace(jumps=0)
        stretch = scouting.advance(stretch.state, Tuning(workload, proposal), _ROUND)
        settled = number > 0 or resumed
        if not settled:  # the first round's start, and all before it, still show where the scouts were trapped
            stretch, history = stretch.last(_ROUND - _GLANCE), []
        history, time = [*history[-_REMEMBERED_ROUNDS:], stretch.draws], stretch.time / limits.allowance
        log.info("search round %d at %s: correlation time %.1f, %s", number, workload, time, stretch.acceptance)
        following = next_pace(target, workload, stretch.acceptance, time, limits.budget, settled)
        following = following._replace(sweeps=max(following.sweeps, least))
        at_the_limit = number >= _LEAST_ROUNDS_IF_SLOW and following == workload
        workload = following
        still_learning = workload.jumps and stretch.acceptance["jump"] < _RARE_JUMPS
        if (time < EASY_TIME or at_the_limit) and not (still_learning and workload.sweeps > 1):
            break
    if workload.jumps:
        proposal = _fitted(target, scouting, history)
    if limits.may_relax and not resumed:
        workload = relaxed(target, workload, stretch.acceptance, time)
    tuning = Tuning(workload.without_jumps()) if proposal is None else Tuning(workload, proposal)
    return Found(tuning, _most_varied(scouting, stretch).state, (number + 1) * _ROUND)
