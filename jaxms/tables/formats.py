"""A file of any supported kind as grids. Excel, Parquet and Stata files give their cells types."""

import dataclasses
import datetime
import importlib
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxms.errors import InputError, suggestion
from jaxms.inputs import readings
from jaxms.parsing.spelling import Cell, shown
from jaxms.tables import cells, containers, delimited
from jaxms.tables.cells import Grid

_STATA = rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00"  # a tag since Stata 13; before it, version and byte order
_NO_TABLE = rb"(?i)%PDF|\s*<(!doctype|html|\?xml)"
_MARKUP = 2  # how many times the limit the inside of a workbook or a Parquet file may take
_UNSEEN = dict.fromkeys(map(ord, cells.INVISIBLE))


def grids(source: Any, sheet: str | int | None, encoding: str | None, separator: str | None) -> Iterable[Grid]:
    """The ways to read the file, likeliest first: its sheets, or its possible encodings."""
    content = containers.unpacked(containers.read_bytes(source), sheet)
    if content.startswith(b"PAR1"):
        return [_parquet(content)]
    if re.match(_STATA, content):
        return [_stata(content)]
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(content, sheet)
    if re.match(_NO_TABLE, content):
        raise InputError("This is a PDF or a web page, not a table: download the data as CSV.")
    return delimited.grids(content, encoding, separator)


def _cell(value: Any) -> Cell:
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, str):
        return value.translate(_UNSEEN).strip()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return float(value) if isinstance(value, Real | Decimal | np.bool_) else str(value)


def _column(values: pd.Series) -> tuple[pa.Array, np.ndarray | None]:
    """The text of each cell, and the numbers if the column has any."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    numbers = None
    if values.dtype.kind == "M":
        values = values.dt.as_unit("us")
    elif values.dtype.kind in "biuf":
        numbers = values.to_numpy(float, na_value=np.nan)
        values = pd.Series(numbers) if values.dtype in (bool, "boolean", "float16") else values
    elif not isinstance(values.dtype, pd.StringDtype):
        grid = Grid.of([[_cell(value)] for value in values], range(len(values)))
        return grid.column(0).combine_chunks(), grid.typed.get(0)
    texts = pa.chunked_array(pa.array(values)).cast(pa.string())
    return texts.fill_null("").combine_chunks(), numbers


def _from_frame(frame: pd.DataFrame) -> Grid:
    if frame.empty:
        raise InputError("The file has no rows: check that it was saved in full.")
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    headings = pa.array([[shown(_cell(name)) for name in names] for names in levels], cells.ROW_TYPE)
    texts, numbers = zip(*(_column(values) for _, values in frame.items()), strict=True)
    height, width = frame.shape
    by_row = pa.concat_arrays(texts).take(np.arange(frame.size, dtype=np.int32).reshape(width, height).T.ravel())
    rows = pa.ListArray.from_arrays(np.arange(height + 1, dtype=np.int32) * width, by_row)
    above = np.full(len(levels), np.nan)
    typed = {column: np.concatenate([above, values]) for column, values in enumerate(numbers) if values is not None}
    return Grid(pa.chunked_array([headings, rows]), np.arange(len(levels) + height) + 1, typed)


def _parquet(content: bytearray) -> Grid:
    from pyarrow import parquet  # slow to import, and seldom needed

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        size = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        if file.metadata.num_rows * file.metadata.num_columns > cells.MAX_CELLS or size > _MARKUP * cells.MAX_BYTES:
            raise cells.too_large("The table")
        frame = _in_plain_types(file.read()).to_pandas(date_as_object=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"The Parquet file is damaged ({error}): write it again.") from None
    return _from_frame(_with_index(frame))


def _in_plain_types(table: pa.Table) -> pa.Table:
    """Forgets that pandas held a column in one of Arrow's types, since it cannot always restore those."""
    if (described := table.schema.pandas_metadata) is None:
        return table
    for column in described["columns"]:
        if column["numpy_type"].endswith("[pyarrow]"):
            column["numpy_type"] = "object"
    return table.replace_schema_metadata({"pandas": json.dumps(described)})


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as the first columns, but for levels that only number the rows or repeat a column."""
    index = frame.index
    if isinstance(index, pd.RangeIndex):  # which is also how pandas holds a run of years
        counts_down = index.name is not None and index.step < 0
        if not (readings.are_years(index) or counts_down or readings.read(index) is not None):
            return frame
    if index.name is None and index.nlevels == 1 and index.dtype.kind in "iu":
        frame = frame.rename_axis("")  # as in a CSV file, where such numbers are known for no series
    repeats = [level for level, name in enumerate(index.names) if name is not None and name in frame.columns]
    repeats = [level for level in repeats if np.array_equal(frame[index.names[level]], index.get_level_values(level))]
    if len(repeats) == index.nlevels:
        return frame
    return frame.droplevel(repeats).reset_index(allow_duplicates=True)


def _stata(content: bytearray) -> Grid:
    """A cell with a value label has the label for its text, which where= matches, and the code for its number."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about the encoding of labels
            codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
            if codes.size > cells.MAX_CELLS:
                raise cells.too_large("The table")
            labelled = _with_labels(content, codes)
    except InputError:
        raise
    except Exception as error:  # pandas raises many kinds
        raise InputError(f"The Stata file is damaged ({error}): write it again.") from None
    grid = _from_frame(codes)
    return grid if labelled.equals(codes) else dataclasses.replace(_from_frame(labelled), typed=grid.typed)


def _with_labels(content: bytearray, codes: pd.DataFrame) -> pd.DataFrame:
    try:
        return pd.read_stata(io.BytesIO(content))
    except ValueError:  # two codes share a label, so only the codes tell them apart
        return codes


def _workbook(content: bytearray, sheet: str | int | None) -> list[Grid]:
    engine = "openpyxl" if content.startswith(b"PK") else "xlrd"
    try:
        importlib.import_module(engine)
    except ImportError:
        raise InputError(f"Reading this file needs {engine}: install jaxms with its 'spreadsheets' extra.") from None
    parts = zipfile.ZipFile(io.BytesIO(content)).infolist() if engine == "openpyxl" else []
    if sum(part.file_size for part in parts) > _MARKUP * cells.MAX_BYTES:  # zipfile unpacks no more than is declared
        raise cells.too_large("The unpacked workbook")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine=engine)
    except Exception as error:  # the engines raise many kinds
        raise InputError(f"This is not a workbook that can be read ({error}): save it as .xlsx or CSV.") from None
    names = list(sheets)
    if sheet in names:
        names = [sheet]
    elif sheet is not None:
        if not (str(sheet).isdigit() and int(sheet) < len(names)):
            raise InputError(f"There is no sheet {sheet!r}. {suggestion(sheet, names)}")
        names = [names[int(sheet)]]
    tables = {name: [list(map(_cell, row)) for row in sheets[name].to_numpy()] for name in names}
    return [Grid.of(rows, range(1, len(rows) + 1), str(name)) for name, rows in tables.items()]
