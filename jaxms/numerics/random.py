"""Random draws, from the bits of `generator`. Floats have JAX's default precision.

`jax.random` would serve, but its gamma and normal draws alone take seconds to compile.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Float, UInt32

from jaxms.backend import elementary
from jaxms.backend.hints import chains_last, everywhere, kept, one_kernel
from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import total
from jaxms.backend.trees import Array, Key
from jaxms.numerics import generator, linalg
from jaxms.numerics.generator import as_key as as_key
from jaxms.numerics.generator import fold_in as fold_in
from jaxms.numerics.generator import key_of as key_of
from jaxms.numerics.generator import keys_from_seed as keys_from_seed
from jaxms.numerics.generator import split as split
from jaxms.numerics.generator import words as words

_COLUMN = 16  # gamma draws that share their further candidates
_CANDIDATES = 13  # of a gamma draw on a GPU. All fail, and give NaN, with a chance under 2⁻⁵⁶.


def unit_interval(word: UInt32[Array, "..."], dtype: Any) -> Float[Array, "..."]:
    """A uniform draw strictly inside (0, 1) from one word."""
    if jnp.finfo(dtype).bits == 64:
        return (jax.lax.bitcast_convert_type(word, jnp.int32).astype(dtype) + (2.0**31 + 0.5)) * 2.0**-32
    return ((word >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def _uniforms(
    key: UInt32[Array, "2 *batch"], count: int, dtype: Any, use: Array = generator.DRAW
) -> Float[Array, "count *batch"]:
    if dtype != jnp.float64:
        return unit_interval(words(key, count, use), dtype)
    bits = generator.long_words(key, count, use) >> 12 | np.float64(1).view(np.uint64)
    return jax.lax.bitcast_convert_type(bits, dtype) - (1 - 2.0**-53)


def uniform(key: Key, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Uniform draws strictly inside (0, 1), at the full resolution of the float."""
    return kept(_uniforms(key, math.prod(shape), jnp.result_type(float))).reshape(shape)


def normal_quantile(u: Float[Array, "..."]) -> Float[Array, "..."]:
    return math.sqrt(2) * jax.lax.erf_inv(2 * u - 1)


def _box_muller(log_u: Float[Array, "..."], v: Float[Array, "..."]) -> Float[Array, "..."]:
    """A standard normal draw from two uniform ones."""
    return jnp.sqrt(-2 * log_u) * elementary.sine(math.pi * (v - 0.5))


