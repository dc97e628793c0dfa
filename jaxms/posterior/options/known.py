"""Dates whose regime is known."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, static
from jaxms.errors import InputError
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations
from jaxms.inputs.regimes import ONLY_PROCESS, UNKNOWN
from jaxms.parameters.processes import Process
from jaxms.posterior.equation import Equation
from jaxms.posterior.options.base import Described, Option


class KnownRegimes(Option):
    regimes: Int[Array, "N P"]  # of each process
    processes: tuple[Process, ...] = static()

    @classmethod
    def applies(cls, model: Any, data: Observations) -> bool:
        return bool(data.known_regimes)

    @classmethod
    def check(cls, model: Described, data: Observations) -> None:
        sizes, skip = {process.name: process.size for process in model.processes}, model.layout.skip
        for name, labels in data.known_regimes.items():
            if name not in sizes and ONLY_PROCESS in sizes:
                raise InputError(
                    f"known_regimes has an entry for {name!r}, but the model names no processes: give one series."
                )
            if name not in sizes:
                raise InputError(f"known_regimes must be a dict by process, whose keys are among {list(sizes)}.")
            if labels.max() >= sizes[name]:
                raise InputError(f"known_regimes holds {labels.max()}, but the regimes are 0 to {sizes[name] - 1}.")
            if (labels != UNKNOWN).any() and (labels[data.position >= skip] == UNKNOWN).all():
                raise InputError(
                    f"known_regimes covers only the first {skip} dates, which serve as lags and have no regime."
                )

    @staticmethod
    def _labels(model: Described, data: Observations, process: Process) -> Int[np.ndarray, "N"]:
        skip = model.layout.skip
        return np.where(data.position >= skip, data.known_regimes.get(process.name, UNKNOWN), UNKNOWN)[skip:]

    @classmethod
    def pinned(cls, model: Described, data: Observations, process: Process) -> list[int]:
        labels = cls._labels(model, data, process)
        return np.unique(labels[labels != UNKNOWN]).tolist()

    @classmethod
    def bind(cls, model: Described, data: Observations, equation: Equation, *, batched: bool) -> Self:
        labels = np.column_stack([cls._labels(model, data, process) for process in model.processes])
        padding = ((0, len(equation.scored) - len(labels)), (0, 0))
        return cls(regimes=np.pad(labels, padding, constant_values=UNKNOWN), processes=model.processes)

    def _allowed(self) -> Bool[Array, "N K"]:
        known, members = self.regimes[:, None], np.column_stack([process.members for process in self.processes])
        return ((known == UNKNOWN) | (known == members)).all(axis=2)

    def check_paths(
        self, start: Bool[np.ndarray, "K"], possible: Bool[np.ndarray, "K K"], index: Any, fresh: Bool[np.ndarray, "N"]
    ) -> None:
        current = start
        for date, regimes, allowed, starts in zip(index, self.regimes, self._allowed(), fresh, strict=False):
            current = (start if starts else current) & allowed
            if not current.any():
                raise InputError(
                    f"known_regimes has regime {' and '.join(map(str, regimes[regimes != UNKNOWN]))} at "
                    f"{dates.label(date)}, which the transitions cannot reach: correct either."
                )
            current = current @ possible

    def log_allowed(self, regimes: int) -> list[Float[Array, "N K"]]:
        return [jnp.where(self._allowed(), 0.0, -jnp.inf)]
