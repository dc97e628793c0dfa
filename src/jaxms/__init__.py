"""Bayesian Markov-switching time-series models in JAX, by Gibbs sampling with hundreds of chains at once."""

from importlib.metadata import version

from jaxms import datasets, hmm
from jaxms.analysis.convergence import Diagnosis
from jaxms.analysis.evidence import Evidence
from jaxms.analysis.forecast import Forecast
from jaxms.analysis.likelihood import LogDensity, log_density, log_likelihood
from jaxms.analysis.maximize import Maximum, maximize
from jaxms.analysis.sequential import Update
from jaxms.engine.kernel import gibbs
from jaxms.errors import ApproximationWarning, ConvergenceWarning, InputError
from jaxms.fit import Fit, compare, load
from jaxms.inputs.priors import (
    Centered,
    Gamma,
    InverseGamma,
    InverseWishart,
    Minnesota,
    Normal,
    Ratios,
    Shifts,
    Uniform,
)
from jaxms.inputs.seasons import Seasons
from jaxms.io.reader import read_series
from jaxms.models.hamilton import HamiltonAR
from jaxms.models.regression import SwitchingRegression
from jaxms.models.smoothing import SwitchingSmoothing
from jaxms.models.var import SwitchingVAR
from jaxms.sampling import sample
from jaxms.studies.calibration import Calibration, calibrate
from jaxms.studies.many import Fits, sample_many
from jaxms.studies.recovery import recover
from jaxms.studies.simulate import Simulation, simulate
from jaxms.transitions import Logistic, Markov, Periodic

__version__ = version("jaxms")

__all__ = [
    "ApproximationWarning",
    "Calibration",
    "Centered",
    "ConvergenceWarning",
    "Diagnosis",
    "Evidence",
    "Fit",
    "Fits",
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
    "Shifts",
    "Simulation",
    "SwitchingRegression",
    "SwitchingSmoothing",
    "SwitchingVAR",
    "Uniform",
    "Update",
    "calibrate",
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
    "simulate",
]
