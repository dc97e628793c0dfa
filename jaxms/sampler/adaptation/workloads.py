"""Chooses how many jumps and sweeps make an iteration."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxms.posterior.target import Target
from jaxms.sampler import gradients
from jaxms.sampler.adaptation.pilot import Trace
from jaxms.sampler.sweep import has_cheaper_sweeps
from jaxms.sampler.tuning import Workload, components, usual_tries

EASY_TIME = 6.0  # correlation time in draws. At 10, chains of 1,000 draws have an R-hat of 1.01.
APART_TIME = 40.0  # chains this slow are as good as stuck, so there may be modes that none has found
_GOOD_TIME = 4.5  # what the workload aims for, since short rounds miss the slowest movements
_BUDGET = 64.0  # the most that an iteration may cost with the default effort, in plain sweeps
_STRETCH = 4  # the budget is passed by up to this factor where that would make the chains converge
_MOST_GROWTH, _MARGIN = 4, 1.3  # in the sweeps, from round to round and on what a finished run lacked
_VAIN_GROWTH, _LEAST_GAIN = 16, 2.0  # work that has grown so much must cut the time of stuck chains by this factor
_LEAST_ROUNDS_IF_SLOW = 4
_CROWDED_TIME, _MOST_IF_CROWDED = 20.0, 48  # beyond so many free parameters, more components cannot be fitted
_JUMP_COST, _JUMP_COST_WITH_A_PATH = 0.4, 1.0  # of one try, in plain sweeps
_JUMPS_A_SWEEP, _MOST_TRIES = 1.4, 8
_RARE_JUMPS, _SELDOM = 0.01, 8  # jumps that are accepted so rarely are tried in one sweep of so many
_USELESS_JUMPS, _FREQUENT_JUMPS, _USELESS_PATHS = 0.02, 0.3, 0.1  # acceptance rates, where the filter is not exact
_RARE_PATHS = 64  # sweeps from one proposal of a whole path to the next, where they do not pay
# Jumps alone carry chains that accept so many and mix so fast. Gibbs blocks then only free those that are caught.
_CARRYING_RATE, _CARRYING_TIME, _CARRYING_JUMPS, _RARE_GIBBS = 0.35, 3.0, 1.1, 8
# On fewer dates a jump is mostly its proposal, so Gibbs blocks are cheap beside it, and a fit is dear beside both.
_LONG, _CARRYING_RATE_IF_SHORT = 1000, 0.44
_HOPED_GAIN, _HOPED_RISE = 2.0, 0.1  # in the time and in the rate, from one more fit of the proposal


class Limits(NamedTuple):
    effort: float
    allowance: float  # how much slower than usual an iteration may mix, as the user has asked for more of them
    may_relax: bool  # whether Gibbs blocks may be left out
    may_temper: bool  # an improper prior leaves a tempered posterior improper too
    least_sweeps: int = 1

    @property
    def budget(self) -> float:
        return _BUDGET * self.effort


class Round(NamedTuple):
    """How a workload did."""

    workload: Workload
    time: float
    jump_rate: float
    path_rate: float
    gradient_rate: float = 0.0

    @classmethod
    def of(cls, workload: Workload, trace: Trace, limits: Limits) -> "Round":
        rates = trace.rate("jump") * workload.jump_period, trace.rate("regimes"), trace.rate(gradients.NAME)
        return cls(workload, trace.time / limits.allowance, *rates)


def first_workload(target: Target) -> Workload:
    """Where all the sweeps of an iteration but the first are cheap, it has several from the start."""
    tries = usual_tries(target) if components(target) else 0
    if has_cheaper_sweeps(target):
        return Workload(tries, _SELDOM, jump_period=_SELDOM)
    return Workload(tries)


def _cost(target: Target, workload: Workload) -> float:
    """Of an iteration, in plain sweeps. The current state is weighed once before the tries."""
    each = _JUMP_COST if target.exact_filter else _JUMP_COST_WITH_A_PATH
    return workload.sweeps * (1 + each * (workload.jumps + 1 if workload.jumps else 0) / workload.jump_period)


def _affordable(target: Target, workload: Workload, needed: float, limits: Limits) -> int:
    """As many as may be of the sweeps that are needed. To stop a little short of them would waste the whole run."""
    within_budget = limits.budget // _cost(target, workload._replace(sweeps=1))
    return round(needed if needed <= _STRETCH * within_budget else within_budget)


def _tries(target: Target, last: Round) -> int:
    """Enough for most sweeps to begin with a jump. Chains that mix well already need few."""
    if not last.workload.jumps:
        return 0
    if not target.exact_filter:
        return 0 if last.jump_rate < _USELESS_JUMPS else 1
    most = _MOST_TRIES if last.time * last.workload.sweeps > EASY_TIME else usual_tries(target)
    return int(np.clip(round(_JUMPS_A_SWEEP / max(last.jump_rate, 1e-9)), 1, most))


def adjusted(target: Target, rounds: Sequence[Round], limits: Limits) -> tuple[Workload, bool]:
    """The tries, and then as many sweeps as the chains need and the budget allows. Also whether that is final."""
    last, settled = rounds[-1], len(rounds) > 1
    tries, period = _tries(target, last), last.workload.path_period
    # A first proposal is rough, so it gets another round, unless the chains do without it or the round was dear.
    judged = settled or last.time < EASY_TIME or last.workload.sweeps > 1
    rare = judged and tries > 1 and last.jump_rate < _RARE_JUMPS
    spacing = _SELDOM if rare else first_workload(target).jump_period
    while tries > 1 and _cost(target, Workload(tries, jump_period=spacing)) > limits.budget:
        tries -= 1
    if not target.exact_filter and (last.path_rate * period < _USELESS_PATHS or last.jump_rate > _FREQUENT_JUMPS):
        period = _RARE_PATHS  # whole paths fail, or the jumps already bring them
    for earlier in rounds[1:]:
        if last.workload.sweeps >= _VAIN_GROWTH * earlier.workload.sweeps and last.time > max(
            APART_TIME, earlier.time / _LEAST_GAIN
        ):
            return Workload(tries, earlier.workload.sweeps, period, 1, spacing, last.workload.refinement), True
    sweeps = last.workload.sweeps
    if settled:
        needed = sweeps * last.time / _GOOD_TIME if last.time < APART_TIME else math.inf
        sweeps = min(_MOST_GROWTH * sweeps, _affordable(target, Workload(tries, jump_period=spacing), needed, limits))
    sweeps = max(sweeps, limits.least_sweeps)
    workload = Workload(tries, sweeps, period, 1, spacing, gradients.refined(target, last.workload, last.gradient_rate))
    at_the_limit = len(rounds) >= _LEAST_ROUNDS_IF_SLOW and workload == last.workload
    return workload, last.time < EASY_TIME or at_the_limit


def are_crowded(target: Target, rounds: Sequence[Round]) -> bool:
    """Whether the modes seem to outnumber the components: most chains jump, and yet some keep apart."""
    last = rounds[-1]
    stuck = len(rounds) > 2 and last.time > _CROWDED_TIME and last.jump_rate > _RARE_JUMPS
    return stuck and target.free_size <= _MOST_IF_CROWDED


def nearly_carried(target: Target, last: Round) -> bool:
    """Whether a proposal that is fitted once more might let jumps alone carry the chains, which halves the work."""
    hoped_for = last._replace(time=last.time / _HOPED_GAIN, jump_rate=last.jump_rate + _HOPED_RISE)
    return target.dates >= _LONG and relaxed(target, last) == last.workload != relaxed(target, hoped_for)


def relaxed(target: Target, last: Round) -> Workload:
    """Leaves most Gibbs blocks out where it can. A jump that follows a jump costs one filter, and no more."""
    workload = last.workload
    if not workload.jumps or workload.sweeps > 1 or not target.summable or target.ordering.swaps:
        return workload
    least_rate = _CARRYING_RATE if target.dates >= _LONG else _CARRYING_RATE_IF_SHORT
    if last.jump_rate < least_rate or last.time > _CARRYING_TIME:
        return workload
    return workload._replace(jumps=round(_CARRYING_JUMPS / last.jump_rate), gibbs_period=_RARE_GIBBS)


def quickened(target: Target, workload: Workload, factor: float, limits: Limits) -> Workload | None:
    """A workload for chains that mixed `factor` times too slowly, or None if the budget has nothing to offer."""
    if workload == Workload() and first_workload(target) != workload:  # they were never searched for
        return workload
    if workload.gibbs_period > 1:
        return workload._replace(gibbs_period=1)
    sweeps = _affordable(target, workload, math.ceil(workload.sweeps * factor * _MARGIN), limits)
    return workload._replace(sweeps=sweeps) if sweeps >= workload.sweeps * min(factor, 2) else None
