"""A Metropolis step that follows the curvature of the density, and so needs no tuning."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxms.backend.trees import Array, Key
from jaxms.numerics import linalg, random

_TAILS = 8  # degrees of freedom of the proposal; even, so that its scale is a log of uniforms
_SHORTEST = 0.01


class Expansion(NamedTuple):
    """Of G independent log densities, each around its own point."""

    log_density: Float[Array, "G"]
    gradient: Float[Array, "G d"]
    curvature: Float[Array, "G d d"]  # any positive definite stand-in for minus the Hessian


def newton_step(
    key: Key, expand: Callable[[Float[Array, "G d"]], Expansion], current: Float[Array, "G d"], shortened: float
) -> tuple[Float[Array, "G d"], Float[Array, ""]]:
    """A reversible step after Gamerman (1997), and the share of the G proposals that were accepted.

    With gradient g and curvature C it proposes x + λ C⁻¹g + √(λ (2 − λ)) C^−½ t, which for normal t would keep a
    normal density. λ is one, but for a share of `shortened` steps: whole ones overshoot far from the mode.
    """
    groups, size = current.shape
    u = random.uniform(key, (size + _TAILS // 2 + 2, groups))
    length = (_SHORTEST ** jnp.maximum(1 - u[-2] / shortened, 0))[:, None]
    spread = jnp.sqrt(length * (2 - length))
    chi_square = -2 * jnp.log(jnp.prod(u[size:-2], axis=0))
    noise = spread * (random.normal_quantile(u[:size]) * jnp.sqrt(_TAILS / chi_square)).T

    def visit(x: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        here = expand(x)
        root = linalg.cholesky(here.curvature)
        drift = length * linalg.solve_lower(root, here.gradient)  # like the noise, it is in whitened coordinates
        following = x + linalg.solve_lower(root, drift + noise, transposed=True)
        return following, (x, here.log_density, here.gradient, root, drift)

    # The current point and then the proposal, so that the expansion is compiled once.
    points, log_densities, gradients, roots, drifts = jax.lax.scan(visit, current, length=2)[1]
    offsets = (linalg.apply(roots.mT, points[::-1] - points) - drifts) / spread
    log_proposal = linalg.log_diagonal(roots) - (_TAILS + size) / 2 * jnp.log1p(linalg.squared_norm(offsets) / _TAILS)
    accept = jnp.log(u[-1]) < (log_densities[1] + log_proposal[1]) - (log_densities[0] + log_proposal[0])
    failed = jnp.isnan(log_densities[0]).any() | jnp.isnan(gradients[0]).any()
    return jnp.where(accept[:, None], points[1], current), jnp.where(failed, jnp.nan, jnp.mean(accept, dtype=float))
