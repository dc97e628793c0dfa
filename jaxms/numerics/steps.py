"""Markov chain steps that leave a given law invariant, each with a bounded amount of work."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxms.backend.platforms import by_platform
from jaxms.backend.trees import Array, Key, Tree, select
from jaxms.numerics import linalg, random

_OVERRELAXATION = -0.6  # nearer −1, the spread would mix slowly where the mean already mixes well
_SHRINKAGES = 60  # each halves the interval on average, so the cap is reached only at the float's resolution
_SHRINKAGES_AT_ONCE = 16  # on a GPU. A step that needs more stays put, which keeps the law too.


def metropolis(key: Key, log_ratio: Float[Array, ""], proposed: Tree, current: Tree) -> tuple[Tree, Float[Array, ""]]:
    """The next value, and 1 if it is the proposal, 0 if not, or NaN if the ratio could not be computed."""
    accept = jnp.log(random.uniform(key)) < log_ratio
    return select(accept, proposed, current), jnp.where(jnp.isnan(log_ratio), jnp.nan, accept.astype(float))


def slice_step(
    key: Key,
    log_density: Callable[[Float[Array, ""]], Float[Array, ""]],
    current: Float[Array, ""],
    width: Float[Array, ""] | float,
    lower: Float[Array, ""] | float = -jnp.inf,
    upper: Float[Array, ""] | float = jnp.inf,
) -> Float[Array, ""]:
    """Neal's (2003) slice sampler on (lower, upper), shrinking a window that is laid at random over the point.

    `width` must not depend on `current`.
    """
    u = random.uniform(key, (_SHRINKAGES + 2,))
    start = current - width * u[-2]
    window = (jnp.maximum(start, lower), jnp.minimum(start + width, upper))

    def shrunk(left: Array, right: Array, share: Array) -> tuple[Array, Array, Array]:
        """A point in the window, and the window that is left if it is rejected."""
        point = left + share * (right - left)
        return point, jnp.where(point < current, point, left), jnp.where(point < current, right, point)

    def in_turn() -> tuple[Array, Array]:
        height = log_density(current) + jnp.log(u[-1])

        def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, _, _, left, right = carry
            point, left, right = shrunk(left, right, u[count])
            return count + 1, log_density(point) > height, point, left, right

        first = (jnp.int32(0), jnp.asarray(False), current, *window)
        _, found, point, _, _ = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[0] < _SHRINKAGES), shrink, first)
        return height, jnp.where(found, point, current)

    def at_once() -> tuple[Array, Array]:
        """The points that would be tried do not depend on the density."""
        points, (left, right) = [current], window
        for share in u[:_SHRINKAGES_AT_ONCE]:
            point, left, right = shrunk(left, right, share)
            points.append(point)
        values = jax.vmap(log_density)(jnp.stack(points))
        height, chosen = values[0] + jnp.log(u[-1]), current
        for point, value in reversed(list(zip(points[1:], values[1:], strict=True))):
            chosen = jnp.where(value > height, point, chosen)
        return height, chosen

    height, point = by_platform(cpu=in_turn, gpu=at_once)
    return jnp.where(jnp.isnan(height), jnp.nan, point)


def overrelaxed_log_gamma(
    key: Key, shape: Float[Array, "..."], current: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, ""]]:
    """A reversible step for logs of Gamma(shape, 1) variables that tends to cross the mean, and its acceptance rate.

    With d = shape − 1/3, z = (g / d)^(1/3) − 1 is almost N(0, 1 / 9d). The current z and that of a fresh draw are
    reflected together into (ρ z + √(1 − ρ²) z', √(1 − ρ²) z − ρ z'), under a Metropolis test. Outside a disc, which
    that map keeps, they are swapped instead, so that a chain far from the mean gets the fresh draw.
    """
    first, second = random.split(key)
    fresh, d = random.log_gamma(first, shape), jnp.maximum(shape, 1) - 1 / 3
    old, new = (jnp.expm1((value - jnp.log(d)) / 3) for value in (current, fresh))
    near = (shape > 1) & (old**2 + new**2 < jnp.minimum(0.25, 3 / d))
    rest = math.sqrt(1 - _OVERRELAXATION**2)
    moved, spare = _OVERRELAXATION * old + rest * new, rest * old - _OVERRELAXATION * new

    def log_density(z: Array) -> Array:
        return d * (3 * jnp.log1p(z) - z * (3 + z * (3 + z)))

    log_ratio = log_density(moved) + log_density(spare) - log_density(old) - log_density(new)
    accept = jnp.log(random.uniform(second, shape.shape)) < log_ratio
    reflected = jnp.where(accept, jnp.log(d) + 3 * jnp.log1p(moved), current)
    return jnp.where(near, reflected, fresh), jnp.mean((accept | ~near).astype(d.dtype))


def overrelaxed_inverse_wishart(
    key: Key, df: Float[Array, "K"], scale: Float[Array, "K n n"], current: Float[Array, "K n n"]
) -> tuple[Float[Array, "K n n"], Float[Array, ""]]:
    """The same for Ω = L (B B')⁻¹ L', where L L' = `scale`. Bartlett's B has independent normal and chi entries."""
    (first, second), size, root = random.split(key), scale.shape[-1], linalg.cholesky(scale)
    whitened = linalg.product(linalg.inverse_lower(linalg.cholesky(current)), root)
    bartlett = linalg.cholesky(linalg.product(whitened.mT, whitened))
    log_gammas = 2 * jnp.log(jnp.diagonal(bartlett, axis1=-2, axis2=-1)) - math.log(2)
    log_gammas, accepted = overrelaxed_log_gamma(first, (df[:, None] - jnp.arange(size)) / 2, log_gammas)
    normals = _OVERRELAXATION * bartlett + math.sqrt(1 - _OVERRELAXATION**2) * random.normal(second, scale.shape)
    bartlett = jnp.tril(normals, -1) + jnp.exp((log_gammas + math.log(2)) / 2)[..., None] * jnp.eye(size)
    half = linalg.solve_lower(bartlett[..., None, :, :], root)
    return linalg.product(half, half.mT), accepted


def gaussian(key: Key, precision: Float[Array, "*batch d d"], shift: Float[Array, "*batch d"]) -> Array:
    """A draw with density ∝ exp(−x'Qx/2 + b'x), for Q = `precision` and b = `shift`."""
    root = linalg.cholesky(precision)
    return linalg.solve_lower(root, linalg.solve_lower(root, shift) + random.normal(key, shift.shape), transposed=True)


def truncated_gaussian(
    key: Key,
    precision: Float[Array, "d d"],
    shift: Float[Array, "d"],
    rows: Float[Array, "m d"],
    bounds: Float[Array, "m"],
    current: Float[Array, "d"],
) -> Float[Array, "d"]:
    """`gaussian` on the region rows @ x > bounds.

    The constrained combinations z = rows @ x are drawn first, with the rest of x integrated out, and then x given z.
    With one constraint that is an independent draw. With more it is one Gibbs pass over z, from `current`.
    """
    first, second = random.split(key)
    root = linalg.cholesky(precision)
    whitened = linalg.solve_lower(root, rows)
    center = linalg.solve_lower(root, shift)
    inverse_root = linalg.inverse_lower(linalg.cholesky(linalg.product(whitened, whitened.T)))
    z_precision, z_mean = linalg.product(inverse_root.T, inverse_root), linalg.apply(whitened, center)
    u = random.uniform(first, bounds.shape)

    def update(i: Array, z: Array) -> Array:
        sd = jax.lax.rsqrt(z_precision[i, i])
        mean = z[i] - jnp.sum(z_precision[i] * (z - z_mean)) * sd * sd
        return z.at[i].set(bounds[i] + sd * random.normal_excess(u[i], (bounds[i] - mean) / sd))

    z = jax.lax.fori_loop(0, len(bounds), update, linalg.apply(rows, current))
    free = center + random.normal(second, shift.shape)
    pull = linalg.apply(whitened.T, linalg.apply(z_precision, z - linalg.apply(whitened, free)))
    return linalg.solve_lower(root, free + pull, transposed=True)


def tilted_gaussian(
    key: Key,
    precision: Float[Array, "d d"],
    shift: Float[Array, "d"],
    log_tilt: Callable[[Float[Array, "d"]], Float[Array, ""]],
    current: Float[Array, "d"],
    attempts: int = 2,
) -> tuple[Float[Array, "d"], Float[Array, ""]]:
    """Reversible Metropolis steps for `gaussian` times exp(`log_tilt`), and the share that were accepted.

    Most proposals are independent draws from the Gaussian. The others are autoregressive steps of random length that
    also preserve it, and keep the chain moving when the tilt cuts off nearly all of the Gaussian's mass.
    """
    first, second = random.split(key)
    root = linalg.cholesky(precision)
    mean = linalg.solve_lower(root, linalg.solve_lower(root, shift), transposed=True)
    noise = linalg.solve_lower(root, random.normal(first, (attempts + 1, len(shift))), transposed=True)
    u = random.uniform(second, (2, attempts + 1))
    # The first pass, of length zero, only evaluates the tilt at the current point, so that it is compiled once.
    lengths = jnp.minimum(1, 10 ** (5 * u[0] - 2)).at[0].set(0)

    def proposal(x: Array, length: Array, step: Array) -> Array:
        return x + (jnp.sqrt(1 - length * length) - 1) * (x - mean) + length * step

    def in_turn() -> tuple[Array, Array]:
        def attempt(carry: tuple[Array, Array], draws: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (x, tilt), (length, step, log_u) = carry, draws
            proposed = proposal(x, length, step)
            new_tilt = log_tilt(proposed)
            accept = log_u < new_tilt - tilt
            return select(accept, (proposed, new_tilt), carry), accept

        start = (current, jnp.full((), -jnp.inf, current.dtype))
        (x, _), accepted = jax.lax.scan(attempt, start, (lengths, noise, jnp.log(u[1])))
        return x, accepted[1:]

    def at_once() -> tuple[Array, Array]:
        """Weighs every point that the attempts could reach. The bits of a point's number say which were accepted."""
        points = current[None]
        for length, step in zip(lengths[1:], noise[1:], strict=True):
            points = jnp.concatenate([points, proposal(points, length, step)])
        tilts, place, accepted = jax.vmap(log_tilt)(points), jnp.int32(0), []
        for bit, log_u in enumerate(jnp.log(u[1, 1:])):
            here = jnp.nan_to_num(tilts[place], nan=-jnp.inf, neginf=-jnp.inf)
            accepted.append(log_u < tilts[place + 2**bit] - here)
            place = jnp.where(accepted[-1], place + 2**bit, place)
        return points[place], jnp.stack(accepted)

    x, accepted = by_platform(cpu=in_turn, gpu=at_once)
    return x, jnp.where(jnp.all(jnp.isfinite(mean)), jnp.mean(accepted.astype(x.dtype)), jnp.nan)
