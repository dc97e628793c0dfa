"""Decides when a run needs more than plain Gibbs sampling, and where its chains then go on from."""

import math

import jax
import numpy as np
from jaxtyping import Bool

from jaxms.backend.trees import Params
from jaxms.engine.crew import Crew
from jaxms.engine.position import Position, lengthened
from jaxms.engine.reporting import log
from jaxms.engine.results import Run
from jaxms.engine.settings import SWEEP_KEYS, USUAL_DRAWS, Settings
from jaxms.engine.tiles import Origin
from jaxms.parameters.state import State
from jaxms.parameters.variables import resized
from jaxms.posterior.binding import Problem
from jaxms.sampler import pacing, search
from jaxms.sampler.mixing import clearly_above, slowest_time
from jaxms.sampler.search import Found, Stretch
from jaxms.sampler.starts import HELD_SWEEPS
from jaxms.sampler.tuning import Tuning

_SHORTEST_PROBE, _LONGEST_PROBE = 100, 200  # sweeps of warm-up that show whether plain Gibbs sampling will do
_LEAST_WARMUP = 0.1  # the share of the warm-up that is run under the final tuning, however long the search took
_LEAST_DRAWS = 200
_LIMIT_TIME = 8.5  # R-hat passes 1.01 at 10, and the two estimates differ a little
_LOOKED_AT = 256  # draws of each chain
_MOST_ATTEMPTS = 2
_JOBS_PER_ATTEMPT = 1000


def _allowance(settings: Settings) -> float:
    return settings.thin * max(1, settings.draws / USUAL_DRAWS)


def exploring(settings: Settings) -> Bool[np.ndarray, "chains"]:
    """Every other chain starts from a random path, where a search can deal with whatever that turns up."""
    can_search = settings.jumps is not False and settings.warmup >= _SHORTEST_PROBE
    return (np.arange(settings.chains) % 2 == 1) & (can_search and not settings.superchains)


def _origin(problem: Problem, settings: Settings, values: Params | None) -> Origin:
    keys = settings.start_keys(settings.chains)
    if values is None:
        return Origin(keys, None, exploring(settings))
    values = {name: np.moveaxis(own, 0, -1) for name, own in resized(problem.padded.variables, values).items()}
    return Origin(keys, values, np.zeros(settings.chains, bool))


def _limits(problem: Problem, settings: Settings, values: Params | None) -> search.Limits:
    """Chains that start where they are told may need Gibbs passes to reach the proposal at all."""
    may_relax = values is None and not settings.superchains and settings.draws >= _LEAST_DRAWS
    budget = settings.effort * pacing.budget(problem.target)
    return search.Limits(settings.effort, budget, _allowance(settings), may_relax)


def _after_search(settings: Settings, crew: Crew, found: Found, origin: Origin, sweeps: int) -> Position:
    """The chains go on from the scouts, unless the user has said where they start."""
    tuning = crew.completed(found.tuning)
    if origin.values is not None or settings.superchains:
        return Position(0, tuning, origin, crew.width)
    state = jax.tree.map(lambda values: values.take(np.arange(settings.chains), axis=-1, mode="wrap"), found.state)
    warmed = min(sweeps + found.sweeps, math.floor((1 - _LEAST_WARMUP) * settings.warmup))
    return Position(warmed, tuning, state, crew.width)


def begin(problem: Problem, settings: Settings, crew: Crew, values: Params | None) -> Position:
    """The start of the warm-up is the test, so an easy posterior pays for nothing that it does not use."""
    origin, tuning = _origin(problem, settings, values), Tuning()
    if settings.jumps is False:
        return Position(0, tuning, origin, crew.width)
    probe, seen = min(settings.warmup, _LONGEST_PROBE), None
    may_search = problem.model.regime_count > 1 and probe >= _SHORTEST_PROBE
    if (
        settings.jumps or pacing.mixes_slowly(problem.model) or may_search
    ):  # or the sweep would be compiled a second time
        tuning = tuning.with_room_for_jumps(crew.target)
    if probe >= _SHORTEST_PROBE:
        seen = crew.watch(
            tuning._replace(held=HELD_SWEEPS * origin.exploring.any()),
            settings.keys(SWEEP_KEYS, settings.chains),
            origin,
            probe,
            probe // 2,
        )
        time = seen.time
        log.info("plain Gibbs sampling has a correlation time of %.1f", time)
        if not settings.jumps and not clearly_above(pacing.EASY_TIME * _allowance(settings), time, settings.chains):
            return Position(probe, tuning, seen.state, crew.width)
    elif tuning.proposal is None:
        return Position(0, tuning, origin, crew.width)
    if values is not None or settings.superchains:  # they started from too few places to serve as scouts
        seen = None
    found = search.search(crew.target, crew, seen, tuning.workload, _limits(problem, settings, values))
    return _after_search(settings, crew, found, origin, probe)


def _some_draws(run: Run) -> Params:
    draws = run.params(slice(None), slice(None, None, max(1, run.settings.draws // _LOOKED_AT)))
    return {name: draws[name] for name in run.problem.target.parameters}


def _last_state(run: Run) -> State:
    target, last = run.problem.target, run.whole.params(slice(None), -1)
    for process in run.problem.model.processes:
        if (name := process.named("transition")) in last:  # what underflowed in storage cannot be exactly zero again
            lost = (target.transitions.part(process).structure() < 0) & np.isinf(last[name])
            last[name] = np.where(lost, np.log(np.finfo(float).tiny), last[name])
    state = State(last, np.asarray(run.paths[:, -1]))
    return lengthened(run.problem.padded, jax.tree.map(lambda value: np.moveaxis(value, 0, -1), state))


def resume(run: Run, crew: Crew) -> Position:
    """Goes on from a finished run at its own workload, with a proposal fitted to its draws."""
    tuning = Tuning(run.workload)
    if run.workload.jumps:
        proposal = search.proposal_for(crew.target, crew.points(_some_draws(run)))
        tuning = Tuning(run.workload.without_jumps()) if proposal is None else Tuning(run.workload, proposal)
    if "jump" in run.blocks:
        tuning = crew.completed(tuning)
    return Position(0, tuning, _last_state(run), crew.width)


def slowness(run: Run) -> float:
    """By what factor the finished chains mix too slowly for R-hat, or zero if they do not or are too short to tell."""
    settings = run.settings
    if settings.draws < _LEAST_DRAWS:
        return 0.0
    limit = _LIMIT_TIME * _allowance(settings) / settings.thin
    time = slowest_time(run.draws)
    return time / limit if clearly_above(limit, time, settings.chains) else 0.0


def again(run: Run, position: Position, crew: Crew, values: Params | None) -> Position | None:
    """Where to begin the draws again if they mixed too slowly after all, and more can be done about it."""
    problem, settings = run.problem, run.settings
    if settings.jumps is False or position.upgraded or position.attempt >= _MOST_ATTEMPTS:
        return None
    if not (factor := slowness(run)):
        return None
    limits = _limits(problem, settings, values)
    workload = pacing.quickened(crew.target, run.workload, factor, limits.budget)
    if workload is None:
        return None
    log.info("the draws mixed %.1f times too slowly, so they begin again", factor)
    crew.skip_to(_JOBS_PER_ATTEMPT * (position.attempt + 1))
    found = search.search(crew.target, crew, Stretch(_last_state(run), _some_draws(run), {}), workload, limits)
    restart = _after_search(settings, crew, found, _origin(problem, settings, values), settings.warmup)
    return restart.replace(attempt=position.attempt + 1)
