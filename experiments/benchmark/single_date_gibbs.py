"""Albert and Chib's own sampler for their Table 6, compiled with numba: one regime at a time, one chain per core."""

import numba
import numpy as np

LAGS, PRIOR_PRECISION, SHIFT_MEAN = 4, 1 / 25, 0.5


@numba.njit(fastmath=True)
def _normal(precision, shift):
    """A draw from N(precision⁻¹ shift, precision⁻¹), written out because LAPACK calls would dominate at this size."""
    n, root = len(shift), precision.copy()
    x = shift.copy()
    for i in range(n):
        for j in range(i + 1):
            for k in range(j):
                root[i, j] -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(root[i, i]) if i == j else root[i, j] / root[j, j]
        for k in range(i):
            x[i] -= root[i, k] * x[k]
        x[i] /= root[i, i]
    x += np.random.randn(n)
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            x[i] -= root[k, i] * x[k]
        x[i] /= root[i, i]
    return x


@numba.njit(fastmath=True)
def _stationary(phi):
    for order in range(LAGS, 0, -1):
        last = phi[order - 1]
        if abs(last) >= 1:
            return False
        phi = (phi[: order - 1] + last * phi[: order - 1][::-1]) / (1 - last * last)
    return True


@numba.njit(fastmath=True)
def _chain(y, seed, out):
    np.random.seed(seed)
    n, beta, gamma, variance = len(y), -0.4, 1.5, 0.7
    leave, phi, s = np.array([0.25, 0.1]), np.zeros(LAGS), (y > 0.3).astype(np.int64)
    errors, deviations = np.zeros(n), np.empty(n)
    for sweep in range(len(out)):
        weights = np.concatenate((np.ones(1), -phi))
        for t in range(n):
            deviations[t] = y[t] - beta - gamma * s[t]
        for t in range(LAGS, n):
            errors[t] = 0.0
            for lag in range(LAGS + 1):
                errors[t] += weights[lag] * deviations[t - lag]
        matrix, high = np.array([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]]), s[LAGS:].sum()
        for t in range(n - 1, -1, -1):
            old, new = s[t], 1 - s[t]
            step, gain = gamma * (old - new), 0.0
            for u in range(max(t, LAGS), min(t + LAGS + 1, n)):
                change = step * weights[u - t]
                gain -= change * (errors[u] + change / 2)
            odds = np.exp(min(gain / variance, 600.0))
            odds *= matrix[s[t - 1], new] / matrix[s[t - 1], old] if t else leave[old] / leave[new]
            odds *= matrix[new, s[t + 1]] / matrix[old, s[t + 1]] if t < n - 1 else 1.0
            count = high + (new - old) * (t >= LAGS)
            if np.random.random() * (1 + odds) < odds and 0 < count < n - LAGS:
                s[t], high = new, count
                for u in range(max(t, LAGS), min(t + LAGS + 1, n)):
                    errors[u] += step * weights[u - t]

        moves = np.zeros((2, 2))
        for t in range(1, n):
            moves[s[t - 1], s[t]] += 1
        proposed = np.array([np.random.beta(1 + moves[k, 1 - k], 4 + moves[k, k]) for k in range(2)])
        if np.random.random() * leave[1 - s[0]] / leave.sum() < proposed[1 - s[0]] / proposed.sum():
            leave = proposed

        gain, sums = weights.sum(), np.zeros(4)
        for t in range(LAGS, n):
            regime, value = 0.0, 0.0
            for lag in range(LAGS + 1):
                regime, value = regime + weights[lag] * s[t - lag], value + weights[lag] * y[t - lag]
            sums[0], sums[1], sums[2], sums[3] = (
                sums[0] + regime,
                sums[1] + regime**2,
                sums[2] + value,
                sums[3] + regime * value,
            )
        precision = np.array(
            [[(n - LAGS) * gain**2, gain * sums[0]], [gain * sums[0], sums[1]]]
        ) / variance + PRIOR_PRECISION * np.eye(2)
        levels = _normal(
            precision, np.array([gain * sums[2] / variance, sums[3] / variance + PRIOR_PRECISION * SHIFT_MEAN])
        )
        if levels[1] > 0:
            beta, gamma = levels

        for t in range(n):
            deviations[t] = y[t] - beta - gamma * s[t]
        cross = np.zeros((LAGS + 1, LAGS + 1))
        for i in range(LAGS + 1):
            for j in range(i + 1):
                total = 0.0
                for t in range(LAGS, n):
                    total += deviations[t - i] * deviations[t - j]
                cross[i, j] = cross[j, i] = total
        candidate = _normal(cross[1:, 1:] / variance + PRIOR_PRECISION * np.eye(LAGS), cross[1:, 0] / variance)
        if _stationary(candidate):
            phi = candidate
        weights = np.concatenate((np.ones(1), -phi))
        variance = (np.outer(weights, weights) * cross).sum() / 2 / np.random.gamma((n - LAGS) / 2, 1.0)
        out[sweep, :5], out[sweep, 5:] = (beta, beta + gamma, variance, leave[0], leave[1]), phi


@numba.njit(parallel=True)
def sample(y, chains, sweeps):
    """Draws of (mean[0], mean[1], variance, leave[0], leave[1], ar[1..4]): (chains, sweeps, 9)."""
    out = np.empty((chains, sweeps, 5 + LAGS))
    for chain in numba.prange(chains):
        _chain(y, chain, out[chain])
    return out
