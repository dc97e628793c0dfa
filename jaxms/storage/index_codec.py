"""Any pandas index as plain data and back, so that a loaded fit has the user's own dates."""

import contextlib
import datetime
import decimal
import fractions
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxms.storage.calendar_codec import encode_frequency, in_zone, with_frequency, zone_name

# The types of label that their own text gives back.
_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "fraction": (fractions.Fraction, fractions.Fraction),
    "uuid": (uuid.UUID, uuid.UUID),
}


def encode(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"kind": "levels", "levels": [encode(index.get_level_values(level)) for level in range(index.nlevels)]}
    return {"name": _encode_label(index.name), **_encode_values(index)}


def _encode_values(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "values": index.asi8.tolist(), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        ticks = {"values": index.asi8.tolist(), "unit": index.unit, **encode_frequency(index.freq)}
        if isinstance(index, pd.TimedeltaIndex):
            return {"kind": "timedelta", **ticks}
        return {"kind": "datetime", "tz": zone_name(index), **ticks}
    if isinstance(index, pd.CategoricalIndex):
        categories = {"categories": encode(index.categories), "ordered": bool(index.ordered)}
        return {"kind": "categorical", "values": index.codes.tolist(), **categories}
    if isinstance(index, pd.IntervalIndex):
        return {"kind": "interval", "left": encode(index.left), "right": encode(index.right), "closed": index.closed}
    return {"kind": "plain", "values": [_encode_label(label) for label in index], "dtype": str(index.dtype)}


def _encode_label(label: Any) -> Any:
    """Itself if JSON has its type, and otherwise a table that names the type. An unknown type becomes text."""
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    elif isinstance(label, np.generic):
        label = label.item()
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, str | int | float | None):
        return label
    if isinstance(label, tuple):
        return {"tuple": [_encode_label(part) for part in label]}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    if isinstance(label, datetime.datetime | pd.Period | pd.Interval):
        return {"only": _encode_values(pd.Index([label]))}
    for name, (kind, _) in _FROM_TEXT.items():
        if isinstance(label, kind):
            return {name: str(label)}
    return str(label)


def _decode_label(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, value),) = stored.items()
    match kind:
        case "tuple":
            return tuple(map(_decode_label, value))
        case "bytes":
            return bytes.fromhex(value)
        case "only":
            return _decode_values(value)[0]
    return _FROM_TEXT[kind][1](value)


def decode(stored: dict[str, Any]) -> pd.Index:
    if stored["kind"] == "levels":
        return pd.MultiIndex.from_arrays([decode(level) for level in stored["levels"]])
    return _decode_values(stored).rename(_decode_label(stored["name"]))


def _decode_values(stored: dict[str, Any]) -> pd.Index:
    values = stored.get("values", [])
    match stored["kind"]:
        case "range":
            return pd.RangeIndex(*values)
        case "period":
            return pd.PeriodIndex.from_ordinals(values, freq=stored["freq"])
        case "datetime":
            instants = pd.DatetimeIndex(np.array(values, f"datetime64[{stored['unit']}]"))
            return with_frequency(in_zone(instants, stored["tz"]), stored)
        case "timedelta":
            return with_frequency(pd.TimedeltaIndex(np.array(values, f"timedelta64[{stored['unit']}]")), stored)
        case "categorical":
            categories = decode(stored["categories"])
            return pd.CategoricalIndex(pd.Categorical.from_codes(values, categories, stored["ordered"]))
        case "interval":
            return pd.IntervalIndex.from_arrays(decode(stored["left"]), decode(stored["right"]), stored["closed"])
        case "date":  # which only format 1 has
            return pd.Index([datetime.date.fromisoformat(day) for day in values])
    labels = [_decode_label(value) for value in values]
    with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):  # as for Arrow's, without it
        return pd.Index(labels, dtype=stored.get("dtype"), tupleize_cols=False)
    return pd.Index(labels, tupleize_cols=False)
