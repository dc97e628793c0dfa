"""What all the figures share."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxms.inputs.dates import as_timestamps

INK, GREY, BLUE = "#222222", "#8a8a8a", "#0072B2"
_PALETTE = (
    BLUE,
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#7A5195",
    "#666600",
)  # safe for colour blindness
WIDTH = 9.0


def color(number: int) -> str:
    return _PALETTE[number % len(_PALETTE)]


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def grid(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure, axes = plt.subplots(rows, columns, figsize=(WIDTH, height), squeeze=False, layout="constrained", **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
    return figure, axes


def panels(titles: Sequence[str], heading: str, height: float = 1.7) -> tuple[Figure, list[Axes]]:
    columns = min(3, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure, axes = grid(rows, columns, height * rows + 0.6)
    figure.suptitle(heading, fontsize=10)
    for spare in axes.flat[len(titles) :]:
        spare.remove()
    for axis, title in zip(axes.flat, titles, strict=False):
        axis.set_title(plain(textwrap.fill(title, 32)), fontsize=9)
        axis.locator_params(axis="x", nbins=5)
    return figure, list(axes.flat[: len(titles)])


def positions(index: pd.Index) -> np.ndarray:
    """Dates or numbers to plot against."""
    stamps = as_timestamps(index)
    if stamps is not None:
        return stamps.tz_localize(None).to_numpy()
    return (
        index.to_numpy(float) if index.dtype.kind in "iuf" and index.is_monotonic_increasing else np.arange(len(index))
    )


def band(axis: Axes, x: np.ndarray, lower: Any, upper: Any, tint: str, alpha: float, **options: Any) -> None:
    axis.fill_between(x, lower, upper, color=tint, alpha=alpha, linewidth=0, rasterized=len(x) > 2000, **options)
