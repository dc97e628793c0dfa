"""Runs the chains of one series: compiled stretches of sweeps under a Python loop that reports and checkpoints."""

import dataclasses
import time

import numpy as np

from jaxms.backend.trees import Params
from jaxms.engine import escalation, results, tiles
from jaxms.engine.checkpoints import UPGRADE_NOTE, Checkpoint, layout_bytes
from jaxms.engine.crew import Crew
from jaxms.engine.executors import Executor
from jaxms.engine.limits import available_memory
from jaxms.engine.position import Position
from jaxms.engine.reporting import Reporter, log, reporter
from jaxms.engine.results import Run
from jaxms.engine.settings import SWEEP_KEYS, Settings
from jaxms.errors import InputError
from jaxms.files import size_text
from jaxms.posterior.binding import Problem
from jaxms.sampler.sweep import block_names

_FIRST_ROUND = 16  # sweeps: enough to time, and few enough for a slow model to show progress soon
_SECONDS_PER_TILE = 0.1  # in a round, or handing out many tiles would leave no time for their sweeps
_ROUND_GROWTH = 30  # a short round is timed badly, so the next is at most this many times as long


@dataclasses.dataclass(frozen=True)
class Resources:
    """How a run is carried out. None of it changes the draws, beyond rounding."""

    executor: Executor
    checkpoint: Checkpoint | None = None
    checkpoint_every: float = 30.0
    tile: int | None = None
    progress: bool = False


def require_memory(needed: int, remedy: str) -> None:
    if needed > (free := available_memory()):
        raise InputError(f"The draws need {size_text(needed)} of memory, and {size_text(free)} is available. {remedy}")


def _arrays(problem: Problem, settings: Settings, checkpoint: Checkpoint | None, resume: bool) -> dict[str, np.ndarray]:
    layout = results.array_layout(problem, settings)
    if checkpoint is not None:
        return checkpoint.stream(layout, resume=resume)
    require_memory(
        layout_bytes(layout),
        "Keep fewer draws or chains, with thin= for longer chains, or stream the draws to disk with checkpoint=.",
    )
    return {name: np.empty(shape, dtype) for name, (shape, dtype) in layout.items()}


def _width(problem: Problem, settings: Settings, resources: Resources) -> int:
    if resources.tile:
        return min(resources.tile, max(settings.chains, resources.executor.least_width))
    most = resources.executor.lanes(tiles.least_bytes_per_chain(problem.padded))
    return resources.executor.width(settings.chains, most)


def run_chains(
    problem: Problem, settings: Settings, resources: Resources, values: Params | None = None, after: Run | None = None
) -> Run:
    """From start `values` with a leading axis of chains, or going on `after` an earlier run, or else dispersed."""
    executor, checkpoint = resources.executor, resources.checkpoint
    schedule = settings.schedule(0 if after is None else after.settings.schedule().iterations)
    stored = None if checkpoint is None else checkpoint.load("state")
    arrays = _arrays(problem, settings, checkpoint, resume=stored is not None)
    position = None if stored is None else Position.stored(stored, problem.padded, settings.chains)
    width = _width(problem, settings, resources)
    if position is not None and not resources.tile and executor.on_cpu:
        width = position.width  # so that even the rounding is that of an unbroken run
    crew = Crew(problem.padded, settings, executor, width)
    log.info("sampling %d chains in tiles of %d on %s", settings.chains, crew.width, executor.describe())

    with reporter("sweeps", schedule.iterations, resources.progress) as report:
        crew.on_advance = lambda: report.stage("Searching")
        if position is not None:
            log.info("going on from the checkpoint at sweep %d", position.iterations)
        elif after is not None:
            position = escalation.resume(after, crew)
        else:
            position = escalation.begin(problem, settings, crew, values)
        while position is not None:
            position = _finish(problem, settings, schedule, resources, crew, position, arrays, report)
            run = Run.of(
                problem,
                settings,
                arrays,
                blocks=block_names(problem.target, position.tuning),
                tallies=np.asarray(position.tallies),
                workload=position.tuning.workload,
                notes=(UPGRADE_NOTE,) if position.upgraded else (),
            )
            position = escalation.again(run, position, crew, values) if after is None else None
    return run


def _finish(
    problem: Problem,
    settings: Settings,
    schedule: tiles.Schedule,
    resources: Resources,
    crew: Crew,
    position: Position,
    arrays: dict[str, np.ndarray],
    report: Reporter,
) -> Position:
    """Rounds are sized by the clock. That cannot change a draw, as each sweep's randomness depends on its number."""
    checkpoint, keys = resources.checkpoint, settings.keys(SWEEP_KEYS, settings.chains)
    saved, saved_at, length = position, time.monotonic(), _FIRST_ROUND
    layout = results.array_layout(problem, settings)
    in_a_row = settings.chains / (crew.width * crew.workers)  # tiles that each worker runs in a round
    seconds = min(max(resources.executor.seconds_per_round, _SECONDS_PER_TILE * in_a_row), resources.checkpoint_every)

    def save() -> None:
        nonlocal saved, saved_at
        if checkpoint is not None and position is not saved:
            checkpoint.save("state", position.arrays())
            saved, saved_at = position, time.monotonic()
            log.info("checkpoint at sweep %d", position.iterations)

    def run_to(end: int) -> Position:
        parts = []
        resources.executor.look_for_workers()
        if resources.executor.workers != crew.workers:
            crew.width, crew.workers = _width(problem, settings, resources), resources.executor.workers
        for number, progress in enumerate(crew.run(position.tuning, keys, position.state, schedule, begin, end)):
            new = results.for_users(problem.padded, progress.draws, progress.thinned)
            results.write(arrays, new, slice(number * crew.width, (number + 1) * crew.width), layout, begin)
            parts.append((progress.state, progress.tallies))
        state, tallies = tiles.join(parts, settings.chains)
        return position.replace(iterations=end, width=crew.width, state=state, tallies=position.tallies + tallies)

    try:
        if checkpoint is not None and position.iterations <= schedule.warmup:
            # This keeps the search, and retires any earlier attempt before its draws are written over.
            position = run_to(begin := position.iterations)
            save()
        while (begin := position.iterations) < schedule.iterations:
            started = time.monotonic()
            position = run_to(schedule.next_stop(begin + length))
            report.done(position.iterations)
            sweeps_per_second = (position.iterations - begin) / (time.monotonic() - started)
            length = int(np.clip(sweeps_per_second * seconds, 1, _ROUND_GROWTH * length))
            if time.monotonic() - saved_at >= resources.checkpoint_every:
                save()
    finally:  # whatever ended it, the last whole round stands
        save()
    return position
