"""Figures that set the regimes side by side."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter

from jaxms.parameters.processes import Process
from jaxms.report.style import (
    BLUE,
    GREY,
    INK,
    Margins,
    band,
    bars,
    color,
    grid,
    heading,
    panels,
    plain,
    positions,
    regime_text,
    title,
    wrapped,
)

_LEGEND_COLUMNS = 3
_LEAST_ROW = 1.5  # inches
_WIDEST = 10  # times the largest impact


def durations(by_process: Mapping[Process, xr.DataArray]) -> Figure:
    figure, axes = grid(1, 1, 2.6, Margins(left=0.25, top=0.1, bottom=0.5))
    axis, values = axes[0, 0], np.column_stack(list(by_process.values()))
    labels = [regime_text(label, process) for process, own in by_process.items() for label in own.indexes["regime"]]
    finite = values[np.isfinite(values)]
    edges = np.array([1.0, 10.0])
    if len(finite):
        shortest, longest = np.quantile(finite, [0.001, 0.997])
        edges = np.geomspace(max(1, shortest / 1.1), 1.1 * longest, 70)
    for regime, column in enumerate(values.T):
        label = labels[regime] + (" (never ends)" if np.isinf(column).all() else "")
        bars(axis, np.histogram(column, edges)[0] / len(column), edges, color=color(regime), alpha=0.55, label=label)
    axis.set(xscale="log", yticks=[])
    axis.xaxis.set_major_formatter(LogFormatter())
    axis.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2.5, 0.6)))
    axis.tick_params(which="minor", labelsize=8)
    axis.set_xlabel("expected length of a spell, in dates", fontsize=9)
    axis.spines["left"].set_visible(False)
    axis.legend(loc="upper right", frameon=False, fontsize=9)
    return figure


def hazard(table: pd.DataFrame) -> Figure:
    figure, axes = grid(1, 1, 3.0, Margins(bottom=0.55))
    axis, ages = axes[0, 0], table.index.unique("age").to_numpy()
    for number, label in enumerate(table.index.unique("regime")):
        own = table.xs(label, level="regime")
        band(axis, ages, own["lower"], own["upper"], color(number), 0.2)
        axis.plot(ages, own["median"], "o-", color=color(number), markersize=3, label=regime_text(label))
    axis.set_ylim(bottom=0)
    axis.locator_params(axis="x", integer=True)
    axis.set_xlabel("age of the spell, in dates; the last stands for all older ones", fontsize=9)
    axis.legend(frameon=False, fontsize=9)
    heading(figure, "Chance that the spell ends: median and 90% interval")
    return figure


def _move_titles(labels: pd.Index, moves: list[tuple[int, int]]) -> list[str]:
    prefix = "" if isinstance(labels[0], str) else "regime "
    return [f"from {prefix}{labels[i]} to {labels[j]}" for i, j in moves]


def moves_by_date(table: pd.DataFrame, index: pd.Index) -> Figure:
    labels, x = table.index.unique("to_regime"), positions(index)
    moves = list(itertools.permutations(range(len(labels)), 2)) or [(0, 0)]
    figure, axes = grid(len(moves), 1, 0.9 + 1.3 * len(moves), Margins(top=0.6, down=0.35), sharex=True)
    values = table[["lower", "median", "upper"]].to_numpy().reshape(len(x), len(labels), len(labels), 3)
    for axis, (i, j), text in zip(axes[:, 0], moves, _move_titles(labels, moves), strict=True):
        lower, median, upper = values[:, i, j].T
        band(axis, x, lower, upper, color(j), 0.25)
        axis.plot(x, median, color=color(j), linewidth=1)
        axis.set_ylim(bottom=0)
        title(axis, plain(text))
    heading(figure, "Chance of each move: median and 90% interval")
    return figure


def seasons(transition: xr.DataArray) -> Figure:
    moves = list(itertools.permutations(range(transition.sizes["to_regime"]), 2)) or [(0, 0)]
    names = [plain(name) for name in transition["season"].to_numpy()]
    upright = len(names) > 6
    below = 0.2 + 0.08 * max(map(len, names)) if upright else 0.35  # inches
    figure, axes = panels(
        _move_titles(transition.indexes["to_regime"], moves),
        "Chance of each move by season: median, 50% and 90% intervals",
        height=1.4 + below,
        bottom=below,
        down=below + 0.25,
    )
    x, quantiles = np.arange(len(names)), np.quantile(transition.to_numpy(), [0.05, 0.25, 0.5, 0.75, 0.95], axis=(0, 1))
    for axis, (i, j) in zip(axes, moves, strict=True):
        outer, lower, median, upper, top = quantiles[..., i, j]
        axis.vlines(x, outer, top, color=BLUE, linewidth=1)
        axis.vlines(x, lower, upper, color=BLUE, linewidth=5)
        axis.plot(x, median, "o", color="white", markeredgecolor=BLUE)
        axis.set_xticks(x, names, rotation=90 if upright else 0)
        axis.set(xlim=(-0.5, len(x) - 0.5), ylim=(0, 1.05 * max(quantiles[-1, :, a, b].max() for a, b in moves)))
    return figure


def shock_text(shock: str, variables: pd.Index) -> str:
    return f"shock to {shock}" if shock in variables else str(shock)


def _caution(result: pd.DataFrame | xr.DataArray) -> str:
    """A further line for a heading."""
    return "\nSome draws are explosive, and distort this figure." if result.attrs.get("explosive") else ""


def history(means: xr.DataArray, index: pd.Index) -> Figure:
    """`means` has the baseline as its last source."""
    names, x, added = means.indexes["column"], positions(index), means.to_numpy()[..., :-1]
    figure, axes = grid(len(names), 1, 1.3 + 1.6 * len(names), Margins(top=0.5, bottom=0.7), sharex=True)
    for axis, name, parts in zip(axes[:, 0], names, added.transpose(1, 2, 0), strict=True):
        for side in (np.maximum(parts, 0), np.minimum(parts, 0)):
            for source, (part, edge) in enumerate(zip(side, np.cumsum(side, axis=0), strict=True)):
                band(axis, x, edge - part, edge, color(source + 2), 0.8, step="mid")
        axis.plot(x, parts.sum(axis=0), color=INK, linewidth=0.6)
        axis.set_ylabel(wrapped(name), fontsize=9)
    sources = enumerate(means.indexes["source"][:-1])
    handles = [
        Patch(color=color(number + 2), alpha=0.8, label=plain(shock_text(shock, names))) for number, shock in sources
    ]
    figure.legend(handles=handles, loc="lower center", ncols=min(5, len(handles)), frameon=False, fontsize=9)
    heading(figure, f"Distance from the path with no shocks, and each shock's mean part in it{_caution(means)}")
    return figure


def _bands(table: pd.DataFrame) -> tuple[list[tuple[np.ndarray, np.ndarray]], str]:
    """The ends of each interval that the table names, and what a heading says of them."""
    levels = [name.removeprefix("lower_") for name in table if name.startswith("lower_")]
    ends = [(table[f"lower_{level}"].to_numpy(), table[f"upper_{level}"].to_numpy()) for level in levels]
    return ends, f"median and {' and '.join(f'{level}%' for level in levels)} interval{'s' * (len(levels) > 1)}"


def counterfactual(table: pd.DataFrame, index: pd.Index) -> Figure:
    names, x, (ends, shown) = table.index.unique("column"), positions(index), _bands(table)
    margins = Margins(top=0.6 if _caution(table) else 0.4, bottom=0.7)
    figure, axes = grid(len(names), 1, 1.3 + 1.6 * len(names), margins, sharex=True)
    for place, (axis, name) in enumerate(zip(axes[:, 0], names, strict=True)):
        rows = slice(place, None, len(names))
        axis.plot(x, table["observed"].to_numpy()[rows], color=INK, linewidth=0.9, label="observed")
        axis.plot(x, table["median"].to_numpy()[rows], color=BLUE, linewidth=1.2, label="counterfactual")
        low, high = axis.get_ylim()
        for lower, upper in ends:
            band(axis, x, lower[rows], upper[rows], BLUE, 0.18)
        axis.set_ylim(*np.clip(axis.get_ylim(), 2 * low - high, 2 * high - low))  # explosive bands run off it
        axis.set_ylabel(wrapped(name), fontsize=9)
    heading(figure, f"Counterfactual history: {shown}{_caution(table)}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _response_axes(names: pd.Index, shocks: pd.Index, text: str, below: float) -> tuple[Figure, np.ndarray]:
    """A row for each variable and a column for each shock. With one shock, the variables fill three columns."""
    above = 0.2 * text.count("\n")
    if len(shocks) == 1 and len(names) > 1:
        text = f"{plain(shock_text(shocks[0], names))}\n{text}"
        figure, each = panels(list(map(str, names)), text, 2.0, top=0.85 + above, bottom=below)
        return figure, np.array(each)[:, None]
    margins = Margins(top=0.75 + above, bottom=below, across=0.2)
    height = margins.top + below + len(names) * max(_LEAST_ROW, min(2, 7.5 / len(names)))
    figure, axes = grid(len(names), len(shocks), height, margins, sharex=True, sharey="row")
    for axis, shock in zip(axes[0], shocks, strict=True):
        title(axis, wrapped(shock_text(shock, names)))
    for axis, name in zip(axes[:, 0], names, strict=True):
        axis.set_ylabel(wrapped(name), fontsize=9)
    heading(figure, text)
    return figure, axes


def responses(table: pd.DataFrame, what: str) -> Figure:
    regimes, horizons, names, shocks = map(table.index.unique, ("regime", "horizon", "column", "shock"))
    (ends, shown), legend_rows = _bands(table), math.ceil(len(regimes) / _LEGEND_COLUMNS)
    text = f"{plain(what)} by horizon: {shown}{_caution(table)}"
    figure, axes = _response_axes(names, shocks, text, below=0.4 + 0.2 * legend_rows)
    lower, median, upper = (
        table[column].to_numpy().reshape(len(regimes), len(horizons), *axes.shape)
        for column in ("lower", "median", "upper")
    )
    for (row, column), axis in np.ndenumerate(axes):
        axis.axhline(0, color=GREY, linewidth=0.6)
        for regime, label in enumerate(regimes):
            curve = (regime, slice(None), row, column)
            for both in ends:
                low, high = (end.reshape(median.shape)[curve] for end in both)
                band(axis, horizons.to_numpy(), low, high, color(regime), 0.2 / math.sqrt(len(ends)))
            axis.plot(horizons, median[curve], color=color(regime), linewidth=1.2, label=regime_text(label))
        axis.locator_params(axis="x", integer=True, nbins=6)
    if _caution(table):  # the view keeps to the tamest regime, or to the impacts, and wider bands run off it
        for place in range(len(names)):
            reach = np.maximum(-lower, upper)[:, :, place].max(axis=-1)
            least = max(reach[:, 0].max(), np.nanmin(np.abs(median[:, :, place]).max(axis=(1, 2))))  # impacts may be 0
            limit = max(1.1 * least, min(2 * np.nanmin(reach.max(axis=1)), _WIDEST * least))
            axes[place, 0].set_ylim(*np.clip(axes[place, 0].get_ylim(), -limit, limit))
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="lower center",
        ncols=min(len(regimes), _LEGEND_COLUMNS),
        frameon=False,
        fontsize=9,
    )
    return figure
