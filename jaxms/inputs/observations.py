"""A series and all that comes with it, checked, aligned and held as NumPy arrays."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxms.errors import InputError, counted, suggestion
from jaxms.inputs import covariates, dates, pooling, readings, regimes
from jaxms.inputs.frames import as_name, as_numbers, as_table, column_names, has_row_labels, is_pandas, only_column
from jaxms.inputs.matching import aligned, frequency_notes
from jaxms.inputs.order import check_order, order_notes

COVARIATES = ("exog", "transition_exog")
_ALL = slice(None)


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """The data as a model sees them: `y` and `exog` have a row for each date, and NaN where a value is missing.

    Example:
        >>> def default_priors(self, data):
        ...     return {"mean": jaxms.Normal(np.nanmean(data.y), 2 * np.nanstd(data.y))}
    """

    index: pd.Index
    y: Float[np.ndarray, "T n"]  # NaN where missing
    names: tuple[str, ...]
    exog: Float[np.ndarray, "T X"]
    exog_names: tuple[str, ...]
    transition_exog: Float[np.ndarray, "T Q"]
    transition_exog_names: tuple[str, ...]
    seasons: Int[np.ndarray, "T"] | None = None
    season_names: tuple[str, ...] = ()
    known_regimes: Mapping[str, Int[np.ndarray, "T"]] = dataclasses.field(default_factory=dict)  # by process
    sequences: Int[np.ndarray, "T"] | None = None  # if pooled, rising numbers; the index is then (label, time)
    later: int = 0  # how many of the last rows come after the sample that was fitted
    updated: int = 0  # how many of those an update has observed, so that their NaN are missing rather than to come
    notes: tuple[str, ...] = ()
    levels: Mapping[str, covariates.Levels] = dataclasses.field(default_factory=dict)  # for each of `COVARIATES`

    def __len__(self) -> int:
        return len(self.y)

    @property
    def sample_length(self) -> int:
        return len(self) - self.later

    def replace(self, **changes: Any) -> "Observations":
        return dataclasses.replace(self, **changes)

    @property
    def times(self) -> pd.Index:
        """The index without the labels of any sequences."""
        return self.index if self.sequences is None else self.index.get_level_values(1)

    @functools.cached_property
    def bounds(self) -> Int[np.ndarray, "bounds"]:
        """The first row of each sequence, and then the end of the last."""
        later: Any = [] if self.sequences is None else np.flatnonzero(np.diff(self.sequences)) + 1
        return np.array([0, *later, len(self)])

    @functools.cached_property
    def position(self) -> Int[np.ndarray, "T"]:
        """Of each row within its sequence."""
        return np.arange(len(self)) - np.repeat(self.bounds[:-1], np.diff(self.bounds))

    @functools.cached_property
    def sequence_labels(self) -> pd.Index:
        return self.index[self.bounds[:-1]].get_level_values(0)

    def sequence(self, number: int) -> "Observations":
        """One of the pooled sequences, as a series of its own."""
        return self if self.sequences is None else self.rows(*self.bounds[number : number + 2]).alone()

    def alone(self) -> "Observations":
        """Rows of one sequence, without its label."""
        return self.replace(index=self.times, sequences=None)

    def take(self, rows: slice | Int[np.ndarray, "rows"]) -> "Observations":
        """Some rows as a sample of their own."""
        dated = {name: getattr(self, name) for name in ("index", "y", *COVARIATES, "seasons")}
        kept = {name: None if values is None else values[rows] for name, values in dated.items()}
        known = {name: values[rows] for name, values in self.known_regimes.items()}
        sequences = None if self.sequences is None else pd.factorize(self.sequences[rows])[0]
        return self.replace(**kept, known_regimes=known, sequences=sequences, later=0, notes=())

    def rows(self, first: int, end: int, later: int = 0) -> "Observations":
        """Rows `first` to `end` as a sample of their own, and then so many `later` ones."""
        own = self.take(slice(first, end + later))
        return own.replace(later=int(len(own) - (end - first)))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.y, index=self.index, columns=list(self.names))

    def digest(self) -> str:
        """A SHA-256 hash of the values, dates and names."""
        digest = hashlib.sha256(
            repr((self.names, self.exog_names, self.transition_exog_names, self.season_names)).encode()
        )
        digest.update("\n".join(map(str, self.index)).encode(errors="backslashreplace"))
        known: list[Any] = [array for _, array in sorted(self.known_regimes.items())] or [None]
        digest.update("".join(sorted(self.known_regimes.keys() - {regimes.ONLY_PROCESS})).encode())
        for array in (self.y, self.exog, self.transition_exog, self.seasons, *known):
            digest.update(b"-" if array is None else np.where(np.isnan(array), np.inf, array).astype("<f8").tobytes())
        return digest.hexdigest()

    def followed_by(
        self,
        y: pd.DataFrame,
        *,
        exog: Any = None,
        transition_exog: Any = None,
        seasons: Any = None,
        known_regimes: Any = None,
    ) -> "Observations":
        """These observations and then later ones, with the same variables and covariates."""
        columns: dict[str, Any] = {}
        for name, given in zip(COVARIATES, (exog, transition_exog), strict=True):
            columns[name] = np.concatenate([getattr(self, name), self.covariates_like(name, given, y.index)])
        if self.seasons is not None:
            if seasons is None:
                raise InputError(f"The seasons were given as labels: pass the {len(y)} later ones as seasons=.")
            columns["seasons"] = np.concatenate([self.seasons, self.seasons_like(seasons, y.index)])
        elif seasons is not None:
            raise InputError("seasons was passed, but the fit has no season labels: leave it out.")
        later = regimes.known(known_regimes, y.index, _ALL)
        before, after = np.full(len(self), regimes.UNKNOWN), np.full(len(y), regimes.UNKNOWN)
        columns["known_regimes"] = {
            name: np.concatenate([self.known_regimes.get(name, before), later.get(name, after)])
            for name in {**self.known_regimes, **later}
        }
        return self.replace(
            index=self.index.append(y.index),
            y=np.concatenate([self.y, y.to_numpy(float)]),
            later=self.later + len(y),
            **columns,
        )

    def covariates_like(self, name: str, given: Any, index: pd.Index) -> Float[np.ndarray, "later X"]:
        """Other rows of `exog` or `transition_exog`, with the columns and dummies that these have."""
        names = getattr(self, f"{name}_names")
        if given is None:
            if names:
                wanted = covariates.source_columns(names, self.levels.get(name, {}))
                raise InputError(f"The model has covariates {wanted}: pass their {len(index)} later rows as {name}=.")
            return np.empty((len(index), 0))
        table = aligned(name, given, index, _ALL, by_label=True)
        return covariates.encode_like(name, given, table, names, self.levels.get(name, {}))

    def seasons_like(self, given: Any, index: pd.Index) -> Int[np.ndarray, "later"]:
        """Other season labels, numbered as these are."""
        labels = _season_labels(given, index, _ALL, by_label=True)
        return np.array([_season_number(label, self.season_names) for label in labels], int)


def _season_number(label: Any, names: Sequence[str]) -> int:
    plain = covariates.level_name(label)
    for spelling in (as_name(label), plain, f"{plain}.0"):
        if spelling in names:
            return names.index(spelling)
    raise InputError(f"seasons has the new label {plain!r}. {suggestion(plain, names)}")


def _season_labels(given: Any, index: pd.Index, kept: slice, by_label: bool) -> pd.Series:
    column = only_column("seasons", aligned("seasons", given, index, kept, by_label))
    if column.isna().any():
        raise InputError(f"seasons has no label at {dates.label(column.index[column.isna()][0])}: label every date.")
    return column


def observe(
    y: Any,
    exog: Any = None,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
) -> Observations:
    """Checks what a user passed, and trims dates with no observation from both ends."""
    if isinstance(y, Observations):
        return y
    if sequences is not None:
        return _pooled(y, sequences, known_regimes, exog=exog, transition_exog=transition_exog, seasons=seasons)
    table = as_table("y", y)
    check_order(table.index)
    values, names = as_numbers("y", table), column_names("y", table)
    seen = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(seen):
        raise InputError("y has no observations: it is empty or all missing.")
    kept = slice(seen[0], seen[-1] + 1)
    beside = {"exog": exog, "transition_exog": transition_exog, "seasons": seasons}
    dated = has_row_labels(y, table)
    if dated:
        beside = {name: _from_the_same_rows(name, value, y, table.index) for name, value in beside.items()}
    else:
        beside = _aligned_with_each_other(beside, len(table))
    beside["known_regimes"] = known_regimes
    data = accompanied(values[kept], names, table.index, kept, dated, **beside, notes=_notes(table.index, kept))
    return data.replace(notes=(*data.notes, *frequency_notes(table.index, **beside)))


def _pooled(y: Any, sequences: Any, known_regimes: Any, **beside: Any) -> Observations:
    """With each sequence's rows together, and its missing ends trimmed."""
    table, labels = pooling.labelled(y, sequences)
    values, names = as_numbers("y", table), column_names("y", table)
    panel = pooling.arranged(table.index, labels, seen=~np.isnan(values).all(axis=1))
    data = panel_data(values[panel.rows], names, panel, known_regimes=known_regimes, **beside)
    finer = frequency_notes(data.times, known_regimes=known_regimes, **beside)
    return data.replace(notes=(*panel.notes, *data.notes, *finer))


