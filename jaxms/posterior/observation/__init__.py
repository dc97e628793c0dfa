"""The law of an observation, given what the equation predicts for it."""

from jaxms.posterior.observation.base import ObservationLaw
from jaxms.posterior.observation.normal import NormalErrors
from jaxms.posterior.observation.outliers import OutlierErrors
from jaxms.posterior.observation.student import StudentErrors

ERRORS: dict[str, type[ObservationLaw]] = {"normal": NormalErrors, "student": StudentErrors, "outliers": OutlierErrors}
