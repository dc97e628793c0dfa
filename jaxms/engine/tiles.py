"""A tile is a group of chains that one compiled program advances together. It is the unit of work everywhere."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxms.backend.lane_map import over_lanes
from jaxms.backend.trees import Array, Params, with_precision
from jaxms.numerics import random
from jaxms.parameters.variables import State
from jaxms.posterior.target import Target
from jaxms.sampler import starts
from jaxms.sampler import sweep as one_chain
from jaxms.sampler.plan import Plan, Turn

BUFFER = 64  # draws that one compiled call can return; their number is not compiled in
_PATH_BUFFER_BYTES = 2**20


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

    def draws_since_path(self, done: int) -> int:
        return (done - self.draws) % self.path_stride


class Stint(NamedTuple):
    """What one compiled call is to do."""

    first: Int[Array, ""]  # the number of its first sweep
    sweeps: Int[Array, ""]
    thin: Int[Array, ""]
    path_stride: Int[Array, ""]
    since_path: Int[Array, ""]  # draws since the last whose path was kept

    @classmethod
    def of(cls, first: int = 0, sweeps: int = 1, thin: int = 1, path_stride: int = 1, since_path: int = 0) -> "Stint":
        return cls(*np.array([first, sweeps, thin, path_stride, since_path], np.int32))


class Origin(NamedTuple):
    """What chains start from."""

    keys: UInt32[np.ndarray, "2 *lanes"]
    values: Params | None
    exploring: Bool[np.ndarray, "*lanes"]


class Tile(NamedTuple):
    """Arrays of chains end in an axis of them, and then in an axis of series if the tile has several."""

    target: Target  # with several series, its arrays end in an axis of them too
    plan: Plan
    keys: UInt32[np.ndarray, "2 *lanes"]
    state: State | Origin

    @property
    def dtype(self) -> np.dtype:
        return self.target.equation.y.dtype

    @property
    def width(self) -> int:
        """In series if it has several, and otherwise in chains."""
        return self.keys.shape[-1]

    def split(self, width: int) -> list["Tile"]:
        """The last is filled up with copies."""
        parts, several = [], self.keys.ndim > 2
        for first in range(0, self.width, width):
            take = functools.partial(np.take, indices=np.arange(first, first + width), axis=-1, mode="clip")
            target = jax.tree.map(take, self.target) if several else self.target
            parts.append(Tile(target, self.plan, *jax.tree.map(take, (self.keys, self.state))))
        return parts


class Progress(NamedTuple):
    """What a stretch of sweeps gave."""

    state: State
    draws: dict[str, Float[np.ndarray, "draws ..."]]
    paths: Int[np.ndarray, "paths N *lanes"]
    tallies: Float[np.ndarray, "2 blocks *lanes"]  # acceptances and failures, after warm-up


def join(parts: Sequence[Any], chains: int) -> Any:
    """The arrays of several tiles as one, without the copies."""
    return jax.tree.map(lambda *values: np.concatenate(values, axis=-1)[..., :chains], *parts)


def _over_lanes(function: Any, target: Target, own: Any) -> Any:
    """Maps function(target, arrays of one chain) over the chains, and over the series if there are several."""

    def one_series(target: Target, own: Any) -> Any:
        return over_lanes(functools.partial(function, target), own)

    if target.equation.scored.ndim == 1:
        return one_series(target, own)
    return over_lanes(lambda pair: one_series(*pair), (target, own))


def start_tile(target: Target, origin: Origin) -> State:
    def one(target: Target, own: Origin) -> State:
        return starts.start(own.keys, target, own.values, own.exploring)

    return _over_lanes(one, target, origin)


def path_room(path: Array) -> int:
    """How many paths one compiled call can return."""
    return max(1, min(BUFFER, _PATH_BUFFER_BYTES // path.size))


def run_tile(target: Target, plan: Plan, keys: Array, state: State, stint: Stint) -> tuple[State, Params, Array, Array]:
    """The last state, buffers of draws and of paths, and the tallies. A sweep's keys depend on its number alone."""
    passes = plan.pace.passes

    def step(i: Array, carry: tuple[State, Params, Array, Array]) -> tuple[State, Params, Array, Array]:
        state, draws, paths, tallies = carry
        done, within = jax.lax.div(i, passes), jax.lax.rem(i, passes)
        sweep, draw = stint.first + done, jax.lax.div(done, stint.thin)
        number, sweeps_since_path = sweep * passes + within, done + stint.since_path * stint.thin
        turn = Turn(
            number,
            weighed=(i > 0) & ((number - 1) % plan.pace.gibbs_period != 0),
            shows_path=(sweeps_since_path + 1) % (stint.path_stride * stint.thin) == 0,
        )

        def one(target: Target, own: tuple[Array, State]) -> tuple[State, Array]:
            state, info = one_chain.sweep(own[0], target, own[1], plan, turn)
            return state, jnp.array([list(info.accepted.values()), list(info.failed.values())], float)

        state, tally = _over_lanes(one, target, (random.fold_in(keys, sweep, within), state))
        record = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0)
        draws = jax.tree.map(functools.partial(record, index=draw), draws, state.params)
        paths = record(paths, state.path, jax.lax.div(draw + stint.since_path, stint.path_stride))
        return state, draws, paths, tallies + tally

    draws = jax.tree.map(lambda value: jnp.zeros((BUFFER, *value.shape), value.dtype), state.params)
    paths = jnp.zeros((path_room(state.path), *state.path.shape), state.path.dtype)
    tallies = jnp.zeros((2, len(one_chain.blocks(target, plan)), *keys.shape[1:]))
    if plan.proposal is not None:
        state = state._replace(jump_weight=jnp.zeros(keys.shape[1:]))
    start = (state, draws, paths, tallies)
    state, draws, paths, tallies = jax.lax.fori_loop(jnp.int32(0), stint.sweeps * passes, step, start)
    return state._replace(jump_weight=None), draws, paths, tallies


def blank_state(target: Target, lanes: tuple[int, ...]) -> State:
    """The shapes of the state, which are known without tracing the start."""
    params = {name: np.zeros(v.shape + lanes) for name, v in target.variables.items() if not v.derived}
    state = State(params, np.zeros((target.dates, *lanes), np.int8), held=np.zeros(lanes, np.int32))
    return with_precision(target.with_scratch(state), target.equation.y.dtype)


def least_bytes_per_chain(target: Target) -> int:
    """What the filter alone needs. It gives a first width, which the compiler's own figure can then cut."""
    states = target.regimes ** (target.path_memory + 1)
    columns = target.equation.y.shape[1] * (1 + (target.equation.layout.reach or 0))
    return 8 * target.dates * (5 * states + 2 * target.regimes * (target.regimes + columns))
