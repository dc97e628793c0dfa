"""The Gibbs steps of a structural VAR, given its path. Their cost grows with the number of equations.

All are reversible, and any that can change the labels of regimes or shocks treats those alike.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxms.backend.reductions import pick, total
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.families.parts.structural_priors import EquationPrior, RelativeVariances, mixed, scaled
from jaxms.families.parts.structure import Structure
from jaxms.families.parts.variances import collapse
from jaxms.numerics import linalg, random, steps
from jaxms.parameters.ordering import ranks_of

_LEAST_COUNT = 1e-3  # added where counts only weight a proposal, so that an empty regime has one too


def inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    whitener = linalg.inverse_lower(linalg.cholesky(linalg.product(matrix.mT, matrix)))
    return linalg.product(whitener.mT, linalg.product(whitener, matrix.mT))


def _unit(vector: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    return vector * jax.lax.rsqrt(linalg.squared_norm(vector))[..., None]


def _dot(first: Float[Array, "*#batch n"], second: Float[Array, "*#batch n"]) -> Float[Array, "*batch"]:
    return jnp.sum(first * second, axis=-1)


def _noise(key: Key, free: Bool[np.ndarray, "*batch n"], counts: Float[Array, "*batch"]) -> tuple[Array, Array]:
    """Normal draws for the free entries, and draws with the density ∝ x^count exp(−x² / 2)."""
    first, second = random.split(key)
    lengths = jnp.exp((random.log_gamma(first, (counts + 1) / 2) + math.log(2)) / 2)
    return jnp.where(free, random.normal(second, free.shape), 0), lengths


def _along(direction: Float[Array, "*batch n"], normals: Float[Array, "*batch n"], lengths: Array) -> Array:
    """Waggoner and Zha's draw from |b'direction|^count exp(−|b|² / 2), which is normal at right angles to it."""
    return normals + direction * (lengths - _dot(direction, normals))[..., None]


def _triangular_rows(
    key: Key, structure: Structure, roots: Float[Array, "versions n n"], counts: Float[Array, "cells"]
) -> Float[Array, "versions n"]:
    """det A is the product of its diagonal, so the rows are independent."""
    owners = structure.equations
    equations = owners.places[1]
    dates = linalg.apply((owners.versions.T[equations] == np.arange(len(equations))[:, None]) * 1.0, counts)
    direction = _unit(linalg.solve_lower(roots, jnp.eye(len(structure.free))[equations]))
    return linalg.solve_lower(roots, _along(direction, *_noise(key, structure.mask[equations], dates)), transposed=True)


def _simultaneous_rows(
    key: Key,
    structure: Structure,
    roots: Float[Array, "versions n n"],
    counts: Float[Array, "cells"],
    current: Float[Array, "cells n n"],
) -> tuple[Float[Array, "cells n n"], Float[Array, ""]]:
    """Each equation given the others, there and back, from Π_k |det A_k|^count_k exp(−|root' a|² / 2).

    A determinant is a'w, for a column w of A⁻¹. If other equations switch where this one does not, w differs between
    its cells. The draw for their mean direction is then a proposal; otherwise it is exact, and always accepted.
    """
    n, (first, second) = len(structure.free), random.split(key)
    order = np.abs(np.arange(1 - n, n))
    versions = structure.equations.versions.T[order]
    alike = versions[:, :, None] == versions[:, None]
    leaders = (np.arange(len(order))[:, None], alike.argmax(axis=2))  # cells that share a version share its draws
    free = np.broadcast_to(structure.mask[order][:, None], (*versions.shape, n))
    dates = linalg.apply(alike * 1.0, counts)
    draws = [own[leaders] for own in (*_noise(first, free, dates), random.uniform(second, versions.shape))]

    def update(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (matrices, inverses), (is_own, free, alike, root, dates, normals, lengths, u) = carry, inputs
        row, column = _dot(matrices.mT, is_own), _dot(inverses, is_own)
        whitened = linalg.solve_lower(root, jnp.where(free, column, 0))

        def mean_direction(determinants: Array) -> Array:
            return _unit(linalg.product(alike * (counts + _LEAST_COUNT) / determinants, whitened))

        drawn = _along(mean_direction(jnp.ones(len(counts))), normals, lengths)
        ratios = _dot(drawn, whitened)  # of the new determinants to the old
        back = _dot(linalg.apply(root.mT, row), mean_direction(ratios))
        log_ratio = linalg.apply(alike, counts * jnp.log(jnp.abs(ratios))) + dates * jnp.log(jnp.abs(back) / lengths)
        accept = jnp.log(u) < log_ratio
        new = jnp.where(accept[:, None], linalg.solve_lower(root, drawn, transposed=True), row)
        change = linalg.apply(inverses.mT, new - row) / jnp.where(accept, ratios, 1)[:, None]
        carry = (jnp.where(is_own[:, None] > 0, new[:, None], matrices), inverses - column[..., None] * change[:, None])
        return carry, jnp.where(jnp.isnan(log_ratio), jnp.nan, accept).mean()

    inputs = (jnp.eye(n)[order], free, jnp.asarray(alike, float), roots[versions], dates, *draws)
    (matrices, _), accepted = jax.lax.scan(update, (current, inverse(current)), inputs)
    return matrices, accepted.mean()


def draw_equations(
    key: Key,
    prior: EquationPrior,
    params: Params,
    counts: Float[Array, "K"],
    crosses: Float[Array, "K D D"],
    variances: Float[Array, "#K n"],
) -> tuple[Params, Float[Array, ""]]:
    """The contemporaneous coefficients with the others integrated out, and then the others.

    `crosses` are each regime's sums of products of the regressors and the least-squares residuals.
    """
    structure, (first, second), d = prior.structure, random.split(key), prior.least_squares.shape[1]
    owners, free = structure.equations, prior.free
    equations = owners.places[1]
    inside = owners.versions[:, equations] == np.arange(len(equations))
    weights = jnp.broadcast_to(inside / variances[:, equations], (len(crosses), len(equations)))
    root = linalg.cholesky(prior.precision(params) + total(weights[..., None, None] * crosses[:, None]))
    marginal = linalg.product(root[:, d:, d:], root[:, d:, d:].mT)
    roots = linalg.cholesky(jnp.where(free[:, None] & free[..., None], marginal, jnp.eye(free.shape[1])))
    counts, current = collapse(counts, owners.own.shape[:1]), params["contemporaneous"]
    if structure.triangular:
        a, accepted = _triangular_rows(first, structure, roots, counts), jnp.ones(())
    else:
        drawn, accepted = _simultaneous_rows(first, structure, roots, counts, current)
        in_order = prior.in_order_of_reference({"contemporaneous": drawn})
        a, accepted = jnp.where(in_order, drawn, current)[owners.places], accepted * in_order
    pull = linalg.apply(root[:, d:, :d].mT, a) + random.normal(second, (len(a), d))
    return prior.signed(prior.from_versions(linalg.solve_lower(root[:, :d, :d], pull, transposed=True), a)), accepted


def draw_variances(
    key: Key,
    prior: EquationPrior,
    relative: RelativeVariances,
    params: Params,
    counts: Float[Array, "K"],
    squares: Float[Array, "K n"],
) -> Params:
    """A slice step on the size of each shock in each regime, which leaves its size in the others as it is.

    The variances' geometric mean stays at one, so the scale of the whole equation moves with them. Given that scale
    they could hardly move. If the precision in one of K regimes grows by e^x, the equation does by e^(x / 2K).
    """
    owners, versions = relative.owners, prior.structure.equations
    sizes, (first, second) = owners.sizes, random.split(key)
    coefficients = versions.sizes * (prior.structure.mask.sum(axis=1) + prior.least_squares.shape[1])
    penalties = linalg.apply((versions.places[1] == np.arange(len(sizes))[:, None]) * 1.0, prior.squares(params))

    def log_factor(
        key: Key, size: Array, count: Array, square: Array, penalty: Array, free: Array, share: Array
    ) -> Array:
        """`share` is that of this regime in the sum of the precisions."""

        def log_density(x: Float[Array, ""]) -> Float[Array, ""]:
            of_equation = free * x / size - penalty * jnp.exp(x / size)
            of_variances = relative.shape * (x - size * jnp.log1p(share * jnp.expm1(x)))
            return (count * x - square * jnp.exp(x) + of_equation) / 2 + of_variances

        return steps.slice_step(key, log_density, jnp.zeros(()), 8 * jax.lax.rsqrt(count / 2 + 1))

    def update(carry: tuple[Array, Array], inputs: tuple[Key, Array]) -> tuple[tuple[Array, Array], None]:
        (precisions, log_scales), (key, regime) = carry, inputs
        inside = owners.own == regime
        count, square, own = (
            total(jnp.where(inside, x, 0)) for x in (counts[:, None], precisions * squares, precisions)
        )
        terms = (count, square, penalties * jnp.exp(log_scales), coefficients * 1.0, own / total(precisions))
        x = jnp.where(regime < sizes, jax.vmap(log_factor)(random.split(key, len(sizes)), sizes * 1.0, *terms), 0)
        return (precisions * jnp.exp(jnp.where(inside, x, 0)), log_scales + x / sizes), None

    turns = (random.split(first, sizes.max()), ranks_of(random.uniform(second, (sizes.max(),))))
    logs = jnp.log(jax.lax.scan(update, (1 / params["variance"], jnp.zeros(len(sizes))), turns)[0][0])
    log_scales = total(logs)[None] / len(logs)
    return scaled(params, jnp.exp(log_scales / 2)) | {"variance": jnp.exp(log_scales - logs)}


def rotate(
    key: Key, prior: EquationPrior, params: Params, scatter: Float[Array, "K n n"]
) -> tuple[Params, Float[Array, ""]]:
    """Turns random pairs of equations in their plane, given each regime's scatter of the shocks.

    Row by row, shocks whose variances are alike would turn by about 1 / √N in a sweep. A rotation by φ changes neither
    the determinant nor the prior, and the log-likelihood is x cos 2φ + y sin 2φ, whose slices are arcs.
    """
    n, precisions = scatter.shape[-1], 1 / params["variance"]
    may_pair = prior.structure.exchangeable & ~np.eye(n, dtype=bool)
    differences = precisions[:, None] - precisions[..., None]

    def turn(carry: tuple[Array, Array], u: Float[Array, "3 n"]) -> tuple[tuple[Array, Array], None]:
        (weights, scatter), ranks = carry, ranks_of(u[0])
        pairs, sides = ranks // 2, 1.0 - 2 * (ranks % 2)
        partners, squares = may_pair & (pairs == pairs[:, None]), jnp.diagonal(scatter, axis1=1, axis2=2)
        x, y = (
            total(jnp.where(partners, total(differences * terms) / 2, 0), 1)
            for terms in ((squares[..., None] - squares[:, None]) / 2, sides[:, None] * scatter)
        )
        height, place = (pick(own[:, None], pairs) for own in u[1:])
        half_width = jnp.arccos(jnp.clip((x + jnp.log(height)) / jnp.sqrt(x * x + y * y), -1, 1))
        angles = jnp.where(partners.any(axis=1), sides * (jnp.arctan2(y, x) + (2 * place - 1) * half_width) / 2, 0)
        rotation = jnp.eye(n) * jnp.cos(angles) + partners * jnp.sin(angles)[:, None]
        scatter = linalg.product(linalg.product(rotation, scatter), rotation.T)
        return (linalg.product(rotation, weights), scatter), None

    weights = jax.lax.scan(turn, (jnp.eye(n), scatter), random.uniform(key, (n, 3, n)))[0][0]
    turned = prior.labelled(params | mixed(params, weights))
    accept = prior.in_order_of_reference(turned)
    return select(accept, turned, params), jnp.where(jnp.isnan(weights).any(), jnp.nan, accept)
