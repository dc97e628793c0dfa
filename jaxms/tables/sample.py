"""Where a table begins: its heading rows, and a sample of the rows under them."""

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from jaxms.parsing.date_forms import frequency_of
from jaxms.parsing.spelling import Cell, normal, shown
from jaxms.tables import headings, numbers
from jaxms.tables.cells import Grid, Row
from jaxms.tables.dating import is_date_name
from jaxms.tables.headings import is_text
from jaxms.tables.request import ColumnNotFoundError, Key, Request

_SAMPLE, _MOST_HEADINGS, _MOST_SCANNED = 200, 50, 10_000
_SHORTEST_CODE = 3  # digits
_LONG_RUN = 10  # more rows of figures than the metadata above a table have


class Top(NamedTuple):
    headings: list[Row]  # every row above the figures, with titles and metadata
    header: Row | None  # the one of them that names the columns
    sample: list[Row]


def could_head(name: str, rows: Sequence[Row]) -> list[Row]:
    """A number heads a column in "Date,1,5,10", but not in "Multiplier,1,1" or "Decimals,2". A code always may."""
    widest = max((len(row.cells) for row in rows), default=0)
    if not name.isdecimal() or (len(name) >= _SHORTEST_CODE and int(name) >= widest):
        return list(rows)
    return [row for row in rows if _is_corner(row.at(0)) or len(_counts(row)) >= min(2, len(row.cells))]


def _is_corner(cell: Cell) -> bool:
    """Whether the cell could be the heading of the dates."""
    return cell == "" or is_date_name(normal(cell))


def _counts(row: Row) -> list[int]:
    """The whole numbers of a row, if it has no other numbers and none twice."""
    texts = [shown(cell) for cell in row.cells if numbers.is_number(cell)]
    distinct = len(set(texts)) == len(texts)
    return list(map(int, texts)) if distinct and all(map(str.isdecimal, texts)) else []


def rows_naming(grid: Grid, key: Key) -> Iterator[Row]:
    """The rows that may have the heading, likeliest first."""
    name = key[0] if isinstance(key, tuple) else str(key)
    for row in could_head(name, grid.head):
        if headings.is_in(name, row) and (len(row.cells) > 1 or not isinstance(key, int)):
            yield row
    if headings.position(name) is None or re.fullmatch(headings.DIGIT_CODE, name):
        yield from (row for row in grid.head if headings.is_in(name, row, by_code=True))
        word = max(re.findall(r"[^\W_]+", name), key=len, default=name)
        later = (row for row in itertools.islice(grid.rows_with(word), _SAMPLE) if row.place > grid.head[-1].place)
        named = (row for row in later if headings.candidates(name, [row])[1])
        yield from itertools.islice(named, _MOST_HEADINGS)


def top_below(grid: Grid, anchor: Row | None, request: Request) -> Top | None:
    """The first table of the grid, or the one under the `anchor`. None if that row is itself data."""
    sample = _sample(grid, anchor, request.missing)
    if anchor and _is_data(anchor, sample):
        return None
    above = list(grid.rows_from(max(0, (anchor or sample[0]).place - _MOST_HEADINGS), sample[0].place))
    header = above[-1] if above else None
    count = _headings_among(sample, header, request.missing)
    for row in sample[:count]:
        if not _is_a_rule(row) and (header is None or _outranks(row, header)):
            header = row
    above, sample = [*above, *sample[:count]], sample[count:] or sample
    if header and _lacks_a_corner(header, sample):
        header = header._replace(cells=["", *header.cells])
        above = [header if row.place == header.place else row for row in above]
    if header and anchor is None and _is_a_title(above, sample, request):
        return Top(above, None, sample)
    return Top(above, header, sample)


def is_wordy(row: Row) -> bool:
    texts = 0
    for cell in row.filled:
        if is_text(cell):
            texts += 1
        elif not numbers.is_missing(cell):
            return False
    return 2 * texts > len(row.filled)


def _is_a_dateline(row: Row) -> bool:
    return len(row.filled) == 1 and bool(frequency_of(row.at(0), bare=False))


def _is_a_remark(row: Row, before: Row) -> bool:
    if len(row.filled) > 1 or is_text(before.at(0)):
        return False
    if len(before.filled) == 1:  # a word in a single column of numbers
        return row.place == before.place + 1 and not frequency_of(before.at(0))
    return bool(frequency_of(before.at(0))) or shown(row.at(0)).startswith("#")


def _is_a_title(above: Sequence[Row], sample: Sequence[Row], request: Request) -> bool:
    """Words narrower than the table are its headings, wrongly split, unless set apart or passed over by position."""
    if min(len(row.filled) for row in sample) <= max(len(row.cells) for row in above):
        return False
    apart = above[-1].place + 1 < sample[0].place or shown(above[-1].at(0)).startswith("#")
    return apart or any(headings.position(key) is not None for key in request.columns or ())


def _runs(grid: Grid, start: int, missing: Collection[str]) -> Iterator[list[Row]]:
    """The beginnings of the runs of figures between rows of words. A lone remark among figures ends no run."""
    run: list[Row] = []
    for row in itertools.islice(grid.rows_from(start), _MOST_SCANNED):
        if not is_wordy(row) or all(cell in missing for cell in row.filled):
            run.append(row)
            if len(run) == _SAMPLE:
                break
        elif run and not _is_a_remark(row, run[-1]):
            yield run
            run = []
    if run:
        yield run


