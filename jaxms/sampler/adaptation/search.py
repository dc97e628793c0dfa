"""The search of one hard posterior.

Groups of chains explore it apart, from random starts and by tempering. Each fits a proposal to where it has been, and
its jumps empty the modes that do not matter. Only then are the groups pooled, and compared. While they differ in what
they found, more groups follow. A chain is let go only once it has jumped, which shows that the proposal covers where
it was, so no mode is lost by thinning the chains.
"""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxms.numerics.clustering import places, spread_out
from jaxms.parameters.state import State
from jaxms.sampler.adaptation import workloads
from jaxms.sampler.adaptation.pilot import Job, Label, SeriesPilot, Trace, side_by_side
from jaxms.sampler.adaptation.proposals import ROUGH, Stretches, coordinates, fitted
from jaxms.sampler.adaptation.survey import Survey, survey
from jaxms.sampler.adaptation.tempering import tempered
from jaxms.sampler.adaptation.workloads import APART_TIME, Limits
from jaxms.sampler.starts import HELD_SWEEPS
from jaxms.sampler.sweep import can_be_tempered
from jaxms.sampler.tuning import PLAIN, Tuning, Workload, components

CHAINS = 64  # that tune the workload, and that the run's own go on from
_GROUPS, _MOST_GROUPS = 4, 16  # at first, and in the end for each unit of effort
_STARTS, _PARTICLES, _KEPT = 48, 16, 16  # chains of each group: from random starts, tempered, and in the end
_SETTLING, _ROUND, _GLANCE = 48, 48, 16  # iterations: to forget a start, to judge a workload, and to place a chain
_FIRST_ROUND = 112  # it is often the only one, and a proposal that is fitted to fewer draws is accepted less often
_FEW_UNMOVED, _WORKING_RATE = 24, 0.002  # more chains than so few need another round, unless jumps hardly ever work
_THINNING_ROUNDS, _MOST_ROUNDS, _REMEMBERED_ROUNDS = 4, 10, 4
_MORE_COMPONENTS, _MOST_COMPONENTS = 4, 48  # a factor, and the limit
_EXPLORING, _THINNING, _POOLING, _TUNING = range(4)  # parts of the jobs' labels

log = logging.getLogger("jaxms")


class Found(NamedTuple):
    tuning: Tuning
    state: State  # ordered so that the first few chains lie far apart
    survey: Survey


class _Thinned(NamedTuple):
    traces: list[Trace]  # of all the chains that there were in each round, before any was let go
    kept: Trace
    tuning: Tuning | None = None


