"""Dates as people write them. A month, quarter or year becomes its first day."""

import datetime
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxms.errors import InputError
from jaxms.inputs import dates
from jaxms.tables.cells import Cell
from jaxms.tables.numbers import tidy

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?"
_YEAR, _ANY_YEAR, _DAY = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY, _TIME = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?", r"(?:,?[ t](?P<time>\d\d?:\d\d.*))?"
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"{_YEAR}(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?(?P<day>\d\d?)\.?{_TIME}",
        rf"{_WEEKDAY}(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_ANY_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_MONTH}[-/, ]*{_ANY_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_MONTH}[- ]{_DAY}[-, ]+{_ANY_YEAR}{_TIME}",
        rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}",
        rf"{_YEAR}年(?P<month>\d\d?)月(?:(?P<day>\d\d?)日)?",
        rf"{_ANY_YEAR}[-/:. ]?q(?P<quarter>\d)",
        rf"q(?P<quarter>\d)[-/ ']?{_ANY_YEAR}",
        rf"(?P<quarter>\d)q[-/ ']?{_ANY_YEAR}",
        rf"{_YEAR}: ?(?P<period>\d\d?)",
        rf"{_YEAR}(?:[-/]|[- ]?m)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_MONTH}[-/, ']*{_ANY_YEAR}",
        rf"{_ANY_YEAR}[-/ ]?{_MONTH}",
    )
]
_BARE = re.compile(r"(?P<year>1[6-9]\d\d|2[01]\d\d)(?:(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)?)?", re.ASCII)


def text_of(cell: Cell) -> str:
    return " ".join(tidy(cell).split()).casefold() if isinstance(cell, str) else f"{cell:.15g}"


def fields(cell: Cell, *, bare: bool = True) -> dict[str, str] | None:
    """The parts of a date. `bare` admits plain numbers such as 1984 and 198412."""
    text = text_of(cell)
    match = next(filter(None, (form.fullmatch(text) for form in (*_FORMS, *(_BARE,) * bare))), None)
    return match and {name: value for name, value in match.groupdict().items() if value is not None}


def _full_years(texts: Sequence[str]) -> list[int]:
    """Two-digit years run on through the turn of a century, and end no more than five years from now."""
    years = np.array(list(map(int, texts)))
    if (short := years < 100).any():
        unwrapped = np.unwrap(years[short], period=100).astype(int)
        years[short] = unwrapped + (datetime.date.today().year + 5 - unwrapped.max()) // 100 * 100
    return years.tolist()


def _build(
    parts: Sequence[dict[str, str]], cells: Sequence[Cell], lines: Sequence[int], dayfirst: bool
) -> pd.DatetimeIndex:
    periods = [part["period"] for part in parts if "period" in part]
    quarterly = all(int(period) <= 4 for period in periods)
    day_key, month_key = ("first", "second") if dayfirst else ("second", "first")
    stamps = []
    for part, year, cell, line in zip(parts, _full_years([part["year"] for part in parts]), cells, lines, strict=True):
        quarter = part.get("quarter") or (part.get("period") if quarterly else None)
        month = MONTHS.index(part["name"]) + 1 if "name" in part else 3 * int(quarter) - 2 if quarter else None
        try:
            day = datetime.datetime(
                year,
                int(part.get("month") or part.get(month_key) or part.get("period") or 1) if month is None else month,
                int(part.get("day") or part.get(day_key) or 1),
            )
            stamps.append(pd.Timestamp(f"{day:%Y-%m-%d} {part['time'].upper()}") if "time" in part else day)
        except ValueError:
            raise InputError(
                f"Line {line} has {cell!r}, which is not a "
                f"date{' with the day first' * (dayfirst and 'first' in part)}: correct it."
            ) from None
    if any(stamp.tzinfo for stamp in stamps):  # daily data keep their local dates, and finer data go to UTC
        local = pd.DatetimeIndex([stamp.replace(tzinfo=None) for stamp in stamps])
        return local if (local == local.normalize()).all() else pd.to_datetime(stamps, utc=True).tz_localize(None)
    return pd.DatetimeIndex(stamps)


def _regular(index: pd.DatetimeIndex) -> bool:
    ordered = index.sort_values()
    return (
        len(index) > 2
        and index.is_unique
        and (bool(dates.month_step(ordered)) or dates.inferred_frequency(ordered) is not None)
    )


def parse(
    cells: Sequence[Cell], lines: Sequence[int], dayfirst: bool | None, date_format: str | None
) -> pd.DatetimeIndex:
    if date_format is not None:
        return _with_format(cells, lines, date_format)
    parts = [fields(cell) or {} for cell in cells]
    for part, cell, line in zip(parts, cells, lines, strict=True):
        if not part:
            raise InputError(
                f"Line {line} has {cell!r} where a date belongs: correct it, or describe it with date_format=."
            )
    if dayfirst is not None or not any("first" in part for part in parts):
        return _build(parts, cells, lines, bool(dayfirst))
    for part in parts:
        if "first" in part and max(int(part["first"]), int(part["second"])) > 12:
            return _build(parts, cells, lines, int(part["first"]) > 12)
    by_day, by_month = (_build(parts, cells, lines, choice) for choice in (True, False))
    place = int(np.argmax(by_day != by_month))
    doubt = f"Line {lines[place]} has the date {cells[place]!r}, which could have the day or the month first."
    if by_day.equals(by_month):
        return by_day
    if len(set(by_day.year)) < 3 or _regular(by_day) == _regular(by_month):
        raise InputError(f"{doubt} Give dayfirst=True or dayfirst=False.")
    first = "day" if _regular(by_day) else "month"
    warnings.warn(
        f"{doubt} Only with the {first} first is the series regular, so it was read that way; dayfirst= "
        "overrides this.",
        stacklevel=4,
    )
    return by_day if first == "day" else by_month


def _with_format(cells: Sequence[Cell], lines: Sequence[int], date_format: str) -> pd.DatetimeIndex:
    texts = [cell if isinstance(cell, str) else text_of(cell) for cell in cells]
    try:
        if date_format == "excel":
            index = pd.to_datetime(pd.to_numeric(texts, errors="coerce"), unit="D", origin="1899-12-30")
        else:
            index = pd.to_datetime(texts, format=date_format, errors="coerce")
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"date_format={date_format!r} is not valid ({error}): give a pattern such as '%d.%m.%Y', or 'excel'."
        ) from None
    if index.hasnans:
        place = int(np.argmax(index.isna()))
        raise InputError(
            f"Line {lines[place]} has {cells[place]!r}, which does not match date_format={date_format!r}: "
            "correct either."
        )
    return index
