"""Which contemporaneous coefficients of a structural VAR are free, and whether the zeros identify its shocks."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxms.errors import InputError, counted, one_of, suggestion
from jaxms.inputs.frames import as_name
from jaxms.inputs.labelled import Labelled, checked, in_order
from jaxms.spec import FrozenMap

RECURSIVE, HETEROSKEDASTICITY = "recursive", "heteroskedasticity"
_STARTS = 40  # of the search for another matrix with the same likelihood


def as_identification(value: Any) -> Any:
    """`identify` as a model stores it. A mask that needs no names of columns is checked at once."""
    if isinstance(value, str) or value is None:
        return one_of("identify", value, (RECURSIVE, HETEROSKEDASTICITY, "a mask of free entries"))
    if isinstance(value, Mapping):
        if not all(isinstance(own, str | list | tuple) for own in value.values()):
            raise InputError(
                f"identify={value!r} is not valid: list each equation's other variables, as in {{'rate': ['gdp']}}."
            )
        lists = {name: [own] if isinstance(own, str) else own for name, own in value.items()}
        return FrozenMap({as_name(name): tuple(map(as_name, own)) for name, own in lists.items()})
    array, frozen = checked("identify", value, nan=True)
    if array.ndim != 2 or len(array) != len(array.T) or not np.isin(np.nan_to_num(array), (0, 1)).all():
        raise InputError(
            "identify is not a valid mask: give a square table with a row for each equation, in which True, 1 or NaN "
            "marks a free entry, and False or 0 a zero."
        )
    if isinstance(value, Labelled):
        frozen = value
    if not isinstance(frozen, Labelled):
        free_entries(frozen, [str(place) for place in range(len(array))])
    return frozen


def free_entries(identify: Any, names: Sequence[str]) -> Bool[np.ndarray, "n n"]:
    size = len(names)
    if isinstance(identify, str):
        return np.tri(size, dtype=bool) | (identify == HETEROSKEDASTICITY)
    if isinstance(identify, Mapping):
        for name in set(identify).union(*identify.values()) - set(names):
            raise InputError(f"identify has {name!r}, which is not a column of y. {suggestion(name, names)}")
        mask = np.array([[other in (name, *identify.get(name, ())) for other in names] for name in names])
    else:
        mask = np.array(in_order("identify", identify, {"equation": names, "column": names}), float) != 0
    if len(mask) != size:
        raise InputError(f"identify has {len(mask)} rows, but y has {size} columns: give an equation for each.")
    for name in (name for name, free in zip(names, mask.diagonal(), strict=True) if not free):
        raise InputError(
            f"identify leaves the variable {name!r} out of its own equation. Equations are "
            "named after the columns of y, so put the rows in an order that makes the diagonal free."
        )
    if reason := _why_unidentified(tuple(map(tuple, mask.tolist()))):
        raise InputError(f"This mask does not identify the shocks: {reason}, or use identify='heteroskedasticity'.")
    return mask


def is_triangular(mask: Bool[np.ndarray, "n n"]) -> bool:
    """In some order of the variables, so that no two of them move each other at once."""
    return not np.linalg.matrix_power(mask & ~np.eye(len(mask), dtype=bool), len(mask)).any()


@functools.lru_cache(64)
def _why_unidentified(rows: tuple[tuple[bool, ...], ...]) -> str | None:
    """What holds at one random matrix holds at almost all."""
    mask, generator = np.array(rows), np.random.default_rng(0)
    zeros, needed = int(np.sum(~mask)), len(mask) * (len(mask) - 1) // 2
    if zeros < needed:
        return f"it has {counted(zeros, 'zero')}, and {len(mask)} equations need at least {needed}. Add zeros"
    matrix = mask * generator.normal(size=mask.shape) / np.sqrt(len(mask)) + np.eye(len(mask))
    if is_triangular(mask) or _meets_rank_condition(mask, matrix) or not _has_a_twin(mask, matrix, generator):
        return None
    return (
        "mixing some equations gives another matrix with the same zeros and the same likelihood. Move or add zeros, "
        f"so that one equation has at least {len(mask) - 1}, the next at least {len(mask) - 2}, and so on"
    )


def _meets_rank_condition(mask: Bool[np.ndarray, "n n"], matrix: Float[np.ndarray, "n n"]) -> bool:
    """Rubio-Ramírez, Waggoner and Zha's, which is sufficient.

    The zeros of some equation must rule out every mixture with the others that are not yet identified.
    """
    left = list(range(len(mask)))
    while left:
        found = [row for row in left if np.linalg.matrix_rank(matrix[left] * ~mask[row]) == len(left) - 1]
        if not found:
            return False
        left = [row for row in left if row not in found]
    return True


def _has_a_twin(
    mask: Bool[np.ndarray, "n n"], matrix: Float[np.ndarray, "n n"], generator: np.random.Generator
) -> bool:
    """Searches for a matrix with the same zeros and the same A'A that differs by more than the signs of its rows."""
    from scipy.optimize import least_squares  # slow to import

    def filled(values: np.ndarray) -> np.ndarray:
        other = np.zeros(mask.shape)
        other[mask] = values
        return other

    def gaps(values: np.ndarray) -> np.ndarray:
        return np.ravel(filled(values).T @ filled(values) - matrix.T @ matrix)

    for _ in range(_STARTS):
        found = least_squares(gaps, generator.normal(size=mask.sum()), method="lm", xtol=1e-14, ftol=1e-14)
        if found.cost < 1e-20 and not np.allclose(np.abs(filled(found.x)), np.abs(matrix), atol=1e-4):
            return True
    return False