def panel_data(
    y: Float[np.ndarray, "T n"], names: tuple[str, ...], panel: pooling.Panel, known_regimes: Any, **beside: Any
) -> Observations:
    beside = {name: panel.rows_of(name, value) for name, value in beside.items()}
    known = {name: panel.known(own) for name, own in regimes.by_process(known_regimes).items()}
    data = accompanied(y, names, panel.index, _ALL, False, **beside, known_regimes=known or None)
    return data.replace(sequences=panel.numbers)


def _notes(whole: pd.Index, kept: slice) -> tuple[str, ...]:
    index, notes = whole[kept], order_notes(whole)
    if len(index) < len(whole):
        notes.append(
            f"Missing values were trimmed: {kept.start} at the start and {len(whole) - kept.stop} at the end. "
            f"The sample runs from {dates.label(index[0])} to {dates.label(index[-1])}."
        )
    if len(holes := dates.skips(index)):
        notes.append(
            f"The dates skip {counted(len(holes), 'time')}, first before {dates.label(index[holes[0]])}. The rows "
            "were taken as consecutive; reindex y with NaN at the skipped dates to treat them as missing."
        )
    return tuple(notes)


def _from_the_same_rows(name: str, value: Any, y: Any, index: pd.Index) -> Any:
    """Two cuts of one table share its row numbers, though only one of them may have its column of dates."""
    rows = y.index if is_pandas(y) else pd.RangeIndex(len(index))
    if not is_pandas(value) or not value.index.equals(rows):
        return value
    table = as_table(name, value)
    if not table.index.equals(value.index):
        if not readings.is_numeric(index):
            return value
        check_order(table.index, name)
    return table.set_axis(index)


