"""How slowly chains move, judged quickly from how far their means differ."""

import functools
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

_MOST_DRAWS = 256  # of each half; evenly spaced ones tell as much about slow movement as all of them
_RANKED = 2  # coordinates: the slowest by their plain values, since sorting them all would take longer than sampling
_MANY_CHAINS = 64  # the limits on the time leave room for the noise of so many
_PLAIN_LENIENCY = 4.0  # the verdict allows R-hat without ranks to be five times as far from one


def _times(values: Float[np.ndarray, "d halves draws"]) -> Float[np.ndarray, "d"]:
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2).mean(axis=1)
    return values.shape[2] * between / np.maximum(within, 1e-12)


def _normal_scores(values: Float[np.ndarray, "d halves draws"]) -> Float[np.ndarray, "d halves draws"]:
    flat = values.reshape(len(values), -1)
    scores = np.empty_like(flat)
    np.put_along_axis(scores, np.argsort(flat, axis=1), _quantiles(flat.shape[1]), axis=1)
    return scores.reshape(values.shape)


@functools.lru_cache(8)
def _quantiles(count: int) -> Float[np.ndarray, "count"]:
    return ndtri((np.arange(count) + 0.5) / count)


def correlation_time(draws: Float[np.ndarray, "chains draws d"]) -> float:
    """The slowest coordinate's τ, in draws: R-hat² ≈ 1 + τ / n for halves of n draws.

    Like R-hat it compares the halves of the chains, on normal scores of the values and of their distances from the
    median, and on the values themselves, which feel a few chains that are far away.
    """
    half = draws.shape[1] // 2
    step = math.ceil(half / _MOST_DRAWS)
    halves = np.concatenate([draws[:, :half:step], draws[:, half : 2 * half : step]])
    values = np.ascontiguousarray(np.moveaxis(halves, 2, 0))
    values = values[np.isfinite(values).all(axis=(1, 2))]
    values = values[np.ptp(values, axis=(1, 2)) > 0]
    if not len(values):
        return 0.0
    values -= values.mean(axis=(1, 2), keepdims=True)
    values = (values / np.abs(values).mean(axis=(1, 2), keepdims=True)).astype(np.float32)
    plain, spread = _times(values), _times(np.abs(values))
    scores = _normal_scores(values[np.union1d(np.argsort(plain)[-_RANKED:], np.argsort(spread)[-1:])])
    slowest = max(_times(scores).max(), _times(np.abs(scores)).max(), plain.max() / _PLAIN_LENIENCY)
    return float(step * slowest - (step - 1))  # skipping draws adds that much to a chain that forgets at once


def slowest_time(draws: Mapping[str, Float[np.ndarray, "chains draws ..."]]) -> float:
    return max(correlation_time(values.reshape(*values.shape[:2], -1)) for values in draws.values())


def clearly_above(limit: float, time: float, chains: int) -> bool:
    """Whether a time is above the limit by more than the noise of an estimate from few chains."""
    noise = math.sqrt(2 / (2 * chains - 1)) - math.sqrt(2 / (2 * _MANY_CHAINS - 1))
    return time > limit * (1 + 2 * max(noise, 0))
