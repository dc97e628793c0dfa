"""Variables with elements that `Fixed` holds at known values.

They keep their shapes, so equations need not know. They have fewer free coordinates, and no density at those elements.
"""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array
from jaxms.errors import InputError
from jaxms.numerics.supports import Above, Between, Covariance, Real, Stationary, Support
from jaxms.parameters.processes import Process, Repeated, repeated_support
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Coordinates, Variable
from jaxms.spec import frozen_numbers


def base_support(variable: Variable) -> Support:
    return variable.support.base if isinstance(variable.support, Repeated) else variable.support


def check_support(label: str, value: np.ndarray, variable: Variable) -> None:
    """Refuses values that a variable cannot take. NaN passes."""
    support = base_support(variable)
    if isinstance(support, Above) and (value <= min(support.lower, 0)).any():
        wanted = "positive" if support.lower >= 0 else f"above {support.lower:g}"
        raise InputError(f"{label} must be {wanted}, but it holds {np.nanmin(value):g}.")
    if isinstance(support, Between):
        too_low = value < support.lower if support.closed else value <= support.lower
        if (too_low | (value >= support.upper)).any():
            raise InputError(f"{label} must lie between {support.lower:g} and {support.upper:g}, but it is {value}.")
    if isinstance(support, Covariance) and (
        not np.allclose(value, value.mT, atol=0) or (np.linalg.eigvalsh(value) <= 0).any()
    ):
        raise InputError(f"{label} must be symmetric and positive definite.")
    if isinstance(support, Real):
        repeated = np.where(support.index < 0, 0, support.spread(support.unconstrain(value)))
        if not np.allclose(repeated, value, atol=0, equal_nan=True):
            raise InputError(
                f"{label} must repeat the value of a term that does not switch, and be zero where the model fixes it."
            )


def restricted(name: str, variable: Variable, values: Float[np.ndarray, "..."]) -> Variable:
    """With those of its elements fixed for which `values`, in the user's units, are not NaN."""
    if np.isnan(values).all():
        return variable
    support, label = base_support(variable), f"The fixed value of {name!r}"
    if isinstance(support, Covariance) and np.isnan(values).any():
        raise InputError(f"{name!r} can be fixed only as a whole, since its prior is on whole matrices.")
    check_support(label, values, variable)
    if isinstance(support, Above) and (values <= support.lower).any():
        raise InputError(f"{label} must be above {support.lower:g}, but it holds {np.nanmin(values):g}.")
    return dataclasses.replace(variable, fixed=frozen_numbers(values.ravel()))


def keeps_fixed(variables: Mapping[str, Variable], process: Process, order: Int[np.ndarray, "K"]) -> bool:
    """Whether relabelling the regimes of a process leaves the fixed values as they are."""
    for variable in variables.values():
        if variable.fixed and "regime" in variable.axes and (variable.process or process) == process:
            values = variable.own(variable.fixed_values)
            if not np.array_equal(values.take(order, variable.axes.index("regime")), values, equal_nan=True):
                return False
    return True


@dataclasses.dataclass(frozen=True)
class FreePart:
    """Some coordinates of a support that maps each of its own alike. The other elements are NaN until `pinned`."""

    base: Support
    free: tuple[bool, ...]  # for each coordinate of the base
    elements: tuple[bool, ...]  # for each element, whether it is free

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def size(self) -> int:
        return sum(self.free)

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        if not self.size:
            return jnp.full(self.shape, jnp.nan), jnp.zeros(())
        places = np.cumsum(self.free) * np.array(self.free)
        value, log_jacobian = self.base.constrain(jnp.concatenate([jnp.zeros(1), free])[places])
        at_zero = self.base.constrain(jnp.zeros(self.base.size))[1] / self.base.size
        log_jacobian = log_jacobian - (self.base.size - self.size) * at_zero
        return jnp.where(np.reshape(self.elements, self.shape), value, jnp.nan), log_jacobian

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        return self.base.unconstrain(value)[np.flatnonzero(self.free)] if self.size else jnp.zeros(0)


def _free_part(variable: Variable) -> Support:
    support = variable.support
    if isinstance(base_support(variable), Stationary):  # its coordinates are not its elements; the prior's cut remains
        support = Real(variable.shape)
        if isinstance(variable.support, Repeated):
            support = repeated_support(support, variable.support.process, variable.support.axis)
    free = variable.as_real.unconstrain(variable.is_free)
    return FreePart(support, tuple(free.tolist()), tuple(variable.is_free.ravel().tolist()))


def coordinates(variables: Mapping[str, Variable], units: Units) -> dict[str, Variable]:
    """The variables as `flatten` and `unflatten` need them, with no coordinates for fixed elements."""
    fixed = {name: variable for name, variable in variables.items() if variable.fixed}
    if not fixed:
        return dict(variables)
    if any(variable.room or isinstance(base_support(variable), Between) for variable in fixed.values()):
        # A fixed weight can leave the others no room. The prior's cut then keeps them in bounds.
        variables = {name: dataclasses.replace(variable, room=None) for name, variable in variables.items()}
    free = {name: dataclasses.replace(variables[name], support=_free_part(own)) for name, own in fixed.items()}
    return Coordinates({**variables, **free}, units)
