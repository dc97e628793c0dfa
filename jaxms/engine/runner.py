"""Splits the chains of one series into tiles, and hands those to an executor."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32

from jaxms.backend.compiling import compiled
from jaxms.backend.platforms import double_precision
from jaxms.backend.trees import with_precision
from jaxms.engine import advancing, tiles
from jaxms.engine.executors import Executor
from jaxms.engine.settings import PILOT_KEYS, Settings
from jaxms.engine.tiles import LOG_WEIGHTS, Origin, Progress, Schedule, Tile
from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler.adaptation.pilot import Job, Label, Trace
from jaxms.sampler.sweep import block_names
from jaxms.sampler.tuning import Tuning

_EVALUATED_AT_ONCE = 64  # chains


def keys_and_start(settings: Settings, job: Job) -> tuple[UInt32[np.ndarray, "2 chains"], State | Origin]:
    """Three in four new chains start from a random path."""
    if isinstance(job.start, State):
        return settings.keys(PILOT_KEYS, job.start.path.shape[-1], *job.label), job.start
    keys = settings.keys(PILOT_KEYS, 2 * job.start, *job.label)
    return keys[:, ::2], Origin(keys[:, 1::2], None, np.arange(job.start) % 4 > 0)


def schedule_of(job: Job) -> Schedule:
    return Schedule(job.iterations - job.kept, job.kept, 1, max(job.kept, 1))


def trace_of(target: Target, tuning: Tuning, progress: Progress) -> Trace:
    draws = {name: np.moveaxis(values, -1, 0) for name, values in progress.draws.items()}
    chains, kept = next(iter(draws.values())).shape[:2]
    acceptance = dict(zip(block_names(target, tuning), progress.tallies[0] / max(kept, 1), strict=True))
    log_weights = draws.get(LOG_WEIGHTS, np.full((chains, kept, 2), np.nan))
    return Trace(progress.state, {name: draws[name] for name in target.parameters}, acceptance, log_weights)


def _each_chain(target: Target, state: State, apply: Any) -> Any:
    return jax.vmap(functools.partial(apply, target), -1)(state)


@dataclasses.dataclass(frozen=True)
class Runner:
    """It is also the series' `SeriesPilot`. Jobs run on tiles of the same width, so they compile nothing more."""

    target: Target
    settings: Settings
    executor: Executor
    width: int
    on_job: Callable[[], None] = lambda: None

    def _tasks(self, tile: Tile, schedule: Schedule, begin: int, end: int) -> list[Callable[..., Progress]]:
        tile = with_precision(tile, self.settings.dtype)
        return [functools.partial(advancing.advance, part, schedule, begin, end) for part in tile.split(self.width)]

    def advance(
        self, tuning: Tuning, keys: UInt32[np.ndarray, "2 chains"], state: Any, schedule: Schedule, begin: int, end: int
    ) -> Iterator[Progress]:
        """The progress of each tile in turn."""
        return self.executor.map(self._tasks(Tile(self.target, tuning, keys, state), schedule, begin, end))

    def run(self, jobs: Sequence[Job]) -> list[Trace]:
        self.on_job()
        whole = [Tile(self.target.tempered(job.power), job.tuning, *keys_and_start(self.settings, job)) for job in jobs]
        tasks = [self._tasks(tile, schedule_of(job), 0, job.iterations) for tile, job in zip(whole, jobs, strict=True)]
        done = self.executor.map(itertools.chain.from_iterable(tasks))
        joined = (tiles.join([next(done) for _ in own], tile.width) for tile, own in zip(whole, tasks, strict=True))
        return [trace_of(self.target, job.tuning, progress) for job, progress in zip(jobs, joined, strict=True)]

    def evaluate(self, function: Any, state: State) -> Float[np.ndarray, "chains"]:
        program, count = compiled(_each_chain, apply=function), state.path.shape[-1]
        target, state = with_precision((self.target, state), np.float64)
        parts = []
        with double_precision():
            for first in range(0, count, _EVALUATED_AT_ONCE):
                take = functools.partial(np.take, indices=first + np.arange(_EVALUATED_AT_ONCE), axis=-1, mode="clip")
                parts.append(program(target, jax.tree.map(take, state)))
        return np.concatenate(parts)[:count]

    def generator(self, label: Label) -> np.random.Generator:
        return np.random.default_rng(self.settings.keys(PILOT_KEYS, 2, *label, 0, 0).ravel())
