"""Text files as grids: their encoding, their separator and their quotes."""

import codecs
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
from jaxms.parsing.spelling import as_numpy
from jaxms.tables import cells
from jaxms.tables.cells import ROW_TYPE, Grid

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949", "cp1253", "cp1254")
_NO_SEPARATOR = "\x1f"  # splits nothing, for a file of one column
_LINE_FEED, _RETURN, _SPACE, _QUOTE = b'\n\r "'
_SAMPLE_LINES, _SAMPLE_BYTES, _SAMPLE_FIGURES = 2000, 2**18, 400
# Blocks are small, so that their copies take little memory, but long enough to repay a call to Arrow for each column.
_BLOCK_BYTES, _BLOCK_LINES, _LARGEST_BLOCK = 2**20, 5000, 2**24


def grids(content: bytearray, encoding: str | None, separator: str | None) -> Iterable[Grid]:
    """Digits read the same in every legacy code page, so the one to use is the one that spells the wanted column."""
    encoding = encoding or _marked_encoding(content)
    try:
        text = content if encoding is None and content.isascii() else _recoded(content, encoding or "utf-8", "strict")
    except (UnicodeError, LookupError) as error:
        if encoding is None:
            return (_guessed_grid(content, name, separator) for name in _code_pages(content))
        raise InputError(
            f"The file cannot be read as encoding={encoding!r} ({error}): give another, or leave it out."
        ) from None
    return [_grid(text, separator)]


def _guessed_grid(content: bytearray, encoding: str, separator: str | None) -> Grid:
    return dataclasses.replace(_grid(_recoded(content, encoding, "replace"), separator), guessed_encoding=encoding)


def _marked_encoding(content: bytearray) -> str | None:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    start = content[:200]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _code_pages(content: bytearray) -> Iterator[str]:
    yield "cp1252"
    import charset_normalizer  # slow to import, and seldom needed

    labels = b"\n".join(line for line in bytes(content[: 2**20]).splitlines() if not line.isascii())
    guesses = [match.encoding for match in charset_normalizer.from_bytes(labels)]
    yield from dict.fromkeys([*guesses[:5], *_CODE_PAGES])


def _recoded(content: bytearray, encoding: str, errors: str) -> bytearray:
    """As UTF-8, which is what Arrow reads."""
    text = content.decode(encoding, errors)
    for mark in cells.INVISIBLE:
        text = text.replace(mark, "")
    return bytearray(text, "utf-8")


def _grid(text: bytearray, separator: str | None) -> Grid:
    """Takes the text over: the grid's cells are its bytes, so that a large file is in memory only once."""
    if text.endswith((b"\0", b"\x1a")):
        text = text.rstrip(b"\0\x1a")
    if b"\0" in text:
        raise InputError("The file has NUL bytes, so it is not text, Excel, Parquet or Stata: export the data as CSV.")
    if b"\r" in text and re.search(rb"\r[^\n]", text):  # before a line feed it is trimmed as a space is
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if declared := re.match(rb'(?i)"?sep=([^\r\n])"?[ \t\r]*(?=\n)', text):
        separator, text = separator or declared[1].decode(), text[declared.end() :]
    if not text.endswith(b"\n"):
        text += b"\n"
    sample = _sample(text)
    separator = _separator(sample) if separator is None else separator.replace("\\t", "\t")
    if len(separator) > 1:
        raise InputError(f"separator={separator!r} is not valid: give one character.")
    block_bytes = min(max(_BLOCK_BYTES, _BLOCK_LINES * sum(map(len, sample)) // len(sample)), _LARGEST_BLOCK)
    blocks, lines = zip(*_blocks(text, separator or _NO_SEPARATOR, block_bytes), strict=True)
    return Grid(pa.chunked_array(blocks, ROW_TYPE), np.concatenate(lines), separator=separator)


def _sample(text: bytearray) -> list[str]:
    lines = text[: _line_end(text, _SAMPLE_BYTES)].splitlines(keepends=True)
    return [line.decode() for line in lines[:_SAMPLE_LINES]]


def _line_end(text: bytearray, start: int) -> int:
    return text.index(b"\n", min(start, len(text) - 1)) + 1


def _separator(lines: list[str]) -> str:
    """The strongest mark that splits most lines of figures. A comma comes late, since it is also found in numbers."""
    figures = (line for line in lines if 2 * len(re.findall(r"\d", line)) > len(re.findall(r"[^\W\d_]", line)))
    sample = list(itertools.islice(figures, _SAMPLE_FIGURES)) or lines
    for mark in ("\t", ";", "|", ",", " "):
        if 2 * sum(mark in line and len(_cells_of(line, mark)) > 1 for line in sample) < len(sample):
            continue
        if mark == "," and all(re.fullmatch(r"\s*[-+]?[\d.]+(,[\d.]+)*\s*", line) for line in sample):
            names = [line for line in lines[: lines.index(sample[0])] if line.strip()]
            if names and "," not in names[-1]:  # one heading over "1,5" is one column
                return ""
        if mark == "," and all(re.fullmatch(r"\s*[^\s,]+(\s+[-+]?\d+(,\d+)?)+\s*", line) for line in sample):
            continue
        return mark
    return ""


def _cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))


