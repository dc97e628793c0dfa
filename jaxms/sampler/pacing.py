"""Chooses how many jumps and Gibbs passes make a sweep. It reads no clock, so a seed always gives the same draws."""

import math
from collections.abc import Mapping

import numpy as np

from jaxms.posterior.target import Target
from jaxms.sampler.plan import Pace, components

EASY_TIME = 6.0  # correlation time in draws. At 10, chains of 1,000 draws have an R-hat of 1.01.
_GOOD_TIME = 4.5  # what the pace aims for, since short rounds miss the slowest movements
_MOST_GROWTH, _MARGIN = 4, 1.3  # in the passes, from round to round and on what a finished run lacked
_JUMP_COST, _JUMP_COST_WITH_A_PATH = 0.4, 1.0  # of one try, in passes through the Gibbs blocks
_JUMPS_A_PASS, _FIRST_TRIES, _MOST_TRIES = 1.4, 3, 8
_USELESS_JUMPS, _FREQUENT_JUMPS, _USELESS_PATHS = 0.02, 0.3, 0.1  # acceptance rates, where the filter is not exact
_RARE_PATHS = 64  # passes from one proposal of a whole path to the next, where they do not pay
# Jumps alone carry chains that accept so many and mix so fast. Gibbs passes then only free those that are caught.
_CARRYING_RATE, _CARRYING_TIME, _CARRYING_JUMPS, _RARE_GIBBS = 0.35, 3.0, 1.1, 8


def first_pace(target: Target) -> Pace:
    if not components(target):
        return Pace()
    return Pace(tries=_FIRST_TRIES if target.exact_filter else 1)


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


def next_pace(
    target: Target, pace: Pace, acceptance: Mapping[str, float], time: float, budget: float, settled: bool
) -> Pace:
    """The tries, and then as many passes as the chains need and the budget allows."""
    tries, period = pace.tries, pace.path_period
    if tries:
        tries = _tries(target, acceptance["jump"], time * pace.passes, settled)
    while tries > 1 and _cost(target, Pace(tries)) > budget:
        tries -= 1
    if not target.exact_filter:  # whole paths are proposed rarely if they fail, or if the jumps already bring them
        failing = acceptance["regimes"] * period < _USELESS_PATHS
        period = _RARE_PATHS if failing or acceptance.get("jump", 0) > _FREQUENT_JUMPS else period
    wanted = pace.passes * min(time / _GOOD_TIME, _MOST_GROWTH) if settled else pace.passes
    affordable = budget // _cost(target, Pace(tries))
    return Pace(tries, int(max(1, min(round(wanted), affordable))), period)


def relaxed(target: Target, pace: Pace, acceptance: Mapping[str, float], time: float) -> Pace:
    """Leaves most Gibbs passes out where it can. A jump that follows a jump costs one filter, and no more."""
    if not pace.tries or pace.passes > 1 or not target.summable:
        return pace
    if acceptance["jump"] < _CARRYING_RATE or time > _CARRYING_TIME:
        return pace
    tries = round(_CARRYING_JUMPS / acceptance["jump"])
    return pace._replace(tries=tries, gibbs_period=_RARE_GIBBS)


def quickened(target: Target, pace: Pace, factor: float, budget: float) -> Pace | None:
    """A pace for chains that mixed `factor` times too slowly, or None if the budget has nothing to offer."""
    if pace == Pace():  # they were never searched for
        return pace
    if pace.gibbs_period > 1:
        return pace._replace(gibbs_period=1)
    affordable = int(budget // _cost(target, pace._replace(passes=1)))
    passes = min(math.ceil(pace.passes * factor * _MARGIN), affordable)
    return pace._replace(passes=passes) if passes >= pace.passes * min(factor, 2) else None
