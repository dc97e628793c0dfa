"""Samples with weights: their effective size, resampling, lower tails and CRPS."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxms.errors import ConvergenceWarning

_FEW_DRAWS = 100


def effective_size(weights: Float[np.ndarray, "draws ..."]) -> Float[np.ndarray, "..."]:
    """Of weights that sum to one."""
    return 1 / np.sum(weights**2, axis=0)


def warn_if_thin(effective: float, count: int, message: str) -> None:
    if effective < min(_FEW_DRAWS, count / 4):
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def resampled(weights: Float[np.ndarray, "draws"], count: int, seed: int) -> Int[np.ndarray, "count"]:
    """One from each stratum, so that equal weights keep every draw, and then in random order."""
    generator, running = np.random.default_rng(seed), np.cumsum(weights)
    return generator.permutation(
        np.searchsorted(running, (np.arange(count) + generator.random(count)) / count * running[-1])
    )


class Distribution(NamedTuple):
    """Values in order, with their weights."""

    values: Float[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "n"], weights: Float[np.ndarray, "n"] | None = None) -> "Distribution":
        order = np.argsort(values)
        weights = np.ones(len(values)) if weights is None else weights[order]
        return cls(values[order], weights / weights.sum())

    def lower_tail(self, levels: Float[np.ndarray, "L"]) -> tuple[Float[np.ndarray, "L"], Float[np.ndarray, "L"]]:
        """The quantile at each level, and the mean of that share of the lowest values."""
        below = np.cumsum(self.weights)
        places = np.minimum(np.searchsorted(below, levels * (1 - 1e-9)), len(below) - 1)
        quantiles = self.values[places]
        sums = np.cumsum(self.weights * self.values)[places] - (below[places] - levels) * quantiles
        return quantiles, sums / levels

    def crps(self, observed: float) -> float:
        """E|X − y| − E|X − X'| / 2."""
        errors, ranks = self.values - observed, np.cumsum(self.weights) - self.weights / 2
        return float(np.sum(self.weights * (np.abs(errors) - (2 * ranks - 1) * errors)))
