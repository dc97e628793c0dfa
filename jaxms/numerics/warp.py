"""A smooth change of coordinates that takes the skew out of each, so that a mixture of symmetric laws fits better.

The log odds of a rare move have a long left tail. A few of those do no harm, but twenty leave a jump no chance. With
u = (basis @ x − median) / scale, the new coordinate is z = sinh(asinh(u) − skew), after Jones and Pewsey (2009).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxms.backend.trees import Array

_MOST_TANH = 0.75  # of the skew, at which one tail is stretched seven times as much as the other


def _bent(values: Float[Array, "... d"], tanh: Float[Array, "d"]) -> tuple[Array, Float[Array, "..."]]:
    """sinh(asinh(values) + skew), and the log Jacobian."""
    xp = values.__array_namespace__()
    cosh, root = 1 / xp.sqrt(1 - tanh**2), xp.sqrt(1 + values**2)
    return cosh * (values + tanh * root), xp.log(cosh * (1 + tanh * values / root)).sum(axis=-1)


class Warp(NamedTuple):
    """Its methods take NumPy or JAX arrays."""

    basis: Float[Array, "d d"]  # its own inverse
    median: Float[Array, "d"]
    scale: Float[Array, "d"]
    tanh: Float[Array, "d"]  # of the skew

    @classmethod
    def none(cls, size: int) -> "Warp":
        return cls(np.eye(size), np.zeros(size), np.ones(size), np.zeros(size))

    @classmethod
    def fit(
        cls, points: Float[np.ndarray, "n d"], basis: Float[np.ndarray, "d d"], bent: Bool[np.ndarray, "d"]
    ) -> "Warp":
        """It puts the 5% and 95% points of each coordinate that is `bent` equally far from the median."""
        ordered = np.sort(basis @ points[:: max(1, len(points) // 2048)].T, axis=1)
        low, lower, median, upper, high = ordered[
            :, (np.array([0.05, 0.16, 0.5, 0.84, 0.95]) * ordered.shape[1]).astype(int)
        ].T
        scale = np.where(upper > lower, (upper - lower) / 2, 1)
        ends = (np.stack([low, high]) - median) / scale
        tanh = ends.sum(axis=0) / np.maximum(np.hypot(1, ends).sum(axis=0) - 2, 1e-9)
        return cls(basis, median, scale, np.clip(tanh, -_MOST_TANH, _MOST_TANH) * bent)

    def forward(self, x: Float[Array, "... d"]) -> tuple[Float[Array, "... d"], Float[Array, "..."]]:
        """z, and log |dz / dx|."""
        z, log_jacobian = _bent((x @ self.basis.T - self.median) / self.scale, -self.tanh)
        return z, log_jacobian - z.__array_namespace__().log(self.scale).sum()

    def backward(self, z: Float[Array, "... d"]) -> tuple[Float[Array, "... d"], Float[Array, "..."]]:
        """x, and the same log |dz / dx|."""
        u, log_jacobian = _bent(z, self.tanh)
        return (self.median + self.scale * u) @ self.basis.T, -log_jacobian - z.__array_namespace__().log(
            self.scale
        ).sum()
