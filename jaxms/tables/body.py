"""Which rows belong to a table. Whole columns say which look like data, and only the other rows are read one by one."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
from jaxms.parsing import date_cells, date_formats, months
from jaxms.parsing.date_forms import frequency_of
from jaxms.parsing.spelling import normal, shown
from jaxms.tables import notes, numbers
from jaxms.tables.cells import Grid, Row
from jaxms.tables.dating import Dating
from jaxms.tables.headings import is_text
from jaxms.tables.request import Request

MOST_NOTES = 100  # rows looked at before and after a table
_SUMMARY = r"(?i)\b(?:total|sum|average|avg|mean|median|min|max|change|source|note|updated|released?)"


class Dates:
    """The date of every row of a grid. It is taken apart into `fields` unless it has a format."""

    def __init__(self, grid: Grid, dating: Dating) -> None:
        self.grid, self.dating = grid, dating
        self.fields = None if dating.date_format else date_cells.fields(dating.blocks(grid), len(grid))

    @functools.cached_property
    def texts(self) -> pa.ChunkedArray:
        """Large, and wanted only where something is amiss."""
        return self.dating.texts(self.grid)

    def held(self) -> np.ndarray:
        if self.fields is not None:
            return self.fields["frequency"] > 0
        blocks = self.dating.blocks(self.grid)
        return np.concatenate([date_formats.holds(block, self.dating.date_format or "") for block in blocks])

    def blocks(self, rows: np.ndarray) -> Iterator[pa.Array]:
        start = 0
        for block in self.dating.blocks(self.grid):
            yield block.filter(rows[start : start + len(block)])
            start += len(block)


def is_heading(row: Row) -> bool:
    filled = row.filled
    if not filled or len(filled) < min(2, len(row.cells)) or shown(filled[0]).startswith("#"):
        return False
    return all(map(is_text, filled))


@dataclasses.dataclass(frozen=True)
class Body:
    grid: Grid
    start: int
    header: Row | None
    columns: Sequence[int]
    dates: Dates | None
    request: Request

    def rows(self) -> np.ndarray:
        """The rows of the first table from `start` on. Notes between and after them are passed over."""
        kept = self._with_values() if self.dates is None else self.dates.held()
        kept[: self.start] = False
        if not kept.any():
            return kept
        first, last = int(kept.argmax()), len(kept) - int(kept[::-1].argmax()) - 1
        self._check_edge(list(self.grid.rows_from(max(self.start, first - MOST_NOTES), first))[::-1], first)
        places = np.flatnonzero(kept)
        breaks = np.searchsorted(places, first + np.flatnonzero(self.grid.filled(~kept)[first:last]))
        for after in np.unique(breaks):
            begin, stop = int(places[after - 1]) + 1, int(places[after])
            if self._ends_the_table(first, begin, stop):
                kept[begin:], last = False, begin - 1
                break
        self._check_edge(list(itertools.islice(self.grid.rows_from(last + 1), MOST_NOTES)), last)
        return kept

    def _with_values(self) -> np.ndarray:
        """Without dates, a row belongs if it has a value, or leaves one out among other numbers."""
        grid = self.grid
        valued, absent = np.zeros(len(grid), bool), np.ones(len(grid), bool)
        for column in self.columns:
            is_number, is_missing = numbers.kinds(grid.column(column), self.request.missing)
            valued |= is_number
            absent &= is_missing | self.request.labels
        if self.header is None or len(self.header.cells) == 1:
            valued |= absent & (grid.lengths == 1)
        unsure = grid.filled(absent & ~valued)
        all_missing = np.ones(np.count_nonzero(unsure), bool)
        for column in range(grid.lengths[unsure].max(initial=0)):
            is_number, is_missing = numbers.kinds(grid.column(column, unsure), self.request.missing)
            valued[unsure] |= is_number
            all_missing &= is_missing
        valued[unsure] |= all_missing & (grid.lengths[unsure] > 1)
        return valued

    def _has_value(self, row: Row) -> bool:
        return any(numbers.is_number(row.at(column)) for column in self.columns)

    def _date(self, row: Row) -> str:
        return self.dates.texts[row.place].as_py().strip() if self.dates else ""

    def _stray(self, row: Row) -> InputError:
        if self.dates:
            return InputError(
                f"Line {row.line} has {self._date(row)!r} where a date belongs: correct or remove the row."
            )
        return InputError(
            f"Line {row.line} has {row.at(self.columns[0])!r} where a number belongs: correct or remove the row, or "
            "if it stands for a missing value give it in missing=."
        )

    def _ends_the_table(self, first: int, begin: int, stop: int) -> bool:
        """Whether the rows from `begin` to `stop` start another table. Any that may be data are an error."""
        names = list(map(normal, self.header.cells)) if self.header else None
        between = list(self.grid.rows_from(begin, stop))
        apart = len(between) < stop - begin
        others = [row for row in between if list(map(normal, row.cells)) != names]
        if any(map(is_heading, between if apart else others)) and (apart or self.dates):
            if not self._goes_on(first, begin, stop):
                return True
            if heading := next((row for row in others if is_heading(row) and len(row.filled) > 1), None):
                notes.warn(
                    f"Line {heading.line} looks like the heading of another table, so the rows after it were left out, "
                    "though their dates are new. If they belong to the series, remove that line."
                )
                return True
        for row in others:
            is_data = self._has_value(row) or (self.dates is None and row.at(self.columns[0]) != "")
            if is_data and not shown(row.at(0)).startswith("#"):
                raise self._stray(row)
        return False

    def _goes_on(self, first: int, begin: int, stop: int) -> bool:
        """Whether the dates after a break are of the same kind as those before it, and none is a repeat."""
        if self.dates is None:
            return False
        if self.dates.fields is not None and len(set(self.dates.fields["frequency"][[begin - 1, stop]])) > 1:
            return False
        held = self.dates.held()
        later = self.dates.texts[stop:].filter(held[stop:])
        return not pc.any(pc.is_in(self.dates.texts[first:begin], later.combine_chunks())).as_py()

    def _check_edge(self, rows: Sequence[Row], edge: int) -> None:
        """Rows beside the table, nearest first, may be totals or notes, but not data with a faulty date or value."""
        for count, row in enumerate(itertools.takewhile(lambda row: not is_heading(row), rows), 1):
            adjoins = abs(row.place - edge) == count
            if shown(row.at(0)).startswith("#"):
                continue
            if self.dates is None:
                among_numbers = row.place > edge and any(map(numbers.is_number, row.cells))
                if adjoins and among_numbers and not is_text(row.at(0)) and row.at(self.columns[0]) != "":
                    raise self._stray(row)
            elif self._has_value(row):
                self._check_date(row, adjoins, is_next=count == 1 and row.place > edge)

    def _check_date(self, row: Row, adjoins: bool, is_next: bool) -> None:
        text = self._date(row)
        words = re.split(r"[\s(\[]+", text)
        begins_as_date = any(frequency_of(" ".join(words[:count])) for count in (1, 2, 3))
        if re.search(_SUMMARY, text):
            return
        if adjoins and (text[:1].isdigit() or begins_as_date or (is_next and (not text or months.number(text)))):
            raise self._stray(row)
        if begins_as_date or re.search(r"(?<!\d)(?:19|20)\d\d(?!\d)", text):
            notes.warn(f"Line {row.line} was left out, since {text!r} is not a date. If the row is data, correct it.")
