"""The result that users hold: a thin front to analysis, storage and report."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxms.analysis.convergence.summary import disagreement
from jaxms.analysis.regimes.relabel import relabelled
from jaxms.engine.chains import Resources, run_chains
from jaxms.engine.cluster import executor_for
from jaxms.errors import ConvergenceWarning, flag
from jaxms.fit.checks import CheckingMethods
from jaxms.fit.dynamics import DynamicsMethods
from jaxms.fit.prediction import PredictionMethods
from jaxms.fit.regimes import RegimeMethods
from jaxms.posterior.binding import bind, require_model
from jaxms.posterior.model import Model
from jaxms.storage import for_arviz, netcdf, without_code

if TYPE_CHECKING:
    from jaxms.report.plots import Plots


class Fit(CheckingMethods, RegimeMethods, DynamicsMethods, PredictionMethods):
    """Draws from a posterior, with the model and data behind them. Made by `jaxms.sample` and `jaxms.load`.

    Tables have the columns mean, sd, lower, median and upper, for an interval of probability `prob`. Where a method
    takes `draws`, that many are used, spread evenly over the chains. `process` picks one of several regime processes,
    and `sequence` one of several pooled sequences.

    The examples of the methods go on from the two fits that are made here.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> fit = jaxms.sample(jaxms.BusinessCycle(), growth)
        >>> changes = jaxms.datasets.macro()[["tbill_rate", "unemployment"]].diff()
        >>> var = jaxms.sample(jaxms.SwitchingVAR(switching="covariance"), changes)
    """

    def relabel(self, order_by: str) -> "Fit":
        """The same draws with the regimes ordered by another term. They lose any names.

        Returns:
            A new `Fit`.

        Raises:
            InputError: If the priors treat the regimes differently, or the term does not switch.

        Example:
            >>> by_unemployment = var.relabel("covariance[unemployment]")
        """
        return Fit(relabelled(self._run, order_by))

    def name_regimes(self, names: Sequence[str] | Mapping[Any, Any]) -> "Fit":
        """The same fit with names such as "recession", which tables, plots and the report use in place of numbers.

        Returns:
            A new `Fit`.

        Raises:
            InputError: If there is not one distinct name for each regime.

        Example:
            >>> var.name_regimes(["calm", "stormy"]).durations().index.tolist()
            ['calm', 'stormy']
        """
        problem = self._run.problem
        return Fit(self._run.replace(problem=bind(problem.model.replace(regime_names=names), problem.data)))

    def extend(self, draws: int, *, progress: bool = True, client: Any = None, device: Any = None) -> "Fit":
        """A fit whose chains have gone on for `draws` more.

        Returns:
            A new `Fit`, with the old draws and the new.

        Raises:
            InputError: If the draws would not fit in memory.

        Example:
            >>> fit.extend(500).posterior.sizes["draw"]
            1500
        """
        settings = self._run.settings.replace(draws=draws, warmup=0)
        with executor_for(client, device) as executor:
            more = run_chains(self._run.problem, settings, Resources(executor, progress=progress), after=self._run)
        return Fit(self._run.followed_by(more))

    @property
    def plot(self) -> "Plots":
        """The figures, as a `Plots`.

        Example:
            >>> fit.plot.regimes().savefig("regimes.png")
        """
        from jaxms.report.plots import Plots  # matplotlib is slow to import

        return Plots(self._findings)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one self-contained HTML page: the verdict, then tables and plots.

        Raises:
            InputError: If the folder does not exist.

        Example:
            >>> fit.report("report.html")
        """
        from jaxms.report.page import write_report

        write_report(self._findings, path)

    def to_arviz(self, *, log_likelihood: bool = False, predictive: bool | int = False, seed: int = 0) -> Any:
        """Hands the draws to ArviZ.

        Args:
            log_likelihood: Whether to add log p(y_t | earlier data) for every draw and date, which can be large.
            predictive: Whether to add the group `posterior_predictive`, with about 500 whole series that are simulated
                from the posterior. A number asks for so many from each chain.
            seed: For those series.

        Returns:
            An `InferenceData` before ArviZ 1.0, and an `xarray.DataTree` from then on.

        Raises:
            InputError: If what is asked for would not fit in memory.

        Example:
            >>> fit.to_arviz(predictive=True).posterior_predictive["y"].shape
            (64, 8, 135)
        """
        return for_arviz.inference_data(self._run, log_likelihood, predictive, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a netCDF file that `jaxms.load` and ArviZ open. The file appears whole or not at all.

        Raises:
            InputError: If the folder does not exist.
            OSError: If the write fails. Any earlier file is then left whole.

        Example:
            >>> fit.save("fit.nc")
        """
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

    Returns:
        A `Fit`.

    Raises:
        InputError: If the file is missing, damaged or from a later release, or `model` does not match it.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> jaxms.sample(jaxms.BusinessCycle(), growth).save("fit.nc")
        >>> jaxms.load("fit.nc").diagnose().converged
        True
    """
    run = netcdf.load(path, lazy=flag("lazy", lazy))
    if model is not None:
        run = without_code.with_model(run, require_model(model), str(path))
    if not lazy and (message := disagreement(run)):  # whoever opens it may never have seen the warning of `sample`
        warnings.warn(f"{message} fit.diagnose() says what to do.", ConvergenceWarning, stacklevel=2)
    return Fit(run)
