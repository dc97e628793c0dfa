"""CSV files that spreadsheets open as data."""

import os
import re
from typing import Any

import pandas as pd

from jaxms.files import replacing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = True, separator: str = ",") -> None:
    taken = set(table.columns)  # a regime may be named "date", and no two columns may share a heading
    if index and taken.intersection(table.index.names):
        table = table.rename_axis(index=[f"{name} (index)" if name in taken else name for name in table.index.names])
    flat = table.reset_index(allow_duplicates=True) if index else table.copy()
    for position, (_, column) in enumerate(flat.items()):
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
            flat.isetitem(position, column.astype(object).map(as_text))
    with replacing(path) as scratch:
        flat.rename(columns=as_text).to_csv(
            scratch, sep=separator, index=False, encoding="utf-8", errors="backslashreplace"
        )
