"""A fit's answers about its regimes."""

from typing import Any

import pandas as pd

from jaxms.analysis.findings import PROBABILITY_DRAWS
from jaxms.analysis.regimes import moves
from jaxms.analysis.regimes import path as likeliest
from jaxms.analysis.regimes import probabilities as regimes
from jaxms.fit.contents import Contents


class RegimeMethods(Contents):
    def regime_probabilities(
        self,
        kind: str = "smoothed",
        *,
        statistic: str = "mean",
        draws: int = PROBABILITY_DRAWS,
        process: str | None = None,
    ) -> pd.DataFrame:
        """The probability of each regime at each date, or with `statistic="sd"` its spread over the posterior.

        "smoothed" uses all the data. "filtered" uses the data up to each date and "predicted" those before it, but
        both at parameters estimated from all the data. For probabilities in real time, see `update`. With several
        processes, the default is their joint regimes.

        Returns:
            A row for each date and a column for each regime.

        Raises:
            InputError: If `kind`, `statistic` or `process` is unknown.

        Example:
            >>> fit.regime_probabilities().loc["1975Q1"].idxmax()
            'recession'
        """
        return self._findings.regime_probabilities(kind, statistic, draws, process)

    def regime_summary(self, *, process: str | None = None) -> pd.DataFrame:
        """The regimes side by side: their shares and lengths, the data in each, and the medians of what switches.

        Returns:
            A column for each regime.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> fit.regime_summary().columns.tolist()
            ['recession', 'expansion']
        """
        return self._findings.regime_summary(process)

    def most_likely_path(self, *, draws: int = likeliest.DRAWS, process: str | None = None) -> pd.Series:
        """The one path of regimes with the highest mean log probability over the posterior, by Viterbi's algorithm.

        Returns:
            The regime at each date.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> fit.most_likely_path()["1965Q1"]
            'expansion'
        """
        return likeliest.most_likely_path(self._run, draws, process)

    def transition_probabilities(
        self, transition_exog: Any = None, prob: float = 0.9, *, draws: int = moves.DRAWS, process: str | None = None
    ) -> pd.DataFrame:
        """The chance of each move into each date, or by age, or at each row of `transition_exog` for `Logistic`.

        Returns:
            A row for each date, age or row of covariates, and for each move.

        Raises:
            InputError: If `transition_exog` is given to a model without `Logistic` transitions.

        Example:
            >>> moves = fit.transition_probabilities()
            >>> moves.index.names[1:]
            FrozenList(['from_regime', 'to_regime'])
        """
        return moves.transition_probabilities(self._run, transition_exog, prob, draws, process)

    def hazard(self, prob: float = 0.9, *, draws: int = moves.DRAWS, process: str | None = None) -> pd.DataFrame:
        """Under `DurationDependent` transitions, the chance that a spell of each age ends.

        Returns:
            A row for each regime and age.

        Raises:
            InputError: If the transitions are of another kind.

        Example:
            >>> model = jaxms.SwitchingRegression(switching="intercept", transitions=jaxms.DurationDependent(9))
            >>> len(jaxms.sample(model, growth).hazard())
            18
        """
        return moves.hazard(self._run, prob, draws, process)

    def durations(self, prob: float = 0.9, *, process: str | None = None) -> pd.DataFrame:
        """The expected length of a spell in each regime, in dates, with any covariates at their means.

        Returns:
            A row for each regime.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> fit.durations()["median"].idxmax()
            'expansion'
        """
        return self._findings.long_run_table("duration", prob, process)

    def long_run_shares(self, prob: float = 0.9, *, process: str | None = None) -> pd.DataFrame:
        """The share of time spent in each regime in the long run, with any covariates at their means.

        Returns:
            A row for each regime.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> print(fit.long_run_shares()["mean"].round(1).tolist())
            [0.2, 0.8]
        """
        return self._findings.long_run_table("share", prob, process)

    def spells(self, *, process: str | None = None) -> pd.DataFrame:
        """Each stretch of dates with the same most probable regime, and that regime's mean probability over it.

        Returns:
            A row for each spell, with its regime, first and last dates, length and probability.

        Raises:
            InputError: If `process` is none of the model's.

        Example:
            >>> recessions = fit.spells().query("regime == 'recession'")
        """
        return self._findings.spells(process)

    def scores(
        self, chronology: Any, regime: int | str = 0, kind: str = "smoothed", *, process: str | None = None
    ) -> pd.Series:
        """The quadratic and log probability scores of `regime` against a chronology of ones and zeros.

        Returns:
            The two scores. Less is better.

        Raises:
            InputError: If the chronology lacks a date, or holds other values.

        Example:
            >>> slump = pd.Series(growth.index.year.isin([1954, 1958, 1974, 1982]), growth.index)
            >>> scores = fit.scores(slump, "recession")
        """
        return regimes.scores(
            self._findings.probabilities_of(self.model.one_process(process), kind), chronology, regime
        )

    def compare_seasons(self, first: str, second: str, *, process: str | None = None) -> pd.DataFrame:
        """For each move, the posterior probability that it is likelier in season `first` than in `second`.

        Returns:
            A matrix like that of the transitions.

        Raises:
            InputError: If the transitions are not `Periodic`, or lack one of those seasons.

        Example:
            >>> halves = jaxms.Seasons("quarter", {"winter": [1, 4], "summer": [2, 3]})
            >>> model = jaxms.SwitchingRegression(switching="intercept", transitions=jaxms.Periodic(halves))
            >>> jaxms.sample(model, growth).compare_seasons("winter", "summer").shape
            (2, 2)
        """
        return regimes.compare_seasons(self._run, first, second, process)
