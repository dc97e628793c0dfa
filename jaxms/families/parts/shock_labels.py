"""The signs and the order of structural shocks.

Neither the likelihood nor the prior changes when an equation is negated or, if it has no zeros, when two change places.
Of all those copies of a draw, the one is kept whose shocks lie closest to some *reference* impacts R. Row i of A R
says how shock i is made of the reference's shocks, so each equation goes to the reference shock that it is most like.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxms.backend.reductions import total
from jaxms.backend.trees import Array
from jaxms.numerics import linalg

_ROUNDS = 100
_MEMORY = 0.9  # of the weights in a local variance, from one date to the next


def rough_impacts(residuals: Float[np.ndarray, "N n"], mask: Bool[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """A quick estimate, from a model in which each shock's variance is the mean of its squares nearby.

    Each row of A in turn is set to its best value given the others.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import
    from scipy.signal import lfilter

    def nearby(values: np.ndarray) -> np.ndarray:
        forward, backward = (lfilter([1], [1, -_MEMORY], values[::step])[::step] for step in (1, -1))
        return np.asarray(forward + backward - values)

    sds, counts = residuals.std(axis=0), nearby(np.ones(len(residuals)))
    errors, matrix = residuals / sds, np.eye(len(mask))
    for row in np.tile(np.arange(len(mask)), _ROUNDS):
        squares, free = (errors @ matrix[row]) ** 2, mask[row]
        variances = nearby(squares) / counts / squares.mean() + 0.01  # a rate at its floor must not weigh infinitely
        scatter = (errors.T / variances @ errors / len(errors))[np.ix_(free, free)]
        best = np.linalg.solve(scatter, np.linalg.inv(matrix)[free, row])
        matrix[row, free] = best / np.sqrt(best @ scatter @ best)
    impacts = np.linalg.inv(matrix)
    if mask.all():  # each shock is named after a variable that it moves much
        impacts = impacts[:, linear_sum_assignment(impacts**2, maximize=True)[1]]
    return np.asarray(sds[:, None] * impacts * np.where(impacts.diagonal() < 0, -1, 1))


def _likeness(mixtures: Float[Array, "cells n n"]) -> Float[Array, "n n"]:
    """The squared cosine between each shock and each of the reference, summed over the regimes."""
    return total(mixtures**2 / linalg.squared_norm(mixtures)[..., None])


def matching(mixtures: Float[Array, "cells n n"]) -> Bool[Array, "n n"]:
    """Marks the equation for each reference shock, from A R. The most alike pair is matched first, and so on."""
    likeness, places = _likeness(mixtures).T, np.arange(mixtures.shape[-1])

    def match(_: Array, matched: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
        taken = matched.any(axis=0) | matched.any(axis=1)[:, None]
        return matched | (len(places) * places[:, None] + places == jnp.argmax(jnp.where(taken, -1, likeness)))

    return jax.lax.fori_loop(0, len(places), match, jnp.zeros(likeness.shape, bool))


def are_matched(mixtures: Float[Array, "cells n n"]) -> Bool[Array, ""]:
    """Whether `matching` leaves each equation in its place."""
    likeness = _likeness(mixtures)
    own = jnp.diagonal(likeness)
    return jnp.all((likeness < jnp.maximum(own, own[:, None])) | np.eye(len(own), dtype=bool))
