"""What a series says of itself: its frequency, its noise, and whether it holds levels or growth rates."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxms.inputs import dates, readings

_DAYS_IN_A_YEAR = 365.25
_MEDIAN_CHANGE = 0.6745 * np.sqrt(2)  # between independent standard normal draws
_FAR_FROM_ZERO, _WANDERING = 25.0, 0.97  # in sds of the noise, and as an autocorrelation


def dates_in_a_year(index: pd.Index) -> float | None:
    """None if the labels are not dates."""
    if len(index) < 2:
        return None
    if readings.are_years(index):
        return float(1 / np.median(np.diff(index.to_numpy(float))))
    stamps = dates.as_timestamps(index)
    if stamps is None:
        return None
    months = dates.month_step(stamps)
    return 12 / months if months else float(_DAYS_IN_A_YEAR / dates.days_between(stamps).mean())


def noise_sd(y: Float[np.ndarray, "T"], span: int = 1) -> float:
    """Of the mean of `span` dates, from its median change, which outliers and shifts do not move. One with no data."""
    means = np.convolve(y, np.full(span, 1 / span), "valid") if len(y) > 2 * span else y
    changes = np.abs(means[span:] - means[:-span])
    changes = changes[changes > 0]
    return float(np.median(changes) / _MEDIAN_CHANGE) if len(changes) else 1.0


def looks_like_levels(y: Float[np.ndarray, "T"]) -> bool:
    """Always positive, and either far from zero for its noise or wandering like a random walk."""
    y = y[~np.isnan(y)]
    if len(y) < 3 or y.min() <= 0:
        return False
    return bool(np.median(y) > _FAR_FROM_ZERO * noise_sd(y) or np.var(np.diff(y)) < 2 * (1 - _WANDERING) * np.var(y))


def looks_like_growth(y: Float[np.ndarray, "T"], index: pd.Index) -> bool:
    """Monthly or slower if it is dated, and mostly but not always positive."""
    y = y[~np.isnan(y)]
    return (dates_in_a_year(index) or 0) <= 12 and bool(y.min() < 0 and np.mean(y > 0) > 0.55)
