"""Finds the columns that date the rows of a table."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
from jaxms.inputs import dates
from jaxms.parsing import date_cells, date_formats, months
from jaxms.parsing.date_forms import Frequency, frequency_of, text_of
from jaxms.parsing.spelling import normal, rewrite_all, shown, unaccented
from jaxms.tables import headings
from jaxms.tables.cells import Grid, Row
from jaxms.tables.numbers import is_missing, is_number
from jaxms.tables.request import Request

_SURE_NAMES = r"date|dates|datum|datetime|timestamp|time|period|day|month|quarter|year|yyyymm|yyyymmdd"
# These may head something else, so they count only over cells that look the part.
_LIKELY_NAMES = (
    r"t|ts|dt|unix\w*|epoch\w*|(?:open|close|start|end|trade|obs|ref|cal)(?:time|date)|week"
    r"|periode?s?|periodo|fecha|data|dato|zeit\w*|tid|tijd|temps|tiempo"
    r"|jahr|annee|ano|anno|jaar|ar|rok|monat|mois|mes|mese|maand|trimestre|quartal|semaine|woche|jour|tag|dia|giorno"
)
_MMWR_WEEKS = ("mmwr week", "mmwrweek", "epi week", "epiweek", "epidemiological week")
_WEEKS_YEARS = ("mmwr year", "mmwryear", "epi year", "epiyear", "iso year")
_PARTS = {
    "year": (*_WEEKS_YEARS, "year", "yr", "yyyy", "jahr", "annee", "ano", "anno", "jaar", "ar", "rok"),
    "quarter": ("quarter", "qtr", "q", "quartal", "trimestre", "kwartaal"),
    "month": ("month", "mon", "mm", "monat", "mois", "mes", "mese", "maand"),
    "week": (*_MMWR_WEEKS, "week", "wk", "iso week", "woche", "kw", "semaine", "semana"),
    "period": ("period", "periode", "periodo", "period code"),
    "day": ("day", "dd", "tag", "jour", "dia", "giorno", "dag"),
    "time": ("time",),
}
_COMBINATIONS = (("month", "day"), ("month",), ("quarter",), ("week",), ("period",))
_LETTERS = {"quarter": "q", "week": "w", "month": "m", "period": ":"}  # between a year and a bare number
_PER_YEAR = {"month": 12, "quarter": 4}
_WEEK_NAME = r"(?:year|iso|calendar|mmwr|epi|epidemiological)?[- ]?week"
_PACKED_WEEK = r"^((?:19|20)\d\d)[-/ ]?([0-5]\d)$"
_ONE_WAY = 0.9  # of the steps between rows, since a long table goes back at each new group
_WHOLE = ((r"^(\d+)\.0$", r"\1"),)  # pandas writes a year as 1984.0 if any is missing
_TIME_LIKE = r"(?<![\w.])(?:19|20)\d\d(?!\d|\.\d)|(?<![\d.])\d\d?[-/]\d\d?[-/]\d\d"


@dataclasses.dataclass(frozen=True)
class Dating:
    """Where the dates are: one column under "date" or "year and week", or several under the keys of `_PARTS`."""

    columns: dict[str, int]
    date_format: str | None = None

    def texts(self, grid: Grid) -> pa.ChunkedArray:
        part = {name: grid.column(column) for name, column in self.columns.items()}
        if "date" in part:
            return pc.utf8_rtrim_whitespace(_joined(" ", *part.values())) if "time" in part else part["date"]
        if "year and week" in part:
            return rewrite_all(part["year and week"], (*_WHOLE, (_PACKED_WEEK, r"\1w\2")))
        part = {name: rewrite_all(texts, _WHOLE) for name, texts in part.items()}
        year = pc.fill_null_forward(pc.if_else(pc.equal(part["year"], ""), None, part["year"])).fill_null("")
        if "day" in part:
            return _joined("-", year, pc.utf8_ltrim(part["month"], "Mm"), part["day"])
        kind = next(name for name in part if name != "year")
        numbered = pc.utf8_is_digit(part[kind])
        between = "-" if self.date_format else pc.if_else(numbered, _LETTERS[kind], " ")
        return _joined(between, year, part[kind])

    def blocks(self, grid: Grid) -> Iterable[pa.Array]:
        return grid.blocks(self.columns["date"]) if list(self.columns) == ["date"] else self.texts(grid).chunks

    def holds(self, sample: Sequence[Row]) -> np.ndarray:
        texts = self.texts(Grid.of([row.cells for row in sample], [row.line for row in sample]))
        if self.date_format:
            return date_formats.holds(texts, self.date_format)
        return date_cells.fields(texts.chunks, len(texts))["frequency"] > 0


def _joined(between: str | pa.ChunkedArray, *parts: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.binary_join_element_wise(*parts, between)


def _name(row: Row, column: int) -> str:
    return unaccented(normal(row.at(column)))


def _most(truths: Sequence[object] | np.ndarray) -> bool:
    return 2 * sum(map(bool, truths)) > len(truths)


def is_date_name(name: str, *, surely: bool = False) -> bool:
    sure = re.search(rf"\b(?:{_SURE_NAMES})\b", name)
    return bool(sure or (not surely and re.match(rf"(?:{_LIKELY_NAMES})\b", name)))


def find(above: Sequence[Row], sample: Sequence[Row], taken: Collection[int], request: Request) -> Dating | None:
    """`above` has the heading rows, the main one first. The `taken` columns were asked for as values."""
    if request.date is not None:
        return _stated(above, sample, request) if request.date else None
    free = [column for column in range(max(len(row.cells) for row in sample)) if column not in taken]
    parts: dict[str, int] = {}
    for row in above:
        names = {_name(row, column): column for column in reversed(free)}
        parts = {part: names[name] for part, words in _PARTS.items() for name in words if name in names} | parts
    named = [column for column in free if any(is_date_name(_name(row, column)) for row in above)]
    named.sort(key=lambda column: not is_date_name(_name(above[0], column), surely=True))
    unheaded = [column for column in free if above and all(row.at(column) == "" for row in above)]
    likely = list(dict.fromkeys([*named, *free[:1], *unheaded[:1]]))

    for column in () if request.date_format else free:
        if _has_packed_weeks(column, above, sample):
            return Dating({"year and week": column})
    spelled = [] if request.date_format else [column for column in free if _is_spelled(sample, column, likely)]
    varying = [column for column in spelled if len({row.at(column) for row in sample}) > 1]
    if chosen := [column for column in varying if column in named] or varying:
        return _with_time(chosen[0], parts, sample)
    if dating := _from_parts(parts, free, sample):
        return dating
    for column in likely:
        if column not in spelled and (dating := _from_numbers(column, column in named, above, sample, request)):
            return dating
    if chosen := [column for column in spelled if column in named] or spelled:
        return _with_time(chosen[0], parts, sample)
    for column in free:
        _refuse_if_time(column, column in named, above, sample)
    return None


def _stated(above: Sequence[Row], sample: Sequence[Row], request: Request) -> Dating:
    columns = [headings.locate(name, above[::-1], "date column") for name in request.date or ()]
    if len(columns) == 1:
        if not request.date_format and _has_packed_weeks(columns[0], above, sample):
            return Dating({"year and week": columns[0]})
        return Dating({"date": columns[0]}, request.date_format or _number_format(sample, columns[0]))
    if len(columns) > 3:
        raise InputError(f"date={request.date!r} is not valid: name at most a year, a month and a day.")
    if len(columns) == 2 and _most([":" in shown(row.at(columns[1])) for row in sample]):
        return Dating({"date": columns[0], "time": columns[1]}, request.date_format)
    name = _name(above[0], columns[1]) if above and len(columns) == 2 else ""
    kind = next((kind for kind in ("quarter", "week") if name in _PARTS[kind]), "month")
    return Dating(dict(zip(("year", kind, "day"), columns, strict=False)), request.date_format)


def _is_spelled(sample: Sequence[Row], column: int, likely: Sequence[int]) -> bool:
    """Bare years may outnumber the quarters and months that share their column."""
    cells = [row.at(column) for row in sample]
    spelled = [not is_number(cell) and frequency_of(cell, bare=False) for cell in cells]
    return _most(spelled) or (column in likely and any(spelled) and _most([frequency_of(cell) for cell in cells]))


def _with_time(column: int, parts: dict[str, int], sample: Sequence[Row]) -> Dating:
    time = parts.get("time", column)
    timed = time != column and all(":" in shown(row.at(time)) for row in sample[:3])
    return Dating({"date": column, "time": time} if timed else {"date": column})


def _from_parts(parts: dict[str, int], free: Sequence[int], sample: Sequence[Row]) -> Dating | None:
    if "year" not in parts:
        return _from_unnamed_parts(free, sample)
    year = parts["year"]
    choices = [{key: parts[key] for key in keys} for keys in _COMBINATIONS if set(keys) <= parts.keys()]
    # Codes such as M01 or Jan explain themselves under any heading, if they vary.
    choices += [
        {"period": column}
        for column in (year + 1, year - 1)
        if column in free and len({row.at(column) for row in sample if not is_number(row.at(column))}) > 1
    ]
    datings = (Dating({"year": year} | choice) for choice in choices)
    return next((dating for dating in datings if _most(dating.holds(sample))), None)


def _from_unnamed_parts(free: Sequence[int], sample: Sequence[Row]) -> Dating | None:
    """Years under no known heading, and beside them the names of months or quarters, or numbers that go round."""
    years = [column for column in free if frequency_of(sample[0].at(column)) == Frequency.YEARLY]
    for year, beside in ((year, year + step) for year in years for step in (1, -1) if year + step in free):
        pairs = [(row.at(year), text_of(row.at(beside))) for row in sample]
        periods = {period for _, period in pairs}
        if len(periods) < 2 or len({own for own, _ in pairs if own != ""}) > len(sample) / len(periods) + 2:
            continue
        kind = "period"
        if _most(list(map(is_number, periods))):
            counted = {int(text) for text in periods if text.isdecimal()}
            kind = next((kind for kind, count in _PER_YEAR.items() if counted == set(range(1, count + 1))), "")
        if kind and _most((dating := Dating({"year": year, kind: beside})).holds(sample)):
            return dating
    return None


def _has_packed_weeks(column: int, above: Sequence[Row], sample: Sequence[Row]) -> bool:
    """201440 or 2014-40 under a heading of weeks. Without it, the first twelve of a year would pass for months."""
    headed = any(re.fullmatch(_WEEK_NAME, _name(row, column)) for row in above)
    return headed and _most([re.match(_PACKED_WEEK, shown(row.at(column))) for row in sample])


def week_system(dating: Dating, header: Row | None) -> str | None:
    """The one that the heading of the dates names."""
    names = {_name(header, column) for column in dating.columns.values()} if header else set()
    return "mmwr" if names.intersection(_MMWR_WEEKS) else "iso" if "iso week" in names else None


def _number_format(sample: Sequence[Row], column: int) -> str | None:
    texts = [text_of(row.at(column)) for row in sample]
    numbers = [text for text in texts if is_number(text)]
    return date_formats.detect(numbers) if 2 * len(numbers) > len(texts) else None


def _from_numbers(
    column: int, named: bool, above: Sequence[Row], sample: Sequence[Row], request: Request
) -> Dating | None:
    """Numbers are dates if their heading says so, or if they come first and move as time does."""
    if request.date_format:
        dating = Dating({"date": column}, request.date_format)
        return dating if _most(dating.holds(sample)) else None
    texts = [text for row in sample if is_number(text := text_of(row.at(column)))]
    headed = any(row.at(column) != "" for row in above)
    leads = (column == 0 or (bool(above) and not headed)) and len(set(texts)) == len(texts) > 2
    sure = any(is_date_name(_name(row, column), surely=True) for row in above)
    if date_format := _number_format(sample, column):
        could_be = (named or leads) and any(len(row.filled) > 1 for row in sample)
        fits = sure or (could_be and _moves_as_time(texts, date_format, strictly=headed and not named))
        return Dating({"date": column}, date_format) if fits else None
    if not _most([frequency_of(row.at(column)) for row in sample]):
        return None
    rises = [later >= earlier for earlier, later in itertools.pairwise(texts)]
    one_way = max(sum(rises), len(rises) - sum(rises)) / max(len(rises), 1)
    fits = sure or (leads and one_way == 1) or (named and (one_way > _ONE_WAY or len(set(texts)) <= len(texts) / 2))
    return Dating({"date": column}) if fits else None


def _moves_as_time(texts: Sequence[str], date_format: str, strictly: bool) -> bool:
    """Under another heading, such as "population", running one way is not enough: the steps must be a clock's."""
    try:
        index = date_formats.timestamps([pa.array(texts)], date_format, lambda position: (0, texts[position])).unique()
    except InputError:
        return False
    if date_format != date_formats.UNIX:
        return dates.is_regular(index)
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        return False
    return not strictly or (dates.is_regular(index) or bool((index == index.normalize()).all()))


def _refuse_if_time(column: int, named: bool, above: Sequence[Row], sample: Sequence[Row]) -> None:
    """Rows that may run newest first are not taken as they come."""
    rows = [row for row in sample if not is_missing(row.at(column))]
    texts = [text_of(row.at(column)) for row in rows]
    if not texts:
        return
    worded = [text for text in texts if not is_number(text)]
    sure = bool(above) and is_date_name(_name(above[0], column), surely=True)
    if all(re.fullmatch(r"\d{1,4}", text) for text in texts):  # a mere counter, unless it counts down
        suspect = named and len(texts) > 2 and bool((np.diff(list(map(int, texts))) < 0).all())
    elif 2 * len(worded) > len(sample) and len(set(worded)) > 2:
        dated = [re.search(r"\d" if named else _TIME_LIKE, text) or (named and months.number(text)) for text in worded]
        suspect = sure or _most(dated)
    else:
        suspect = sure
    if suspect:
        raise InputError(
            f"Line {rows[0].line} has {rows[0].at(column)!r} where a date belongs, in a form that is not known. "
            "Describe it with date_format=, such as '%d.%m.%Y' or 'excel' for day numbers. If the rows run from "
            "oldest to newest, date=[] reads them as they come."
        )
