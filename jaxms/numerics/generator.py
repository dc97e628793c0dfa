"""Random bits from keys that are plain pairs of 32-bit words.

The generator is SplitMix64 (Steele, Lea and Flood, 2014), which passes BigCrush: output n of a key is a hash of
key + n γ. It is a tenth of the operations of JAX's Threefry, which a sweep would compile a dozen times over, and its
draws do not depend on JAX's version or settings.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Integer, UInt32, UInt64

from jaxms.backend.trees import Array, Key

_GAMMA = 0x9E3779B97F4A7C15
_SPLITTING = np.array([0x85EBCA6D, 0xC2B2AE35], np.uint32)
# The upper half of n keeps the uses of a key apart. Rejection loops count upwards from the last, and the sweeps
# within an iteration count downwards in steps of 256.
DRAW, FOLD, FIRST_ATTEMPT = np.arange(3, dtype=np.uint32)


def _carried(a: UInt32[Array, "..."], b: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The upper word of a product, from those of 16-bit halves."""
    a_low, a_high, b_low, b_high = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + (a_low * b_high + (middle & 0xFFFF) >> 16)


@dataclasses.dataclass(frozen=True)
class _Halves:
    """64-bit arithmetic for single precision, in which JAX has no such integers."""

    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]

    def __add__(self, other: "_Halves") -> "_Halves":
        low = self.low + other.low
        return _Halves(self.high + other.high + (low < other.low), low)

    def __mul__(self, factor: np.uint64) -> "_Halves":
        high, low = map(np.uint32, divmod(int(factor), 2**32))
        return _Halves(self.high * low + self.low * high + _carried(self.low, low), self.low * low)

    def __xor__(self, other: "_Halves") -> "_Halves":
        return _Halves(self.high ^ other.high, self.low ^ other.low)

    def __rshift__(self, places: int) -> "_Halves":
        return _Halves(self.high >> places, self.low >> places | self.high << 32 - places)


def _joined(high: UInt32[Array, "..."], low: UInt32[Array, "..."]) -> Any:
    if jax.dtypes.canonicalize_dtype(np.uint64) != np.uint64:
        return _Halves(jnp.asarray(high), jnp.asarray(low))
    return jnp.asarray(high, jnp.uint64) << 32 | jnp.asarray(low, jnp.uint64)


def _output(key: UInt32[Array, "2 *batch"], use: UInt32[Array, ""], counter: UInt32[Array, "..."]) -> Any:
    z = _joined(key[0], key[1]) + _joined(use, counter) * np.uint64(_GAMMA)
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> 31


def _counters(key: UInt32[Array, "2 *batch"], count: int) -> UInt32[Array, "count ..."]:
    return jnp.arange(1, count + 1, dtype=jnp.uint32).reshape(-1, *(1,) * (key.ndim - 1))


def _high(z: Any) -> UInt32[Array, "..."]:
    return z.high if isinstance(z, _Halves) else (z >> 32).astype(jnp.uint32)


def _low(z: Any) -> UInt32[Array, "..."]:
    return z.low if isinstance(z, _Halves) else z.astype(jnp.uint32)


def long_words(key: UInt32[Array, "2 *batch"], count: int, use: Array = DRAW) -> UInt64[Array, "count *batch"]:
    """The first outputs of each chain's key. It needs double precision."""
    return _output(key, use, _counters(key, count))


def words(key: UInt32[Array, "2 *batch"], count: int, use: Array = DRAW) -> UInt32[Array, "count *batch"]:
    """The upper halves of the first outputs of each chain's key."""
    return _high(_output(key, use, _counters(key, count)))


def keys_from_seed(seed: int, *labels: int, count: int) -> UInt32[np.ndarray, "count 2"]:
    """Independent keys, made on the host. Key i depends on the seed, the labels and i alone."""
    return np.random.SeedSequence(seed, spawn_key=labels).generate_state(2 * count).reshape(count, 2)


def as_key(key: Array) -> Key:
    """The two words of a JAX key, typed or raw."""
    data = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def split(key: Key, count: int = 2) -> UInt32[Array, "count 2"]:
    """Keys need only lie far apart, since every draw is hashed. The product keeps splits from commuting."""
    return jnp.asarray(key) * _SPLITTING + (keys_from_seed(0, count=count) | 1)


def fold_in(
    key: UInt32[Array, "2 *batch"], index: Integer[Array, ""] | int, within: Int[Array, ""] | int = 0
) -> UInt32[Array, "2 *batch"]:
    index, within = (jnp.asarray(number).astype(jnp.uint32) for number in (index, within))
    z = _output(key, FOLD - (within << 8), index)
    return jnp.stack([_high(z), _low(z)])


def key_of(values: Float[Array, "..."]) -> Key:
    """A key from the bits of some floats, for a draw that needs more randomness than it is handed."""
    bits = jax.lax.bitcast_convert_type(values, jnp.uint32).reshape(-1, 1)
    mixed = (bits ^ bits >> 16) * (keys_from_seed(1, count=len(bits)) | 1)
    return fold_in(jnp.sum(mixed, axis=0, dtype=jnp.uint32), bits[0, 0])
