"""Which column a name, a code, a tuple or a position means, and what to call a column that was not named."""

import re
from collections.abc import Sequence

from jaxms.errors import InputError, suggestion
from jaxms.parsing.date_forms import frequency_of
from jaxms.parsing.spelling import Cell, normal, shown
from jaxms.tables.cells import Row
from jaxms.tables.numbers import is_missing, is_number
from jaxms.tables.request import ColumnNotFoundError, Key

JOINER = " / "  # between the headings of one column
_CODE = r"[A-Za-z0-9][\w./@-]*\w"
DIGIT_CODE = r"\d{6,}"  # longer than a year, or the position of a column
_SHORTEST_CODE = 5  # a shorter word in capitals, such as the GDP of "Debt to GDP", is only a word


def is_text(cell: Cell) -> bool:
    return not (is_number(cell) or is_missing(cell) or frequency_of(cell))


def name_of(key: Key) -> str:
    return JOINER.join(key) if isinstance(key, tuple) else str(key)


def codes_in(cell: Cell) -> set[str]:
    """The series codes in a heading such as "Bank rate [a] IUDBEDR" or "US dollar (EXR.D.USD.EUR.SP00.A)"."""
    if not isinstance(cell, str):
        return set()
    set_apart = re.findall(rf"[(\[]({_CODE})[)\]]", cell) + re.findall(rf"(?:\s\s|[:|;]\s*|\s-\s)({_CODE})$", cell)
    codes = [code for code in set_apart if code.isupper()]
    for word in re.findall(_CODE, cell):
        mixed = re.search(r"\d", word) and re.search(r"[A-Za-z]", word)
        if len(word) >= _SHORTEST_CODE and (word.isupper() or mixed or re.fullmatch(DIGIT_CODE, word)):
            codes.append(word)
    return set(map(normal, codes))


def _in_row(name: str, row: Row, *, by_code: bool = False) -> list[int]:
    key = normal(name)
    if by_code:
        return [column for column, cell in enumerate(row.cells) if key in codes_in(cell)]
    found = [column for column, cell in enumerate(row.cells) if cell != "" and normal(cell) == key]
    return [column for column in found if row.cells[column] == name] or found


def is_in(name: str, row: Row, *, by_code: bool = False) -> bool:
    return bool(_in_row(name, row, by_code=by_code))


def candidates(name: str, rows: Sequence[Row]) -> tuple[Row | None, list[int]]:
    """The last row that has the name, whole or else as a code, and the columns that it heads there."""
    for by_code in (False, True):
        for row in reversed(rows):
            if found := _in_row(name, row, by_code=by_code):
                return row, found
    return None, []


def _spread(row: Row, width: int) -> Row:
    """A merged heading is written over the first of its columns only."""
    cells: list[Cell] = []
    for column in range(width):
        cells.append(cells[-1] if cells and row.at(column) == "" else row.at(column))
    return row._replace(cells=cells)


def under_all(names: Sequence[str], rows: Sequence[Row]) -> list[int]:
    """The columns that have every one of the names above them."""
    width = max((len(row.cells) for row in rows), default=0)
    for version in (rows, [_spread(row, width) for row in rows]):
        each = [
            {column for row in version for by_code in (False, True) for column in _in_row(name, row, by_code=by_code)}
            for name in names
        ]
        if shared := set.intersection(*each):
            return sorted(shared)
    return []


def as_meant(keys: list[Key], rows: Sequence[Row], as_tuple: bool) -> list[Key]:
    """Several names are several columns if each has its own, and otherwise the headings of one."""
    names = tuple(key for key in keys if isinstance(key, str))
    if len(names) < max(2, len(keys)) or not under_all(names, rows):
        return keys
    ambiguous = any(len(candidates(name, rows)[1]) > 1 for name in names)
    return [names] if ambiguous or as_tuple else keys


def position(key: Key) -> int | None:
    """From 0 for a number, and from 1 for "column 3", which is what a column without a heading is called."""
    if isinstance(key, int):
        return key
    if isinstance(key, str) and (match := re.fullmatch(r"(column )?(\d+)", normal(key), re.ASCII)):
        return int(match[2]) - 1 if match[1] else int(match[2])
    return None


def locate(key: Key, rows: Sequence[Row], what: str = "column") -> int:
    name = name_of(key)
    row, found = candidates(name, rows)
    if not found and JOINER in name:
        found = under_all(key if isinstance(key, tuple) else name.split(JOINER), rows)
    elif not found and isinstance(key, tuple):
        found = under_all(key, rows)
    if len(found) == 1:
        return found[0]
    if found:
        raise _ambiguous(name, found, row or rows[-1], rows)
    if (column := position(key)) is not None and column >= 0:
        return column
    known = dict.fromkeys(shown(cell) for row in reversed(rows) if len(row.filled) > 1 for cell in row.filled)
    known = known or dict.fromkeys(shown(cell) for row in rows[-1:] for cell in row.filled)
    advice = suggestion(name, known) if known else "The table has no headings, so give a position, counted from 0."
    raise ColumnNotFoundError(f"There is no {what} {key!r}. {advice}")


def _ambiguous(name: str, found: Sequence[int], row: Row, rows: Sequence[Row]) -> InputError:
    problem = f"Line {row.line} has {len(found)} columns named {name!r}"
    width = max(found) + 1
    for other in reversed(rows):
        cells = [_spread(other, width).at(column) for column in found]
        if len(set(cells)) == len(cells) and all(map(is_text, cells)):
            choices = [f"{name}{JOINER}{cell}" for cell in cells]
            return InputError(f"{problem}: add a heading from line {other.line}. {suggestion('', choices)}")
    return InputError(f"{problem}: rename one, or give its position, which is one of {list(found)}.")


def default_names(columns: Sequence[int], header: Row | None, rows: Sequence[Row]) -> list[str]:
    """The main headings. Where they are blank or alike, the headings from the top that tell the columns apart."""
    names = [shown(header.at(column)) if header else "" for column in columns]
    if not any(names) or len(set(filter(None, names))) < len(list(filter(None, names))):
        stacks: list[tuple[str, ...]] = [()] * len(columns)
        for row in rows:
            cells = [_spread(row, max(columns) + 1).at(column) for column in columns]
            if row.at(columns[0]) != "" and len(row.filled) > 1 and all(map(is_text, cells)):
                stacks = [(*stack, shown(cell)) for stack, cell in zip(stacks, cells, strict=True)]
                if len(set(stacks)) == len(stacks):
                    return [name_of(stack) for stack in stacks]
    return [
        name if name and names.count(name) == 1 else f"column {column + 1}"
        for name, column in zip(names, columns, strict=True)
    ]
