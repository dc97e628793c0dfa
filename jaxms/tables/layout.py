"""Finds the table in a grid: its dates, its columns of values and its rows."""

import dataclasses
import itertools
import re

import numpy as np

from jaxms.errors import InputError
from jaxms.parsing.date_forms import frequency_of
from jaxms.parsing.spelling import matching
from jaxms.tables import dating, groups, headings, missing_codes, numbers, value_columns
from jaxms.tables.body import MOST_NOTES, Body, Dates
from jaxms.tables.cells import Grid
from jaxms.tables.dating import Dating
from jaxms.tables.request import ColumnNotFoundError, Key, Request
from jaxms.tables.sample import Top, could_head, is_wordy, rows_naming, top_below

_NO_NUMBERS = "The file has no column of numbers: check the file, or give separator=."


@dataclasses.dataclass(frozen=True)
class Table:
    grid: Grid
    top: Top
    names: list[str]
    columns: list[int]
    rows: np.ndarray
    dates: Dates | None
    date_columns: list[int]
    missing: list[str]  # the caller's marks and the file's own
    sequences: tuple[str, int] | None = None  # the name and place of the column that tells them apart


def find_table(grid: Grid, request: Request) -> Table:
    """The first table that has the columns. With none asked for, every column of numbers in the first table."""
    anchors = rows_naming(grid, request.columns[0]) if request.columns else ()
    failures = []
    for anchor in itertools.chain(anchors, [None]):
        try:
            if top := top_below(grid, anchor, request):
                return _table(grid, top, request)
        except ColumnNotFoundError as error:
            failures.append(error)
    raise failures[-1]


def _table(grid: Grid, top: Top, request: Request) -> Table:
    keys = headings.as_meant(request.columns or [], top.headings, request.as_tuple)
    columns = [_column(key, top, grid) for key in keys]
    if (
        keys
        and not _is_position(keys[0], top)
        and (naming := headings.candidates(headings.name_of(keys[0]), top.headings)[0])
    ):
        top = top._replace(header=naming)
    found = _dating(top, dict(zip(keys, columns, strict=True)), request)
    dates = Dates(grid, found) if found else None
    request = dataclasses.replace(request, missing=[*request.missing, *missing_codes.declared(top.headings)])

    start = top.header.place + 1 if found and top.header else top.sample[0].place
    valued = columns or value_columns.with_numbers(top.sample, found)
    if not valued:
        raise ColumnNotFoundError(_NO_NUMBERS)
    rows = Body(grid, start, top.header, valued, dates, request).rows()
    if keys and not (rows.any() and _has_values(grid, rows, columns[0], top, request)):
        raise ColumnNotFoundError(f"Column {keys[0]!r} has no numbers under it: choose another, or check the file.")
    if not rows.any():
        raise ColumnNotFoundError(_NO_NUMBERS)
    _check_width(grid, rows, top)
    below = itertools.islice(grid.rows_from(len(rows) - int(rows[::-1].argmax())), MOST_NOTES)
    missing = [*request.missing, *missing_codes.declared(below)]

    conditions = {_column(name, top, grid): (name, value) for name, value in request.where.items()}
    rows, sequences = groups.chosen(grid, rows, conditions), None
    if request.sequences is not None:
        place = _column(request.sequences, top, grid)
        sequences = (_name(request.sequences, place, top), place)
    if keys:
        names = [_name(key, column, top) for key, column in zip(keys, columns, strict=True)]
    else:
        columns = value_columns.find(grid, rows, top, found, conditions, missing)
        columns = [column for column in columns if sequences is None or column != sequences[1]]
        if not columns:
            raise ColumnNotFoundError(_NO_NUMBERS)
        names = headings.default_names(columns, top.header, top.headings)
    if len(set(names)) < len(names):
        raise InputError(f"column={request.columns!r} gives the names {names}: name each column once.")
    return Table(
        grid, top, names, columns, rows, dates, list(found.columns.values()) if found else [], missing, sequences
    )


def _column(key: Key, top: Top, grid: Grid) -> int:
    try:
        column = headings.locate(key, could_head(str(key), top.headings))
    except ColumnNotFoundError:
        _refuse_a_label(key, top, grid)
        raise
    if column >= (width := int(grid.lengths.max())):
        raise ColumnNotFoundError(f"There is no column {key!r}: the table has {width}, at positions 0 to {width - 1}.")
    return column


def _refuse_a_label(key: Key, top: Top, grid: Grid) -> None:
    if not isinstance(key, str) or top.header is None or not headings.is_text(key):
        return
    rows = itertools.islice((row for row in grid.rows_with(key) if row.place >= top.sample[0].place), MOST_NOTES)
    row = next((row for row in rows if key in row.cells and not is_wordy(row)), None)
    if row and (heading := top.header.at(row.cells.index(key))) != "":
        raise ColumnNotFoundError(
            f"{key!r} is not a heading but a value of column {heading!r}. Name the column of numbers, and pick its "
            f"rows with where={ {heading: key}!r}."
        )


def _is_position(key: Key, top: Top) -> bool:
    return (
        bool(re.fullmatch(r"\d+", str(key)))
        and not headings.candidates(str(key), could_head(str(key), top.headings))[1]
    )


def _name(key: Key, column: int, top: Top) -> str:
    if _is_position(key, top):
        return headings.default_names([column], top.header, top.headings)[0]
    return headings.name_of(key)


def _dating(top: Top, columns: dict[Key, int], request: Request) -> Dating | None:
    """A column asked for by name holds values. One asked for by position may be the dates, miscounted."""
    header = top.header
    naming = [header, *(row for row in top.headings if row.place > header.place)] if header else []
    spelled = {key for key, column in columns.items() if frequency_of(top.sample[-1].at(column), bare=False)}
    doubtful = {key for key in columns if not request.labels and (key in spelled or _is_position(key, top))}
    found = dating.find(naming, top.sample, [columns[key] for key in columns.keys() - doubtful], request)
    for key in doubtful:
        if found and columns[key] in found.columns.values():
            raise ColumnNotFoundError(
                f"Column {key!r} holds the dates: choose another. Positions count every column of the file from 0, "
                "and date=[] reads no dates."
            )
    return found


def _has_values(grid: Grid, rows: np.ndarray, column: int, top: Top, request: Request) -> bool:
    if any(rows[row.place] and numbers.is_number(row.at(column)) for row in top.sample):
        return True
    texts = grid.column(column, rows)
    if not matching(texts, ".").any():
        return False
    only_missing = numbers.kinds(texts, request.missing)[1].all()
    return bool(request.labels or only_missing or matching(texts, r"(?i)\d|^(?:true|false)$").any())


def _check_width(grid: Grid, rows: np.ndarray, top: Top) -> None:
    width = max((len(row.cells) for row in top.headings), default=0)
    if top.header and (wide := grid.filled(rows & (grid.lengths > width), width)).any():
        raise InputError(
            f"Line {grid.lines[wide.argmax()]} has more cells than the headings on line {top.header.line}: quote "
            "numbers that contain the separator, or give separator=."
        )
