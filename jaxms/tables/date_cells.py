"""A column of written dates as timestamps. A week, month, quarter or year becomes its first day."""

import datetime
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
from jaxms.inputs import dates
from jaxms.tables import date_forms, months, notes, spelling
from jaxms.tables.cells import as_numpy, matching
from jaxms.tables.date_forms import Frequency

Locate = Callable[[int], tuple[int, str]]  # the line and the text of the date at a position

# A date is its year, month and day, plus `micros`. An absolute one is `micros` after 1970 began.
FIELDS = np.dtype(
    [
        ("frequency", "i1"),
        ("year", "i2"),
        ("month", "i1"),
        ("day", "i1"),
        ("form", "i1"),
        ("zone", "i2"),  # minutes ahead of UTC
        ("micros", "i8"),
    ]
)
_ABSOLUTE, _CALENDAR, _EITHER_ORDER, _PERIOD, _IMPOSSIBLE = range(5)
_MINUTE, _DAY = 60 * 10**6, 86_400 * 10**6
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(?P<zone>Z|[-+]\d\d:?\d\d)?)?"
_CLOCK = (
    r"^(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]?\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)


def fields(blocks: Iterable[pa.Array], count: int) -> np.ndarray:
    """The parts of each date, as `FIELDS`. The frequency is 0 where a cell is no date."""
    found, start = np.zeros(count, FIELDS), 0
    for block in blocks:
        own = found[start : start + len(block)]
        _read_iso(block, own)
        _read_forms(block, own)
        start += len(block)
    return found


def _read_iso(texts: pa.Array, found: np.ndarray) -> None:
    """The commonest forms by Arrow's own parser, which is many times faster than taking them apart.

    It is given the cells that are as long as the middle one. If it refuses any, the general forms take them all.
    """
    model = re.fullmatch(_ISO, texts[len(texts) // 2].as_py() if len(texts) else "")
    if model is None:
        return
    alike = as_numpy(pc.binary_length(texts)) == len(model[0])
    chosen = slice(None) if alike.all() else alike
    some = texts if alike.all() else texts.filter(alike)
    try:
        local = _micros(pc.utf8_slice_codeunits(some, 0, -len(model["zone"])) if model["zone"] else some)
        if model["zone"]:
            found["zone"][chosen] = (local - _micros(some, "UTC")) // _MINUTE
    except pa.ArrowInvalid:
        return
    found["micros"][chosen] = local
    found["frequency"][chosen] = Frequency.DAILY


def _micros(texts: pa.Array, zone: str | None = None) -> np.ndarray:
    return as_numpy(texts.cast(pa.timestamp("us", zone)).cast(pa.int64()))


def _read_forms(texts: pa.Array, found: np.ndarray) -> None:
    places = np.flatnonzero(found["frequency"] == 0)
    if not len(places):
        return
    texts = spelling.rewrite_all(pc.utf8_lower(spelling.tidy_all(texts.take(places))), date_forms.WORDING)
    left = matching(texts, r"\d")
    for frequency, pattern in date_forms.FORMS:
        if not left.any():
            return
        if (fits := left & matching(texts, pattern)).any():
            own = _from_groups(_groups(texts.filter(fits), pattern), frequency)
            found[places[fits]] = own
            left[fits] = own["frequency"] == 0


def _groups(texts: pa.Array, pattern: str) -> dict[str, pa.Array]:
    groups = pc.extract_regex(texts, pattern)
    return {field.name: array.fill_null("") for field, array in zip(groups.type, groups.flatten(), strict=True)}


def _numbers(texts: pa.Array, dtype: str = "int64") -> np.ndarray:
    return as_numpy(pc.utf8_lpad(texts, 1, "0").cast(dtype))


def _from_groups(groups: dict[str, pa.Array], frequency: Frequency) -> np.ndarray:
    part = {name: _numbers(texts) for name, texts in groups.items() if name not in ("name", "time")}
    found = np.zeros(len(part["year"]), FIELDS)
    found["frequency"], found["year"] = frequency, part["year"]
    found["form"] = _EITHER_ORDER if "first" in part else _PERIOD if "period" in part else _CALENDAR
    found["month"] = part.get("month", part.get("first", part.get("period", 1)))
    found["day"] = part.get("day", part.get("second", 1))
    if "quarter" in part:
        found["month"] = 3 * part["quarter"] - 2
    if "half" in part:
        found["month"] = 6 * part["half"] - 5
    if "name" in groups:
        names = groups["name"].dictionary_encode()
        found["month"] = np.array([months.number(name) for name in names.dictionary.to_pylist()])[names.indices]
        found["frequency"][found["month"] == 0] = 0
    if "week" in part:
        days = _first_monday(part["year"]) + 7 * (part["week"] - 1) + part.get("weekday", 1) - 1
        exists = (part["week"] > 0) & (days < _first_monday(part["year"] + 1))
        found["form"], found["micros"] = np.where(exists, _ABSOLUTE, _IMPOSSIBLE), days * _DAY
    if "time" in groups:
        _add_times(groups["time"], found)
    return found


def _first_monday(years: np.ndarray) -> np.ndarray:
    """In days from 1970, which began on a Thursday. ISO week 1 is the week of 4 January."""
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(int) + 3
    return fourth - (fourth + 3) % 7


def _add_times(texts: pa.Array, found: np.ndarray) -> None:
    encoded = texts.dictionary_encode()  # the same times come round every day
    groups = _groups(encoded.dictionary, _CLOCK)
    hours, half = _numbers(groups["hour"]), as_numpy(groups["half"])
    possible = (hours < np.where(half == "", 24, 13)) & matching(encoded.dictionary, f"^$|{_CLOCK}")
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "p"))
    seconds = _numbers(pc.replace_substring(groups["second"], ",", "."), "float64")
    micros = (60 * hours + _numbers(groups["minute"])) * _MINUTE + np.round(seconds * 1e6).astype(int)
    zones = (60 * _numbers(groups["hours"]) + _numbers(groups["minutes"])) * (1 - 2 * matching(groups["sign"], "-"))
    places = as_numpy(encoded.indices)
    found["micros"], found["zone"] = micros[places], zones[places]
    found["form"][~possible[places]] = _IMPOSSIBLE


def frequencies(found: np.ndarray) -> np.ndarray:
    """1984:3 is a quarter if no such period is above 4."""
    numbered = found["form"] == _PERIOD
    if (found["month"][numbered] > 4).any():
        return found["frequency"].copy()
    return np.where(numbered, np.int8(Frequency.QUARTERLY), found["frequency"])


def _full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years run on through the turn of a century, and end no more than five years from now."""
    years = years.astype(np.int32)
    if (short := years < 100).any():
        unwrapped = np.unwrap(years[short], period=100).astype(int)
        years[short] = unwrapped + (datetime.date.today().year + 5 - unwrapped.max()) // 100 * 100
    return years


def _build(found: np.ndarray, locate: Locate, dayfirst: bool) -> pd.DatetimeIndex:
    micros, form = found["micros"].copy(), found["form"]
    if (relative := form != _ABSOLUTE).any():
        swapped = (form == _EITHER_ORDER) & dayfirst
        month = np.where(swapped, found["day"], found["month"])
        day = np.where(swapped, found["month"], found["day"])
        month = np.where((form == _PERIOD) & (frequencies(found) == Frequency.QUARTERLY), 3 * month - 2, month)
        month, day = month[relative], day[relative]
        starts = (12 * (_full_years(found["year"][relative]) - 1970) + month - 1).astype("datetime64[M]")
        days = starts.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
        wrong = (month < 1) | (month > 12) | (days.astype("datetime64[M]") != starts) | (form[relative] == _IMPOSSIBLE)
        if wrong.any():
            position = np.flatnonzero(relative)[wrong.argmax()]
            line, text = locate(position)
            how = " with the day first" if swapped[position] else ""
            raise InputError(f"Line {line} has {text!r}, which is not a date{how}: correct it.")
        micros[relative] += days.astype(np.int64) * _DAY
    if found["zone"].any() and (micros % _DAY).any():  # daily data keep their local dates, and finer data go to UTC
        micros -= found["zone"].astype(np.int64) * _MINUTE
    return pd.DatetimeIndex(micros.view("datetime64[us]"), copy=False)


def is_regular(index: pd.DatetimeIndex) -> bool:
    if len(index) < 3 or not index.is_unique:
        return False
    ordered = index.sort_values()
    return bool(dates.month_step(ordered)) or dates.inferred_frequency(ordered) is not None


def timestamps(found: np.ndarray, locate: Locate, dayfirst: bool | None) -> pd.DatetimeIndex:
    either = found["form"] == _EITHER_ORDER
    if dayfirst is not None or not either.any():
        return _build(found, locate, bool(dayfirst))
    if (telling := either & (np.maximum(found["month"], found["day"]) > 12)).any():
        return _build(found, locate, found["month"][telling.argmax()] > 12)
    by_day, by_month = (_build(found, locate, choice) for choice in (True, False))
    if by_day.equals(by_month):
        return by_day
    line, text = locate(int(np.argmax(by_day != by_month)))
    doubt = f"Line {line} has the date {text!r}, which could have the day or the month first."
    if by_day.year.nunique() < 3 or is_regular(by_day) == is_regular(by_month):
        raise InputError(f"{doubt} Give dayfirst=True or dayfirst=False.")
    first = "day" if is_regular(by_day) else "month"
    notes.warn(
        f"{doubt} Only with the {first} first is the series regular, so it was read that way; dayfirst= overrides this."
    )
    return by_day if first == "day" else by_month
