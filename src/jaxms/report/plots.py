"""`fit.plot`: each method returns a matplotlib figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from jaxms.analysis import tables
from jaxms.analysis.forecast import Forecast
from jaxms.analysis.prior import prior_params
from jaxms.analysis.regimes import require_seasons
from jaxms.errors import InputError, suggestion
from jaxms.report import chain_plots, regime_plots, series_plots

if TYPE_CHECKING:
    from jaxms.fit import Fit

_MOST_PANELS = 12


class Plots:
    """`parameters` are names such as "variance" or "ar[1]". By default, up to twelve: those with the highest R-hat."""

    def __init__(self, fit: "Fit") -> None:
        self._fit, self._y = fit, fit._run.problem.data.frame()

    def __call__(self) -> Figure:
        return self.regimes()

    def _draws(self, parameters: str | Sequence[str] | None) -> dict[str, np.ndarray]:
        run = self._fit._run
        draws = {label: values for label, values in tables.scalars(run.problem, run.draws) if np.ptp(values) > 0}
        if parameters is None:
            if run.problem.model.regimes == 2:  # the chance of staying says no more than that of leaving
                draws = {
                    label: values
                    for label, values in draws.items()
                    if not (label.startswith("transition[") and label.endswith(("0, 0]", "1, 1]")))
                }
            worst = self._fit.summary()["r_hat"][list(draws)].fillna(1).nlargest(_MOST_PANELS).index
            return {label: values for label, values in draws.items() if label in worst}
        chosen: dict[str, np.ndarray] = {}
        for name in [parameters] if isinstance(parameters, str) else parameters:
            if not (
                found := {label: values for label, values in draws.items() if name in (label, label.split("[")[0])}
            ):
                raise InputError(
                    f"There is no parameter {name!r} that varies. {suggestion(name, [*run.draws, *draws])}"
                )
            chosen |= found
        return chosen

    def regimes(self, kind: str = "smoothed") -> Figure:
        """The series, shaded by its most probable regime, over the probabilities."""
        return series_plots.regimes(self._y, self._fit.regime_probabilities(kind), kind)

    def forecast(self, horizon: int | Forecast = 8, **options: Any) -> Figure:
        """A fan chart of a forecast, or of one made now with the options of `Fit.forecast`."""
        return series_plots.fan(
            self._y, horizon if isinstance(horizon, Forecast) else self._fit.forecast(horizon, **options)
        )

    def level(self) -> Figure:
        return series_plots.level(self._y, self._fit.level())

    def residuals(self) -> Figure:
        return series_plots.residuals(self._y, self._fit.residuals())

    def posterior(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Each posterior against its prior, as cut to the ordered and stable region."""
        problem, draws = self._fit._run.problem, self._draws(parameters)
        try:
            prior = dict(tables.scalars(problem, problem.target.to_user(prior_params(problem, 20_000, seed=0))))
        except InputError:
            return chain_plots.prior_and_posterior(draws, None, "The prior is improper, or too diffuse to draw from")
        return chain_plots.prior_and_posterior(draws, prior)

    def trace(self, parameters: str | Sequence[str] | None = None) -> Figure:
        return chain_plots.trace(self._draws(parameters))

    def ranks(self, parameters: str | Sequence[str] | None = None) -> Figure:
        return chain_plots.ranks(self._draws(parameters))

    def durations(self) -> Figure:
        return regime_plots.durations(self._fit._long_run["duration"])

    def seasons(self) -> Figure:
        """The chance of each move in each season."""
        require_seasons(self._fit._run.problem)
        return regime_plots.seasons(self._fit.posterior["transition"])

    def impulse_responses(self, horizon: int = 12) -> Figure:
        return regime_plots.responses(self._fit.impulse_responses(horizon), "Impulse responses")

    def variance_decomposition(self, horizon: int = 12) -> Figure:
        return regime_plots.responses(self._fit.variance_decomposition(horizon), "Shares of forecast variance")
