"""State-space models written out as one large normal law for each path of regimes, with no filter."""

import itertools

import numpy as np
from scipy import linalg, stats
from scipy.special import logsumexp

QUARTER = np.array([1, 2, 3, 2, 1]) / 3
SCALES, SHARES = np.array([1.0, 4.0, 8.0, 16.0]), np.array([4, 2, 1]) / 7


def system_law(systems, initial):
    """The mean and covariance of all the states and then all of y, from the system of each date."""
    count, (n, m) = len(systems), np.shape(systems[0]["design"])
    shocks = linalg.block_diag(initial[1], *(s["state_cov"] for s in systems), *(s["obs_cov"] for s in systems))
    unit, mean = np.eye(len(shocks)), np.asarray(initial[0], float)
    loadings, states, observations = unit[:m], [], []
    for date, s in enumerate(systems):
        mean = s["state_intercept"] + s["state_matrix"] @ mean
        loadings = s["state_matrix"] @ loadings + unit[m * (date + 1) :][:m]
        states.append((mean, loadings))
        noise = unit[m * (count + 1) + n * date :][:n]
        observations.append((s["obs_intercept"] + s["design"] @ mean, s["design"] @ loadings + noise))
    mean, loadings = map(np.concatenate, zip(*states, *observations, strict=True))
    return mean, loadings @ shocks @ loadings.T


def given(mean, cov, values):
    """The log density of the values that are not NaN, which end the vector, and the mean and variance of all of it."""
    seen = len(mean) - values.size + np.flatnonzero(~np.isnan(values))
    own, errors = cov[np.ix_(seen, seen)], values[~np.isnan(values)] - mean[seen]
    gain = np.linalg.solve(own, cov[seen]).T
    log_density = -(errors @ np.linalg.solve(own, errors) + np.linalg.slogdet(2 * np.pi * own)[1]) / 2
    return log_density, mean + gain @ errors, np.diag(cov) - np.sum(gain * cov[:, seen], axis=1)


def ar_loadings(ar, sds):
    """An autoregression on its standard shocks. The first values come from the root of their stationary covariance."""
    order, loadings = len(ar), np.diag(np.asarray(sds, float))
    if order:
        companion = np.vstack([ar, np.eye(order)[:-1]])
        root = np.linalg.cholesky(linalg.solve_discrete_lyapunov(companion, np.diag(np.arange(order) == 0) * 1.0))
        head = min(order, len(sds))
        loadings[:head] = root[:head, :head] @ loadings[:head]
    for date in range(order, len(sds)):
        loadings[date] += np.asarray(ar) @ loadings[date - order : date][::-1]
    return loadings


def factor_law(p, path, scales, y, quarterly=(), deepens=False):
    """The same for the factor and y. Each series begins at its first value, and a quarterly one steps by three."""
    count, n = y.shape
    levels = np.broadcast_to(p["mean"], max(path) + 1 if np.size(p["mean"]) == 1 else len(p["mean"]))[path]
    sds = np.sqrt(np.asarray(p["variance"])[path]) if "variance" in p else 1
    factor_mean, factor = levels * (scales if deepens else 1), ar_loadings(p.get("ar", []), sds * scales)
    means, loadings = np.zeros((count, n)), np.zeros((count, n, count * (n + 1)))
    for i in range(n):
        weights = (
            linalg.toeplitz(np.pad(QUARTER, (0, count))[:count], np.zeros(count)) if i in quarterly else np.eye(count)
        )
        means[:, i] = p["intercept"][i] + p["loading"][i] * weights @ factor_mean
        loadings[:, i, :count] = p["loading"][i] * weights @ factor
        rows = np.arange(np.argmax(~np.isnan(y[:, i])), count, 3 if i in quarterly else 1)
        ar = p["error_ar"][i] if "error_ar" in p else []
        loadings[rows[:, None], i, count * (i + 1) + rows] = ar_loadings(
            ar, np.sqrt(p["error_variance"][i]) * scales[rows]
        )
    loadings = np.vstack([np.pad(factor, ((0, 0), (0, count * n))), loadings.reshape(count * n, -1)])
    return np.concatenate([factor_mean, means.ravel()]), loadings @ loadings.T


def paths_with_chances(transition, count):
    """All paths, from a stationary start."""
    transition = np.asarray(transition)
    first = np.linalg.matrix_power(transition, 4096)[0]
    paths = np.array(list(itertools.product(range(len(transition)), repeat=count)))
    return paths, np.log(first[paths[:, 0]]) + np.log(transition[paths[:, :-1], paths[:, 1:]]).sum(axis=1)


def quadrature(prior, nodes=24):
    """Points and log weights that integrate over a scalar normal prior."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return prior.mean + prior.sd * points, np.log(weights) + stats.norm.logpdf(0)


def mixture(log_weights, means, variances):
    """The log of the total weight, the shares, and the mixture's mean and sd."""
    shares = np.exp(log_weights - logsumexp(log_weights))
    mean = shares @ means
    return logsumexp(log_weights), shares, mean, np.sqrt(np.maximum(shares @ (variances + (means - mean) ** 2), 0))
