"""Slow, plain answers that share no code with jaxms: every path enumerated, and each equation written out."""

import itertools

import numpy as np
from scipy import linalg, special, stats


def z_limit(count, level=1e-4):
    """How many standard errors the worst of `count` correct estimates exceeds with probability `level`."""
    return -special.ndtri(level / (2 * count))


def assert_within_errors(estimates, truths, errors):
    z = np.ravel((np.asarray(estimates) - truths) / errors)
    assert np.abs(z).max() < z_limit(len(z)), (
        f"off by {z[np.abs(z).argmax()]:.1f} standard errors, at {np.abs(z).argmax()}"
    )


def assert_frequencies(counts, probabilities):
    """Exact binomial tails, so that rare cells count too."""
    total = counts.sum()
    tails = np.minimum(stats.binom.cdf(counts, total, probabilities), stats.binom.sf(counts - 1, total, probabilities))
    assert tails.min() > 1e-4 / (2 * counts.size)


def stationary(matrix):
    return np.linalg.matrix_power(matrix, 2**16)[0] / np.linalg.matrix_power(matrix, 2**16)[0].sum()


class Enumeration:
    """`log_density(path)` gives each date's term, and `matrices[t]` governs the move into date t."""

    def __init__(self, log_density, matrices, initial):
        length, regimes = len(matrices), len(initial)
        self.paths = np.array(list(itertools.product(range(regimes), repeat=length)))
        with np.errstate(divide="ignore"):
            moves = np.log(matrices)[np.arange(1, length), self.paths[:, :-1], self.paths[:, 1:]]
            self.log_prior = np.log(initial)[self.paths[:, 0]] + moves.sum(axis=1)
        self.terms = np.array([log_density(path) for path in self.paths])
        self._indicators = self.paths[..., None] == np.arange(regimes)
        self.under(self.log_prior)

    def under(self, log_prior):
        """Takes any law of the paths."""
        self.log_prior = log_prior
        self.log_joint = self.log_prior + self.terms.sum(axis=1)
        self.log_likelihood = special.logsumexp(self.log_joint)
        self.posterior = special.softmax(self.log_joint)
        self.smoothed = np.tensordot(self.posterior, self._indicators, 1)
        return self

    def given(self, lag):
        """Probabilities of each date's regime given the data up to `lag` dates before."""
        seen = np.pad(np.cumsum(self.terms, axis=1), ((0, 0), (lag, 0)))[:, : self.terms.shape[1]]
        return np.einsum("pt,ptk->tk", special.softmax(self.log_prior[:, None] + seen, axis=0), self._indicators)


def _of(params, name, regime, rank):
    value = np.asarray(params[name], float)
    return value[regime] if value.ndim > rank else value


OUTLIER_SCALES = np.array([1, 4, 8, 16])


def outlier_chances(chance):
    return np.r_[1 - chance, chance * np.array([4, 2, 1]) / 7]


