"""Bayesian Markov-switching time-series models in JAX, by Gibbs sampling with hundreds of chains at once."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxms import process as process

if TYPE_CHECKING:
    from jaxms import datasets, hmm
    from jaxms.analysis.convergence.verdict import Diagnosis
    from jaxms.analysis.likelihood.density import LogDensity, log_density, log_likelihood
    from jaxms.analysis.likelihood.evidence import Evidence
    from jaxms.analysis.likelihood.maximize import Maximum, maximize
    from jaxms.analysis.prediction.forecast import Forecast
    from jaxms.analysis.prediction.update import Update
    from jaxms.backend.program_store import clear_cache
    from jaxms.errors import ApproximationWarning, ConvergenceWarning, InputError
    from jaxms.families.business_cycle import BusinessCycle
    from jaxms.families.garch import SwitchingGARCH
    from jaxms.families.hamilton import HamiltonAR
    from jaxms.families.poisson import SwitchingPoisson
    from jaxms.families.probit import SwitchingProbit
    from jaxms.families.regression import SwitchingRegression
    from jaxms.families.smoothing import SwitchingSmoothing
    from jaxms.families.var import SwitchingVAR
    from jaxms.fit import Fit, compare, load
    from jaxms.inputs.seasons import Seasons
    from jaxms.inputs.signs import Signs
    from jaxms.parameters.priors import (
        Beta,
        Centered,
        Fixed,
        Gamma,
        InverseGamma,
        InverseWishart,
        Minnesota,
        Normal,
        Ratios,
        Shifts,
        Uniform,
    )
    from jaxms.sampler.gibbs import gibbs
    from jaxms.sampling import sample
    from jaxms.studies.backtest import Backtest, backtest
    from jaxms.studies.calibration import Calibration, calibrate
    from jaxms.studies.many import Fits, sample_many
    from jaxms.studies.recovery import recover
    from jaxms.studies.selection import Selection, select
    from jaxms.studies.simulate import Simulation, simulate
    from jaxms.tables.reader import read_series
    from jaxms.transitions import DurationDependent, Logistic, Markov, Periodic

# Each name is imported when it is first used, so that a program waits only for what it needs.
_MODULES = ("datasets", "hmm")
_NAMES = {
    "jaxms.analysis.convergence.verdict": ("Diagnosis",),
    "jaxms.analysis.likelihood.density": ("LogDensity", "log_density", "log_likelihood"),
    "jaxms.analysis.likelihood.evidence": ("Evidence",),
    "jaxms.analysis.likelihood.maximize": ("Maximum", "maximize"),
    "jaxms.analysis.prediction.forecast": ("Forecast",),
    "jaxms.analysis.prediction.update": ("Update",),
    "jaxms.backend.program_store": ("clear_cache",),
    "jaxms.errors": ("ApproximationWarning", "ConvergenceWarning", "InputError"),
    "jaxms.families.business_cycle": ("BusinessCycle",),
    "jaxms.families.garch": ("SwitchingGARCH",),
    "jaxms.families.hamilton": ("HamiltonAR",),
    "jaxms.families.poisson": ("SwitchingPoisson",),
    "jaxms.families.probit": ("SwitchingProbit",),
    "jaxms.families.regression": ("SwitchingRegression",),
    "jaxms.families.smoothing": ("SwitchingSmoothing",),
    "jaxms.families.var": ("SwitchingVAR",),
    "jaxms.fit": ("Fit", "compare", "load"),
    "jaxms.parameters.priors": (
        "Beta",
        "Centered",
        "Fixed",
        "Gamma",
        "InverseGamma",
        "InverseWishart",
        "Minnesota",
        "Normal",
        "Ratios",
        "Shifts",
        "Uniform",
    ),
    "jaxms.inputs.seasons": ("Seasons",),
    "jaxms.inputs.signs": ("Signs",),
    "jaxms.sampler.gibbs": ("gibbs",),
    "jaxms.sampling": ("sample",),
    "jaxms.studies.backtest": ("Backtest", "backtest"),
    "jaxms.studies.calibration": ("Calibration", "calibrate"),
    "jaxms.studies.many": ("Fits", "sample_many"),
    "jaxms.studies.recovery": ("recover",),
    "jaxms.studies.selection": ("Selection", "select"),
    "jaxms.studies.simulate": ("Simulation", "simulate"),
    "jaxms.tables.reader": ("read_series",),
    "jaxms.transitions": ("DurationDependent", "Logistic", "Markov", "Periodic"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = [
    "ApproximationWarning",
    "Backtest",
    "Beta",
    "BusinessCycle",
    "Calibration",
    "Centered",
    "ConvergenceWarning",
    "Diagnosis",
    "DurationDependent",
    "Evidence",
    "Fit",
    "Fits",
    "Fixed",
    "Forecast",
    "Gamma",
    "HamiltonAR",
    "InputError",
    "InverseGamma",
    "InverseWishart",
    "LogDensity",
    "Logistic",
    "Markov",
    "Maximum",
    "Minnesota",
    "Normal",
    "Periodic",
    "Ratios",
    "Seasons",
    "Selection",
    "Shifts",
    "Signs",
    "Simulation",
    "SwitchingGARCH",
    "SwitchingPoisson",
    "SwitchingProbit",
    "SwitchingRegression",
    "SwitchingSmoothing",
    "SwitchingVAR",
    "Uniform",
    "Update",
    "backtest",
    "calibrate",
    "clear_cache",
    "compare",
    "datasets",
    "gibbs",
    "hmm",
    "load",
    "log_density",
    "log_likelihood",
    "maximize",
    "read_series",
    "recover",
    "sample",
    "sample_many",
    "select",
    "simulate",
]


def __getattr__(name: str) -> Any:
    value: Any
    if name in _MODULES:
        value = importlib.import_module(f"jaxms.{name}")
    elif name in _HOMES:
        value = getattr(importlib.import_module(_HOMES[name]), name)
    elif name == "__version__":
        value = importlib.import_module("importlib.metadata").version("jaxms")
    else:
        raise AttributeError(f"module 'jaxms' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
