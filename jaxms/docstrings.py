"""The documentation of arguments that several verbs share, written once."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Verb = TypeVar("Verb", bound=Callable[..., Any])

_ENTRY = re.compile(r"^ {4}(\w[\w, ]*): (.*(?:\n {8}.*)*)", re.MULTILINE)
_SHARED = {
    "model": "The model, such as `SwitchingRegression()`.",
    "y": "A series, or a table for a model of several. NaN marks a missing value.",
    "exog": "Covariates of the equation. Labelled ones are aligned with y by their labels.",
    "transition_exog": "Covariates of `Logistic` transitions. The row of date t governs the move into t.",
    "seasons": "A label for each observation, for a seasonal model that does not read its seasons from the dates.",
    "known_regimes": "Where regimes are known: a dict or Series by date, an array with NaN, or those by process.",
    "sequences": "To pool several sequences: a label for each row, or the name of an index level or column.",
    "chains": "How many chains to run.",
    "warmup": "The iterations that each chain runs before it keeps any.",
    "draws": "How many draws each chain keeps.",
    "thin": "The iterations from one draw to the next.",
    "dtype": '"float64", or "float32" for devices that are slow at it. Results are float64 either way.',
    "progress": "Whether to show a bar in a terminal or notebook.",
    "checkpoint": "A folder to stream the results to. The same call goes on from it after any interruption.",
    "client": "A Dask client or a scheduler's address, to run the tiles on.",
    "tile": "How many chains one compiled program advances. By default it follows the device's memory.",
    "device": '"cpu", "gpu", or some of JAX\'s devices. By default `jax.default_device`, or else all that JAX has.',
}


def with_shared_arguments(verb: Verb) -> Verb:
    """Adds to a docstring each shared argument that the verb takes and does not describe itself, in their order."""
    text, returns, rest = inspect.cleandoc(verb.__doc__ or "").partition("\n\nReturns:")
    summary, _, own = text.partition("\n\nArgs:\n")
    order, entries = list(inspect.signature(verb).parameters), _ENTRY.findall(own)
    described = {name for names, _ in entries for name in names.split(", ")}
    entries += [(name, _SHARED[name]) for name in order if name in _SHARED and name not in described]
    entries.sort(key=lambda entry: order.index(entry[0].split(", ")[0]))
    lines = "\n".join(f"    {names}: {description}" for names, description in entries)
    verb.__doc__ = f"{summary}\n\nArgs:\n{lines}{returns}{rest}"
    return verb
