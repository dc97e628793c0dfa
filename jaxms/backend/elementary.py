"""exp, log and sine in float64 as bare polynomials, for the innermost loops.

On a CPU, XLA's own call the C library one number at a time, or spend most of their time on special cases. These
vectorise, and are as accurate to within a few units in the last place, but only inside the ranges stated.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array

_LOG2_HIGH = float(np.float32(math.log(2)))  # short enough for its multiples to be exact
_LOG2_LOW = -1.904654299957768e-09  # log 2 less that
_WHOLE = 2.0**52  # from here up, a float's last bits count whole numbers
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


# artanh(s) / s as a ratio of quartics in s², from its continued fraction, with the highest power first
_ARTANH_ABOVE = (16384.0, -638055.0, 3738735.0, -6831825.0, 3828825.0)
_ARTANH_BELOW = (99225.0, -1455300.0, 5675670.0, -8108100.0, 3828825.0)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    return functools.reduce(
        lambda tail, c: tail * x + c, reversed(coefficients[:-1]), jnp.full_like(x, coefficients[-1])
    )


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x, jnp.int64)


def _float(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """e^x = 2^k e^r with |r| ≤ log(2)/2, for |x| < 708. NaN stays NaN."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    return _polynomial(r, [1 / math.factorial(n) for n in range(13)]) * _float(_bits(k + (_WHOLE + 1023)) << 52)


def exp_of_minus(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """e^−x for x ≥ 0. Not differentiable."""
    return exp(-jnp.minimum(x, 707)) * (x < 707)


def _reduced(x: Array) -> tuple[Array, Array]:
    """k and m with x = 2^k m and √½ ≤ m < √2."""
    biased = jax.lax.shift_right_logical(_bits(x) + ((1023 << 52) - _ROOT_HALF), np.int64(52))
    return _float(biased | np.float64(_WHOLE).view(np.int64)) - (_WHOLE + 1023), _float(
        _bits(x) - ((biased - 1023) << 52)
    )


def _log_of(k: Array, excess: Array) -> Array:
    """log(2^k (1 + f)) = k log 2 + 2 artanh(s), with s = f / (2 + f).

    A Padé form with the fractions cleared leaves one division, at the end. XLA would store any that came earlier.
    """
    below = 2 + excess
    a, b = excess * excess, below * below
    powers = [b, b * b, b * b * b, (b * b) * (b * b)]

    def form(coefficients: Sequence[float]) -> Array:
        terms = zip(coefficients[1:], powers, strict=True)
        return functools.reduce(lambda head, term: head * a + term[0] * term[1], terms, coefficients[0])

    return k * math.log(2) + 2 * excess * form(_ARTANH_ABOVE) / (below * form(_ARTANH_BELOW))


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """For x positive, finite and not subnormal."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    k, m = _reduced(x)
    return _log_of(k, m - 1)


def binary_scale(x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
    """2^−k and k, for positive x in [2^k, 2^(k+1)). It keeps a product in range with no division and no rounding."""
    precision, whole = jnp.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    bias = precision.maxexp - 1
    biased = jax.lax.shift_right_logical(jax.lax.bitcast_convert_type(x, whole), whole.type(precision.nmant))
    return jax.lax.bitcast_convert_type((2 * bias - biased) << precision.nmant, x.dtype), biased - bias


def _special(x: Array) -> Array:
    """What to add to the polynomial. A choice around it would keep LLVM from vectorising."""
    return jnp.where(x > 0, jnp.where(x == jnp.inf, x, 0), jnp.where(x == 0, -jnp.inf, jnp.nan))


def any_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """With the special cases of `jnp.log`."""
    return log(x) + _special(x)


def log1p(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + x), for any x."""
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    k, m = _reduced(1 + x)
    return _log_of(k, jnp.where(k == 0, x, m - 1)) + _special(1 + x)


def sine(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """For |x| ≤ π/2."""
    return x * _polynomial(x * x, [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)])
