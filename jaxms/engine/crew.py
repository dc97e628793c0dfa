"""The chains of one series, split into tiles and handed to an executor."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32

from jaxms.backend.compiling import compiled
from jaxms.backend.trees import Params, with_precision
from jaxms.engine import advancing, tiles
from jaxms.engine.executors import Executor
from jaxms.engine.settings import SCOUT_KEYS, Settings
from jaxms.engine.tiles import Origin, Progress, Schedule
from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler import jumps, labelling
from jaxms.sampler.search import Stretch
from jaxms.sampler.starts import HELD_SWEEPS
from jaxms.sampler.sweep import block_names
from jaxms.sampler.tuning import Tuning

_POINTS_AT_ONCE = 1024


def coordinates(target: Target, draws: Params, feature: np.ndarray | None) -> Float[np.ndarray, "chains draws D"]:
    """Of internal draws whose first axes are chains and draws."""
    draws = with_precision({name: draws[name] for name in target.parameters}, np.float64)
    chains, length = next(iter(draws.values())).shape[:2]
    flat = {name: values.reshape(chains * length, *values.shape[2:]) for name, values in draws.items()}
    program, parts = compiled(jumps.coordinates, variables=tuple(target.parameters.items())), []
    with jax.enable_x64(True):
        for first in range(0, chains * length, _POINTS_AT_ONCE):
            rows = np.arange(first, first + _POINTS_AT_ONCE)
            batch = {name: values.take(rows, axis=0, mode="clip") for name, values in flat.items()}
            parts.append(program(batch, feature))
    return np.concatenate(parts)[: chains * length].reshape(chains, length, -1)


class Crew:
    """Scouts run on tiles of the same width as the chains, so that nothing more is compiled for them."""

    def __init__(self, target: Target, settings: Settings, executor: Executor, width: int) -> None:
        self.target, self.width = with_precision(target, settings.dtype), width
        self._settings, self._executor, self._job = settings, executor, 0
        self.workers = executor.workers  # that the width was chosen for
        self.feature: np.ndarray | None = None
        self.on_advance: Callable[[], None] = lambda: None

    def skip_to(self, job: int) -> None:
        """Each job of the scouts has its own keys. This makes a later search the same after an interruption."""
        self._job, self.feature = job, None

    def points(self, draws: Params, *, relabel: bool = False) -> Float[np.ndarray, "chains draws D"]:
        if (relabel or self.feature is None) and labelling.is_free(self.target):
            self.feature = labelling.best_feature(self.target.parameters, draws)
        return coordinates(self.target, draws, self.feature)

    def completed(self, tuning: Tuning) -> Tuning:
        """With the labelling of its proposal, or a proposal that only holds the place of one."""
        return (
            tuning.with_room_for_jumps(self.target)
            if tuning.proposal is None
            else tuning._replace(feature=self.feature)
        )

    def run(
        self, tuning: Tuning, keys: UInt32[np.ndarray, "2 chains"], state: Any, schedule: Schedule, begin: int, end: int
    ) -> Iterator[Progress]:
        """The progress of each tile in turn."""
        tuning, state = with_precision((tuning, state), self._settings.dtype)
        made = tiles.Tile(self.target, tuning, keys, state).split(self.width)
        return self._executor.map(functools.partial(advancing.advance, tile, schedule, begin, end) for tile in made)

    def watch(
        self, tuning: Tuning, keys: UInt32[np.ndarray, "2 chains"], state: Any, sweeps: int, kept: int
    ) -> Stretch:
        """Runs the first `sweeps` under these keys, and looks at the last that are `kept`."""
        parts = list(self.run(tuning, keys, state, Schedule(sweeps - kept, kept, 1, kept), 0, sweeps))
        progress = tiles.join(parts, keys.shape[1])
        draws = {name: np.moveaxis(progress.draws[name], -1, 0) for name in self.target.parameters}
        rates = progress.tallies[0].mean(axis=-1) / kept
        acceptance = dict(zip(block_names(self.target, tuning), rates.tolist(), strict=True))
        return Stretch(progress.state, draws, acceptance)

    def _fresh_keys(self, count: int) -> UInt32[np.ndarray, "2 count"]:
        self._job += 1
        return self._settings.keys(SCOUT_KEYS, count, self._job)

    def start(self, count: int, sweeps: int, kept: int) -> Stretch:
        origin = Origin(self._fresh_keys(count), None, np.arange(count) % 4 > 0)
        return self.watch(
            Tuning(held=HELD_SWEEPS).with_room_for_jumps(self.target), self._fresh_keys(count), origin, sweeps, kept
        )

    def advance(self, state: State, tuning: Tuning, sweeps: int) -> Stretch:
        self.on_advance()
        keys = self._fresh_keys(state.path.shape[-1])
        return self.watch(self.completed(tuning), keys, state, sweeps, sweeps)
