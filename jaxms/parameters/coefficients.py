"""A group of real variables with a joint normal prior, drawn together from their normal conditional."""

import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key, Params, Pytree, static
from jaxms.errors import InputError, broadcast
from jaxms.inputs.priors import Centered, Normal, Prior, Shifts, require
from jaxms.numerics import linalg, random, steps
from jaxms.numerics.supports import Real
from jaxms.parameters.ordering import Ordering
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable


def _spread(supports: Sequence[tuple[str, Real]], free: Float[Array, "*batch D"]) -> Params:
    ends = np.cumsum([support.size for _, support in supports])
    return {
        name: support.spread(free[..., end - support.size : end])
        for (name, support), end in zip(supports, ends, strict=True)
    }


class Coefficients(Pytree):
    """The prior is root @ θ ~ N(target, I) on the free coordinates θ, cut to rows @ θ > bounds."""

    supports: tuple[tuple[str, Real], ...] = static()
    root: Float[Array, "D D"]
    target: Float[Array, "D"]
    inverse_root: Float[Array, "D D"]
    precision: Float[Array, "D D"]
    log_constant: Float[Array, ""]
    rows: Float[Array, "m D"]
    bounds: Float[Array, "m"]

    @classmethod
    def bind(
        cls,
        names: Sequence[str],
        variables: Mapping[str, Variable],
        priors: Mapping[str, Prior],
        units: Units,
        ordering: Ordering | None = None,
    ) -> "Coefficients":
        """For those of `names` that are among the variables."""
        supports = tuple((name, _as_real(variables[name])) for name in names if name in variables)
        size = sum(support.size for _, support in supports)
        basis = _spread(supports, np.eye(size))
        parts = [_standardized(name, variables[name], priors[name], basis, units) for name, _ in supports]
        root = np.concatenate([np.empty((0, size)), *(part[0] for part in parts)])
        rows, bounds = [np.empty((0, size))], [np.empty(0)]
        if ordering is not None and not ordering.relabels:
            for term, gap in zip(ordering.terms, ordering.gaps, strict=True):
                if term.name in basis:
                    row = ordering.replace(terms=(term,)).margins(units, basis)[0].reshape(size, -1).T
                    length = np.linalg.norm(row, axis=1)
                    rows.append(row / length[:, None])
                    bounds.append(gap / length)
        return cls(
            supports=supports,
            root=root,
            target=np.concatenate([np.empty(0), *(part[1] for part in parts)]),
            inverse_root=np.linalg.inv(root),
            precision=root.T @ root,
            log_constant=np.asarray(np.linalg.slogdet(root)[1] - size / 2 * math.log(2 * math.pi)),
            rows=np.concatenate(rows),
            bounds=np.concatenate(bounds),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.supports)

    @property
    def size(self) -> int:
        return sum(support.size for _, support in self.supports)

    @property
    def positions(self) -> dict[str, Int[np.ndarray, "..."]]:
        """Where each element is among the free coordinates, or −1 if it is fixed at zero."""
        return {name: value - 1 for name, value in _spread(self.supports, np.arange(1, self.size + 1)).items()}

    def pack(self, params: Params) -> Float[Array, "D"]:
        return jnp.concatenate([jnp.zeros(0), *(support.unconstrain(params[name]) for name, support in self.supports)])

    def unpack(self, free: Float[Array, "D"]) -> Params:
        return _spread(self.supports, free)

    def log_prior(self, params: Params) -> Float[Array, ""]:
        return self.log_constant - jnp.sum((self.root @ self.pack(params) - self.target) ** 2) / 2

    def draw_prior(self, key: Key) -> Params:
        return self.unpack(self.inverse_root @ (self.target + random.normal(key, (self.size,))))

    def posterior(
        self, index: Int[np.ndarray, "cells d"], precisions: Float[Array, "cells d d"], shifts: Float[Array, "cells d"]
    ) -> tuple[Float[Array, "D D"], Float[Array, "D"]]:
        """Adds to the prior a quadratic log-likelihood for each cell, in the coordinates that `index` names."""
        precision, shift = jnp.asarray(self.precision), jnp.asarray(self.root.T @ self.target)
        if index.shape[1] == self.size and (index == np.arange(self.size)).all():
            return precision + sum(precisions), shift + sum(shifts)
        index = np.where(index < 0, self.size, index)
        precision = precision.at[index[:, :, None], index[:, None, :]].add(precisions, mode="drop")
        return precision, shift.at[index].add(shifts, mode="drop")

    def draw(self, key: Key, precision: Float[Array, "D D"], shift: Float[Array, "D"], params: Params) -> Params:
        if not len(self.bounds):
            return self.unpack(steps.gaussian(key, precision, shift))
        rows, bounds = jnp.asarray(self.rows), jnp.asarray(self.bounds)
        return self.unpack(steps.truncated_gaussian(key, precision, shift, rows, bounds, self.pack(params)))

    def regress(self, key: Key, columns: Float[Array, "D N"], response: Float[Array, "N"], params: Params) -> Params:
        """A draw given response = θ' columns + standard normal errors."""
        index = np.arange(self.size)[None]
        cross = linalg.product(columns, jnp.concatenate([columns, response[None]]).T)
        return self.draw(key, *self.posterior(index, cross[None, :, :-1], cross[None, :, -1]), params)


def _as_real(variable: Variable) -> Real:
    return variable.support if isinstance(variable.support, Real) else Real(variable.shape)


def _standardized(
    name: str, variable: Variable, prior: Prior, basis: Params, units: Units
) -> tuple[Float[np.ndarray, "size D"], Float[np.ndarray, "size"]]:
    """The rows of `root` and `target` that state one variable's prior."""
    require(name, prior, Normal, *((Centered, Shifts) if name == units.anchor else ()))
    linear = units.linear(basis, centered=isinstance(prior, Centered))[name]
    shift = np.broadcast_to(units.shift.get(name, 0.0), variable.shape)
    if isinstance(prior, Shifts):
        if "regime" not in variable.axes:
            raise InputError(f"Shifts is a prior on steps between regimes, but {name!r} does not switch: give Normal.")
        axis = variable.axes.index("regime")
        linear, shift = np.diff(linear, axis=axis + 1, prepend=0), np.diff(shift, axis=axis, prepend=0)
        mean, sd = (
            first_and_steps(name, variable, getattr(prior.first, part), getattr(prior.shift, part))
            for part in ("mean", "sd")
        )
    else:
        assert isinstance(prior, Normal)
        mean, sd = (variable.spread(f"The prior {part} of {name!r}", getattr(prior, part)) for part in ("mean", "sd"))
    support = _as_real(variable)
    for values in (mean, sd):
        if (support.spread(support.unconstrain(values)) != values)[support.index >= 0].any():
            raise InputError(
                f"The prior on {name!r} differs between regimes or seasons for a term that they share: give "
                "it one value."
            )
    return support.unconstrain(linear / sd).T, support.unconstrain((mean - shift) / sd)


def first_and_steps(name: str, variable: Variable, first: object, steps: object) -> np.ndarray:
    """An array like the variable, with `first` for regime 0 and `steps` for the others."""
    axis, parts = variable.axes.index("regime"), []
    for label, value, size in (("first regime", first, 1), ("steps", steps, variable.shape[axis] - 1)):
        shape = (*variable.shape[:axis], size, *variable.shape[axis + 1 :])
        parts.append(broadcast(f"The prior on the {label} of {name!r}", value, shape, map(str, variable.axes)))
    return np.concatenate(parts, axis=axis)
