"""The tables of a run that several results rest on, each worked out once."""

import functools
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from jaxms.analysis import outputs
from jaxms.analysis.convergence import summary, verdict
from jaxms.analysis.prediction import sequential
from jaxms.analysis.prior import prior_params
from jaxms.analysis.regimes import probabilities
from jaxms.analysis.regimes.long_run import long_run
from jaxms.analysis.regimes.side_by_side import side_by_side
from jaxms.engine.results import Run
from jaxms.errors import ConvergenceWarning, InputError, one_of
from jaxms.parameters.processes import Process

PROB = 0.9  # of an interval, unless another is asked for
PROBABILITY_DRAWS = 2000


def stored_name(process: Process, kind: str, statistic: str) -> str:
    return f"{process.name}_{kind}_{statistic}"


class Findings:
    def __init__(self, run: Run) -> None:
        self.run = run
        self._summaries: dict[float, pd.DataFrame] = {}
        self._moments: dict[tuple[int, Process], tuple[dict[str, np.ndarray], dict[str, np.ndarray]]] = {}
        self._long_runs: dict[Process, xr.Dataset] = {}

    def summary(self, prob: float = PROB) -> pd.DataFrame:
        if prob not in self._summaries:
            self._summaries[prob] = summary.summarize(self.run, prob)
        return self._summaries[prob].copy()

    @functools.cached_property
    def diagnosis(self) -> verdict.Diagnosis:
        return verdict.diagnose(self.run, self.summary())

    def warn_unless_converged(self, what: str) -> None:
        """For a result whose own standard error cannot show that the chains lack part of the posterior."""
        if problem := verdict.first_problem(self.run, self.summary()):
            message = f"{what} needs converged chains, and these have not converged. {problem}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    @functools.cached_property
    def one_step(self) -> pd.DataFrame:
        """What the residuals are drawn from."""
        return sequential.one_step(self.run, sequential.RESIDUAL_DRAWS)

    @functools.cached_property
    def prior_draws(self) -> dict[str, np.ndarray] | None:
        """Of each scalar, or None if the prior is improper or too diffuse to draw from."""
        problem = self.run.problem
        try:
            return dict(outputs.scalars(problem, problem.target.to_user(prior_params(problem, seed=0))))
        except InputError:
            return None

    def long_run(self, process: Process) -> xr.Dataset:
        if process not in self._long_runs:
            self._long_runs[process] = long_run(self.run, process)
        return self._long_runs[process]

    def processes(self, name: str | None) -> tuple[Process, ...]:
        """The one that is named, or else all."""
        model = self.run.problem.model
        return model.processes if name is None else (model.process(name),)

    def long_run_table(self, quantity: str, prob: float = PROB, process: str | None = None) -> pd.DataFrame:
        each = {own.name: outputs.describe_array(self.long_run(own)[quantity], prob) for own in self.processes(process)}
        return outputs.stacked(each)

    def regime_summary(self, process: str | None = None) -> pd.DataFrame:
        each = {
            own.name: side_by_side(self.run, own, self.probabilities_of(own), self.long_run(own))
            for own in self.processes(process)
        }
        return outputs.stacked(each, axis=1)

    def spells(self, process: str | None = None) -> pd.DataFrame:
        pooled = self.run.problem.data.sequences is not None
        return probabilities.spells(self.regime_probabilities(process=process), pooled=pooled)

    def regime_probabilities(
        self,
        kind: str = "smoothed",
        statistic: str = "mean",
        draws: int = PROBABILITY_DRAWS,
        process: str | None = None,
    ) -> pd.DataFrame:
        return self.probabilities_of(self.run.problem.model.process(process), kind, statistic, draws)

    def probabilities_of(
        self, process: Process, kind: str = "smoothed", statistic: str = "mean", draws: int = PROBABILITY_DRAWS
    ) -> pd.DataFrame:
        run, joint = self.run, self.run.problem.model.process(None)
        one_of("kind", kind, probabilities.KINDS)
        one_of("statistic", statistic, ("mean", "sd"))
        note = probabilities.filter_note(run.problem.target)
        if note and kind == "smoothed" and statistic == "mean":  # the paths are exact where the filter is not
            values, note = process.summed(probabilities.path_shares(run), -1), None
        elif statistic == "mean":
            values = process.summed(self._probability_moments(draws, joint)[0][kind], -1)
        else:
            values = self._probability_moments(draws, process)[1][kind]
        return probabilities.mark(probabilities.sample_table(run.problem, values, process), note)

    def _probability_moments(self, draws: int, process: Process) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        if (stored := self.run.stored) is not None and draws == PROBABILITY_DRAWS:
            means, sds = (
                {kind: stored.dated[stored_name(process, kind, statistic)] for kind in probabilities.KINDS}
                for statistic in ("mean", "sd")
            )
            return means, sds
        if (draws, process) not in self._moments:
            self._moments[draws, process] = probabilities.probability_moments(self.run, draws, process)
        return self._moments[draws, process]
