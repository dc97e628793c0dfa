"""Random draws from keys that are plain pairs of 32-bit words.

The generator is JAX's own, Threefry-2x32 with 20 rounds, bit for bit. It is spelled out here because `jax.random`
runs it on a CPU as a rolled loop and discards half its output, because `jax.random.gamma` takes seconds to compile,
and so that draws do not depend on JAX's version or settings. Floats have JAX's default precision unless asked.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Float, Int, UInt32

from jaxms.backend import elementary
from jaxms.backend.kernels import chains_last, everywhere, kept, one_kernel, single_kernels
from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import total
from jaxms.backend.trees import Array, Key
from jaxms.numerics import linalg

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
# The second counter word keeps the uses of a key apart. Rejection loops count upwards from the last, and the
# passes within a sweep count downwards in steps of 256.
_DRAW, _FOLD, _ATTEMPT = np.arange(3, dtype=np.uint32)
_COLUMN = 16  # gamma draws that share their further candidates
_CANDIDATES = 13  # of a gamma draw on a GPU. All fail, and give NaN, with a chance under 2⁻⁵⁶.
_GOLDEN, _ODD = np.uint32(0x9E3779B9), np.uint32(0x85EBCA6B)


def threefry(key: UInt32[Array, "2 ..."], x: UInt32[Array, "..."], y: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """The block cipher of Salmon et al. (2011) on the counter (x, y)."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = x + schedule[0], y + schedule[1]
    for step in range(20):
        rotation = _ROTATIONS[step % 8]
        x = x + y
        y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        if step % 4 == 3:
            injection = step // 4 + 1
            x, y = x + schedule[injection % 3], y + schedule[(injection + 1) % 3] + np.uint32(injection)
    return x, y


@one_kernel
def _hash(key: UInt32[Array, "2 *lanes"], counter: UInt32[Array, "..."], use: UInt32[Array, ""]) -> Array:
    return jnp.stack(threefry(key, counter, use))


@one_kernel
def _hash_as_one(key: UInt32[Array, "2 *lanes"], counter: UInt32[Array, "..."]) -> Array:
    """Both words as the bits of one complex number. With two results, the CPU would run the cipher once for each."""
    return jax.lax.complex(*(jax.lax.bitcast_convert_type(word, jnp.float32) for word in threefry(key, counter, _DRAW)))


def keys_from_seed(seed: int, *labels: int, count: int) -> UInt32[np.ndarray, "count 2"]:
    """Independent keys, made on the host. Key i depends on the seed, the labels and i alone."""
    return np.random.SeedSequence(seed, spawn_key=labels).generate_state(2 * count).reshape(count, 2)


def as_key(key: Array) -> Key:
    """The two words of a JAX key, typed or raw."""
    words = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def split(key: Key, count: int = 2) -> UInt32[Array, "count 2"]:
    """Keys need only differ, since every draw goes through the cipher. So two cheap Feistel rounds derive them."""
    x = key[0] + np.arange(1, count + 1, dtype=np.uint32) * _GOLDEN
    y = key[1] ^ _mixed(x)
    return jnp.stack([x ^ _mixed(y), y], axis=1)


