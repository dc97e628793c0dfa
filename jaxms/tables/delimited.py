"""Text files as grids: their encoding, their separator and their quotes."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import charset_normalizer
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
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
_SAMPLE_LINES, _SAMPLE_BYTES = 2000, 2**18
# Blocks are small, so that their copies take little memory, but long enough to repay a call to Arrow for each column.
_BLOCK_BYTES, _BLOCK_LINES = 2**20, 5000


def grids(content: bytes, encoding: str | None, separator: str | None) -> Iterable[Grid]:
    """Digits read the same in every legacy code page, so the one to use is the one that spells the wanted column."""
    encoding = encoding or _marked_encoding(content)
    try:
        text = content if encoding is None and content.isascii() else _recoded(content, encoding or "utf-8", "strict")
    except (UnicodeError, LookupError) as error:
        if encoding is None:
            return (_grid(_recoded(content, name, "replace"), separator) for name in _code_pages(content))
        raise InputError(
            f"The file cannot be read as encoding={encoding!r} ({error}): give another, or leave it out."
        ) from None
    return [_grid(text, separator)]


def _marked_encoding(content: bytes) -> str | None:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    start = content[:200]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _code_pages(content: bytes) -> Iterator[str]:
    yield "cp1252"
    labels = b"\n".join(line for line in content[: 2**20].splitlines() if not line.isascii())
    guesses = [match.encoding for match in charset_normalizer.from_bytes(labels)]
    yield from dict.fromkeys([*guesses[:5], *_CODE_PAGES])


def _recoded(content: bytes, encoding: str, errors: str) -> bytes:
    """As UTF-8, which is what Arrow reads."""
    text = content.decode(encoding, errors)
    for mark in cells.INVISIBLE:
        text = text.replace(mark, "")
    return text.encode()


def _grid(text: bytes, separator: str | None) -> Grid:
    text = text.rstrip(b"\0\x1a")
    if b"\0" in text:
        raise InputError("The file has NUL bytes, so it is not text, Excel, Parquet or Stata: export the data as CSV.")
    if b"\r" in text and text.count(b"\r") > text.count(b"\r\n"):  # before a line feed it is trimmed as a space is
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if declared := re.match(rb'(?i)"?sep=([^\r\n])"?[ \t\r]*(?=\n)', text):
        separator, text = separator or declared[1].decode(), text[declared.end() :]
    sample = _sample(text)
    separator = _separator(sample) if separator is None else separator.replace("\\t", "\t")
    if len(separator) > 1:
        raise InputError(f"separator={separator!r} is not valid: give one character.")
    block_bytes = max(_BLOCK_BYTES, _BLOCK_LINES * sum(map(len, sample)) // len(sample))
    blocks, lines = zip(*_blocks(text, separator or _NO_SEPARATOR, block_bytes), strict=True)
    return Grid(pa.chunked_array(blocks, ROW_TYPE), np.concatenate(lines, dtype=np.int32), separator=separator)


def _sample(text: bytes) -> list[str]:
    lines = io.BytesIO(text).readlines(_SAMPLE_BYTES)
    return [line.decode() for line in lines[:_SAMPLE_LINES]] or [""]


def _separator(lines: list[str]) -> str:
    """The strongest mark that splits most lines of figures. A comma comes late, since it is also found in numbers."""
    figures = [line for line in lines if 2 * len(re.findall(r"\d", line)) > len(re.findall(r"[^\W\d_]", line))]
    sample = figures or lines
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


def _blocks(text: bytes, separator: str, block_bytes: int) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Runs of rows, with the line on which each row ends."""
    start, line, count, size = 0, 1, 0, block_bytes
    while start <= len(text):
        end = text.find(b"\n", start + size)
        end = len(text) if end < 0 else end
        block = text[start:end]
        if count + block.count(b"\n") + block.count(separator.encode()) * (separator != " ") > cells.MAX_CELLS:
            raise cells.too_large("The table")
        rows, ends = _split(block, separator, line, is_last=end == len(text))
        if rows is None:  # a quoted cell runs on into the next block
            size *= 2
            continue
        yield rows, line + ends
        count += len(rows.values)
        start, line, size = end + 1, line + int(ends[-1]) + 1, block_bytes


def _split(block: bytes, separator: str, line: int, is_last: bool) -> tuple[pa.Array | None, np.ndarray]:
    lines = pc.split_pattern(pa.array([block], pa.string()), "\n").values
    ends = np.arange(len(lines))
    has_quotes = b'"' in block
    if has_quotes and not _quotes_are_idle(lines, separator):
        if separator == " ":
            return pa.array([_cells_of(text, separator) for text in lines.to_pylist()], ROW_TYPE), ends
        return _split_quoted(lines.to_pylist(), separator, line, is_last)
    trimmed = pc.utf8_trim_whitespace(lines)
    lines = pc.if_else(pc.equal(trimmed, ""), None, trimmed if separator == " " else lines)  # a blank line has no cells
    if has_quotes:
        lines = pc.replace_substring(lines, '"', "")
    return pc.utf8_split_whitespace(lines) if separator == " " else pc.split_pattern(lines, separator), ends


def _quotes_are_idle(lines: pa.Array, separator: str) -> bool:
    """Whether every pair of quotes is around a whole cell that would read the same without them."""
    mark = rf"\x{{{ord(separator):x}}}"
    inside = r'[^"\s]+' if separator == " " else f'[^"{mark}]*'
    cell = f'(?:"{inside}"|[^"{mark}]*)'
    return bool(cells.matching(lines, rf"^{cell}(?:{mark}{cell})*\r?$").all())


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
    breaks = cells.as_numpy(pc.count_substring(pc.binary_join(rows, ""), "\n"))
    ends = np.cumsum(breaks + 1) - 1
    if not len(rows[-1]):
        return rows[:-1], ends[:-1]
    if not is_last:
        return None, ends
    if "\n" in rows[-1][-1].as_py().strip():
        raise InputError(f"Line {line + ends[-1] - breaks[-1]} opens a quote that is never closed: correct it.")
    return rows, ends