def normal(key: Key, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    u = uniform(key, (2, *shape))
    return kept(_box_muller(jnp.log(u[0]), u[1]))


def log_gamma(key: Key, shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """Logs of Gamma(shape, 1) draws. Logs stay finite for shapes near zero."""
    shape = jnp.asarray(shape, float)
    return by_platform(key, shape.ravel(), cpu=_log_gamma, gpu=_log_gamma_at_once).reshape(shape.shape)


def _candidate(u: Float[Array, "3 ..."], c: Float[Array, "..."], d: Float[Array, "..."]) -> tuple[Array, Array]:
    """The log of a candidate over d, and a slack that is negative if it is accepted."""
    logs = kept(elementary.log(u[:2]))
    x = kept(_box_muller(logs[0], u[2]))
    step = c * x
    log_cube = kept(3 * elementary.log1p(step))
    # Written with the cube expanded, since d (1 − v) loses all its digits for large shapes.
    return log_cube, kept(logs[1] - x * x / 2 - d * (log_cube - step * (3 + step * (3 + step))))


def _accepted(shape: Array, d: Array, log_cube: Array, slack: Array) -> Array:
    """Given acceptance, exp(slack) is uniform and independent of the draw, which is what small shapes need."""
    return jnp.log(d) + log_cube + jnp.where(shape < 1, slack / shape, 0)


def _log_gamma_at_once(key: Key, shape: Float[Array, "n"]) -> Float[Array, "n"]:
    """The last accepted of a fixed number of candidates, so that the host need not watch a loop."""
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    u = _uniforms(key, 3 * _CANDIDATES * len(d), d.dtype).reshape(3, _CANDIDATES, -1)
    log_cubes, slacks = _candidate(u, jax.lax.rsqrt(9 * d), d)
    draws, draw = _accepted(shape, d, log_cubes, slacks), jnp.full_like(d, jnp.nan)
    for own, slack in zip(draws, slacks, strict=True):
        draw = jnp.where(slack < 0, own, draw)
    return jnp.where(jnp.isfinite(shape) & (shape > 0), draw, jnp.nan)


@chains_last
def _log_gamma(key: UInt32[Array, "2 *batch"], shape: Float[Array, "n *batch"]) -> Float[Array, "n *batch"]:
    """Marsaglia and Tsang's (2000) rejection method, with shapes below one reached through shape + 1."""
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    c = jax.lax.rsqrt(9 * d)

    @one_kernel
    def attempt(key: Array, c: Array, d: Array, count: Array, log_cube: Array, slack: Array) -> tuple[Array, ...]:
        candidate, new_slack = _candidate(kept(_uniforms(key, 3 * len(d), d.dtype, count)).reshape(3, *d.shape), c, d)
        return count + 1, jnp.where(slack < 0, log_cube, candidate), jnp.where(slack < 0, slack, new_slack)

    slack = jnp.where(jnp.isfinite(shape) & (shape > 0), 1, -1).astype(d.dtype)
    start = (generator.FIRST_ATTEMPT, jnp.full_like(d, jnp.nan), slack)
    _, log_cube, slack = jax.lax.while_loop(
        lambda carry: ~everywhere(carry[2] < 0), lambda carry: attempt(key, c, d, *carry), start
    )
    return _accepted(shape, d, log_cube, slack)


def _gamma_candidates(key: Key, shape: Float[Array, "..."], size: tuple[int, ...]) -> Float[Array, "..."]:
    """An even number of Marsaglia and Tsang's candidates, with −1 for each that is rejected."""
    count = math.prod(size)
    u = unit_interval(kept(words(key, 2 * count)), shape.dtype).reshape(4, -1)
    radius, angle = kept(jnp.sqrt(-2 * elementary.log(u[0]))), math.pi * (u[1] - 0.5)
    # Box and Muller's pair, from the sine and cosine of half the angle.
    half = kept(elementary.sine(angle))
    x = kept(jnp.stack([1 - 2 * half**2, 2 * half * jnp.sqrt(1 - half**2)]) * radius).reshape(size)
    d = shape - 1 / 3
    step = x * kept(jax.lax.rsqrt(9 * d))
    excess = step * (3 + step * (3 + step))
    slack = elementary.log(u[2:].reshape(size)) - x * x / 2 - d * (3 * elementary.log1p(step) - excess)
    return kept(jnp.where(slack < 0, d * (1 + excess), -1))


def many_gammas(key: Key, shape: Float[Array, "#count"], count: int) -> Float[Array, "count"]:
    """Gamma(shape, 1) draws for shapes of one or more."""
    return by_platform(
        cpu=lambda: _gammas_in_columns(key, shape, count),
        gpu=lambda: jnp.exp(_log_gamma_at_once(key, jnp.broadcast_to(shape, count))),
    )


def _gammas_in_columns(key: Key, shape: Float[Array, "#count"], count: int) -> Float[Array, "count"]:
    """Among thousands of draws, a few are rejected several times over.

    So they stand in columns, and each further round draws one candidate a column, for the first that it still lacks.
    """
    columns = 2 * math.ceil(count / (2 * _COLUMN))
    sound = jnp.isfinite(shape) & (shape >= 1)
    table = jnp.where(sound, shape, 1)
    if len(shape) > 1:
        table = jnp.pad(table, (0, _COLUMN * columns - count), constant_values=1).reshape(_COLUMN, columns)
    bits = (1 << np.arange(_COLUMN, dtype=np.int32))[:, None]

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, draws, lacking = carry
        wanted = lacking & -lacking
        own = table if len(shape) == 1 else jnp.maximum(total(jnp.where(bits == wanted, table, 0)), 1)
        fresh = _gamma_candidates(fold_in(key, number), own, (columns,))
        return number + 1, jnp.where(bits == wanted, fresh, draws), jnp.where(fresh > 0, lacking - wanted, lacking)

    draws = _gamma_candidates(key, table, (_COLUMN, columns))
    start = (jnp.int32(0), draws, total(jnp.where(draws > 0, 0, bits)))
    draws = jax.lax.while_loop(lambda carry: ~everywhere(carry[2] == 0), retry, start)[1]
    return jnp.where(sound, draws.ravel()[:count], jnp.nan)


def normal_excess(u: Float[Array, "..."], lower: Float[Array, "..."]) -> Float[Array, "..."]:
    """x − lower, for x standard normal above `lower`, by inverting its tail function at `u`.

    Beyond 8 the tail probability is handled on the log scale, by Newton's method on the excess itself with
    Laplace's continued fraction for the hazard, so that the draw keeps its relative precision however far out.
    """
    near = jnp.minimum(lower, 8)
    bulk = -ndtri(u * jnp.exp(log_ndtr(-near))) - near
    far = jnp.maximum(lower, 8)

    def hazard(x: Array) -> Array:
        return functools.reduce(lambda tail, term: x + term / tail, range(16, 0, -1), x)

    def newton(_: Array, excess: Array) -> Array:
        rate = hazard(far + excess)
        return excess - (excess * (far + excess / 2) + jnp.log(rate / at_bound) + jnp.log(u)) / rate

    at_bound = hazard(far)
    iterate = functools.partial(jax.lax.fori_loop, 0, 4, newton)
    tail = by_platform(-jnp.log(u) / at_bound, cpu=iterate, gpu=functools.partial(iterate, unroll=True))
    return jnp.abs(jnp.where(lower < 8, bulk, tail))  # rounding can leave an excess of −1 ulp


def inverse_wishart(key: Key, df: Float[Array, "*batch"], scale: Float[Array, "*batch n n"]) -> Array:
    """Draws with density ∝ |Ω|^−(df+n+1)/2 exp(−tr(scale Ω⁻¹)/2), by Bartlett's decomposition."""
    first, second = split(key)
    n = scale.shape[-1]
    chi = jnp.exp((log_gamma(first, (df[..., None] - jnp.arange(n)) / 2) + math.log(2)) / 2)
    bartlett = jnp.tril(normal(second, scale.shape), -1) + chi[..., None] * jnp.eye(n)
    half = linalg.solve_lower(bartlett[..., None, :, :], linalg.cholesky(scale))
    return linalg.product(half, half.mT)
