"""A series and all that comes with it, checked, aligned and held as NumPy arrays."""

import dataclasses
import hashlib
import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxms.errors import InputError, suggestion
from jaxms.inputs import dates


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    index: pd.Index
    y: Float[np.ndarray, "T n"]  # NaN where missing
    names: tuple[str, ...]
    exog: Float[np.ndarray, "T X"]
    exog_names: tuple[str, ...]
    transition_exog: Float[np.ndarray, "T Q"]
    transition_exog_names: tuple[str, ...]
    seasons: Int[np.ndarray, "T"] | None = None
    season_names: tuple[str, ...] = ()
    known_regimes: Int[np.ndarray, "T"] | None = None  # −1 where unknown
    later: int = 0  # how many of the last rows come after the sample that was fitted
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.y)

    @property
    def sample_length(self) -> int:
        return len(self) - self.later

    def replace(self, **changes: Any) -> "Observations":
        return dataclasses.replace(self, **changes)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.y, index=self.index, columns=list(self.names))

    def digest(self) -> str:
        """A SHA-256 hash of the values, dates and names."""
        digest = hashlib.sha256(
            repr((self.names, self.exog_names, self.transition_exog_names, self.season_names)).encode()
        )
        digest.update("\n".join(map(str, self.index)).encode())
        for array in (self.y, self.exog, self.transition_exog, self.seasons, self.known_regimes):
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
        columns = {}
        for name, given in (("exog", exog), ("transition_exog", transition_exog)):
            names = getattr(self, f"{name}_names")
            if names and given is None:
                raise InputError(f"The model has covariates {list(names)}: pass their {len(y)} later rows as {name}=.")
            values, found = _covariates(name, given, y.index, slice(None), dated=True)
            columns[name] = np.concatenate([getattr(self, name), same_columns(name, given, values, found, names)])
        labels = None
        if self.seasons is not None:
            if seasons is None:
                raise InputError(f"The seasons were given as labels: pass the {len(y)} later ones as seasons=.")
            new = _aligned("seasons", seasons, y.index, slice(None), dated=True).iloc[:, 0].astype(str)
            for unknown in sorted(set(new) - set(self.season_names)):
                raise InputError(f"seasons has the new label {unknown!r}. {suggestion(unknown, self.season_names)}")
            labels = np.concatenate([self.seasons, [self.season_names.index(label) for label in new]])
        known = None
        if self.known_regimes is not None or known_regimes is not None:
            parts = (self.known_regimes, _known(known_regimes, y.index, slice(None)))
            known = np.concatenate(
                [np.full(n, -1) if p is None else p for p, n in zip(parts, (len(self), len(y)), strict=True)]
            )
        return self.replace(
            index=self.index.append(y.index),
            y=np.concatenate([self.y, y.to_numpy(float)]),
            seasons=labels,
            known_regimes=known,
            later=self.later + len(y),
            **columns,
        )


def observe(
    y: Any, exog: Any = None, transition_exog: Any = None, seasons: Any = None, known_regimes: Any = None
) -> Observations:
    """Checks what a user passed, and trims dates with no observation from both ends."""
    if isinstance(y, Observations):
        return y
    table = as_table("y", y)
    values, names = as_numbers("y", table), column_names("y", table)
    dates.check_order(table.index)
    seen = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(seen):
        raise InputError("y has no observations: it is empty or all missing.")
    kept = slice(seen[0], seen[-1] + 1)
    index, notes = table.index[kept], []
    if len(index) < len(table):
        notes.append(
            f"Missing values were trimmed: {seen[0]} at the start and {len(table) - 1 - seen[-1]} at the end. "
            f"The sample runs from {dates.label(index[0])} to {dates.label(index[-1])}."
        )
    if len(holes := dates.skips(index)):
        notes.append(
            f"The dates skip {len(holes)} time(s), first before {dates.label(index[holes[0]])}. The rows were taken "
            "as consecutive; reindex y with NaN at the skipped dates to treat them as missing."
        )
    dated = _is_pandas(y)
    if not dated:
        for name, other in (("exog", exog), ("transition_exog", transition_exog)):
            if _is_pandas(other) and len(other) != len(table):
                raise InputError(f"{name} has {len(other)} rows but y has {len(table)}: give one row for each.")
    return accompanied(
        values[kept], names, table.index, kept, dated, exog, transition_exog, seasons, known_regimes, notes=tuple(notes)
    )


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
    labels = None
    season_names: tuple[str, ...] = ()
    if seasons is not None:
        column = _aligned("seasons", seasons, index, kept, dated).iloc[:, 0]
        if column.isna().any():
            raise InputError(
                f"seasons has no label at {dates.label(column.index[column.isna()][0])}: label every date."
            )
        labels, distinct = pd.factorize(column, sort=True)
        season_names = tuple(map(str, distinct))
    return Observations(
        index[kept],
        y,
        names,
        *_covariates("exog", exog, index, kept, dated),
        *_covariates("transition_exog", transition_exog, index, kept, dated),
        seasons=labels,
        season_names=season_names,
        known_regimes=_known(known_regimes, index, kept),
        notes=notes,
    )


