"""A fit's answers about dates that it has not seen."""

from typing import Any

from jaxms.analysis.draws import some_states
from jaxms.analysis.prediction import forecast, nowcast
from jaxms.analysis.prediction.by_sequence import Forecasts, Updates, update_sequence
from jaxms.analysis.prediction.continuation import States
from jaxms.analysis.prediction.update import Update
from jaxms.analysis.sequences import one_sequence
from jaxms.errors import InputError, flag
from jaxms.fit.contents import Contents


class PredictionMethods(Contents):
    def forecast(
        self,
        horizon: int,
        exog: Any = None,
        *,
        transition_exog: Any = None,
        seasons: Any = None,
        known_regimes: Any = None,
        given: Any = None,
        dates: Any = None,
        draws: int = forecast.DRAWS,
        seed: int = 0,
        sequence: Any = None,
    ) -> forecast.Forecast | Forecasts:
        """Predictive draws for the next `horizon` dates. Covariates and labels are given for those dates alone.

        `known_regimes` makes it a scenario: future paths are held to them, and the posterior is left as it is, but
        for draws whose last regime rules the scenario out. Those are dropped, with a note.

        `given` holds future values of some variables, as in {"rate": [5, 5, None, 5]}. The forecast is conditional on
        them, so they also reweight the regimes and the parameters.

        The result is a `Forecast`. For pooled sequences it is that of `sequence`, or else a mapping of them all, for
        which covariates and the like are dicts by label.

        Returns:
            A `Forecast`, or for pooled sequences a mapping of them that also has `summary`, `risk`, `moments` and
            `regime_probabilities`.

        Raises:
            InputError: If a future covariate or season is missing, or the draws would not fit in memory.

        Example:
            >>> str(fit.forecast(4).index[-1])
            '1985Q4'
        """
        later = {"exog": exog, "transition_exog": transition_exog, "seasons": seasons, "known_regimes": known_regimes}
        options = later | {"given": given, "dates": dates, "draws": draws, "seed": seed}
        if sequence is None and self._run.problem.data.sequences is not None:
            return Forecasts(self._run, horizon, options)
        return forecast.forecast(one_sequence(self._run, sequence), horizon, **options)

    def nowcast(
        self,
        *,
        transition_exog: Any = None,
        seasons: Any = None,
        draws: int = nowcast.DRAWS,
        seed: int = 0,
        sequence: Any = None,
    ) -> nowcast.Nowcast:
        """The values that are not yet published at the end of the sample, and the chance of each regime there.

        A quarterly series gets the figure of the current quarter. Covariates of the transitions and season labels are
        given for the months which that quarter still lacks.

        Returns:
            A `Nowcast`.

        Raises:
            InputError: If the model has only one series.

        Example:
            >>> ragged = changes.copy()
            >>> ragged.iloc[-1, 1] = np.nan
            >>> len(jaxms.sample(jaxms.SwitchingVAR(switching="covariance"), ragged).nowcast().summary())
            1
        """
        run = one_sequence(self._run, sequence, "A nowcast")
        joint = States(*some_states(run, draws))
        return nowcast.nowcast(run, run.problem, joint, seed, transition_exog=transition_exog, seasons=seasons)

    def update(
        self,
        y: Any,
        exog: Any = None,
        *,
        transition_exog: Any = None,
        seasons: Any = None,
        known_regimes: Any = None,
        reweight: bool = True,
        draws: int = 4000,
        sequence: Any = None,
        sequences: Any = None,
    ) -> Update | Updates:
        """Filters the observations that follow the sample, with no refit.

        With `reweight`, the draws are weighted by the new data as they arrive, so the parameters learn too. Any
        entry may be missing, as at a ragged edge; the result's `nowcast` then estimates it.

        For a pooled fit, y goes on with `sequence`, or begins it if the fit has no such label. `sequences` does so for
        each sequence of a long table, and gives a mapping of the updates.

        Returns:
            An `Update`, or with `sequences` a mapping of them that also has `log_scores`, `predictions` and
            `regime_probabilities`.

        Raises:
            InputError: If the new dates overlap the sample or skip a period, or a covariate is missing.

        Example:
            >>> update = fit.update([0.9, -1.5, -1.2])
            >>> update.regime_probabilities.iloc[-1].idxmax()
            'recession'
        """
        later = {"exog": exog, "transition_exog": transition_exog, "seasons": seasons, "known_regimes": known_regimes}
        if sequences is None:
            return update_sequence(self._run, sequence, y, draws, flag("reweight", reweight), **later)
        if sequence is not None:
            raise InputError("sequence= names one sequence, and sequences= labels the rows of several: give one.")
        return Updates(self._run, y, sequences, draws, flag("reweight", reweight), **later)
