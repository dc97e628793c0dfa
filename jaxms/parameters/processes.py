"""Several regime processes as one: a joint regime is a number with a digit for each process, the first leading.

Equations and filters see only joint regimes. A variable of one process is held for each of those, with its values
repeated, and shown to users with the dim of its process.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array
from jaxms.inputs.regimes import ONLY_PROCESS
from jaxms.numerics.supports import Real, Support


@dataclasses.dataclass(frozen=True)
class Process:
    """Its methods take NumPy or JAX arrays."""

    name: str
    size: int
    stride: int
    joint: int  # the number of joint regimes

    @classmethod
    def only(cls, size: int) -> "Process":
        return cls(ONLY_PROCESS, size, 1, size)

    @property
    def is_only(self) -> bool:
        return self.name == ONLY_PROCESS

    def named(self, name: str) -> str:
        """One of its transitions' variables."""
        return name if self.is_only else f"{self.name}_{name}"

    def dim(self, axis: str) -> str:
        """Its own form of "regime", "from_regime" or "to_regime"."""
        return axis.replace(ONLY_PROCESS, self.name)

    def regime(self, joint: Int[Array, "..."]) -> Int[Array, "..."]:
        return joint if self.size == self.joint else joint // self.stride % self.size

    @property
    def members(self) -> Int[np.ndarray, "K"]:
        """Its own regime in each joint one."""
        return self.regime(np.arange(self.joint))

    @property
    def firsts(self) -> slice:
        """A joint regime for each of its own."""
        return slice(0, self.size * self.stride, self.stride)

    def own_order(self, order: Int[Array, "... K"]) -> Int[Array, "... size"]:
        """Its part in a permutation of the joint regimes."""
        return self.regime(order[..., self.firsts])

    def joint_change(self, order: Int[Array, "... size"]) -> Int[Array, "... K"]:
        """What a permutation of its own regimes adds to the number of each joint one."""
        return (self.repeated(order, -1) - self.members.astype(order.dtype)) * self.stride

    def _digits(self, shape: tuple[int, ...], axis: int, middle: tuple[int, ...]) -> tuple[int, ...]:
        axis %= len(shape)
        return (*shape[:axis], *middle, *shape[axis + 1 :])

    def own(self, values: Array, axis: int) -> Array:
        return values[(slice(None),) * (axis % values.ndim) + (self.firsts,)]

    def repeated(self, values: Array, axis: int) -> Array:
        """The inverse of `own`."""
        slower = self.joint // (self.size * self.stride)
        apart = values.reshape(self._digits(values.shape, axis, (1, self.size, 1)))
        whole = self._digits(values.shape, axis, (slower, self.size, self.stride))
        return (
            values.__array_namespace__()
            .broadcast_to(apart, whole)
            .reshape(self._digits(values.shape, axis, (self.joint,)))
        )

    def summed(self, values: Array, axis: int) -> Array:
        """Over the regimes of the other processes."""
        slower, axis = self.joint // (self.size * self.stride), axis % values.ndim
        return values.reshape(self._digits(values.shape, axis, (slower, self.size, self.stride))).sum(
            axis=(axis, axis + 2)
        )


def processes_of(regimes: int | Mapping[str, int]) -> tuple[Process, ...]:
    if not isinstance(regimes, Mapping):
        return (Process.only(regimes),)
    sizes = list(regimes.values())
    return tuple(
        Process(name, size, math.prod(sizes[place + 1 :]), math.prod(sizes))
        for place, (name, size) in enumerate(regimes.items())
    )


@dataclasses.dataclass(frozen=True)
class Repeated:
    """A support whose values are repeated along `axis`, for each regime of the other processes."""

    base: Support
    process: Process
    axis: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.process.repeated(np.empty(self.base.shape), self.axis).shape

    @property
    def size(self) -> int:
        return self.base.size

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        value, log_jacobian = self.base.constrain(free)
        return self.process.repeated(value, self.axis), log_jacobian

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        return self.base.unconstrain(self.process.own(value, self.axis))


def repeated_support(support: Any, process: Process, axis: int) -> Support:
    """From one that has free values for every joint regime."""
    if not isinstance(support, Real):
        return Repeated(
            dataclasses.replace(support, shape=process.own(np.empty(support.shape), axis).shape), process, axis
        )
    ties = np.unique(process.repeated(process.own(support.index, axis), axis), return_inverse=True)[1]
    return Real(support.shape, tuple(ties.ravel().tolist()))
