"""Choosing draws from a run, and applying a function of one draw to many in bounded memory.

Functions of dates run on the problem's padded target, so that a new length of data needs no new program. Draws are
padded to match, and results cut back, here and nowhere else.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, UInt32

from jaxms.analysis.regimes import visiting
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.backend.platforms import analysis_device
from jaxms.backend.trees import Array, Params, to_numpy
from jaxms.engine.executors import Executor
from jaxms.engine.results import Run
from jaxms.engine.settings import ANALYSIS_KEYS
from jaxms.errors import whole_number
from jaxms.numerics import random
from jaxms.parameters.variables import resized
from jaxms.posterior.binding import Problem, padded_length
from jaxms.posterior.target import Target

_BATCH_BYTES = 64 * 2**20
_LEAST_AS_CHAINS = 8  # fewer draws do not fill a vector


def spread(chains: int, draws: int, count: int) -> tuple[Int[np.ndarray, "n"], Int[np.ndarray, "n"]]:
    """At most `count` (chain, draw) pairs, spread evenly over both."""
    count = min(whole_number("draws", count), chains * draws)
    return np.divmod(((np.arange(count) + 0.5) * (chains * draws / count)).astype(int), draws)


def some_params(run: Run, count: int) -> Params:
    run = run if run.problem.target.summable else run.whole
    return run.params(*spread(run.settings.chains, run.settings.draws, count))


def some_states(run: Run, count: int) -> tuple[Params, Int[np.ndarray, "n N"]]:
    """Joint draws of parameters and paths."""
    run = run.whole
    chain, place = spread(run.settings.chains, len(run.path_draws), count)
    return run.params(chain, run.path_draws[place]), np.asarray(run.paths[chain, place])


def count_of(draws: Any) -> int:
    return len(jax.tree.leaves(draws)[0])


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda values: np.take(values, rows, axis=0, mode="clip"), tree)


def analysis_keys(seed: int, count: int, *labels: int) -> UInt32[np.ndarray, "count 2"]:
    return random.keys_from_seed(whole_number("seed", seed, 0), ANALYSIS_KEYS, *labels, count=count)


def host_generator(seed: int) -> np.random.Generator:
    """Apart from `np.random.default_rng(seed)`, from which the user may well have simulated the data."""
    return np.random.default_rng(np.random.SeedSequence(whole_number("seed", seed, 0), spawn_key=tuple(b"jaxms")))


def batch_size(target: Target, *, filtering: bool = True, most: int = 128, more: int = 0) -> int:
    """A power of two, so that few sizes are ever compiled. A draw may need `more` floats than its dates do."""
    size, states = target.equation.y.shape[1], target.regimes
    if filtering:
        states *= target.regimes**target.memory
    floats = states * (3 + target.observation.root_size(size))  # for each date: weights, densities, means and roots
    if visiting.tracked(target):
        floats += 2 * states * 2**target.regimes
    fits = _BATCH_BYTES // (8 * (target.dates * floats + more))
    return min(most, 1 << max(0, fits.bit_length() - 1))


def _mapped(shared: Any, each: tuple[Any, ...], apply: Callable[..., Any], **options: Any) -> Any:
    return jax.vmap(lambda own: apply(shared, *own, **options))(each)


def _mapped_as_chains(shared: Any, each: tuple[Any, ...], apply: Callable[..., Any], **options: Any) -> Any:
    last = jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), each)
    results = over_chains(lambda own: apply(shared, *own, **options), last)
    return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), results)


def batches(
    function: Callable[..., Any], shared: Any, *each: Any, size: int, as_chains: bool = False, **options: Any
) -> Iterator[Any]:
    """`function(shared, *one draw of each, **options)` for all draws, `size` at a time. Options are compiled in.

    `as_chains` lays the draws out as the sampler does its chains, which takes longer to compile and runs faster.
    """
    device = analysis_device()
    mapped, count = compiled(_mapped_as_chains if as_chains else _mapped, apply=function, **options), count_of(each)

    def task(start: int, device: Any = device) -> Any:
        with jax.enable_x64(True):
            results = mapped(shared, take(each, np.arange(start, start + size)), device=device)
            return jax.tree.map(lambda values: values[: count - start], to_numpy(results))

    yield task(0)  # alone, so that it is compiled once
    if count > size:
        with Executor(device) as executor:
            yield from executor.map(functools.partial(task, start) for start in range(size, count, size))


def over_draws(function: Callable[..., Any], shared: Any, *each: Any, size: int, **options: Any) -> Any:
    """All the results of `batches`, joined."""
    return joined(batches(function, shared, *each, size=size, **options), count_of(each))


def joined(parts: Iterable[Any], count: int | None = None) -> Any:
    """Given the `count` of draws in all, each batch is copied into place and dropped, so none is held twice."""
    if count is None:
        count = sum(map(count_of, parts := list(parts)))
    whole, start = None, 0
    for part in parts:
        if whole is None:
            whole = jax.tree.map(lambda values: np.empty((count, *values.shape[1:]), values.dtype), part)
        for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[start : start + len(values)] = values
        start += count_of(part)
    return whole


def padded_params(problem: Problem, params: Params) -> Params:
    """Draws whose latent variables are as long as the padded target's."""
    return resized(problem.padded.variables, params)


