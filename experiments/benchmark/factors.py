"""The factor model beside Hamilton's on one of its series, and how its sweeps grow with the data."""

import functools
import warnings

import numpy as np

import jaxms
from experiments.benchmark.timing import in_turns, timed
from experiments.coincident import indicators


def factor(folder):
    y, sample = indicators(folder), functools.partial(jaxms.sample, progress=False)
    calls = {"factor": (jaxms.BusinessCycle(), y), "hamilton": (jaxms.HamiltonAR(lags=4), y["production"])}
    figures = {}
    for name, arguments in calls.items():
        with warnings.catch_warnings(action="ignore", category=jaxms.ConvergenceWarning):
            sample(*arguments, warmup=100, draws=4, jumps=False)  # compiles the factor's sweep
            if name == "hamilton":
                sample(*arguments)
            fit, figures[f"{name}, seconds"] = timed(sample, *arguments)
        figures[f"{name}, converged"] = float(fit.diagnose().converged)
    return figures | {"factor over hamilton": figures["factor, seconds"] / figures["hamilton, seconds"]}


def factor_growth(folder):
    rng, sizes = np.random.default_rng(0), [(256, 4), (2048, 4), (256, 32)]
    tables = [rng.normal(size=(dates, 1)) + rng.normal(size=(dates, series)) for dates, series in sizes]
    options = {"chains": 32, "warmup": 200, "draws": 4, "jumps": False, "progress": False}
    calls = [functools.partial(jaxms.sample, jaxms.BusinessCycle(), y, **options) for y in tables]
    with warnings.catch_warnings(action="ignore", category=jaxms.ConvergenceWarning):
        base, longer, wider = in_turns(calls)
    return {"eight times the dates": longer / base, "eight times the series": wider / base}
