"""The options of a run that decide its draws."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np
from jaxtyping import UInt32

from jaxms.engine.tiles import Schedule
from jaxms.errors import InputError, flag, one_of, whole_number
from jaxms.numerics import random
from jaxms.posterior.binding import Problem

_PATHS, _LEAST_PATHS, _PATH_BYTES = 2000, 200, 64 * 2**20
_PATHS_WITHOUT_A_SMOOTHER = 8000  # regime probabilities are then shares of the paths
USUAL_DRAWS = 1000  # of each chain
SWEEP_KEYS, START_KEYS, PILOT_KEYS, ANALYSIS_KEYS = range(4)


@dataclasses.dataclass(frozen=True)
class Settings:
    chains: int
    draws: int
    warmup: int
    thin: int = 1
    seed: int = 0
    superchains: int | None = None
    paths: int | None = None
    jumps: bool | None = None
    dtype: str = "float64"
    effort: float = 1.0
    stream: int = 0  # the place of the series in a batch, so that series do not share random numbers

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, least in (
            ("chains", 1),
            ("draws", 1),
            ("warmup", 0),
            ("thin", 1),
            ("seed", 0),
            ("superchains", 2),
            ("paths", 1),
        ):
            if getattr(self, name) is not None or name not in ("superchains", "paths"):
                store(name, whole_number(name, getattr(self, name), least))
        store("jumps", None if self.jumps is None else flag("jumps", self.jumps))
        store("dtype", one_of("dtype", getattr(self.dtype, "__name__", str(self.dtype)), ("float64", "float32")))
        if isinstance(self.effort, bool) or not isinstance(self.effort, numbers.Real) or not 0 < self.effort <= 1000:
            raise InputError(f"effort={self.effort!r} is not valid: give a number above 0, such as 4, up to 1000.")
        store("effort", float(self.effort))
        if self.superchains and (self.chains % self.superchains or self.chains == self.superchains):
            raise InputError(
                f"superchains={self.superchains} must divide chains={self.chains} into groups of two or more."
            )
        if self.warmup + self.draws * self.thin >= 2**31:
            raise InputError(
                "warmup + draws × thin must stay below 2**31 iterations: run more chains instead of longer ones."
            )

    def replace(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    def resolved(self, problem: Problem) -> "Settings":
        """With `paths` decided."""
        target = problem.target
        each = target.dates + 8 * sum(own.support.size for own in target.latent.values() if own.thinned)
        paths = min(_PATHS_WITHOUT_A_SMOOTHER if target.corrected else _PATHS, max(_LEAST_PATHS, _PATH_BYTES // each))
        return self.replace(paths=self.paths or paths)

    def schedule(self, offset: int = 0) -> Schedule:
        each = math.ceil((self.paths or 1) / self.chains)
        return Schedule(self.warmup, self.draws, self.thin, math.ceil(self.draws / each), offset)

    def keys(self, purpose: int, count: int, *labels: int) -> UInt32[np.ndarray, "2 count"]:
        return random.keys_from_seed(self.seed, purpose, self.stream, *labels, count=count).T

    def start_keys(self, count: int) -> UInt32[np.ndarray, "2 count"]:
        """The chains of a superchain start from one point."""
        return self.keys(START_KEYS, count)[:, np.arange(count) // (self.chains // (self.superchains or self.chains))]
