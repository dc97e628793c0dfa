"""A file of any supported kind as rows of cells."""

import codecs
import csv
import datetime
import importlib
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import charset_normalizer
import pandas as pd

from jaxms.errors import InputError, suggestion

MAX_BYTES, MAX_CELLS = 128 * 2**20, 20_000_000
Cell: TypeAlias = str | float  # a float is a number that the file itself typed as one
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def empty(self) -> bool:
        return all(cell == "" for cell in self.cells)


class Grid(NamedTuple):
    rows: list[Row]
    separator: str | None = None
    sheet: str | None = None


def _too_large(what: str) -> InputError:
    return InputError(
        f"{what} is beyond the limit of {MAX_BYTES // 2**20} MiB or {MAX_CELLS:,} cells. Save the columns "
        "that you need "
        "to a smaller file, or load it with pandas and pass the series."
    )


def read_bytes(source: Any) -> bytes:
    """From a path, an open file, or "-" for standard input."""
    if isinstance(source, str | os.PathLike) and source != "-":
        path = Path(source).expanduser()
        if not path.exists() or path.is_dir():
            nearby = sorted(entry.name for entry in path.parent.glob("*.*"))[:200] if path.parent.is_dir() else []
            raise InputError(
                f"There is no file {str(path)!r}. "
                f"{suggestion(path.name, nearby, shown=8) if nearby else 'Check the path.'}"
            )
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(str(path))
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    elif isinstance(source, str) or hasattr(source, "read"):
        content = (sys.stdin.buffer if isinstance(source, str) else source).read(MAX_BYTES + 1)
    else:
        raise InputError(
            f"Cannot read from a {type(source).__name__}: give a path, an open file, or '-' for standard input."
        )
    if len(content) > MAX_BYTES:
        raise _too_large("The input")
    if not content.strip():
        raise InputError("The file is empty: check that it was saved or downloaded in full.")
    return content.encode() if isinstance(content, str) else content


def grids(content: bytes, sheet: str | int | None, encoding: str | None, separator: str | None) -> Iterator[Grid]:
    """The ways to read the file, likeliest first: its sheets, or its possible encodings."""
    if content.startswith(b"PAR1"):
        yield _parquet(content)
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from _workbook(content, sheet)
    elif content.startswith((b"\x1f\x8b", b"%PDF")) or re.match(rb"(?i)\s*<(!doctype|html|\?xml)", content):
        raise InputError(
            "This is an archive, a PDF or a web page, not a table: unpack it, or download the data as CSV."
        )
    else:
        yield from (_delimited(text, separator) for text in _decodings(content, encoding))


def _decodings(content: bytes, encoding: str | None) -> Iterator[str]:
    """Digits read the same in every legacy code page, so the one to use is the one that spells the wanted column."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        yield content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"The file cannot be read as encoding={encoding!r} ({error}): give another, or leave it out."
            ) from None
        yield content.decode("cp1252", errors="replace")
        labels = b"\n".join(line for line in content[: 2**20].splitlines() if not line.isascii())
        guesses = [match.encoding for match in charset_normalizer.from_bytes(labels)]
        for name in dict.fromkeys(
            [*guesses[:5], "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949", "cp1253", "cp1254"]
        ):
            yield content.decode(name, errors="replace")


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        yield from (
            Row(number, [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)])
            for number, line in enumerate(lines, 1)
        )
        return
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
    try:
        for cells in reader:
            if len(cells) == 1 and not lines[reader.line_num - 1].strip():
                cells = []
            yield Row(reader.line_num, [cell.strip() for cell in cells])
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read ({error}): look for an unclosed quote, or give a text file."
        ) from None


def _separator(lines: list[str]) -> str:
    """The strongest mark that splits most lines of figures. A comma comes late, since it is also found in numbers."""
    sample = [
        line for line in lines[:2000] if len(re.findall(r"\d", line)) * 2 > len(re.findall(r"[^\W\d_]", line))
    ] or lines[:2000]
    for mark in ("\t", ";", "|", ",", " "):
        rows = [row for line in sample for row in _split([line], mark)]
        if sum(len(row.cells) > 1 for row in rows) * 2 < len(rows):
            continue
        if mark == "," and all(re.fullmatch(r"\s*[-+]?[\d.]+(,[\d.]+)*\s*", line) for line in sample):
            names = [line for line in lines[: lines.index(sample[0])] if line.strip()]
            if names and "," not in names[-1]:  # one heading over "1,5" is one column
                return ""
        if mark == "," and all(re.fullmatch(r"\s*[^\s,]+(\s+[-+]?\d+(,\d+)?)+\s*", line) for line in sample):
            continue
        return mark
    return ""


def _delimited(text: str, separator: str | None) -> Grid:
    if "\0" in text.rstrip("\0"):
        raise InputError("The file has NUL bytes, so it is not text, Excel or Parquet: export the data as CSV.")
    lines = io.StringIO(text.rstrip("\0").translate(_INVISIBLE), newline=None).readlines() or [""]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], flags=re.IGNORECASE):
        separator, lines[0] = separator or declared[1], "\n"
    separator = _separator(lines) if separator is None else separator.replace("\\t", "\t")
    if len(separator) > 1:
        raise InputError(f"separator={separator!r} is not valid: give one character.")
    if len(lines) + (text.count(separator) if separator.strip(" ") else 0) > MAX_CELLS:
        raise _too_large("The table")
    return Grid(list(_split(lines, separator)), separator)


def _cell(value: Any) -> Cell:
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.date | pd.Period):
        return (value.start_time if isinstance(value, pd.Period) else value).isoformat()
    return (
        value.translate(_INVISIBLE).strip()
        if isinstance(value, str)
        else float(value)
        if hasattr(value, "__float__")
        else str(value)
    )


def _needs(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading this file needs {module.split('.')[0]}: install jaxms with its 'spreadsheets' extra."
        ) from None


def _parquet(content: bytes) -> Grid:
    parquet = _needs("pyarrow.parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        too_large = file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS
        table = None if too_large else file.read().to_pandas()
    except (OSError, ValueError) as error:
        raise InputError(f"The Parquet file is damaged ({error}): write it again.") from None
    if table is None:
        raise _too_large("The table")
    table = table.reset_index(drop=isinstance(table.index, pd.RangeIndex))
    values = [list(table.columns), *table.astype(object).itertuples(index=False)]
    return Grid([Row(number, list(map(_cell, row))) for number, row in enumerate(values, 1)])


def _workbook(content: bytes, sheet: str | int | None) -> Iterator[Grid]:
    engine = "openpyxl" if content.startswith(b"PK") else "xlrd"
    _needs(engine)
    try:
        if (
            engine == "openpyxl"
            and sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 2 * MAX_BYTES
        ):
            raise _too_large("The unpacked workbook")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine=engine)
    except InputError:
        raise
    except Exception as error:  # the engines raise many kinds
        raise InputError(
            f"This is not a workbook that can be read ({error}): unpack it, or save it as .xlsx or CSV."
        ) from None
    names = list(sheets)
    if sheet is not None and sheet not in names and not (str(sheet).isdigit() and int(sheet) < len(names)):
        raise InputError(f"There is no sheet {sheet!r}. {suggestion(sheet, names)}")
    for name in names if sheet is None else [sheet if sheet in names else names[int(sheet)]]:
        yield Grid(
            [Row(number, list(map(_cell, row))) for number, row in enumerate(sheets[name].itertuples(index=False), 1)],
            sheet=str(name),
        )
