"""The diagnostics of Vehtari et al. (2021) for many parameters at once.

ArviZ computes them one parameter at a time, which takes longer than the sampling. These
give its figures, and are tested against it.
"""

import functools
from typing import Any

import numpy as np
import scipy.fft
from jaxtyping import Float, Int
from scipy.special import fdtrc, ndtri

from jaxms.analysis.outputs import quantiles_of_sorted

_FEW_LAGS = 32  # enough for chains that mix well


def _split(draws: Float[np.ndarray, "... chains draws"]) -> Float[np.ndarray, "... 2*chains half"]:
    """Odd chains lose their middle draw."""
    half = draws.shape[-1] // 2
    even = np.delete(draws, half, axis=-1) if draws.shape[-1] % 2 else draws
    return even.reshape(*draws.shape[:-2], -1, half)


@functools.lru_cache(4)
def _normal_scores(count: int) -> Float[np.ndarray, "2*{count}-1"]:
    """For each rank and half rank."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _rank_normalized(ordered: Float[np.ndarray, "P n"], places: Int[np.ndarray, "P n"]) -> Float[np.ndarray, "P*n"]:
    """Each sorted value's normal score, at its place in the flattened draws. Ties share their mean rank."""
    table, scores = _normal_scores(ordered.shape[1]), np.empty(ordered.size)
    scores[places] = table[::2]
    tied = np.zeros(ordered.size + 1, bool)  # with the value before
    np.equal(ordered[:, 1:], ordered[:, :-1], out=tied[:-1].reshape(ordered.shape)[:, 1:])
    first, last = np.flatnonzero(tied[1:] != tied[:-1]).reshape(-1, 2).T  # of each run of ties
    shared = table[first + last - 2 * ordered.shape[1] * (first // ordered.shape[1])]
    scores[places.ravel()[tied[1:] | tied[:-1]]] = shared.repeat(last - first + 1)
    return scores


def _sorted(
    values: Float[np.ndarray, "P n"], kind: Any = None
) -> tuple[Float[np.ndarray, "P n"], Int[np.ndarray, "P n"]]:
    """Each row in order, and where its values were in the flattened array."""
    places = np.argsort(values, axis=1, kind=kind)
    places += values.shape[1] * np.arange(len(values))[:, None]
    return values.take(places), places


def _r_hat(draws: Float[np.ndarray, "... chains draws"]) -> Float[np.ndarray, "..."]:
    means, length = draws.mean(axis=-1), draws.shape[-1]
    centered = draws - means[..., None]
    within = np.vecdot(centered, centered).mean(axis=-1) / (length - 1)
    return np.sqrt(means.var(axis=-1, ddof=1) / within + 1 - 1 / length)


def plain_r_hat(draws: Float[np.ndarray, "P chains draws"]) -> Float[np.ndarray, "P"]:
    """Split R-hat, without the ranks."""
    return _r_hat(_split(draws))


def _nested_variances(draws: Float[np.ndarray, "chains draws"], superchains: int) -> tuple[float, float, float]:
    """Between the groups, between the chains of a group, and within a chain."""
    grouped = draws.reshape(superchains, -1, draws.shape[1])
    means, within = grouped.mean(axis=2), grouped.var(axis=2, ddof=1).mean() if draws.shape[1] > 1 else 0.0
    return means.mean(axis=1).var(ddof=1), means.var(axis=1, ddof=1).mean(), within


def nested_r_hat(draws: Float[np.ndarray, "chains draws"], superchains: int) -> float:
    """Margossian et al.'s (2024) R-hat between groups of chains, which works with a single draw from each."""
    groups, chains, within = _nested_variances(draws, superchains)
    return float(np.sqrt(1 + groups / (chains + within)))


def nested_limit(draws: Float[np.ndarray, "chains draws"], superchains: int) -> float:
    """Their threshold: what converged groups show anyway, given how far their chains' means vary, plus a tolerance."""
    _, chains, within = _nested_variances(draws, superchains)
    return float(np.fmax(1.01, np.sqrt(1.01 + chains / (chains + within) * superchains / len(draws))))


def nested_p_value(draws: Float[np.ndarray, "chains draws"], superchains: int) -> float:
    """Of groups that differ so much by chance: an F test on the chains' means, which are independent."""
    groups, chains, _ = _nested_variances(draws, superchains)
    return float(fdtrc(superchains - 1, len(draws) - superchains, groups * len(draws) / superchains / chains))


def _autocovariances(centered: Float[np.ndarray, "P chains draws"], lags: int) -> Float[np.ndarray, "P lags"]:
    """Averaged over the chains. A few cost less one at a time than all do by the Fourier transform."""
    length = centered.shape[-1]
    if lags < length:
        apart = np.zeros((*centered.shape[:-1], length + lags), centered.dtype)  # so that no lag reaches the next chain
        apart[..., :length] = centered
        apart = apart.reshape(len(apart), -1)
        later = np.lib.stride_tricks.sliding_window_view(apart, apart.shape[1] - lags + 1, axis=1)
        return np.vecdot(later, later[:, :1]).astype(float) / centered[0].size
    size = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(centered, size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    return scipy.fft.irfft(power, size)[:, :length].astype(float) / length


def _ess(draws: Float[np.ndarray, "P chains draws"], lags: int = _FEW_LAGS) -> Float[np.ndarray, "P"]:
    """By Geyer's initial monotone sequence of sums of paired autocorrelations. If it outlasts `lags`, all are used."""
    chains, length = draws.shape[1:]
    means, lags = draws.mean(axis=-1), min(lags, length)
    covariances = _autocovariances(draws - means[..., None], lags)
    total = covariances[:, :1] + means.var(axis=-1, ddof=1)[:, None]
    rho = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / total
    rho[:, 0] = 1
    count = max(1, (lags - 1) // 2)
    pairs = rho[:, : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
    stop = np.argmax((pairs <= 0) | (np.arange(count) == count - 1), axis=-1)[:, None]
    summed = np.sum(np.minimum.accumulate(pairs, axis=-1) * (np.arange(count) < stop), axis=-1)
    tau = 2 * summed - 1 + np.maximum(np.take_along_axis(rho, 2 * stop, axis=-1)[:, 0], 0)
    size = chains * length
    ess = np.where(total[:, 0] > 0, size / np.maximum(tau, 1 / np.log10(size)), size)
    unfinished = (pairs > 0).all(axis=-1)
    if lags < length and unfinished.any():
        ess[unfinished] = _ess(draws[unfinished], length)
    return ess


def diagnostics(draws: Float[np.ndarray, "P chains draws"]) -> Float[np.ndarray, "P 4"]:
    """The Monte Carlo error of the mean, bulk ESS, tail ESS and rank-normalised R-hat of each parameter."""
    flat, halves = draws.reshape(len(draws), -1), _split(draws)
    ordered, places = _sorted(halves.reshape(len(draws), -1))
    whole = ordered if halves.size == draws.size else np.sort(flat, axis=1)
    low, median, high = quantiles_of_sorted(whole.T, [0.05, 0.5, 0.95])[..., None, None]
    folded, folds = _sorted(np.abs(ordered - median[:, 0]), "stable")  # two runs, which a stable sort only merges
    scores = _rank_normalized(ordered, places).reshape(halves.shape)
    folded_scores = _rank_normalized(folded, places.take(folds)).reshape(halves.shape)
    sd = flat.std(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        series = [(halves - median) / sd[:, None, None], scores, halves <= low, halves <= high]
        mean, bulk, *tails = _ess(np.concatenate(series, dtype=np.float32)).reshape(len(series), -1)
        r_hat = np.fmax(_r_hat(scores), _r_hat(folded_scores))
    return np.column_stack([sd / np.sqrt(mean), bulk, np.minimum(*tails), r_hat])
