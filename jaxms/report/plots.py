"""`fit.plot`: each method returns a matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxms.analysis import outputs
from jaxms.analysis.dynamics import counterfactual, history, impulse
from jaxms.analysis.dynamics.identification import Identify
from jaxms.analysis.dynamics.presentation import BANDS, with_bands
from jaxms.analysis.findings import PROB, Findings
from jaxms.analysis.prediction import sequential
from jaxms.analysis.prediction.forecast import Forecast, forecast
from jaxms.analysis.regimes import moves
from jaxms.analysis.regimes.probabilities import latent, seasonal_moves
from jaxms.analysis.sequences import one_sequence
from jaxms.analysis.states import states
from jaxms.errors import InputError, one_of
from jaxms.inputs.frames import as_name
from jaxms.report import chain_plots, regime_plots, series_plots

MOST_PANELS, SOME_SERIES = 12, 6


class Plots:
    """The figures of a fit, which `fit.plot` gives.

    `parameters` are names such as "variance" or "ar[1]". By default up to twelve are drawn, those with the highest
    R-hat. `columns` picks some of several series. Of more than twelve, the first six are drawn by default. A figure
    that shows a table raises what the table's method does.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> fit = jaxms.sample(jaxms.BusinessCycle(), growth)
        >>> changes = jaxms.datasets.macro()[["tbill_rate", "unemployment"]].diff()
        >>> var = jaxms.sample(jaxms.SwitchingVAR(switching="covariance"), changes)
    """

    def __init__(self, findings: Findings) -> None:
        self._findings, self._run = findings, findings.run
        self._y = findings.run.problem.data.frame()

    def __call__(self) -> Figure:
        return self.regimes()

    def _draws(self, parameters: str | Sequence[str] | None) -> dict[str, np.ndarray]:
        run = self._run
        draws = {label: values for label, values in outputs.scalars(run.problem, run.draws) if np.ptp(values) > 0}
        repeated = outputs.repeated_labels(run.problem)
        if parameters is None:
            distinct = [label for label in draws if label not in repeated]
            worst = self._findings.summary()["r_hat"][distinct].fillna(1).nlargest(MOST_PANELS).index
            return {label: values for label, values in draws.items() if label in worst}
        return {label: draws[label] for label in outputs.chosen_labels(parameters, list(draws), repeated)}

    def _columns(self, columns: str | Sequence[str] | None) -> list[int]:
        """The places of the series to draw."""
        names = list(self._y)
        if columns is None:
            return list(range(len(names) if len(names) <= MOST_PANELS else SOME_SERIES))
        return [names.index(one_of("columns", as_name(name), names)) for name in np.atleast_1d(columns).tolist()]

    def _of(self, sequence: Any) -> tuple[Findings, pd.DataFrame]:
        """With its observations. Figures against time show one of several pooled sequences, by default the first."""
        run = one_sequence(self._run, sequence)
        if run is self._run:
            return self._findings, self._y
        label = self._run.problem.data.sequence_labels[0] if sequence is None else sequence
        return Findings(run), run.problem.data.frame().add_suffix(f", {label}")

    def regimes(
        self,
        kind: str = "smoothed",
        *,
        chronology: Any = None,
        process: str | None = None,
        sequence: Any = None,
        columns: str | Sequence[str] | None = None,
    ) -> Figure:
        """The series, shaded by its most probable regime, over the probabilities and any chronology of ones.

        Each process has a panel, and the first shades the series.

        With two regimes, only the first is shaded, and one line gives its probability over the chronology's grey bars.
        More regimes are stacked from the first up.

        Returns:
            A matplotlib figure.

        Example:
            >>> slump = pd.Series(growth.index.year.isin([1954, 1958, 1974, 1982]), growth.index)
            >>> fit.plot.regimes(chronology=slump).savefig("regimes.png")
        """
        own, y = self._of(sequence)
        processes = own.processes(process)
        probabilities = {each: own.probabilities_of(each, kind) for each in processes}
        return series_plots.regimes(y.iloc[:, self._columns(columns)], probabilities, kind, chronology)

    def forecast(
        self,
        horizon: int | Forecast = 8,
        *,
        sequence: Any = None,
        columns: str | Sequence[str] | None = None,
        **options: Any,
    ) -> Figure:
        """A fan chart of a forecast, or of one made now with the options of `Fit.forecast`.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = fit.plot.forecast(8)
        """
        if isinstance(horizon, Forecast) and sequence is None and self._run.problem.data.sequences is not None:
            raise InputError("Say whose forecast this is: give sequence=.")
        own, y = self._of(sequence)
        ahead = horizon if isinstance(horizon, Forecast) else forecast(own.run, horizon, **options)
        places, draws = self._columns(columns), ahead.draws.to_numpy().reshape(-1, len(ahead.index), y.shape[1])
        return series_plots.fan(y.iloc[:, places], ahead.index, draws[..., places])

    def level(self) -> Figure:
        """The series and the level of a `SwitchingSmoothing` model.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = jaxms.sample(jaxms.SwitchingSmoothing(), growth.cumsum()).plot.level()
        """
        return series_plots.level(self._y, latent(self._run, "level", PROB))

    def states(self, *, sequence: Any = None) -> Figure:
        """Each latent series with its interval, shaded by the most probable regime.

        Returns:
            A matplotlib figure.

        Example:
            >>> macro = jaxms.datasets.macro()
            >>> indicators = pd.concat([100 * np.log(macro["real_gdp"]), -macro["unemployment"]], axis=1).diff()
            >>> factor = jaxms.sample(jaxms.SwitchingFactor(lags=0, error_lags=1), indicators, chains=16)
            >>> figure = factor.plot.states()
        """
        own, y = self._of(sequence)
        names = own.run.problem.model.state_names or ("level",)
        return series_plots.states(y.index, names, states(own.run, PROB), own.probabilities_of(own.processes(None)[0]))

    def volatility(self, *, sequence: Any = None) -> Figure:
        """The sd of each date given the earlier ones, under the series.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = var.plot.volatility()
        """
        own, y = self._of(sequence)
        return series_plots.volatility(y, sequential.volatility(own.run, PROB, sequential.RESIDUAL_DRAWS))

    def residuals(self, *, columns: str | Sequence[str] | None = None) -> Figure:
        """The one-step residuals, their PIT values and their autocorrelations. Pooled sequences stand one after
        another.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = fit.plot.residuals()
        """
        y = self._y if self._run.problem.data.sequences is None else self._y.reset_index(drop=True)
        places, table = self._columns(columns), self._findings.one_step
        errors, pits = (table[name].to_numpy().reshape(-1, y.shape[1])[:, places] for name in ("residual", "pit"))
        return series_plots.residuals(y.iloc[:, places], errors, pits)

    def posterior(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Each posterior against its prior, as cut to the ordered and stable region.

        A symmetric matrix is drawn once.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: If no such parameter varies.

        Example:
            >>> figure = var.plot.posterior("covariance")
            >>> len(figure.axes)
            6
        """
        draws, prior = self._draws(parameters), self._findings.prior_draws
        if prior is None:
            return chain_plots.prior_and_posterior(draws, None, "The prior is improper, or too diffuse to draw from")
        return chain_plots.prior_and_posterior(draws, prior)

    def trace(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """The draws in their order: bands for all the chains, and lines for the first and the most unusual.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: If no such parameter varies.

        Example:
            >>> figure = fit.plot.trace("variance")
        """
        return chain_plots.trace(self._draws(parameters))

    def ranks(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Where each chain's draws rank among all. A chain that disagrees shows as a coloured row.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: If no such parameter varies.

        Example:
            >>> figure = fit.plot.ranks()
        """
        return chain_plots.ranks(self._draws(parameters))

    def durations(self, *, process: str | None = None) -> Figure:
        """The posterior of each regime's expected length.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = fit.plot.durations()
        """
        each = {own: self._findings.long_run(own)["duration"] for own in self._findings.processes(process)}
        return regime_plots.durations(each)

    def seasons(self, *, process: str | None = None) -> Figure:
        """The chance of each move in each season.

        Returns:
            A matplotlib figure.

        Example:
            >>> halves = jaxms.Seasons("quarter", {"winter": [1, 4], "summer": [2, 3]})
            >>> model = jaxms.SwitchingRegression(switching="intercept", transitions=jaxms.Periodic(halves))
            >>> figure = jaxms.sample(model, growth).plot.seasons()
        """
        return regime_plots.seasons(seasonal_moves(self._run, process))

    def hazard(self, *, process: str | None = None) -> Figure:
        """The chance that a spell ends, by its age.

        Returns:
            A matplotlib figure.

        Example:
            >>> model = jaxms.SwitchingRegression(switching="intercept", transitions=jaxms.DurationDependent(9))
            >>> figure = jaxms.sample(model, growth).plot.hazard()
        """
        return regime_plots.hazard(moves.hazard(self._run, PROB, moves.DRAWS, process))

    def transition_probabilities(self, *, process: str | None = None, sequence: Any = None) -> Figure:
        """The chance of each move at each date, or at each age.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = fit.plot.transition_probabilities()
        """
        run = one_sequence(self._run, sequence)
        table = moves.transition_probabilities(run, None, PROB, moves.DRAWS, process)
        return regime_plots.moves_by_date(
            table, table.index.unique(0) if "age" in table.index.names else run.problem.index
        )

    def impulse_responses(
        self,
        horizon: int = 12,
        *,
        prob: float | Sequence[float] = BANDS,
        identify: Identify = None,
        shocks: Any = None,
        columns: Any = None,
        regimes: Any = None,
        size: Any = None,
        cumulative: Any = False,
        switching: bool = False,
        draws: int = impulse.DRAWS,
        seed: int = 0,
    ) -> Figure:
        """Responses by regime, with the arguments of `Fit.impulse_responses`.

        There is a row for each variable and a column for each shock. With one shock, the variables fill three columns.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = var.plot.impulse_responses(8, shocks="tbill_rate")
        """
        shown = {"shocks": shocks, "columns": columns, "regimes": regimes, "size": size, "cumulative": cumulative}
        responses = impulse.impulse_responses(self._run, horizon, draws, identify, seed, switching, **shown)
        table = with_bands(responses, np.atleast_1d(prob).tolist())
        names = f" ({', '.join(map(str, np.atleast_1d(cumulative)))} cumulated)" if cumulative else ""
        return regime_plots.responses(
            table, "Cumulated responses" if cumulative is True else f"Impulse responses{names}"
        )

    def variance_decomposition(self, horizon: int = 12, *, identify: Identify = None) -> Figure:
        """Each shock's share of each variable's forecast variance, by horizon.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = var.plot.variance_decomposition(8)
        """
        shares = impulse.variance_decomposition(self._run, horizon, identify=identify)
        return regime_plots.responses(with_bands(shares, [PROB]), "Shares of forecast variance")

    def counterfactual(
        self,
        regime: Any = None,
        *,
        equations: Any = None,
        shocks_off: Any = None,
        start: Any = None,
        until: Any = None,
        prob: float | Sequence[float] = BANDS,
        identify: Identify = None,
        draws: int = history.DRAWS,
        seed: int = 0,
        sequence: Any = None,
    ) -> Figure:
        """The series beside what they would have been, with the changes of `Fit.counterfactual`.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = var.plot.counterfactual(0)
        """
        run = one_sequence(self._run, sequence)
        drawn = counterfactual.counterfactual(
            run, counterfactual.Changes(regime, equations, shocks_off, start, until), identify, draws, seed
        )
        table = counterfactual.summary(run.problem, drawn, np.atleast_1d(prob).tolist(), None)
        return regime_plots.counterfactual(table, run.problem.index)

    def historical_decomposition(self, *, identify: Identify = None, sequence: Any = None) -> Figure:
        """What each shock has added to each series.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = var.plot.historical_decomposition()
        """
        run = one_sequence(self._run, sequence)
        parts = history.historical_decomposition(run, history.DRAWS, identify, seed=0)
        return regime_plots.history(parts.mean("sample", skipna=False, keep_attrs=True), run.problem.index)
