"""Figures that set the regimes side by side."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from jaxms.report.style import BLUE, GREY, band, color, grid, panels, plain


def durations(draws: xr.DataArray) -> Figure:
    figure, axes = grid(1, 1, 2.6)
    axis, values = axes[0, 0], draws.to_numpy()
    finite = values[np.isfinite(values)]
    edges = (
        np.geomspace(max(1, np.quantile(finite, 0.001) / 1.1), 1.1 * np.quantile(finite, 0.997), 70)
        if len(finite)
        else np.array([1, 10])
    )
    for regime, column in enumerate(values.T):
        label = f"regime {regime}" + " (never ends)" * bool(np.isinf(column).all())
        axis.stairs(
            np.histogram(column, edges)[0] / len(column), edges, fill=True, color=color(regime), alpha=0.55, label=label
        )
    axis.set(xscale="log", yticks=[])
    axis.xaxis.set_major_formatter(LogFormatter())
    axis.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2.5, 0.6)))
    axis.tick_params(which="minor", labelsize=8)
    axis.set_xlabel("expected length of a spell, in dates", fontsize=9)
    axis.spines["left"].set_visible(False)
    axis.legend(frameon=False, fontsize=9)
    return figure


def seasons(transition: xr.DataArray) -> Figure:
    moves = list(itertools.permutations(range(transition.sizes["to_regime"]), 2)) or [(0, 0)]
    figure, axes = panels(
        [f"from regime {i} to {j}" for i, j in moves], "Chance of each move by season: median, 50% and 90% intervals"
    )
    names = [plain(name) for name in transition["season"].to_numpy()]
    x, quantiles = np.arange(len(names)), np.quantile(transition.to_numpy(), [0.05, 0.25, 0.5, 0.75, 0.95], axis=(0, 1))
    for axis, (i, j) in zip(axes, moves, strict=True):
        outer, lower, median, upper, top = quantiles[..., i, j]
        axis.vlines(x, outer, top, color=BLUE, linewidth=1)
        axis.vlines(x, lower, upper, color=BLUE, linewidth=5)
        axis.plot(x, median, "o", color="white", markeredgecolor=BLUE)
        axis.set_xticks(x, names, rotation=45 if len(x) > 6 else 0)
        axis.set(xlim=(-0.5, len(x) - 0.5), ylim=(0, 1.05 * max(quantiles[-1, :, a, b].max() for a, b in moves)))
    return figure


def responses(table: pd.DataFrame, heading: str) -> Figure:
    regimes, horizons, names = (table.index.unique(level) for level in ("regime", "horizon", "column"))
    figure, axes = grid(len(names), len(names), 1.3 + min(2, 7.5 / len(names)) * len(names), sharex=True, sharey="row")
    lower, median, upper = (
        table[column].to_numpy().reshape(len(regimes), len(horizons), *axes.shape)
        for column in ("lower", "median", "upper")
    )
    for (row, column), axis in np.ndenumerate(axes):
        axis.axhline(0, color=GREY, linewidth=0.6)
        for regime in regimes:
            band(
                axis,
                horizons.to_numpy(),
                lower[regime, :, row, column],
                upper[regime, :, row, column],
                color(regime),
                0.2,
            )
            axis.plot(
                horizons, median[regime, :, row, column], color=color(regime), linewidth=1.2, label=f"regime {regime}"
            )
        axis.locator_params(axis="x", integer=True)
    for place, name in enumerate(names):
        axes[0, place].set_title(f"shock to {plain(name)}", fontsize=9)
        axes[place, 0].set_ylabel(plain(name), fontsize=9)
    figure.suptitle(f"{heading} by horizon: median and 90% interval", fontsize=10)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=len(regimes),
        frameon=False,
        fontsize=9,
    )
    return figure
