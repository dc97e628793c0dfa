"""Long tables, which stack several series and have columns that tell them apart."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError, suggestion
from jaxms.parsing.spelling import as_numpy, normal
from jaxms.tables.cells import Grid
from jaxms.tables.request import ColumnNotFoundError


def chosen(grid: Grid, rows: np.ndarray, conditions: Mapping[int, tuple[str, str]]) -> np.ndarray:
    """Those of the rows that have, in each column, the value given with its name."""
    for column, (name, value) in conditions.items():
        texts = grid.column(column, rows)
        present = pc.unique(texts).to_pylist()
        meant = [value] if value in present else [text for text in present if normal(text) == normal(value)]
        if not meant:
            raise ColumnNotFoundError(f"No row has {value!r} in column {name!r}. {suggestion(value, present)}")
        rows = rows.copy()
        rows[np.flatnonzero(rows)] = as_numpy(pc.is_in(texts, pa.array(meant)))
    return rows


def each_in_turn(
    frame: pd.DataFrame,
    grid: Grid,
    rows: np.ndarray,
    name: str,
    column: int,
    finished: Callable[[pd.DataFrame, np.ndarray], pd.DataFrame],
) -> pd.DataFrame:
    """What `finished` makes of each label's part of the frame and its places in the grid, under that label."""
    labels, places, parts = as_numpy(grid.column(column, rows)), np.flatnonzero(rows), {}
    if (labels == "").any():
        raise InputError(
            f"Line {grid.lines[places[labels == ''][0]]} has no label in column {name!r}: label every row."
        )
    for label, own in pd.Series(places).groupby(labels, sort=False):
        part = frame.iloc[own.index]
        parts[label] = finished(part if part.index.name else part.reset_index(drop=True), own.to_numpy())
    whole = pd.concat(parts.values())  # with keys, pandas would search them all for each part
    codes, times = pd.factorize(whole.index, sort=True)
    numbers = np.repeat(np.arange(len(parts)), [len(part) for part in parts.values()])
    time = frame.index.name or "row"
    names = [name, "time" if name == time else time]
    return whole.set_axis(pd.MultiIndex([list(parts), times], [numbers, codes], names=names))


def telling_apart(grid: Grid, index: pd.Index, columns: Iterable[int]) -> dict[int, list[str]]:
    """The fewest columns of labels that leave no date twice in a group, with their labels. Empty if none do."""
    labels = {}
    for column in columns:
        codes, values = pd.factorize(grid.column(column).to_pandas())
        if 1 < len(values) <= len(codes) / 2:  # a label comes back, unlike a measurement
            labels[column] = codes, list(values)
    keys, found = pd.factorize(index)[0], {}
    while labels and keys.max() + 1 < len(keys):
        refined = {column: pd.factorize(keys * len(values) + codes)[0] for column, (codes, values) in labels.items()}
        best = max(refined, key=lambda column: (refined[column].max(), -len(labels[column][1])))
        if refined[best].max() == keys.max():
            break
        keys, found[best] = refined[best], labels.pop(best)[1]
    repeats_left, repeats = len(keys) - keys.max() - 1, len(index) - index.nunique()
    return found if 2 * repeats_left < repeats else {}  # a group may have a true repeat of its own
