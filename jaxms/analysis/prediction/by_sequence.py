"""Forecasts and updates of pooled sequences, and of sequences that the fit has not seen."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxms.analysis.draws import spread
from jaxms.analysis.prediction.forecast import Forecast, Moments, forecast
from jaxms.analysis.prediction.update import Update, filtered_from, update
from jaxms.analysis.sequences import has_sequence, one_sequence
from jaxms.engine.results import Run
from jaxms.errors import InputError, whole_number
from jaxms.inputs import dates, frames, later, pooling
from jaxms.posterior.binding import bind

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
        return self._by_label({label: table(own) for label, own in self.items()})

    def _by_label(self, tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, names=[self._labels.name])

    def summary(self, prob: float = 0.9, interval: str = "equal") -> pd.DataFrame:
        return self._joined(lambda own: own.summary(prob, interval))

    def risk(self, level: float = 0.01, *, cumulative: bool = False, weights: Any = None) -> pd.DataFrame:
        """Any `weights` are those of each sequence, unless they are a table by label and date."""

        def of(label: Hashable) -> Any:
            is_by_label = isinstance(weights, pd.DataFrame) and weights.index.nlevels > 1
            if is_by_label and label not in weights.index.unique(0):
                raise InputError(f"weights has no rows for the sequence {label!r}: give its label in the first level.")
            return weights.xs(label) if is_by_label else weights

        return self._by_label({own: self[own].risk(level, cumulative=cumulative, weights=of(own)) for own in self})

    def moments(self, *, cumulative: bool = False) -> Moments:
        each = [own.moments(cumulative=cumulative) for own in self.values()]
        return Moments(*(self._by_label(dict(zip(self, tables, strict=True))) for tables in zip(*each, strict=True)))

    def regime_probabilities(self, process: str | None = None) -> pd.DataFrame:
        return self._joined(lambda own: own.regime_probabilities(process))

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of the first sequence."""
        return self[self._labels[0]].notes

    def __repr__(self) -> str:
        return f"Forecasts of {len(self):,} sequences: index them by label, or call summary()."


def update_sequence(run: Run, label: Any, y: Any, draws: int, reweight: bool, **beside: Any) -> Update:
    """A label that a pooled fit lacks begins a new sequence, from the initial law and its own first lags."""
    data = run.problem.data
    if data.sequences is None or label is None or has_sequence(data.sequence_labels, label):
        return update(one_sequence(run, label, "An update"), y, draws, reweight, **beside)
    problem = bind(run.problem.model, later.like_the_sample(data, y, **beside))
    if not problem.target.summable:
        raise InputError(
            f"The new y is missing at {dates.label(problem.data.index[np.isnan(problem.data.y).any(axis=1)][0])}, and "
            "only a fit can estimate that value: cut the sequence there, or sample again with it."
        )
    chosen, first = spread(run.settings.chains, run.settings.draws, draws), problem.model.layout.given
    params = problem.target.to_internal(
        {name: np.asarray(run.draws[name][chosen]) for name in problem.target.parameters}
    )
    note = f"The fit has no sequence {label!r}, so it was filtered as a new one."
    return filtered_from(first, run, problem, params, reweight, first, [note])


class Updates(dict[Hashable, Update]):
    """An update for each of several sequences, by its label. Each starts from the fit, and sees none of the others."""

    def __init__(self, run: Run, y: Any, sequences: Any, draws: int, reweight: bool, **beside: Any) -> None:
        if run.problem.data.sequences is None:
            raise InputError("sequences was given, but this fit has one series: leave it out, or fit with sequences=.")
        if isinstance(beside["known_regimes"], Mapping):
            raise InputError("With sequences=, known_regimes is a column like y: give that, or update one at a time.")
        table, labels = pooling.labelled(y, sequences)
        panel = pooling.arranged(table.index, labels, ~np.isnan(frames.as_numbers("y", table)).all(axis=1))
        tables = {name: panel.rows_of(name, own, partial=name == "known_regimes") for name, own in beside.items()}
        table, self._name = table.iloc[panel.rows].set_axis(panel.index), panel.index.names[0]
        for label in panel.index.unique(0).tolist():
            rows = {name: None if own is None else own.xs(label) for name, own in tables.items()}
            self[label] = update_sequence(run, label, table.xs(label).squeeze(axis=1), draws, reweight, **rows)

    @property
    def regime_probabilities(self) -> pd.DataFrame:
        return pd.concat({label: own.regime_probabilities for label, own in self.items()}, names=[self._name])

    @property
    def predictions(self) -> pd.DataFrame:
        return pd.concat({label: own.predictions for label, own in self.items()}, names=[self._name])

    @property
    def log_scores(self) -> pd.Series:
        """The log predictive density of each sequence."""
        return pd.Series({label: own.log_score for label, own in self.items()}, name="log_score").rename_axis(
            self._name
        )

    @property
    def log_score(self) -> float:
        return float(self.log_scores.sum())

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for own in self.values() for note in own.notes))

    def __repr__(self) -> str:
        return f"Updates of {len(self):,} sequences, with the log scores\n{self.log_scores.to_string()}"
