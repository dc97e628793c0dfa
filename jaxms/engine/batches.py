"""Runs many series at once. A task takes several of them from start to finish."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxms.backend import platforms
from jaxms.engine import results, tiles, warmup
from jaxms.engine.batch_runner import BatchRunner, Request
from jaxms.engine.chains import Resources, run_chains
from jaxms.engine.checkpoints import Checkpoint
from jaxms.engine.executors import InlineExecutor
from jaxms.engine.reporting import log, reporter
from jaxms.engine.results import PATHS, Run
from jaxms.engine.runner import trace_of
from jaxms.engine.settings import SWEEP_KEYS, Settings
from jaxms.engine.tiles import Origin, Progress
from jaxms.errors import counted
from jaxms.inputs.observations import Observations
from jaxms.parameters.variables import resized
from jaxms.posterior.binding import Problem, bind, padded_length
from jaxms.posterior.model import Model
from jaxms.sampler.adaptation import batch
from jaxms.sampler.sweep import block_names
from jaxms.sampler.tuning import PLAIN, Tuning, Workload

Arrays = dict[str, np.ndarray]
_TALLIES, _BLOCKS, _WORKLOAD = "block tallies", "block names", "sweep pace"
Finisher = Callable[[Run], Arrays]
CONVERGED = "has converged"  # the key under which a finisher says so, where the batch `adapts`
_ATTEMPTS = 4
_NARROW = 16  # series in a tile, where only a few of them may need another attempt


def padded_lengths(lengths: Sequence[int]) -> list[int]:
    """Series share the length of the longest that is under twice theirs, which bounds both waste and compilations."""
    groups: list[list[int]] = []
    for length in sorted(set(lengths), reverse=True):
        if not groups or 2 * length <= groups[-1][0]:
            groups.append([])
        groups[-1].append(length)
    # A standard length serves later batches too, where it does not double the shortest series.
    padded = {length: min(padded_length(group[0]), 2 * group[-1] - 1) for group in groups for length in group}
    return [padded[length] for length in lengths]


def pack(run: Run) -> Arrays:
    return {
        **run.draws,
        **run.thinned,
        PATHS: run.paths,
        _TALLIES: run.tallies,
        _BLOCKS: np.array(run.blocks),
        _WORKLOAD: np.array(run.workload),
    }


def unpack(problem: Problem, settings: Settings, arrays: Arrays) -> Run:
    """A run from its arrays, less whatever only evened out the batch."""
    names, tallies = block_names(problem.target, PLAIN), arrays[_TALLIES]
    workload = Workload(*arrays[_WORKLOAD].tolist()) if _WORKLOAD in arrays else Workload()
    if _BLOCKS in arrays:
        names = tuple(arrays[_BLOCKS].tolist())
    elif settings.jumps:  # from a checkpoint of format 1
        names, tallies, workload = ("jump", *names), results.with_regimes_row(tallies), Workload(jumps=1)
    return Run.of(problem, settings, _unpadded(problem, arrays), blocks=names, tallies=tallies, workload=workload)


def _unpadded(problem: Problem, arrays: Arrays) -> Arrays:
    return resized(problem.target.variables, arrays) | {PATHS: arrays[PATHS][..., : len(problem.index)]}


def _bound(model: Model, data: Observations, length: int) -> Problem:
    return bind(model, data, padding=length - len(data), batched=True)


def _run_of(problem: Problem, settings: Settings, tuning: Tuning, progress: Progress) -> Run:
    """Its arrays are copies, so that they do not keep those of the whole tile alive."""
    arrays = results.for_users(problem.target, progress.draws, progress.thinned)
    arrays = {name: values.copy() for name, values in _unpadded(problem, arrays).items()}
    blocks, tallies = block_names(problem.target, tuning), progress.tallies.copy()
    return Run.of(problem, settings, arrays, blocks=blocks, tallies=tallies, workload=tuning.workload)


def _plain(runner: BatchRunner, problems: Sequence[Problem], finishers: Sequence[Finisher]) -> list[Arrays]:
    requests = [
        Request(
            place,
            PLAIN,
            own.keys(SWEEP_KEYS, own.chains),
            Origin(own.start_keys(own.chains), None, np.zeros(own.chains, bool)),
        )
        for place, own in enumerate(runner.settings)
    ]
    done = runner.advance(requests, runner.settings[0].schedule())
    return [finishers[place](_run_of(problems[place], runner.settings[place], PLAIN, own)) for place, own in done]


def _adapted(runner: BatchRunner, problems: Sequence[Problem], finishers: Sequence[Finisher]) -> list[Arrays]:
    """Each series is tuned, drawn, and drawn again with more work for as long as it has not converged."""
    settings, finished = runner.settings[0], {}
    pending = batch.tuned(runner, range(len(problems)), settings.chains, settings.effort)
    begin = math.floor((1 - warmup.LEAST_WARMUP) * settings.warmup)
    attempts = _ATTEMPTS + max(0, round(math.log2(settings.effort)))
    for attempt in range(attempts):
        requests = [
            Request(place, own.tuning, runner.settings[place].keys(SWEEP_KEYS, settings.chains, attempt), own.state)
            for place, own in pending.items()
        ]
        for number, progress in runner.advance(requests, settings.schedule(), begin):
            place, tuning = requests[number][:2]
            finished[place] = finishers[place](_run_of(problems[place], runner.settings[place], tuning, progress))
            if finished[place][CONVERGED] or attempt + 1 == attempts:
                del pending[place]
            else:
                pending[place] = batch.retuned(runner.target, pending[place], trace_of(runner.target, tuning, progress))
    return [finished[place] for place in range(len(problems))]


def adapts(settings: Settings) -> bool:
    """Whether the series are tuned inside the batch. Shorter chains could not show whether that was needed."""
    return settings.jumps is None and settings.warmup >= warmup.SHORTEST_PROBE and settings.draws >= warmup.LEAST_DRAWS


def _fit_some(
    model: Model,
    series: Sequence[Observations],
    settings: Sequence[Settings],
    finishers: Sequence[Finisher],
    length: int,
    width: int,
    device: Any = None,
) -> list[Arrays]:
    if settings[0].jumps:  # each leaves the batch, and is run as `sample` would run it
        executor = InlineExecutor(device)
        alone = Resources(executor, tile=executor.least_width)
        each = zip(series, settings, finishers, strict=True)
        return [finish(run_chains(bind(model, data), own, alone)) for data, own, finish in each]
    problems = [_bound(model, data, length) for data in series]
    runner = BatchRunner([problem.target for problem in problems], settings, width, device)
    if not adapts(settings[0]) or model.regime_count == 1:
        return _plain(runner, problems, finishers)
    on_cpu = platforms.local_devices(device)[0].platform == platforms.CPU
    return _adapted(dataclasses.replace(runner, width=min(width, _NARROW) if on_cpu else width), problems, finishers)


def run_series(
    model: Model,
    series: dict[int, Observations],
    settings: Settings,
    resources: Resources,
    finisher: Callable[[int], Finisher],
) -> Iterator[tuple[int, Arrays]]:
    """Yields each series' number with what `finisher(number)` makes of its run, where the tile was computed.

    With a checkpoint, each finished tile is stored, and is read back in place of being run again.
    """
    executor, checkpoint = resources.executor, resources.checkpoint
    lengths = dict(zip(series, padded_lengths([len(data) for data in series.values()]), strict=True))
    groups: dict[Any, list[int]] = collections.defaultdict(list)
    for number, data in series.items():
        groups[lengths[number], _kind(model, data, lengths[number])].append(number)

    widths = [
        _width(_bound(model, series[numbers[0]], length), len(numbers), settings, resources)
        for (length, _), numbers in groups.items()
    ]
    if checkpoint is not None:
        if (stored := checkpoint.load("plan")) is None:
            checkpoint.save("plan", {"widths": widths})
        elif not resources.tile:  # so that even the rounding is that of an unbroken run
            widths = stored["widths"].tolist()
    log.info("sampling %d series in %s on %s", len(series), counted(len(groups), "shape"), executor.describe())

    finished = set()
    for number, arrays in _stored_series(checkpoint):
        finished.add(number)
        yield number, arrays
    if finished:
        log.info("going on from the checkpoint, with %d series done", len(finished))
    chunks = []
    for numbers, width in zip(groups.values(), widths, strict=True):
        todo = [number for number in numbers if number not in finished]
        chunks += [(todo[start : start + width], width) for start in range(0, len(todo), width)]

    def task(chunk: list[int], width: int) -> Callable[..., list[Arrays]]:
        own = [settings.replace(stream=number) for number in chunk]
        data, finishers = [series[number] for number in chunk], [finisher(number) for number in chunk]
        return functools.partial(_fit_some, model, data, own, finishers, lengths[chunk[0]], width)

    with reporter("series", len(series), resources.progress) as report:
        for place, parts in executor.as_finished(itertools.starmap(task, chunks)):
            new = dict(zip(chunks[place][0], parts, strict=True))
            finished.update(new)
            if checkpoint is not None:
                named = {f"{number}.{name}": value for number, part in new.items() for name, value in part.items()}
                checkpoint.save(f"series_{min(new)}", named)
                log.info("checkpoint at %d series", len(finished))
            yield from new.items()
            report.done(len(finished))


def _width(problem: Problem, count: int, settings: Settings, resources: Resources) -> int:
    """Series are the innermost axis, so it is their number that must fill the vector units."""
    if resources.tile:
        return resources.executor.width(count, max(1, resources.tile // settings.chains))
    kept = settings.draws * 8 * sum(math.prod(variable.shape) for variable in problem.target.variables.values())
    series_bytes = settings.chains * (tiles.least_bytes_per_chain(problem.target) + 2 * kept)
    return resources.executor.width(count, resources.executor.greatest_width(series_bytes, settings.chains))


def _stored_series(checkpoint: Checkpoint | None) -> Iterator[tuple[int, Arrays]]:
    if checkpoint is None:
        return
    for path in checkpoint.folder.glob("series_*.npz"):
        own: dict[int, Arrays] = collections.defaultdict(dict)
        for key, value in (checkpoint.load(path.stem) or {}).items():
            number, _, name = key.partition(".")
            own[int(number)][name] = value
        yield from own.items()


def _kind(model: Model, data: Observations, length: int) -> Any:
    """Series of one kind can be stacked. Only gaps, seasons and known regimes make a closer look necessary."""
    plain = (
        not np.isnan(data.y).any()
        and not data.known_regimes
        and data.sequences is None
        and "season" not in {**model.coords(data), **model.all_transitions.coords(data)}
    )
    if plain:
        return (
            data.y.shape[1],
            data.exog.shape[1],
            data.transition_exog.shape[1],
            data.names if model.multivariate else (),
            data.exog_names,
            tuple(map(len, model.coords(data).values())),
        )
    leaves, structure = jax.tree.flatten(_bound(model, data, length).target)
    return structure, tuple(np.shape(leaf) for leaf in leaves)
