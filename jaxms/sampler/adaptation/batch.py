"""Tunes each of many series on its own, in steps that they all take together so that they share their tiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler.adaptation.pilot import Job, Pilot, Trace
from jaxms.sampler.adaptation.proposals import CAREFUL, ROUGH, Stretches, fitted
from jaxms.sampler.starts import HELD_SWEEPS
from jaxms.sampler.tuning import PLAIN, Tuning, Workload, components

_CHAINS, _COMPONENTS = 16, 6  # of each series' pilot runs, and of its proposal
_SETTLING, _GLANCE, _ROUND = 56, 32, 40  # iterations: plain ones, those of them that are looked at, and with jumps
_TRIES, _FEW_TRIES, _FREQUENT_JUMPS = 3, 2, 0.35
_STEPS = 6  # of EM, for the proposal that the draws are made with
_GROWTH = 3  # in the sweeps, each time that a series' draws are found wanting


class Tuned(NamedTuple):
    tuning: Tuning
    state: State
    seen: Stretches


def _parts(target: Target) -> int:
    return min(components(target), _COMPONENTS)


def _refitted(target: Target, seen: Stretches, before: Tuning | None, workload: Workload, steps: int) -> Tuning:
    tuning = fitted(target, seen, _parts(target), before if before and before.workload.jumps else None, steps)
    if tuning is None:
        return Tuning(workload.without_jumps()).with_room_for_jumps(target, _parts(target))
    return tuning._replace(workload=workload)


def tuned(pilot: Pilot, series: Sequence[int], chains: int, effort: float) -> dict[int, Tuned]:
    """The chains that jumped least go on, so that any which are stuck show in R-hat."""
    target, count = pilot.target, chains * math.ceil(_CHAINS * max(effort, 1) / chains)
    plain = PLAIN.with_room_for_jumps(target, _parts(target))._replace(held=HELD_SWEEPS)
    traces = pilot.run([Job((0,), count, plain, _SETTLING, _GLANCE, series=own) for own in series])
    workload = Workload(jumps=_TRIES if target.exact_filter else 1)
    jobs = [
        Job(
            (1,), trace.state, _refitted(target, Stretches.of(trace), None, workload, ROUGH), _ROUND, _ROUND, series=own
        )
        for own, trace in zip(series, traces, strict=True)
    ]
    results = {}
    for job, trace in zip(jobs, pilot.run(jobs), strict=True):
        tries = min(workload.jumps, _FEW_TRIES) if trace.rate("jump") > _FREQUENT_JUMPS else workload.jumps
        going_on = np.argsort(trace.acceptance.get("jump", np.zeros(count)), kind="stable")[:chains]
        seen = Stretches.of(trace)
        results[job.series] = Tuned(
            _refitted(target, seen, job.tuning, Workload(tries), _STEPS), trace.of(going_on).state, seen
        )
    return results


def retuned(target: Target, before: Tuned, trace: Trace) -> Tuned:
    """For a series whose draws, in `trace`, did not converge: a proposal mended by them, and more work."""
    seen, workload = Stretches.of(trace).after(before.seen), before.tuning.workload
    tries = _TRIES if target.exact_filter else 1
    workload = Workload(tries, workload.sweeps * (1 if workload.jumps < tries else _GROWTH))
    return Tuned(_refitted(target, seen, before.tuning, workload, CAREFUL), trace.state, seen)
