"""What the state-space families share: their stepper is a Kalman filter, which skips missing entries."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Params
from jaxms.inputs.observations import Observations
from jaxms.posterior.equation import Equation, Layout
from jaxms.posterior.observation import NormalErrors, ObservationLaw


def seen_entries(data: Observations) -> Bool[np.ndarray, "T n"]:
    """Those that the filter takes in. The empty rows that end the data are yet to be simulated, and count whole."""
    seen = ~np.isnan(data.y)
    filled = np.flatnonzero(seen.any(axis=1))
    seen[max(filled[-1] + 1, data.sample_length + data.updated) if len(filled) else 0 :] = True
    return seen


def filter_layout(regimes: int, max_histories: int | None, *, exact: bool) -> Layout:
    """By default the filter is Kim's, which tracks a date's regime and the one before."""
    histories = max_histories or regimes**2
    return Layout(memory=0 if exact else None, reach=None, max_histories=histories, proposal_histories=histories)


class FilteredEquation(Equation, abc.ABC):
    """Its stepper can `observe` and `merge`, and it draws what is `unobserved`."""

    def seen_at(self, date: Int[Array, ""]) -> Bool[Array, "n"]:
        return jnp.asarray(self.seen)[date] & jnp.asarray(self.scored)[date]

    def log_densities_along(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        stepper = self.stepper(params)
        observe: Any = stepper.observe
        inputs = (path, jnp.arange(len(path)), self.dated_y)
        return jax.lax.scan(lambda carry, row: observe(carry, *row), stepper.first, inputs)[1]


class FilteredErrors(NormalErrors):
    """One-step errors, whose densities the filter gives."""

    def log_densities_along(self, equation: Equation, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        assert isinstance(equation, FilteredEquation)
        return equation.log_densities_along(params, path)

    def log_densities(self, equation: Equation, params: Params, now: Int[Array, "S"]) -> Float[Array, "N S"]:
        return ObservationLaw.log_densities(self, equation, params, now)