def padded_paths(problem: Problem, paths: Int[np.ndarray, "n dates"]) -> Int[np.ndarray, "n padded"]:
    """Regime 0 fills the later dates, where no density reads it."""
    return np.pad(paths, ((0, 0), (0, problem.padded.dates - paths.shape[1])))


def without_padding(problem: Problem, results: Any) -> Any:
    """For results with draws on the first axis and dates on the second."""
    padding = problem.padded.dates - problem.target.dates
    return jax.tree.map(lambda values: values[:, : values.shape[1] - padding], results)


def _batching(problem: Problem, sizing: Any) -> dict[str, Any]:
    """A costly filter repays the longer compilation of the sampler's layout."""
    size = batch_size(problem.padded, **sizing)
    is_costly = problem.target.equation.filter_is_costly and sizing.get("filtering", True)
    return {"size": size, "as_chains": is_costly and size >= _LEAST_AS_CHAINS}


def dated_batches(
    function: Callable[..., Any], problem: Problem, params: Params, *each: Any, **sizing: Any
) -> Iterator[Any]:
    """Batches of `function(target, params, *each)`, whose results have a row for each date."""
    for part in batches(function, problem.padded, padded_params(problem, params), *each, **_batching(problem, sizing)):
        yield without_padding(problem, part)


def over_dates(function: Callable[..., Any], problem: Problem, params: Params, *each: Any, **options: Any) -> Any:
    """All the results of `dated_batches`, joined."""
    return joined(dated_batches(function, problem, params, *each, **options), count_of(params))


class Later(NamedTuple):
    """A padded target and its last dates. The last date is repeated to pad those."""

    target: Target
    dates: Int[Array, "h"]
    given: Any = None  # what is known of them


def later_batches(
    function: Callable[..., Any],
    problem: Problem,
    count: int,
    params: Params,
    *each: Any,
    given: Any = None,
    **sizing: Any,
) -> Iterator[Any]:
    """Batches of `function(later, params, *each)`, whose results have a row for each of the last `count` dates."""
    end = problem.target.dates
    later = Later(problem.padded, np.minimum(end - count + np.arange(padded_length(count)), end - 1), given)
    for part in batches(function, later, padded_params(problem, params), *each, **_batching(problem, sizing)):
        yield jax.tree.map(lambda values: values[:, :count], part)


def mean_and_sd(parts: Iterator[Any]) -> tuple[Any, Any]:
    """Over the draws in a stream of batches."""
    count, origin, sums, squares = 0, None, None, None
    for part in parts:
        if origin is None:
            origin = jax.tree.map(lambda values: values[0], part)
            sums = squares = jax.tree.map(np.zeros_like, origin)
        offsets = jax.tree.map(np.subtract, part, origin)
        count += count_of(part)
        sums = jax.tree.map(lambda total, new: total + new.sum(axis=0), sums, offsets)
        squares = jax.tree.map(lambda total, new: total + (new**2).sum(axis=0), squares, offsets)
    mean = jax.tree.map(lambda start, total: start + total / count, origin, sums)
    variance = jax.tree.map(lambda total, square: square / count - (total / count) ** 2, sums, squares)
    return mean, jax.tree.map(lambda values: np.sqrt(np.maximum(values, 0)), variance)