def _log_error(error, covariance, params, regime):
    if "outlier_chance" in params:
        each = [_log_error(error, scale**2 * np.asarray(covariance), {}, 0) for scale in OUTLIER_SCALES]
        return special.logsumexp(each, b=outlier_chances(_of(params, "outlier_chance", regime, 0)))
    if "df" in params:
        return stats.multivariate_t.logpdf(error, shape=covariance, df=_of(params, "df", regime, 0))
    error, covariance = np.atleast_1d(error), np.atleast_2d(covariance)
    return -(error @ np.linalg.solve(covariance, error) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def regression(params, y, x, lags, season=None):
    def log_density(path):
        terms = []
        for t, s in enumerate(path, max(lags, default=0)):
            own = {
                name: np.asarray(value)[season[t]]
                if season is not None and name in ("intercept", "variance")
                else value
                for name, value in params.items()
            }
            mean = (
                _of(own, "intercept", s, 0)
                + _of(own, "ar", s, 1) @ y[t - np.array(lags)]
                + _of(own, "beta", s, 1) @ x[t]
            )
            terms.append(_log_error(y[t] - mean, _of(own, "variance", s, 0), params, s))
        return terms

    return log_density


def _stationary_covariance(coefficients, covariance):
    n, size = len(covariance), coefficients.shape[1]
    return linalg.solve_discrete_lyapunov(
        np.vstack([coefficients, np.eye(size - n, size)]), np.pad(covariance, (0, size - n))
    )


def hamilton(params, y, x, order, stationary_start):
    """With a stationary start, the first dates' joint density (1.4) is booked on the last of them."""

    def log_density(path):
        deviations = y - x @ params["beta"] - np.array([_of(params, "mean", s, 0) for s in path])
        sds, terms = np.sqrt([_of(params, "variance", s, 0) for s in path]), np.zeros(len(y))
        for t in range(order, len(y)):
            error = deviations[t] - _of(params, "ar", path[t], 1) @ deviations[t - order : t][::-1]
            terms[t] = _log_error(error, sds[t] ** 2, params, path[t])
        if stationary_start:
            sigma = _stationary_covariance(np.atleast_2d(params["ar"]), np.eye(1))
            terms[order - 1] = _log_error(deviations[:order], np.outer(sds[:order], sds[:order]) * sigma, {}, 0)
        return terms

    return log_density


def var(params, y, x, order, stationary_start):
    def log_density(path):
        terms = []
        for t, s in enumerate(path, order - stationary_start):
            ar, covariance = _of(params, "ar", s, 3), _of(params, "covariance", s, 2)
            center = _of(params, "mean", s, 1) if "mean" in params else 0
            if t < order:
                joint = _stationary_covariance(np.hstack(ar), covariance)
                terms.append(_log_error((y[:order][::-1] - center).ravel(), joint, {}, 0))
                continue
            mean = center + sum(ar[lag] @ (y[t - 1 - lag] - center) for lag in range(order))
            if "intercept" in params:
                mean = mean + _of(params, "intercept", s, 1) + _of(params, "beta", s, 2) @ x[t]
            terms.append(_log_error(y[t] - mean, covariance, params, s))
        return terms

    return log_density


def smoothing(params, y):
    def log_density(path):
        level, terms = params["level0"], []
        for value, s in zip(y, path, strict=True):
            error = value - level - params["growth"][s]
            level += params["growth"][s] + params["alpha"] * error
            terms.append(-(error**2 / params["variance"] + np.log(2 * np.pi * params["variance"])) / 2)
        return terms

    return log_density


def garch(params, y, lags=0):
    """The errors have a variance of one. Every regime's variance runs on every date, from its long-run level."""

    def log_density(path):
        terms, variances = [], {}
        for t, s in enumerate([None, *path], lags):
            for k in range(len(params["omega"])):
                omega, alpha, beta = (_of(params, name, k, 0) for name in ("omega", "alpha", "beta"))
                gamma, mean = (_of(params, name, k, 0) if name in params else 0 for name in ("gamma", "intercept"))
                h = variances.get(k, omega / (1 - alpha - gamma / 2 - beta))
                error = y[t] - mean - (np.dot(params["ar"], y[t - lags : t][::-1]) if lags else 0)
                if k == s:
                    df = _of(params, "df", k, 0) if "df" in params else np.inf
                    chance = _of(params, "outlier_chance", k, 0) if "outlier_chance" in params else 0
                    mean_square = outlier_chances(chance) @ OUTLIER_SCALES**2
                    terms.append(_log_error(error, h * (1 - 2 / df) / mean_square, params, k))
                variances[k] = omega + (alpha + gamma * (error < 0)) * error**2 + beta * h
        return terms

    return log_density


def cycle_terms(error, sd, regime, chance):
    """What each scale adds to the density. 98% of outliers are falls in regime 0, and rises in regime 1."""
    direction = 0.98 if (error < 0) == (regime == 0) else 0.02
    return outlier_chances(chance) * stats.norm.pdf(error, scale=sd * OUTLIER_SCALES) * np.r_[1, [2 * direction] * 3]


def business_cycle(params, y, eras):
    def term(value, era, regime):
        error, sd = value - params["growth"][era][regime], np.sqrt(params["variance"][era])
        return np.log(cycle_terms(error, sd, regime, params["outlier_chance"][regime]).sum())

    return lambda path: np.nan_to_num([term(*date) for date in zip(y, eras, path, strict=False)])


def _indices(params, x, path):
    slopes = [_of(params, "beta", s, 1) @ x[t] if "beta" in params else 0 for t, s in enumerate(path)]
    return np.array([_of(params, "intercept", s, 0) for s in path]) + slopes


def poisson(params, y, x=None, exposure=1):
    def log_density(path):
        rates = np.array(params["rate"])[path] if "rate" in params else np.exp(_indices(params, x, path))
        return np.nan_to_num(stats.poisson.logpmf(y, exposure * rates))

    return log_density


def probit(params, y, x=None):
    return lambda path: np.nan_to_num(stats.bernoulli.logpmf(y, stats.norm.cdf(_indices(params, x, path))))
