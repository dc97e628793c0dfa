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


def _earlier(values: Array, lag: int) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[:lag]), values[:-lag]])


def _by_widening(sums: Array, factor: Array, since_start: Array | None) -> Array:
    """Each pass joins eight neighbouring sums, so that each covers eight times as many dates."""

    def earlier(sums: Array, lag: int) -> Array:
        shifted = _earlier(sums, lag)
        return shifted if since_start is None else jnp.where(since_start >= lag, shifted, 0)

    reach = 1
    while reach < len(sums):
        lags = range(reach, min(_RADIX * reach, len(sums)), reach)
        sums = sums + sum(factor**power * earlier(sums, lag) for power, lag in enumerate(lags, 1))
        factor, reach = factor**_RADIX, reach * _RADIX
    return sums


def _by_widening_dated(sums: Array, factors: Array) -> Array:
    """With a factor for each date."""
    reach = 1
    while reach < len(sums):
        wider, product = sums, factors
        for lag in range(reach, min(_RADIX * reach, len(sums)), reach):
            wider, product = wider + product * _earlier(sums, lag), product * _earlier(factors, lag)
        sums, factors, reach = wider, product, reach * _RADIX
    return sums


def regression_on_discounted(
    terms_at: Callable[[Any], tuple[Float[Array, "K d"], Float[Array, "K"], Float[Array, "K"]]],
    dated: Any,
    scores: Float[Array, "N"],
) -> tuple[Float[Array, "K d"], Float[Array, "K d d"]]:
    """Σ x_t score_t and Σ x_t x_t', for x_t = weight_t u_t and u_t = inputs_t + factor_t u_{t−1}.

    `terms_at(dated_t)` gives the inputs, the factor and the weight.
    """

    def products(sums: Float[Array, "K d"], weight: Float[Array, "K"], score: Array | float) -> tuple[Array, Array]:
        columns = sums * weight[:, None]
        return columns * score, columns[:, :, None] * columns[:, None]

    def all_at_once() -> tuple[Array, Array]:
        inputs, factors, weights = jax.vmap(terms_at)(dated)
        sums = _by_widening_dated(inputs, factors[..., None])
        return jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(products)(sums, weights, scores))

    def date_by_date() -> tuple[Array, Array]:
        """No x_t is stored, which would take longer than the arithmetic."""

        def step(carry: tuple, date: tuple) -> tuple[tuple, None]:
            (last, totals), (inputs, factor, weight) = carry, terms_at(date[0])
            last = inputs + factor[:, None] * last
            return (last, jax.tree.map(jnp.add, totals, products(last, weight, date[1]))), None

        zero = jnp.zeros_like(terms_at(jax.tree.map(lambda values: values[0], dated))[0])
        return jax.lax.scan(step, (zero, products(zero, zero[:, 0], 0.0)), (dated, scores))[0][1]

    return by_platform(cpu=date_by_date, gpu=all_at_once)


def settled(update: Callable[[Int[Array, "N"]], Int[Array, "N"]], guess: Int[Array, "N"]) -> Int[Array, "N"]:
    """The fixed point of an update in which each date depends only on those to one side of it.

    That is the result of a loop over the dates. Each pass settles at least one more date, and as a rule most of them.
    """

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        new = update(carry[0])
        return new, jnp.any(new != carry[0])

    return jax.lax.while_loop(lambda carry: carry[1], again, (guess, jnp.asarray(True)))[0]
