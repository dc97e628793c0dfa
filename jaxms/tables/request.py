"""What the caller asked to have read."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from jaxms.errors import InputError
from jaxms.parsing.spelling import shown

Key: TypeAlias = str | int | tuple[str, ...]  # a heading, a position, or one heading from each of several rows


class ColumnNotFoundError(InputError):
    """Another sheet or encoding may have it."""


@dataclasses.dataclass(frozen=True)
class Request:
    columns: list[Key] | None
    date: list[Key] | None
    date_format: str | None
    missing: list[str]
    where: dict[str, str]
    labels: bool
    as_tuple: bool  # the columns came as a tuple, so they may well be the headings of one
    sequences: str | int | None = None


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def keys(option: str, value: Any) -> list[Key] | None:
    if value is None:
        return None
    found: list[Key] = []
    for key in listed(value):
        if isinstance(key, bool) or not isinstance(key, str | numbers.Real | tuple | list) or key in ((), []):
            raise InputError(f"{option}={value!r} is not valid: give headings or positions.")
        if isinstance(key, tuple | list):
            found.append(tuple(map(str, key)))
        else:
            found.append(int(key) if isinstance(key, numbers.Integral) else str(key))
    if len(set(found)) < len(found) or (not found and option == "column"):
        raise InputError(f"{option}={value!r} is not valid: name one or more columns, each once.")
    return found


def conditions(where: Any) -> dict[str, str]:
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(isinstance(value, str | numbers.Real) for value in where.values()):
        raise InputError(f"where={where!r} is not valid: give one value for each heading, as in {{'country': 'FR'}}.")
    return {str(name): shown(value if isinstance(value, str) else float(value)) for name, value in where.items()}
