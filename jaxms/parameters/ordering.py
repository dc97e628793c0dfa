"""The constraints that give each regime the same meaning in every chain and draw."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Params, Pytree, static
from jaxms.errors import InputError, suggestion
from jaxms.numerics.supports import Real
from jaxms.parameters.processes import Process
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable


def parse_term(text: str) -> tuple[str, str | None]:
    """ "ar[2]" is ("ar", "2"), and "ar" is ("ar", None)."""
    match = re.fullmatch(r"(\w+)\[(.+)\]", text, flags=re.DOTALL)
    return (match[1], match[2]) if match else (text, None)


def _in_full(label: str, labels: Sequence[Sequence[str]]) -> tuple[int, ...] | None:
    """The element that a label names along every dim, if it does. A name may hold commas."""
    first, *others = labels
    if not others:
        return (first.index(label),) if label in first else None
    for place, option in enumerate(first):
        if label.startswith(f"{option},") and (rest := _in_full(label[len(option) + 1 :].lstrip(), others)):
            return (place, *rest)
    return None


def _varies(variable: Variable, axis: int) -> Bool[np.ndarray, "..."]:
    """Which elements differ between the regimes, whose axis this is."""
    if isinstance(variable.support, Real):
        return np.asarray(np.ptp(variable.support.index[(0,) * axis], axis=0) > 0)
    owned = [owner is not None for owner in variable.owners] or True
    return np.broadcast_to(owned, variable.shape[axis + 1 :])


@dataclasses.dataclass(frozen=True)
class Term:
    """One scalar that rises with the regime, or falls if `sign` is −1."""

    name: str
    process: Process
    element: tuple[int, ...]
    sign: int = 1
    centered: bool = False

    @classmethod
    def find(cls, text: str, variables: Mapping[str, Variable], coords: Mapping[str, Sequence]) -> "Term":
        name, label = parse_term(text.removeprefix("-"))
        if name not in variables and name in coords.get("covariate", ()):
            name, label = "beta", name
        switching = [name for name, variable in variables.items() if "regime" in variable.axes]
        if name not in switching:
            raise InputError(f"order_by={text!r} must name something that switches. {suggestion(name, switching)}")
        variable = variables[name]
        axis = variable.axes.index("regime")
        labels = [list(map(str, coords[dim])) for dim in variable.axes[axis + 1 :] if dim]
        if label is not None and labels and (in_full := _in_full(label, labels)):
            element = in_full
        elif label is None or any(label in options for options in labels):
            element = tuple(options.index(label) if label in options else 0 for options in labels)
        else:
            choices = dict.fromkeys(f"{name}[{option}]" for options in labels for option in options)
            raise InputError(f"order_by={text!r} names no element. {suggestion(text, [name, *choices])}")
        process: Process | None = variable.process or Process.only(variable.shape[axis])
        varies = _varies(variable, axis)
        if varies.any():
            element = tuple(np.argwhere(varies)[0].tolist()) if label is None else element
            if variable.owners:
                process = variable.owners[element[variable.axes.index("equation") - axis - 1]]
        if process is None or (process.size > 1 and not varies[element]):
            raise InputError(f"order_by={text!r} is common to all regimes: add it to switching, or choose another.")
        return cls(name, process, element, -1 if text.startswith("-") else 1)

    def values(self, user: Params) -> Float[Array, "... K"]:
        """From parameters in the user's scale, with any leading axes."""
        return self.sign * user[self.name][(..., self.process.firsts, *self.element)]


class Ordering(Pytree):
    """Each term exceeds its value in the regime before by more than its gap, in every season."""

    terms: tuple[Term, ...] = static()
    gaps: Float[Array, "terms"]
    relabels: bool = static(
        default=False
    )  # whether draws are made without the order and then sorted, by one term a process
    swaps: tuple[Process, ...] = static(default=())  # those with no order, whose regimes can take each other's labels

    def margins(self, units: Units, params: Params) -> list[Float[Array, "... _steps"]]:
        """For each term, its steps from regime to regime."""
        values = [term.values(units.linear(params, centered=term.centered)) for term in self.terms]
        return [value[..., 1:] - value[..., :-1] for value in values]

    def holds(self, units: Units, params: Params) -> Bool[Array, ""]:
        steps = self.margins(units, params)
        return jnp.all(jnp.array([jnp.all(step >= self.gaps[i]) for i, step in enumerate(steps)], bool))

    def ranks(self, units: Units, params: Params) -> Int[Array, "K"]:
        """The place of each joint regime when each process is sorted by its one term, in the first season."""
        changes = []
        for term in self.terms:
            values = term.values(units.linear(params, centered=term.centered))
            own = ranks_of(values.reshape(-1, values.shape[-1])[0])
            if term.process.is_only:
                return own
            changes.append(term.process.joint_change(own))
        return jnp.arange(len(changes[0]), dtype=jnp.int32) + sum(changes)

    def impose(self, units: Units, variables: Mapping[str, Variable], params: Params) -> Params:
        """Nearby values that keep the order, for a chain to start from."""
        for i, term in enumerate(self.terms):
            variable = variables[term.name]
            if variable.axes[0] != "season":  # moving whole regimes keeps a matrix definite and an AR stable
                order = inverse(self.replace(terms=(term,)).ranks(units, params))
                if sum(other.process == term.process for other in self.terms) == 1 or not isinstance(
                    variable.support, Real
                ):
                    params = {**params, term.name: variable.permute(params[term.name], order)}
            steps = self.replace(terms=(term,)).margins(units, params)[0]
            raises = jnp.cumsum(jnp.where(steps >= self.gaps[i], 0, 1.01 * self.gaps[i] - 2 * steps), axis=-1)
            raises = jnp.concatenate([jnp.zeros_like(raises[..., :1]), raises], axis=-1)
            change = {name: jnp.zeros_like(value) for name, value in params.items()}
            offsets = raises if term.sign > 0 else raises[..., -1:] - raises
            change[term.name] = (
                change[term.name].at[(..., slice(None), *term.element)].set(term.process.repeated(offsets, -1))
            )
            params = {name: params[name] + step for name, step in units.from_linear(change).items()}
        return params


def ranks_of(values: Float[Array, "K"]) -> Int[Array, "K"]:
    """Ties go to the earlier."""
    earlier = np.tri(len(values), k=-1, dtype=bool)
    # No value is compared with itself: XLA may compute it twice, with different rounding.
    before = jnp.where(earlier, values <= values[:, None], earlier.T & (values < values[:, None]))
    return jnp.sum(before, axis=1, dtype=jnp.int32)


def inverse(permutation: Int[Array, "K"]) -> Int[Array, "K"]:
    places = jnp.arange(len(permutation), dtype=jnp.int32)
    return jnp.sum(jnp.where(permutation == places[:, None], places, 0), axis=1, dtype=jnp.int32)
