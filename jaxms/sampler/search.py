"""Finds the modes of a hard posterior, and a plan under which every chain moves freely among them.

Scouts start from many places. A mixture fitted to where they have been becomes the proposal of their jumps, which
empty the modes that do not matter and weigh the rest. Each round refits it and adjusts the pace. No scout is ever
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
from jaxms.parameters.variables import State
from jaxms.posterior.target import Target
from jaxms.sampler.mixing import slowest_time
from jaxms.sampler.plan import Pace, Plan, components

SCOUTS = 64
EASY_TIME = 6.0  # correlation time in draws. At 10, chains of 1,000 draws have an R-hat of 1.01.
_GOOD_TIME = 4.5  # what the pace aims for, since short rounds miss the slowest movements
_APART_TIME = 40.0  # chains this slow are as good as stuck, so there may be modes that none has found
_SETTLING, _ROUND, _GLANCE = 96, 48, 16  # sweeps: to forget a start, to judge a pace, and to see where a chain is
_WIDE_SCOUTS, _WIDE_SWEEPS = 192, 48  # a mode that draws one start in fifty is then missed once in 200 searches
_MOST_ROUNDS, _LEAST_ROUNDS_IF_SLOW, _REMEMBERED_ROUNDS = 7, 3, 4
_TRAINING_DRAWS = 256  # of each scout, at most
_MOST_GROWTH, _MARGIN = 4, 1.3  # in the passes, from round to round and on what a finished run lacked
_JUMP_COST, _JUMP_COST_WITH_A_PATH = 0.4, 1.0  # of one try, in passes through the Gibbs blocks
_JUMPS_A_PASS, _FIRST_TRIES, _MOST_TRIES = 1.4, 3, 8
_USELESS_JUMPS, _FREQUENT_JUMPS, _USELESS_PATHS = 0.02, 0.3, 0.1  # acceptance rates, where the filter is not exact
_RARE_JUMPS = 0.01
_RARE_PATHS = 64  # passes from one proposal of a whole path to the next, where they do not pay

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

    def advance(self, state: State, plan: Plan, sweeps: int) -> Stretch: ...

    def points(self, draws: Params, *, relabel: bool = False) -> Float[np.ndarray, "chains draws D"]:
        """Where draws lie in the space of the next proposal, whose labelling they settle if `relabel`."""


class Limits(NamedTuple):
    effort: float
    budget: float  # the most that a sweep may cost, in plain passes through the Gibbs blocks
    allowance: float  # how much slower than usual a sweep may mix, as the user has asked for more of them


class Found(NamedTuple):
    plan: Plan
    state: State  # of the scouts, ordered so that the first few lie far apart
    sweeps: int


def proposal_for(target: Target, points: Float[np.ndarray, "chains draws D"]) -> Mixture | None:
    """None if the parameters are too many, or the draws too few."""
    count, size = components(target), points.shape[2]
    wanted = np.clip(size**2 // 16, 48, _TRAINING_DRAWS) * SCOUTS  # a scale matrix has about size² / 2 entries
    points = points[:, :: max(1, points.shape[0] * points.shape[1] // wanted)]
    points = points[np.isfinite(points).all(axis=(1, 2))]
    if not count or points.shape[0] * points.shape[1] < 4 * size + 2 * count:
        return None
    return fit_to_chains(points, count, iterations=5)


def _fitted(target: Target, scouting: Scouting, history: list[Params]) -> Mixture | None:
    draws = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *history)
    return proposal_for(target, scouting.points(draws, relabel=True))


def _cost(target: Target, pace: Pace) -> float:
    """Of a sweep, in plain passes. The current state is weighed once before the tries."""
    each = _JUMP_COST if target.exact_filter else _JUMP_COST_WITH_A_PATH
    return pace.passes * (1 + each * (pace.tries + 1 if pace.tries else 0))


def _tries(target: Target, rate: float, time: float, settled: bool) -> int:
    """Enough for most passes to begin with a jump. Chains that mix well already need few."""
    if not target.exact_filter:
        return 0 if rate < _USELESS_JUMPS else 1
    if settled and rate == 0:
        return 0
    most = _MOST_TRIES if time > EASY_TIME else _FIRST_TRIES
    return int(np.clip(round(_JUMPS_A_PASS / max(rate, 1e-9)), 1, most))


def _next_pace(target: Target, pace: Pace, stretch: Stretch, time: float, budget: float, settled: bool) -> Pace:
    """The tries, and then as many passes as the chains need and the budget allows."""
    tries, period = pace.tries, pace.path_period
    if tries:
        tries = _tries(target, stretch.acceptance["jump"], time * pace.passes, settled)
    while tries > 1 and _cost(target, Pace(tries)) > budget:
        tries -= 1
    if not target.exact_filter:  # whole paths are proposed rarely if they fail, or if the jumps already bring them
        failing = stretch.acceptance["regimes"] * period < _USELESS_PATHS
        period = _RARE_PATHS if failing or stretch.acceptance.get("jump", 0) > _FREQUENT_JUMPS else period
    wanted = pace.passes * min(time / _GOOD_TIME, _MOST_GROWTH) if settled else pace.passes
    affordable = budget // _cost(target, Pace(tries))
    return Pace(tries, int(max(1, min(round(wanted), affordable))), period)


def quickened(target: Target, pace: Pace, factor: float, budget: float) -> Pace | None:
    """A pace for chains that mixed `factor` times too slowly, or None if the budget has nothing to offer."""
    if pace == Pace():  # they were never searched for
        return pace
    affordable = int(budget // _cost(target, pace._replace(passes=1)))
    passes = min(math.ceil(pace.passes * factor * _MARGIN), affordable)
    return pace._replace(passes=passes) if passes >= pace.passes * min(factor, 2) else None


def _wider(target: Target, scouting: Scouting, stretch: Stretch, effort: float) -> Stretch:
    """Sends out more scouts, and lets jumps empty the traps that they fall into."""
    stretch = stretch.beside(scouting.start(math.ceil(_WIDE_SCOUTS * effort), _WIDE_SWEEPS, _GLANCE))
    for _ in range(2):
        if (proposal := proposal_for(target, scouting.points(stretch.draws))) is not None:
            stretch = scouting.advance(stretch.state, Plan(Pace(tries=2), proposal), _GLANCE)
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


def search(target: Target, scouting: Scouting, seen: Stretch | None, pace: Pace, limits: Limits) -> Found:
    """Goes on from the chains `seen` so far, at no less than `pace`."""
    stretch, resumed, least = _gather(target, scouting, seen, limits.effort), pace != Pace(), pace.passes
    history, proposal = [stretch.draws], None
    if not resumed and components(target):
        pace = Pace(tries=_FIRST_TRIES if target.exact_filter else 1)
    for number in range(_MOST_ROUNDS):
        if pace.tries:
            proposal = _fitted(target, scouting, history)
        if proposal is None:
            pace = pace._replace(tries=0)
        stretch = scouting.advance(stretch.state, Plan(pace, proposal), _ROUND)
        settled = number > 0 or resumed
        if not settled:  # the first round's start, and all before it, still show where the scouts were trapped
            stretch, history = stretch.last(_ROUND - _GLANCE), []
        history, time = [*history[-_REMEMBERED_ROUNDS:], stretch.draws], stretch.time / limits.allowance
        log.info("search round %d at %s: correlation time %.1f, %s", number, pace, time, stretch.acceptance)
        following = _next_pace(target, pace, stretch, time, limits.budget, settled)
        following = following._replace(passes=max(following.passes, least))
        at_the_limit = number >= _LEAST_ROUNDS_IF_SLOW and following == pace
        pace = following
        still_learning = pace.tries and stretch.acceptance["jump"] < _RARE_JUMPS  # more draws make a better proposal
        if (time < EASY_TIME or at_the_limit) and not (still_learning and pace.passes > 1):
            break
    if pace.tries:
        proposal = _fitted(target, scouting, history)
    plan = Plan(pace._replace(tries=0)) if proposal is None else Plan(pace, proposal)
    return Found(plan, _most_varied(scouting, stretch).state, (number + 1) * _ROUND)
