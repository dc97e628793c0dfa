"""A sheet of cells: whole columns as Arrow arrays, and single rows as Python objects."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
from jaxms.parsing.spelling import Cell, as_numpy, shown

MAX_BYTES, MAX_CELLS = 128 * 2**20, 20_000_000
INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
ROW_TYPE = pa.list_(pa.string())
_HEAD_ROWS = 100  # enough for the titles and headings of any publisher
_WINDOW = 1024  # rows


def too_large(what: str) -> InputError:
    return InputError(
        f"{what} is beyond the limit of {MAX_BYTES // 2**20} MiB or {MAX_CELLS:,} cells. Save the columns "
        "that you need to a smaller file, or load it with pandas and pass the series."
    )


def _filled(rows: pa.ChunkedArray) -> np.ndarray:
    return as_numpy(pc.not_equal(pc.utf8_trim_whitespace(pc.binary_join(rows, "")), "").fill_null(False))


class Row(NamedTuple):
    place: int
    line: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Rows of any lengths. A set of rows is a mask over them all."""

    cells: pa.ChunkedArray  # of ROW_TYPE
    lines: np.ndarray
    typed: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)  # by column; NaN where a cell is text
    separator: str | None = None
    sheet: str | None = None
    guessed_encoding: str | None = None

    @classmethod
    def of(cls, rows: Sequence[Sequence[Cell]], lines: Iterable[int], sheet: str | None = None) -> "Grid":
        typed = {
            column: np.array([np.nan if isinstance(cell, str) else cell for cell in cells])
            for column, cells in enumerate(itertools.zip_longest(*rows, fillvalue=""))
            if not all(isinstance(cell, str) for cell in cells)
        }
        texts = pa.array([list(map(shown, row)) for row in rows], ROW_TYPE)
        return cls(pa.chunked_array([texts]), np.fromiter(lines, np.int32), typed, sheet=sheet)

    def __len__(self) -> int:
        return len(self.lines)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return np.concatenate([np.diff(block.offsets) * as_numpy(block.is_valid()) for block in self.cells.chunks])

    @functools.cached_property
    def head(self) -> list[Row]:
        return list(itertools.islice(self.rows_from(0), _HEAD_ROWS))

    def filled(self, rows: np.ndarray, column: int = 0) -> np.ndarray:
        """Those of the rows that have anything in this column or a later one."""
        found = np.zeros(len(self), bool)
        if rows.any():
            found[rows] = _filled(pc.list_slice(self.cells.filter(rows), column))
        return found

    def taken(self, places: np.ndarray) -> "Grid":
        """The text of some rows, in rising order, at a cost that does not grow with the rest."""
        starts = np.cumsum([0, *map(len, self.cells.chunks)])
        parts = np.split(places, np.searchsorted(places, starts[1:-1]))
        blocks = [self.cells.chunk(number).take(own - starts[number]) for number, own in enumerate(parts) if len(own)]
        return Grid(pa.chunked_array(blocks, ROW_TYPE), self.lines[places])

    def row(self, place: int | np.integer) -> Row:
        cells: list[Cell] = [text.strip() for text in self.cells[place].as_py() or ()]
        for column, values in self.typed.items():
            if not np.isnan(values[place]):
                cells[column] = float(values[place])
        return Row(int(place), int(self.lines[place]), cells)

    def rows_from(self, start: int, stop: int | None = None) -> Iterator[Row]:
        """The rows that are not empty."""
        stop = len(self) if stop is None else min(stop, len(self))
        for first in range(start, stop, _WINDOW):
            window = self.cells[first : min(first + _WINDOW, stop)]
            yield from map(self.row, first + np.flatnonzero(_filled(window)))

    def column(self, column: int, rows: np.ndarray | None = None) -> pa.ChunkedArray:
        return pa.chunked_array(list(self.blocks(column, rows)), pa.string())

    def blocks(self, column: int, rows: np.ndarray | None = None) -> Iterator[pa.Array]:
        """A column in pieces, for work that need not hold it all."""
        start = 0
        for block in self.cells.chunks:
            offsets = block.offsets.to_numpy()
            chosen = slice(None) if rows is None else rows[start : start + len(block)]
            places, ends = offsets[:-1][chosen] + column, offsets[1:][chosen]
            absent = places >= ends
            texts = block.values.take(pa.array(places, mask=absent if absent.any() else None))
            yield pc.utf8_trim_whitespace(texts.fill_null("") if texts.null_count else texts)
            start += len(block)

    def rows_with(self, text: str) -> Iterator[Row]:
        """The rows in which some cell contains the text, in any letter case."""
        start = 0
        for block in self.cells.chunks:
            hits = pc.match_substring(pc.binary_join(block, "\n"), text, ignore_case=True).fill_null(False)
            yield from (self.row(start + place) for place in np.flatnonzero(as_numpy(hits)))
            start += len(block)
