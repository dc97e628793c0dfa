"""Priors as compiled code takes them: laid out like their variables, and in the equation's units."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxms.backend.trees import Array, Key, Params, Pytree, static
from jaxms.errors import InputError
from jaxms.numerics import random
from jaxms.numerics.supports import Above, Between, Real
from jaxms.parameters.priors import Elementwise, Prior
from jaxms.parameters.restrictions import base_support
from jaxms.parameters.variables import Variable

FARTHEST_START = 1e12  # a vague prior's draws can lie too far out for any chain to come back from


class BoundPrior(Pytree, abc.ABC):
    """The prior of some variables. It may be cut to an `admissible` region, which its density and draws ignore."""

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def log_density(self, params: Params) -> Float[Array, ""]: ...

    def log_factors(self, params: Params) -> dict[str, Float[Array, ""]]:
        """The log density of each prior that it was made from, up to a constant."""
        return {", ".join(self.names): self.log_density(params)} if self.names else {}

    @abc.abstractmethod
    def draw(self, key: Key) -> Params: ...

    def draw_start(self, key: Key) -> Params:
        """Admissible values."""
        return self.draw(key)

    def spreads(self) -> dict[str, Array]:
        """About how far the values of each variable spread, if that is known."""
        return {}

    @property
    def is_cut(self) -> bool:
        return False

    def admissible(self, params: Params) -> Bool[Array, ""] | bool:
        return True


class IndependentPrior(BoundPrior):
    """An `Elementwise` prior on one variable, cut to that variable's support."""

    name: str = static()
    kind: type[Elementwise] = static()
    variable: Variable = static()
    cut: bool = static()
    fields: tuple[Float[Array, "..."], ...]  # the prior's, each spread over the variable
    log_constant: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]

    @classmethod
    def bind(cls, name: str, variable: Variable, prior: Prior, unit: Any = 1.0) -> "IndependentPrior":
        """`unit` is the user's value per internal one."""
        if not isinstance(prior, Elementwise):
            raise InputError(
                f"The prior on {name!r} cannot be {prior!r}: give one such as jaxms.Normal or jaxms.Gamma."
            )
        fields = tuple(
            variable.spread(f"The prior {field.name} of {name!r}", getattr(prior, field.name)) / unit**power
            for field, power in zip(dataclasses.fields(prior), prior.powers, strict=True)
        )
        stated, possible = np.divide(prior.bounds, unit), _bounds(variable)
        low, high = max(stated[0], possible[0]), min(stated[1], possible[1])
        if low >= high:
            raise InputError(
                f"The prior on {name!r} is {prior}: let it cover part of {possible[0] * unit:g} to "
                f"{possible[1] * unit:g}."
            )
        log_constant = _sum_over(variable, prior.log_constant(*fields)) if prior.proper else 0.0
        return cls(
            name=name,
            kind=type(prior),
            variable=variable,
            cut=(low, high) != tuple(stated),
            fields=fields,
            log_constant=np.asarray(log_constant),
            low=np.asarray(low),
            high=np.asarray(high),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def spreads(self) -> dict[str, Array]:
        return {self.name: jnp.max(self.kind.spread(*self.fields))}

    def log_density(self, params: Params) -> Float[Array, ""]:
        return self.log_constant + _sum_over(self.variable, self.kind.log_kernel(params[self.name], *self.fields))

    def draw(self, key: Key) -> Params:
        values, support = self.kind.draw(key, *self.fields), self.variable.support
        return {self.name: support.spread(support.unconstrain(values)) if isinstance(support, Real) else values}

    def draw_start(self, key: Key) -> Params:
        """Where a draw is of no use, a point a little way inside the bounds stands in."""
        first, second = random.split(key)
        drawn = self.draw(first)[self.name]
        usable = (drawn > self.low + 1 / FARTHEST_START) & (drawn < jnp.minimum(self.high, FARTHEST_START))
        low = jnp.where(self.low > -jnp.inf, self.low, jnp.minimum(self.high - 1, 0))
        inside = low + jnp.minimum(self.high - low, 1) * random.uniform(second, drawn.shape)
        return {self.name: jnp.where(usable, drawn, inside)}

    @property
    def is_cut(self) -> bool:
        return self.cut

    def admissible(self, params: Params) -> Bool[Array, ""]:
        inside = (params[self.name] >= self.low) & (params[self.name] <= self.high)
        return jnp.all(self.variable.where_free(inside, True))


def _bounds(variable: Variable) -> tuple[float, float]:
    support = base_support(variable)
    if isinstance(support, Between):
        return support.lower, support.upper
    return support.lower if isinstance(support, Above) else -np.inf, np.inf


def _sum_over(variable: Variable, terms: Array) -> Array:
    """Each free element counts once, however many regimes share it."""
    return variable.as_real.unconstrain(variable.where_free(terms, 0)).sum()


def priors_among(part: Pytree) -> tuple[BoundPrior, ...]:
    """Those of its fields that are priors. That is all it takes to list one."""
    return tuple(value for value in vars(part).values() if isinstance(value, BoundPrior))


def all_hold(conditions: Iterable[Bool[Array, ""] | bool]) -> Bool[Array, ""]:
    return functools.reduce(operator.and_, conditions, jnp.asarray(True))


def drawn_together(key: Key, draws: Sequence[Callable[[Key], Params]]) -> Params:
    """What each of some functions of a key gives, in one dict."""
    keys = random.split(key, max(len(draws), 1))
    return {name: value for draw, own in zip(draws, keys, strict=False) for name, value in draw(own).items()}
