"""How the unknowns of a model are laid out."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import least, pick
from jaxms.backend.trees import Array, Params
from jaxms.errors import broadcast
from jaxms.numerics.supports import Real, Support
from jaxms.parameters.processes import Process, Repeated, repeated_support
from jaxms.parameters.units import Units

REGIME_DIMS = ("regime", "from_regime", "to_regime")


@dataclasses.dataclass(frozen=True)
class Variable:
    """An axis named None has length one and is hidden from users: the variable is common across it.

    Code can therefore broadcast over seasons and regimes without asking what switches.

    Example:
        >>> means = jaxms.contract.Variable(("regime",), jaxms.contract.Real((2,)))
    """

    axes: tuple[str | None, ...]
    support: Support
    role: Literal["parameter", "latent", "derived"] = "parameter"  # latent ones are unobserved data
    summed_out: bool = False  # whether the likelihood can be had without this latent variable
    thinned: bool = False  # whether it is stored only with the paths, as a long series must be, or at every draw
    stands_for: str | None = None  # the variable in whose place users may give this derived one
    room: Callable[[Params], Array] | None = None  # scales the support by what the variables after this one leave
    process: Process | None = None  # whose regimes its axes go by, in a model that names its processes
    owners: tuple[Process | None, ...] = ()  # the process of each entry along the axis "equation", where those differ
    fixed: tuple[float | None, ...] | None = None  # each element's known value in the user's units, if any has one

    @property
    def shape(self) -> tuple[int, ...]:
        return self.support.shape

    @property
    def derived(self) -> bool:
        """Whether it is only reported, and computed from other variables."""
        return self.role == "derived"

    @property
    def fixed_values(self) -> Float[np.ndarray, "..."]:
        """NaN where it is free."""
        return np.array(self.fixed, float).reshape(self.shape) if self.fixed else np.full(self.shape, np.nan)

    @property
    def is_free(self) -> Bool[np.ndarray, "..."]:
        return np.asarray(np.isnan(self.fixed_values))

    def where_free(self, free: Array, otherwise: Any) -> Array:
        """Takes NumPy or JAX arrays, with any leading axes."""
        return free.__array_namespace__().where(self.is_free, free, otherwise) if self.fixed else free

    @property
    def dims(self) -> tuple[str, ...]:
        own = self.process.dim if self.process else str
        return tuple(own(axis) if axis in REGIME_DIMS else axis for axis in self.axes if axis)

    @property
    def _own_shape(self) -> tuple[int, ...]:
        return self.own(np.empty(self.shape)).shape

    @property
    def shown_shape(self) -> tuple[int, ...]:
        return tuple(size for axis, size in zip(self.axes, self._own_shape, strict=True) if axis)

    def of(self, process: Process) -> "Variable":
        """As it is when its regimes are those of this process."""
        if process.is_only or not set(self.axes) & set(REGIME_DIMS):
            return self
        support = self.support
        if "regime" in self.axes:
            support = repeated_support(support, process, self.axes.index("regime"))
        return dataclasses.replace(self, support=support, process=process)

    def _along_regimes(self, method: Callable[[Process, Array, int], Array], value: Array) -> Array:
        if self.process is None or "regime" not in self.axes:
            return value
        return method(self.process, value, self.axes.index("regime") - len(self.axes))

    def own(self, value: Array) -> Array:
        """Without the repeats for the regimes of other processes. Like the next two, it takes any leading axes."""
        return self._along_regimes(Process.own, value)

    def repeated(self, value: Array) -> Array:
        return self._along_regimes(Process.repeated, value)

    def summed(self, statistics: Array) -> Array:
        return self._along_regimes(Process.summed, statistics)

    def own_path(self, path: Int[Array, "..."]) -> Int[Array, "..."]:
        return path if self.process is None else self.process.regime(path)

    def indicators(self, path: Int[Array, "N"]) -> Bool[Array, "size N"]:
        """The dates of each free value of a variable that has one for each regime, or one for all."""
        count = self.support.size
        return (self.own_path(path) == jnp.arange(count)[:, None]) | (count == 1)

    @property
    def as_real(self) -> Real:
        """Its free elements, with no constraint."""
        if isinstance(self.support, Repeated):
            return repeated_support(Real(self.shape), self.support.process, self.support.axis)  # type: ignore[return-value]
        return self.support if isinstance(self.support, Real) else Real(self.shape)

    def scale(self, params: Params) -> Float[Array, "..."]:
        """A value that several regimes share has the least of their `room`."""
        assert self.room is not None
        room = self.room(params)
        if self.process is not None:
            return least(jnp.where(self.process.members[:, None] == self.process.members, room, jnp.inf), 1)
        return jnp.broadcast_to(least(room) if self.support.size == 1 else room, self.shape)

    def show(self, value: Array) -> Array:
        return self.own(value).reshape(value.shape[: value.ndim - len(self.shape)] + self.shown_shape)

    def unshow(self, value: Array) -> Array:
        return self.repeated(value.reshape(value.shape[: value.ndim - len(self.dims)] + self._own_shape))

    def spread(self, name: str, value: Any) -> np.ndarray:
        """A user's number or array, over all the elements."""
        return self.unshow(broadcast(name, value, self.shown_shape, self.dims))

    def permute(self, value: Array, order: Int[Array, "K"]) -> Array:
        """New joint regime k is old joint regime order[k]."""
        if self.process is not None and "regime" not in self.axes:
            order = self.process.own_order(order)
        for position, axis in enumerate(self.axes):
            if axis in REGIME_DIMS:
                rows = jnp.moveaxis(value, position, 0)
                value = jnp.moveaxis(pick(rows[:, None], order.reshape(-1, *(1,) * (value.ndim - 1))), 0, position)
        return value


