"""`fit.plot`: each method returns a matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxms.analysis import tables
from jaxms.analysis.dynamics import history, impulse
from jaxms.analysis.findings import PROB, Findings
from jaxms.analysis.prediction import sequential
from jaxms.analysis.prediction.forecast import Forecast, forecast
from jaxms.analysis.prior import prior_params
from jaxms.analysis.regimes import moves
from jaxms.analysis.regimes.probabilities import latent, require_seasons
from jaxms.errors import InputError, suggestion
from jaxms.inputs.signs import Signs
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
        draws = {label: values for label, values in tables.scalars(run.problem, run.draws) if np.ptp(values) > 0}
        if parameters is None:
            if run.problem.model.regimes == 2:  # the chance of staying says no more than that of leaving
                stays = tuple(f"{own}, {own}]" for own in run.problem.model.regime_labels)
                draws = {
                    label: values
                    for label, values in draws.items()
                    if not (label.startswith("transition[") and label.endswith(stays))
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

    def regimes(self, kind: str = "smoothed", *, chronology: Any = None) -> Figure:
        """The series, shaded by its most probable regime, over the probabilities and any chronology of ones."""
        return series_plots.regimes(self._y, self._findings.regime_probabilities(kind), kind, chronology)

    def forecast(self, horizon: int | Forecast = 8, **options: Any) -> Figure:
        """A fan chart of a forecast, or of one made now with the options of `Fit.forecast`."""
        return series_plots.fan(
            self._y, horizon if isinstance(horizon, Forecast) else forecast(self._run, horizon, **options)
        )

    def level(self) -> Figure:
        return series_plots.level(self._y, latent(self._run, "level", PROB))

    def volatility(self) -> Figure:
        """The sd of each date given the earlier ones, under the series."""
        return series_plots.volatility(self._y, sequential.volatility(self._run, PROB, sequential.RESIDUAL_DRAWS))

    def residuals(self) -> Figure:
        return series_plots.residuals(self._y, sequential.one_step(self._run, sequential.RESIDUAL_DRAWS))

    def posterior(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Each posterior against its prior, as cut to the ordered and stable region."""
        problem, draws = self._run.problem, self._draws(parameters)
        try:
            prior = dict(tables.scalars(problem, problem.target.to_user(prior_params(problem, seed=0))))
        except InputError:
            return chain_plots.prior_and_posterior(draws, None, "The prior is improper, or too diffuse to draw from")
        return chain_plots.prior_and_posterior(draws, prior)

    def trace(self, parameters: str | Sequence[str] | None = None) -> Figure:
        return chain_plots.trace(self._draws(parameters))

    def ranks(self, parameters: str | Sequence[str] | None = None) -> Figure:
        return chain_plots.ranks(self._draws(parameters))

    def durations(self) -> Figure:
        return regime_plots.durations(self._findings.long_run["duration"])

    def seasons(self) -> Figure:
        """The chance of each move in each season."""
        require_seasons(self._run.problem)
        return regime_plots.seasons(tables.dataset(self._run.problem, self._run.draws, ("chain", "draw"))["transition"])

    def transition_probabilities(self) -> Figure:
        """The chance of each move at each date."""
        table = moves.transition_probabilities(self._run, None, PROB, moves.DRAWS)
        return regime_plots.moves_by_date(table, self._run.problem.index)

    def impulse_responses(
        self, horizon: int = 12, *, identify: str | Signs = "recursive", switching: bool = False
    ) -> Figure:
        responses = impulse.impulse_responses(self._run, horizon, identify=identify, switching=switching)
        return regime_plots.responses(tables.describe_array(responses, PROB), "Impulse responses")

    def variance_decomposition(self, horizon: int = 12, *, identify: str | Signs = "recursive") -> Figure:
        shares = impulse.variance_decomposition(self._run, horizon, identify=identify)
        return regime_plots.responses(tables.describe_array(shares, PROB), "Shares of forecast variance")

    def historical_decomposition(self, *, identify: str | Signs = "recursive") -> Figure:
        parts = history.historical_decomposition(self._run, history.DRAWS, identify, seed=0)
        return regime_plots.history(parts.mean("sample"), self._run.problem.index)
