"""The location and spread of columns of data, and columns that carry no information of their own."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxms.errors import InputError


def center_and_scale(values: Float[np.ndarray, "T n"]) -> tuple[Float[np.ndarray, "n"], Float[np.ndarray, "n"]]:
    """Means and standard deviations of the columns' known values. A column that does not vary has scale one."""
    seen = ~np.isnan(values)
    count = np.maximum(seen.sum(axis=0), 1)
    center = np.where(seen, values, 0).sum(axis=0) / count
    scale = np.sqrt((np.where(seen, values - center, 0) ** 2).sum(axis=0) / count)
    return center, np.where(scale > 4 * np.finfo(float).eps * np.abs(center), scale, 1.0)


def check_columns(argument: str, values: Float[np.ndarray, "T X"], names: Sequence[str], *, constant: bool) -> None:
    """Refuses columns that repeat one another, or the model's `constant`."""
    if not names or len(values) <= len(names):
        return
    for name, column in zip(names, values.T, strict=True):
        if np.ptp(column) == 0 and (constant or column[0] == 0):
            raise InputError(
                f"{argument} column {name!r} is constant, so its effect cannot be told from the intercept: drop it."
            )
    center, scale = center_and_scale(values)
    columns = (values - center) / scale if constant else values / np.sqrt(np.mean(values**2, axis=0))
    triangle, order = scipy.linalg.qr(columns, mode="r", pivoting=True)
    rank = np.sum(np.abs(np.diag(triangle)) > 1e-10 * abs(triangle[0, 0]))
    if rank < len(names):
        weights = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank])
        involved = sorted([order[rank], *order[:rank][np.abs(weights) > 1e-6]])
        raise InputError(f"{argument} columns {[names[i] for i in involved]} are exactly collinear: drop one of them.")
