"""The result that users hold: a thin front to analysis, storage and report."""

import functools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxms.analysis import outliers, outputs, sensitivity, states
from jaxms.analysis.convergence import verdict as convergence
from jaxms.analysis.convergence.summary import disagreement
from jaxms.analysis.draws import some_params, some_states
from jaxms.analysis.dynamics import counterfactual, errors, history, impulse, variances
from jaxms.analysis.dynamics.identification import Identify
from jaxms.analysis.dynamics.presentation import with_bands
from jaxms.analysis.findings import PROBABILITY_DRAWS, Findings
from jaxms.analysis.likelihood import evidence
from jaxms.analysis.prediction import checks, forecast, nowcast, sequential
from jaxms.analysis.prediction.by_sequence import Forecasts, Updates, update_sequence
from jaxms.analysis.prediction.continuation import States
from jaxms.analysis.prediction.update import Update
from jaxms.analysis.regimes import moves
from jaxms.analysis.regimes import path as likeliest
from jaxms.analysis.regimes import probabilities as regimes
from jaxms.analysis.regimes.relabel import relabelled
from jaxms.analysis.sequences import one_sequence
from jaxms.engine.chains import Resources, require_memory, run_chains
from jaxms.engine.cluster import executor_for
from jaxms.engine.results import Run
from jaxms.errors import ConvergenceWarning, InputError, flag, one_of, whole_number
from jaxms.posterior.binding import bind, require_model
from jaxms.posterior.model import Model
from jaxms.storage import netcdf, without_code

if TYPE_CHECKING:
    from jaxms.report.plots import Plots


