"""What a file has after a fit's last date, or of a new sequence, as the arguments of `forecast` and `update`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxms.analysis.sequences import has_sequence, one_sequence
from jaxms.cli.job_file import read_data
from jaxms.cli.options import given
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.inputs import covariates, following, readings
from jaxms.inputs.observations import COVARIATES, Observations


def read_later(data: Observations, file: str, seasons: str | None, reader: dict[str, Any]) -> dict[str, Any]:
    """The covariates and seasons. The file has the fit's own column names."""
    return _after(data, _read(data, {"file": file, **reader}, seasons, with_y=False))


def read_new(
    run: Run, file: str, seasons: str | None, reader: dict[str, Any], label: Any, **y: Any
) -> dict[Any, dict[str, Any]]:
    """The arguments of `update` for the sequence `label`, or for each that has new rows in a long table."""
    data = run.problem.data
    tables = _read(data, {"file": file, **given(column=list(data.names), **y), **reader}, seasons, with_y=True)
    each = {label: tables}
    if is_long := tables.pop("sequences", None) is not None:
        each = {own: {name: table.xs(own) for name, table in tables.items()} for own in tables["y"].index.unique(0)}
    for own, rows in each.items():
        if data.sequences is None or own is None or has_sequence(data.sequence_labels, own):
            each[own] = _after(one_sequence(run, own, "An update").problem.data, rows)
    if not (each := {own: rows for own, rows in each.items() if len(rows["y"]) or not is_long}):
        raise InputError(f"{file} has no rows after those of the fit: give a file with newer ones.")
    return each


def _after(data: Observations, tables: dict[str, Any]) -> dict[str, Any]:
    if not tables:
        return {}
    index = next(iter(tables.values())).index
    if isinstance(index, pd.DatetimeIndex) and readings.read(data.index) is not None:
        _warn_of_zone(data.index, index)
        return {name: table.iloc[following.after(data.index, table.index)] for name, table in tables.items()}
    start = _end_of_sample(data, tables["y"]) if "y" in tables else 0
    return {name: table.to_numpy()[start:] for name, table in tables.items()}


def _read(data: Observations, options: dict[str, Any], seasons: str | None, with_y: bool) -> dict[str, Any]:
    levels = {name: data.levels.get(name, {}) for name in COVARIATES}
    sources = {name: covariates.source_columns(getattr(data, f"{name}_names"), levels[name]) for name in COVARIATES}
    categories = [column for own in levels.values() for column in own]
    tables = read_data(options | given(**sources, categories=categories, seasons=seasons), with_y=with_y)
    # The reader finds a heading in any case, and gives the file's own spelling.
    for name, columns in (sources | {"y": list(data.names)}).items():
        if name in tables:
            tables[name] = tables[name].set_axis(columns, axis=1)
    return tables


def _warn_of_zone(sample: pd.Index, read: pd.DatetimeIndex) -> None:
    """The reader's times have no zone, and do not say whether the file's had one."""
    if not isinstance(sample, pd.DatetimeIndex) or sample.tz is None or read.is_normalized:
        return
    if not sample.tz_localize(None).equals(sample.tz_convert(None)):
        warnings.warn(
            f"The file's times were taken as local times in {sample.tz}. That is wrong if they carry offsets, since "
            "those are read as UTC: write them with none.",
            stacklevel=2,
        )


def _end_of_sample(data: Observations, y: pd.DataFrame) -> int:
    """With no dates to go by, a file that has grown since the fit is known by its holding the whole sample."""
    values = y.to_numpy()
    for start in range(len(values) - len(data) + 1):
        rows = values[start : start + len(data)]
        if np.allclose(rows[0], data.y[0], atol=0, equal_nan=True) and np.allclose(
            rows, data.y, atol=0, equal_nan=True
        ):
            return start + len(data)
    return 0
