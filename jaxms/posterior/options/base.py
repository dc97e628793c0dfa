"""What an option can add to a posterior. Every hook adds nothing unless it is overridden."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Key, Params, Pytree
from jaxms.inputs.observations import Observations
from jaxms.parameters.bound_priors import BoundPrior, priors_among
from jaxms.parameters.processes import Process
from jaxms.parameters.state import Block
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Equation, Layout


class Described(Protocol):
    """A model, as far as options read it."""

    @property
    def processes(self) -> tuple[Process, ...]: ...

    @property
    def layout(self) -> Layout: ...


class Contribution(Pytree):
    """Variables, density terms and Gibbs blocks beyond those of the equation and the transitions."""

    restricts_paths: ClassVar[bool] = False  # whether `path_allowed` can refuse a path that the filter draws
    heeds_power: ClassVar[bool] = False  # whether its blocks, if it has any, allow for a tempered equation

    @property
    def variables(self) -> dict[str, Variable]:
        """Its latent variables."""
        return {}

    @property
    def priors(self) -> tuple[BoundPrior, ...]:
        return priors_among(self)

    def to_user(self, params: Params) -> Params:
        """Those of its variables that are there. By default they have no units."""
        return {name: params[name] for name in self.variables if name in params}

    def to_internal(self, user: Params) -> Params:
        return {name: user[name] for name in self.variables if name in user}

    def observations(self, equation: Equation) -> Int[np.ndarray, "M"]:
        """The observation that each entry of its variables belongs to. By default there is one for each date."""
        return np.arange(equation.layout.skip, len(equation.y))

    def complete(self, equation: Equation, params: Params) -> Equation:
        """The equation on the data that `params` complete."""
        return equation

    def log_jacobian(self) -> Float[Array, ""] | float:
        return 0.0

    def log_allowed(self, regimes: int) -> list[Float[Array, "N K"]]:
        """Terms to add to the log density of each date and regime. Filters take these exactly."""
        return []

    def path_allowed(self, path: Int[Array, "N"], equation: Equation) -> Bool[Array, ""] | bool:
        """A restriction on whole paths, which filters cannot take and a Metropolis step imposes."""
        return True

    def must_visit(self, equation: Equation) -> list[Bool[Array, "N"]]:
        """Sets of dates that must each include every regime, for single-date updates to respect."""
        return []

    def allowed_path(self, target: Any, params: Params, path: Int[Array, "N"]) -> Int[Array, "N"]:
        """`path`, or one that is `path_allowed` for a chain to start from."""
        return path

    def draw_start(self, key: Key) -> Params:
        """Variables that this leaves out start from their priors."""
        return {}

    def early_blocks(self, target: Any) -> tuple[Block, ...]:
        """Blocks that run straight after the path."""
        return ()

    def late_blocks(self, target: Any) -> tuple[Block, ...]:
        """Blocks that end the sweep."""
        return ()


class Option(Contribution):
    """A contribution that the model or the data ask for. The class methods run on the host, while binding."""

    @classmethod
    def applies(cls, model: Any, data: Observations) -> bool:
        """For a model that lists it in `options`."""
        return True

    @classmethod
    def check(cls, model: Described, data: Observations) -> None:
        """Refuses a model or data that the option cannot treat."""

    @classmethod
    def unscored(cls, model: Described, data: Observations) -> Bool[np.ndarray, "N"] | bool:
        """The dates that drop out of the likelihood."""
        return False

    @classmethod
    def pinned(cls, model: Described, data: Observations, process: Process) -> list[int]:
        """The regimes of the process whose labels the option fixes."""
        return []

    @classmethod
    def coords(cls, model: Any, data: Observations) -> Mapping[str, Sequence[Any]]:
        return {}

    @classmethod
    def notes(cls, data: Observations) -> tuple[str, ...]:
        return ()

    @classmethod
    def bind(cls, model: Described, data: Observations, equation: Equation, *, batched: bool) -> Self:
        """`batched` series must share their shapes with others."""
        raise NotImplementedError

    def check_paths(
        self, start: Bool[np.ndarray, "K"], possible: Bool[np.ndarray, "K K"], index: Any, fresh: Bool[np.ndarray, "N"]
    ) -> None:
        """Refuses transitions that leave no path, given where a path can `start` and which moves are `possible`."""
