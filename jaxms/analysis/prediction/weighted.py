"""Samples with weights: their effective size and Pareto k, resampling, tails and CRPS."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from jaxms.analysis.draws import host_generator
from jaxms.errors import ConvergenceWarning, fraction

PARETO_LIMIT = 0.7  # above it, no workable number of draws makes a weighted mean reliable (Vehtari et al., 2024)
LEAST_IN_A_TAIL = 10  # draws
_FEW_DRAWS = 100


def effective_size(weights: Float[np.ndarray, "draws *each"]) -> Float[np.ndarray, "*each"] | float:
    """Of weights that sum to one."""
    return 1 / np.sum(weights**2, axis=0)


def pareto_k(weights: Float[np.ndarray, "draws"]) -> float:
    """The shape of the weights' upper tail. NaN if there is no tail to fit, as with equal weights or very few."""
    if len(weights) < 2 * _FEW_DRAWS:
        return math.nan
    from arviz_stats.base import array_stats  # slow to import

    try:
        with np.errstate(all="ignore"):  # ties in the tail divide by zero
            return float(array_stats.pareto_khat(weights[None] / weights.max(), r_eff=1, tail="right"))
    except ValueError:
        return math.nan


def log_mean(log_terms: Float[np.ndarray, "draws"], log_weights: Float[np.ndarray, "draws"]) -> tuple[float, float]:
    """log(Σ terms / Σ weights), where each term includes its weight, and its Monte Carlo error by the delta method.

    The error cannot much pass one, so a value near that says only that a single draw carries the mean.
    """
    if log_terms.max() == -np.inf:
        return -math.inf, math.inf
    error = np.linalg.norm(softmax(log_terms) - softmax(log_weights))
    return float(logsumexp(log_terms) - logsumexp(log_weights)), float(error)


def risk_level(level: float) -> float:
    if fraction("level", level) > 0.5:
        warnings.warn(
            f"level={level:g} is above one half, so this is the risk of high values of y. If a low y is the loss, "
            f"as with returns, give level={1 - level:.10g}.",
            stacklevel=3,
        )
    return float(level)


def warn_if_thin(effective: float, count: int, message: str) -> bool:
    if thin := effective < min(_FEW_DRAWS, count / 4):
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return thin


def resampled(weights: Float[np.ndarray, "draws"], count: int, seed: int) -> Int[np.ndarray, "count"]:
    """One from each stratum, so that equal weights keep every draw, and then in random order."""
    generator, running = host_generator(seed), np.cumsum(weights)
    return generator.permutation(
        np.searchsorted(running, (np.arange(count) + generator.random(count)) / count * running[-1])
    )


def contribution_names(names: Iterable[str]) -> list[str]:
    return [f"contribution[{name}]" for name in names]


class Distribution(NamedTuple):
    """Values in order, with their weights. Each value is the sum of its parts, such as a portfolio's positions."""

    values: Float[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]
    parts: Float[np.ndarray, "n m"]

    @classmethod
    def of(cls, parts: Float[np.ndarray, "n *m"], weights: Float[np.ndarray, "n"] | None = None) -> "Distribution":
        parts = parts.reshape(len(parts), -1)
        order = np.argsort(values := parts.sum(axis=1))
        weights = np.ones(len(values)) if weights is None else weights[order]
        return cls(values[order], weights / weights.sum(), parts[order])

    def _beyond(
        self, levels: Float[np.ndarray, "L"], values: Float[np.ndarray, "n m"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The place of each quantile, and the mean of `values` below it, or above it for a level over one half."""
        below, running = np.cumsum(self.weights), np.cumsum(self.weights[:, None] * values, axis=0)
        places, levels = np.minimum(np.searchsorted(below, levels * (1 - 1e-9)), len(below) - 1), levels[:, None]
        sums = running[places] - (below[places, None] - levels) * values[places]
        return places, np.where(levels > 0.5, (running[-1] - sums) / (1 - levels), sums / levels)

    def tails(self, levels: Float[np.ndarray, "L"]) -> tuple[Float[np.ndarray, "L"], Float[np.ndarray, "L"]]:
        """The quantile at each level, and the mean beyond it."""
        places, means = self._beyond(levels, self.values[:, None])
        return self.values[places], means[:, 0]

    def contributions(self, levels: Float[np.ndarray, "L"]) -> Float[np.ndarray, "L m"]:
        """The mean of each part when their sum is beyond its quantile."""
        return self._beyond(levels, self.parts)[1]

    def crps(self, observed: float) -> float:
        """E|X − y| − E|X − X'| / 2."""
        errors, ranks = self.values - observed, np.cumsum(self.weights) - self.weights / 2
        return float(np.sum(self.weights * (np.abs(errors) - (2 * ranks - 1) * errors)))
