"""Forecasts of pooled sequences."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import pandas as pd

from jaxms.analysis.prediction.forecast import Forecast, forecast
from jaxms.analysis.sequences import one_sequence
from jaxms.engine.results import Run
from jaxms.errors import InputError, whole_number

_BY_SEQUENCE = ("exog", "transition_exog", "seasons", "known_regimes", "given", "dates")


class Forecasts(Mapping[Hashable, Forecast]):
    """A forecast for each sequence, by its label. Each is made when it is asked for."""

    def __init__(self, run: Run, horizon: int, options: Mapping[str, Any]) -> None:
        self._run, self._horizon, self._options = run, whole_number("horizon", horizon), options
        self._labels, self._made = run.problem.data.sequence_labels, functools.lru_cache(8)(self._make)
        for name in _BY_SEQUENCE:
            value = options[name]
            if value is not None and not (isinstance(value, Mapping) and all(key in self._labels for key in value)):
                raise InputError(f"With several sequences, {name} is a dict by their labels: give that, or sequence=.")

    def _make(self, label: Hashable) -> Forecast:
        own = {name: (self._options[name] or {}).get(label) for name in _BY_SEQUENCE}
        seed = self._options["seed"] * len(self) + self._labels.get_loc(label)  # or all would get the same shocks
        return forecast(one_sequence(self._run, label), self._horizon, **{**self._options, **own, "seed": seed})

    def __getitem__(self, label: Hashable) -> Forecast:
        if label not in self._labels:
            raise KeyError(label)
        return self._made(label)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    def _joined(self, table: Callable[[Forecast], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat({label: table(own) for label, own in self.items()}, names=[self._labels.name])

    def summary(self, prob: float = 0.9, interval: str = "equal") -> pd.DataFrame:
        return self._joined(lambda own: own.summary(prob, interval))

    def risk(self, level: float = 0.01, *, cumulative: bool = False) -> pd.DataFrame:
        return self._joined(lambda own: own.risk(level, cumulative=cumulative))

    def regime_probabilities(self, process: str | None = None) -> pd.DataFrame:
        return self._joined(lambda own: own.regime_probabilities(process))

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of the first sequence."""
        return self[self._labels[0]].notes

    def __repr__(self) -> str:
        return f"Forecasts of {len(self):,} sequences: index them by label, or call summary()."
