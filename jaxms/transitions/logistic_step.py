"""The Metropolis step of multinomial logit transitions, for all the rows of the matrix at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.kernels import kept
from jaxms.backend.reductions import largest, pick, total
from jaxms.backend.trees import Array, Key
from jaxms.hmm.statistics import sums_by_cell
from jaxms.numerics import linalg, random

_TAILS = 8  # degrees of freedom of the proposal; even, so that its scale is a log of uniforms
_RANDOM_WALKS = 0.15  # their share of the proposals. Far from the mode, Newton steps overshoot and are rejected.


class Rows(NamedTuple):
    """Row i has coefficients x for its K − 1 moves to other regimes, and the prior exp(shift'x − x'precision x / 2)."""

    design: Float[Array, "N Q"]
    present: Bool[Array, "N"]
    precision: Float[Array, "K d d"]
    shift: Float[Array, "K d"]


class _Expansion(NamedTuple):
    log_density: Float[Array, "K"]
    newton_step: Float[Array, "K d"]
    root: Float[Array, "K d d"]  # of the curvature


def _expand(rows: Rows, path: Int[Array, "N"], x: Float[Array, "K d"]) -> _Expansion:
    """Each date bears only on the row of the regime before it, so one pass over the dates serves all the rows."""
    regimes, size = x.shape
    others, design, origin = regimes - 1, rows.design[1:], path[:-1]
    own = pick(kept(x).reshape(regimes, others, -1, 1), origin)
    logits = kept(total(own * design.T, 1))
    arrived = (path[1:] != origin) & (path[1:] - (path[1:] > origin) == jnp.arange(others, dtype=path.dtype)[:, None])
    top = jnp.maximum(largest(logits), 0)
    odds = kept(jnp.exp(jnp.concatenate([-top[None], logits - top])))
    chances = kept(odds[1:] / total(odds))
    log_chance = total(jnp.where(arrived, logits, 0)) - top - jnp.log(total(odds))

    def summed(values: Array, weights: Array) -> Array:
        return sums_by_cell(origin, None, values * rows.present[1:, None], regimes, 1, weights)[0]

    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    spreads = {
        (i, j): summed(products, chances[i] * ((i == j) - chances[j])) for i in range(others) for j in range(i + 1)
    }
    blocks = jnp.array([[spreads[max(i, j), min(i, j)] for j in range(others)] for i in range(others)])
    curvature = blocks.reshape(others, others, regimes, *design.shape[1:] * 2).transpose(2, 0, 3, 1, 4)
    gradient = jnp.concatenate([summed(design, arrived[i] - chances[i]) for i in range(others)], axis=1)
    pull = linalg.apply(rows.precision, x)
    root = linalg.cholesky(curvature.reshape(regimes, size, size) + rows.precision)
    step = linalg.solve_lower(root, linalg.solve_lower(root, gradient + rows.shift - pull), transposed=True)
    log_density = summed(jnp.ones((len(design), 1)), log_chance)[:, 0] + total(x * (rows.shift - pull / 2), 1)
    return _Expansion(log_density, step, root)


def update_rows(
    key: Key, rows: Rows, path: Int[Array, "N"], current: Float[Array, "K d"]
) -> tuple[Float[Array, "K d"], Float[Array, ""]]:
    """A reversible step, after Gamerman (1997): a t proposal one Newton step away, scaled by the curvature."""
    regimes, size = current.shape
    u = random.uniform(key, (size + _TAILS // 2 + 2, regimes))
    chi_square = -2 * jnp.log(jnp.prod(u[size:-2], axis=0))
    noise = (random.normal_quantile(u[:size]) * jnp.sqrt(_TAILS / chi_square)).T
    newton = (u[-2] > _RANDOM_WALKS)[:, None]

    def visit(x: Array, _: None) -> tuple[Array, tuple[Array, _Expansion]]:
        here = _expand(rows, path, x)
        return x + newton * here.newton_step + linalg.solve_lower(here.root, noise, transposed=True), (x, here)

    points, at = jax.lax.scan(visit, current, length=2)[1]  # the current point and then the proposal, compiled once
    offsets = linalg.apply(at.root.mT, points[::-1] - points - newton * at.newton_step)
    log_proposal = linalg.log_diagonal(at.root) - (_TAILS + size) / 2 * jnp.log1p(linalg.squared_norm(offsets) / _TAILS)
    old, new = at.log_density + log_proposal
    accept = jnp.log(u[-1]) < new - old
    return jnp.where(accept[:, None], points[1], current), jnp.where(
        jnp.isnan(old).any(), np.nan, jnp.mean(accept, dtype=float)
    )
