"""A fit with no regimes, on the host. It scales the default priors, centres the starts and exposes degenerate data."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array
from jaxms.errors import InputError
from jaxms.inputs.columns import center_and_scale, check_columns
from jaxms.inputs.observations import Observations
from jaxms.parameters.priors import InverseGamma

_NO_NOISE = 1e-18  # as a share of the variance of y
WIDTH = 2.5  # default priors on levels and slopes span this many standard deviations of the data


def lagged(y: Float[Array, "T *n"], lags: Sequence[int]) -> Float[Array, "T L *n"]:
    """y at each of the lags, with zeros before the series starts. Takes NumPy or JAX arrays."""
    xp, longest = y.__array_namespace__(), max(lags, default=0)
    padded = xp.concat([xp.zeros((longest, *y.shape[1:]), dtype=y.dtype), y])
    columns = [padded[longest - lag : longest - lag + len(y)] for lag in lags]
    return xp.stack(columns, axis=1) if columns else xp.zeros((len(y), 0, *y.shape[1:]), dtype=y.dtype)


class LeastSquares(NamedTuple):
    """Of standardised y on a constant, its lags and the standardised covariates."""

    y_center: Float[np.ndarray, "n"]
    y_scale: Float[np.ndarray, "n"]
    x_center: Float[np.ndarray, "X"]
    x_scale: Float[np.ndarray, "X"]
    slopes: Float[np.ndarray, "n L*n+X"]
    residuals: Float[np.ndarray, "rows n"]  # empty when there are too few rows to trust them

    @classmethod
    def of(
        cls,
        y: Float[np.ndarray, "T n"],
        exog: Float[np.ndarray, "T X"],
        lags: Sequence[int],
        position: Int[np.ndarray, "rows"] | None = None,
    ) -> "LeastSquares":
        """`position` is that of each row in its sequence."""
        position = np.arange(len(y)) if position is None else position[: len(y)]
        (y_center, y_scale), (x_center, x_scale) = center_and_scale(y), center_and_scale(exog)
        y = (y - y_center) / y_scale
        design = np.column_stack(
            [lagged(y, lags).reshape(len(y), len(lags) * y.shape[1]), (exog - x_center) / x_scale, np.ones(len(y))]
        )
        rows = ~np.isnan(design.sum(axis=1) + y.sum(axis=1)) & (position >= max(lags, default=0))
        design, y = design[rows], y[rows]
        if len(y) < design.shape[1] + 3:
            return cls(y_center, y_scale, x_center, x_scale, np.zeros((y.shape[1], design.shape[1] - 1)), y[:0])
        solution = np.linalg.lstsq(design, y, rcond=1e-7)[0]
        return cls(y_center, y_scale, x_center, x_scale, solution[:-1].T, y - design @ solution)

    @classmethod
    @functools.lru_cache(4)  # the checks, the priors and the equation each ask in turn
    def on(cls, data: Observations, lags: tuple[int, ...]) -> "LeastSquares":
        return cls.of(data.y[: data.sample_length], data.exog[: data.sample_length], lags, data.position)

    @property
    def residual_variance(self) -> Float[np.ndarray, "n"]:
        """As a share of the variance of y. It is one where the residuals say nothing of the noise."""
        shares = np.sum(self.residuals**2, axis=0) / max(len(self.residuals), 1)
        return np.where(shares < _NO_NOISE, 1.0, shares)

    @property
    def noise_variance(self) -> Float[np.ndarray, "n"]:
        """The variance within a typical regime, in the data's units.

        It is read from the median change between successive residuals, which outliers and shifts in level do not
        move. Changes of zero, as at a rate's floor, are left out.
        """
        shares = []
        for changes, variance in zip(np.abs(np.diff(self.residuals, axis=0)).T, self.residual_variance, strict=True):
            changes = changes[changes > 1e-6 * np.sqrt(variance)]
            shares.append(min(variance, (np.median(changes) / 0.6745) ** 2 / 2) if len(changes) > 2 else variance)
        return np.array(shares) * self.y_scale**2

    @property
    def variance_prior(self) -> InverseGamma:
        return InverseGamma(2, self.noise_variance[0] / 2)

    def check_noise(self, names: Sequence[str]) -> None:
        if not len(self.residuals):
            return
        for name, share in zip(names, np.mean(self.residuals**2, axis=0), strict=True):
            if share < _NO_NOISE:
                raise InputError(
                    f"{name!r} has no noise: a trend, its lags or the covariates fit it exactly. "
                    "Check that it is not among its own covariates, and that it is data rather than a counter."
                )
        if len(self.residuals) > 2 * self.slopes.shape[1] + len(names):
            check_columns("y", self.residuals, names, constant=False)
