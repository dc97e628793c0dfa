"""Numbers as people write them."""

import dataclasses
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
from jaxms.parsing import spelling
from jaxms.parsing.spelling import Cell, Texts, as_floats, as_numpy, matching
from jaxms.tables.cells import Grid

MISSING = frozenset({"", *". .. ... - -- : na n/a n.a. #n/a #na nd nan null none <na> \\n".split()})  # noqa: SIM905
_COMMONEST = ("", ".", "NA", "N/A", "NaN", "nan", "null")  # as written, so that they need no tidying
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


class _Block(NamedTuple):
    """A run of cells of one column."""

    bare: pa.Array  # the digits and marks of each cell, null where it is missing
    values: np.ndarray | None  # if all are plain numbers, with a decimal point
    percents: int  # how many had a % sign


def _block(texts: pa.Array, missing: Collection[str], rules: spelling.Rules) -> _Block:
    if not missing and (values := as_floats(texts)) is not None:
        return _Block(texts, values, 0)
    texts = pc.if_else(pa.array(_among(texts, {*missing, *_COMMONEST})), None, texts)
    if (values := as_floats(texts)) is not None:
        return _Block(texts, values, 0)
    adorned = pc.invert(pc.match_substring_regex(texts, _UNADORNED)).fill_null(False)
    if not adorned.true_count:
        return _Block(texts, None, 0)
    some = spelling.rewrite_all(spelling.tidy_all(texts.filter(adorned)), _FLAGS)
    some = pc.if_else(pa.array(_among(pc.utf8_lower(some), MISSING) | _among(some, missing)), None, some)
    bare = pc.replace_with_mask(texts, adorned, spelling.rewrite_all(some, rules))
    return _Block(bare, as_floats(bare), pc.ends_with(some, "%").true_count)


def kinds(texts: pa.ChunkedArray, missing: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are numbers, and which are missing."""
    is_number, is_missing = [np.zeros(0, bool)], [np.zeros(0, bool)]
    for block in (_block(chunk, missing, _SIGNS) for chunk in texts.chunks):
        is_missing.append(as_numpy(block.bare.is_null()))
        if block.values is None:
            is_number.append(matching(block.bare.fill_null(""), "|".join(_PATTERNS.values())))
        else:
            is_number.append(~is_missing[-1])
    return np.concatenate(is_number), np.concatenate(is_missing)


@dataclasses.dataclass(frozen=True)
class Column:
    grid: Grid
    place: int
    rows: np.ndarray
    name: str

    def values(self, decimal: str | None, missing: Collection[str], others: Iterable[Cell]) -> np.ndarray:
        """The decimal mark is the one that fits all the cells, or failing that the table's `others`."""
        if (typed := self.grid.typed.get(self.place)) is None:
            values = self._written(decimal, missing, others, 0)
        else:
            values = typed[self.rows]
            written = np.isnan(values)
            rest = dataclasses.replace(self, rows=self.rows & np.isnan(typed))
            values[written] = rest._written(decimal, missing, others, int(np.count_nonzero(~written)))
        for code in missing:
            if re.match(_PLAIN, number := code.replace(",", "."), re.ASCII):
                values[values == float(number)] = np.nan
        return values

    def _written(self, decimal: str | None, missing: Collection[str], others: Iterable[Cell], typed: int) -> np.ndarray:
        """Reads the cells under each mark that still fits, a block at a time."""
        readings = {mark: np.empty(np.count_nonzero(self.rows)) for mark in ([decimal] if decimal else _PATTERNS)}
        start, percents, present = 0, 0, typed
        for texts in self.grid.blocks(self.place, self.rows):
            block = _block(texts, missing, (*_SIGNS, *_TRUTHS))
            misfits = {mark: misfit for mark in readings if (misfit := _first_misfit(block, mark)) is not None}
            readings = {mark: values for mark, values in readings.items() if mark not in misfits}
            if not readings:
                raise self._misfit(start + max(misfits.values()))
            for mark, values in readings.items():
                values[start : start + len(texts)] = _values(block, mark)
            start += len(texts)
            percents += block.percents
            present += len(texts) - block.bare.null_count
        if 0 < percents < present:
            raise InputError(
                f"Column {self.name!r} has a % sign on some lines only, so its units are unclear: write them all alike."
            )
        return readings[self._likeliest(readings, others)]

    def _likeliest(self, readings: dict[str, np.ndarray], others: Iterable[Cell]) -> str:
        if len(readings) == 1 or not (doubtful := np.abs(readings["."] - readings[","]) > 0).any():
            return max(readings)
        if shown_by_another := next((found for found in map(conventions, others) if len(found) == 1), None):
            return shown_by_another.pop()
        cell, where = self._cell(int(doubtful.argmax()))
        if self.grid.separator == ";" or "," in str(cell):
            raise InputError(
                f"{where}, where the mark could be for decimals or thousands. Give decimal='.' or decimal=','."
            )
        return "."

    def _cell(self, position: int) -> tuple[Cell, str]:
        row = self.grid.row(np.flatnonzero(self.rows)[position])
        return row.at(self.place), f"Line {row.line} has {row.at(self.place)!r} in column {self.name!r}"

    def _misfit(self, position: int) -> InputError:
        cell, where = self._cell(position)
        if conventions(cell):
            return InputError(f"{where}, and its decimal mark differs from the other rows': write them all alike.")
        if re.search(r"\d", str(cell)):  # most likely a value, which missing= would throw away
            return InputError(f"{where}, and it is not a number: correct it.")
        return InputError(
            f"{where}, and it is not a number. Correct it, or if it stands for a missing value give missing=[{cell!r}]."
        )


def _is_plain(block: _Block, decimal: str) -> bool:
    """Whether Arrow's own reading holds under this mark."""
    return block.values is not None and (decimal == "." or not pc.match_substring(block.bare, ".").true_count)


def _first_misfit(block: _Block, decimal: str) -> int | None:
    if _is_plain(block, decimal):
        return None
    fits = as_numpy(pc.match_substring_regex(block.bare, _PATTERNS[decimal]).fill_null(True))
    return None if fits.all() else int(fits.argmin())


def _values(block: _Block, decimal: str) -> np.ndarray:
    if block.values is not None and _is_plain(block, decimal):
        return block.values
    bare = block.bare
    for mark in ("," if decimal == "." else ".", " ", "'", "’"):
        if pc.match_substring(bare, mark).true_count:
            bare = pc.replace_substring(bare, mark, "")
    return as_numpy((bare if decimal == "." else pc.replace_substring(bare, ",", ".")).cast(pa.float64()))
