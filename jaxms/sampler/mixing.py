"""How slowly chains move, judged quickly from how far their means differ."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

_MOST_DRAWS = 128  # of each chain; evenly spaced ones tell as much about slow movement as all of them
_MANY_CHAINS = 64  # the limits on the time leave room for the noise of so many
_FAR = 4.0  # robust sds


def _times(values: Float[np.ndarray, "chains draws d"]) -> Float[np.ndarray, "d"]:
    means = values.mean(axis=1)
    within = values.var(axis=1).mean(axis=0)
    return values.shape[1] * means.var(axis=0, ddof=1) / np.maximum(within, 1e-12)


def correlation_time(draws: Float[np.ndarray, "chains draws d"]) -> float:
    """The slowest coordinate's τ, in draws: R-hat² ≈ 1 + τ / n for halves of n draws.

    Like R-hat it compares the halves of the chains, on normal scores of the values and of their distances from the
    median, and on the values themselves, which feel a few chains that are far away.
    """
    half = draws.shape[1] // 2
    step = max(1, half // _MOST_DRAWS)
    halves = np.concatenate([draws[:, :half:step], draws[:, half : 2 * half : step]])
    flat = halves.reshape(-1, halves.shape[2]).T
    flat = np.ascontiguousarray(flat[np.isfinite(flat).all(axis=1) & (flat != flat[:, :1]).any(axis=1)])
    if not len(flat):
        return 0.0
    scores = ndtri((np.arange(flat.shape[1]) + 0.5) / flat.shape[1]).astype(np.float32)
    ranked = np.empty_like(flat)
    np.put_along_axis(ranked, np.argsort(flat, axis=1), scores, axis=1)
    standard = (flat - flat.mean(axis=1, keepdims=True)) / flat.std(axis=1, keepdims=True)
    bulk, folded, plain = (
        _times(part.T.reshape(*halves.shape[:2], -1)).max() for part in (ranked, np.abs(ranked), standard)
    )
    # Skipping draws adds about step − 1 to the time of a chain that forgets at once.
    return float(step * max(bulk, folded, plain / _FAR) - (step - 1))


def is_slower_than(time: float, draws: Float[np.ndarray, "chains draws d"]) -> bool:
    """Whether the correlation time is above `time` by more than the noise of an estimate from few chains."""
    noise = np.sqrt(2 / (2 * len(draws) - 1)) - np.sqrt(2 / (2 * _MANY_CHAINS - 1))
    return correlation_time(draws) > time * (1 + 2 * max(noise, 0))