def _is_pandas(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def as_table(name: str, value: Any) -> pd.DataFrame:
    value = value.to_pandas() if hasattr(value, "to_pandas") and getattr(value, "ndim", 0) <= 2 else value
    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series):
        return value.to_frame(value.name if value.name is not None else "y" if name == "y" else "x0")
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length: give a rectangular table.") from None
    if array.ndim not in (1, 2):
        hint = " To read a file, use jaxms.read_series." if isinstance(value, str) else ""
        raise InputError(f"{name} has shape {array.shape}: give a series, or a table with one row for each date.{hint}")
    array = array[:, None] if array.ndim == 1 else array
    stem = "y" if name == "y" else "x"
    return pd.DataFrame(
        array, columns=["y"] if (stem, array.shape[1]) == ("y", 1) else [f"{stem}{i}" for i in range(array.shape[1])]
    )


def column_names(name: str, table: pd.DataFrame) -> tuple[str, ...]:
    names = tuple(map(str, table.columns))
    if len(set(names)) < len(names):
        raise InputError(f"{name} has two columns named {next(n for n in names if names.count(n) > 1)!r}: rename one.")
    return names


def as_numbers(name: str, table: pd.DataFrame) -> Float[np.ndarray, "T n"]:
    values = np.empty(table.shape)
    for position, (label, column) in enumerate(table.items()):
        if column.dtype.kind not in "biuf":
            for date, cell in column.dropna().items():
                if not isinstance(cell, numbers.Number) or isinstance(cell, complex):
                    raise InputError(
                        f"{name} column {label!r} holds {cell!r} at {dates.label(date)}, which is not a real number. "
                        "Convert the column with pandas.to_numeric, or move dates to the index."
                    )
        values[:, position] = column.to_numpy(dtype=float, na_value=np.nan)
    if (huge := np.abs(values) > 1e100).any():
        row, position = np.argwhere(huge)[0]
        raise InputError(
            f"{name} column {table.columns[position]!r} is {values[row, position]} at {dates.label(table.index[row])}. "
            "Replace infinite values with NaN to treat them as missing, or rescale; the log of zero is the usual cause."
        )
    return values


def same_columns(
    name: str, given: Any, values: np.ndarray, found: tuple[str, ...], wanted: tuple[str, ...]
) -> np.ndarray:
    """`values` with its columns in the order of `wanted`, matched by name if `given` is a DataFrame."""
    if len(found) == len(wanted) and not isinstance(given, pd.DataFrame):
        return values
    if set(found) != set(wanted):
        raise InputError(f"{name} has the columns {list(found)}, but the fit has {list(wanted)}: give the same ones.")
    return values[:, [found.index(column) for column in wanted]]


def _aligned(name: str, value: Any, index: pd.Index, kept: slice, dated: bool) -> pd.DataFrame:
    table = as_table(name, value)
    if dated and _is_pandas(value) and not table.index.equals(index):
        wanted = index[kept]
        if table.index.has_duplicates or wanted.has_duplicates:
            raise InputError(
                f"{name} cannot be aligned with y, as an index has repeated labels: give both the same index."
            )
        absent = wanted[~wanted.isin(table.index)]
        if len(absent):
            raise InputError(
                f"{name} has no row for {len(absent)} of y's dates, first {dates.label(absent[0])}. It is aligned by "
                f"index: give it y's index, or pass {name}.to_numpy() to match by position."
            )
        return table.loc[wanted]
    if len(table) != len(index):
        raise InputError(f"{name} has {len(table)} rows, but there are {len(index)} dates: give one row for each.")
    return table.set_axis(index).iloc[kept]


def _covariates(name: str, value: Any, index: pd.Index, kept: slice, dated: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    if value is None:
        return np.empty((len(index[kept]), 0)), ()
    table = _aligned(name, value, index, kept, dated)
    values = as_numbers(name, table)
    if np.isnan(values).any():
        row, position = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"{name} column {table.columns[position]!r} is missing at {dates.label(table.index[row])}. "
            "Covariates are not modelled: fill the value, or shorten y to the dates that have one."
        )
    return values, column_names(name, table)


def _known(value: Any, index: pd.Index, kept: slice) -> Int[np.ndarray, "T"] | None:
    if value is None:
        return None
    if isinstance(value, dict) or (isinstance(value, pd.Series) and not value.index.equals(index)):
        full = np.full(len(index), np.nan, object)
        for date, regime in value.items():
            try:
                full[index.get_loc(date)] = regime
            except (KeyError, TypeError, pd.errors.InvalidIndexError):
                raise InputError(
                    f"known_regimes has the date {dates.label(date)}, which y does not: leave it out."
                ) from None
        value = full
    regimes = as_numbers("known_regimes", _aligned("known_regimes", value, index, kept, dated=False))[:, 0]
    if (wrong := (regimes < 0) | (regimes % 1 > 0)).any():
        raise InputError(
            f"known_regimes holds {regimes[wrong][0]:g}: regimes count from 0, and NaN marks unknown dates."
        )
    return np.nan_to_num(regimes, nan=-1).astype(int)
