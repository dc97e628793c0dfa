"""Models to compile for a GPU, with data of any length."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxms
from jaxms import HamiltonAR, Logistic, Periodic, SwitchingRegression, SwitchingVAR


class Case(NamedTuple):
    model: object
    most_kernels: int = 400  # those that miss it are held to about what they launch
    dates: int = 2000
    gaps_and_known_regimes: bool = False

    def data(self, dates):
        rng, index = np.random.default_rng(0), pd.period_range("1000Q1", periods=dates, freq="Q")
        scales = np.resize(np.repeat([1.0, 3.0], 20), dates)[:, None]
        y = rng.normal(scales, scales, (dates, 3 if self.model.multivariate else 1))
        if isinstance(self.model, jaxms.SwitchingSmoothing):
            y = y.cumsum(axis=0)
        elif self.model.observation_law.discrete:
            y = (y > 1).astype(float)
        reads = {"exog", "transition_exog"} & {*self.model.reads, *self.model.transitions.reads}
        beside = {name: rng.normal(size=dates) for name in sorted(reads)}
        if self.gaps_and_known_regimes:
            y[10:-10:25] = np.nan
            beside["known_regimes"] = {index[5]: 0}
        return {"y": pd.DataFrame(y, index), **beside}


_EVERYTHING = {"regimes": 4, "lags": 2, "errors": "student", "visit_all": True}
CASES = {
    "volatility": Case(SwitchingRegression(lags=1, switching="variance")),
    "regression": Case(SwitchingRegression(4, lags=4, switching=("intercept", "ar", "variance"))),
    "periodic": Case(SwitchingRegression(4, lags=1, seasonal="variance", transitions=Periodic("quarter"))),
    "breaks": Case(SwitchingRegression(4, transitions=jaxms.Markov.change_points(4))),
    "gaps-in-order": Case(SwitchingRegression(4, order_by={"intercept": 0.1, "variance": 0.1})),
    "regression-all": Case(SwitchingRegression(**_EVERYTHING, transitions=Logistic()), gaps_and_known_regimes=True),
    "var": Case(SwitchingVAR(4, lags=2, form="intercept")),
    "var-all": Case(
        SwitchingVAR(**_EVERYTHING, form="intercept", transitions=Logistic()), 410, gaps_and_known_regimes=True
    ),
    "harris": Case(SwitchingVAR(4, lags=2)),
    "harris-all": Case(
        SwitchingVAR(4, lags=2, visit_all=True, min_determinant=0.1, transitions=Logistic()),
        most_kernels=510,
        gaps_and_known_regimes=True,
    ),
    "hamilton": Case(HamiltonAR(lags=4), dates=135),
    "hamilton-12": Case(HamiltonAR(lags=12), 420, 335),
    "durations": Case(HamiltonAR(lags=4, transitions=jaxms.DurationDependent(9)), dates=135),
    "durations-long": Case(SwitchingRegression(lags=1, transitions=jaxms.DurationDependent(9))),
    "unordered": Case(SwitchingRegression(4, order_by=())),
    "smoothing": Case(jaxms.SwitchingSmoothing(), dates=267),
    "garch": Case(jaxms.SwitchingGARCH(asymmetric=True, errors="student")),
    "poisson": Case(jaxms.SwitchingPoisson(4)),
    "probit": Case(jaxms.SwitchingProbit(4)),
    "svar": Case(jaxms.SwitchingSVAR(3, lags=2)),
    "factor": Case(jaxms.SwitchingFactor(errors="outliers"), 1200, 700),
}
