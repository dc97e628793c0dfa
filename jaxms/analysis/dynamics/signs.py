"""Rotations whose responses have given signs, and whose impacts have given zeros."""

import numpy as np
from jaxtyping import Bool, Float, Int

AT_ONCE, MOST_TRIES = 32, 4096  # rotations for each draw and regime
_POOL = 64  # of those that fit, among which weights choose


def _orthogonal(vector: Float[np.ndarray, "... n"], basis: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The direction and the length of what is left of a vector, at right angles to an orthonormal basis."""
    for other in basis:
        vector = vector - np.einsum("...i,...i", vector, other)[..., None] * other
    length = np.sqrt(np.einsum("...i,...i", vector, vector))
    return vector / length[..., None], length


def candidates(
    generator: np.random.Generator, roots: Float[np.ndarray, "cells n n"], zeros: Bool[np.ndarray, "n shocks"]
) -> tuple[Float[np.ndarray, "cells tries n shocks"], Float[np.ndarray, "cells tries"]]:
    """Rotations Q for which the impacts B = root Q have the zeros, and their log weights.

    Each column is uniform among those that keep its zeros and stand at right angles to the columns before it. That
    depends on the order of the shocks, which Arias, Rubio-Ramírez and Waggoner's (2018) weights undo: they aim at
    the volume of the matrices A = B⁻¹ that have the zeros. By the coarea formula a weight is √det G over the volumes
    that the columns' restrictions span, where G is the Gram matrix of the zeros' gradients in A. For the zeros (i, j)
    and (k, l), its entry is (B B')_ik (B'B)_jl.
    """
    shape, columns = (len(roots), AT_ONCE), dict[int, np.ndarray]()
    log_weights = np.zeros(shape)
    for shock in np.argsort(-zeros.sum(axis=0), kind="stable"):
        basis = list(columns.values())
        for variable in np.flatnonzero(zeros[:, shock]):
            direction, length = _orthogonal(roots[:, None, variable], basis)
            basis.append(direction)
            log_weights -= np.log(length)
        columns[shock] = _orthogonal(generator.normal(size=(*shape, len(zeros))), basis)[0]
    rotations = np.stack([columns[shock] for shock in range(len(columns))], axis=-1)
    if zeros.any():
        variables, shocks = np.nonzero(zeros)
        rows, impacts = roots[:, None, variables], roots[:, None] @ rotations[..., shocks]
        log_weights += np.linalg.slogdet((rows @ rows.mT) * (impacts.mT @ impacts))[1] / 2
    return rotations, log_weights


def fitting_rotations(
    generator: np.random.Generator,
    responses: Float[np.ndarray, "cells h n n"],
    wanted: Int[np.ndarray, "n shocks"],
    zeros: Bool[np.ndarray, "n shocks"],
) -> tuple[Float[np.ndarray, "cells n shocks"], Bool[np.ndarray, "cells"]]:
    """One for each set of recursive responses, and whether any was found. With no zeros, any that fits will do."""
    rotations, lacking = np.zeros((len(responses), *wanted.shape)), np.arange(len(responses))
    counts, best = np.zeros(len(responses), int), np.full(len(responses), -np.inf)
    for _ in range(MOST_TRIES // AT_ONCE):
        tried, log_weights = candidates(generator, responses[lacking, 0], zeros)
        signed = responses[lacking, None] @ tried[:, :, None] * wanted
        as_drawn, flipped = (signed >= 0).all(axis=(2, 3)), (signed <= 0).all(axis=(2, 3))
        fits = (as_drawn | flipped).all(axis=2)
        # The highest of these keys over all the rounds is a draw in proportion to the weights.
        keys = np.where(fits, log_weights + generator.gumbel(size=fits.shape), -np.inf)
        better = np.flatnonzero(keys.max(axis=1) > best[lacking])
        winners = (better, keys[better].argmax(axis=1))
        rotations[lacking[better]] = tried[winners] * np.where(as_drawn[winners], 1, -1)[:, None]
        best[lacking[better]] = keys[winners]
        counts[lacking] += fits.sum(axis=1)
        if not len(lacking := np.flatnonzero(counts < (_POOL if zeros.any() else 1))):
            break
    return rotations, counts > 0


def twins(wanted: Int[np.ndarray, "n shocks"], zeros: Bool[np.ndarray, "n shocks"]) -> Int[np.ndarray, "pairs 2"]:
    """No shock can pass for another, or its negative, if their zeros differ, or their signs both agree and differ."""
    products = wanted[:, :, None] * wanted[:, None]
    apart = ((products > 0).any(axis=0) & (products < 0).any(axis=0)) | (zeros[:, :, None] != zeros[:, None]).any(
        axis=0
    )
    return np.argwhere(np.triu(~apart, 1))
