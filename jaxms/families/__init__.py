"""The model families, one file each. Importing them is what lets stored models and job files name them."""

from jaxms.families import (
    business_cycle,
    custom,
    factor,
    garch,
    hamilton,
    negative_binomial,
    poisson,
    probit,
    regression,
    smoothing,
    state_space,
    svar,
    var,
)

__all__ = [
    "business_cycle",
    "custom",
    "factor",
    "garch",
    "hamilton",
    "negative_binomial",
    "poisson",
    "probit",
    "regression",
    "smoothing",
    "state_space",
    "svar",
    "var",
]
