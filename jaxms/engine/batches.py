"""Runs many series at once. A tile holds all the chains of several series, and runs from start to finish."""

import collections
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxms.backend.trees import with_precision
from jaxms.engine import advancing, escalation, results, tiles
from jaxms.engine.chains import Resources, run_chains
from jaxms.engine.checkpoints import Checkpoint
from jaxms.engine.executors import InlineExecutor
from jaxms.engine.reporting import log, reporter
from jaxms.engine.results import PATHS, Run
from jaxms.engine.settings import SWEEP_KEYS, Settings
from jaxms.inputs.observations import Observations
from jaxms.parameters.variables import resized
from jaxms.posterior.binding import Problem, bind, padded_length
from jaxms.posterior.model import Model
from jaxms.sampler.starts import HELD_SWEEPS
from jaxms.sampler.sweep import block_names
from jaxms.sampler.tuning import PLAIN, Workload

Arrays = dict[str, np.ndarray]
_TALLIES, _BLOCKS, _PACE = "block tallies", "block names", "sweep pace"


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
        _PACE: np.array(run.workload),
    }


def unpack(problem: Problem, settings: Settings, arrays: Arrays) -> Run:
    """A run from its arrays, less whatever only evened out the batch."""
    names, tallies = block_names(problem.target, PLAIN), arrays[_TALLIES]
    workload = Workload(*arrays[_PACE].tolist()) if _PACE in arrays else Workload()
    if _BLOCKS in arrays:
        names = tuple(arrays[_BLOCKS].tolist())
    elif settings.jumps:  # from a checkpoint of format 1
        names, tallies, workload = ("jump", *names), results.with_regimes_row(tallies), Workload(jumps=1)
    arrays = resized(problem.target.variables, arrays) | {PATHS: arrays[PATHS][..., : len(problem.index)]}
    return Run.of(problem, settings, arrays, blocks=names, tallies=tallies, workload=workload)


def _tile(problems: Sequence[Problem], settings: Sequence[Settings]) -> tiles.Tile:
    target = jax.tree.map(lambda *leaves: np.stack(leaves, axis=-1), *(problem.target for problem in problems))
    keys = np.stack([each.keys(SWEEP_KEYS, each.chains) for each in settings], axis=-1)
    start_keys = np.stack([each.start_keys(each.chains) for each in settings], axis=-1)
    exploring = np.stack([escalation.exploring(each) for each in settings], axis=-1)
    target, tuning = with_precision((target, PLAIN._replace(held=HELD_SWEEPS * exploring.any())), settings[0].dtype)
    return tiles.Tile(target, tuning, keys, tiles.Origin(start_keys, None, exploring))


def _bound(model: Model, series: Sequence[Observations], length: int, width: int) -> list[Problem]:
    problems = [bind(model, data, padding=length - len(data), batched=True) for data in series]
    return problems + problems[-1:] * (width - len(problems))


def _series_first(values: np.ndarray) -> np.ndarray:
    """The last axis first, with each series' chains stored one after another. One copy beats a strided pass each."""
    return np.moveaxis(np.moveaxis(values, (-1, -2), (0, 1)).copy(), 1, -1)


def _plain_runs(
    model: Model, series: Sequence[Observations], settings: Sequence[Settings], length: int, device: Any
) -> Iterator[Run]:
    problems, schedule = _bound(model, series, length, len(settings)), settings[0].schedule()
    progress = advancing.advance(_tile(problems, settings), schedule, 0, schedule.iterations, device)
    draws, thinned, tallies = jax.tree.map(_series_first, (progress.draws, progress.thinned, progress.tallies))
    for place, problem in enumerate(problems[: len(series)]):
        own = results.for_users(problem.target, *jax.tree.map(operator.itemgetter(place), (draws, thinned)))
        arrays = {name: values.copy() for name, values in (own | {_TALLIES: tallies[place]}).items()}
        yield unpack(problem, settings[place], arrays)


def _fit_tile(
    model: Model,
    series: Sequence[Observations],
    settings: Sequence[Settings],
    length: int,
    finishers: Sequence[Callable[[Run], Arrays]],
    device: Any = None,
) -> list[Arrays]:
    """A series that needs a search leaves the tile, and is run as `sample` would run it."""
    executor = InlineExecutor(device)

    def searched(place: int) -> Run:
        alone = Resources(executor, tile=executor.least_width)
        run = run_chains(bind(model, series[place]), settings[place].replace(jumps=True), alone)
        return run.replace(settings=settings[place])

    runs: Iterator[Run]
    if settings[0].jumps:
        runs = map(searched, range(len(series)))
    else:
        runs = _plain_runs(model, series, settings, length, device)
    if settings[0].jumps is None:
        runs = (searched(place) if escalation.slowness(run) else run for place, run in enumerate(runs))
    return [finish(run) for finish, run in zip(finishers, runs, strict=True)]


def run_series(
    model: Model,
    series: dict[int, Observations],
    settings: Settings,
    resources: Resources,
    finisher: Callable[[int], Callable[[Run], Arrays]],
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
        _width(_bound(model, [series[numbers[0]]], length, 1)[0], len(numbers), settings, resources)
        for (length, _), numbers in groups.items()
    ]
    if checkpoint is not None:
        if (stored := checkpoint.load("plan")) is None:
            checkpoint.save("plan", {"widths": widths})
        elif not resources.tile:  # so that even the rounding is that of an unbroken run
            widths = stored["widths"].tolist()
    log.info("sampling %d series in %d shape(s) on %s", len(series), len(groups), executor.describe())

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
        own = [settings.replace(stream=chunk[min(place, len(chunk) - 1)]) for place in range(width)]
        data, finishers = [series[number] for number in chunk], [finisher(number) for number in chunk]
        return functools.partial(_fit_tile, model, data, own, lengths[chunk[0]], finishers)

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
    return resources.executor.width(count, resources.executor.lanes(series_bytes, settings.chains))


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
    leaves, structure = jax.tree.flatten(_bound(model, [data], length, 1)[0].target)
    return structure, tuple(np.shape(leaf) for leaf in leaves)