def _outranks(row: Row, header: Row) -> bool:
    """Whether a row with figures in it names the columns, rather than the row of words above it."""
    if len(header.filled) > 1 and _is_corner(header.at(0)):
        return False
    is_wider = len(header.filled) < len(row.filled)
    names_the_columns = is_date_name(normal(row.at(0))) or not any(map(_is_figure, row.filled))
    return row.at(0) == "" or (is_wider and names_the_columns) or _numbers_the_columns(row)


def _is_figure(cell: Cell) -> bool:
    return numbers.is_number(cell) or numbers.is_missing(cell)


def _has_odd_names(sample: Sequence[Row], missing: Collection[str]) -> bool:
    """Whether the first row is the headings, though some look like dates or missing values, as "dec10" and "NA" do."""
    row, *below = sample
    has_figures = any(numbers.is_number(cell) or cell in missing for cell in row.cells)
    several_marks = len({cell for cell in row.filled if numbers.is_missing(cell) and shown(cell).isalpha()}) > 1
    for column, name in enumerate(row.cells):
        if is_date_name(normal(name)) and is_text(name):
            fits: Callable[[Cell], object] = frequency_of
        elif not has_figures and (several_marks or not numbers.is_missing(name)):
            fits = numbers.is_number
        else:
            continue
        cells = [cell for other in below if not numbers.is_missing(cell := other.at(column))]
        if cells and all(map(fits, cells)):
            return True
    return False


def _sample(grid: Grid, anchor: Row | None, missing: Collection[str]) -> list[Row]:
    longest: list[Row] = []
    for run in _runs(grid, anchor.place + 1 if anchor else 0, missing):
        if len(run) > _LONG_RUN or (anchor and not is_text(run[0].at(0)) and not _is_a_dateline(run[0])):
            return run
        longest = max(longest, run, key=len)
    if not longest:
        raise ColumnNotFoundError("The file has no rows of numbers: check the file, or give separator=.")
    return longest


def _numbers_the_columns(row: Row) -> bool:
    """As pandas heads a table that has no names."""
    counted = [shown(cell) for cell in (row.cells[1:] if row.at(0) == "" else row.cells)]
    return counted == [str(number) for number in range(len(counted))] and len(row.cells) > 1


def _is_a_rule(row: Row) -> bool:
    """Dashes under the headings, as a line or for units that there are none of."""
    return all(set(shown(cell)) == {"-"} for cell in row.filled)


def _headings_among(sample: Sequence[Row], header: Row | None, missing: Collection[str]) -> int:
    """How many first rows are headings despite their figures, such as "Multiplier,1,1" or "Date,1,5,10" over dates."""
    dated = [bool(frequency_of(row.at(0))) for row in sample]
    if (header is None or len(header.filled) < len(sample[0].filled)) and _has_odd_names(sample, missing):
        return 1 + _headings_among(sample[1:], sample[0], missing)
    if 2 * sum(dated) <= len(sample):
        if header and (len(header.filled) > 1 or header.at(0) == ""):
            return len(list(itertools.takewhile(_is_a_rule, sample)))
        if len(sample) > 1 and sample[0].at(0) == "" and all(is_text(row.at(0)) for row in sample[1:]):
            return 1
        return int(_numbers_the_columns(sample[0]) and not all(map(_numbers_the_columns, sample[:3])))
    labels = (shown(row.at(0)) for row in sample[: dated.index(True)])
    return len(list(itertools.takewhile(lambda label: not re.search(r"\d", label), labels)))


def _counts_up(row: Row) -> bool:
    counts = _counts(row)
    return len(counts) > 2 and counts == sorted(counts)


def _is_data(row: Row, sample: Sequence[Row]) -> bool:
    """Whether the row is like those below it. A heading has words, or a blank corner, where they have figures."""
    if _numbers_the_columns(row) or is_wordy(row) or all(shown(cell).isalpha() for cell in row.filled):
        return False
    below = sample[len(sample) // 2]
    if any(frequency_of(cell, bare=False) and frequency_of(below.at(at)) for at, cell in enumerate(row.cells)):
        return True
    if row.at(0) == "" and below.at(0) != "":
        return False
    whole = len(counts := _counts(row)) == len(row.cells) and counts == sorted(counts)
    if whole and all("." in shown(cell) for other in sample for cell in other.filled):
        return False
    if is_text(row.at(0)) and _counts_up(row) and not _counts_up(below):
        return False
    if is_text(row.at(0)) and frequency_of(row.cells[-1]) and not frequency_of(below.at(len(row.cells) - 1)):
        return False
    return not any(is_text(cell) and not is_text(below.at(column)) for column, cell in enumerate(row.cells))


def _lacks_a_corner(header: Row, sample: Sequence[Row]) -> bool:
    """R's write.table puts no heading over its row numbers."""
    numbered = all(shown(row.at(0)) == str(number) for number, row in enumerate(sample, 1))
    return numbered and len(sample) > 2 and all(len(row.filled) == len(header.cells) + 1 for row in sample)
