"""Tests on a run of predictions."""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc, stdtr, xlogy


def _log_likelihood(ones: int, count: int, chance: float | None = None) -> float:
    """Of Bernoulli trials, by default at the chance that fits them best."""
    chance = ones / max(count, 1) if chance is None else chance
    return float(xlogy(ones, chance) + xlogy(count - ones, 1 - chance))


def coverage(hits: Bool[np.ndarray, "dates"], level: float, sequences: np.ndarray | None = None) -> dict[str, float]:
    """Kupiec's (1995) test of how many exceedances there are; Christoffersen's (1998) of clustering, and of both."""
    count, ones = len(hits), int(hits.sum())
    frequency = 2 * (_log_likelihood(ones, count) - _log_likelihood(ones, count, level))
    follows = slice(None) if sequences is None else sequences[1:] == sequences[:-1]
    earlier, later = hits[:-1][follows], hits[1:][follows]
    after = [later[earlier == last] for last in (False, True)]
    apart = sum(_log_likelihood(own.sum(), len(own)) for own in after)
    clustering = 2 * (apart - _log_likelihood(later.sum(), len(later)))
    return {
        "dates": count,
        "exceedances": ones,
        "expected": level * count,
        "kupiec_p": chdtrc(1, max(frequency, 0)),
        "independence_p": chdtrc(1, max(clustering, 0)),
        "christoffersen_p": chdtrc(2, max(frequency + clustering, 0)),
    }


def shortfall(pits: Float[np.ndarray, "dates"], level: float) -> float:
    """The p-value of Du and Escanciano's (2017) test of expected shortfall, against a tail worse than predicted.

    The statistic is the sum of max(α − u, 0) / α over the PIT values u, which counts the exceedances at every level up
    to α. Under the model it is a sum of k uniforms, for a binomial k, so the p-value is exact. The chance that k
    uniforms pass x is S_k(x) = (x S_{k−1}(x) + (k − x) S_{k−1}(x − 1)) / k.
    """
    from scipy.stats import binom  # slow to import

    pits, level = (1 - pits, 1 - level) if level > 0.5 else (pits, level)
    statistic = np.maximum(level - pits, 0).sum() / level
    if not statistic:
        return 1.0
    x = statistic - np.arange(math.ceil(statistic))
    passing, p_value = np.zeros(len(x)), 0.0
    for count, chance in enumerate(binom.pmf(np.arange(1, len(pits) + 1), len(pits), level), 1):
        passing = (x * passing + (count - x) * np.append(passing[1:], 1)) / count
        p_value += chance * passing[0]
    return float(p_value)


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
