"""Labels that are dates written as text, and the `strftime` pattern that writes further dates in the same form."""

import calendar
import re
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxms.parsing import date_cells, date_forms
from jaxms.parsing.date_cells import Conventions
from jaxms.parsing.date_forms import Frequency

Dates: TypeAlias = pd.DatetimeIndex | pd.PeriodIndex

# Weeks and halves stay mere labels: no option says how weeks are counted, and pandas has no period for halves.
_PERIODS = {Frequency.YEARLY: "Y", Frequency.QUARTERLY: "Q", Frequency.MONTHLY: "M", Frequency.DAILY: None}
_LAST_YEAR = 2068  # as for `strptime`, since labels may date a forecast
_ONE_DIGIT_MONTH = r"^\s*([1-9]\.\d{4})\s*$"  # as a label 4.1970 is April, though in a file's cell it is a number
_PAST_MICROSECONDS = r"(:\d\d[.,]\d{6})(\d{1,3})\d*"


class TextDates(NamedTuple):
    dates: Dates
    pattern: str
    doubtful: bool = False  # another pattern gives other dates, which are in order too


def parse(texts: pd.Index, preferred: str | None = None) -> TextDates | None:
    """If all the labels are dates. Of two ways to read them, the `preferred` pattern's or the more regular."""
    found = alternatives(texts, preferred)
    if not found:
        return None
    best = min(found, key=_irregularity)
    return best._replace(doubtful=any(_in_order(other.dates) and not other.dates.equals(best.dates) for other in found))


def alternatives(texts: pd.Index, preferred: str | None = None) -> list[TextDates]:
    """Each way to read all the labels, or the `preferred` way alone if it will do."""
    if texts.hasnans or not date_forms.frequency_of(_as_cells(texts[:1])[0][0].strip()):
        return []
    texts, nanoseconds = _as_cells(texts)
    found = date_cells.fields_of(texts)
    if found["frequency"].min() != found["frequency"].max() or found["frequency"][0] not in _PERIODS:
        return []
    model = texts[texts.astype(object).str.len().argmax()].strip()  # "May" does not show whether months are cut short
    ways = [Conventions()]
    if (found["form"] == date_cells.EITHER_ORDER).any():
        dotted = bool(re.match(r"\d\d?\.", model))
        ways = [Conventions(dayfirst=dotted), Conventions(dayfirst=not dotted)]
    elif (found["form"] == date_cells.PERIOD).all():
        ways = [Conventions(quarters=True), Conventions()]
    each = (_read(found, nanoseconds, model, way._replace(last_year=_LAST_YEAR)) for way in ways)
    readings = [reading for reading in each if reading]
    return [reading for reading in readings if reading.pattern == preferred] or readings


def _as_cells(texts: pd.Index) -> tuple[pd.Index, pd.TimedeltaIndex | None]:
    """The labels as `date_cells` reads them, which is to the microsecond, and any nanoseconds beyond that."""
    texts = texts.astype("string[pyarrow]").str.replace(_ONE_DIGIT_MONTH, r"0\1", regex=True)
    cells = texts.str.replace(_PAST_MICROSECONDS, r"\1", regex=True)
    if cells.equals(texts):
        return cells, None
    digits = texts.str.extract(_PAST_MICROSECONDS)[1].fillna("").str.ljust(3, "0")
    return cells, pd.to_timedelta(digits.to_numpy(int), "ns")


def _timestamps(found: np.ndarray, nanoseconds: pd.TimedeltaIndex | None, conventions: Conventions) -> pd.DatetimeIndex:
    stamps = date_cells.timestamps(found, conventions)
    return stamps if nanoseconds is None else stamps + nanoseconds


def _read(
    found: np.ndarray, nanoseconds: pd.TimedeltaIndex | None, model: str, conventions: Conventions
) -> TextDates | None:
    stamps, pattern = _timestamps(found, nanoseconds, conventions), _pattern(model, conventions)
    if stamps.hasnans or pattern is None:
        return None
    if period := _PERIODS[date_cells.frequencies(found, conventions)[0]]:
        return TextDates(stamps.to_period(period), pattern)
    return TextDates(
        stamps.tz_localize("UTC") if "%z" in pattern.lower() and not stamps.is_normalized else stamps, pattern
    )


def _pattern(text: str, conventions: Conventions) -> str | None:
    """The text with a directive in place of each of its parts. None for a mere code, such as "set10" or "dec10"."""
    tidied = date_forms.text_of(text)
    if (form := date_forms.form_of(tidied)) is None:
        return None
    text, part = text if text.lower() == tidied else tidied, form[1].groupdict("")
    directives = {
        "year": "%Y" if len(part["year"]) == 4 else "%y",
        "quarter": "%q",
        "period": "%q" if conventions.quarters else "%m",
        "month": "%m",
        "name": "%B" if len(part.get("name", "")) > 3 else "%b",
        "day": "%d",
        "dayname": "%A" if len(part.get("dayname", "")) > 3 else "%a",
        "first": "%d" if conventions.dayfirst else "%m",
        "second": "%m" if conventions.dayfirst else "%d",
        "time": _clock_pattern(part.get("time", "")),
    }
    pattern = re.sub("%d(st|nd|rd|th|er)", "%d", _replaced(text, form[1], directives))
    is_code = "name" in part and "%y" in pattern and "%d" not in pattern
    if is_code and re.fullmatch("%[bB][- ]%y", pattern):
        is_code = part["name"][:3].title() not in calendar.month_abbr
    return None if is_code or "week" in part else pattern


def _clock_pattern(text: str) -> str:
    if (match := re.match(date_cells.CLOCK, text)) is None:
        return ""
    second = "%S.%f" if len(match["second"] or "") > 2 else "%S"
    directives = {"hour": "%I" if match["half"] else "%H", "minute": "%M", "second": second, "half": "%p"}
    directives["zone"] = "%Z" if match["zone"] in ("utc", "gmt") else "%z"
    return _replaced(text, match, directives)


def _replaced(text: str, match: re.Match[str], directives: dict[str, str]) -> str:
    present = [name for name in directives if match.groupdict().get(name)]
    for name in sorted(present, key=match.start, reverse=True):
        text = text[: match.start(name)] + directives[name] + text[match.end(name) :]
    return text


def _in_order(dates: Dates) -> bool:
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def _irregularity(reading: TextDates) -> tuple[bool, float]:
    """Tells 01/02/2020 with the day first from the same with the month first: only one runs on evenly."""
    steps = np.abs(np.diff(reading.dates.asi8))
    return not _in_order(reading.dates), float(steps.max() / max(steps.min(), 1)) if len(steps) else 1.0


def one_by_one(texts: pd.Index) -> pd.DatetimeIndex:
    """Each label in whatever form it has, with NaT for those that are no date."""
    cells, nanoseconds = _as_cells(texts.fillna(""))
    return _timestamps(date_cells.fields_of(cells), nanoseconds, Conventions(last_year=_LAST_YEAR))


def write(dates: Dates, pattern: str) -> pd.Index:
    if "%z" in pattern and dates.tz is None:
        pattern = pattern.replace("%z", "").strip()
    return pd.Index(dates.strftime(pattern))
