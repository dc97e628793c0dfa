"""The one way in for series and tables: whatever their library, they become pandas tables with their labels."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxms.errors import InputError
from jaxms.inputs import dates, readings

_LARGEST = 1e100  # beyond it, squares and their sums overflow
_AUTOMATIC_NAME = re.compile(r"y|(y|x|column_)?\d+")


def is_pandas(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def has_row_labels(value: Any, table: pd.DataFrame) -> bool:
    """For `table = as_table(name, value)`."""
    return is_pandas(value) or not readings.counts_rows(table.index)


def as_pandas(value: Any) -> Any:
    """A table of polars, Arrow or the like as a DataFrame, indexed by any column of dates. The rest pass through."""
    if not is_pandas(value):
        wrapped = nw.from_native(value, pass_through=True)
        if isinstance(wrapped, nw.LazyFrame):
            wrapped = wrapped.collect()
        if isinstance(wrapped, nw.DataFrame):
            value = _from_narwhals(wrapped)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            value = pd.DataFrame(value)
    return _indexed_by_dates(value) if isinstance(value, pd.DataFrame) else value


def _from_narwhals(table: nw.DataFrame[Any]) -> pd.DataFrame:
    """Through pyarrow, which restores any index that an Arrow table was made with."""
    converted = table.to_pandas()
    for name, dtype in table.schema.items():
        if table.implementation.is_polars() and dtype == nw.Categorical:  # their order there is only that of first use
            converted[name] = converted[name].cat.reorder_categories(sorted(converted[name].cat.categories))
    return converted


def _indexed_by_dates(table: pd.DataFrame) -> pd.DataFrame:
    if table.shape[1] < 2 or not readings.is_numeric(table.index):
        return table
    dated = [place for place, (_, column) in enumerate(table.items()) if _holds_dates(column)]
    if len(dated) != 1:
        return table
    index = pd.Index(table.iloc[:, dated[0]])
    if not readings.is_text(index) and not isinstance(index, pd.PeriodIndex):
        index = readings.native_timestamps(index)
    others = [place for place in range(table.shape[1]) if place != dated[0]]
    return table.iloc[:, others].set_axis(index)


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "biuf" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    values = readings.plain(pd.Index(column))
    return not readings.is_numeric(values) and readings.read(values) is not None


def as_table(name: str, value: Any) -> pd.DataFrame:
    value = as_pandas(value)
    if name.endswith("exog") and isinstance(value, pd.Categorical | pd.CategoricalIndex):
        value = pd.Series(value)  # as an array it would pass for numbers
    if not is_pandas(value):
        value = _from_series_or_xarray(value)
    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series):
        unnamed = "y" if name == "y" else "x0"
        return value.to_frame(unnamed if value.name is None else as_name(value.name))
    return _from_array(name, value)


def _from_series_or_xarray(value: Any) -> Any:
    wrapped = nw.from_native(value, series_only=True, pass_through=True)
    if isinstance(wrapped, nw.Series) and wrapped.implementation.is_polars():
        return _from_narwhals(wrapped.to_frame()).iloc[:, 0]
    if not hasattr(value, "to_pandas") or getattr(value, "ndim", 0) > 2:
        return value
    if getattr(value, "ndim", 0) == 2 and value.dims[1] in ("time", "date"):
        value = value.T
    return value.to_pandas()


def _from_array(name: str, value: Any) -> pd.DataFrame:
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length: give a rectangular table.") from None
    if array.ndim not in (1, 2):
        hint = " To read a file, use jaxms.read_series." if isinstance(value, str) else ""
        raise InputError(f"{name} has shape {array.shape}: give a series, or a table with one row for each date.{hint}")
    if array.ndim == 1:
        array = array[:, None]
    if name == "y" and array.shape[1] == 1:
        return pd.DataFrame(array, columns=["y"])
    stem = "y" if name == "y" else "x"
    return pd.DataFrame(array, columns=[f"{stem}{number}" for number in range(array.shape[1])])


def only_column(name: str, table: pd.DataFrame) -> pd.Series:
    if table.shape[1] != 1:
        raise InputError(f"{name} has the {table.shape[1]} columns {list(table.columns)}: give one of them.")
    return table.iloc[:, 0]


def as_name(label: Any) -> str:
    """Bytes that a console failed to decode are spelled out, since no file or figure can hold them."""
    return str(label).encode("utf-8", "backslashreplace").decode()


def column_names(name: str, table: pd.DataFrame) -> tuple[str, ...]:
    names = tuple(map(as_name, table.columns))
    if len(set(names)) < len(names):
        raise InputError(f"{name} has two columns named {next(n for n in names if names.count(n) > 1)!r}: rename one.")
    return names


def as_numbers(name: str, table: pd.DataFrame) -> Float[np.ndarray, "T n"]:
    values = np.empty(table.shape)
    for position, (label, column) in enumerate(table.items()):
        if column.dtype.kind not in "biuf":
            column = column.astype(object)
            _require_real(name, label, column)
        values[:, position] = column.to_numpy(dtype=float, na_value=np.nan)
    if (huge := np.abs(values) > _LARGEST).any():
        row, position = np.argwhere(huge)[0]
        raise InputError(
            f"{name} column {table.columns[position]!r} is {values[row, position]} at {dates.label(table.index[row])}. "
            "Replace infinite values with NaN to treat them as missing, or rescale; the log of zero is the usual cause."
        )
    return values


def _require_real(name: str, label: Any, column: pd.Series) -> None:
    for date, cell in column.dropna().items():
        if not isinstance(cell, numbers.Number | np.bool_) or isinstance(cell, complex):
            categories = " For dummies, give it the dtype 'category'." if name.endswith("exog") else ""
            raise InputError(
                f"{name} column {label!r} holds {cell!r} at {dates.label(date)}, which is not a real number. "
                f"Convert the column with pandas.to_numeric, or move dates to the index.{categories}"
            )


def column_order(name: str, given: Any, found: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where each of the `wanted` columns is among those `found`: by name if both sides have names."""
    if set(found) == set(wanted):
        return [found.index(column) for column in wanted]
    is_table = isinstance(as_pandas(given), pd.DataFrame) or len(found) > 1
    both_named = is_table and not are_automatic(found) and not are_automatic(wanted)
    if len(found) != len(wanted) or both_named:
        raise InputError(f"{name} has the columns {list(found)}, but the fit has {list(wanted)}: give the same ones.")
    return list(range(len(found)))


def are_automatic(names: Sequence[str]) -> bool:
    """Whether the names are those that columns get when nobody names them, such as x0 and x1."""
    matches = all(_AUTOMATIC_NAME.fullmatch(name) for name in names)
    return matches and all(name == "y" or name.endswith(str(place)) for place, name in enumerate(names))


def numbers_in_order(name: str, given: Any, table: pd.DataFrame, wanted: Sequence[str]) -> Float[np.ndarray, "T n"]:
    """The values of `table`, which came from `given`, with the columns that a fit has."""
    return as_numbers(name, table.iloc[:, column_order(name, given, column_names(name, table), wanted)])
