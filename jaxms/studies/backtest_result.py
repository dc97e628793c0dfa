"""The predictions of a backtest, and the tests on them."""

import dataclasses
import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxms.analysis.prediction import scoring
from jaxms.analysis.prediction.update import log_scores, total_log_score
from jaxms.analysis.prediction.weighted import contribution_names, risk_level
from jaxms.analysis.regimes import probabilities
from jaxms.analysis.sequences import sequence_number
from jaxms.errors import ApproximationWarning, InputError, counted
from jaxms.inputs import dates
from jaxms.posterior.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUGH = 0.3  # a log score with a larger Monte Carlo error rests on about ten draws or fewer


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`. Its rows are the dates predicted, and for several series their names.

    With weights, the one outcome of a date is the portfolio's. Pooled sequences have their labels before the dates.

    Attributes:
        predictions: The outcome, the predicted mean and sd, the residual, the PIT value, the log score and the CRPS.
        quantiles: A column for each level.
        shortfalls: The expected shortfall beyond each of the quantiles.
        contributions: Each series' part in a portfolio's `shortfalls`, or None.
        regime_probabilities: Those given the data up to each date.
        effective_draws: How many draws were left after reweighting.
        pareto_k: The tail of those weights. Above 0.7 they are unreliable.
        log_score_errors: The Monte Carlo error of each date's log score.
        refits: The last date of each sample that was fitted.
        converged: Whether every fit succeeded, and its chains agreed.
        failures: The reason for each origin that predicted nothing. Its rows are NaN.
        horizon: How many dates before its own each prediction was made.
        notes: What was assumed.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> test = jaxms.backtest(jaxms.SwitchingRegression(switching="intercept"), growth, start="1980Q1")
    """

    predictions: pd.DataFrame
    quantiles: pd.DataFrame
    regime_probabilities: pd.DataFrame
    effective_draws: pd.Series
    refits: pd.Index
    converged: bool
    horizon: int
    notes: tuple[str, ...]
    shortfalls: pd.DataFrame
    log_score_errors: pd.Series
    pareto_k: pd.Series
    failures: pd.Series
    _model: Model
    contributions: pd.DataFrame | None = None
    _pooled: bool = False

    @property
    def log_score(self) -> float:
        """The sum over the dates. At a horizon of one it is the log predictive density of them all.

        Example:
            >>> test.log_score < 0
            True
        """
        return total_log_score(self.predictions)

    def risk(self, level: float = 0.01) -> pd.DataFrame:
        """As for a forecast, beside what was `observed` and whether it `exceeded` the value at risk.

        That means lying below it, or above it for a level over one half.

        Returns:
            A row for each date.

        Raises:
            InputError: If `level` was not among the backtest's `levels`.

        Example:
            >>> exceedances = test.risk(0.05)["exceeded"].sum()
        """
        if level not in self.quantiles.columns:
            raise InputError(f"This backtest has the levels {list(self.quantiles)}: run it with levels=[{level!r}].")
        observed, limit = self.predictions["observed"], self.quantiles[level]
        columns = {"observed": observed, "value_at_risk": limit, "expected_shortfall": self.shortfalls[level]}
        margin = self._margin(level)
        table = pd.DataFrame(columns | {"exceeded": margin > 0 if risk_level(level) > 0.5 else margin < 0})
        if self.contributions is not None:
            names = contribution_names(self.contributions.index.unique("column"))
            table[names] = self.contributions[level].to_numpy().reshape(len(table), -1)
        return table

    def _margin(self, level: float) -> pd.Series:
        """A count falls below its quantile less often than the level says, and its randomised PIT as often."""
        if self._model.observation_law.discrete:
            return self.predictions["pit"] - level
        return self.predictions["observed"] - self.quantiles[level]

    def coverage(self) -> pd.DataFrame:
        """At each level, the outcomes below its quantile, and the p-values of tests of the risk.

        Kupiec's and Christoffersen's are of the value at risk. `shortfall_p` is small if outcomes lie too far beyond
        it for the expected shortfall. All need predictions that do not overlap, so at longer horizons only every
        `horizon`-th date counts.

        Returns:
            A row for each level.

        Example:
            >>> p_value = test.coverage().loc[0.05, "kupiec_p"]
        """
        index, names = self.regime_probabilities.index, _series_names(self.predictions)
        sequences = pd.Series(pd.factorize(index.get_level_values(0))[0] if self._pooled else np.zeros(len(index)))
        apart = (sequences.groupby(sequences).cumcount() % self.horizon == 0).to_numpy()
        pits, rows = self.predictions["pit"].to_numpy().reshape(len(index), -1), {}
        for level in self.quantiles:
            margins = self._margin(level).to_numpy().reshape(len(index), -1)
            for name, margin, pit in zip(names or [""], margins.T, pits.T, strict=True):
                kept = apart & ~np.isnan(margin)
                tests = scoring.coverage(margin[kept] < 0, level, sequences[kept].to_numpy())
                rows[(level, name) if names else level] = tests | {"shortfall_p": scoring.shortfall(pit[kept], level)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["level", "column"] if names else "level")

    def compare(self, other: "Backtest") -> pd.DataFrame:
        """The mean log score and CRPS of each, and their difference with a standard error, over the dates of both.

        That of the log score includes the Monte Carlo error of both.

        Returns:
            A row for each of the two scores.

        Raises:
            InputError: If the two predict different outcomes.

        Example:
            >>> constant = jaxms.backtest(jaxms.SwitchingRegression(1, switching="intercept"), growth, start="1980Q1")
            >>> len(test.compare(constant))
            2
        """
        if not isinstance(other, Backtest) or other.horizon != self.horizon:
            raise InputError("compare takes another backtest at the same horizon.")
        errors = (self.log_score_errors, other.log_score_errors)
        return compare_predictions(self.predictions, other.predictions, self.horizon, *errors, pooled=self._pooled)

    def process_probabilities(self, process: str | None) -> pd.DataFrame:
        """`regime_probabilities` for one of several processes.

        Returns:
            A column for each regime of that process.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> terms = {"cycle": "intercept", "volatility": "variance"}
            >>> two = jaxms.SwitchingRegression({"cycle": 2, "volatility": 2}, switching=terms)
            >>> jaxms.backtest(two, growth, start=-3).process_probabilities("cycle").shape
            (3, 2)
        """
        return probabilities.of_process(self._model, self.regime_probabilities, process)

    def scores(self, chronology: Any, regime: int | str = 0, *, process: str | None = None) -> pd.Series:
        """As for a fit, but of the probabilities in real time.

        Returns:
            The quadratic and log scores.

        Raises:
            InputError: If the chronology lacks a date.

        Example:
            >>> scores = test.scores(growth < 0, regime=0)
        """
        return probabilities.scores(self.process_probabilities(process).dropna(), chronology, regime)

    def plot(
        self, level: float | None = None, *, chronology: Any = None, process: str | None = None, sequence: Any = None
    ) -> "Figure":
        """The outcomes in their predicted intervals, or against the value at risk at `level`, over the regimes.

        Of pooled sequences it shows `sequence`, by default the first.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: If `level` was not among the backtest's `levels`.

        Example:
            >>> test.plot(0.05).savefig("backtest.png")
        """
        from jaxms.report.backtests import plot_backtest

        tables = [self.predictions, self.quantiles, self.process_probabilities(process)]
        tables += [] if level is None else [self.risk(level)]
        if self._pooled:
            labels = self.predictions.index.unique(0)
            tables = [own.xs(labels[0 if sequence is None else sequence_number(labels, sequence)]) for own in tables]
        elif sequence is not None:
            raise InputError(f"sequence={sequence!r} was given, but this backtest has no sequences: leave it out.")
        risk = None if level is None else (level, tables[3])
        return plot_backtest(tables[0], tables[1], tables[2], risk, chronology)

    def __repr__(self) -> str:
        index = self.regime_probabilities.index
        span = f"{dates.label(index[0])} to {dates.label(index[-1])}"
        span = f"in {counted(len(index.unique(0)), 'sequence')}" if self._pooled else span
        head = (
            f"Backtest of {'a portfolio on ' * (self.contributions is not None)}{len(index):,} dates, "
            f"{span}, at horizon {self.horizon}, from "
            f"{counted(len(self.refits), 'fit')}. Log score {self.log_score:.2f}."
        )
        return "\n".join([head, self.coverage().round(3).to_string(), *self.notes])


def _series_names(predictions: pd.DataFrame) -> list[str]:
    """Empty unless a date has a row for each of several."""
    index = predictions.index
    return list(index.unique("column")) if index.nlevels > 1 and "column" in index.names else []


def rough_scores(errors: pd.Series) -> str | None:
    if not len(rough := errors[errors > _ROUGH]):
        return None
    return (
        f"Some log scores rest on a few draws and are probably too low, first that of {dates.label(rough.index[0])}: "
        f"the Monte Carlo error is over {_ROUGH} for {len(rough)} of them. Raise carried=, or compare by the CRPS."
    )


def compare_predictions(
    first: pd.DataFrame, second: pd.DataFrame, horizon: int, *errors: pd.Series, pooled: bool = False
) -> pd.DataFrame:
    """`errors` are those of each one's log scores."""
    different = InputError("These backtests do not predict the same observations: give both the same y and start.")
    if first.index.nlevels != second.index.nlevels:
        raise different
    first, second = first.align(second, join="inner", axis=0)
    both = pd.concat({"first": first, "second": second}, axis=1).swaplevel(axis=1)
    scores = {"log_score": log_scores(both)}
    if _series_names(first):
        each = both["crps"].groupby(level="column", sort=False)
        scores |= {f"crps[{name}]": own for name, own in each}
    else:
        scores["crps"] = both["crps"]
    scores = {name: own.dropna() for name, own in scores.items()}
    rounding = 1e-12 * first["observed"].abs().max()  # a portfolio's outcomes may have been summed in another order
    is_same = np.allclose(first["observed"], second["observed"], atol=rounding, equal_nan=True)
    if len(scores["log_score"]) < 2 or not is_same:
        raise different
    errors = tuple(own.reindex(scores["log_score"].index).dropna() for own in errors)
    # The dates of one backtest share their draws, so their errors need not average out.
    simulated, rows = math.hypot(*(own.mean() for own in errors if len(own))), {}
    for name, own in scores.items():
        differences = own["first"] - own["second"]
        if pooled:  # the sequences may move together, so each date counts once
            by_date = (differences - differences.mean()).groupby(level=1).sum()
            differences = differences.mean() + by_date * len(by_date) / len(differences)
        test = scoring.mean_difference(differences.to_numpy(), horizon, simulated if name == "log_score" else 0)
        rows[name] = own.mean().to_dict() | test
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("score")
    note = rough_scores(pd.concat(errors))
    if horizon > 1 and any(len(own) < len(scores["log_score"]) for own in errors):
        note = "Some of these log scores come from an earlier release, and may be far too low: run the backtest again."
    if note:
        table.attrs["note"] = note
        warnings.warn(note, ApproximationWarning, stacklevel=3)
    return table
