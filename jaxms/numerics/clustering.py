"""Telling apart the places that chains have been to."""

import numpy as np
from jaxtyping import Float, Int

STRETCH = 8  # successive draws, which are taken to lie in one place
_PASSES = 4


def places(stretches: Float[np.ndarray, "n length d"]) -> Float[np.ndarray, "n d"]:
    """The mean of each stretch of draws, in units of the spread within stretches."""
    means = stretches.mean(axis=1)
    offsets = (stretches - means[:, None]).reshape(-1, stretches.shape[2])
    within = offsets.T @ offsets / len(offsets)
    within = within + np.diag(0.05 * np.diag(within) + 1e-4 * means.var(axis=0) + 1e-12)
    return (means - means.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(within)).T


def spread_out(points: Float[np.ndarray, "n d"], count: int, farthest: int) -> Int[np.ndarray, "count"]:
    """After the most central point, the next `farthest` are each as far as can be from those before.

    The rest are drawn by squared distance, as in k-means++, and so follow the crowd too.
    """
    chosen = [int(np.argmin(np.sum(points**2, axis=1)))]
    distances, generator = np.full(len(points), np.inf), np.random.default_rng(0)
    while len(chosen) < count:
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        if len(chosen) <= farthest or not distances.any():
            chosen.append(int(distances.argmax()))
        else:
            chosen.append(int(generator.choice(len(points), p=distances / distances.sum())))
    return np.array(chosen)


def first_labels(stretches: Float[np.ndarray, "n length d"], components: int) -> Int[np.ndarray, "n"]:
    """A division in which a place is on its own even if only one chain has found it."""
    where = places(stretches)
    centers = where[spread_out(where, components, components // 3)]
    for _ in range(_PASSES):
        labels = np.argmax(where @ centers.T - np.sum(centers**2, axis=1) / 2, axis=1)
        for label in np.unique(labels):
            centers[label] = where[labels == label].mean(axis=0)
    return labels
