"""The base of models, priors and transitions: immutable values that convert to plain data and back."""

import dataclasses
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from jaxms.errors import InputError, suggestion

Value = TypeVar("Value")


class FrozenMap(Mapping[str, Value]):
    """A dictionary that cannot change, and so can be hashed."""

    def __init__(self, items: Mapping[str, Value] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def frozen_numbers(array: np.ndarray) -> Any:
    """A float, or nested tuples of floats, with None for NaN so that equal arrays compare equal."""
    if array.ndim:
        return tuple(frozen_numbers(row) for row in array)
    return None if math.isnan(array) else float(array)


@dataclasses.dataclass(frozen=True)
class Spec:
    """Subclasses are frozen dataclasses. Their plain form is a table of their fields, with the class under "type"."""

    _classes: ClassVar[dict[str, type["Spec"]]] = {}

    def __init_subclass__(cls) -> None:
        Spec._classes[cls.__name__] = cls
        if "__repr__" not in vars(cls):  # or the dataclass decorator would write its own
            cls.__repr__ = Spec.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        given = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in given if value is not None)})"

    def _set(self, name: str, value: Any) -> None:
        """Stores the checked form of a field. For `__post_init__` only."""
        object.__setattr__(self, name, value)

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)


def to_plain(value: Any) -> Any:
    """What JSON can hold."""
    if isinstance(value, Spec):
        fields = {field.name: to_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, **fields}
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    return [to_plain(item) for item in value] if isinstance(value, tuple | list) else value


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    fields = {key: from_plain(item) for key, item in value.items()}
    if not isinstance(name := fields.get("type"), str):
        return fields
    del fields["type"]
    known = sorted(key for key, kind in Spec._classes.items() if not (inspect.isabstract(kind) or key == "Prior"))
    if name not in known:
        raise InputError(f"type={name!r} is not known. {suggestion(name, known)}")
    declared = dataclasses.fields(Spec._classes[name])
    for key in fields.keys() - {field.name for field in declared}:
        raise InputError(f"{name} has no argument {key!r}. {suggestion(key, [field.name for field in declared])}")
    for field in declared:
        if field.name not in fields and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{name} needs a value for {field.name!r}.")
    return Spec._classes[name](**fields)
