"""Where the chains of a run begin: after a probe, and after a search if that or their own draws call for one."""

import math

import jax
import numpy as np
from jaxtyping import Bool

from jaxms.backend.trees import Params
from jaxms.engine import tiles
from jaxms.engine.reporting import log
from jaxms.engine.results import Run
from jaxms.engine.runner import Runner, trace_of
from jaxms.engine.settings import SWEEP_KEYS, USUAL_DRAWS, Settings
from jaxms.engine.snapshot import Snapshot, lengthened
from jaxms.engine.tiles import Origin, Schedule
from jaxms.parameters.state import State
from jaxms.parameters.variables import resized
from jaxms.posterior.binding import Problem
from jaxms.sampler import gradients
from jaxms.sampler.adaptation import mixing, workloads
from jaxms.sampler.adaptation.pilot import Trace
from jaxms.sampler.adaptation.proposals import Stretches, fitted
from jaxms.sampler.adaptation.search import Found, search
from jaxms.sampler.adaptation.workloads import Limits
from jaxms.sampler.starts import HELD_SWEEPS
from jaxms.sampler.tuning import PLAIN, Tuning, components

SHORTEST_PROBE, _LONGEST_PROBE = 100, 200  # iterations of warm-up that show whether plain Gibbs sampling will do
LEAST_WARMUP = 0.1  # the share of the warm-up that is run under the final tuning, however long the search took
_WORTH_OF_A_SEARCH = 450  # in iterations of warm-up. Its chains are known to mix.
LEAST_DRAWS = 200  # of each chain, to tell how it mixes
_LIMIT_TIME = 8.5  # R-hat passes 1.01 at 10, and the two estimates differ a little
_LOOKED_AT = 256  # draws of each chain
_MOST_ATTEMPTS = 2


def allowance(settings: Settings) -> float:
    return settings.thin * max(1, settings.draws / USUAL_DRAWS)


def _exploring(settings: Settings) -> Bool[np.ndarray, "chains"]:
    """Every other chain starts from a random path, where a search can deal with whatever that turns up."""
    can_search = settings.jumps is not False and settings.warmup >= SHORTEST_PROBE
    return (np.arange(settings.chains) % 2 == 1) & (can_search and not settings.superchains)


def _origin(problem: Problem, settings: Settings, values: Params | None) -> Origin:
    keys = settings.start_keys(settings.chains)
    if values is None:
        return Origin(keys, None, _exploring(settings))
    values = {name: np.moveaxis(own, 0, -1) for name, own in resized(problem.padded.variables, values).items()}
    return Origin(keys, values, np.zeros(settings.chains, bool))


def _limits(problem: Problem, settings: Settings, values: Params | None) -> Limits:
    """Chains that start where they are told may need Gibbs blocks to reach the proposal at all."""
    may_relax = values is None and not settings.superchains and settings.draws >= LEAST_DRAWS
    return Limits(settings.effort, allowance(settings), may_relax, may_temper=problem.proper)


def _after_search(runner: Runner, found: Found, origin: Origin) -> Snapshot:
    """The chains go on from those of the search, unless the user has said where they start."""
    settings = runner.settings
    if origin.values is not None or settings.superchains:
        return Snapshot(0, found.tuning, origin, runner.width, survey=found.survey)
    state = jax.tree.map(lambda values: values.take(np.arange(settings.chains), axis=-1, mode="wrap"), found.state)
    warmed = min(_WORTH_OF_A_SEARCH, math.floor((1 - LEAST_WARMUP) * settings.warmup))
    return Snapshot(warmed, found.tuning, state, runner.width, survey=found.survey)