def _mixed(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    word = word * _ODD
    return word ^ (word >> 15)


def fold_in(
    key: UInt32[Array, "2 *lanes"], index: Int[Array, ""] | int, within: Int[Array, ""] | int = 0
) -> UInt32[Array, "2 *lanes"]:
    index, within = (jnp.asarray(number).astype(jnp.uint32) for number in (index, within))
    return _hash(key, index, _FOLD - (within << 8))


def words(key: UInt32[Array, "2 *lanes"], count: int) -> UInt32[Array, "count *lanes"]:
    """`count` random words for each lane of keys."""
    counter = jnp.arange((count + 1) // 2, dtype=jnp.uint32).reshape(-1, *(1,) * (key.ndim - 1))
    if not single_kernels.value:
        return _hash(key, counter, _DRAW).reshape(-1, *key.shape[1:])[:count]
    pairs = _hash_as_one(key, counter)
    return jax.lax.bitcast_convert_type(jnp.concatenate([pairs.real, pairs.imag[: count // 2]]), jnp.uint32)


def unit_interval(word: UInt32[Array, "..."], dtype: Any) -> Float[Array, "..."]:
    """A uniform draw strictly inside (0, 1) from one word."""
    if jnp.finfo(dtype).bits == 64:
        return (jax.lax.bitcast_convert_type(word, jnp.int32).astype(dtype) + (2.0**31 + 0.5)) * 2.0**-32
    return ((word >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def _uniforms(
    key: UInt32[Array, "2 *lanes"], count: int, dtype: Any, use: Array = _DRAW
) -> Float[Array, "count *lanes"]:
    high, low = threefry(key, jnp.arange(count, dtype=jnp.uint32).reshape(-1, *(1,) * (key.ndim - 1)), use)
    if dtype != jnp.float64:
        return unit_interval(high, dtype)
    bits = (high.astype(jnp.uint64) << 20) | (low >> 12).astype(jnp.uint64) | np.float64(1).view(np.uint64)
    return jax.lax.bitcast_convert_type(bits, dtype) - (1 - 2.0**-53)


@functools.cache
def _sampler(count: int, dtype: Any, normal: bool) -> Callable[[Key], Float[Array, "count"]]:
    def kernel(key: UInt32[Array, "2 *lanes"]) -> Float[Array, "count *lanes"]:
        u = one_kernel(lambda key: _uniforms(key, count, dtype))(key)
        return normal_quantile(u) if normal else u

    return chains_last(kernel)


def uniform(key: Key, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Uniform draws strictly inside (0, 1), at the full resolution of the float."""
    return (
        _sampler(math.prod(shape), jnp.result_type(float), False)(key).reshape(shape)
        if math.prod(shape)
        else jnp.zeros(shape)
    )


def normal_quantile(u: Float[Array, "..."]) -> Float[Array, "..."]:
    return math.sqrt(2) * jax.lax.erf_inv(2 * u - 1)


def normal(key: Key, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    return (
        _sampler(math.prod(shape), jnp.result_type(float), True)(key).reshape(shape)
        if math.prod(shape)
        else jnp.zeros(shape)
    )


def log_gamma(key: Key, shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """Logs of Gamma(shape, 1) draws. Logs stay finite for shapes near zero."""
    shape = jnp.asarray(shape, float)
    return by_platform(key, shape.ravel(), cpu=_log_gamma, gpu=_log_gamma_at_once).reshape(shape.shape)


def _candidate(u: Float[Array, "3 ..."], c: Float[Array, "..."], d: Float[Array, "..."]) -> tuple[Array, Array]:
    """The log of a candidate over d, and a slack that is negative if it is accepted."""
    x = jnp.sqrt(-2 * elementary.log(u[0])) * elementary.sine(math.pi * (u[1] - 0.5))  # Box and Muller's
    step = c * x
    log_cube = 3 * elementary.log1p(step)
    # Written with the cube expanded, since d (1 − v) loses all its digits for large shapes.
    return log_cube, elementary.log(u[2]) - x * x / 2 - d * (log_cube - step * (3 + step * (3 + step)))


def _accepted(shape: Array, d: Array, log_cube: Array, slack: Array) -> Array:
    """Given acceptance, exp(slack) is uniform and independent of the draw, which is what small shapes need."""
    return elementary.log(d) + log_cube + jnp.where(shape < 1, slack / shape, 0)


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
def _log_gamma(key: UInt32[Array, "2 *lanes"], shape: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
    """Marsaglia and Tsang's (2000) rejection method, with shapes below one reached through shape + 1."""
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    c = jax.lax.rsqrt(9 * d)

    @one_kernel
    def attempt(key: Array, c: Array, d: Array, count: Array, log_cube: Array, slack: Array) -> tuple[Array, ...]:
        candidate, new_slack = _candidate(kept(_uniforms(key, 3 * len(d), d.dtype, count)).reshape(3, *d.shape), c, d)
        return count + 1, jnp.where(slack < 0, log_cube, candidate), jnp.where(slack < 0, slack, new_slack)

    start = (_ATTEMPT, jnp.full_like(d, jnp.nan), jnp.where(jnp.isfinite(shape) & (shape > 0), 1, -1).astype(d.dtype))
    _, log_cube, slack = jax.lax.while_loop(
        lambda carry: ~everywhere(carry[2] < 0), lambda carry: attempt(key, c, d, *carry), start
    )
    return _accepted(shape, d, log_cube, slack)


def _gamma_candidates(key: Key, shape: Float[Array, "..."], size: tuple[int, ...]) -> Float[Array, "..."]:
    """An even number of Marsaglia and Tsang's candidates, with −1 for each that is rejected."""
    count = math.prod(size)
    u = unit_interval(words(key, 2 * count), shape.dtype).reshape(4, -1)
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
