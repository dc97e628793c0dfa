"""A group of real variables with a joint normal prior, drawn together from their normal conditional."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError, broadcast
from jaxms.numerics import linalg, random, steps
from jaxms.numerics.supports import Real
from jaxms.parameters.bound_priors import BoundPrior
from jaxms.parameters.ordering import Ordering
from jaxms.parameters.priors import Centered, Normal, PartlyCentered, Prior, Shifts, require
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable


def _spread(supports: Sequence[tuple[str, Real]], free: Shaped[Array, "*batch D"]) -> Params:
    ends = np.cumsum([support.size for _, support in supports])
    return {
        name: support.spread(free[..., end - support.size : end])
        for (name, support), end in zip(supports, ends, strict=True)
    }


class Coefficients(BoundPrior):
    """The prior is root @ θ ~ N(target, I) on the free coordinates θ, cut to rows @ θ > bounds.

    If some are fixed, then θ = offset + basis @ θ[moving], and `root` has rows only for those that move.
    """

    supports: tuple[tuple[str, Real], ...] = static()
    linked: tuple[tuple[int, ...], ...] = static()  # groups of coordinates that the prior may make dependent
    moving: tuple[int, ...] = static()
    offset: Float[Array, "D"] | None
    basis: Float[Array, "D F"] | None
    root: Float[Array, "F D"]
    target: Float[Array, "F"]
    inverse_root: Float[Array, "F F"]
    precision: Float[Array, "D D"]
    shift: Float[Array, "D"]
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
        supports = tuple((name, variables[name].as_real) for name in names if name in variables)
        size = sum(support.size for _, support in supports)
        basis = _spread(supports, np.eye(size))
        parts = [_standardized(name, variables[name], priors[name], basis, units) for name, _ in supports]
        root = np.concatenate([np.empty((0, size)), *(part[0] for part in parts)])
        target = np.concatenate([np.empty(0), *(part[1] for part in parts)])
        free = np.concatenate(
            [np.empty(0, bool), *(own.unconstrain(variables[name].is_free) for name, own in supports)]
        )
        offset, moves = (None, None) if free.all() else _solved(root, target, free)
        root, target = root[free], target[free]
        square = root if moves is None else root @ moves
        rows, bounds = [np.empty((0, size))], [np.empty(0)]
        if ordering is not None and not ordering.relabels and free.all():  # otherwise the sweep keeps the order
            for term, gap in zip(ordering.terms, ordering.gaps, strict=True):
                if term.name in basis:
                    row = ordering.replace(terms=(term,)).margins(units, basis)[0].reshape(size, -1).T
                    length = np.linalg.norm(row, axis=1)
                    rows.append(row / length[:, None])
                    bounds.append(gap / length)
        return cls(
            supports=supports,
            linked=_linked(supports, priors),
            moving=tuple(np.flatnonzero(free).tolist()),
            offset=offset,
            basis=moves,
            root=root,
            target=target,
            inverse_root=np.linalg.inv(square),
            precision=root.T @ root,
            shift=root.T @ target,
            log_constant=np.asarray(np.linalg.slogdet(square)[1] - len(square) / 2 * math.log(2 * math.pi)),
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

    def given(self, params: Params) -> "Coefficients":
        """With the `precision` and `shift` that any hyperparameters give it."""
        return self

    def pack(self, params: Params) -> Float[Array, "D"]:
        return jnp.concatenate([jnp.zeros(0), *(support.unconstrain(params[name]) for name, support in self.supports)])

    def unpack(self, free: Float[Array, "*batch D"]) -> Params:
        return _spread(self.supports, free)

    def completed(self, moving: Float[Array, "F"]) -> Float[Array, "D"]:
        return moving if self.basis is None else self.offset + self.basis @ moving

    def moving_part(self, free: Float[Array, "D"]) -> Float[Array, "F"]:
        return free if self.basis is None else free[np.array(self.moving, int)]

    def along_moving(
        self, curvature: Float[Array, "D D"], gradient: Float[Array, "D"]
    ) -> tuple[Float[Array, "F F"], Float[Array, "F"]]:
        if self.basis is None:
            return curvature, gradient
        return self.basis.T @ curvature @ self.basis, gradient @ self.basis

    def log_density(self, params: Params) -> Float[Array, ""]:
        return self.log_constant - jnp.sum((self.root @ self.pack(params) - self.target) ** 2) / 2

    def log_factors(self, params: Params) -> dict[str, Float[Array, ""]]:
        if not self.moving:
            return {}
        squares = (self.root @ self.pack(params) - self.target) ** 2
        return {name: -squares @ np.isin(self.moving, own) / 2 for name, own in self.positions.items()}

    def draw(self, key: Key) -> Params:
        center = self.target if self.offset is None else self.target - self.root @ self.offset
        return self.unpack(self.completed(self.inverse_root @ (center + random.normal(key, center.shape))))

    def posterior(
        self, index: Int[np.ndarray, "cells d"], precisions: Float[Array, "cells d d"], shifts: Float[Array, "cells d"]
    ) -> tuple[Float[Array, "D D"], Float[Array, "D"]]:
        """Adds to the prior a quadratic log-likelihood for each cell, in the coordinates that `index` names."""
        precision, shift = jnp.asarray(self.precision), jnp.asarray(self.shift)
        if index.shape[1] == self.size and (index == np.arange(self.size)).all():
            return precision + sum(precisions), shift + sum(shifts)
        # Each cell's terms are looked up by coordinate, as a scatter would run one element at a time.
        for own, own_precision, own_shift in zip(index, precisions, shifts, strict=True):
            places = np.argmax(own == np.arange(self.size)[:, None], axis=1)
            inside = np.isin(np.arange(self.size), own)
            precision = precision + jnp.where(inside & inside[:, None], own_precision[places][:, places], 0)
            shift = shift + jnp.where(inside, own_shift[places], 0)
        return precision, shift

    def separates(self, index: Int[np.ndarray, "cells d"]) -> bool:
        """Whether the cells share no coordinate, and the prior ties none of them to another."""
        if self.basis is not None or not np.array_equal(np.sort(index.ravel()), np.arange(self.size)):
            return False
        return all(len(set(np.nonzero(np.isin(index, group))[0])) == 1 for group in self.linked)

    def by_cell(
        self, index: Int[np.ndarray, "cells d"], precisions: Float[Array, "cells d d"], shifts: Float[Array, "cells d"]
    ) -> tuple[Float[Array, "cells d d"], Float[Array, "cells d"]]:
        """The diagonal blocks of `posterior`, which are all of it if the index `separates`."""
        precision, shift = jnp.asarray(self.precision), jnp.asarray(self.shift)
        return precision[index[:, :, None], index[:, None]] + precisions, shift[index] + shifts

    def draw_by_cell(
        self, key: Key, index: Int[np.ndarray, "cells d"], precisions: Array, shifts: Array, params: Params
    ) -> Params:
        """From `posterior`, with a small factorisation for each cell where that will do."""
        if len(self.bounds) or not self.separates(index):
            return self.draw_given(key, *self.posterior(index, precisions, shifts), params)
        drawn = steps.gaussian(key, *self.by_cell(index, precisions, shifts))
        return self.unpack(drawn.ravel()[np.argsort(index.ravel())])

    def draw_given(self, key: Key, precision: Float[Array, "D D"], shift: Float[Array, "D"], params: Params) -> Params:
        if not self.moving:
            return {}
        if self.offset is not None:
            precision, shift = self.along_moving(precision, shift - precision @ self.offset)
            return self.unpack(self.completed(steps.gaussian(key, precision, shift)))
        if not len(self.bounds):
            return self.unpack(steps.gaussian(key, precision, shift))
        rows, bounds = jnp.asarray(self.rows), jnp.asarray(self.bounds)
        return self.unpack(steps.truncated_gaussian(key, precision, shift, rows, bounds, self.pack(params)))

    def regress(self, key: Key, columns: Float[Array, "D N"], response: Float[Array, "N"], params: Params) -> Params:
        """A draw given response = θ' columns + standard normal errors."""
        index = np.arange(self.size)[None]
        cross = linalg.product(columns, jnp.concatenate([columns, response[None]]).T)
        return self.draw_given(key, *self.posterior(index, cross[None, :, :-1], cross[None, :, -1]), params)


