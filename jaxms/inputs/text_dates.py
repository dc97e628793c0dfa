"""Labels that are dates written as text, such as "2020-01-31", "31/01/2020", "Jan 2020" or "1984Q4"."""

import re
import warnings
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

Dates: TypeAlias = pd.DatetimeIndex | pd.PeriodIndex

YEAR = r"(?<!\d)(1[5-9]\d\d|2[01]\d\d)(?!\d)"
_QUARTER = re.compile(r"\d{4}[-/:. _]?[Qq][1-4]|[Qq][1-4][-/ _]?\d{4}|[1-4][Qq][-/ ]?\d{4}|\d{4}:[1-4]")
_MONTHS = ("%Y-%m", "%Y/%m", "%YM%m", "%Ym%m", "%Y-M%m", "%Y:%m", "%Y%m", "%m/%Y", "%m-%Y", "%m.%Y")
_NAMED_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y %b", "%Y-%b", "%Y %B", "%b-%y", "%b %y")
_DAYS = ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%d %b %y", "%d%b%Y", "%b %d, %Y", "%d %b %Y", "%d-%b-%Y")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_TWELVE_HOURS = re.compile(r" \d\d?:\d\d(:\d\d)? [AP]M$")
_CENTURY = 100
_PLAUSIBLE_YEARS = (1000, 2999)


class TextDates(NamedTuple):
    dates: Dates
    pattern: str  # for `strftime`
    doubtful: bool = False  # another pattern gives other dates, which are in order too


def parse(texts: pd.Index, preferred: str | None = None) -> TextDates | None:
    """The dates, if one pattern reads all the labels. Where several do, the `preferred` one or the most regular."""
    found = alternatives(texts, preferred)
    if not found:
        return None
    best = min(found, key=_irregularity)
    rivals = [other for other in found if _in_order(other.dates) and not other.dates.equals(best.dates)]
    return best._replace(doubtful=bool(rivals))


def alternatives(texts: pd.Index, preferred: str | None = None) -> list[TextDates]:
    """Each way to read all the labels, or the `preferred` way alone if it will do."""
    texts = pd.Index(texts.astype(object).str.strip())
    if texts.hasnans or not re.search(r"\d\d", texts[0]):
        return []
    if preferred and (dates := _with_pattern(texts, preferred)) is not None:
        return [TextDates(dates, preferred)]
    found = []
    for pattern in _patterns(texts[0]):
        if (dates := _with_pattern(texts, pattern)) is not None:
            found.append(TextDates(dates, pattern))
    if not found and _ISO.match(texts[0]) and (dates := _with_pattern(texts, "ISO8601")) is not None:
        found.append(TextDates(dates, "%Y-%m-%d %H:%M:%S"))  # their precision varies
    return found


def _patterns(first: str) -> list[str]:
    if re.fullmatch(YEAR, first):
        return ["%Y"]
    if first.isdigit() and not re.fullmatch(YEAR, first[:4]):
        return []
    patterns = [pattern for pattern in (*_MONTHS, *_NAMED_MONTHS, *_DAYS) if _reads(pattern, first)]
    if _QUARTER.fullmatch(first):
        return [re.sub("[1-4]", "%q", re.sub(r"\d{4}", "%Y", first)), *patterns]
    # A date that starts with its year never has the day next.
    for dayfirst in (False,) if re.match(r"\d{4}", first) else (False, True):
        with warnings.catch_warnings(action="ignore"):  # pandas says when a date overrules dayfirst
            guess = guess_datetime_format(first, dayfirst=dayfirst)
        if guess and "%d" in guess and "%Y" in guess:
            patterns.append(guess)
    if clock := _TWELVE_HOURS.search(first):  # which pandas does not always recognise
        time = " %I:%M:%S %p" if clock[1] else " %I:%M %p"
        patterns += [day + time for day in _patterns(first[: clock.start()])]
    return list(dict.fromkeys(patterns))


def _reads(pattern: str, text: str) -> bool:
    try:
        return pd.Timestamp(pd.to_datetime(text, format=pattern)).year >= _PLAUSIBLE_YEARS[0]
    except ValueError:
        return False


def _with_pattern(texts: pd.Index, pattern: str) -> Dates | None:
    if "%q" in pattern:
        return _quarters(texts, pattern)
    if texts[0].isdigit() and texts.str.len().nunique() > 1:
        return None
    try:
        stamps = _stamps(texts, pattern)
    except ValueError:
        return None
    if stamps.hasnans or stamps.year.min() < _PLAUSIBLE_YEARS[0] or stamps.year.max() > _PLAUSIBLE_YEARS[1]:
        return None
    if "%y" in pattern:
        stamps = _through_centuries(stamps)
    if pattern == "ISO8601" or "%d" in pattern:
        return stamps
    return stamps.to_period("Y" if pattern == "%Y" else "M")


def _stamps(texts: pd.Index, pattern: str) -> pd.DatetimeIndex:
    """Offsets change with summer time, so daily data keep their local dates and finer data go to UTC."""
    if "%z" not in pattern:
        return pd.to_datetime(texts, format=pattern)
    instants = pd.to_datetime(texts, format=pattern, utc=True)
    local = pd.to_datetime(texts, format=pattern.replace("%z", "").strip(), exact=False)
    return local if local.is_normalized else instants


def _quarters(texts: pd.Index, pattern: str) -> pd.PeriodIndex | None:
    form = re.escape(pattern).replace("%Y", r"(?P<year>\d{4})").replace("%q", "(?P<quarter>[1-4])")
    parts = texts.str.extract(f"^{form}$")
    if parts.isna().any(axis=None):
        return None
    return pd.PeriodIndex(parts["year"] + "Q" + parts["quarter"], freq="Q")


def _through_centuries(stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """`strptime` puts "68" a century after "69". Here, two-digit years run on from one another."""
    years = np.unwrap(stamps.year.to_numpy(), period=_CENTURY).astype(int)
    years += stamps.year[years.argmax()] - years.max()
    if (years == stamps.year).all():
        return stamps
    shifts = (years - stamps.year).tolist()
    return pd.DatetimeIndex([stamp + pd.DateOffset(years=shift) for stamp, shift in zip(stamps, shifts, strict=True)])


def _in_order(dates: Dates) -> bool:
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def _irregularity(reading: TextDates) -> tuple[bool, float]:
    """Tells 01/02/2020 with the day first from the same with the month first: only one runs on evenly."""
    steps = np.abs(np.diff(reading.dates.asi8))
    return not _in_order(reading.dates), float(steps.max() / max(steps.min(), 1)) if len(steps) else 1.0


def one_by_one(texts: pd.Index) -> pd.DatetimeIndex:
    """Each label in whatever form it has, with NaT for those that are no date. Times with a zone go to UTC."""
    with_year = texts.where(texts.astype(object).str.count(YEAR) > 0)
    with warnings.catch_warnings(action="ignore"):  # pandas has doubts about odd labels
        return pd.to_datetime(with_year, format="mixed", errors="coerce", utc=True).tz_localize(None)


def write(dates: Dates, pattern: str) -> pd.Index:
    if "%z" in pattern and dates.tz is None:
        pattern = pattern.replace("%z", "").strip()
    return pd.Index(dates.strftime(pattern))