class Fit:
    """Draws from a posterior, with the model and data behind them. Made by `jaxms.sample` and `jaxms.load`.

    Tables have the columns mean, sd, lower, median and upper, for an interval of probability `prob`. Where a method
    takes `draws`, that many are used, spread evenly over the chains. `process` picks one of several regime processes,
    and `sequence` one of several pooled sequences.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._findings = run, Findings(run)

    @property
    def run(self) -> Run:
        """The draws and the bound model in jaxms's internal form, which may change between releases."""
        return self._run

    @property
    def model(self) -> Model:
        """The model, with every default prior spelled out."""
        return self._run.problem.model

    @property
    def priors(self) -> dict[str, Any]:
        """The priors that were used, given or default, in the data's units."""
        return self._run.problem.priors

    @property
    def y(self) -> pd.Series | pd.DataFrame:
        """The observations that were fitted."""
        frame = self._run.problem.data.frame()
        return frame if self.model.multivariate else frame.iloc[:, 0]

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the data, and how the regimes are ordered."""
        return self._run.problem.notes + self._run.notes

    @functools.cached_property
    def posterior(self) -> xr.Dataset:
        return outputs.dataset(self._run.problem, self._run.draws, ("chain", "draw"))

    @property
    def paths(self) -> xr.DataArray:
        """A bounded sample of regime paths. Each belongs with the parameters of the same chain and draw."""
        run, dated = self._run, self._run.problem.has_regime
        coords = {
            "chain": np.arange(len(run.paths)),
            "draw": run.path_draws,
            "time": outputs.time_axis(run.problem.index[dated]),
        }
        return xr.DataArray(
            run.paths if dated.all() else run.paths[..., dated], coords=coords, dims=tuple(coords), name="regime"
        )

    @property
    def acceptance(self) -> pd.Series:
        """The share of proposals that each block of the sweep accepted after warm-up."""
        return convergence.block_table(self._run)["acceptance"]

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """A row for each parameter, with the Monte Carlo error of its mean, bulk and tail ESS, and R-hat."""
        return self._findings.summary(prob)

    def diagnose(self) -> convergence.Diagnosis:
        """Whether the chains converged, in plain words, and what to do if not."""
        return self._findings.diagnosis

    def sensitivity(self, power: float = 1.25, *, draws: int = sensitivity.DRAWS) -> sensitivity.Sensitivity:
        """How much each parameter depends on each prior, as a table that also says so in words. It needs no refit.

        Its `.means` are the posterior means with each prior raised to 1 / `power` and to `power`.
        """
        return sensitivity.sensitivity(self._run, power, draws)

    def relabel(self, order_by: str) -> "Fit":
        """The same draws with the regimes ordered by another term. They lose any names."""
        return Fit(relabelled(self._run, order_by))

    def name_regimes(self, names: Sequence[str] | Mapping[Any, Any]) -> "Fit":
        """The same fit with names such as "recession", which tables, plots and the report use in place of numbers."""
        problem = self._run.problem
        return Fit(self._run.replace(problem=bind(problem.model.replace(regime_names=names), problem.data)))

    def extend(self, draws: int, *, progress: bool = True, client: Any = None, device: Any = None) -> "Fit":
        """A fit whose chains have gone on for `draws` more."""
        settings = self._run.settings.replace(draws=draws, warmup=0)
        with executor_for(client, device) as executor:
            more = run_chains(self._run.problem, settings, Resources(executor, progress=progress), after=self._run)
        return Fit(self._run.followed_by(more))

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
        """
        return self._findings.regime_probabilities(kind, statistic, draws, process)

    def regime_summary(self, *, process: str | None = None) -> pd.DataFrame:
        """The regimes side by side: their shares and lengths, the data in each, and the medians of what switches."""
        return self._findings.regime_summary(process)

    def most_likely_path(self, *, draws: int = likeliest.DRAWS, process: str | None = None) -> pd.Series:
        """The one path of regimes with the highest mean log probability over the posterior, by Viterbi's algorithm."""
        return likeliest.most_likely_path(self._run, draws, process)

    def transition_probabilities(
        self, transition_exog: Any = None, prob: float = 0.9, *, draws: int = moves.DRAWS, process: str | None = None
    ) -> pd.DataFrame:
        """The chance of each move into each date, or by age, or at each row of `transition_exog` for `Logistic`."""
        return moves.transition_probabilities(self._run, transition_exog, prob, draws, process)

    def hazard(self, prob: float = 0.9, *, draws: int = moves.DRAWS, process: str | None = None) -> pd.DataFrame:
        """Under `DurationDependent` transitions, the chance that a spell of each age ends."""
        return moves.hazard(self._run, prob, draws, process)

    def durations(self, prob: float = 0.9, *, process: str | None = None) -> pd.DataFrame:
        """The expected length of a spell in each regime, in dates, with any covariates at their means."""
        return self._findings.long_run_table("duration", prob, process)

    def long_run_shares(self, prob: float = 0.9, *, process: str | None = None) -> pd.DataFrame:
        """The share of time spent in each regime in the long run, with any covariates at their means."""
        return self._findings.long_run_table("share", prob, process)

    def spells(self, *, process: str | None = None) -> pd.DataFrame:
        """Each stretch of dates with the same most probable regime, and that regime's mean probability over it."""
        return self._findings.spells(process)

    def scores(
        self, chronology: Any, regime: int | str = 0, kind: str = "smoothed", *, process: str | None = None
    ) -> pd.Series:
        """The quadratic and log probability scores of `regime` against a chronology of ones and zeros."""
        return regimes.scores(
            self._findings.probabilities_of(self.model.one_process(process), kind), chronology, regime
        )

    def compare_seasons(self, first: str, second: str, *, process: str | None = None) -> pd.DataFrame:
        """For each move, the posterior probability that it is likelier in season `first` than in `second`."""
        return regimes.compare_seasons(self._run, first, second, process)

    def level(self, prob: float = 0.9) -> pd.DataFrame:
        """The level of a `SwitchingSmoothing` model at each date."""
        return regimes.latent(self._run, "level", prob)

    def states(self, prob: float = 0.9, *, draws: int = states.DRAWS, seed: int = 0) -> pd.DataFrame:
        """The factor, or the states of a state-space model, given all the data: a row for each date and state."""
        return states.states(self._run, prob, draws, seed)

    def standard_deviations(self, prob: float = 0.9) -> pd.DataFrame:
        """The sd of the errors by regime and variable. With Student errors or outliers it is their scale.

        For `SwitchingGARCH` it is each regime's long-run sd.
        """
        return outputs.describe_array(errors.standard_deviations(self._run), prob)

    def volatility(self, prob: float = 0.9, *, draws: int = sequential.RESIDUAL_DRAWS) -> pd.DataFrame:
        """The sd of each date's observation given the earlier ones, over the regimes that it may be in."""
        return sequential.volatility(self._run, prob, draws)

    def correlations(self, prob: float = 0.9) -> pd.DataFrame:
        """The correlations of the errors by regime."""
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
        """Each shock's share of the forecast variance while a regime lasts. Horizon 0 is the impact."""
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
        """What each shock has added to each observation. With the "baseline" of no shocks, the means sum to y."""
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
        """
        run = one_sequence(self._run, sequence, "A counterfactual")
        changes = counterfactual.Changes(regime, equations, shocks_off, start, until)
        drawn = counterfactual.counterfactual(run, changes, identify, draws, seed)
        return counterfactual.summary(run.problem, drawn, prob, statistic)

    def relative_variances(self, prob: float = 0.9, *, draws: int = impulse.DRAWS) -> pd.DataFrame:
        """Each shock's variance in later regimes over that in regime 0, and whether those tell the shocks apart."""
        return variances.relative_variances(self._run.problem, some_params(self._run, draws), prob)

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
        """
        later = {"exog": exog, "transition_exog": transition_exog, "seasons": seasons, "known_regimes": known_regimes}
        if sequences is None:
            return update_sequence(self._run, sequence, y, draws, flag("reweight", reweight), **later)
        if sequence is not None:
            raise InputError("sequence= names one sequence, and sequences= labels the rows of several: give one.")
        return Updates(self._run, y, sequences, draws, flag("reweight", reweight), **later)

    def residuals(self, kind: str = "one-step", *, draws: int = sequential.RESIDUAL_DRAWS) -> pd.DataFrame:
        """Each date's observation, its predicted mean and sd, and the standardised residual. Missing dates have NaN.

        "one-step" predicts from the earlier data, and adds PIT values and log scores. "realized" conditions on each
        draw's own regimes, as Albert and Chib do, and adds the residual's posterior sd. With Student errors, sds
        take `df` at its posterior median.
        """
        one_step = one_of("kind", kind, ("one-step", "realized")) == "one-step"
        return sequential.one_step(self._run, draws) if one_step else checks.realized(self._run, draws)

    def outliers(self, *, draws: int = outliers.DRAWS) -> pd.DataFrame:
        """With `errors="outliers"`, each date's `probability` of being one, and the posterior mean of its `scale`."""
        return outliers.outliers(self._run, draws)

    def error_measures(self, kind: str = "one-step", *, draws: int = sequential.RESIDUAL_DRAWS) -> pd.DataFrame:
        """Harris's measures of prediction error, volatility error and excess kurtosis, from `residuals(kind)`."""
        return checks.error_measures(self.residuals(kind, draws=draws), self._run.problem.data.names)

    def predictive_check(
        self,
        statistics: Mapping[str, checks.Statistic] | None = None,
        prob: float = 0.9,
        *,
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Statistics of the data beside those of series simulated from the fit, and the share that are as large."""
        return checks.predictive_check(self._run, statistics, draws, seed, prob)

    def evidence(self, *, draws: int = 4000, seed: int = 0) -> evidence.Evidence:
        """The log marginal likelihood and its standard error, by bridge sampling."""
        result = evidence.evidence(self._run, draws, seed)
        self._findings.warn_unless_converged("The evidence")
        return result

    @property
    def plot(self) -> "Plots":
        """Figures, such as `fit.plot.regimes()`."""
        from jaxms.report.plots import Plots  # matplotlib is slow to import

        return Plots(self._findings)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one self-contained HTML page: the verdict, then tables and plots."""
        from jaxms.report.page import write_report

        write_report(self._findings, path)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """ArviZ's own container: an `InferenceData` before ArviZ 1.0, and an `xarray.DataTree` from then on.

        `log_likelihood` adds log p(y_t | earlier data) for every draw and date, which can be large.
        """
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ 0.23 announces 1.0 on import
            import arviz

        groups: dict[str, Any] = {name: group for name, group in netcdf.groups(self._run).items() if name != "jaxms"}
        if log_likelihood:
            needed = 16 * self._run.settings.chains * self._run.settings.draws * self._run.problem.target.dates
            require_memory(needed, "Ask for the pointwise log-likelihood on a fit with fewer chains or draws.")
            groups["log_likelihood"] = netcdf.dated_group("y", sequential.pointwise_log_likelihood(self._run))
        return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a netCDF file that `jaxms.load` and ArviZ open. The file appears whole or not at all."""
        netcdf.save(self._run, path)

    def __repr__(self) -> str:
        from jaxms.report.text import fit_text

        return fit_text(self._findings)

    def _repr_html_(self) -> str:
        from jaxms.report.page import notebook_html

        return notebook_html(self._findings)


def load(path: str | os.PathLike[str], *, lazy: bool = False, model: Model | None = None) -> Fit:
    """A fit that `Fit.save` wrote. With `lazy`, its draws stay on disk and are read as they are needed.

    A file holds no code. A fit of your own function opens with its draws, regime probabilities and tables, and
    needs its `model` for the rest. One that does not match is refused.
    """
    run = netcdf.load(path, lazy=flag("lazy", lazy))
    if model is not None:
        run = without_code.with_model(run, require_model(model), str(path))
    if not lazy and (message := disagreement(run)):  # whoever opens it may never have seen the warning of `sample`
        warnings.warn(f"{message} fit.diagnose() says what to do.", ConvergenceWarning, stacklevel=2)
    return Fit(run)


def compare(fits: Mapping[str, Fit] | Iterable[Fit], *, draws: int = 4000, seed: int = 0) -> pd.DataFrame:
    """Fits of the same observations ranked by evidence, with their probabilities if all were equally likely before."""
    listed = [] if isinstance(fits, Fit) else list(fits.values() if isinstance(fits, Mapping) else fits)
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("compare takes a dict or a list of fits, as in compare({'two': fit2, 'three': fit3}).")
    if not isinstance(fits, Mapping):
        fits = {
            f"{i}: {type(fit.model).__name__}, {fit.model.regime_count} regime(s)": fit for i, fit in enumerate(listed)
        }
    table = evidence.compare({name: fit.run for name, fit in fits.items()}, whole_number("draws", draws, 100), seed)
    for name, fit in fits.items():
        if problem := convergence.first_problem(fit.run, fit.summary()):
            message = f"The fit {name!r} has not converged, so its evidence may be far off. {problem}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return table
