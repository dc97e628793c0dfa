"""Recurrences over the dates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.trees import Array

_RADIX = 8


def discounted(
    inputs: Float[Array, "N *each"], factor: Float[Array, "*#each"], since_start: Int[Array, "N"] | None = None
) -> Float[Array, "N *each"]:
    """out_t = inputs_t + factor × out_{t−1}, for |factor| ≤ 1. It starts afresh where `since_start` is zero."""
    since_start = None if since_start is None else since_start.reshape(-1, *(1,) * (inputs.ndim - 1))
    return by_platform(inputs, factor, since_start, cpu=_date_by_date, gpu=_by_widening)


def _carried(last: Array, since_start: Array | None) -> Array:
    return last if since_start is None else jnp.where(since_start > 0, last, 0)


def _date_by_date(inputs: Array, factor: Array, since_start: Array | None) -> Array:
    def step(last: Array, date: tuple[Array, Array | None]) -> tuple[Array, Array]:
        own, since = date
        last = own + factor * _carried(last, since)
        return last, last

    return jax.lax.scan(step, jnp.zeros_like(inputs[0]), (inputs, since_start))[1]


def _by_widening(sums: Array, factor: Array, since_start: Array | None) -> Array:
    """Each pass joins eight neighbouring sums, so that each covers eight times as many dates."""

    def earlier(sums: Array, lag: int) -> Array:
        shifted = jnp.concatenate([jnp.zeros_like(sums[:lag]), sums[:-lag]])
        return shifted if since_start is None else jnp.where(since_start >= lag, shifted, 0)

    reach = 1
    while reach < len(sums):
        lags = range(reach, min(_RADIX * reach, len(sums)), reach)
        sums = sums + sum(factor**power * earlier(sums, lag) for power, lag in enumerate(lags, 1))
        factor, reach = factor**_RADIX, reach * _RADIX
    return sums


def regression_on_discounted(
    inputs_at: Callable[[Any], Float[Array, "K d"]],
    dated: Any,
    factor: Float[Array, "#K 1"],
    since_start: Int[Array, "N"] | None,
    weights: Float[Array, "N K"],
    scores: Float[Array, "N"],
) -> tuple[Float[Array, "K d"], Float[Array, "K d d"]]:
    """Σ x_t score_t and Σ x_t x_t', where x_t is weight_t times the `discounted` sum of `inputs_at(dated_t)`."""

    def products(columns: Float[Array, "K d"], score: Array | float) -> tuple[Array, Array]:
        return columns * score, columns[:, :, None] * columns[:, None]

    def all_at_once() -> tuple[Array, Array]:
        columns = discounted(jax.vmap(inputs_at)(dated), factor, since_start) * weights[..., None]
        return jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(products)(columns, scores))

    def date_by_date() -> tuple[Array, Array]:
        """No x_t is stored, which would take longer than the arithmetic."""

        def step(carry: tuple, date: tuple) -> tuple[tuple, None]:
            (last, sums), (own, since, weight, score) = carry, date
            last = inputs_at(own) + factor * _carried(last, since)
            return (last, jax.tree.map(jnp.add, sums, products(last * weight[:, None], score))), None

        zero = jnp.zeros_like(inputs_at(jax.tree.map(lambda values: values[0], dated)))
        return jax.lax.scan(step, (zero, products(zero, 0.0)), (dated, since_start, weights, scores))[0][1]

    return by_platform(cpu=date_by_date, gpu=all_at_once)


def settled(update: Callable[[Int[Array, "N"]], Int[Array, "N"]], guess: Int[Array, "N"]) -> Int[Array, "N"]:
    """The fixed point of an update in which each date depends only on those to one side of it.

    That is the result of a loop over the dates. Each pass settles at least one more date, and as a rule most of them.
    """

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        new = update(carry[0])
        return new, jnp.any(new != carry[0])

    return jax.lax.while_loop(lambda carry: carry[1], again, (guess, jnp.asarray(True)))[0]
