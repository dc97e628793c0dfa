"""Bayesian Markov-switching time-series models in JAX, by Gibbs sampling with hundreds of chains at once."""

from importlib.metadata import version

from jaxms import datasets, hmm
from jaxms.analysis.convergence.verdict import Diagnosis
from jaxms.analysis.likelihood.density import LogDensity, log_density, log_likelihood
from jaxms.analysis.likelihood.evidence import Evidence
from jaxms.analysis.likelihood.maximize import Maximum, maximize
from jaxms.analysis.prediction.forecast import Forecast
from jaxms.analysis.prediction.sequential import Update
from jaxms.errors import ApproximationWarning, ConvergenceWarning, InputError
from jaxms.families.hamilton import HamiltonAR
from jaxms.families.regression import SwitchingRegression
from jaxms.families.smoothing import SwitchingSmoothing
from jaxms.families.var import SwitchingVAR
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
from jaxms.sampler.kernel import gibbs
from jaxms.sampling import sample
from jaxms.studies.calibration import Calibration, calibrate
from jaxms.studies.many import Fits, sample_many
from jaxms.studies.recovery import recover
from jaxms.studies.simulate import Simulation, simulate
from jaxms.tables.reader import read_series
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