def permute(variables: Mapping[str, Variable], params: Params, order: Int[Array, "K"]) -> Params:
    return {
        name: variables[name].permute(value, order) if name in variables else value for name, value in params.items()
    }


def with_fixed_values(variables: Mapping[str, Variable], user: Params) -> Params:
    fixed = (name for name, variable in variables.items() if variable.fixed and name in user)
    return user | {name: variables[name].where_free(user[name], variables[name].fixed_values) for name in fixed}


def pinned(variables: Mapping[str, Variable], units: Units, params: Params) -> Params:
    """With the fixed elements at their values. Internally, that of an intercept moves with the slopes."""
    fixed = [name for name, variable in variables.items() if variable.fixed and name in params]
    if not fixed:
        return params
    internal = units.to_internal(with_fixed_values(variables, units.to_user(params)))
    return params | {name: variables[name].where_free(params[name], internal[name]) for name in fixed}


class Coordinates(dict[str, Variable]):
    """Variables of which some elements are fixed, with the units that `unflatten` needs to fill those in."""

    def __init__(self, variables: Mapping[str, Variable], units: Units) -> None:
        super().__init__(variables)
        self.units = units

    def __or__(self, more: Any) -> Any:
        return Coordinates({**self, **more}, self.units)


def flatten(variables: Mapping[str, Variable], params: Params) -> Float[Array, "D"]:
    """The free coordinates of all the variables."""
    parts = []
    for name, variable in variables.items():
        value = params[name] if variable.room is None else params[name] / variable.scale(params)
        parts.append(variable.support.unconstrain(value))
    return jnp.concatenate(parts)


def unflatten(variables: Mapping[str, Variable], free: Float[Array, "D"]) -> tuple[Params, Float[Array, ""]]:
    """The inverse of `flatten`, and its log Jacobian."""
    params, log_jacobian, start = {}, jnp.zeros(()), 0
    for name, variable in variables.items():
        params[name], term = variable.support.constrain(free[start : start + variable.support.size])
        log_jacobian, start = log_jacobian + term, start + variable.support.size
    if isinstance(variables, Coordinates):
        params = pinned(variables, variables.units, params)
    for name, variable in reversed(list(variables.items())):
        if variable.room is not None:
            scale = variable.scale(params)
            params[name], log_jacobian = params[name] * scale, log_jacobian + jnp.sum(jnp.log(variable.own(scale)))
    return params, log_jacobian


def resized(variables: Mapping[str, Variable], values: Params, trailing: int = 0) -> Params:
    """Latent variables cut or padded with zeros along their first axis, which is as long as the data make it.

    The values may have any leading axes, and so many `trailing` ones.
    """
    values = dict(values)
    for name in values.keys() & variables.keys():
        variable = variables[name]
        if variable.role == "latent":
            rows = np.moveaxis(values[name], -len(variable.shape) - trailing, 0)[: variable.shape[0]]
            padding = [(0, variable.shape[0] - len(rows))] + [(0, 0)] * (rows.ndim - 1)
            values[name] = np.moveaxis(np.pad(rows, padding), 0, -len(variable.shape) - trailing)
    return values
