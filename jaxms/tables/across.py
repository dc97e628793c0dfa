"""Tables whose time runs across the columns, turned so that it runs down the rows."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxms.errors import InputError, suggestion
from jaxms.parsing import months
from jaxms.parsing.date_forms import Frequency, frequency_of, text_of
from jaxms.parsing.spelling import Cell, normal, shown
from jaxms.tables import groups, headings, missing_codes, numbers
from jaxms.tables.body import is_heading
from jaxms.tables.cells import Grid, Row
from jaxms.tables.dating import is_date_name
from jaxms.tables.request import ColumnNotFoundError, Key, Request

VALUE = "value"  # the name of a series that its table does not name
_FEWEST_DATES, _ROWS_BELOW, _MOST_NOTES = 3, 12, 50


def turned(grid: Grid, request: Request) -> tuple[Grid, Request]:
    """Unchanged unless time runs across, and a whole column of it, such as "Jan" or "1990", was not asked for."""
    if request.date is not None:
        return grid, request
    for count, row in enumerate(grid.head):
        below = grid.head[count + 1 : count + 1 + _ROWS_BELOW]
        if len(row.cells) < _FEWEST_DATES or not below:
            continue
        names = [headings.name_of(key) for key in request.columns or ()]
        if names and all(headings.is_in(name, row) for name in names):
            break
        if (seasons := _seasons(row)) and (year := _year_column(below, seasons)) is not None:
            by_position = any(headings.position(name) is not None for name in names)
            return (grid, request) if by_position else _seasons_down(grid, row, seasons, year, request)
        if periods := _periods(row, grid.head[:count], grid.head[count + 1 :]):
            return _periods_down(grid, row, periods, request)
        if frequency_of(row.at(0)) and frequency_of(below[0].at(0)):
            break
    return grid, request


def _season(cell: Cell) -> str | None:
    """The code of a month or quarter that has no year."""
    text = text_of(cell)
    if month := re.fullmatch(r"m(0[1-9]|1[0-2])", text):
        return f"m{month[1]}"
    if quarter := re.fullmatch(r"(?:q|qtr|quarter|t) ?0?([1-4])", text):
        return f"q{quarter[1]}"
    return f"m{number:02}" if (number := months.number(text)) else None


def _seasons(row: Row) -> dict[int, str]:
    """The columns of all twelve months, or else of all four quarters."""
    if sum(isinstance(cell, str) and cell[:1].isalpha() for cell in row.cells) < 4:
        return {}
    codes = {column: code for column, cell in enumerate(row.cells) if (code := _season(cell))}
    for letter, count in (("m", 12), ("q", 4)):
        own = {column: code for column, code in codes.items() if code[0] == letter}
        if len(own) == len(set(own.values())) == count:
            return own
    return {}


def _year(cell: Cell) -> str:
    return text_of(cell).removesuffix(".0")


def _year_column(below: Sequence[Row], seasons: dict[int, str]) -> int | None:
    for column in range(len(below[0].cells)):
        if column not in seasons and 2 * sum(frequency_of(row.at(column)) == Frequency.YEARLY for row in below) >= len(
            below
        ):
            return column
    return None


def _periods(row: Row, above: Sequence[Row], below: Sequence[Row]) -> list[int]:
    """The columns that dates head, if numbers are under them and the rows have no dates of their own."""
    columns = [column for column, cell in enumerate(row.cells) if frequency_of(cell)]
    texts = [text_of(row.at(column)) for column in columns]
    if len(set(texts)) < max(_FEWEST_DATES, len(texts)):
        return []
    if any(numbers.is_number(cell) and not frequency_of(cell) for cell in row.cells):
        return []
    if above and above[-1].place == row.place - 1 and all(numbers.is_number(above[-1].at(at)) for at in columns):
        return []
    if all(map(numbers.is_number, texts)):  # years, unless they are values that happen to be near 2000
        steps = np.diff([float(text) for text in texts])
        if not ((steps > 0).all() or (steps < 0).all()) or np.median(abs(steps)) not in (1, 2, 3, 5, 10):
            return []
        if all(frequency_of(cell) for other in below for cell in other.cells[columns[0] :] if cell != ""):
            return []
    if columns[0] > 0 and 2 * sum(bool(frequency_of(other.at(0))) for other in below) >= len(below):
        return []
    if any(is_date_name(normal(row.at(at))) and _dates_the_rows(below, at) for at in range(1, columns[0])):
        return []
    under = [other.at(column) for other in below[:_ROWS_BELOW] for column in columns[:_MOST_NOTES]]
    figures = sum(numbers.is_number(cell) or numbers.is_missing(cell) for cell in under)
    return columns if 2 * figures > len(under) else []


def _dates_the_rows(rows: Sequence[Row], column: int) -> bool:
    """Unlike the date of a revision, which many rows share."""
    found = {row.at(column) for row in rows if frequency_of(row.at(column))}
    return len(rows) >= _FEWEST_DATES and len(found) > 0.9 * len(rows)


def _rows_below(grid: Grid, header: Row, columns: Sequence[int]) -> np.ndarray:
    """The rows under the header that have any number in the columns."""
    left = np.arange(len(grid)) > header.place
    found = np.zeros(len(grid), bool)
    for column in columns:
        if not left.any():
            break
        found[left] = numbers.kinds(grid.column(column, left), ())[0]
        left &= ~found
    return found


def _with_notes(grid: Grid, header: Row, request: Request) -> Request:
    around = [*grid.rows_from(0, header.place), *grid.rows_from(max(header.place, len(grid) - _MOST_NOTES))]
    return dataclasses.replace(request, missing=[*request.missing, *missing_codes.declared(around)])


def _new_grid(grid: Grid, header: Row, names: list[Cell], rows: list[tuple[int, list[Cell]]]) -> Grid:
    made = Grid.of([names, *(cells for _, cells in rows)], [header.line, *(line for line, _ in rows)], grid.sheet)
    return dataclasses.replace(made, separator=grid.separator)


def _trimmed(rows: list[tuple[int, list[Cell]]]) -> list[tuple[int, list[Cell]]]:
    """Without the months that pad the first and the last year."""
    valued = [cells[0] for _, cells in rows if not numbers.is_missing(cells[-1])]
    first, last = min(valued, default=""), max(valued, default="")
    return [(line, cells) for line, cells in rows if str(first) <= str(cells[0]) <= str(last)]


def _seasons_down(
    grid: Grid, header: Row, seasons: dict[int, str], year: int, request: Request
) -> tuple[Grid, Request]:
    """A row for each year and a column for each month, as the BLS has them."""
    labels = [column for column in range(min(seasons)) if column != year and header.at(column) != ""]
    name = headings.name_of(request.columns[0]) if request.columns else VALUE
    titles = [shown(cell) for row in grid.rows_from(0, header.place) for cell in row.filled]
    if not any(normal(name) in (normal(title), *headings.codes_in(title)) for title in titles):
        name = VALUE
    rows: list[tuple[int, list[Cell]]] = []
    for row in grid.rows_from(header.place + 1):
        if frequency_of(row.at(year)) == Frequency.YEARLY:
            own = [row.at(column) for column in labels]
            rows += [(row.line, [f"{_year(row.at(year))} {code}", *own, row.at(at)]) for at, code in seasons.items()]
        elif rows and is_heading(row) and len(row.filled) > 1 and row.cells != header.cells:
            break
        elif shown(row.at(year))[:1].isdigit() and any(numbers.is_number(row.at(column)) for column in seasons):
            raise InputError(f"Line {row.line} has {row.at(year)!r} where a year belongs: correct or remove the row.")
    names = ["date", *(header.at(column) for column in labels), name]
    request = dataclasses.replace(_with_notes(grid, header, request), columns=request.columns or [name])
    return _new_grid(grid, header, names, _trimmed(rows)), request


def _labels(grid: Grid, header: Row, periods: Sequence[int], rows: np.ndarray) -> dict[str, list[str]]:
    """The columns that name the rows. Eurostat packs several into one, headed "unit,geo\\TIME_PERIOD"."""
    labels = {}
    before = list(range(periods[0]))
    first = grid.row(rows.argmax())
    after = [column for column in range(periods[-1] + 1, len(header.cells)) if headings.is_text(first.at(column))]
    for column in before if any(first.at(column) != "" for column in before) else after:
        name = shown(header.at(column)) or f"column {column + 1}"
        labels[name] = grid.column(column, rows).to_pylist()
        if "\\" in name:
            parts = [text.split(",") for text in labels[name]]
            columns = itertools.zip_longest(*parts, fillvalue="")
            labels |= dict(zip(name.split("\\")[0].split(","), map(list, columns), strict=False))
    return labels


def _periods_down(grid: Grid, header: Row, periods: list[int], request: Request) -> tuple[Grid, Request]:
    """A row for each series and a column for each period, as the World Bank and Eurostat have them."""
    rows = _rows_below(grid, header, periods)
    labels, places = _labels(grid, header, periods, rows), np.flatnonzero(rows)
    if not len(places):
        return grid, request
    if not labels:
        labels = {VALUE: [VALUE] if len(places) == 1 else [f"row {count + 1}" for count in range(len(places))]}
    index = Grid.of(list(zip(*labels.values(), strict=True)), grid.lines[rows])
    titles = [header._replace(cells=list(labels))]
    conditions = {headings.locate(name, titles): (name, value) for name, value in request.where.items()}
    allowed = groups.chosen(index, np.ones(len(index), bool), conditions)
    dates = [shown(header.at(column)) for column in periods]
    request = _with_notes(grid, header, request)

    codes = [_season(label) for label in next(iter(labels.values()))[:_MOST_NOTES]]
    if request.columns is None and len(set(filter(None, codes))) == len(list(filter(None, codes))) in (4, 12):
        seasons = [(grid.row(place), code) for place, code in zip(places, codes, strict=False) if code]
        cells = [
            (row.line, [f"{_year(header.at(column))} {code}", row.at(column)])
            for column in periods
            for row, code in seasons
        ]
        return _new_grid(grid, header, ["date", VALUE], _trimmed(cells)), dataclasses.replace(request, where={})

    named = _named_rows(index, list(labels), allowed, request)
    series = [grid.row(places[place]) for place in named.values()]
    cells = [(series[0].line, [date, *(row.at(at) for row in series)]) for date, at in zip(dates, periods, strict=True)]
    request = dataclasses.replace(request, columns=list(named), date=[0], where={}, as_tuple=False)
    return _new_grid(grid, header, ["", *named], cells), request


def _named_rows(index: Grid, titles: list[str], allowed: np.ndarray, request: Request) -> dict[str, int]:
    """The place in the index of each series that was asked for, or of them all."""
    places = np.flatnonzero(allowed)
    columns = [index.column(column, allowed).to_pylist() for column in range(len(titles))]
    # With a series in each column, the labels are heading rows like any others.
    rows = [Row(0, 0, list(labels)) for labels in reversed(columns)]
    unique = next((labels for labels in columns if len(set(labels)) == len(labels) and all(labels)), None)
    varying = [labels for labels in columns if len(set(labels)) > 1] or columns
    names = unique or [headings.JOINER.join(filter(None, own)) for own in zip(*varying, strict=True)]
    if request.columns is None:
        if len(set(names)) < len(names):
            raise InputError("Several rows have the same labels: give each series a name of its own.")
        return dict(zip(names, places, strict=True))
    keys = headings.as_meant(request.columns, rows, request.as_tuple)
    found = {}
    for key in keys:
        name = headings.name_of(key)
        own = [names.index(name)] if names.count(name) == 1 else _matching_rows(key, rows)
        if not own and isinstance(position := headings.position(key), int) and 0 <= position < len(names):
            own, name = [position], names[position]
        if not own:
            raise ColumnNotFoundError(f"There is no row {key!r} with numbers in it. {suggestion(name, names)}")
        if len(own) > 1:
            raise _ambiguous(name, own, dict(zip(titles, columns, strict=True)))
        found[name] = places[own[0]]
    return found


def _ambiguous(name: str, places: Sequence[int], labels: dict[str, list[str]]) -> InputError:
    differing = [title for title, own in labels.items() if len({own[place] for place in places}) > 1]
    unpacked = [title for title in differing if "\\" not in title]
    example = {title: labels[title][places[0]] for title in unpacked or differing}
    advice = f"Pick one, as in where={example!r}." if example else "Give each a name of its own."
    return InputError(f"{len(places)} rows are named {name!r}. {advice}")


def _matching_rows(key: Key, rows: Sequence[Row]) -> list[int]:
    if isinstance(key, tuple):
        return headings.under_all(key, rows)
    return headings.candidates(str(key), rows)[1] or headings.under_all(str(key).split(headings.JOINER), rows)
