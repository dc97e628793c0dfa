"""Choosing draws from a run, and applying a function of one draw to many in bounded memory."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, UInt32

from jaxms.backend.compiling import compiled
from jaxms.backend.trees import Params, to_numpy
from jaxms.engine.executors import Executor
from jaxms.engine.results import Run
from jaxms.engine.settings import ANALYSIS_KEYS
from jaxms.errors import whole_number
from jaxms.numerics import random
from jaxms.posterior.target import Target

_BATCH_BYTES = 64 * 2**20


def spread(chains: int, draws: int, count: int) -> tuple[Int[np.ndarray, "n"], Int[np.ndarray, "n"]]:
    """At most `count` (chain, draw) pairs, spread evenly over both."""
    count = min(whole_number("draws", count), chains * draws)
    return np.divmod(((np.arange(count) + 0.5) * (chains * draws / count)).astype(int), draws)


def some_params(run: Run, count: int) -> Params:
    return run.params(*spread(run.settings.chains, run.settings.draws, count))


def some_states(run: Run, count: int) -> tuple[Params, Int[np.ndarray, "n N"]]:
    """Joint draws of parameters and paths."""
    chain, place = spread(run.settings.chains, len(run.path_draws), count)
    return run.params(chain, run.path_draws[place]), np.asarray(run.paths[chain, place])


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda values: np.take(values, rows, axis=0, mode="clip"), tree)


def analysis_keys(seed: int, count: int, *labels: int) -> UInt32[np.ndarray, "count 2"]:
    return random.keys_from_seed(whole_number("seed", seed, 0), ANALYSIS_KEYS, *labels, count=count)


def batch_size(target: Target, *, filtering: bool = True, most: int = 128) -> int:
    """A power of two, so that few sizes are ever compiled."""
    n, states = target.equation.y.shape[1], target.regimes ** (target.memory + 1 if filtering else 1)
    fits = _BATCH_BYTES // (8 * target.dates * states * (3 + n * n))
    return min(most, 1 << max(0, fits.bit_length() - 1))


def _mapped(shared: Any, each: tuple[Any, ...], apply: Callable[..., Any], **options: Any) -> Any:
    return jax.vmap(lambda own: apply(shared, *own, **options))(each)


def batches(function: Callable[..., Any], shared: Any, *each: Any, size: int, **options: Any) -> Iterator[Any]:
    """`function(shared, *one draw of each, **options)` for all draws, `size` at a time. Options are compiled in."""
    mapped, count = compiled(_mapped, apply=function, **options), len(jax.tree.leaves(each)[0])

    def task(start: int, device: Any = None) -> Any:
        with jax.enable_x64(True):
            results = mapped(shared, take(each, np.arange(start, start + size)), device=device)
            return jax.tree.map(lambda values: values[: count - start], to_numpy(results))

    yield task(0)  # alone, so that it is compiled once
    if count > size:
        with Executor() as executor:
            yield from executor.map(functools.partial(task, start) for start in range(size, count, size))


def over_draws(function: Callable[..., Any], shared: Any, *each: Any, size: int, **options: Any) -> Any:
    """All the results of `batches`, joined."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches(function, shared, *each, size=size, **options))


def mean_and_sd(parts: Iterator[Any]) -> tuple[Any, Any]:
    """Over the draws in a stream of batches."""
    count, origin, sums, squares = 0, None, None, None
    for part in parts:
        if origin is None:
            origin = jax.tree.map(lambda values: values[0], part)
            sums = squares = jax.tree.map(np.zeros_like, origin)
        offsets = jax.tree.map(np.subtract, part, origin)
        count += len(jax.tree.leaves(part)[0])
        sums = jax.tree.map(lambda total, new: total + new.sum(axis=0), sums, offsets)
        squares = jax.tree.map(lambda total, new: total + (new**2).sum(axis=0), squares, offsets)
    mean = jax.tree.map(lambda start, total: start + total / count, origin, sums)
    return mean, jax.tree.map(lambda a, b: np.sqrt(np.maximum(b / count - (a / count) ** 2, 0)), sums, squares)
