"""The tables of a run that several results rest on, each worked out once."""

import functools

import numpy as np
import pandas as pd
import xarray as xr

from jaxms.analysis.convergence import summary, verdict
from jaxms.analysis.regimes import probabilities
from jaxms.analysis.regimes.long_run import long_run
from jaxms.analysis.regimes.side_by_side import side_by_side
from jaxms.engine.results import Run
from jaxms.errors import one_of

PROB = 0.9  # of an interval, unless another is asked for
PROBABILITY_DRAWS = 2000


class Findings:
    def __init__(self, run: Run) -> None:
        self.run = run
        self._summaries: dict[float, pd.DataFrame] = {}
        self._moments: dict[int, tuple[dict[str, np.ndarray], dict[str, np.ndarray]]] = {}

    def summary(self, prob: float = PROB) -> pd.DataFrame:
        if prob not in self._summaries:
            self._summaries[prob] = summary.summarize(self.run, prob)
        return self._summaries[prob].copy()

    @functools.cached_property
    def diagnosis(self) -> verdict.Diagnosis:
        return verdict.diagnose(self.run, self.summary())

    @functools.cached_property
    def long_run(self) -> xr.Dataset:
        return long_run(self.run)

    def regime_summary(self) -> pd.DataFrame:
        return side_by_side(self.run, self.regime_probabilities(), self.long_run)

    def regime_probabilities(
        self, kind: str = "smoothed", statistic: str = "mean", draws: int = PROBABILITY_DRAWS
    ) -> pd.DataFrame:
        run, target = self.run, self.run.problem.target
        one_of("kind", kind, probabilities.KINDS)
        one_of("statistic", statistic, ("mean", "sd"))
        note = probabilities.filter_note(target)
        if note and kind == "smoothed" and statistic == "mean":  # the paths are exact where the filter is not
            values, note = probabilities.path_shares(run), None
        else:
            if draws not in self._moments:
                self._moments[draws] = probabilities.probability_moments(run, draws)
            means, sds = self._moments[draws]
            values = (means if statistic == "mean" else sds)[kind]
        return probabilities.mark(probabilities.regime_table(run.problem, values, run.problem.index), note)
