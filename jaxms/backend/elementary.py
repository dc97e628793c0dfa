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
from numpy.polynomial import Chebyshev, Polynomial

from jaxms.backend.hints import kept
from jaxms.backend.trees import Array

_LOG2_HIGH = float(np.float32(math.log(2)))  # short enough for its multiples to be exact
_LOG2_LOW = -1.904654299957768e-09  # log 2 less that
_FEW = 64  # elements: those of one date, and not of a whole series
_WHOLE = 2.0**52  # from here up, a float's last bits count whole numbers
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)

# (f − log(1 + f)) / f² as a ratio, with the lowest power first. It is exact where log(1 + f) is at one of the twelve
# Chebyshev nodes of ±log √2.
_LOG_ABOVE = (
    0.5,
    1.2821187780427983,
    1.1917555147213899,
    0.484334390351445,
    0.08096098742714725,
    0.0039452053039056014,
)
_LOG_BELOW = (
    1.0,
    3.2309042227522626,
    4.037447177944247,
    2.4448481212895365,
    0.7321254891801735,
    0.09727509205881132,
    0.004026331386068999,
)


def _economized(taylor: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """The first `terms`, adjusted to make up for the others between `low` and `high` as Chebyshev's series does."""
    rest = Polynomial([0] * terms + list(taylor[terms:])).convert([low, high], Chebyshev)
    adjusted = Polynomial(taylor[:terms]) + rest.truncate(terms).convert(kind=Polynomial)
    return list(map(float, adjusted.coef))


_EXP = _economized([1 / math.factorial(n) for n in range(16)], -math.log(2) / 2, math.log(2) / 2, 11)
_SINE = _economized([(-1) ** n / math.factorial(2 * n + 1) for n in range(13)], 0, math.pi**2 / 4, 9)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    return functools.reduce(
        lambda tail, c: tail * x + c, reversed(coefficients[:-1]), jnp.full_like(x, coefficients[-1])
    )


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x, jnp.int64)


def _float(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def at_most(x: Float[Array, "..."], bound: float) -> Float[Array, "..."]:
    """One instruction, where `jnp.minimum` takes three in case the bound is NaN. NaN in x stays NaN."""
    return jnp.where(x > bound, bound, x)


def at_least(x: Float[Array, "..."], bound: float) -> Float[Array, "..."]:
    return jnp.where(x < bound, bound, x)


def exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """e^x = 2^k e^r with |r| ≤ log(2)/2, for |x| < 708. NaN stays NaN."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    return _polynomial(r, _EXP) * _float(_bits(k + (_WHOLE + 1023)) << 52)


@jax.custom_jvp
def exp_in_a_loop(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`exp`, worked out once for all that read it or its derivative."""
    return kept(exp(x)) if x.size <= _FEW else exp(x)


exp_in_a_loop.defjvps(lambda change, value, x: change * value)


def exp_of_minus(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """e^−x for x ≥ 0. Not differentiable."""
    return exp(-at_most(x, 707)) * (x < 707)


def _reduced(x: Array) -> tuple[Array, Array]:
    """k and m with x = 2^k m and √½ ≤ m < √2."""
    biased = jax.lax.shift_right_logical(_bits(x) + ((1023 << 52) - _ROOT_HALF), np.int64(52))
    return _float(biased | np.float64(_WHOLE).view(np.int64)) - (_WHOLE + 1023), _float(
        _bits(x) - ((biased - 1023) << 52)
    )


def _log_of(k: Array, excess: Array) -> Array:
    """log(2^k (1 + f)). Its one division comes last, since XLA would store any that came earlier."""
    shortfall = excess * excess * _polynomial(excess, _LOG_ABOVE) / _polynomial(excess, _LOG_BELOW)
    return k * math.log(2) + (excess - shortfall)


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
    return x * _polynomial(x * x, _SINE)
