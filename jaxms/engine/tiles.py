"""A tile is a group of chains that one compiled program advances together. It is the unit of work everywhere."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxms.backend.chain_map import over_chains
from jaxms.backend.trees import Array, Params, with_precision
from jaxms.numerics import random
from jaxms.numerics.mixture import Mixture
from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler import starts
from jaxms.sampler.sweep import Carry, block_names, sweep
from jaxms.sampler.tuning import Tuning

BUFFER = 64  # draws that one compiled call can return; their number is not compiled in
_PATH_BUFFER_BYTES = 2**20
PATHS = "regime paths"  # their key among the arrays of draws, which no variable can have
LOG_WEIGHTS = "log weights"  # of the jumps, which only adaptation reads


class Schedule(NamedTuple):
    """Draw d is the state after iteration offset + warmup + (d + 1) thin − 1, counted from zero."""

    warmup: int
    draws: int
    thin: int
    path_stride: int  # paths are kept at the last draw and every so many before it
    offset: int = 0  # iterations that an earlier run of the same chains has used

    @property
    def iterations(self) -> int:
        return self.warmup + self.draws * self.thin

    @property
    def path_draws(self) -> Int[np.ndarray, "P"]:
        return np.arange(self.draws - 1, -1, -self.path_stride)[::-1]

    def next_stop(self, iterations: int) -> int:
        """The first iteration from this one on at which a run can pause: in warm-up, or after a whole draw."""
        if iterations > self.warmup:
            iterations = self.warmup + math.ceil((iterations - self.warmup) / self.thin) * self.thin
        return min(iterations, self.iterations)

    def draws_by(self, iterations: int) -> int:
        return max(0, iterations - self.warmup) // self.thin

    def draws_since_path(self, done: int) -> int:
        return (done - self.draws) % self.path_stride


class Stint(NamedTuple):
    """What one compiled call is to do."""

    first: Int[Array, ""]  # the number of its first iteration
    iterations: Int[Array, ""]
    thin: Int[Array, ""]
    path_stride: Int[Array, ""]
    since_path: Int[Array, ""]  # draws since the last whose path was kept

    @classmethod
    def of(
        cls, first: int = 0, iterations: int = 1, thin: int = 1, path_stride: int = 1, since_path: int = 0
    ) -> "Stint":
        return cls(*np.array([first, iterations, thin, path_stride, since_path], np.int32))


class Origin(NamedTuple):
    """What chains start from."""

    keys: UInt32[np.ndarray, "2 *chains"]
    values: Params | None
    exploring: Bool[np.ndarray, "*chains"]


class Tile(NamedTuple):
    """Arrays of chains end in an axis of them, and then in an axis of series if the tile has several."""

    target: Target  # with several series, its arrays end in an axis of them too
    tuning: Tuning  # and so do those of its proposal
    keys: UInt32[np.ndarray, "2 *chains"]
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
            shared = (self.target, self.tuning.proposal, self.tuning.feature)
            target, proposal, feature = jax.tree.map(take, shared) if several else shared
            tuning = self.tuning._replace(proposal=proposal, feature=feature)
            parts.append(Tile(target, tuning, *jax.tree.map(take, (self.keys, self.state))))
        return parts


class Progress(NamedTuple):
    """What some iterations gave."""

    state: State
    draws: dict[str, Float[np.ndarray, "draws ..."]]
    thinned: dict[str, np.ndarray]  # the paths, and the variables that are stored with them
    tallies: Float[np.ndarray, "2 blocks *chains"]  # acceptances and failures, after warm-up


def join(parts: Sequence[Any], chains: int) -> Any:
    """The arrays of several tiles as one, without the copies."""
    return jax.tree.map(lambda *values: np.concatenate(values, axis=-1)[..., :chains], *parts)


def _over_chains(function: Any, shared: Any, own: Any) -> Any:
    """Maps function(what a series' chains share, arrays of one chain) over the chains, and over any several series."""

    def one_series(shared: Any, own: Any) -> Any:
        return over_chains(functools.partial(function, shared), own)

    if jax.tree.leaves(own)[0].ndim == 2:  # the keys
        return one_series(shared, own)
    return over_chains(lambda pair: one_series(*pair), (shared, own))


def start_tile(target: Target, origin: Origin) -> State:
    def one(target: Target, own: Origin) -> State:
        return starts.start(own.keys, target, own.values, own.exploring)

    return _over_chains(one, target, origin)


def stored(target: Target, state: State) -> tuple[Params, Params]:
    """What is stored at every draw, and what only at some."""
    thinned = {name: values for name, values in state.params.items() if target.variables[name].thinned}
    return {name: state.params[name] for name in state.params if name not in thinned}, thinned | {PATHS: state.path}


def path_room(path: Array) -> int:
    """How many paths one compiled call can return."""
    return max(1, min(BUFFER, _PATH_BUFFER_BYTES // path.size))


def run_tile(
    target: Target, tuning: Tuning, keys: Array, state: State, stint: Stint
) -> tuple[State, Params, Params, Array]:
    """The last state, buffers of what is stored, and the tallies. An iteration's keys depend on its number alone."""
    sweeps = tuning.workload.sweeps

    def step(i: Array, carried: tuple[Carry, Params, Params, Array]) -> tuple[Carry, Params, Params, Array]:
        carry, draws, thinned, tallies = carried
        done, within = jax.lax.div(i, sweeps), jax.lax.rem(i, sweeps)
        iteration, draw = stint.first + done, jax.lax.div(done, stint.thin)
        shows_path = (done + stint.since_path * stint.thin + 1) % (stint.path_stride * stint.thin) == 0

        def one(
            shared: tuple[Target, Mixture | None, Array | None], own: tuple[Array, Carry]
        ) -> tuple[Carry, Array, Params]:
            own_tuning = tuning._replace(proposal=shared[1], feature=shared[2])
            carry, info = sweep(own[0], shared[0], own[1], own_tuning, iteration * sweeps + within, shows_path)
            return carry, info.table(), {} if info.log_weights is None else {LOG_WEIGHTS: info.log_weights}

        carry, tally, weights = _over_chains(
            one, (target, tuning.proposal, tuning.feature), (random.fold_in(keys, iteration, within), carry)
        )
        every, some = stored(target, carry.state)
        path_place = jax.lax.div(draw + stint.since_path, stint.path_stride)
        return carry, _recorded(draws, every | weights, draw), _recorded(thinned, some, path_place), tallies + tally

    every, some = stored(target, state)
    if tuning.proposal is not None:
        every[LOG_WEIGHTS] = jnp.zeros((2, *keys.shape[1:]))
    tallies = jnp.zeros((2, len(block_names(target, tuning)), *keys.shape[1:]))
    start = (Carry.of(state), _buffers(every, BUFFER), _buffers(some, path_room(state.path)), tallies)
    carry, draws, thinned, tallies = jax.lax.fori_loop(jnp.int32(0), stint.iterations * sweeps, step, start)
    return carry.state, draws, thinned, tallies


def _buffers(values: Params, room: int) -> Params:
    return {name: jnp.zeros((room, *own.shape), own.dtype) for name, own in values.items()}


def _recorded(buffers: Params, values: Params, place: Int[Array, ""]) -> Params:
    return {name: jax.lax.dynamic_update_index_in_dim(buffers[name], own, place, 0) for name, own in values.items()}


def blank_state(target: Target, chains: tuple[int, ...]) -> State:
    """The shapes of the state, which are known without tracing the start."""
    params = {name: np.zeros(v.shape + chains) for name, v in target.variables.items() if not v.derived}
    state = State(params, np.zeros((target.dates, *chains), np.int8))
    return with_precision(state, target.equation.y.dtype)


def least_bytes_per_chain(target: Target) -> int:
    """What the filter alone needs. It gives a first width, which the compiler's own figure can then cut."""
    states = target.regimes ** (target.path_memory + 1)
    columns = target.equation.y.shape[1] * (1 + (target.equation.layout.reach or 0))
    return 8 * target.dates * (5 * states + 2 * target.regimes * (target.regimes + columns))
