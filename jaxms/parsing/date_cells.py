"""A column of written dates as timestamps. A week, month, quarter or year becomes its first day."""

import datetime
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.parsing import date_forms, months, spelling
from jaxms.parsing.date_forms import Frequency
from jaxms.parsing.spelling import as_numpy, matching

# A date is its year, month and day, plus `micros`. An absolute one is `micros` after 1970 began. A week has its number
# for a month, and its weekday for a day.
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
_ABSOLUTE, _CALENDAR, EITHER_ORDER, PERIOD, WEEK, _IMPOSSIBLE = range(6)
_MINUTE, _DAY = 60 * 10**6, 86_400 * 10**6
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(?P<zone>Z|[-+]\d\d:?\d\d)?)?"
CLOCK = (
    r"^(?P<hour>\d\d?)(?:[:h]?(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]?\d(?:[.,]\d+)?))?)? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>(?:z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)$"
)


class Conventions(NamedTuple):
    """What a date's spelling leaves open."""

    dayfirst: bool | None = None  # 01/02/2020 is in February
    quarters: bool = False  # 1984:3 is a quarter, not a month
    weeks: str | None = None  # ISO weeks begin on Monday, and "mmwr" weeks on Sunday
    last_year: int | None = None  # that two digits can stand for; by default five years from now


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
    part = {name: _numbers(texts) for name, texts in groups.items() if name not in ("name", "dayname", "time")}
    found = np.zeros(len(part["year"]), FIELDS)
    found["frequency"], found["year"] = frequency, part["year"]
    kinds = {"first": EITHER_ORDER, "period": PERIOD, "week": WEEK}
    found["form"] = next((form for name, form in kinds.items() if name in part), _CALENDAR)
    found["month"] = next((part[name] for name in ("month", *kinds) if name in part), 1)
    found["day"] = next((part[name] for name in ("day", "second", "weekday") if name in part), 1)
    if "quarter" in part:
        found["month"] = 3 * part["quarter"] - 2
    if "half" in part:
        found["month"] = 6 * part["half"] - 5
    if "name" in groups:
        names = groups["name"].dictionary_encode()
        found["month"] = np.array([months.number(name) for name in names.dictionary.to_pylist()])[names.indices]
        found["frequency"][found["month"] == 0] = 0
    if "time" in groups:
        _add_times(groups["time"], found)
    return found


def _add_times(texts: pa.Array, found: np.ndarray) -> None:
    encoded = texts.dictionary_encode()  # the same times come round every day
    groups = _groups(encoded.dictionary, CLOCK)
    hours, half = _numbers(groups["hour"]), as_numpy(pc.utf8_slice_codeunits(groups["half"], 0, 1))
    possible = (hours < np.where(half == "", 24, 13)) & matching(encoded.dictionary, f"^$|{CLOCK}")
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "p"))
    seconds = _numbers(pc.replace_substring(groups["second"], ",", "."), "float64")
    micros = (60 * hours + _numbers(groups["minute"])) * _MINUTE + np.round(seconds * 1e6).astype(int)
    zones = (60 * _numbers(groups["hours"]) + _numbers(groups["minutes"])) * (1 - 2 * matching(groups["sign"], "-"))
    places = as_numpy(encoded.indices)
    found["micros"], found["zone"] = micros[places], zones[places]
    found["form"][~possible[places]] = _IMPOSSIBLE


def are_quarters(found: np.ndarray) -> bool:
    """1984:3 is a quarter if no such period is above 4."""
    return not (found["month"][found["form"] == PERIOD] > 4).any()


def frequencies(found: np.ndarray, conventions: Conventions) -> np.ndarray:
    return np.where((found["form"] == PERIOD) & conventions.quarters, np.int8(Frequency.QUARTERLY), found["frequency"])


def _full_years(years: np.ndarray, last: int | None) -> np.ndarray:
    """Two-digit years run on through the turn of a century, and end no later than the last."""
    years = years.astype(np.int32)
    if (short := years < 100).any():
        unwrapped = np.unwrap(years[short], period=100).astype(int)
        years[short] = unwrapped + ((last or datetime.date.today().year + 5) - unwrapped.max()) // 100 * 100
    return years


def _first_week(years: np.ndarray, weeks: str | None) -> np.ndarray:
    """Week 1 is the week of 4 January."""
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + np.timedelta64(3, "D")
    return np.busday_offset(fourth, 0, "backward", weekmask="Sun" if weeks == "mmwr" else "Mon")


def timestamps(found: np.ndarray, conventions: Conventions) -> pd.DatetimeIndex:
    """With NaT for a cell that is no date, or names a day that does not exist."""
    micros, wrong = found["micros"].copy(), (found["frequency"] == 0) | (found["form"] == _IMPOSSIBLE)
    if (relative := (found["form"] != _ABSOLUTE) & ~wrong).any():
        form, month, day = (found[name][relative] for name in ("form", "month", "day"))
        years = _full_years(found["year"][relative], conventions.last_year)
        swapped = (form == EITHER_ORDER) & bool(conventions.dayfirst)
        month, day = np.where(swapped, day, month).astype(np.int32), np.where(swapped, month, day)
        month = np.where((form == PERIOD) & conventions.quarters, 3 * month - 2, month)
        starts = (12 * (years - 1970) + month - 1).astype("datetime64[M]")
        days = starts.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
        exists = (month <= 12) & (days.astype("datetime64[M]") == starts)
        if (weekly := form == WEEK).any():
            since = (7 * (month[weekly] - 1) + day[weekly] - 1).astype("timedelta64[D]")
            days[weekly] = _first_week(years[weekly], conventions.weeks) + since
            exists[weekly] = days[weekly] < _first_week(years[weekly] + 1, conventions.weeks)
        wrong[relative] = ~exists | (month < 1)
        micros[relative] += days.astype(np.int64) * _DAY
    if found["zone"].any() and (micros % _DAY).any():  # daily data keep their local dates, and finer data go to UTC
        micros -= found["zone"].astype(np.int64) * _MINUTE
    stamps = micros.view("datetime64[us]")
    stamps[wrong] = np.datetime64("NaT", "us")
    return pd.DatetimeIndex(stamps, copy=False)


def fields_of(texts: Iterable[str]) -> np.ndarray:
    block = pc.utf8_trim_whitespace(pa.array(np.asarray(texts, object), pa.string()))
    return fields([block], len(block))
