"""Covariates as numbers. A column of categories becomes a dummy for each of its levels but the first."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxms.errors import InputError, suggestion
from jaxms.inputs import dates, frames

Levels = Mapping[str, Sequence[str]]  # of each column of categories, with the base level first


class Covariates(NamedTuple):
    values: Float[np.ndarray, "T X"]
    names: tuple[str, ...]
    levels: Levels


def level_name(value: Any) -> str:
    """The same for 1, 1.0 and "1", since a level's type changes on its way through files and arrays."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return frames.as_name(int(value) if whole else value)


def encode(name: str, table: pd.DataFrame) -> Covariates:
    _require_complete(name, table)
    table = table.set_axis(frames.column_names(name, table), axis=1)
    levels = {label: _levels(name, column) for label, column in table.items() if _holds_categories(column)}
    table = _with_dummies(name, table, levels)
    return Covariates(frames.as_numbers(name, table), frames.column_names(name, table), levels)


def encode_like(name: str, given: Any, table: pd.DataFrame, names: Sequence[str], levels: Levels) -> np.ndarray:
    """Further rows of covariates that were encoded before. They may have the categories, or the dummies."""
    _require_complete(name, table)
    found, sources = frames.column_names(name, table), source_columns(names, levels)
    has_dummies = set(found) == set(names) or len(sources) != len(found) == len(names)
    if has_dummies or not levels:
        return frames.numbers_in_order(name, given, table, names)
    table = table.iloc[:, frames.column_order(name, given, found, sources)].set_axis(sources, axis=1)
    return frames.as_numbers(name, _with_dummies(name, table, levels))


def source_columns(names: Sequence[str], levels: Levels) -> list[str]:
    """The columns as the user gave them, before any became dummies."""
    sources = {_dummy(column, level): column for column, own in levels.items() for level in own[1:]}
    return list(dict.fromkeys(sources.get(name, name) for name in names))


def dummy_notes(name: str, levels: Levels) -> list[str]:
    return [
        f"{name} column {column!r} became {len(own) - 1} dummies, each measured against the level {own[0]!r}, whose "
        "effect is the model's intercept or mean, or zero if it has none."
        for column, own in levels.items()
    ]


def _dummy(column: str, level: str) -> str:
    return f"{column}_{level}"


def _require_complete(name: str, table: pd.DataFrame) -> None:
    if (missing := table.isna().to_numpy()).any():
        row, position = np.argwhere(missing)[0]
        raise InputError(
            f"{name} column {table.columns[position]!r} is missing at {dates.label(table.index[row])}. "
            "Covariates are not modelled: fill the value, or shorten y to the dates that have one."
        )


def _holds_categories(column: pd.Series) -> bool:
    """Text counts, unless it looks like numbers that were badly read, or like a name for each row."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.infer_dtype(column) != "string":
        return False
    has_numbers = column.astype(object).str.fullmatch(r"\W*\d[\d\W]*([eE][-+]?\d+)?").any()
    return not has_numbers and 2 * column.nunique() <= len(column)


def _levels(name: str, column: pd.Series) -> tuple[str, ...]:
    levels = tuple(map(level_name, pd.Categorical(column).remove_unused_categories().categories))
    if len(levels) < 2:
        raise InputError(
            f"{name} column {column.name!r} is constant, so its effect cannot be told from the intercept: drop it."
        )
    return levels


def _with_dummies(name: str, table: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    if not levels:
        return table
    columns = []
    for label, column in table.reset_index(drop=True).items():
        if label not in levels:
            columns.append(column)
            continue
        cells = column.astype(object).map(level_name)
        for unknown in cells[~cells.isin(levels[label])]:
            raise InputError(
                f"{name} column {label!r} has the level {unknown!r}, which the sample lacks, so its effect is not "
                f"known. {suggestion(unknown, levels[label])}"
            )
        columns += [(cells == level).rename(_dummy(label, level)) for level in levels[label][1:]]
    return pd.concat(columns, axis=1).set_axis(table.index)
