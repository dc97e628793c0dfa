"""Any pandas index as plain data and back, so that a loaded fit has the user's own dates."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


def encode(index: pd.Index) -> dict[str, Any]:
    name = None if index.name is None else str(index.name)
    if isinstance(index, pd.MultiIndex):
        return {"kind": "levels", "levels": [encode(index.get_level_values(level)) for level in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "name": name, "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "name": name, "values": index.asi8.tolist(), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        freq = (
            index.freqstr
            if index.freq is not None and index.freq == pd.tseries.frequencies.to_offset(index.freqstr)
            else None
        )
        return {
            "kind": "datetime",
            "name": name,
            "values": index.asi8.tolist(),
            "unit": index.unit,
            "tz": zone,
            "freq": freq,
        }
    if isinstance(index, pd.TimedeltaIndex):
        return {"kind": "timedelta", "name": name, "values": index.asi8.tolist(), "unit": index.unit}
    if isinstance(index, pd.CategoricalIndex):
        return {
            "kind": "categorical",
            "name": name,
            "values": index.codes.tolist(),
            "categories": encode(index.categories),
            "ordered": bool(index.ordered),
        }
    if isinstance(index, pd.IntervalIndex):
        return {
            "kind": "interval",
            "name": name,
            "left": encode(index.left),
            "right": encode(index.right),
            "closed": index.closed,
        }
    if index.inferred_type == "date":
        return {"kind": "date", "name": name, "values": [day.isoformat() for day in index]}
    values = [value if isinstance(value, str | int | float) else str(value) for value in index.tolist()]
    return {"kind": "plain", "name": name, "values": values}


def decode(stored: dict[str, Any]) -> pd.Index:
    values = stored.get("values", [])
    match stored["kind"]:
        case "levels":
            return pd.MultiIndex.from_arrays([decode(level) for level in stored["levels"]])
        case "range":
            index = pd.RangeIndex(*values)
        case "period":
            index = pd.PeriodIndex.from_ordinals(values, freq=stored["freq"])
        case "datetime":
            index = pd.DatetimeIndex(np.array(values, f"datetime64[{stored['unit']}]"))
            index = index.tz_localize("UTC").tz_convert(stored["tz"]) if stored["tz"] else index
            index = pd.DatetimeIndex(index, freq=stored["freq"])
        case "timedelta":
            index = pd.TimedeltaIndex(np.array(values, f"timedelta64[{stored['unit']}]"))
        case "categorical":
            index = pd.CategoricalIndex(
                pd.Categorical.from_codes(values, decode(stored["categories"]), stored["ordered"])
            )
        case "interval":
            index = pd.IntervalIndex.from_arrays(decode(stored["left"]), decode(stored["right"]), stored["closed"])
        case "date":
            index = pd.Index([datetime.date.fromisoformat(day) for day in values])
        case _:
            index = pd.Index(values)
    return index.rename(stored["name"])
