"""Finds the modes of a hard posterior, and a plan under which every chain moves freely among them.

Scouts start from many places. A mixture fitted to where they have been becomes the proposal of their jumps, which
empty the modes that do not matter and weigh the rest. Each round refits it and adjusts the pace. No scout is ever
copied or dropped for its density, so none shares an ancestor with another.
"""

import logging
import math
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from jaxms.numerics.clustering import fit_to_chains, places, spread_out
from jaxms.numerics.mixture import Mixture
from jaxms.parameters.variables import State
from jaxms.posterior.target import Target
from jaxms.sampler.mixing import correlation_time
from jaxms.sampler.plan import Pace, Plan, components

SCOUTS = 64
EASY_TIME = 6.0  # correlation time in draws. At 10, chains of 1,000 draws have an R-hat of 1.01.
_GOOD_TIME = 4.5  # what the pace aims for, since short rounds miss the slowest movements
_APART_TIME = 40.0  # chains this slow are as good as stuck, so there may be modes that none has found
_WIDE_SCOUTS, _SETTLING, _ROUND = 192, 96, 48
_MOST_ROUNDS, _MOST_TRIES, _MOST_GROWTH = 6, 8, 4
_TRAINING_DRAWS = 256  # of each scout
_USELESS_JUMPS, _USELESS_PATHS, _RARE_PATHS = 0.02, 0.1, 64
_MARGIN = 1.3
_JUMP_COST, _JUMP_COST_WITH_A_PATH = 0.4, 1.0  # of one try, in passes through the Gibbs blocks
_JUMPS_A_PASS = 1.2

log = logging.getLogger("jaxms")


class Stretch(NamedTuple):
    """What some sweeps of some chains gave."""

    state: State  # ends in an axis of chains
    points: Float[np.ndarray, "chains draws D"]  # free coordinates
    acceptance: dict[str, float]

    def of(self, chains: np.ndarray) -> "Stretch":
        return Stretch(
            jax.tree.map(lambda values: values[..., chains], self.state), self.points[chains], self.acceptance
        )


class Scouting(Protocol):
    def start(self, count: int, sweeps: int, kept: int) -> Stretch:
        """New chains, after `sweeps` of plain Gibbs sampling of which the last are `kept`."""

    def advance(self, state: State, plan: Plan, sweeps: int) -> Stretch: ...


class Found(NamedTuple):
    plan: Plan
    state: State  # of the scouts, ordered so that the first few lie far apart
    sweeps: int


def _joined(first: Stretch, second: Stretch) -> Stretch:
    length = min(first.points.shape[1], second.points.shape[1])
    state = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), first.state, second.state)
    return Stretch(state, np.concatenate([first.points[:, -length:], second.points[:, -length:]]), second.acceptance)


def proposal_for(target: Target, points: Float[np.ndarray, "chains draws D"]) -> Mixture | None:
    """None if the parameters are too many, or the draws too few."""
    count, size = components(target), points.shape[2]
    wanted = np.clip(size**2 // 16, 48, _TRAINING_DRAWS) * SCOUTS  # a scale matrix has about size² / 2 entries
    points = points[:, :: max(1, points.shape[0] * points.shape[1] // wanted)]
    points = points[np.isfinite(points).all(axis=(1, 2))]
    if not count or points.shape[0] * points.shape[1] < 4 * size + 2 * count:
        return None
    return fit_to_chains(points, count, iterations=5)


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
    most = _MOST_TRIES if time > EASY_TIME else _MOST_TRIES // 2
    return int(np.clip(round(_JUMPS_A_PASS / max(rate, 1e-9)), 1, most))


def _next_pace(target: Target, pace: Pace, stretch: Stretch, time: float, budget: float, settled: bool) -> Pace:
    """The tries, and then as many passes as the chains need and the budget allows."""
    tries, period = pace.tries, pace.path_period
    if tries:
        tries = _tries(target, stretch.acceptance["jump"], time * pace.passes, settled)
    while tries > 1 and _cost(target, Pace(tries)) > budget:
        tries -= 1
    if not target.exact_filter and stretch.acceptance["regimes"] * period < _USELESS_PATHS:
        period = _RARE_PATHS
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
    """Sends out more scouts, lets jumps empty the traps that they fell into, and keeps the most varied."""
    stretch = _joined(stretch, scouting.start(math.ceil(_WIDE_SCOUTS * effort), _SETTLING // 2, 16))
    for _ in range(2):
        if (proposal := proposal_for(target, stretch.points)) is not None:
            stretch = scouting.advance(stretch.state, Plan(Pace(tries=2), proposal), 12)
    return _most_varied(stretch)


def _most_varied(stretch: Stretch) -> Stretch:
    where = places(np.nan_to_num(stretch.points[:, -16:], posinf=0, neginf=0))
    outlying = spread_out(where, SCOUTS // 4, SCOUTS // 4)
    order = list(dict.fromkeys([*outlying, *range(len(where))]))
    return stretch.of(np.array(order[:SCOUTS]))


def search(target: Target, scouting: Scouting, seen: Stretch | None, pace: Pace, effort: float, budget: float) -> Found:
    """Goes on from the chains `seen` so far, which ran at `pace`. A sweep may cost as much as `budget` plain ones."""
    stretch = seen
    if stretch is None or len(stretch.points) < SCOUTS:
        more = scouting.start(SCOUTS - (0 if stretch is None else len(stretch.points)), 2 * _SETTLING, _SETTLING)
        stretch = more if stretch is None else _joined(stretch, more)
    can_jump = components(target) > 0
    if can_jump and target.exact_filter and (effort > 1 or correlation_time(stretch.points) > _APART_TIME):
        stretch = _wider(target, scouting, stretch, effort)
    stretch, resumed = _most_varied(stretch), pace != Pace()
    history, proposal, least = [stretch.points], None, pace.passes
    if not resumed:
        pace = Pace(tries=2 if can_jump else 0)
    for number in range(_MOST_ROUNDS):
        if pace.tries:
            proposal = proposal_for(target, np.concatenate(history, axis=1))
        pace = pace._replace(tries=0) if proposal is None else pace
        stretch = scouting.advance(stretch.state, Plan(pace, proposal), _ROUND)
        # The first round's start still shows where the scouts were trapped.
        points = stretch.points[:, _ROUND // 3 :] if number == 0 else stretch.points
        history = [points] if number == 0 and not resumed else [*history[-3:], points]
        time = correlation_time(points)
        log.info("search round %d at %s: correlation time %.1f, %s", number, pace, time, stretch.acceptance)
        following = _next_pace(target, pace, stretch, time, budget, settled=number > 0 or resumed)
        done = time < EASY_TIME or (number > 2 and following == pace)
        pace = following._replace(passes=max(following.passes, least))
        if done:
            break
    if pace.tries:
        proposal = proposal_for(target, np.concatenate(history, axis=1)) or proposal
    return Found(Plan(pace, proposal), _most_varied(stretch).state, (number + 1) * _ROUND)