def _aligned_with_each_other(beside: dict[str, Any], length: int) -> dict[str, Any]:
    """Where y has no labels, the first dated companion says what its rows are."""
    index, result = None, dict(beside)
    for name, value in beside.items():
        if value is None:
            continue
        table = as_table(name, value)
        is_dated = readings.read(table.index) is not None
        if is_dated and index is not None:
            result[name] = aligned(name, table, index, _ALL, by_label=True)
        elif has_row_labels(value, table) and len(table) != length:
            raise InputError(f"{name} has {len(table)} rows but y has {length}: give one row for each.")
        elif is_dated:
            index = table.index
            check_order(index, name)
    return result


def accompanied(
    y: Float[np.ndarray, "T n"],
    names: tuple[str, ...],
    index: pd.Index,
    kept: slice,
    dated: bool,
    exog: Any,
    transition_exog: Any,
    seasons: Any,
    known_regimes: Any,
    notes: tuple[str, ...] = (),
) -> Observations:
    """`y`, which covers `index[kept]`, with the rest of the data aligned to it."""
    fields: dict[str, Any] = {"levels": {}}
    if seasons is not None:
        fields["seasons"], distinct = pd.factorize(_season_labels(seasons, index, kept, dated), sort=True)
        fields["season_names"] = tuple(map(as_name, distinct))
    for name, given in zip(COVARIATES, (exog, transition_exog), strict=True):
        found = covariates.Covariates(np.empty((len(y), 0)), (), {})
        if given is not None:
            found = covariates.encode(name, aligned(name, given, index, kept, dated))
        fields |= {name: found.values, f"{name}_names": found.names}
        if found.levels:
            fields["levels"][name] = found.levels
            notes = (*notes, *covariates.dummy_notes(name, found.levels))
    known = regimes.known(known_regimes, index, kept)
    return Observations(index[kept], y, names, known_regimes=known, notes=notes, **fields)
