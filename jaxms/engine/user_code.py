"""A digest of what a user's own classes and functions do, by which a checkpoint knows that they were edited.

It follows the code to the functions, classes and values that it names. Comments, docstrings, line numbers and file
names do not count, and neither does the code of jaxms or of installed libraries.
"""

import datetime
import dis
import enum
import functools
import hashlib
import numbers
import sys
import types
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

PYTHON = sys.implementation.cache_tag  # digests are of bytecode, so they compare within one version of Python only
_LITERAL = (str, bytes, numbers.Number, np.generic, np.dtype, enum.Enum, PurePath, datetime.date, range, slice)
_WRAPPED = ("__wrapped__", "__func__", "fget", "func", "fun")  # where decorators keep the function


def digest(values: Sequence[Any]) -> str | None:
    """Of these classes, functions or instances. None if they are all jaxms's own."""
    homes = {_package(value.__module__) for value in values} - {"jaxms"}
    reader = _Reader(homes)
    text = reader.text(values)
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest() if reader.met_own_code else None


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname == "KW_NAMES":  # `dis` does not look these up in Python 3.11
            yield instruction.opname, code.co_consts[instruction.arg or 0]
        else:
            yield instruction.opname, instruction.argval


class _Reader:
    def __init__(self, homes: set[str]) -> None:
        self._homes, self.met_own_code = homes, False
        self._seen: dict[int, Any] = {}

    def _is_own(self, module: str | None) -> bool:
        package = _package(module)
        path = PurePath(getattr(sys.modules.get(package), "__file__", None) or "")
        installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        return package in self._homes or not (installed or package in ("jaxms", *sys.stdlib_module_names))

    def text(self, value: Any) -> str:
        if value is None or isinstance(value, _LITERAL):
            return repr(value)
        if isinstance(value, set | frozenset):
            return str(sorted(map(self.text, value)))
        if isinstance(value, tuple):
            return f"({', '.join(map(self.text, value))})"
        if id(value) in self._seen:
            return f"<{list(self._seen).index(id(value))}>"
        self._seen[id(value)] = value  # which keeps its id from being used again
        return self.text(tuple(self._parts(value)))

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, type):
            yield from self._class(value)
        elif isinstance(value, types.FunctionType) and self._is_own(value.__globals__.get("__name__")):
            yield from self._function(value)
        elif isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, list | Mapping):
            yield from value.items() if isinstance(value, Mapping) else value
        elif hasattr(type(value), "__array__"):
            is_key = str(getattr(value, "dtype", "")).startswith("key")
            array = np.asarray(repr(value) if is_key else value)
            yield array.tolist() if array.dtype == object else (array.shape, hashlib.sha256(array.tobytes()).digest())
        else:
            yield type(value), getattr(value, "__name__", None)
            if callable(value) or hasattr(value, "__get__"):
                yield from (getattr(value, name, None) for name in (*_WRAPPED, "__self__"))
            if isinstance(value, functools.partial):
                yield value.args, value.keywords
            elif hasattr(value, "__dataclass_fields__"):
                yield from (getattr(value, name, None) for name in value.__dataclass_fields__)
            elif isinstance(value, types.SimpleNamespace) or self._is_own(type(value).__module__):
                yield getattr(value, "__dict__", None)

    def _class(self, kind: type) -> Iterator[Any]:
        yield kind.__name__
        if self._is_own(kind.__module__):
            self.met_own_code = True
            yield kind.__bases__
            for name, member in sorted(vars(kind).items()):
                is_bookkeeping = name.startswith(("__", "_abc_")) and not isinstance(member, types.FunctionType)
                if not is_bookkeeping:
                    yield name, member

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        self.met_own_code = True
        instructions = tuple(_instructions(function.__code__))
        yield instructions, function.__defaults__, function.__kwdefaults__
        named = [cell.cell_contents for cell in function.__closure__ or () if "empty" not in repr(cell)]
        named += [function.__globals__.get(name) for operation, name in instructions if operation == "LOAD_GLOBAL"]
        attributes = dict.fromkeys(name for operation, name in instructions if operation.endswith(("ATTR", "METHOD")))
        opened = []
        for value in named:  # it grows by what is read from the user's own modules
            yield value
            if isinstance(value, types.ModuleType) and self._is_own(value.__name__) and value not in opened:
                opened.append(value)
                named += [vars(value)[name] for name in attributes if name in vars(value)]
