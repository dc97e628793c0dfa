"""Linear recursions over the dates whose coefficients change with the date."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import total
from jaxms.backend.trees import Array, select
from jaxms.numerics import linalg


def prefixes(join: Callable[[Any, Any], Any], elements: Any) -> Any:
    """Each date's element joined to all the earlier ones, in passes that each double the reach.

    `lax.associative_scan` does less arithmetic, but compiles `join` twice for each pass, which takes minutes.
    """
    dates = jnp.arange(len(jax.tree.leaves(elements)[0]))

    def double(number: Array, own: Any) -> Any:
        reach = 1 << number
        joined = jax.vmap(join)(jax.tree.map(lambda values: values[jnp.maximum(dates - reach, 0)], own), own)
        return jax.vmap(select)(dates >= reach, joined, own)

    return jax.lax.fori_loop(0, (len(dates) - 1).bit_length(), double, elements)


def affine(
    step: Callable[[Array, Any], tuple[Array, Any]], first: Float[Array, "m"], dated: Any, *, reverse: bool = False
) -> Any:
    """The results of a scan whose next carry is an affine function of the last. A GPU takes all the dates at once."""

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return linalg.product(later[0], earlier[0]), linalg.apply(later[0], earlier[1]) + later[1]

    def as_matrix_and_shift(row: Any) -> tuple[Array, Array]:
        return jax.jacfwd(lambda carry: (step(carry, row)[0],) * 2, has_aux=True)(jnp.zeros_like(first))

    def all_at_once() -> Any:
        order = slice(None, None, -1 if reverse else 1)
        matrices, shifts = prefixes(compose, tuple(own[order] for own in jax.vmap(as_matrix_and_shift)(dated)))
        before = jnp.concatenate([first[None], (linalg.apply(matrices, first) + shifts)[:-1]])
        return jax.vmap(step)(before[order], dated)[1]

    return by_platform(cpu=lambda: jax.lax.scan(step, first, dated, reverse=reverse)[1], gpu=all_at_once)


def banded_gaussian(
    bands: Float[Array, "N width"], shift: Float[Array, "N"], noise: Float[Array, "N"]
) -> Float[Array, "N"]:
    """Q⁻¹ shift, plus a draw from N(0, Q⁻¹) if the `noise` is standard normal. bands[t, j] is Q[t + j, t]."""
    width = bands.shape[1]
    if width == 1:
        return shift / bands[:, 0] + noise * jax.lax.rsqrt(bands[:, 0])

    def eliminate(carry: tuple[Array, Array], inputs: tuple[Array, Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        """The carry is what earlier rows have taken off the next few rows and their shifts."""
        (taken, taken_off_shifts), (band, own, z) = carry, inputs
        column, own = band - jnp.pad(taken[0], (0, 1)), own - taken_off_shifts[0]
        inverse = 1 / column[0]
        weights = column[1:] * inverse
        taken = jnp.pad(taken[1:, 1:], (0, 1)) + weights[:, None] * column[1:]
        carry = taken, jnp.pad(taken_off_shifts[1:], (0, 1)) + weights * own
        return carry, (weights, own * inverse + z * jnp.sqrt(inverse))

    def substitute(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        value = inputs[1] - total(inputs[0] * later)
        return jnp.concatenate([value[None], later[:-1]]), value

    nothing = jnp.zeros((width - 1, width - 1), shift.dtype)
    rows = jax.lax.scan(eliminate, (nothing, nothing[0]), (bands, shift, noise))[1]
    return jax.lax.scan(substitute, nothing[0], rows, reverse=True)[1]
