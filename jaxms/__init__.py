"""Bayesian Markov-switching time-series models in JAX, by Gibbs sampling with hundreds of chains at once."""

import ast
import importlib
from pathlib import Path
from typing import Any

from jaxms import process as process

# The stub beside this file lists the public names. Each is imported when it is first used, so that a program waits
# only for what it needs.
_STUB = ast.parse(Path(__file__).with_suffix(".pyi").read_bytes())
_HOMES = {name.name: line.module for line in _STUB.body if isinstance(line, ast.ImportFrom) for name in line.names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    value: Any
    if _HOMES.get(name) == "jaxms":
        value = importlib.import_module(f"jaxms.{name}")
    elif name in _HOMES:
        value = getattr(importlib.import_module(_HOMES[name]), name)
    elif name == "__version__":
        value = importlib.import_module("importlib.metadata").version("jaxms")
    else:
        raise AttributeError(f"module 'jaxms' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
