"""Where a table begins: its heading rows, and a sample of the rows under them."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxms.tables import headings, numbers
from jaxms.tables.cells import Grid, Row, shown
from jaxms.tables.date_forms import frequency_of
from jaxms.tables.dating import is_date_name
from jaxms.tables.headings import is_text
from jaxms.tables.request import ColumnNotFoundError
from jaxms.tables.spelling import normal

_SAMPLE, _MOST_HEADINGS, _MOST_SCANNED = 200, 50, 10_000
_LONG_RUN = 10  # more rows of figures than the metadata above a table have


class Top(NamedTuple):
    headings: list[Row]  # every row above the figures, with titles and metadata
    header: Row | None  # the one of them that names the columns
    sample: list[Row]


def could_head(name: str, rows: Sequence[Row]) -> list[Row]:
    """A number heads a column in "Date,1,5,10", but not in "Multiplier,1,1" or "Decimals,2"."""
    if not name.isdigit():
        return list(rows)
    return [row for row in rows if row.at(0) == "" or is_date_name(normal(row.at(0))) or len(_counts(row)) > 1]


def _counts(row: Row) -> list[int]:
    """The whole numbers of a row, if it has no other numbers and none twice."""
    texts = [shown(cell) for cell in row.cells if numbers.is_number(cell)]
    distinct = len(set(texts)) == len(texts)
    return list(map(int, texts)) if distinct and all(map(str.isdecimal, texts)) else []


def rows_naming(grid: Grid, name: str) -> Iterator[Row]:
    """The rows that may have the name as a heading, likeliest first."""
    yield from (row for row in could_head(name, grid.head) if headings.is_in(name, row))
    if headings.position(name) is None:
        yield from (row for row in grid.head if headings.is_in(name, row, by_code=True))
        word = max(re.findall(r"[^\W_]+", name), key=len, default=name)
        later = (row for row in itertools.islice(grid.rows_with(word), _SAMPLE) if row.place > grid.head[-1].place)
        named = (row for row in later if headings.candidates(name, [row])[1])
        yield from itertools.islice(named, _MOST_HEADINGS)


def top_below(grid: Grid, anchor: Row | None) -> Top | None:
    """The first table of the grid, or the one under the `anchor`. None if that row is itself data."""
    sample = _sample(grid, anchor)
    if anchor and _is_data(anchor, sample):
        return None
    above = list(grid.rows_from(max(0, (anchor or sample[0]).place - _MOST_HEADINGS), sample[0].place))
    header = above[-1] if above else None
    count = _headings_among(sample)
    for row in sample[:count]:
        if header is None or _outranks(row, header):
            header = row
    above, sample = [*above, *sample[:count]], sample[count:] or sample
    if header and _lacks_a_corner(header, sample):
        header = header._replace(cells=["", *header.cells])
        above = [header if row.place == header.place else row for row in above]
    return Top(above, header, sample)


def is_wordy(row: Row) -> bool:
    texts = 0
    for cell in row.filled:
        if is_text(cell):
            texts += 1
        elif not numbers.is_missing(cell):
            return False
    return 2 * texts > len(row.filled)


def _runs(grid: Grid, start: int) -> Iterator[list[Row]]:
    """The beginnings of the runs of figures between rows of words. A lone remark among dated rows ends no run."""
    run: list[Row] = []
    for row in itertools.islice(grid.rows_from(start), _MOST_SCANNED):
        if not is_wordy(row):
            run.append(row)
            if len(run) == _SAMPLE:
                break
        elif run and not (len(row.filled) == 1 < len(run[-1].filled) and frequency_of(run[-1].at(0))):
            yield run
            run = []
    if run:
        yield run


def _outranks(row: Row, header: Row) -> bool:
    """Whether a row with figures in it names the columns, rather than the row of words above it."""
    if len(header.filled) > 1 and (header.at(0) == "" or is_date_name(normal(header.at(0)))):
        return False
    names_the_dates = is_date_name(normal(row.at(0))) and len(header.filled) < len(row.filled)
    return row.at(0) == "" or names_the_dates or _numbers_the_columns(row)


def _sample(grid: Grid, anchor: Row | None) -> list[Row]:
    longest: list[Row] = []
    for run in _runs(grid, anchor.place + 1 if anchor else 0):
        if len(run) > _LONG_RUN or (anchor and not is_text(run[0].at(0)) and len(run[0].filled) > 1):
            return run
        longest = max(longest, run, key=len)
    if not longest:
        raise ColumnNotFoundError("The file has no rows of numbers: check the file, or give separator=.")
    return longest


def _numbers_the_columns(row: Row) -> bool:
    """As pandas heads a table that has no names."""
    counted = [shown(cell) for cell in (row.cells[1:] if row.at(0) == "" else row.cells)]
    return counted == [str(number) for number in range(len(counted))] and len(row.cells) > 1


def _headings_among(sample: Sequence[Row]) -> int:
    """How many first rows are headings despite their figures, such as "Multiplier,1,1" or "Date,1,5,10" over dates."""
    dated = [bool(frequency_of(row.at(0))) for row in sample]
    if 2 * sum(dated) <= len(sample):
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
    if _numbers_the_columns(row) or is_wordy(row):
        return False
    below = sample[len(sample) // 2]
    if row.at(0) == "" and below.at(0) != "":
        return False
    if frequency_of(row.at(0), bare=False):
        return True
    if is_text(row.at(0)) and _counts_up(row) and not _counts_up(below):
        return False
    if is_text(row.at(0)) and frequency_of(row.cells[-1]) and not frequency_of(below.at(len(row.cells) - 1)):
        return False
    return not any(is_text(cell) and not is_text(below.at(column)) for column, cell in enumerate(row.cells))


def _lacks_a_corner(header: Row, sample: Sequence[Row]) -> bool:
    """R's write.table puts no heading over its row numbers."""
    numbered = all(shown(row.at(0)) == str(number) for number, row in enumerate(sample, 1))
    return numbered and len(sample) > 2 and all(len(row.filled) == len(header.cells) + 1 for row in sample)
