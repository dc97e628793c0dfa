"""Dates whose regime is known."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array
from jaxms.errors import InputError
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations
from jaxms.posterior.equation import Equation
from jaxms.posterior.options.base import Described, Option

UNKNOWN = -1


def _labels(data: Observations) -> Int[np.ndarray, "T"]:
    assert data.known_regimes is not None
    return data.known_regimes


class KnownRegimes(Option):
    regimes: Int[Array, "N"]

    @classmethod
    def applies(cls, model: Any, data: Observations) -> bool:
        return data.known_regimes is not None

    @classmethod
    def check(cls, model: Described, data: Observations) -> None:
        labels, skip = _labels(data), model.layout.skip
        if labels.max() >= model.regimes:
            raise InputError(f"known_regimes holds {labels.max()}, but the regimes are 0 to {model.regimes - 1}.")
        if (labels[:skip] != UNKNOWN).any() and (labels[skip:] == UNKNOWN).all():
            raise InputError(
                f"known_regimes covers only the first {skip} dates, which serve as lags and have no regime."
            )

    @classmethod
    def pinned(cls, model: Described, data: Observations) -> list[int]:
        labels = _labels(data)[model.layout.skip :]
        return np.unique(labels[labels != UNKNOWN]).tolist()

    @classmethod
    def bind(cls, data: Observations, equation: Equation, *, batched: bool) -> Self:
        labels = _labels(data)[equation.layout.skip :]
        padding = len(equation.scored) - len(labels)
        return cls(regimes=np.pad(labels, (0, padding), constant_values=UNKNOWN))

    def check_paths(self, start: Bool[np.ndarray, "K"], possible: Bool[np.ndarray, "K K"], index: Any) -> None:
        current = start
        for date, regime in zip(index, self.regimes, strict=False):
            if regime != UNKNOWN:
                current = current & (np.arange(len(start)) == regime)
            if not current.any():
                raise InputError(
                    f"known_regimes has regime {regime} at {dates.label(date)}, which the transitions cannot reach: "
                    "correct either."
                )
            current = current @ possible

    def log_allowed(self, regimes: int) -> list[Float[Array, "N K"]]:
        known = self.regimes[:, None]
        return [jnp.where((known == UNKNOWN) | (known == np.arange(regimes)), 0.0, -jnp.inf)]