def _solved(
    rows: Float[np.ndarray, "D D"], values: Float[np.ndarray, "D"], free: Bool[np.ndarray, "D"]
) -> tuple[Float[np.ndarray, "D"], Float[np.ndarray, "D F"]]:
    """The offset and basis of the θ for which rows @ θ = values in the rows that are not `free`."""
    inverse = np.linalg.inv(np.where(free[:, None], np.eye(len(free)), rows))
    return inverse[:, ~free] @ values[~free], inverse[:, free]


def _linked(supports: Sequence[tuple[str, Real]], priors: Mapping[str, Prior]) -> tuple[tuple[int, ...], ...]:
    """Only `Shifts` ties regimes together. An intercept's prior otherwise involves no slopes but its own cell's."""
    groups, start = [], 0
    for name, support in supports:
        if isinstance(priors[name], Shifts):
            groups.append(tuple(range(start, start + support.size)))
        start += support.size
    return tuple(groups)


def _standardized(
    name: str, variable: Variable, prior: Prior, basis: Params, units: Units
) -> tuple[Float[np.ndarray, "size D"], Float[np.ndarray, "size"]]:
    """The rows of `root` and `target` that state one variable's prior, or that an element has its fixed value."""
    require(name, prior, Normal, *((Centered, PartlyCentered, Shifts) if name == units.anchor else ()))
    centered = variable.spread(name, getattr(prior, "centered", isinstance(prior, Centered))) * variable.is_free
    linear: Any = np.where(centered, units.linear(basis, centered=True)[name], units.linear(basis)[name])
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
    support, mean, sd = variable.as_real, variable.where_free(mean, variable.fixed_values), variable.where_free(sd, 1)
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
