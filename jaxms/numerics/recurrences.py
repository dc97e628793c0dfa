"""Recurrences over the dates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.trees import Array

_RADIX = 8


def discounted(inputs: Float[Array, "N *each"], factor: Float[Array, "*#each"]) -> Float[Array, "N *each"]:
    """out_t = inputs_t + factor × out_{t−1}, from zero, for |factor| ≤ 1."""
    return by_platform(inputs, factor, cpu=_date_by_date, gpu=_by_widening)


def _date_by_date(inputs: Array, factor: Array) -> Array:
    return jax.lax.scan(lambda last, x: (x + factor * last,) * 2, jnp.zeros_like(inputs[0]), inputs)[1]


def _by_widening(sums: Array, factor: Array) -> Array:
    """Each pass joins eight neighbouring sums, so that each covers eight times as many dates."""
    reach = 1
    while reach < len(sums):
        lags = range(reach, min(_RADIX * reach, len(sums)), reach)
        earlier = (jnp.concatenate([jnp.zeros_like(sums[:lag]), sums[:-lag]]) for lag in lags)
        sums = sums + sum(factor**power * part for power, part in enumerate(earlier, 1))
        factor, reach = factor**_RADIX, reach * _RADIX
    return sums


def settled(update: Callable[[Int[Array, "N"]], Int[Array, "N"]], guess: Int[Array, "N"]) -> Int[Array, "N"]:
    """The fixed point of an update in which each date depends only on those to one side of it.

    That is the result of a loop over the dates. Each pass settles at least one more date, and as a rule most of them.
    """

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        new = update(carry[0])
        return new, jnp.any(new != carry[0])

    return jax.lax.while_loop(lambda carry: carry[1], again, (guess, jnp.asarray(True)))[0]
