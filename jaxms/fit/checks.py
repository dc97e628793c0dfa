"""A fit's checks of its chains, its priors and its model."""

from collections.abc import Mapping

import pandas as pd

from jaxms.analysis import outliers, sensitivity
from jaxms.analysis.convergence import verdict as convergence
from jaxms.analysis.likelihood import evidence
from jaxms.analysis.prediction import checks, sequential
from jaxms.errors import one_of
from jaxms.fit.contents import Contents


class CheckingMethods(Contents):
    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Describes each parameter's posterior, and how precisely the draws give it.

        Returns:
            A row for each parameter. Beside the usual columns are `mcse_mean`, the Monte Carlo error of the mean;
            `ess_bulk` and `ess_tail`, the effective sample sizes; `r_hat`; and with superchains `r_hat_nested`.

        Raises:
            InputError: If `prob` is not between 0 and 1.

        Example:
            >>> print(fit.summary()["r_hat"].max() < 1.01)
            True
        """
        return self._findings.summary(prob)

    def diagnose(self) -> convergence.Diagnosis:
        """Whether the chains converged, in plain words, and what to do if not.

        Returns:
            A `Diagnosis`, which prints as the verdict.

        Example:
            >>> fit.diagnose().converged
            True
        """
        return self._findings.diagnosis

    def sensitivity(self, power: float = 1.25, *, draws: int = sensitivity.DRAWS) -> sensitivity.Sensitivity:
        """How much each parameter depends on each prior, as a table that also says so in words. It needs no refit.

        Its `.means` are the posterior means with each prior raised to 1 / `power` and to `power`.

        Returns:
            A table with a row for each parameter and a column for each prior. A value above 0.05 says that the prior
            matters. Its `findings` say that in words, and its `pareto_k` is above 0.7 where the `means` cannot be
            trusted.

        Raises:
            InputError: If `power` is not above one.

        Example:
            >>> "transition" in fit.sensitivity()
            True
        """
        return sensitivity.sensitivity(self._run, power, draws)

    def residuals(self, kind: str = "one-step", *, draws: int = sequential.RESIDUAL_DRAWS) -> pd.DataFrame:
        """Each date's observation, its predicted mean and sd, and the standardised residual. Missing dates have NaN.

        "one-step" predicts from the earlier data, and adds PIT values and log scores. "realized" conditions on each
        draw's own regimes, as Albert and Chib do, and adds the residual's posterior sd. With Student errors, sds
        take `df` at its posterior median.

        Returns:
            A row for each date and, with several, each variable.

        Raises:
            InputError: If a model of your own has no `draw` function.

        Example:
            >>> residuals = fit.residuals()["residual"]
        """
        one_step = one_of("kind", kind, ("one-step", "realized")) == "one-step"
        return sequential.one_step(self._run, draws) if one_step else checks.realized(self._run, draws)

    def outliers(self, *, draws: int = outliers.DRAWS) -> pd.DataFrame:
        """With `errors="outliers"`, each date's `probability` of being one, and the posterior mean of its `scale`.

        Returns:
            A row for each date.

        Raises:
            InputError: If the errors have no outliers.

        Example:
            >>> strangest = fit.outliers().nlargest(3, "probability")
        """
        return outliers.outliers(self._run, draws)

    def error_measures(self, kind: str = "one-step", *, draws: int = sequential.RESIDUAL_DRAWS) -> pd.DataFrame:
        """Harris's measures of prediction error, volatility error and excess kurtosis, from `residuals(kind)`.

        Returns:
            A row for each variable.

        Raises:
            InputError: If a model of your own has no `draw` function.

        Example:
            >>> print(fit.error_measures()["rms_error"].round(0).item())
            1.0
        """
        return checks.error_measures(self.residuals(kind, draws=draws), self._run.problem.data.names)

    def predictive_check(
        self,
        statistics: Mapping[str, checks.Statistic] | None = None,
        prob: float = 0.9,
        *,
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Statistics of the data beside those of series simulated from the fit, and the share that are as large.

        Returns:
            A row for each statistic. A `p_value` near 0 or 1 says that the model cannot reproduce it.

        Raises:
            InputError: If the simulated series explode.

        Example:
            >>> fit.predictive_check({"worst quarter": np.nanmin}).index.tolist()
            ['worst quarter']
        """
        return checks.predictive_check(self._run, statistics, draws, seed, prob)

    def evidence(self, *, draws: int = 4000, seed: int = 0) -> evidence.Evidence:
        """The log marginal likelihood and its standard error, by bridge sampling.

        Returns:
            An `Evidence`. It comes with a `ConvergenceWarning` if the chains have not converged.

        Raises:
            InputError: If a prior is improper, or the draws are too few.

        Example:
            >>> fit.evidence().observations
            135
        """
        result = evidence.evidence(self._run, draws, seed)
        self._findings.warn_unless_converged("The evidence")
        return result
