"""The part of a report's work that needs no draws, and so can be done while the sampler compiles."""

import importlib

import numpy as np

from jaxms.analysis.findings import Findings
from jaxms.backend.compiling import until_compiled
from jaxms.engine.results import PATHS, Run, array_layout
from jaxms.engine.settings import Settings
from jaxms.posterior.binding import Problem
from jaxms.report.page import computations

_SLOW_IMPORTS = ("h5netcdf", "jaxms.report.plots", "matplotlib.backends.backend_svg")


def _blank_run(problem: Problem) -> Run:
    """Only its shapes matter."""
    settings = Settings(chains=1, draws=1, warmup=0)
    draws = {name: np.ones(shape, dtype) for name, (shape, dtype) in array_layout(problem, settings).items()}
    paths = np.zeros_like(draws.pop(PATHS))
    return Run(problem, settings, draws, paths, path_draws=np.zeros(1, int), blocks=(), tallies=np.zeros((2, 0, 1)))


def prepare_report(problem: Problem) -> None:
    """The smallest programs come first, so that the sweep soon gets its turn to be traced."""
    for compute in reversed(computations(Findings(_blank_run(problem)))):
        with until_compiled(), np.errstate(all="ignore"):
            compute()
    for module in _SLOW_IMPORTS:
        importlib.import_module(module)
