"""The errors and warnings that jaxms raises, and the argument checks behind most of them."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np


class InputError(ValueError):
    """An argument, a file or the data cannot be used. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     jaxms.SwitchingRegression(regimes=0)
        ... except jaxms.InputError as error:
        ...     print(error)
        regimes=0 is not valid: give a whole number of at least 1.
    """


class ConvergenceWarning(UserWarning):
    """The draws should not be trusted as they stand.

    Example:
        >>> with warnings.catch_warnings(action="error", category=jaxms.ConvergenceWarning):
        ...     fit = jaxms.sample(jaxms.BusinessCycle(), jaxms.datasets.gnp_growth())
    """


class ApproximationWarning(UserWarning):
    """A result that has no room to say so itself is approximate.

    Example:
        >>> with warnings.catch_warnings(action="ignore", category=jaxms.ApproximationWarning):
        ...     fit = jaxms.sample(jaxms.SwitchingSmoothing(), jaxms.datasets.gnp_growth().cumsum())
        ...     filtered = fit.regime_probabilities("filtered")
        >>> "approximate" in filtered.attrs
        True
    """


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} is not valid: give a whole number of at least {least}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name}={value!r} is not valid: give a number between 0 and 1, such as 0.9.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} is not valid: give True or False.")
    return bool(value)


def one_of(name: str, value: Any, choices: Iterable[Any]) -> Any:
    choices = list(choices)
    if not isinstance(value, str | numbers.Number | None) or value not in choices:
        raise InputError(f"{name}={value!r} is not valid. {suggestion(value, choices)}")
    return value


def suggestion(value: Any, choices: Iterable[Any], shown: int = 20) -> str:
    """A sentence that offers the closest of `choices`, and lists them."""
    choices = list(choices)
    close = difflib.get_close_matches(str(value), [str(choice) for choice in choices], n=1)
    listed = ", ".join(repr(choice) for choice in choices[:shown]) + (", ..." if len(choices) > shown else "")
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from: {listed or 'nothing here'}."


def counted(count: Any, noun: str) -> str:
    """As in "1 regime" and "2 regimes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def real_array(name: str, value: Any, *, nan: bool = False) -> np.ndarray:
    """`value` as a float64 array without infinities, and without NaN unless `nan` is set."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name}={value!r} is not valid: give a number or a rectangular array of numbers.") from None
    if np.isinf(array).any() or (not nan and np.isnan(array).any()):
        raise InputError(f"{name}={value!r} is not valid: every entry must be a finite number.")
    return array


def broadcast(name: str, value: Any, shape: tuple[int, ...], dims: Iterable[str]) -> np.ndarray:
    """`value` spread over an array of `shape`, whose axes the message calls `dims`."""
    array = np.asarray(value, dtype=np.float64)
    try:
        return np.broadcast_to(array.reshape(()) if array.size == 1 else array, shape)
    except ValueError:
        wanted = f"one number or an array of shape {shape}, with axes ({', '.join(dims)})" if shape else "one number"
        raise InputError(f"{name} has shape {array.shape}: give {wanted}.") from None
