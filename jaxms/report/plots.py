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
from jaxms.errors import InputError, suggestion
from jaxms.report import chain_plots, regime_plots, series_plots

_MOST_PANELS = 12


class Plots:
    """`parameters` are names such as "variance" or "ar[1]". By default, up to twelve: those with the highest R-hat."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self._run = findings, findings.run
        self._y = findings.run.problem.data.frame()

    def __call__(self) -> Figure:
        return self.regimes()

    def _draws(self, parameters: str | Sequence[str] | None) -> dict[str, np.ndarray]:
        run = self._run
        draws = {label: values for label, values in outputs.scalars(run.problem, run.draws) if np.ptp(values) > 0}
        if parameters is None:
            model = run.problem.model
            for process in (own for own in model.processes if own.size == 2):  # staying says no more than leaving
                start, stays = (
                    f"{process.named('transition')}[",
                    tuple(f"{own}, {own}]" for own in model.labels_of(process)),
                )
                draws = {
                    label: values
                    for label, values in draws.items()
                    if not (label.startswith(start) and label.endswith(stays))
                }
            worst = self._findings.summary()["r_hat"][list(draws)].fillna(1).nlargest(_MOST_PANELS).index
            return {label: values for label, values in draws.items() if label in worst}
        chosen: dict[str, np.ndarray] = {}
        for name in [parameters] if isinstance(parameters, str) else parameters:
            found = {label: values for label, values in draws.items() if name in (label, label.split("[")[0])}
            if not found:
                raise InputError(
                    f"There is no parameter {name!r} that varies. {suggestion(name, [*run.draws, *draws])}"
                )
            chosen |= found
        return chosen

    def _of(self, sequence: Any) -> tuple[Findings, pd.DataFrame]:
        """With its observations. Figures against time show one of several pooled sequences, by default the first."""
        run = one_sequence(self._run, sequence)
        if run is self._run:
            return self._findings, self._y
        label = self._run.problem.data.sequence_labels[0] if sequence is None else sequence
        return Findings(run), run.problem.data.frame().add_suffix(f", {label}")

    def regimes(
        self, kind: str = "smoothed", *, chronology: Any = None, process: str | None = None, sequence: Any = None
    ) -> Figure:
        """The series, shaded by its most probable regime, over the probabilities and any chronology of ones.

        Each process has a panel, and the first shades the series.
        """
        own, y = self._of(sequence)
        processes = own.processes(process)
        probabilities = {each: own.probabilities_of(each, kind) for each in processes}
        return series_plots.regimes(y, probabilities, kind, chronology)

    def forecast(self, horizon: int | Forecast = 8, *, sequence: Any = None, **options: Any) -> Figure:
        """A fan chart of a forecast, or of one made now with the options of `Fit.forecast`."""
        if isinstance(horizon, Forecast) and sequence is None and self._run.problem.data.sequences is not None:
            raise InputError("Say whose forecast this is: give sequence=.")
        own, y = self._of(sequence)
        return series_plots.fan(y, horizon if isinstance(horizon, Forecast) else forecast(own.run, horizon, **options))

    def level(self) -> Figure:
        return series_plots.level(self._y, latent(self._run, "level", PROB))

    def states(self, *, sequence: Any = None) -> Figure:
        """Each latent series with its interval, shaded by the most probable regime."""
        own, y = self._of(sequence)
        names = own.run.problem.model.state_names or ("level",)
        return series_plots.states(y.index, names, states(own.run, PROB), own.probabilities_of(own.processes(None)[0]))

    def volatility(self, *, sequence: Any = None) -> Figure:
        """The sd of each date given the earlier ones, under the series."""
        own, y = self._of(sequence)
        return series_plots.volatility(y, sequential.volatility(own.run, PROB, sequential.RESIDUAL_DRAWS))

    def residuals(self) -> Figure:
        """Pooled sequences stand one after another."""
        y = self._y if self._run.problem.data.sequences is None else self._y.reset_index(drop=True)
        return series_plots.residuals(y, self._findings.one_step)

    def posterior(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Each posterior against its prior, as cut to the ordered and stable region."""
        draws, prior = self._draws(parameters), self._findings.prior_draws
        if prior is None:
            return chain_plots.prior_and_posterior(draws, None, "The prior is improper, or too diffuse to draw from")
        return chain_plots.prior_and_posterior(draws, prior)

    def trace(self, parameters: str | Sequence[str] | None = None) -> Figure:
        return chain_plots.trace(self._draws(parameters))

    def ranks(self, parameters: str | Sequence[str] | None = None) -> Figure:
        return chain_plots.ranks(self._draws(parameters))

    def durations(self, *, process: str | None = None) -> Figure:
        each = {own: self._findings.long_run(own)["duration"] for own in self._findings.processes(process)}
        return regime_plots.durations(each)

    def seasons(self, *, process: str | None = None) -> Figure:
        """The chance of each move in each season."""
        return regime_plots.seasons(seasonal_moves(self._run, process))

    def hazard(self, *, process: str | None = None) -> Figure:
        """The chance that a spell ends, by its age."""
        return regime_plots.hazard(moves.hazard(self._run, PROB, moves.DRAWS, process))

    def transition_probabilities(self, *, process: str | None = None, sequence: Any = None) -> Figure:
        """The chance of each move at each date, or at each age."""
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
        """With the arguments of `Fit.impulse_responses`."""
        shown = {"shocks": shocks, "columns": columns, "regimes": regimes, "size": size, "cumulative": cumulative}
        responses = impulse.impulse_responses(self._run, horizon, draws, identify, seed, switching, **shown)
        table = with_bands(responses, np.atleast_1d(prob).tolist())
        names = f" ({', '.join(map(str, np.atleast_1d(cumulative)))} cumulated)" if cumulative else ""
        return regime_plots.responses(
            table, "Cumulated responses" if cumulative is True else f"Impulse responses{names}"
        )

    def variance_decomposition(self, horizon: int = 12, *, identify: Identify = None) -> Figure:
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
        """The series beside what they would have been, with the changes of `Fit.counterfactual`."""
        run = one_sequence(self._run, sequence)
        drawn = counterfactual.counterfactual(
            run, counterfactual.Changes(regime, equations, shocks_off, start, until), identify, draws, seed
        )
        table = counterfactual.summary(run.problem, drawn, np.atleast_1d(prob).tolist(), None)
        return regime_plots.counterfactual(table, run.problem.index)

    def historical_decomposition(self, *, identify: Identify = None, sequence: Any = None) -> Figure:
        run = one_sequence(self._run, sequence)
        parts = history.historical_decomposition(run, history.DRAWS, identify, seed=0)
        return regime_plots.history(parts.mean("sample", skipna=False, keep_attrs=True), run.problem.index)
