"""NumPyro's distributions as priors. NumPyro is imported only by those who have already given one."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError
from jaxms.inputs.functions import UserFunction, any_key, floats, jax_key
from jaxms.numerics import random
from jaxms.numerics.supports import Above, Between, Real, Support
from jaxms.parameters.bound_priors import FARTHEST_START, BoundPrior
from jaxms.parameters.priors import Beta, Gamma, InverseGamma, Normal, Prior
from jaxms.parameters.variables import Variable

# These have twins here, which can also be given to single terms and are saved whole.
_TWINS = {
    "Normal": (Normal, "loc", "scale"),
    "Gamma": (Gamma, "concentration", "rate"),
    "InverseGamma": (InverseGamma, "concentration", "rate"),
    "Beta": (Beta, "concentration1", "concentration0"),
}


@dataclasses.dataclass(frozen=True)
class NumPyroPrior(Prior):
    """What a NumPyro distribution is kept as. Its functions take and give one value of its `shape`."""

    text: str
    shape: Sequence[int]
    size: int  # of its free coordinates
    bounds: Sequence[float | None] | None  # of each element, if those say all about the support
    spread: float
    log_prob: UserFunction
    sample: UserFunction
    constrain: UserFunction  # also gives the log Jacobian
    unconstrain: UserFunction

    def __post_init__(self) -> None:
        self._set("shape", tuple(self.shape))
        self._set("bounds", self.bounds and tuple(self.bounds))

    def __repr__(self) -> str:
        return self.text

    def support(self, shape: tuple[int, ...]) -> Support:
        if self.bounds is None:
            return Transformed(shape, self)
        low, high = self.bounds
        return Real(shape) if low is None else Above(shape, low) if high is None else Between(shape, low, high)

    def each(self, values: Array) -> Float[Array, "count ..."]:
        return values.reshape(-1, *self.shape)


@dataclasses.dataclass(frozen=True)
class Transformed:
    """A support such as the simplex, or several copies of it, by NumPyro's own map."""

    shape: tuple[int, ...]
    prior: NumPyroPrior

    @property
    def size(self) -> int:
        return math.prod(self.shape) // math.prod(self.prior.shape) * self.prior.size

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        values, log_jacobians = jax.vmap(self.prior.constrain)(free.reshape(-1, self.prior.size))
        return values.reshape(self.shape), jnp.sum(log_jacobians)

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        return jax.vmap(self.prior.unconstrain)(self.prior.each(value)).ravel()


class BoundNumPyroPrior(BoundPrior):
    name: str = static()
    prior: NumPyroPrior = static()
    variable: Variable = static()

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def spreads(self) -> dict[str, Array]:
        return {self.name: self.prior.spread}

    def log_density(self, params: Params) -> Float[Array, ""]:
        return jnp.sum(jax.vmap(self.prior.log_prob)(self.prior.each(self.variable.own(params[self.name]))))

    def draw(self, key: Key) -> Params:
        own = self.variable.own(np.empty(self.variable.shape))
        keys = random.split(key, len(self.prior.each(own)))
        values = jax.vmap(lambda key: self.prior.sample(jax_key(key)))(keys)
        return {self.name: self.variable.repeated(values.reshape(own.shape))}

    def draw_start(self, key: Key) -> Params:
        """Where a draw is all but on the edge of the support, a point well inside stands in."""
        (first, second), support = random.split(key), self.variable.support
        free = support.unconstrain(self.draw(first)[self.name])
        usable = jnp.abs(free) < (FARTHEST_START if isinstance(support, Real) else math.log(FARTHEST_START))
        return {self.name: support.constrain(jnp.where(usable, free, random.normal(second, free.shape)))[0]}


def as_prior(name: str, value: Any) -> Any:
    """A NumPyro distribution as a `Prior`. Anything else stays as it is."""
    if not any(
        kind.__module__.startswith("numpyro.") and kind.__name__ == "Distribution" for kind in type(value).__mro__
    ):
        return value
    if type(value).__module__.startswith("numpyro.") and type(value).__name__ in _TWINS:
        kind, *fields = _TWINS[type(value).__name__]
        return kind(*(np.asarray(getattr(value, field)) for field in fields))  # type: ignore[operator]
    with jax.enable_x64(True):
        return _wrapped(name, value)


def _wrapped(name: str, distribution: Any) -> NumPyroPrior:
    from numpyro.distributions import biject_to

    text, shape = _text(distribution), distribution.shape()
    try:
        transform = biject_to(distribution.support)
        jax.eval_shape(distribution.sample, any_key())
    except NotImplementedError:
        raise InputError(
            f"The prior on {name!r} is {text}, but a prior must be continuous, and proper so that it can be drawn "
            "from: give another. Sum a discrete parameter out inside the function."
        ) from None
    free_shape = transform.inverse_shape(shape)

    def constrain(free: Array) -> tuple[Array, Array]:
        value = transform(free.reshape(free_shape))
        return value, jnp.sum(transform.log_abs_det_jacobian(free.reshape(free_shape), value))

    def frozen(function: Any, argument: Any) -> UserFunction:
        return UserFunction.of(f"prior on {name!r}", function, ["value"]).frozen(argument)

    size = math.prod(free_shape)
    return NumPyroPrior(
        text=text,
        shape=shape,
        size=size,
        bounds=_bounds(distribution.support),
        spread=_spread(distribution),
        log_prob=frozen(lambda value: jnp.sum(distribution.log_prob(value)), floats(*shape)),
        sample=frozen(lambda key: distribution.sample(key).astype(float), any_key()),
        constrain=frozen(constrain, floats(size)),
        unconstrain=frozen(lambda value: transform.inv(value).ravel(), floats(*shape)),
    )


def _bounds(constraint: Any) -> tuple[float | None, float | None] | None:
    from numpyro.distributions import constraints

    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if isinstance(constraint, type(constraints.real)):
        return None, None
    low, high = (np.unique(getattr(constraint, end, np.inf)) for end in ("lower_bound", "upper_bound"))
    if constraint.event_dim or len(low) > 1 or len(high) > 1 or not np.isfinite(low[0]):
        return None
    return float(low[0]), float(high[0]) if np.isfinite(high[0]) else None


def _spread(distribution: Any) -> float:
    """The sd, or else the scale of a distribution such as Cauchy's."""
    try:
        sd = math.sqrt(np.max(distribution.variance))
    except (NotImplementedError, ValueError):
        sd = math.nan
    if 0 < sd < math.inf:
        return sd
    base = getattr(distribution, "base_dist", None)
    return float(np.max(getattr(distribution, "scale", 1.0))) if base is None else _spread(base)


def _text(distribution: Any) -> str:
    own = vars(distribution)
    parts = [
        f"{key}={np.asarray(own[key]).tolist()}" for key in distribution.arg_constraints if own.get(key) is not None
    ]
    if "base_dist" in own and not (parts and hasattr(distribution, "transforms")):  # as for a truncated one
        parts.insert(0, _text(own["base_dist"]))
    return f"{type(distribution).__name__}({', '.join(parts)})"