def _blocks(text: bytearray, separator: str, block_bytes: int) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Runs of rows, with the line on which each row ends."""
    start, line, count, size = 0, 1, 0, block_bytes
    while start < len(text):
        end = _line_end(text, start + size)
        rows, ends = _split(memoryview(text)[start:end], separator, line, is_last=end == len(text))
        if rows is None:  # a quoted cell runs on into the next block
            size *= 2
            continue
        count += len(rows.values)
        if count > cells.MAX_CELLS:
            raise cells.too_large("The table")
        yield rows, (line + ends).astype(np.int32)
        start, line, size = end, line + int(ends[-1]) + 1, block_bytes


def _split(block: memoryview, separator: str, line: int, is_last: bool) -> tuple[pa.Array | None, np.ndarray]:
    if separator == " ":
        rows = _split_at_spaces(bytes(block[:-1]))
    elif not separator.isascii() or (rows := _split_at_every(block, ord(separator))) is None:
        return _split_quoted(str(block[:-1], "utf-8").split("\n"), separator, line, is_last)
    return rows, np.arange(len(rows))


def _split_at_spaces(block: bytes) -> pa.Array:
    lines = pc.utf8_trim_whitespace(pc.split_pattern(pa.array([block], pa.string()), "\n").values)
    if b'"' in block:
        return pa.array([_cells_of(text, " ") for text in lines.to_pylist()], ROW_TYPE)
    return pc.utf8_split_whitespace(pc.if_else(pc.equal(lines, ""), None, lines))


def _split_at_every(block: memoryview, separator: int) -> pa.Array | None:
    """Finds where the cells end and blanks the marks there in place, since cells are trimmed when they are used.

    This is several times faster than Arrow's splitting, and unlike its CSV reader takes rows of any lengths.
    None, with the block untouched, if a quote does more than enclose a cell that would read the same without it.
    """
    text = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero((text == separator) | (text == _LINE_FEED))
    offsets = np.concatenate([[0], ends + 1], dtype=np.int32)
    row_offsets = np.concatenate([[0], np.flatnonzero(text[ends] == _LINE_FEED) + 1], dtype=np.int32)
    quotes = _enclosing_quotes(text, offsets[:-1], ends)
    if quotes is None:
        return None
    text[ends] = _SPACE
    texts = pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(block))
    blank = np.diff(row_offsets) == 1  # a blank line has no cells, while "" is one empty cell
    blank[blank] = as_numpy(pc.utf8_is_space(texts.take(row_offsets[:-1][blank])))
    text[quotes] = _SPACE
    return pa.ListArray.from_arrays(row_offsets, texts, mask=pa.array(blank))


def _enclosing_quotes(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """The places of the quotes, if they are all in pairs at the two ends of a cell."""
    count = np.count_nonzero(text == _QUOTE)
    if count == 0:
        return starts[:0]
    lasts = ends - 1 - (text[ends - 1] == _RETURN)
    quoted = (text[starts] == _QUOTE) & (text[lasts] == _QUOTE) & (lasts > starts)
    return np.concatenate([starts[quoted], lasts[quoted]]) if 2 * np.count_nonzero(quoted) == count else None


def _split_quoted(lines: list[str], separator: str, line: int, is_last: bool) -> tuple[pa.Array | None, np.ndarray]:
    # The blank line at the end comes back as a row of its own unless a quote is still open.
    ended = map("{}\n".format, itertools.chain(lines, [""]))
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    try:
        rows = pa.array(reader, ROW_TYPE)
    except csv.Error as error:
        raise InputError(
            f"Line {line + reader.line_num - 1} cannot be read ({error}): look for an unclosed quote, or give a text "
            "file."
        ) from None
    breaks = as_numpy(pc.count_substring(pc.binary_join(rows, ""), "\n"))
    ends = np.cumsum(breaks + 1) - 1
    if not len(rows[-1]):
        return rows[:-1], ends[:-1]
    if not is_last:
        return None, ends
    if "\n" in rows[-1][-1].as_py().strip():
        raise InputError(f"Line {line + ends[-1] - breaks[-1]} opens a quote that is never closed: correct it.")
    return rows, ends
