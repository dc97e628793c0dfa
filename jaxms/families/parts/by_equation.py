"""The coefficients of a large VAR, one equation at a time given the others (Carriero and others, 2022).

With W = Ω⁻¹, row i of B has the precision W_ii Z'Z, and the shift Σ_j W_ij (y_j − Z b_j)'Z + W_ii b_i'Z'Z. That takes
n small factorisations in place of one that is n times as wide, but mixes slowly if the errors are almost collinear.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxms.backend.reductions import total
from jaxms.backend.trees import Array, Key
from jaxms.families.parts.linear import LinearEquation
from jaxms.numerics import linalg, random, steps
from jaxms.parameters.state import State


def draw_by_equation(equation: LinearEquation, key: Key, state: State) -> tuple[State, float]:
    """For one season, and a prior with no bounds or fixed values, which then ties no equation to another."""
    prior, moments, (n, d) = equation.coefficients.given(state.params), state.statistics, equation.reference.shape
    index = np.broadcast_to(equation.arranged(np, prior.positions, -1)[0], (equation.regimes, n, d))
    own = np.array([np.unique(index[:, i]) for i in range(n)])  # each equation's free coordinates
    places = np.searchsorted(own[0], index[:, 0])  # of each regime's coefficients among those, alike in all equations
    whitener = linalg.inverse_lower(equation.roots(state.params)[0])
    inverse = jnp.broadcast_to(linalg.product(whitener.mT, whitener), (equation.regimes, n, n))
    zz, rz = moments.zz[0], moments.rz[0]
    selection = (places[..., None] == np.arange(own.shape[1])).astype(float)
    sources, inside = selection.argmax(axis=1), selection.any(axis=1)
    spread_zz = jnp.stack(
        [jnp.where(has & has[:, None], z[at][:, at], 0) for z, at, has in zip(zz, sources, inside, strict=True)]
    )

    def update(matrices: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        key, is_own, weights, prior_precision, prior_shift = inputs
        own_weight = total(jnp.where(is_own, weights, 0), 1)
        others = jnp.where(is_own[:, None], 0, matrices)
        pull = total(weights[..., None] * (equation.reference - others), 1)
        shifts = total(weights[..., None] * rz, 1) + linalg.apply(zz, pull)
        precision = prior_precision + total(own_weight[:, None, None] * spread_zz)
        drawn = steps.gaussian(key, precision, prior_shift + shifts.ravel() @ selection.reshape(shifts.size, -1))
        return jnp.where(is_own[:, None], drawn[places][:, None], matrices), drawn

    precisions = jnp.asarray(prior.precision)[own[:, :, None], own[:, None]]
    shifts = jnp.asarray(prior.shift)[own]
    inputs = (random.split(key, n), np.eye(n, dtype=bool), jnp.moveaxis(inverse, 1, 0), precisions, shifts)
    start = jnp.broadcast_to(equation.matrices(state.params)[0], index.shape)
    drawn = jax.lax.scan(update, start, inputs)[1]
    return state.having(**prior.unpack(drawn.ravel()[np.argsort(own.ravel())])), 1.0
