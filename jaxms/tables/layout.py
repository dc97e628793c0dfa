"""Finds the table in a grid: its headings, its dates, and the rows that belong to it."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxms.errors import InputError, suggestion
from jaxms.tables import date_cells
from jaxms.tables.cells import Cell, Row
from jaxms.tables.numbers import is_missing, is_number

_SAMPLE, _MOST_HEADINGS = 200, 50
_DATE_NAMES = re.compile(
    r"(.*\b)?(date|dates|datum|datetime|timestamp|time|period|day|month|quarter|year|yyyymm|yyyymmdd)(\b.*)?"
)
_PARTS = {
    "year": ("year", "yr", "yyyy"),
    "quarter": ("quarter", "qtr", "q"),
    "month": ("month", "mon", "mm"),
    "day": ("day", "dd"),
    "time": ("time",),
}


class ColumnNotFoundError(InputError):
    """Another sheet or encoding may have it."""


class Table(NamedTuple):
    names: list[str]
    columns: list[int]
    rows: list[Row]
    dates: list[Cell] | None


class _Dating(NamedTuple):
    """Where the dates are: one column under "date", or several under the keys of `_PARTS`."""

    columns: dict[str, int]
    any_digits: bool = False  # with a stated format, the usual forms say nothing

    def text(self, row: Row, year: str = "") -> Cell:
        part = {name: date_cells.text_of(row.at(column)) for name, column in self.columns.items()}
        if "date" in part:
            return f"{part['date']} {part['time']}".strip() if "time" in part else row.at(self.columns["date"])
        year = part["year"] or year
        if "quarter" in part:
            return f"{year}q{part['quarter'].removeprefix('q')}"
        return "-".join([year, re.sub(r"^m(?=\d)", "", part["month"]), *filter(None, [part.get("day")])])

    def holds(self, row: Row, year: str = "") -> bool:
        text = self.text(row, year)
        return bool(re.search(r"\d", str(text))) if self.any_digits else date_cells.fields(text) is not None


def normal(cell: Cell) -> str:
    """A heading without its case, padding, underscores or comment mark."""
    return " ".join(unicodedata.normalize("NFKC", _shown(cell)).lstrip("#").replace("_", " ").split()).casefold()


def _shown(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


def _is_text(cell: Cell) -> bool:
    return not (is_missing(cell) or is_number(cell) or date_cells.fields(cell))


def _is_heading(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell != ""]
    return (
        len(filled) >= min(2, len(row.cells))
        and bool(filled)
        and all(map(_is_text, filled))
        and not str(filled[0]).startswith("#")
    )


def _locate(name: str, headings: Sequence[Row]) -> int | None:
    """The column that `name` heads, in the last row that has it."""
    for row in reversed(headings):
        found = [column for column, cell in enumerate(row.cells) if normal(cell) == normal(name)]
        found = [column for column in found if row.cells[column] == name] or found
        if len(found) > 1:
            raise InputError(
                f"Line {row.line} has {len(found)} columns named {name!r}: rename one, or choose by another "
                "heading row."
            )
        if found:
            return found[0]
    return None


def _dating(
    header: Row | None, sample: Sequence[Row], taken: Sequence[int], date: Sequence[str] | None, formatted: bool
) -> _Dating | None:
    labels = {normal(cell): column for column, cell in reversed(list(enumerate(header.cells if header else [])))}
    parts = {
        part: labels[name]
        for part, names in _PARTS.items()
        for name in names
        if name in labels and labels[name] not in taken
    }
    if date is not None:
        for name in date:
            if normal(name) not in labels:
                raise ColumnNotFoundError(
                    f"There is no date column {name!r}. {suggestion(name, header.cells if header else [])}"
                )
        columns = [labels[normal(name)] for name in date]
        quarterly = len(date) == 2 and (
            parts.get("quarter") == columns[1] or all(str(row.at(columns[1])).upper().startswith("Q") for row in sample)
        )
        keys: tuple[str, ...] = ("date",) if len(date) == 1 else ("year", "quarter" if quarterly else "month", "day")
        return _Dating(dict(zip(keys, columns, strict=False)), formatted) if date else None

    def mostly(dating: _Dating) -> bool:
        return 2 * sum(dating.holds(row, "2000") for row in sample) > len(sample)

    free = [column for column in range(max(len(row.cells) for row in sample)) if column not in taken]
    spelled = [
        column
        for column in free
        if 2 * sum(bool(date_cells.fields(row.at(column), bare=False)) for row in sample) > len(sample)
    ]
    named = [column for column in free if header and _DATE_NAMES.fullmatch(normal(header.at(column)))]
    if spelled and not formatted:
        varying = [column for column in spelled if len({row.at(column) for row in sample}) > 1] or spelled
        column = next((column for column in varying if column in named), varying[0])
        timed = parts.get("time", column) != column and all(":" in str(row.at(parts["time"])) for row in sample[:3])
        return _Dating({"date": column} | ({"time": parts["time"]} if timed else {}))
    for keys in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
        if set(keys) <= parts.keys() and mostly(dating := _Dating({key: parts[key] for key in keys})):
            return dating
    for column in [*named, *free[:1]]:
        values = [date_cells.text_of(row.at(column)) for row in sample]
        ordered = len(set(values)) == len(values) > 2 and values in (sorted(values), sorted(values, reverse=True))
        if (column in named or formatted or (column == 0 and ordered)) and mostly(
            dating := _Dating({"date": column}, formatted)
        ):
            return dating
    for column in named:
        first = sample[0].at(column)
        if not all(re.fullmatch(r"\d{1,4}", date_cells.text_of(row.at(column))) for row in sample):  # a mere counter
            raise InputError(
                f"Line {sample[0].line} has {first!r} where a date belongs, in a form that is not known. "
                "Describe it with "
                "date_format=, such as '%d.%m.%Y' or 'excel' for day numbers, or give date=[] to read the rows "
                "as they come."
            )
    return None


def _body(
    rows: Sequence[Row], header: Row | None, dating: _Dating | None, columns: Sequence[int], missing: Sequence[str]
) -> tuple[list[Row], list[Cell]]:
    """The rows of the first table, and their dates. Notes between and after them are passed over."""
    kept: list[Row] = []
    texts: list[Cell] = []
    between: list[Row] = []
    year, names = "", [normal(cell) for cell in header.cells] if header else None

    def has_value(row: Row) -> bool:
        return any(is_number(row.at(column)) for column in columns)

    def belongs(row: Row) -> bool:
        if dating is not None:
            return dating.holds(row, year)
        single = len(row.cells) == 1 and (header is None or len(header.cells) == 1)
        return has_value(row) or (
            (single or not row.empty)
            and all(is_missing(row.at(column), missing) for column in columns)
            and (single or any(map(is_number, row.cells)))
        )

    def stray(row: Row) -> InputError:
        what = (
            f"{dating.text(row)!r} where a date belongs" if dating else f"{row.at(columns[0])!r} where a number belongs"
        )
        return InputError(
            f"Line {row.line} has {what}: correct or remove the row{'' if dating else ', or give it in missing='}."
        )

    for row in rows:
        if not belongs(row):
            between.append(row)
            continue
        if kept and between:
            apart = any(other.empty for other in between)
            others = [
                other
                for other in between
                if not other.empty and (apart or [normal(cell) for cell in other.cells] != names)
            ]
            if any(map(_is_heading, others)) and (apart or dating is not None):
                break
            for other in others:
                if not str(other.at(0)).startswith("#") and (
                    has_value(other) or (dating is None and other.at(columns[0]) != "")
                ):
                    raise stray(other)
        elif (
            between
            and dating is not None
            and has_value(last := between[-1])
            and re.match(r"\d", str(dating.text(last)))
        ):
            raise stray(last)
        between = []
        kept.append(row)
        if dating is not None:
            texts.append(dating.text(row, year))
            year = (date_cells.text_of(row.at(dating.columns["year"])) if "year" in dating.columns else "") or year
    if (
        kept
        and dating is not None
        and between
        and has_value(between[0])
        and re.match(r"\d|$", str(dating.text(between[0])))
    ):
        raise stray(between[0])  # a last row with a bad date, unlike a row of totals
    return kept, texts


def _starts(rows: Sequence[Row]) -> list[int]:
    """Where figures begin after words, which is where a table may begin."""
    starts, after_words = [], True
    for place, row in enumerate(rows):
        if not row.empty and (after_words or _is_text(next(cell for cell in row.cells if cell != ""))):
            figures = not _is_heading(row) and any(not _is_text(cell) and not is_missing(cell) for cell in row.cells)
            starts += [place] * (figures and after_words)
            after_words = not figures
    return starts


def find_table(
    rows: list[Row], wanted: Sequence[str] | None, date: Sequence[str] | None, formatted: bool, missing: Sequence[str]
) -> Table:
    """With nothing `wanted`, every column of numbers in the first table."""
    starts = _starts(rows)
    if not starts:
        raise ColumnNotFoundError("The file has no rows of numbers: check the file, or give separator=.")
    if wanted is None:
        ends = [*starts[1:], len(rows)]
        places = [
            next(
                (s for s, e in zip(starts, ends, strict=True) if e - s > _MOST_HEADINGS // 5),
                max(zip(starts, ends, strict=True), key=lambda p: p[1] - p[0])[0],
            )
            - 1
        ]
    else:
        key = normal(wanted[0])
        places = [
            place for place, row in enumerate(rows) if any(cell != "" and normal(cell) == key for cell in row.cells)
        ][:_MOST_HEADINGS]
    for place in places:
        if table := _table_below(rows, place, wanted, date, formatted, missing):
            return table
    headings = [
        _shown(cell)
        for row in reversed(rows[: starts[0] + _MOST_HEADINGS])
        if _is_heading(row)
        for cell in row.cells
        if cell != ""
    ]
    name = "of numbers" if wanted is None else repr(wanted[0])
    if places and wanted:
        raise ColumnNotFoundError(f"Column {name} has no numbers under it: choose another, or check the file.")
    raise ColumnNotFoundError(
        f"There is no column {name}. {suggestion(wanted[0] if wanted else '', dict.fromkeys(headings))}"
    )


def _table_below(
    rows: list[Row],
    place: int,
    wanted: Sequence[str] | None,
    date: Sequence[str] | None,
    formatted: bool,
    missing: Sequence[str],
) -> Table | None:
    below = rows[place + 1 :]
    sample = list(itertools.islice((row for row in below if not row.empty), _SAMPLE))
    runs = [
        list(run)
        for heading, run in itertools.groupby(
            sample, lambda row: all(_is_text(cell) or cell == "" for cell in row.cells)
        )
        if not heading
    ]
    if not runs:
        return None
    sample = next(
        (run for run in runs if len(run) > _MOST_HEADINGS // 5 or not _is_text(run[0].at(0))), max(runs, key=len)
    )
    above = [row for row in rows[max(0, place - _MOST_HEADINGS) : place + 1] if not row.empty]
    headings = [*above, *itertools.takewhile(lambda row: row is not sample[0], below)] if wanted else above
    columns = [_locate(name, headings) for name in wanted or ()]
    header = next(
        (row for row in reversed(headings) if wanted is None or normal(row.at(columns[0] or 0)) == normal(wanted[0])),
        None,
    )
    for name, column in zip(wanted or (), columns, strict=True):
        if column is None:
            raise ColumnNotFoundError(
                f"There is no column {name!r}. {suggestion(name, header.cells if header else [])}"
            )
    found = [column for column in columns if column is not None]
    dating = _dating(header, sample, found, date, formatted)
    if wanted is None:
        used = dating.columns.values() if dating else ()
        found = [
            column
            for column in range(max(len(row.cells) for row in sample))
            if column not in used and any(is_number(row.at(column)) for row in sample)
        ]
    if not found:
        return None
    kept, texts = _body(
        [row for row in below if row.line >= sample[0].line] if dating is None else below,
        header,
        dating,
        found,
        missing,
    )
    if not kept or (wanted and all(row.at(found[0]) == "" for row in kept)):
        return None
    width = max((len(row.cells) for row in headings if header is not None), default=0)
    for row in kept:
        if width and any(cell != "" for cell in row.cells[width:]):
            raise InputError(
                f"Line {row.line} has more cells than the headings on line {header and header.line}: quote numbers "
                "that contain the separator, or give separator=."
            )
    names = list(
        wanted
        or [
            _shown(header.at(column)) if header and header.at(column) != "" else f"column {column + 1}"
            for column in found
        ]
    )
    return Table(names, found, kept, texts if dating else None)
