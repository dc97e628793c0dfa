"""Chooses how many jumps and Gibbs passes make a sweep. It reads no clock, so a seed always gives the same draws."""

import math
from collections.abc import Mapping

import numpy as np

from jaxms.posterior.model import Model
from jaxms.posterior.target import Target
from jaxms.sampler.tuning import Workload, components

EASY_TIME = 6.0  # correlation time in draws. At 10, chains of 1,000 draws have an R-hat of 1.01.
_GOOD_TIME = 4.5  # what the workload aims for, since short rounds miss the slowest movements
_MOST_GROWTH, _MARGIN = 4, 1.3  # in the passes, from round to round and on what a finished run lacked
_JUMP_COST, _JUMP_COST_WITH_A_PATH = 0.4, 1.0  # of one try, in passes through the Gibbs blocks
_JUMPS_A_PASS, _FIRST_TRIES, _MOST_TRIES = 1.4, 3, 8
_USELESS_JUMPS, _FREQUENT_JUMPS, _USELESS_PATHS = 0.02, 0.3, 0.1  # acceptance rates, where the filter is not exact
_RARE_PATHS = 64  # passes from one proposal of a whole path to the next, where they do not pay
# Jumps alone carry chains that accept so many and mix so fast. Gibbs passes then only free those that are caught.
_CARRYING_RATE, _CARRYING_TIME, _CARRYING_JUMPS, _RARE_GIBBS = 0.35, 3.0, 1.1, 8


def budget(target: Target) -> float:
    """The most that an iteration may cost with the default effort, in plain sweeps."""
    return 56.0 if target.equation.layout.opening else 20.0 if target.exact_filter else 32.0


def mixes_slowly(model: Model) -> bool:
    """Whether plain Gibbs sampling is likely to need the help of jumps."""
    return model.regime_count > 1 and set(model.terms) != {model.scale_variable}


def first_pace(target: Target) -> Workload:
    if not components(target):
        return Workload()
    return Workload(jumps=_FIRST_TRIES if target.exact_filter else 1)


def _cost(target: Target, workload: Workload) -> float:
    """Of a sweep, in plain passes. The current state is weighed once before the tries."""
    each = _JUMP_COST if target.exact_filter else _JUMP_COST_WITH_A_PATH
    return workload.sweeps * (1 + each * (workload.jumps + 1 if workload.jumps else 0))


def _tries(target: Target, rate: float, time: float, settled: bool) -> int:
    """Enough for most passes to begin with a jump. Chains that mix well already need few."""
    if not target.exact_filter:
        return 0 if rate < _USELESS_JUMPS else 1
    if settled and rate == 0:
        return 0
    most = _MOST_TRIES if time > EASY_TIME else _FIRST_TRIES
    return int(np.clip(round(_JUMPS_A_PASS / max(rate, 1e-9)), 1, most))


def next_pace(
    target: Target, workload: Workload, acceptance: Mapping[str, float], time: float, budget: float, settled: bool
) -> Workload:
    """The tries, and then as many passes as the chains need and the budget allows."""
    tries, period = workload.jumps, workload.path_period
    if tries:
        tries = _tries(target, acceptance["jump"], time * workload.sweeps, settled)
    while tries > 1 and _cost(target, Workload(tries)) > budget:
        tries -= 1
    if not target.exact_filter:  # whole paths are proposed rarely if they fail, or if the jumps already bring them
        failing = acceptance["regimes"] * period < _USELESS_PATHS
        period = _RARE_PATHS if failing or acceptance.get("jump", 0) > _FREQUENT_JUMPS else period
    wanted = workload.sweeps * min(time / _GOOD_TIME, _MOST_GROWTH) if settled else workload.sweeps
    affordable = budget // _cost(target, Workload(tries))
    return Workload(tries, int(max(1, min(round(wanted), affordable))), period)


def relaxed(target: Target, workload: Workload, acceptance: Mapping[str, float], time: float) -> Workload:
    """Leaves most Gibbs passes out where it can. A jump that follows a jump costs one filter, and no more."""
    if not workload.jumps or workload.sweeps > 1 or not target.summable:
        return workload
    if acceptance["jump"] < _CARRYING_RATE or time > _CARRYING_TIME:
        return workload
    tries = round(_CARRYING_JUMPS / acceptance["jump"])
    return workload._replace(jumps=tries, gibbs_period=_RARE_GIBBS)


def quickened(target: Target, workload: Workload, factor: float, budget: float) -> Workload | None:
    """A workload for chains that mixed `factor` times too slowly, or None if the budget has nothing to offer."""
    if workload == Workload():  # they were never searched for
        return workload
    if workload.gibbs_period > 1:
        return workload._replace(gibbs_period=1)
    affordable = int(budget // _cost(target, workload._replace(sweeps=1)))
    passes = min(math.ceil(workload.sweeps * factor * _MARGIN), affordable)
    return workload._replace(sweeps=passes) if passes >= workload.sweeps * min(factor, 2) else None
