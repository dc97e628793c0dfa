"""What a fit holds, on which its other methods rest."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxms.analysis import outputs
from jaxms.analysis.convergence import verdict as convergence
from jaxms.analysis.findings import Findings
from jaxms.engine.results import Run
from jaxms.posterior.model import Model


class Contents:
    def __init__(self, run: Run) -> None:
        self._run, self._findings = run, Findings(run)

    @property
    def run(self) -> Run:
        """The draws and the bound model in jaxms's internal form, which may change between releases."""
        return self._run

    @property
    def model(self) -> Model:
        """The model, with every default prior spelled out.

        Example:
            >>> fit.model.eras
            3
        """
        return self._run.problem.model

    @property
    def priors(self) -> dict[str, Any]:
        """The priors that were used, given or default, in the data's units.

        Example:
            >>> fit.priors["variance"].shape
            2.0
        """
        return self._run.problem.priors

    @property
    def y(self) -> pd.Series | pd.DataFrame:
        """The observations that were fitted.

        Example:
            >>> len(fit.y)
            135
        """
        frame = self._run.problem.data.frame()
        return frame if self.model.multivariate else frame.iloc[:, 0]

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the data, and how the regimes are ordered.

        Example:
            >>> var.notes[-1]
            'Regimes are ordered by covariance.'
        """
        return self._run.problem.notes + self._run.notes

    @functools.cached_property
    def posterior(self) -> xr.Dataset:
        """The draws, with the dims `chain` and `draw` before each variable's own.

        Example:
            >>> fit.posterior["growth"].dims
            ('chain', 'draw', 'era', 'regime')
        """
        return outputs.dataset(self._run.problem, self._run.draws, ("chain", "draw"))

    @property
    def paths(self) -> xr.DataArray:
        """A bounded sample of regime paths. Each belongs with the parameters of the same chain and draw.

        Example:
            >>> fit.paths.dims
            ('chain', 'draw', 'time')
        """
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
        """The share of proposals that each block of the sweep accepted after warm-up.

        Example:
            >>> print(fit.acceptance["regimes"])
            1.0
        """
        return convergence.block_table(self._run)["acceptance"]
