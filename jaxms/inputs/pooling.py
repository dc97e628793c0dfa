"""A long table of several sequences, such as firms or subjects, put in order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxms.errors import InputError, counted, suggestion
from jaxms.inputs import dates, frames, readings


class Panel(NamedTuple):
    given: pd.Index  # of the user's rows
    rows: Int[np.ndarray, "T"]  # those that are kept, sequence by sequence
    index: pd.MultiIndex  # their labels and times
    numbers: Int[np.ndarray, "T"]
    notes: tuple[str, ...]

    def rows_of(self, name: str, value: Any, *, partial: bool = False) -> pd.DataFrame | None:
        """A table with y's own index, or none, goes by position. Any other is aligned by its labels."""
        if value is None:
            return None
        table = frames.as_table(name, value)
        if table.index.equals(self.given) or readings.counts_rows(table.index):
            if len(table) != len(self.given):
                raise InputError(f"{name} has {len(table)} rows but y has {len(self.given)}: give one row for each.")
            return table.iloc[self.rows].set_axis(self.index)
        wanted = self.given[self.rows] if table.index.nlevels == self.given.nlevels else self.index
        if table.index.nlevels < wanted.nlevels:  # it is the same for all the sequences
            wanted = self.index.get_level_values(1)
        places = table.index.get_indexer(wanted) if table.index.is_unique else np.full(len(wanted), -1)
        if (places < 0).any() and not (partial and (places >= 0).any()):
            raise InputError(
                f"{name} has no single row for {dates.label(self.index[places < 0][0])}. Give it y's index, or one row "
                f"for each date that all sequences share, or pass {name}.to_numpy() to match by position."
            )
        return table.reindex(wanted).set_axis(self.index)

    def known(self, value: Any) -> Any:
        """A dict has the keys (sequence, date)."""
        return value if isinstance(value, Mapping) else self.rows_of("known_regimes", value, partial=True)


def labelled(y: Any, sequences: Any) -> tuple[pd.DataFrame, pd.Index]:
    """y without any column of labels, and the label of each row."""
    table = frames.as_table("y", y)
    if isinstance(sequences, str) and sequences in table.columns and sequences not in table.index.names:
        return table.drop(columns=sequences), pd.Index(table[sequences])
    return table, labels_for(table.index, sequences)


def labels_for(index: pd.Index, sequences: Any) -> pd.Index:
    if isinstance(sequences, str):
        if sequences not in index.names:
            names = [name for name in index.names if name is not None]
            raise InputError(
                f"sequences={sequences!r} is no level of y's index, and no column. {suggestion(sequences, names)}"
            )
        return index.get_level_values(sequences)
    if np.ndim(sequences) != 1 or len(sequences) != len(index):
        raise InputError(
            f"sequences is not valid: give a label for each of the {len(index)} rows, or an index level's name."
        )
    if isinstance(sequences, pd.Series) and not (
        sequences.index.equals(index) or readings.counts_rows(sequences.index)
    ):
        raise InputError("sequences has another index than y: give it the same, or pass sequences.to_numpy().")
    return pd.Index(sequences, tupleize_cols=False).to_flat_index()


def _times(index: pd.Index, labels: pd.Index) -> pd.Index | None:
    """None if the index only numbers the rows or repeats the labels."""
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    levels = [level for level in levels if not level.equals(labels)]
    if len(levels) > 1:
        raise InputError(
            f"y's index has the levels {list(index.names)}: keep one for time, and at most one for the sequences."
        )
    return None if not levels or readings.counts_rows(levels[0]) else readings.plain(levels[0])


def _check_times(index: pd.MultiIndex, numbers: Int[np.ndarray, "T"]) -> list[str]:
    codes, distinct = pd.factorize(index.get_level_values(1))
    reading = readings.read(distinct)
    if reading is None and not readings.is_numeric(distinct):
        return []
    moments = distinct if reading is None else reading.dates
    steps = np.diff(np.argsort(moments.argsort())[codes])
    inside = np.diff(numbers) == 0
    if (wrong := np.append(False, inside & (steps <= 0)) | (codes < 0)).any():
        raise InputError(
            f"y's dates must increase within each sequence, but {dates.label(index[wrong][0])} does not follow the "
            "row before: sort the rows by date, and keep one for each sequence and date."
        )
    if reading is None or not (holes := np.append(False, inside & (steps > 1))).any():
        return []
    return [
        f"Sequences skip dates that others have {counted(holes.sum(), 'time')}, first before "
        f"{dates.label(index[holes][0])}. Their rows were taken as consecutive; add rows of NaN to treat those dates "
        "as missing."
    ]


def arranged(given: pd.Index, labels: pd.Index, seen: Bool[np.ndarray, "rows"]) -> Panel:
    """Sequences keep the order in which they first appear. Each runs from its first row that is `seen` to its last."""
    codes = pd.factorize(labels)[0]
    if (codes < 0).any():
        raise InputError(f"sequences has no label at row {np.argmin(codes)}: label every row.")
    order = np.argsort(codes, kind="stable")
    groups = pd.Series(seen[order]).groupby(codes[order])
    so_far = groups.cumsum().to_numpy()
    kept = (so_far > 0) & (so_far - seen[order] < groups.transform("sum").to_numpy())
    if not kept.any():
        raise InputError("y has no observations: it is empty or all missing.")
    rows, times = order[kept], _times(given, labels)
    own = pd.Index(groups.cumcount().to_numpy()[kept]) if times is None else times[rows]
    names = [labels.name or "sequence", own.name or "time"]
    if names[0] == names[1]:  # the name that we made up gives way
        names[bool(labels.name)] += " (index)"
    index, numbers = pd.MultiIndex.from_arrays([labels[rows], own], names=names), pd.factorize(codes[rows])[0]
    notes = _check_times(index, numbers)
    if not kept.all():
        notes.append(f"The ends of the sequences were trimmed of {counted((~kept).sum(), 'missing value')}.")
    if emptied := codes.max() - numbers.max():
        notes.append(f"The data leave out {counted(emptied, 'sequence')} with no observation.")
    return Panel(given, rows, index, numbers, tuple(notes))
