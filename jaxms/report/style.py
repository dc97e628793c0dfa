"""What all the figures share.

Figures are laid out by fixed margins. A layout engine measures every tick label and then draws again, which took as
long as all the rest of a report.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

from jaxms.inputs.dates import as_timestamps
from jaxms.parameters.processes import Process

INK, GREY, BLUE = "#222222", "#8a8a8a", "#0072B2"
# Safe for colour blindness.
_PALETTE = (BLUE, "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5195", "#666600")
WIDTH = 9.0
_TICKS_WIDTH, _TICKS_HEIGHT, _LINE_HEIGHT = 0.6, 0.25, 0.16  # inches
_TITLE_LETTERS, _LABEL_LETTERS, _PANEL_COLUMNS = 32, 20, 3
_LEAST_PANEL = 1.45  # inches across
_MOST_VECTOR_POINTS = 2000


class Margins(NamedTuple):
    """Inches around a grid of axes, and between them."""

    left: float = 0.95
    right: float = 0.25
    top: float = 0.4
    bottom: float = 0.35
    across: float = 0.65
    down: float = 0.2


def color(number: int) -> str:
    return _PALETTE[number % len(_PALETTE)]


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: object) -> str:
    """A name in at most two lines, short enough for the side or the top of a small panel."""
    return plain(textwrap.fill(str(text), _LABEL_LETTERS, max_lines=2, placeholder="…"))


def regime_text(label: object, process: Process | None = None) -> str:
    """A regime's name, or its number in words."""
    return plain(label) if isinstance(label, str) else f"{process.name if process else 'regime'} {label}"


def _spacing(gap: float, count: int, room: float) -> float:
    """A gap in inches as matplotlib takes it: a share of the mean size of `count` axes."""
    return gap * count / (room - gap * (count - 1))


def _decorate(axis: Axes) -> None:
    axis.spines[["top", "right"]].set_visible(False)
    axis.tick_params(labelsize=8)
    axis.locator_params(axis="y", nbins=5)
    axis.ticklabel_format(axis="y", scilimits=(-3, 5))  # which bounds the width of the ticks' labels
    # A label with a stated place is not moved clear of the ticks at each drawing.
    inches = axis.figure.dpi_scale_trans
    axis.xaxis.set_label_coords(0.5, 0, axis.transAxes + ScaledTranslation(0, -_TICKS_HEIGHT, inches))
    axis.yaxis.set_label_coords(0, 0.5, axis.transAxes + ScaledTranslation(-_TICKS_WIDTH, 0, inches))
    for own in (axis.xaxis, axis.yaxis):
        own.get_offset_text().set_fontsize(8)
    title(axis, "")


def title(axis: Axes, text: str) -> None:
    axis.set_title(text, fontsize=9, y=1)


def heading(figure: Figure, text: str) -> None:
    figure.suptitle(text, fontsize=10, y=1 - _LINE_HEIGHT / 2 / figure.get_figheight())


def grid(rows: int, columns: int, height: float, margins: Margins, **options: Any) -> tuple[Figure, np.ndarray]:
    width = max(WIDTH, margins.left + (_LEAST_PANEL + margins.across) * columns)
    spacing = {
        "left": margins.left / width,
        "right": 1 - margins.right / width,
        "top": 1 - margins.top / height,
        "bottom": margins.bottom / height,
        "wspace": _spacing(margins.across, columns, width - margins.left - margins.right),
        "hspace": _spacing(margins.down, rows, height - margins.top - margins.bottom),
    }
    figure, axes = plt.subplots(
        rows, columns, figsize=(width, height), squeeze=False, layout="none", gridspec_kw=spacing, **options
    )
    for axis in axes.flat:
        _decorate(axis)
    return figure, axes


def panels(titles: Sequence[str], text: str, height: float = 1.7, **sides: float) -> tuple[Figure, list[Axes]]:
    """A titled panel for each of `titles`, under the heading `text`. `sides` are fields of `Margins`."""
    columns = min(_PANEL_COLUMNS, len(titles))
    rows = math.ceil(len(titles) / columns)
    filled = [textwrap.fill(own, _TITLE_LETTERS) for own in titles]
    further_lines = _LINE_HEIGHT * max(own.count("\n") for own in filled)
    margins = Margins(left=0.75, top=0.6 + further_lines, bottom=0.55, down=0.6 + further_lines)._replace(**sides)
    figure, axes = grid(rows, columns, (height + further_lines) * rows + 0.6, margins)
    heading(figure, text)
    for spare in axes.flat[len(titles) :]:
        spare.remove()
    for axis, own in zip(axes.flat, filled, strict=False):
        title(axis, plain(own))
        axis.locator_params(axis="x", nbins=5)
    return figure, list(axes.flat[: len(titles)])


def outer_ticks_only(axes: Sequence[Axes], *, y: bool = False) -> None:
    """For `panels` with one range of x, and perhaps of y. Ticks are half the cost of drawing a figure."""
    for axis in axes[:-_PANEL_COLUMNS]:
        axis.xaxis.set_major_locator(NullLocator())
    for place, axis in enumerate(axes):
        if y and place % _PANEL_COLUMNS:
            axis.yaxis.set_major_locator(NullLocator())


def positions(index: pd.Index) -> np.ndarray:
    """Dates or numbers to plot against."""
    stamps = as_timestamps(index)
    if stamps is not None:
        return stamps.tz_localize(None).to_numpy()
    if index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        return index.to_numpy(float)
    return np.arange(len(index))


def band(axis: Axes, x: np.ndarray, lower: Any, upper: Any, tint: str, alpha: float, **options: Any) -> None:
    rasterized = len(x) > _MOST_VECTOR_POINTS
    axis.fill_between(x, lower, upper, color=tint, alpha=alpha, linewidth=0, rasterized=rasterized, **options)


def bars(axis: Axes, heights: np.ndarray, edges: np.ndarray, **style: Any) -> None:
    """A filled histogram as one polygon, which is far cheaper than `stairs` or a patch for each bar."""
    area = axis.fill_between(edges, np.append(heights, 0), step="post", linewidth=0, **style)
    area.sticky_edges.y.append(0)
