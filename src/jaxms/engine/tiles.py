"""A tile is a group of chains that one compiled program advances together. It is the unit of work everywhere."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxms.engine import sweep as one_chain
from jaxms.engine.paths import Jumps
from jaxms.models.target import Target
from jaxms.numerics import random
from jaxms.numerics.trees import Array, Params, to_numpy
from jaxms.parameters.variables import State

BUFFER = 64  # draws that one compiled call can return; their number is not compiled in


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

    def draws_by(self, sweeps: int) -> int:
        return max(0, sweeps - self.warmup) // self.thin


class Tile(NamedTuple):
    """Arrays of chains end in an axis of them, after an axis of series if the tile has several."""

    target: Target  # with several series, its arrays start with an axis of them, and so do those of `jumps`
    jumps: Jumps | None
    keys: UInt32[np.ndarray, "2 *lanes"]
    start_keys: UInt32[np.ndarray, "2 *lanes"]
    start_values: Params | None
    state: State | None = None


class Progress(NamedTuple):
    """What a stretch of sweeps gave."""

    state: State
    draws: dict[str, Float[np.ndarray, "draws ..."]]
    paths: Int[np.ndarray, "paths N *lanes"]
    tallies: Float[np.ndarray, "2 blocks *lanes"]  # acceptances and failures, after warm-up


def _over_lanes(function: Any, keys: Array, count: int) -> Any:
    """Maps function(target, jumps, *per-chain arguments) over the chains, and over the series if there are several."""
    if keys.ndim == 3:
        function = jax.vmap(function, (0, 0, *(-1,) * count), -1)
    return jax.vmap(function, (None, None, *(-1,) * count), -1)


@jax.jit
def _start(target: Target, keys: Array, values: Params | None) -> State:
    return _over_lanes(lambda target, _, key, values: one_chain.start(key, target, values), keys, 2)(
        target, None, keys, values
    )


def _run(
    target: Target, jumps: Jumps | None, keys: Array, state: State, first: Array, sweeps: Array, thin: Array
) -> Any:
    def one(target: Target, jumps: Jumps | None, key: Array, state: State) -> tuple[State, Array]:
        state, info = one_chain.sweep(key, target, state, jumps)
        return state, jnp.array([list(info.accepted.values()), list(info.failed.values())], float)

    def step(i: Array, carry: tuple[State, Params, Array]) -> tuple[State, Params, Array]:
        state, draws, tallies = carry
        state, tally = _over_lanes(one, keys, 2)(target, jumps, random.fold_in(keys, first + i), state)
        slot = jax.lax.div(i, thin)
        draws = {name: jax.lax.dynamic_update_index_in_dim(draws[name], state.params[name], slot, 0) for name in draws}
        return state, draws, tallies + tally

    draws = {name: jnp.zeros((BUFFER, *value.shape), value.dtype) for name, value in state.params.items()}
    tallies = jnp.zeros((2, len(one_chain.blocks(target, jumps)), *keys.shape[1:]))
    return jax.lax.fori_loop(jnp.int32(0), sweeps, step, (state, draws, tallies))


run = jax.jit(_run)


def advance(tile: Tile, schedule: Schedule, begin: int, end: int, float64: bool, device: Any = None) -> Progress:
    """Runs sweeps `begin` to `end`, which after warm-up must fall on whole draws."""
    with jax.enable_x64(float64):  # the setting is local to a thread, so it is made where the work is done
        put = functools.partial(jax.device_put, device=device or jax.local_devices()[0])
        target, jumps, keys = put((tile.target, tile.jumps, tile.keys))
        state = put(_start(target, put(tile.start_keys), put(tile.start_values)) if tile.state is None else tile.state)
        stops = iter(schedule.path_draws[schedule.path_draws >= schedule.draws_by(begin)] + 1)
        stop, draws, paths = next(stops, 0), [], []
        tallies = np.zeros((2, len(one_chain.blocks(tile.target, tile.jumps)), *tile.keys.shape[1:]))
        while begin < end:
            done, warming = schedule.draws_by(begin), begin < schedule.warmup
            count = 0 if warming else min(BUFFER, stop - done, (end - begin) // schedule.thin)
            sweeps = min(end, schedule.warmup) - begin if warming else count * schedule.thin
            numbers = np.array([schedule.offset + begin, sweeps, sweeps if warming else schedule.thin], np.int32)
            state, buffer, tally = run(target, jumps, keys, state, *numbers)
            begin += sweeps
            if not warming:
                draws.append({name: np.asarray(value)[:count] for name, value in buffer.items()})
                tallies += np.asarray(tally)
                if done + count == stop:
                    paths.append(np.asarray(state.path))
                    stop = next(stops, 0)
        state = to_numpy(state)
    joined = {
        name: np.concatenate([value[None][:0], *(part[name] for part in draws)]) for name, value in state.params.items()
    }
    return Progress(state, joined, np.array(paths, np.int8).reshape(-1, *state.path.shape), tallies)
