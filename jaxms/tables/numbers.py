"""Numbers as people write them."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
from jaxms.tables import spelling
from jaxms.tables.cells import Cell, Grid, Texts, as_numpy, matching

MISSING = frozenset({"", *". .. ... - -- : na n/a n.a. #n/a #na nd nan null none <na> \\n".split()})  # noqa: SIM905
_PLAIN = r"^-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?$"
_UNADORNED = r"^-?[\d.,]*\d(?:[eE][-+]?\d+)?$"
_FLAGS: spelling.Rules = (
    # Eurostat's letters, such as p for provisional. Not k, m or bn, which change the size of a number.
    (r"([\d:%]) +(?:[bcdefnprsuzEPR]|[bcdef][cdefprsuz]{1,3}|p[rsu]|@C)$", r"\1"),
    (r"([\d:%]) *(?:\([A-Za-z]\)|\[[A-Za-z]\]|[*†‡]+)$", r"\1"),
)
_SIGNS: spelling.Rules = (
    (r"^\((.*)\)$|^(.*\d)-$", r"-\1\2"),
    (r"^([-+]?)\s*[$€£¥₹]\s*", r"\1"),
    (r"\s*[%$€£¥₹]$", ""),
)
_TRUTHS: spelling.Rules = ((r"(?i)^true$", "1"), (r"(?i)^false$", "0"))


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}})"
    return rf"^[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and spelling.rewrite(spelling.tidy(cell), _FLAGS).casefold() in MISSING


def conventions(cell: Cell) -> set[str]:
    """The decimal marks under which the cell is a number."""
    if not isinstance(cell, str):
        return set(_PATTERNS)
    bare = spelling.rewrite(spelling.tidy(cell), (*_FLAGS, *_SIGNS))
    return {mark for mark, pattern in _PATTERNS.items() if re.match(pattern, bare, re.ASCII)}


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(re.match(_PLAIN, cell, re.ASCII) or conventions(cell))


def _among(texts: Texts, marks: Collection[str]) -> np.ndarray:
    return as_numpy(pc.is_in(texts, pa.array(list(marks), pa.string())))


def _bare(texts: pa.Array, missing: Collection[str], rules: spelling.Rules) -> tuple[pa.Array, np.ndarray]:
    """The digits and marks of each cell, empty where it is missing; and which cells had a % sign."""
    adorned = ~matching(texts, _UNADORNED)
    if missing:
        adorned |= _among(texts, missing)
    percent = np.zeros(len(texts), bool)
    if not adorned.any():
        return texts, percent
    written = texts.filter(adorned)
    some = spelling.rewrite_all(spelling.tidy_all(written), _FLAGS)
    absent = _among(pc.utf8_lower(some), MISSING) | _among(written, missing) | _among(some, missing)
    percent[adorned] = as_numpy(pc.ends_with(some, "%")) & ~absent
    bare = spelling.rewrite_all(some, rules)
    bare = pc.if_else(pc.equal(bare, ""), some, bare)  # a sign alone is no missing value
    return pc.replace_with_mask(texts, pa.array(adorned), pc.if_else(pa.array(absent), "", bare)), percent


def kinds(texts: pa.ChunkedArray, missing: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are numbers, and which are missing."""
    bare = pa.chunked_array([_bare(block, missing, _SIGNS)[0] for block in texts.chunks], pa.string())
    return matching(bare, "|".join(_PATTERNS.values())), as_numpy(pc.equal(bare, ""))


def parse(
    grid: Grid,
    column: int,
    rows: np.ndarray,
    name: str,
    decimal: str | None,
    missing: Collection[str],
    others: Iterable[Cell],
) -> np.ndarray:
    """One column. Its decimal mark is the one that fits all its cells, or failing that the table's `others`."""
    values = np.full(np.count_nonzero(rows), np.nan)
    written: np.ndarray | slice = slice(None)
    if column in grid.typed:
        values = grid.typed[column][rows]
        written, rows = np.isnan(values), rows & np.isnan(grid.typed[column])
    blocks = [_bare(block, missing, (*_SIGNS, *_TRUTHS)) for block in grid.column(column, rows).chunks]
    if blocks:
        bare = pa.chunked_array([block for block, _ in blocks])
        present = as_numpy(pc.not_equal(bare, ""))
        mark = _decimal_mark(bare, present, _Place(grid, column, rows, name), decimal, others)
        if 0 < sum(percent.sum() for _, percent in blocks) < present.sum() + np.isfinite(values).sum():
            raise InputError(
                f"Column {name!r} has a % sign on some lines only, so its units are unclear: write them all alike."
            )
        values[written] = np.concatenate([_values(block, mark) for block in bare.chunks])
    for code in missing:
        if re.match(_PLAIN, number := code.replace(",", "."), re.ASCII):
            values[values == float(number)] = np.nan
    return values


class _Place:
    """Words for where a cell of a column is."""

    def __init__(self, grid: Grid, column: int, rows: np.ndarray, name: str) -> None:
        self.grid, self.column, self.rows, self.name = grid, column, rows, name

    def of(self, position: int) -> tuple[Cell, str]:
        row = self.grid.row(np.flatnonzero(self.rows)[position])
        return row.at(self.column), f"Line {row.line} has {row.at(self.column)!r} in column {self.name!r}"


def _decimal_mark(bare: Texts, present: np.ndarray, place: _Place, decimal: str | None, others: Iterable[Cell]) -> str:
    misfits = {mark: present & ~matching(bare, _PATTERNS[mark]) for mark in ([decimal] if decimal else _PATTERNS)}
    marks = {mark for mark, wrong in misfits.items() if not wrong.any()}
    if not marks:
        cell, where = place.of(max(int(wrong.argmax()) for wrong in misfits.values()))
        if conventions(cell):
            raise InputError(f"{where}, and its decimal mark differs from the other rows': write them all alike.")
        if re.search(r"\d", str(cell)):  # most likely a value, which missing= would throw away
            raise InputError(f"{where}, and it is not a number: correct it.")
        raise InputError(
            f"{where}, and it is not a number. Correct it, or if it stands for a missing value give missing=[{cell!r}]."
        )
    if len(marks) > 1 and (doubtful := matching(bare, "[.,]")).any():
        marks = next((found for found in map(conventions, others) if len(found) == 1), marks)
        cell, where = place.of(int(doubtful.argmax()))
        if len(marks) > 1 and (place.grid.separator == ";" or "," in str(cell)):
            raise InputError(
                f"{where}, where the mark could be for decimals or thousands. Give decimal='.' or decimal=','."
            )
    return max(marks)


def _values(bare: pa.Array, decimal: str) -> np.ndarray:
    thousands = "," if decimal == "." else "."
    if matching(bare, f"[{thousands} '’+]").any():
        for mark in (thousands, " ", "'", "’", "+"):
            bare = pc.replace_substring(bare, mark, "")
    if decimal == ",":
        bare = pc.replace_substring(bare, ",", ".")
    return as_numpy(pc.if_else(pc.equal(bare, ""), None, bare).cast(pa.float64()))
