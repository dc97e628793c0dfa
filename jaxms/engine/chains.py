"""Runs the chains of one series: compiled calls under a Python loop that reports and checkpoints."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from jaxms.backend.trees import Params
from jaxms.engine import results, tiles, warmup
from jaxms.engine.checkpoints import UPGRADE_NOTE, Checkpoint, layout_bytes
from jaxms.engine.executors import Executor
from jaxms.engine.limits import available_memory
from jaxms.engine.reporting import Reporter, log, reporter
from jaxms.engine.results import Run
from jaxms.engine.runner import Runner
from jaxms.engine.settings import SWEEP_KEYS, Settings
from jaxms.engine.snapshot import Snapshot
from jaxms.errors import InputError
from jaxms.files import size_text
from jaxms.posterior.binding import Problem
from jaxms.sampler.sweep import block_names

_FIRST_ROUND = 16  # iterations: enough to time, and few enough for a slow model to show progress soon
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
    most = resources.executor.greatest_width(tiles.least_bytes_per_chain(problem.padded))
    return resources.executor.width(settings.chains, most)


def run_chains(
    problem: Problem,
    settings: Settings,
    resources: Resources,
    values: Params | None = None,
    after: Run | None = None,
    relabel: Callable[[Run], Run] = lambda run: run,
) -> Run:
    """From start `values` with a leading axis of chains, or going on `after` an earlier run, or else dispersed.

    The draws are judged once they have been through `relabel`, since labels that mix can hide a chain that strays.
    """
    executor, checkpoint = resources.executor, resources.checkpoint
    schedule = settings.schedule(0 if after is None else after.settings.schedule().iterations)
    stored = None if checkpoint is None else checkpoint.load("state")
    arrays = _arrays(problem, settings, checkpoint, resume=stored is not None)
    snapshot = None if stored is None else Snapshot.stored(stored, problem.padded, settings.chains)
    width = _width(problem, settings, resources)
    if snapshot is not None and not resources.tile and executor.on_cpu:
        width = snapshot.width  # so that even the rounding is that of an unbroken run
    runner = Runner(problem.padded, settings, executor, width)
    log.info("sampling %d chains in tiles of %d on %s", settings.chains, runner.width, executor.describe())

    with reporter("iterations", schedule.iterations, resources.progress) as report:
        runner = dataclasses.replace(runner, on_job=lambda: report.stage("Searching"))
        if snapshot is not None:
            log.info("going on from the checkpoint at iteration %d", snapshot.iterations)
        elif after is not None:
            snapshot = warmup.resume(after, runner)
        else:
            snapshot = warmup.begin(problem, runner, values)
        while snapshot is not None:
            snapshot = _finish(problem, settings, schedule, resources, runner, snapshot, arrays, report)
            run = Run.of(
                problem,
                settings,
                arrays,
                blocks=block_names(problem.target, snapshot.tuning),
                tallies=np.asarray(snapshot.tallies),
                workload=snapshot.tuning.workload,
                survey=snapshot.survey,
                notes=(UPGRADE_NOTE,) if snapshot.upgraded else (),
            )
            shown = relabel(run)
            snapshot = warmup.again(run, shown, snapshot, runner, values) if after is None else None
    return shown


def _finish(
    problem: Problem,
    settings: Settings,
    schedule: tiles.Schedule,
    resources: Resources,
    runner: Runner,
    snapshot: Snapshot,
    arrays: dict[str, np.ndarray],
    report: Reporter,
) -> Snapshot:
    """Rounds are sized by the clock. That changes no draw, as an iteration's randomness depends on its number."""
    checkpoint, keys = resources.checkpoint, settings.keys(SWEEP_KEYS, settings.chains)
    saved, saved_at, length = snapshot, time.monotonic(), _FIRST_ROUND
    layout, workers = results.array_layout(problem, settings), resources.executor.workers
    in_a_row = settings.chains / (runner.width * workers)  # tiles that each worker runs in a round
    seconds = min(max(resources.executor.seconds_per_round, _SECONDS_PER_TILE * in_a_row), resources.checkpoint_every)

    def save() -> None:
        nonlocal saved, saved_at
        if checkpoint is not None and snapshot is not saved:
            checkpoint.save("state", snapshot.arrays())
            saved, saved_at = snapshot, time.monotonic()
            log.info("checkpoint at iteration %d", snapshot.iterations)

    def run_to(end: int) -> Snapshot:
        nonlocal runner, workers
        parts = []
        resources.executor.look_for_workers()
        if resources.executor.workers != workers:
            runner = dataclasses.replace(runner, width=_width(problem, settings, resources))
            workers = resources.executor.workers
        for number, progress in enumerate(runner.advance(snapshot.tuning, keys, snapshot.state, schedule, begin, end)):
            new = results.for_users(problem.padded, progress.draws, progress.thinned)
            results.write(arrays, new, slice(number * runner.width, (number + 1) * runner.width), layout, begin)
            parts.append((progress.state, progress.tallies))
        state, tallies = tiles.join(parts, settings.chains)
        return snapshot.replace(iterations=end, width=runner.width, state=state, tallies=snapshot.tallies + tallies)

    try:
        if checkpoint is not None and snapshot.iterations <= schedule.warmup:
            # This keeps the search, and retires any earlier attempt before its draws are written over.
            snapshot = run_to(begin := snapshot.iterations)
            save()
        while (begin := snapshot.iterations) < schedule.iterations:
            started = time.monotonic()
            snapshot = run_to(schedule.next_stop(begin + length))
            report.done(snapshot.iterations)
            iterations_per_second = (snapshot.iterations - begin) / (time.monotonic() - started)
            length = int(np.clip(iterations_per_second * seconds, 1, _ROUND_GROWTH * length))
            if time.monotonic() - saved_at >= resources.checkpoint_every:
                save()
    finally:  # whatever ended it, the last whole round stands
        save()
    return snapshot
