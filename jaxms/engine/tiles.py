"""A tile is a group of chains that one compiled program advances together. It is the unit of work everywhere."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxms.backend.compiling import compiled
from jaxms.backend.trees import Array, Params, to_numpy
from jaxms.numerics import random
from jaxms.parameters.variables import State
from jaxms.posterior.target import Target
from jaxms.sampler import sweep as one_chain
from jaxms.sampler.paths import Jumps

BUFFER = 64  # draws that one compiled call can return; their number is not compiled in
_LONG_SERIES = 2000  # dates from which even the start is worth optimising


class Schedule(NamedTuple):
    """Draw d is the state after sweep offset + warmup + (d + 1) thin − 1, counted from zero."""

    warmup: int
    draws: int
    thin: int
    path_stride: int  # paths are kept at the last draw and every so many before it
    offset: int = 0  # sweeps that an earlier run of the same chains has used

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    @property
    def path_draws(self) -> Int[np.ndarray, "P"]:
        return np.arange(self.draws - 1, -1, -self.path_stride)[::-1]

    def next_stop(self, sweeps: int) -> int:
        """The first number of sweeps from this one on at which a run can pause: in warm-up, or after a whole draw."""
        if sweeps > self.warmup:
            sweeps = self.warmup + math.ceil((sweeps - self.warmup) / self.thin) * self.thin
        return min(sweeps, self.sweeps)

    def draws_by(self, sweeps: int) -> int:
        return max(0, sweeps - self.warmup) // self.thin


class Tile(NamedTuple):
    """Arrays of chains end in an axis of them, and then in an axis of series if the tile has several."""

    target: Target  # with several series, its arrays start with an axis of them, and so do those of `jumps`
    jumps: Jumps | None
    keys: UInt32[np.ndarray, "2 *lanes"]
    start_keys: UInt32[np.ndarray, "2 *lanes"]
    start_values: Params | None
    state: State | None = None

    @property
    def float64(self) -> bool:
        return self.target.equation.y.dtype == np.float64


class Progress(NamedTuple):
    """What a stretch of sweeps gave."""

    state: State
    draws: dict[str, Float[np.ndarray, "draws ..."]]
    paths: Int[np.ndarray, "paths N *lanes"]
    tallies: Float[np.ndarray, "2 blocks *lanes"]  # acceptances and failures, after warm-up


def _over_lanes(function: Any, keys: Array, count: int) -> Any:
    """Maps function(target, jumps, *per-chain arguments) over the chains, and over the series if there are several."""
    function = jax.vmap(function, (None, None, *(-1,) * count), -1)
    return jax.vmap(function, (0, 0, *(-1,) * count), -1) if keys.ndim == 3 else function


def start_tile(target: Target, keys: Array, values: Params | None) -> State:
    start = _over_lanes(lambda target, _, key, values: one_chain.start(key, target, values), keys, 2)
    return start(target, None, keys, values)


def run_tile(
    target: Target, jumps: Jumps | None, keys: Array, state: State, first: Array, sweeps: Array, thin: Array
) -> tuple[State, State, Array]:
    """The last state, a buffer of every `thin`-th, and the tallies. Each sweep's key depends on its number alone."""

    def one(target: Target, jumps: Jumps | None, key: Array, state: State) -> tuple[State, Array]:
        state, info = one_chain.sweep(key, target, state, jumps)
        return state, jnp.array([list(info.accepted.values()), list(info.failed.values())], float)

    def step(i: Array, carry: tuple[State, State, Array]) -> tuple[State, State, Array]:
        state, kept, tallies = carry
        state, tally = _over_lanes(one, keys, 2)(target, jumps, random.fold_in(keys, first + i), state)
        record = functools.partial(jax.lax.dynamic_update_index_in_dim, index=jax.lax.div(i, thin), axis=0)
        return state, jax.tree.map(record, kept, State(state.params, state.path)), tallies + tally

    kept = jax.tree.map(lambda value: jnp.zeros((BUFFER, *value.shape), value.dtype), State(state.params, state.path))
    tallies = jnp.zeros((2, len(one_chain.blocks(target, jumps)), *keys.shape[1:]))
    return jax.lax.fori_loop(jnp.int32(0), sweeps, step, (state, kept, tallies))


def _compiled_start(tile: Tile) -> Any:
    return compiled(start_tile, once=tile.target.dates < _LONG_SERIES)


def _first_state(tile: Tile, device: Any) -> State:
    return to_numpy(_compiled_start(tile)(tile.target, tile.start_keys, tile.start_values, device=device))


def compile_for(tile: Tile, device: Any = None) -> None:
    """Each program is compiled by the first thread that needs it."""


def advance(tile: Tile, schedule: Schedule, begin: int, end: int, device: Any = None) -> Progress:
    """Runs sweeps `begin` to `end`, which after warm-up must fall on whole draws."""
    device, path_draws = device or jax.local_devices()[0], schedule.path_draws
    with jax.enable_x64(tile.float64):  # the setting is local to a thread, so it is made where the work is done
        first = _first_state(tile, device) if tile.state is None else tile.state
        target, jumps, keys, state = jax.device_put((tile.target, tile.jumps, tile.keys, first), device)
        draws, paths = [{name: value[None][:0] for name, value in first.params.items()}], [first.path[None][:0]]
        tallies = np.zeros((2, len(one_chain.blocks(tile.target, tile.jumps)), *tile.keys.shape[1:]))
        while begin < end:
            done, warming = schedule.draws_by(begin), begin < schedule.warmup
            count = 0 if warming else min(BUFFER, (end - begin) // schedule.thin)
            sweeps = min(end, schedule.warmup) - begin if warming else count * schedule.thin
            numbers = np.array([schedule.offset + begin, sweeps, sweeps if warming else schedule.thin], np.int32)
            state, kept, tally = compiled(run_tile)(target, jumps, keys, state, *numbers, device=device)
            begin += sweeps
            if not warming:
                draws.append({name: np.asarray(value)[:count] for name, value in kept.params.items()})
                tallies += np.asarray(tally)
                if len(wanted := path_draws[(path_draws >= done) & (path_draws < done + count)]):
                    paths.append(np.asarray(kept.path)[wanted - done])
        state = to_numpy(state)
    return Progress(state, jax.tree.map(lambda *parts: np.concatenate(parts), *draws), np.concatenate(paths), tallies)
