"""Runs a tile on a device: in parts if it does not fit, and in calls short enough to stop between."""

import concurrent.futures
import functools
import math
import threading
import time
from typing import Any

import jax
import numpy as np

from jaxms.backend import platforms
from jaxms.backend.compiling import Program, compiled
from jaxms.backend.trees import to_numpy
from jaxms.engine import limits, tiles
from jaxms.engine.reporting import log
from jaxms.engine.tiles import BUFFER, Origin, Progress, Schedule, Stint, Tile
from jaxms.errors import InputError
from jaxms.files import size_text
from jaxms.sampler.sweep import block_names

_LONG_SERIES = 2000  # dates from which even the start is worth optimising
_SECONDS_PER_CALL = 1.0
_thread = threading.local()
_exhausting: dict[Any, int] = {}  # by device, the least memory that a program has asked for in vain


def stop_at(event: threading.Event) -> None:
    """Tiles in this thread give up once the event is set."""
    _thread.stop = event


def _programs(tile: Tile, device: Any) -> tuple[Program | None, Program]:
    """The start, if it is needed, and the sweep.

    Only one thread can trace at a time, so the start is traced while XLA compiles the sweep.
    """
    sweep = compiled(tiles.run_tile)
    if not isinstance(tile.state, Origin):
        return None, sweep.program(*tile, Stint.of(), device=device)

    def start() -> Program:
        with jax.enable_x64(tile.dtype == np.float64):
            once = tile.target.dates < _LONG_SERIES
            return compiled(tiles.start_tile, once=once).program(tile.target, tile.state, device=device)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        starting = functools.cache(lambda: pool.submit(start))
        blank = tile._replace(state=tiles.blank_state(tile.target, tile.keys.shape[1:]))
        program = sweep.program(*blank, Stint.of(), device=device, when_traced=starting)
        return starting().result(), program


def advance(tile: Tile, schedule: Schedule, begin: int, end: int, device: Any = None) -> Progress:
    """Runs iterations `begin` to `end`, which after warm-up must fall on whole draws."""
    device = device or platforms.local_devices()[0]
    with jax.enable_x64(tile.dtype == np.float64):  # the setting is local to a thread, so it is made where the work is
        start, sweep = _programs(tile, device)
        needed = max(sweep.memory, start.memory if start else 0)
        room = limits.memory_for_a_tile(device) if tile.width > 1 else limits.memory_on(device)
        room = min(room, _exhausting.get(device, 2**63) - 1)
        if needed <= room:
            try:
                return _run(tile, start, sweep, schedule, begin, end, device)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
            room = needed - 1
            if tile.width > 1:
                log.warning("the device ran out of memory, so tiles are halved")
                _exhausting[device] = needed
    if tile.width == 1:
        raise InputError(
            f"The smallest tile needs {size_text(needed)} of working memory, which the device does not have free. Use "
            "a shorter series, fewer regimes, lags or covariates, a lower max_histories, or in a batch fewer chains."
        )
    pieces = 2 ** max(1, math.ceil(math.log2(needed / max(room, 1))))
    parts = tile.split(math.ceil(tile.width / pieces))
    return tiles.join([advance(part, schedule, begin, end, device) for part in parts], tile.width)


def _run(
    tile: Tile, start: Program | None, sweep: Program, schedule: Schedule, begin: int, end: int, device: Any
) -> Progress:
    first: Any = tile.state if start is None else to_numpy(start(tile.target, tile.state))
    target, tuning, keys, state = jax.device_put(tuple(tile._replace(state=first)), device)
    draws, thinned = (
        [{name: value[None][:0] for name, value in own.items()}] for own in tiles.stored(tile.target, first)
    )
    tallies, most = np.zeros((2, len(block_names(tile.target, tile.tuning)), *tile.keys.shape[1:])), BUFFER
    while begin < end:
        if hasattr(_thread, "stop") and _thread.stop.is_set():
            raise concurrent.futures.CancelledError
        started = time.monotonic()
        if begin < schedule.warmup:
            iterations = min(most, min(end, schedule.warmup) - begin)
            stint = Stint.of(schedule.offset + begin, iterations, iterations)
            state = jax.block_until_ready(sweep(target, tuning, keys, state, stint)[0])
        else:
            stride, since_path = schedule.path_stride, schedule.draws_since_path(schedule.draws_by(begin))
            wanted = max(1, min(most, end - begin) // schedule.thin)
            count = min(BUFFER, wanted, tiles.path_room(first.path) * stride - since_path)
            iterations = count * schedule.thin
            stint = Stint.of(schedule.offset + begin, iterations, schedule.thin, stride, since_path)
            state, new_draws, new_thinned, tally = sweep(target, tuning, keys, state, stint)
            draws.append({name: np.asarray(value)[:count] for name, value in new_draws.items()})
            paths = (since_path + count) // stride
            thinned.append({name: np.asarray(value)[:paths].copy() for name, value in new_thinned.items()})
            tallies += np.asarray(tally)
        begin += iterations
        most = math.ceil(iterations * _SECONDS_PER_CALL / max(time.monotonic() - started, 1e-6))
    tallies[0] /= tile.tuning.workload.sweeps
    return Progress(to_numpy(state), _end_to_end(draws), _end_to_end(thinned), tallies)


def _end_to_end(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts if name in part]) for name in parts[-1]}
