"""BFGS from many starts at once.

Each evaluation serves all the starts, and each start either takes its step or shortens it. An optimiser from a
library under `vmap` would make all of them wait for the slowest line search, and compile the objective twice.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Objective = Callable[[Float[np.ndarray, "S D"]], tuple[Float[np.ndarray, "S"], Float[np.ndarray, "S D"]]]
_LONGEST_STEP = 1.0


class Summits(NamedTuple):
    points: Float[np.ndarray, "S D"]
    values: Float[np.ndarray, "S"]
    converged: Bool[np.ndarray, "S"]


def ascend(
    objective: Objective, starts: Float[np.ndarray, "S D"], evaluations: int, tolerance: float = 1e-6
) -> Summits:
    """Maximises a function that gives values and gradients, and NaN or −inf where it is not defined."""
    points, (count, size) = starts.copy(), starts.shape
    values, gradients = (np.array(part) for part in objective(points))
    active = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    values[~active], gradients[~active] = -np.inf, 0
    fresh = np.eye(size) * 0.02
    inverses, lengths, restarted = np.tile(fresh, (count, 1, 1)), np.ones(count), np.zeros(count, bool)
    for _ in range(evaluations):
        active &= np.abs(gradients).max(axis=1) > tolerance
        if not active.any():
            break
        directions = np.einsum("sij,sj->si", inverses, gradients)
        steps = directions * (active * lengths / np.maximum(1, np.abs(directions).max(axis=1) / _LONGEST_STEP))[:, None]
        new_values, new_gradients = objective(points + steps)
        with np.errstate(invalid="ignore"):
            better = (new_values - values > 1e-4 * np.sum(steps * gradients, axis=1)) & np.isfinite(new_gradients).all(
                axis=1
            )
        better &= active & np.isfinite(new_values)
        for s in np.flatnonzero(better):
            change = gradients[s] - new_gradients[s]
            if (curvature := steps[s] @ change) > 1e-10 * np.linalg.norm(steps[s]) * np.linalg.norm(change):
                factor = np.eye(size) - np.outer(steps[s], change) / curvature
                inverses[s] = factor @ inverses[s] @ factor.T + np.outer(steps[s], steps[s]) / curvature
            else:  # the function curves upwards here, so longer steps pay
                inverses[s] *= 2
        points[better] += steps[better]
        values[better], gradients[better] = new_values[better], new_gradients[better]
        lengths = np.where(better, 1, 0.3 * lengths)
        stalled = active & (lengths < 1e-6)
        active &= ~(stalled & restarted)
        inverses[stalled], lengths[stalled] = fresh, 1
        restarted |= stalled
    return Summits(points, values, np.isfinite(values) & (np.abs(gradients).max(axis=1) < 1e3 * tolerance))
