"""Tests on a run of predictions."""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc, stdtr, xlogy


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


def mean_difference(differences: Float[np.ndarray, "dates"], horizon: int, simulated: float = 0) -> dict[str, float]:
    """Diebold and Mariano's test.

    The error is Newey and West's, which reaches past the overlap of the predictions. Its weights play that overlap
    down, so Diebold and Mariano's own, which counts it in full, stands in where it is larger.

    The p-value has Harvey, Leybourne and Newbold's (1997) correction for n dates and q lags: the statistic is
    multiplied by √((n − q)(n − q − 1)) / n, and is Student with n − 1 degrees of freedom. `simulated` is the Monte
    Carlo error of the mean difference.
    """
    if not np.isfinite(differences).all():
        return {"difference": sum(differences.tolist()), "standard_error": math.inf, "p_value": 1.0}
    count, mean = len(differences), differences.mean()
    reach = min(count - 1, max(2 * (horizon - 1), math.floor(4 * (count / 100) ** (2 / 9))))
    centered, lags = differences - mean, np.arange(1, reach + 1)
    products = np.array([centered[lag:] @ centered[:-lag] for lag in lags])
    lagged = max((1 - lags / (reach + 1)) @ products, products[: horizon - 1].sum() if horizon > 1 else -math.inf)
    error = math.hypot(math.sqrt(max(centered @ centered + 2 * lagged, 0)) / count, simulated)
    correction = math.sqrt((count - reach) * (count - reach - 1)) / count
    p_value = 2 * stdtr(count - 1, -correction * abs(mean) / error) if error else float(not differences.any())
    return {"difference": mean, "standard_error": error, "p_value": p_value}
