"""The Metropolis step of multinomial logit transitions, for all the rows of the matrix at once."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Real

from jaxms.backend import elementary
from jaxms.backend.hints import kept
from jaxms.backend.reductions import largest, pick, total
from jaxms.backend.trees import Array, Key
from jaxms.hmm.statistics import sums_by_cell
from jaxms.numerics import linalg
from jaxms.numerics.newton import Expansion, newton_step

_SHORTENED = 0.15


class Made(NamedTuple):
    """Moves, each with its covariates and how often it was made."""

    origin: Int[Array, "M"]
    destination: Int[Array, "M"]
    design: Float[Array, "M Q"]  # a one, and then the covariates
    counts: Real[Array, "M"] | Bool[Array, "M"]


class Rows(NamedTuple):
    """Row i has coefficients x for its K − 1 moves to other regimes, and the prior exp(shift'x − x'precision x / 2)."""

    precision: Float[Array, "K d d"]
    shift: Float[Array, "K d"]


def _expand(rows: Rows, made: Made, x: Float[Array, "K d"]) -> Expansion:
    """Each move bears only on the row of its origin, so one pass over them serves all the rows."""
    regimes, size = x.shape
    others, (origin, destination, design, counts) = regimes - 1, made
    own = pick(kept(x).reshape(regimes, others, -1, 1), origin)
    logits = kept(total(own * design.T, 1))
    place = destination - (destination > origin)  # among the other regimes
    arrived = (destination != origin) & (place == jnp.arange(others, dtype=place.dtype)[:, None])
    top = jnp.maximum(largest(logits), 0)
    if others == 1:  # one of the two exponentials is of zero
        lesser = kept(elementary.exp_of_minus(jnp.abs(logits[0])))
        odds, whole = jnp.where(logits > 0, 1, lesser), 1 + lesser
    else:
        odds = kept(jnp.exp(logits - top))
        whole = kept(jnp.exp(-top) + total(odds))
    chances = kept(odds / whole)
    log_chance = total(jnp.where(arrived, logits, 0)) - top - elementary.log(whole)

    def summed(values: Array, weights: Array) -> Array:
        return sums_by_cell(origin, None, values * counts[:, None], regimes, 1, weights)[0]

    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    spreads = {
        (i, j): summed(products, chances[i] * ((i == j) - chances[j])) for i in range(others) for j in range(i + 1)
    }
    blocks = jnp.array([[spreads[max(i, j), min(i, j)] for j in range(others)] for i in range(others)])
    curvature = blocks.reshape(others, others, regimes, *design.shape[1:] * 2).transpose(2, 0, 3, 1, 4)
    gradient = jnp.concatenate([summed(design, arrived[i] - chances[i]) for i in range(others)], axis=1)
    pull = linalg.apply(rows.precision, x)
    log_density = summed(jnp.ones((len(design), 1)), log_chance)[:, 0] + total(x * (rows.shift - pull / 2), 1)
    return Expansion(log_density, gradient + rows.shift - pull, curvature.reshape(regimes, size, size) + rows.precision)


def update_rows(
    key: Key, rows: Rows, made: Made, current: Float[Array, "K d"]
) -> tuple[Float[Array, "K d"], Float[Array, ""]]:
    return newton_step(key, functools.partial(_expand, rows, made), current, _SHORTENED)