def _most_varied(pilot: SeriesPilot, trace: Trace, count: int) -> Trace:
    """So many chains. Those that never jumped come first, and among equals those that lie farthest apart."""
    draws = trace.last(_GLANCE).draws
    where = places(np.nan_to_num(coordinates(pilot.target, draws, None), posinf=0, neginf=0))
    unmoved = np.flatnonzero(trace.acceptance.get("jump", np.zeros(trace.chains)) == 0)
    first = unmoved[spread_out(where[unmoved], len(unmoved), len(unmoved))] if len(unmoved) else []
    order = list(dict.fromkeys([*first, *spread_out(where, count // 4, count // 4), *range(trace.chains)]))
    return trace.of(np.array(order[:count]))


def _thinned(pilot: SeriesPilot, label: Label, sets: Sequence[_Thinned], count: int, parts: int) -> list[_Thinned]:
    """Each set of chains jumps under a proposal of its own, until it can be cut to `count` with no mode lost."""
    target, each = pilot.target, list(sets)
    workload, unfinished = workloads.first_workload(target), list(range(len(sets)))
    for number in range(_THINNING_ROUNDS):
        jobs = {}
        for own in unfinished:
            if tuning := fitted(target, Stretches.of(each[own].traces[-1]), parts, each[own].tuning, ROUGH):
                start, tuning = each[own].kept.state, tuning._replace(workload=workload)
                jobs[own] = Job((*label, own, number), start, tuning, _GLANCE, _GLANCE)
        unfinished = []
        for (own, job), trace in zip(jobs.items(), pilot.run(list(jobs.values())), strict=True):
            unmoved = int(np.sum(trace.acceptance["jump"] == 0))
            kept = _most_varied(pilot, trace, max(count, unmoved + count // 2))
            each[own] = _Thinned([*each[own].traces, trace], kept, job.tuning)
            unfinished += [own] * (
                unmoved > max(count, _FEW_UNMOVED) and trace.rate("jump") * workload.jump_period > _WORKING_RATE
            )
    return each


def _explored(pilot: SeriesPilot, label: Label, groups: int, seen: Trace | None, limits: Limits) -> list[_Thinned]:
    """New groups, among which any chains that were `seen` are shared."""
    target, plain = pilot.target, PLAIN.with_room_for_jumps(pilot.target)
    particles = _PARTICLES if limits.may_temper and can_be_tempered(target) else 0
    starts = groups * (_STARTS + _PARTICLES - particles) - (0 if seen is None else min(seen.chains, CHAINS))
    job = Job((*label, _EXPLORING), starts, plain._replace(held=HELD_SWEEPS), _SETTLING, _GLANCE)
    kinds = [pilot.run([job])[0].split(groups)]
    if seen is not None and seen.chains >= groups:
        kinds.append(seen.split(groups))
    if particles:
        kinds.append(tempered(pilot, (*label, _EXPLORING), plain, groups, particles, _GLANCE))
    joined = (side_by_side(parts) for parts in zip(*kinds, strict=True))
    return _thinned(pilot, (*label, _THINNING), [_Thinned([own], own) for own in joined], _KEPT, components(target))


def _tuned(
    pilot: SeriesPilot, label: Label, start: _Thinned, workload: Workload, limits: Limits
) -> tuple[Tuning, Tuning, Trace]:
    """Refits the proposal and adjusts the workload. It gives the final tuning, and the last round's with its trace."""
    target, history, before = pilot.target, [Stretches.of(start.traces[-1])], start.tuning
    trace, rounds = start.kept, []
    parts = components(target) if before is None or before.proposal is None else len(before.proposal.centers)

    def refitted(before: Tuning | None) -> Tuning:
        stretches = history[0]
        for later in history[1:]:
            stretches = later.after(stretches)
        tuning = fitted(target, stretches, parts, before) if workload.jumps else None
        if tuning is None:
            return Tuning(workload.without_jumps()).with_room_for_jumps(target)
        return tuning._replace(workload=workload)

    for number in range(_MOST_ROUNDS):
        before = refitted(before)
        trace = _most_varied(pilot, trace, CHAINS) if trace.chains > CHAINS else trace
        length = _ROUND if number else _FIRST_ROUND
        trace = pilot.run([Job((*label, number), trace.state, before, length, length)])[0]
        if not number:  # its start, and all before it, still show where the chains were trapped
            trace, history = trace.last(length - _GLANCE), []
        history = [*history[-_REMEMBERED_ROUNDS:], Stretches.of(trace)]
        rounds.append(workloads.Round.of(before.workload, trace, limits))
        log.info("search round %d with %d components: %s", number, parts, rounds[-1])
        workload, done = workloads.adjusted(target, rounds, limits)
        if not done and workloads.are_crowded(target, rounds) and parts < _MOST_COMPONENTS:
            parts, workload = _MORE_COMPONENTS * parts, before.workload
        if done and not (limits.may_relax and not number and workloads.nearly_carried(target, rounds[-1])):
            break
    assert before is not None
    return refitted(before if before.workload.jumps else None), before, trace


def search(pilot: SeriesPilot, label: Label, seen: Trace | None, workload: Workload, limits: Limits) -> Found:
    """Goes on from the independent chains `seen` so far, at no less than `workload`."""
    target = pilot.target
    workload = workloads.first_workload(target) if workload == Workload() else workload
    limits = limits._replace(least_sweeps=workload.sweeps)
    groups: list[list[Trace]] = []
    pooled: list[_Thinned] = []
    parts = components(target)
    if seen is not None and seen.chains >= CHAINS and limits.effort <= 1 and seen.time <= APART_TIME:
        groups, pooled = [[own] for own in seen.split(_GROUPS)], [_Thinned([seen], seen)]  # they may be groups enough
    for wave in itertools.count():
        if wave or not groups:
            count = max(len(groups), math.ceil(_GROUPS * max(limits.effort, 1)))
            new = _explored(pilot, (*label, wave), count, None if groups else seen, limits)
            groups, pooled = groups + [own.traces for own in new], pooled + new
        start = _Thinned([side_by_side([own.traces[-1] for own in pooled])], side_by_side([own.kept for own in pooled]))
        if len(pooled) > 1 and start.kept.chains > CHAINS:
            start = _thinned(pilot, (*label, wave, _POOLING), [start], CHAINS, parts)[0]
        tuning, tried, trace = _tuned(pilot, (*label, wave, _TUNING), start, workload, limits)
        workload, pooled = tuning.workload, [_Thinned([trace], trace)]
        found = survey(target, groups, trace, tried) if tried.workload.jumps else Survey()
        log.info("%d groups have searched, and %.1f%% of the posterior may be unseen", len(groups), 100 * found.unseen)
        parts = found.components or parts
        if found.is_complete or len(groups) >= _MOST_GROUPS * limits.effort:
            break
    if limits.may_relax:
        tuning = tuning._replace(workload=workloads.relaxed(target, workloads.Round.of(workload, trace, limits)))
    return Found(tuning, _most_varied(pilot, trace, CHAINS).state, found)
