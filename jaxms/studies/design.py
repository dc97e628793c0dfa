"""What a backtest predicts, and which data each prediction may see."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxms.errors import InputError
from jaxms.inputs import dates, readings
from jaxms.inputs.observations import Observations
from jaxms.inputs.regimes import first_row


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """An origin is the last date that a prediction may see, as a position in the `calendar`.

    Pooled sequences share that calendar, so a prediction for one sees all the others up to the same date.
    """

    data: Observations
    lead: int  # first rows of a window that must be whole, as the model conditions on them
    window: int | None
    horizon: int
    cumulative: bool
    levels: tuple[float, ...]
    kept: int
    given: int = 0  # a pooled sequence counts once it has more rows than these
    weights: Float[np.ndarray, "T n"] | None = None  # of a portfolio

    def replace(self, **changes: Any) -> "Design":
        return dataclasses.replace(self, **changes)

    @property
    def pooled(self) -> bool:
        return self.data.sequences is not None

    @property
    def size(self) -> int:
        """How many outcomes a date has."""
        return len(self.data.names) if self.weights is None else 1

    @functools.cached_property
    def calendar(self) -> pd.Index:
        """Each date once, in order."""
        if not self.pooled:
            return self.data.index
        distinct = self.data.times.unique()
        if (reading := readings.read(distinct)) is None and not readings.is_numeric(distinct):
            raise InputError(
                "A backtest of pooled sequences must know which rows come first, and y's labels, such as "
                f"{dates.label(distinct[0])}, are neither dates nor numbers: give it those."
            )
        return distinct[(distinct if reading is None else reading.dates).argsort()]

    @functools.cached_property
    def clock(self) -> Int[np.ndarray, "T"]:
        """The place of each row in the calendar."""
        return self.calendar.get_indexer(self.data.times) if self.pooled else np.arange(len(self.data))

    def span(self, sequence: int, origin: int) -> range:
        """The rows of a sequence that are in the window at an origin."""
        low, high = self.data.bounds[sequence : sequence + 2]
        before = -1 if self.window is None else origin - self.window
        first, end = low + np.searchsorted(self.clock[low:high], [before, origin], "right")
        while self.window is not None and first < end - 1 and np.isnan(self.data.y[first : first + self.lead]).any():
            first += 1
        return range(first, first if self.pooled and end - first <= self.given else end)

    def seen(self, origin: int) -> Int[np.ndarray, "rows"]:
        spans = (self.span(sequence, origin) for sequence in range(len(self.data.bounds) - 1))
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])

    def sample(self, origin: int) -> Observations:
        return self.data.take(self.seen(origin))

    @functools.cached_property
    def can_predict(self) -> Bool[np.ndarray, "T"]:
        """Whether a row is the last of its sequence's window at its own date."""
        if self.data.sequences is None:
            return np.ones(len(self.data), bool)
        if self.window is None:
            return self.data.position >= self.given
        return np.array([bool(self.span(*own)) for own in zip(self.data.sequences, self.clock, strict=True)])

    def origins(self, first: int) -> Int[np.ndarray, "origins"]:
        """From `first` on."""
        return np.unique(self.clock[self.can_predict & (self.clock >= first)])

    def predicted(self, start: Any) -> Int[np.ndarray, "rows"]:
        """The rows from the date `start` on that have enough before them."""
        first = first_row("start", start, self.calendar)
        rows = np.flatnonzero((self.clock >= first) & (self.data.position >= self.horizon))
        rows, known = rows[self.can_predict[rows - self.horizon]], max(first + 1 - self.horizon, 0)
        if known < (self.window or 1):
            shorter = f", or shorten window={self.window}" if self.window else ""
            raise InputError(
                f"start={start!r} leaves {known} observations to fit at horizon {self.horizon}: start later{shorter}."
            )
        if not len(rows):
            raise InputError(
                f"No sequence has a date from start={start!r} on with enough observations before it: shorten the "
                "horizon or the lags, or lengthen any window."
            )
        return rows

    def _after(self, row: int, values: Float[np.ndarray, "T n"], filler: float) -> Float[np.ndarray, "h n"]:
        end = self.data.bounds[np.searchsorted(self.data.bounds, row, "right")]
        later = values[row + 1 : min(end, row + 1 + self.horizon)]
        return np.pad(later, ((0, self.horizon - len(later)), (0, 0)), constant_values=filler)

    def holdings(self, row: int) -> Float[np.ndarray, "h n"]:
        """How much of each series counts in the outcome, at each date after an origin's row."""
        counted = np.ones((self.horizon, len(self.data.names)))
        counted[:-1] = self.cumulative
        return counted if self.weights is None else counted * self._after(row, self.weights, 0)

    def outcome(self, row: int) -> Float[np.ndarray, "size"]:
        """NaN if it is missing or lies after the data, or if nothing is held."""
        holdings = self.holdings(row)
        each = np.sum(holdings * self._after(row, self.data.y, np.nan), axis=0, where=holdings != 0)
        return each if self.weights is None else np.where(holdings.any(), each.sum(keepdims=True), np.nan)
