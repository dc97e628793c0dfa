"""Runs the chains of one series: compiled stretches of sweeps under a Python loop that reports and checkpoints."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxms.backend.trees import Params, with_precision
from jaxms.engine import pilot, results, tiles
from jaxms.engine.checkpoints import Checkpoint, layout_bytes
from jaxms.engine.executors import Executor, available_memory, bytes_per_chain
from jaxms.engine.reporting import log, reporter
from jaxms.engine.results import PATHS, Run
from jaxms.engine.settings import SWEEP_KEYS, Settings
from jaxms.errors import InputError
from jaxms.files import size_text
from jaxms.numerics.mixture import Mixture
from jaxms.parameters.variables import State
from jaxms.posterior.binding import Problem
from jaxms.sampler.paths import Jumps
from jaxms.sampler.sweep import blocks

_FIRST_ROUND = 16  # sweeps: enough to time, and few enough for a slow model to show progress soon
_ROUND_GROWTH = 30  # a short round is timed badly, so the next is at most this many times as long


@dataclasses.dataclass(frozen=True)
class Resources:
    """How a run is carried out. None of it changes the draws, beyond rounding."""

    executor: Executor
    checkpoint: Checkpoint | None = None
    checkpoint_every: float = 30.0
    tile: int | None = None
    progress: bool = False


@dataclasses.dataclass(frozen=True)
class _Position:
    """Where all the chains stand after a whole round."""

    sweeps: int
    tiles: list[tiles.Tile]
    tallies: np.ndarray

    def arrays(self) -> dict[str, Any]:
        state = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *(tile.state for tile in self.tiles))
        jumps = self.tiles[0].jumps
        named = {
            "sweeps": self.sweeps,
            "width": self.tiles[0].keys.shape[1],
            "tallies": self.tallies,
            "path": state.path,
        }
        named |= {f"params.{name}": value for name, value in state.params.items()}
        if jumps is not None:
            named |= {"jumps": jumps.enabled} | {
                f"proposal.{name}": value for name, value in vars(jumps.proposal).items()
            }
        return named


def _prefixed(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}


def _tiles(
    problem: Problem, settings: Settings, width: int, values: Params | None, state: State | None
) -> list[tiles.Tile]:
    """`values` and `state` end in an axis of chains."""
    count, target = math.ceil(settings.chains / width), with_precision(problem.target, settings.dtype)
    keys, start_keys = settings.keys(SWEEP_KEYS, count * width), settings.start_keys(count * width)
    jumps = pilot.disabled(target, settings.dtype) if settings.jumps else None
    if state is not None:
        state = target.with_scratch(state)
    per_chain = (keys, start_keys, *with_precision((values, state), settings.dtype))
    return [
        tiles.Tile(
            target, jumps, *jax.tree.map(functools.partial(np.take, indices=chains, axis=-1, mode="clip"), per_chain)
        )
        for chains in np.split(np.arange(count * width), count)
    ]


def require_memory(needed: int, remedy: str) -> None:
    if needed > (free := available_memory()):
        raise InputError(f"The draws need {size_text(needed)} of memory, and {size_text(free)} is available. {remedy}")


def run_chains(
    problem: Problem, settings: Settings, resources: Resources, values: Params | None = None, after: Run | None = None
) -> Run:
    """From start `values` with a leading axis of chains, or going on `after` an earlier run, or else dispersed."""
    executor, checkpoint, layout = resources.executor, resources.checkpoint, results.array_layout(problem, settings)
    schedule = settings.schedule(0 if after is None else after.settings.schedule().sweeps)
    stored = None if checkpoint is None else checkpoint.load("state")
    if checkpoint is None:
        require_memory(
            layout_bytes(layout),
            "Keep fewer draws or chains, with thin= for longer chains, or stream the draws to disk with checkpoint=.",
        )
        arrays = {name: np.empty(shape, dtype) for name, (shape, dtype) in layout.items()}
    else:
        arrays = checkpoint.stream(layout, resume=stored is not None)

    with reporter("sweeps", schedule.sweeps, resources.progress) as report:
        if stored is None:
            position = _begin(problem, settings, resources, values, after)
        else:
            state = State(_prefixed(stored, "params."), stored["path"])
            resumed = _tiles(problem, settings, int(stored["width"]), None, state)
            if settings.jumps:
                jumps = Jumps(proposal=Mixture(**_prefixed(stored, "proposal.")), enabled=stored["jumps"])
                resumed = [tile._replace(jumps=jumps) for tile in resumed]
            position = _Position(int(stored["sweeps"]), resumed, stored["tallies"])
            log.info("going on from the checkpoint at sweep %d", position.sweeps)
            if position.sweeps < schedule.sweeps:
                executor.prepare(resumed[0])
        position = _finish(problem, schedule, resources, position, arrays, report)

    names = tuple(block.name for block in blocks(problem.target, position.tiles[0].jumps))
    paths = arrays.pop(PATHS)
    return Run(problem, settings, arrays, paths, schedule.path_draws, names, position.tallies[..., : settings.chains])


def _begin(
    problem: Problem, settings: Settings, resources: Resources, values: Params | None, after: Run | None
) -> _Position:
    executor, state = resources.executor, None
    width = resources.tile or executor.width(
        settings.chains, executor.lanes(bytes_per_chain(problem.target, bool(settings.jumps)))
    )
    if after is not None:
        last = after.params(slice(None), -1)
        # A probability that underflowed when it was stored cannot be exactly zero again.
        if "transition" in last:
            free = problem.target.law.structure() < 0
            last["transition"] = np.where(
                free & np.isinf(last["transition"]), np.log(np.finfo(float).tiny), last["transition"]
            )
        state = State(last, np.asarray(after.paths[:, -1]))
    values, state = jax.tree.map(lambda value: np.moveaxis(value, 0, -1), (values, state))
    made = _tiles(problem, settings, min(width, settings.chains), values, state)
    log.info("sampling %d chains in %d tile(s) on %s", settings.chains, len(made), executor.describe())
    executor.prepare(made[0])
    if settings.jumps:
        jumps = pilot.fit_jumps(made[0], [problem.target], [settings], executor.map)
        made = [tile._replace(jumps=jumps) for tile in made]
    return _Position(0, made, np.zeros(()))


def _finish(
    problem: Problem,
    schedule: tiles.Schedule,
    resources: Resources,
    position: _Position,
    arrays: dict[str, np.ndarray],
    report: Callable[[int], None],
) -> _Position:
    """Rounds are sized by the clock. That cannot change a draw, as each sweep's randomness depends on its number."""
    executor, checkpoint, width = resources.executor, resources.checkpoint, position.tiles[0].keys.shape[1]
    saved, saved_at, length = position.sweeps, time.monotonic(), _FIRST_ROUND
    seconds = min(executor.seconds_per_round, resources.checkpoint_every)

    def save() -> None:
        nonlocal saved, saved_at
        if checkpoint is not None and position.sweeps > saved:
            checkpoint.save("state", position.arrays())
            saved, saved_at = position.sweeps, time.monotonic()
            log.info("checkpoint at sweep %d", saved)

    try:
        while (begin := position.sweeps) < schedule.sweeps:
            end, started = schedule.next_stop(begin + length), time.monotonic()
            tasks = (functools.partial(tiles.advance, tile, schedule, begin, end) for tile in position.tiles)
            advanced, tallies = [], []
            for number, progress in enumerate(executor.map(tasks)):
                chains = slice(number * width, (number + 1) * width)
                new = results.for_users(problem.target, progress.draws, progress.paths)
                results.write(arrays, new, chains, schedule, begin)
                advanced.append(position.tiles[number]._replace(state=progress.state))
                tallies.append(progress.tallies)
            position = _Position(end, advanced, position.tallies + np.concatenate(tallies, axis=-1))
            report(end)
            sweeps_per_second = (end - begin) / (time.monotonic() - started)
            length = int(np.clip(sweeps_per_second * seconds, 1, _ROUND_GROWTH * length))
            if time.monotonic() - saved_at >= resources.checkpoint_every:
                save()
    except (KeyboardInterrupt, SystemExit):
        save()
        raise
    save()
    return position
