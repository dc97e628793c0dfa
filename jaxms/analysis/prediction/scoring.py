"""Tests on a run of predictions."""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc, ndtr, xlogy


def _log_likelihood(ones: int, count: int, chance: float | None = None) -> float:
    """Of Bernoulli trials, by default at the chance that fits them best."""
    chance = ones / max(count, 1) if chance is None else chance
    return float(xlogy(ones, chance) + xlogy(count - ones, 1 - chance))


def coverage(hits: Bool[np.ndarray, "dates"], level: float) -> dict[str, float]:
    """Kupiec's (1995) test of how many exceedances there are; Christoffersen's (1998) of clustering, and of both."""
    count, ones = len(hits), int(hits.sum())
    frequency = 2 * (_log_likelihood(ones, count) - _log_likelihood(ones, count, level))
    after = [hits[1:][hits[:-1] == last] for last in (False, True)]
    apart = sum(_log_likelihood(own.sum(), len(own)) for own in after)
    clustering = 2 * (apart - _log_likelihood(hits[1:].sum(), len(hits[1:])))
    return {
        "dates": count,
        "exceedances": ones,
        "expected": level * count,
        "kupiec_p": chdtrc(1, max(frequency, 0)),
        "independence_p": chdtrc(1, max(clustering, 0)),
        "christoffersen_p": chdtrc(2, max(frequency + clustering, 0)),
    }


def mean_difference(differences: Float[np.ndarray, "dates"], horizon: int) -> dict[str, float]:
    """Diebold and Mariano's test, with a Newey-West error that reaches past the overlap of the predictions."""
    count, centered = len(differences), differences - differences.mean()
    reach = min(count - 1, max(2 * (horizon - 1), math.floor(4 * (count / 100) ** (2 / 9))))
    lagged = sum((1 - lag / (reach + 1)) * centered[lag:] @ centered[:-lag] for lag in range(1, reach + 1))
    error = math.sqrt(max(centered @ centered + 2 * lagged, 0)) / count
    p_value = 2 * ndtr(-abs(differences.mean()) / error) if error else float(not differences.any())
    return {"difference": differences.mean(), "standard_error": error, "p_value": p_value}