def _probed(runner: Runner, tuning: Tuning, start: State | Origin, begin: int, end: int) -> Trace:
    """The run's own chains, looked at in the second half of their iterations so far."""
    chains = runner.settings.chains
    schedule = Schedule(end // 2, end - end // 2, 1, end)
    parts = runner.advance(tuning, runner.settings.keys(SWEEP_KEYS, chains), start, schedule, begin, end)
    return trace_of(runner.target, tuning, tiles.join(list(parts), chains))


def begin(problem: Problem, runner: Runner, values: Params | None) -> Snapshot:
    """The start of the warm-up is the probe, so an easy posterior pays for nothing that it does not use."""
    settings, model = runner.settings, problem.model
    origin, tuning = _origin(problem, settings, values), PLAIN
    if settings.jumps is False:
        return Snapshot(0, tuning, origin, runner.width)
    probe, seen = 0 if gradients.probe_is_dear(runner.target) else min(settings.warmup, _LONGEST_PROBE), None
    likely_slow = set(model.terms) != {model.scale_variable}
    must_search = settings.jumps or gradients.suit(runner.target)  # gradient moves get their metric from it
    if must_search or (model.regime_count > 1 and (likely_slow or probe >= SHORTEST_PROBE)):
        tuning = tuning.with_room_for_jumps(runner.target)  # or the sweep would be compiled a second time
    if probe >= SHORTEST_PROBE:
        seen = _probed(runner, tuning._replace(held=HELD_SWEEPS * origin.exploring.any()), origin, 0, probe)
        time = seen.time
        log.info("plain Gibbs sampling has a correlation time of %.1f", time)
        if not must_search and not mixing.clearly_above(workloads.EASY_TIME * allowance(settings), time, seen.chains):
            return Snapshot(probe, tuning, seen.state, runner.width)
    elif tuning.proposal is None:
        return Snapshot(0, tuning, origin, runner.width)
    if values is not None or settings.superchains:  # they started from too few places to be of use
        seen = None
    found = search(runner, (0,), seen, tuning.workload, _limits(problem, settings, values))
    return _after_search(runner, found, origin)


def _last_state(run: Run) -> State:
    target, last = run.problem.target, run.whole.params(slice(None), -1)
    for process in run.problem.model.processes:
        if (name := process.named("transition")) in last:  # what underflowed in storage cannot be exactly zero again
            lost = (target.transitions.part(process).structure() < 0) & np.isinf(last[name])
            last[name] = np.where(lost, np.log(np.finfo(float).tiny), last[name])
    state = State(last, np.asarray(run.paths[:, -1]))
    return lengthened(run.problem.padded, jax.tree.map(lambda value: np.moveaxis(value, 0, -1), state))


def as_trace(run: Run) -> Trace:
    step = max(1, run.settings.draws // _LOOKED_AT)
    draws = run.params(slice(None), slice((run.settings.draws - 1) % step, None, step))
    draws = {name: draws[name] for name in run.problem.target.parameters}
    shape = next(iter(draws.values())).shape[:2]
    return Trace(_last_state(run), draws, {}, np.full((*shape, 2), np.nan))


def resume(run: Run, runner: Runner) -> Snapshot:
    """Goes on from a finished run at its own workload, with a proposal fitted to its draws."""
    trace, tuning = as_trace(run), Tuning(run.workload.without_jumps())
    parts = run.survey.components or components(runner.target)
    if run.workload.jumps and (refitted := fitted(runner.target, Stretches.of(trace), parts)):
        tuning = refitted._replace(workload=run.workload)
    if "jump" in run.blocks:
        tuning = tuning.with_room_for_jumps(runner.target)
    return Snapshot(0, tuning, trace.state, runner.width)


def slowness(run: Run) -> float:
    """By what factor the finished chains mix too slowly for R-hat, or zero if they do not or are too short to tell."""
    settings = run.settings
    if settings.draws < LEAST_DRAWS:
        return 0.0
    limit = _LIMIT_TIME * allowance(settings) / settings.thin
    time = mixing.slowest_time(run.draws)
    return time / limit if mixing.clearly_above(limit, time, settings.chains) else 0.0


def again(run: Run, shown: Run, snapshot: Snapshot, runner: Runner, values: Params | None) -> Snapshot | None:
    """Where to begin the draws again if, as they are `shown`, they mixed too slowly and more can be done."""
    problem, settings = run.problem, run.settings
    if settings.jumps is False or snapshot.upgraded or snapshot.attempt >= _MOST_ATTEMPTS:
        return None
    if not (factor := slowness(shown)):
        return None
    limits = _limits(problem, settings, values)._replace(may_relax=False)
    workload = workloads.quickened(runner.target, run.workload, factor, limits)
    if workload is None:
        return None
    log.info("the draws mixed %.1f times too slowly, so they begin again", factor)
    found = search(runner, (snapshot.attempt + 1,), as_trace(run), workload, limits)
    restart = _after_search(runner, found, _origin(problem, settings, values))
    return restart.replace(attempt=snapshot.attempt + 1)
