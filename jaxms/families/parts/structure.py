"""The pattern of a structural VAR: which contemporaneous coefficients are free, and what switches with what."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array
from jaxms.inputs.masks import is_triangular
from jaxms.numerics.supports import Real
from jaxms.parameters.processes import Process
from jaxms.parameters.variables import Variable


@dataclasses.dataclass(frozen=True)
class Owners:
    """The process with which something switches in each equation, or None where it is constant.

    Arrays have a *cell* for each joint regime, or just one if nothing switches. An equation has a *version* for each
    regime of its own process, which the cells repeat.
    """

    processes: tuple[Process | None, ...]

    @property
    def switches(self) -> bool:
        return any(self.processes)

    @functools.cached_property
    def own(self) -> Int[np.ndarray, "cells n"]:
        """The regime of each equation's own process."""
        cells = max(process.joint if process else 1 for process in self.processes)
        return np.column_stack([process.members if process else np.zeros(cells, int) for process in self.processes])

    @property
    def sizes(self) -> Int[np.ndarray, "n"]:
        return np.asarray(self.own.max(axis=0) + 1)

    @property
    def versions(self) -> Int[np.ndarray, "cells n"]:
        """They are numbered through all the equations."""
        return np.asarray(self.own + np.cumsum(self.sizes) - self.sizes)

    @property
    def places(self) -> tuple[Int[np.ndarray, "versions"], Int[np.ndarray, "versions"]]:
        """The first cell of each version, and its equation."""
        return np.divmod(np.unique(self.versions, return_index=True)[1], len(self.processes))

    def variable(self, axes: tuple[str, ...], support: "Real | Relative") -> Variable:
        """It has the dim of its process if there is but one, and otherwise that of the joint regimes."""
        first, *others = {process for process in self.processes if process} or [None]
        process = None if first is None or others or first.is_only else first
        return Variable(("regime" if self.switches else None, *axes), support, process=process, owners=self.processes)

    def coefficients(self, axes: tuple[str, ...], free: Bool[np.ndarray, "..."]) -> Variable:
        """With zeros where they are not `free`."""
        spread = [size if axis == "equation" else 1 for axis, size in zip(axes, free.shape, strict=True)]
        codes = self.own.reshape(-1, *spread) * free.size + np.arange(free.size).reshape(free.shape)
        ties = np.where(free, np.searchsorted(np.unique(codes[:, free]), codes), -1)
        all_free = np.array_equal(ties.ravel(), np.arange(ties.size))
        return self.variable(axes, Real(ties.shape, None if all_free else tuple(ties.ravel().tolist())))


@dataclasses.dataclass(frozen=True)
class Relative:
    """Positive values by regime, whose geometric mean is one in each equation.

    The coordinates are the logs in all regimes but the first. Densities are stated for those, so there is no Jacobian.
    """

    owners: Owners

    @property
    def shape(self) -> tuple[int, ...]:
        return self.owners.own.shape

    @property
    def _free(self) -> tuple[Int[np.ndarray, "size"], Int[np.ndarray, "size"]]:
        cells, equations = self.owners.places
        return cells[cells > 0], equations[cells > 0]

    @property
    def size(self) -> int:
        return len(self._free[0])

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        (cells, equations), own = self._free, self.owners.own
        signs = (own[..., None] == own[cells, equations]) * 1.0 - (own[..., None] == 0)
        return jnp.exp(signs * (np.arange(own.shape[1])[:, None] == equations) @ free), jnp.zeros(())

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        return jnp.log(value[self._free]) if self.size else jnp.zeros(0)


@dataclasses.dataclass(frozen=True)
class Structure:
    free: tuple[tuple[bool, ...], ...]
    equations: Owners
    variances: Owners

    @property
    def mask(self) -> Bool[np.ndarray, "n n"]:
        return np.array(self.free)

    @property
    def triangular(self) -> bool:
        return is_triangular(self.mask)

    @property
    def rotates(self) -> bool:
        """Whether no zeros tell the equations apart."""
        return bool(self.mask.all()) and len(self.free) > 1

    @property
    def exchangeable(self) -> Bool[np.ndarray, "n n"]:
        """Which equations can change places, and leave the prior and the likelihood as they are."""
        owners = self.equations.processes
        alike = np.array([[own == other for other in owners] for own in owners])
        return alike if self.rotates else np.eye(len(owners), dtype=bool)
