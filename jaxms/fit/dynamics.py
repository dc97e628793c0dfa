"""A fit's answers about latent series, volatility and shocks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxms.analysis import outputs, states
from jaxms.analysis.draws import some_params
from jaxms.analysis.dynamics import counterfactual, errors, history, impulse, variances
from jaxms.analysis.dynamics.identification import Identify
from jaxms.analysis.dynamics.presentation import with_bands
from jaxms.analysis.prediction import sequential
from jaxms.analysis.regimes import probabilities as regimes
from jaxms.analysis.sequences import one_sequence
from jaxms.fit.contents import Contents


class DynamicsMethods(Contents):
    def level(self, prob: float = 0.9) -> pd.DataFrame:
        """The level of a `SwitchingSmoothing` model at each date.

        Returns:
            A row for each date.

        Raises:
            InputError: If the model has no level.

        Example:
            >>> level = jaxms.sample(jaxms.SwitchingSmoothing(), growth.cumsum()).level()
        """
        return regimes.latent(self._run, "level", prob)

    def states(self, prob: float = 0.9, *, draws: int = states.DRAWS, seed: int = 0) -> pd.DataFrame:
        """The factor, or the states of a state-space model, given all the data.

        Returns:
            A row for each date and state.

        Raises:
            InputError: If the model has no states.

        Example:
            >>> macro = jaxms.datasets.macro()
            >>> indicators = pd.concat([100 * np.log(macro["real_gdp"]), -macro["unemployment"]], axis=1).diff()
            >>> factor = jaxms.sample(jaxms.SwitchingFactor(lags=0, error_lags=1), indicators, chains=16)
            >>> states = factor.states()
        """
        return states.states(self._run, prob, draws, seed)

    def standard_deviations(self, prob: float = 0.9) -> pd.DataFrame:
        """The sd of the errors by regime and variable. With Student errors or outliers it is their scale.

        For `SwitchingGARCH` it is each regime's long-run sd.

        Returns:
            A row for each regime and variable.

        Raises:
            InputError: If the model has no additive errors.

        Example:
            >>> len(var.standard_deviations())
            4
        """
        return outputs.describe_array(errors.standard_deviations(self._run), prob)

    def volatility(self, prob: float = 0.9, *, draws: int = sequential.RESIDUAL_DRAWS) -> pd.DataFrame:
        """The sd of each date's observation given the earlier ones, over the regimes that it may be in.

        Returns:
            A row for each date and, with several, each variable.

        Raises:
            InputError: If a model of your own has no `draw` function.

        Example:
            >>> print(var.volatility().xs("tbill_rate", level="column")["median"].idxmax().year >= 1980)
            True
        """
        return sequential.volatility(self._run, prob, draws)

    def correlations(self, prob: float = 0.9) -> pd.DataFrame:
        """The correlations of the errors by regime.

        Returns:
            A row for each regime and pair of variables.

        Raises:
            InputError: If the model has no covariance matrix.

        Example:
            >>> correlations = var.correlations()
        """
        return outputs.describe_array(errors.correlations(self._run), prob)

    def impulse_responses(
        self,
        horizon: int = 12,
        prob: float | Sequence[float] = 0.9,
        *,
        identify: Identify = None,
        shocks: Any = None,
        columns: Any = None,
        regimes: Any = None,
        size: float | Mapping[str, Any] | None = None,
        cumulative: bool | str | Sequence[str] = False,
        switching: bool = False,
        draws: int = impulse.DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Responses to a shock, by the regime that it lands in.

        With seasonal terms the shock lands in the season of the first date that has a regime.

        Args:
            prob: Several, such as (0.68, 0.9), add columns such as `lower_68`.
            identify: By default a `SwitchingSVAR`'s own shocks, and otherwise "recursive". That orthogonalises the
                shocks in the order of the columns, and "long-run" their summed responses. "heteroskedasticity" takes
                the shocks whose variances alone differ between two regimes; see `relative_variances`. A `Signs` names
                shocks by the directions of their responses.
            shocks, columns, regimes: One or several to keep.
            size: By default one sd, and a number is so many sds. With {"rate": 0.25}, the shock "rate" moves that
                variable by 0.25 on impact; if no shock has that name, each does. In full: {shock: {variable: 0.25}}.
            cumulative: Whether to sum the responses up to each horizon, or the variables for which to.
            switching: Whether the regime can change after the shock. By default it lasts.
            seed: For the rotations that sign restrictions draw.

        Returns:
            A row for each regime, horizon, variable and shock.

        Raises:
            InputError: If the model is not linear in its errors, or the shocks cannot be identified as asked.

        Example:
            >>> responses = var.impulse_responses(8, shocks="tbill_rate", size={"tbill_rate": 0.25})
            >>> print(responses["median"].iloc[0].round(2))
            0.25
        """
        shown = {"shocks": shocks, "columns": columns, "regimes": regimes, "size": size, "cumulative": cumulative}
        return with_bands(
            impulse.impulse_responses(self._run, horizon, draws, identify, seed, switching, **shown), prob
        )

    def variance_decomposition(
        self,
        horizon: int = 12,
        prob: float = 0.9,
        *,
        identify: Identify = None,
        draws: int = impulse.DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each shock's share of the forecast variance while a regime lasts. Horizon 0 is the impact.

        Returns:
            A row for each regime, horizon, variable and shock.

        Raises:
            InputError: If the model is not linear in its errors, or the shocks cannot be identified as asked.

        Example:
            >>> shares = var.variance_decomposition(8)
        """
        return outputs.describe_array(impulse.variance_decomposition(self._run, horizon, draws, identify, seed), prob)

    def historical_decomposition(
        self,
        prob: float = 0.9,
        *,
        identify: Identify = None,
        draws: int = history.DRAWS,
        seed: int = 0,
        sequence: Any = None,
    ) -> pd.DataFrame:
        """What each shock has added to each observation. With the "baseline" of no shocks, the means sum to y.

        Returns:
            A row for each date, variable and source.

        Raises:
            InputError: If the model is not linear in its errors, or the shocks cannot be identified as asked.

        Example:
            >>> parts = var.historical_decomposition()
        """
        run = one_sequence(self._run, sequence, "A historical decomposition")
        return outputs.describe_array(history.historical_decomposition(run, draws, identify, seed), prob)

    def counterfactual(
        self,
        regime: Any = None,
        *,
        equations: Mapping[str, Any] | None = None,
        shocks_off: Any = None,
        start: Any = None,
        until: Any = None,
        statistic: Callable[[pd.DataFrame], Any] | None = None,
        prob: float | Sequence[float] = 0.9,
        identify: Identify = None,
        draws: int = history.DRAWS,
        seed: int = 0,
        sequence: Any = None,
    ) -> pd.DataFrame:
        """Each date and variable as it would have been with the same standardised shocks, beside the `observed` one.

        Args:
            regime: One to hold. With several processes, a dict by process, and those that it leaves out go as they did.
            equations: For a `SwitchingSVAR`, {"rate": 1} uses the rate's equation of regime 1 throughout, and
                {"rate": {0: 1}} uses it only in place of regime 0's.
            shocks_off: One shock or several, as `identify` names them, to set to zero.
            start, until: The changes hold from `start`, and end before `until`. Their effects go on.
            statistic: A function of one history, such as `lambda y: y.std()`, to describe in place of the dates.

        Returns:
            A row for each date and variable, or for each value of the `statistic`.

        Raises:
            InputError: If nothing is changed, or a regime, equation or shock is unknown.

        Example:
            >>> calmer = var.counterfactual(0, statistic=lambda y: y.std())
            >>> print((calmer["median"] < calmer["observed"]).all())
            True
        """
        run = one_sequence(self._run, sequence, "A counterfactual")
        changes = counterfactual.Changes(regime, equations, shocks_off, start, until)
        drawn = counterfactual.counterfactual(run, changes, identify, draws, seed)
        return counterfactual.summary(run.problem, drawn, prob, statistic)

    def relative_variances(self, prob: float = 0.9, *, draws: int = impulse.DRAWS) -> pd.DataFrame:
        """Each shock's variance in later regimes over that in regime 0, and whether those tell the shocks apart.

        Returns:
            A row for each shock, with the p-value of its ratio being equal to another's, and whether it is
            `identified`.

        Raises:
            InputError: Unless the model is a VAR whose variances switch.

        Example:
            >>> ratios = var.relative_variances()
        """
        return variances.relative_variances(self._run.problem, some_params(self._run, draws), prob)
