"""All that a compiled program depends on, as text. Two programs with the same fingerprint are the same program."""

import dataclasses
import functools
import hashlib
import os
import platform
import re
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from jaxms.process import IMPORTED_AT

PACKAGE = Path(__file__).parents[1]
_PLAIN = (str, int, float, bool, bytes, type(None))
_BUILT_IN = (tuple, list, dict, type(None))
_IRRELEVANT = ("cache", "log", "debug_key", "dump", "traceback")  # parts of the names of JAX's settings


class ForeignCodeError(Exception):
    """The value involves code from outside jaxms, whose source does not say all that it does."""


def describe(value: Any) -> str:
    """Of a static value or the structure of a tree. Code is named, and `source` stands for what it does."""
    if type(value) in _PLAIN or isinstance(value, np.generic | np.dtype):
        return repr(value)
    if isinstance(value, type | types.FunctionType):
        own = value.__module__.partition(".")[0] == "jaxms" and "<" not in value.__qualname__
        if not (own or value in _BUILT_IN):
            raise ForeignCodeError
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return f"({describe(value.node_data())}: {describe(value.children())})"
    if hasattr(value, "fingerprint"):  # a user's function, which is known by its trace
        if value.fingerprint is None:
            raise ForeignCodeError
        return value.fingerprint
    if isinstance(value, Mapping):
        parts = list(value.items())
    elif isinstance(value, tuple | list):
        parts = list(value)
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        raise ForeignCodeError
    return f"{describe(type(value))}({', '.join(map(describe, parts))})"


@functools.cache
def _source_files() -> list[Path]:
    return sorted(PACKAGE.rglob("*.py"))


def source_is_loaded() -> bool:
    """Whether the files on disk are still those that this process runs, which an upgrade under its feet ends."""
    try:
        changed = [path.stat().st_ctime for path in _source_files()]
    except OSError:
        return False
    return bool(changed) and max(changed) < IMPORTED_AT


@functools.cache
def source() -> str:
    """A digest of jaxms's own code."""
    digest = hashlib.sha256()
    for path in _source_files():
        digest.update(str(path.relative_to(PACKAGE)).encode() + path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _processor() -> str:
    """A program may use any instruction of the CPU that compiled it, and a home folder may serve several CPUs."""
    info = Path("/proc/cpuinfo")
    if not info.exists():
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    first = info.read_text().partition("\n\n")[0].splitlines()
    return str([line for line in first if line.startswith(("flags", "Features", "model", "CPU part", "isa"))])


def settings() -> tuple[Any, ...]:
    """Those of JAX's settings, in this thread, that can change a program."""
    return tuple(str(getattr(jax.config, name)) for name in _setting_names())


@functools.cache
def _setting_names() -> list[str]:
    names = sorted(name for name in jax.config.values if hasattr(jax.config, name))
    return [name for name in names if not any(part in name for part in _IRRELEVANT)]


def kind_of(device: Any) -> tuple[str, str]:
    """Devices of one kind run the same programs."""
    return device.platform, device.device_kind


def of_lowered(lowered: Any, arguments: int) -> str | None:
    """A program's text, and the large constants that JAX leaves out of it. None if those cannot all be found."""
    text = lowered.as_text()
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    heading = re.search(r"@main\(.*", text)
    if heading is None or heading[0].count("%arg") != arguments + len(constants):
        return None
    try:
        return text + "".join(hashlib.sha256(np.asarray(constant).tobytes()).hexdigest() for constant in constants)
    except TypeError:  # NumPy cannot read typed keys
        return None


def machine(device: Any) -> str:
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__)
    hardware = (*kind_of(device), device.client.platform_version, _processor())
    return repr((versions, os.environ.get("XLA_FLAGS"), hardware))
