"""Fits the proposal of the jump move to a short pilot run.

The pilot has its own fixed number of chains and its draws are thrown away. The proposal is frozen before the real
chains start, so they are ordinary Markov chains, and chain i still depends on the seed and i alone.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxms.backend.compiling import compiled
from jaxms.backend.trees import Array, Params, with_precision
from jaxms.engine import tiles
from jaxms.engine.settings import PILOT_KEYS, Settings
from jaxms.numerics.mixture import Mixture, fit_mixture
from jaxms.parameters.variables import flatten
from jaxms.posterior.target import Target
from jaxms.sampler.paths import Jumps

CHAINS, COMPONENTS = 64, 10
_ROUNDS = (tiles.Schedule(120, 64, 2, 64), tiles.Schedule(20, 64, 3, 64, offset=10_000))


def disabled(target: Target, dtype: Any) -> Jumps:
    return with_precision(
        Jumps(proposal=Mixture.standard(COMPONENTS, target.free_size), enabled=np.asarray(False)), dtype
    )


def _coordinates(target: Target, draws: Params) -> Array:
    return jax.vmap(functools.partial(flatten, target.free_variables()))(draws)


def _fit(target: Target, draws: Params, dtype: Any) -> Jumps:
    pooled = {
        name: np.moveaxis(values, -1, 0).reshape(CHAINS * len(values), *values.shape[1:-1])
        for name, values in draws.items()
    }
    with jax.enable_x64(True):
        points = np.asarray(compiled(_coordinates)(target, with_precision(pooled, np.float64)))
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 20 * points.shape[1]:  # probabilities that round to 0 or 1 have no coordinates
        return disabled(target, dtype)
    return with_precision(Jumps(proposal=fit_mixture(points, COMPONENTS), enabled=np.asarray(True)), dtype)


def fit_jumps(
    like: tiles.Tile,
    targets: Sequence[Target],
    settings: Sequence[Settings],
    run_all: Callable[[Iterable[Callable[..., tiles.Progress]]], Iterable[tiles.Progress]],
) -> Jumps:
    """For the series of the tile `like`, on tiles of its shape so that nothing more is compiled.

    The first round is plain Gibbs sampling. The second uses the first's proposal, and so weighs the modes better.
    """
    width, several, dtype = like.keys.shape[1], like.keys.ndim == 3, like.target.equation.y.dtype
    count = math.ceil(CHAINS / width)
    keys = np.stack([each.keys(PILOT_KEYS, 2 * count * width) for each in settings], axis=-1)
    keys = keys if several else keys[..., 0]
    pilots = [
        like._replace(keys=own, start_keys=start, start_values=None, state=None)
        for own, start in zip(
            np.split(keys[:, ::2], count, axis=1), np.split(keys[:, 1::2], count, axis=1), strict=True
        )
    ]
    jumps = like.jumps
    for schedule in _ROUNDS:
        tasks = [
            functools.partial(tiles.advance, tile._replace(jumps=jumps), schedule, 0, schedule.sweeps)
            for tile in pilots
        ]
        results = list(run_all(tasks))
        pilots = [tile._replace(state=result.state) for tile, result in zip(pilots, results, strict=True)]
        parts = [
            jax.tree.map(lambda values: values if several else values[..., None], result.draws) for result in results
        ]
        draws = jax.tree.map(lambda *values: np.concatenate(values, axis=-2)[..., :CHAINS, :], *parts)
        fitted = [
            _fit(target, {name: values[..., i] for name, values in draws.items()}, dtype)
            for i, target in enumerate(targets)
        ]
        jumps = jax.tree.map(lambda *leaves: np.stack(leaves), *fitted) if several else fitted[0]
    assert jumps is not None
    return jumps
