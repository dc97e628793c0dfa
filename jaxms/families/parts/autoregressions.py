"""Independent stationary autoregressions side by side, each of which begins at a date of its own.

A value's *age* is the number of earlier values of its series, up to the order. The first values are predicted from
those that there are, with a larger variance, which gives them their stationary law.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import pick, total
from jaxms.backend.trees import Array, Key
from jaxms.numerics import linalg, random

OVERRELAXATION = -0.7  # the factor and the parameters hold each other in place, so each draw tends to cross its mean
_BALL = 5.0  # its squared radius for each coordinate
_SHORT_SHARE, _SHORT_STEP = 0.03, 0.99  # such steps move a chain whose other proposals all fall outside a boundary


def lagged(x: Float[Array, "N ..."], lag: int) -> Float[Array, "N ..."]:
    """Or led, if `lag` is negative. Zeros come in at the end."""
    widths = [(max(lag, 0), max(-lag, 0))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, widths)[max(-lag, 0) :][: len(x)]


def with_lags(x: Float[Array, "N ..."], lags: range) -> list[Float[Array, "N ..."]]:
    """x and its lags, cut from one longer array, or XLA may write a result over x before its lags are read."""
    most = max(lags, default=0)
    longer = jnp.pad(x, [(most, 0)] + [(0, 0)] * (x.ndim - 1))
    return [longer[most - lag :][: len(x)] for lag in (0, *lags)]


def is_stationary(ar: Float[Array, "... q"]) -> Bool[Array, "..."]:
    return jnp.all(jnp.abs(linalg.step_down(ar)[0]) < 1, axis=-1)


def by_age(ar: Float[Array, "g q"]) -> tuple[Float[Array, "ages g q"], Float[Array, "ages g"]]:
    """The coefficients that predict a value of each age, and the precision of its error over that of a shock."""
    if not ar.shape[1]:
        return ar[None], jnp.ones((1, len(ar)), ar.dtype)
    partials, rows = linalg.step_down(ar)
    precisions = [jnp.ones_like(partials[:, 0])]
    for partial in partials.T[::-1]:
        precisions.append(precisions[-1] * (1 - partial**2))
    return jnp.concatenate([rows.swapaxes(0, 1), ar[None]]), jnp.stack(precisions[::-1])


def relaxed_normal(
    key: Key,
    precision: Float[Array, "*batch d d"],
    gradient: Float[Array, "*batch d"],
    free: Bool[np.ndarray, "*batch d"],
) -> Float[Array, "*batch d"]:
    """A reversible step in the `free` coordinates, for a normal law whose log density has that gradient here.

    In whitened coordinates, the current point and a fresh draw are reflected together. Outside a ball, which that map
    keeps, they are swapped instead, so that a chain far from the mean does not land as far out on its other side.
    """
    (first, second), size = random.split(key), gradient.shape[-1]
    root = linalg.cholesky(jnp.where(free[..., None] & free[..., None, :], precision, np.eye(size, dtype=np.float32)))
    to_the_mean = linalg.solve_lower(root, jnp.where(free, gradient, 0))
    fresh = jnp.where(free, random.normal(first, gradient.shape), 0)
    near = linalg.squared_norm(to_the_mean) + linalg.squared_norm(fresh) < _BALL * (size + 2)
    correlation = jnp.where(near, OVERRELAXATION, 0)[..., None]
    correlation = jnp.where(random.uniform(second) < _SHORT_SHARE, _SHORT_STEP, correlation)
    change = (1 - correlation) * to_the_mean + jnp.sqrt(1 - correlation**2) * fresh
    return linalg.solve_lower(root, change, transposed=True)


def normal_equations(
    regressors: list[Float[Array, "N g"]], errors: Float[Array, "N g"], weights: Float[Array, "N g"]
) -> tuple[Float[Array, "g d d"], Float[Array, "g d"]]:
    """For each series, X'WX and X'We."""
    weighted, size = [weights * own for own in regressors], range(len(regressors))
    sums = {(i, j): jnp.sum(weighted[i] * regressors[j], axis=0) for i in size for j in range(i + 1)}
    precision = jnp.stack([jnp.stack([sums[max(i, j), min(i, j)] for j in size], axis=-1) for i in size], axis=-2)
    return precision, jnp.stack([jnp.sum(own * errors, axis=0) for own in weighted], axis=-1)


def with_normal_prior(
    precision: Float[Array, "*batch d d"], gradient: Float[Array, "*batch d"], current: Array, mean: Array, sd: Array
) -> tuple[Float[Array, "*batch d d"], Float[Array, "*batch d"]]:
    diagonal = np.eye(current.shape[-1], dtype=bool)
    return precision + jnp.where(diagonal, sd[..., None] ** -2, 0), gradient + (mean - current) / sd**2


class Autoregressions(NamedTuple):
    ar: Float[Array, "g q"]
    age: Int[Array, "N g"]
    stride: int = 1  # dates from one value to the next

    @property
    def lags(self) -> range:
        return range(self.stride, self.stride * self.ar.shape[1] + 1, self.stride)

    @property
    def coefficients(self) -> list[Float[Array, "N g"]]:
        """On each of the `lags`."""
        return [pick(own, self.age) for own in jnp.moveaxis(by_age(self.ar)[0], -1, 0)]

    @property
    def precisions(self) -> Float[Array, "N g"]:
        return pick(by_age(self.ar)[1], self.age)

    def innovations(self, x: Float[Array, "N #g"]) -> Float[Array, "N #g"]:
        now, *earlier = with_lags(x, self.lags)
        return now - sum(own * value for own, value in zip(self.coefficients, earlier, strict=True))

    def pull_of_later(self, innovations: Float[Array, "N g"], weights: Float[Array, "N g"]) -> tuple[Array, Array]:
        """The precision and the gradient that each value gets from the densities of the values after it."""
        precision = gradient = jnp.zeros_like(innovations)
        for own, lag in zip(self.coefficients, self.lags, strict=True):
            precision += lagged(weights * own**2, -lag)
            gradient += lagged(weights * own * innovations, -lag)
        return precision, gradient

    def redrawn(
        self,
        key: Key,
        x: Float[Array, "N g"],
        weights: Float[Array, "N g"],
        firsts: Int[Array, "g"],
        prior: tuple[Array, Array],
        free: Bool[np.ndarray, "g q"],
    ) -> tuple[Float[Array, "g q"], Float[Array, "g"]]:
        """New coefficients given the values and their shocks' precisions, and whether each series took them.

        They are proposed from the values of full age, and accepted by the first ones, which begin at `firsts`.
        """
        (first, second), (count, order) = random.split(key), self.ar.shape
        now, *regressors = with_lags(x, self.lags)
        errors = now - sum(own * regressor for own, regressor in zip(self.ar.T, regressors, strict=True))
        terms = normal_equations(regressors, errors, jnp.where(self.age == order, weights, 0))
        proposed = self.ar + relaxed_normal(first, *with_normal_prior(*terms, self.ar, *prior), free)
        rows = firsts + self.stride * np.arange(order, dtype=np.int32)[:, None]
        places = jnp.minimum(rows, len(x) - 1), np.arange(count)
        head, head_weights = x[places], jnp.where(rows < len(x), weights[places], 0)

        def log_density_of_head(ar: Array) -> Array:
            coefficients, precisions = (table[:order] for table in by_age(ar))
            errors = head - sum(coefficients[..., lag] * lagged(head, lag + 1) for lag in range(order))
            return (
                total(jnp.where(head_weights > 0, jnp.log(precisions) - precisions * head_weights * errors**2, 0)) / 2
            )

        log_ratio = log_density_of_head(proposed) - log_density_of_head(self.ar)
        accepted = is_stationary(proposed) & (jnp.log(random.uniform(second, (count,))) < log_ratio)
        return jnp.where(accepted[:, None], proposed, self.ar), accepted.astype(x.dtype)
