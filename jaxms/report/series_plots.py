"""Figures against time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxms.inputs.regimes import outcomes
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
    plain,
    positions,
    regime_text,
    title,
    wrapped,
)

_NORMAL_95 = 1.96
_MOST_LAGS, _PIT_BINS = 12, 10


def _shade(axis: Axes, x: np.ndarray, inside: np.ndarray, tint: str, alpha: float, height: tuple[float, float]) -> None:
    """The dates that are `inside`, with a step for each spell rather than each date."""
    edges = np.concatenate([x[:1], x[:-1] + np.diff(x) / 2, x[-1:]])
    starts = np.flatnonzero(np.diff(inside.astype(int), prepend=-1))
    tops = np.where(np.append(inside[starts], False), height[1], height[0])
    options = {"step": "post", "transform": axis.get_xaxis_transform(), "clip_on": height[1] <= 1}
    band(axis, np.append(edges[starts], edges[-1]), height[0], tops, tint, alpha, **options)


def _shade_regimes(axis: Axes, x: np.ndarray, probabilities: pd.DataFrame) -> None:
    """Each date by its most probable regime. Of two, the second is left white."""
    best, count = probabilities.to_numpy().argmax(axis=1), probabilities.shape[1]
    for regime in range(1 if count == 2 else count):
        _shade(axis, x, best == regime, color(regime), 0.18, (0, 1))


def _stack(axis: Axes, x: np.ndarray, probabilities: pd.DataFrame, first_color: int) -> None:
    """The first regime is at the bottom, so the axis reads its probability. Of two, it alone is drawn."""
    tops = np.cumsum(probabilities.to_numpy(), axis=1).T
    if len(tops) == 2:
        axis.plot(x, tops[0], color=color(first_color), linewidth=1.2, clip_on=False)
    else:
        for regime, top in enumerate(tops):
            band(axis, x, tops[regime - 1] if regime else 0, top, color(first_color + regime), 0.75)
    axis.set_ylim(0, 1)


def stacked_probabilities(
    axes: Sequence[Axes],
    x: np.ndarray,
    by_process: Mapping[Any, pd.DataFrame],
    kind: str,
    chronology: Any,
) -> None:
    """A panel for each process, with the figure's legend, and grey bars in or above the first for a chronology."""
    handles: list[Patch] = []
    colors = 0
    for axis, (process, probabilities) in zip(axes, by_process.items(), strict=True):
        _stack(axis, x, probabilities, colors)
        what = process.name if len(axes) > 1 else "probability"
        if probabilities.shape[1] == 2:
            what = f"Pr({regime_text(probabilities.columns[0], process)})"
        axis.set_ylabel(f"{kind}\n{what}", fontsize=9)
        labels = enumerate(probabilities.columns[: 1 if probabilities.shape[1] == 2 else None], colors)
        colors += probabilities.shape[1]
        handles += [Patch(color=color(number), alpha=0.75, label=regime_text(own, process)) for number, own in labels]
    if chronology is not None:
        height = (0, 1) if next(iter(by_process.values())).shape[1] == 2 else (1.02, 1.1)
        _shade(axes[0], x, outcomes(chronology, probabilities.index, partial=True) == 1, GREY, 0.45, height)
        name = getattr(chronology, "name", None) or "chronology"
        handles.append(Patch(color=GREY, alpha=0.45, label=plain(name)))
    axes[0].figure.legend(handles=handles, loc="upper right", ncols=min(8, len(handles)), frameon=False, fontsize=9)


def regimes(y: pd.DataFrame, by_process: Mapping[Process, pd.DataFrame], kind: str, chronology: Any = None) -> Figure:
    count, x, panels = y.shape[1], positions(y.index), len(by_process)
    height, ratios = (4.0, [2]) if count == 1 else (1.6 + 1.4 * count, [1.2] * count)
    ratios += [1] * panels
    figure, axes = grid(count + panels, 1, height + 1.2 * (panels - 1), Margins(), sharex=True, height_ratios=ratios)
    shading = next(iter(by_process.values()))
    dated = x[len(x) - len(shading) :]
    for axis, (name, column) in zip(axes[:, 0], y.items(), strict=False):
        _shade_regimes(axis, dated, shading)
        axis.plot(x, column.to_numpy(), color=INK, linewidth=0.9)
        axis.set_ylabel(wrapped(name), fontsize=9)
    stacked_probabilities(list(axes[count:, 0]), dated, by_process, kind, chronology)
    axes[-1, 0].set_xlim(x[0], x[-1])
    return figure


def fan(y: pd.DataFrame, ahead: pd.Index, draws: Float[np.ndarray, "draws h n"]) -> Figure:
    figure, axes = grid(y.shape[1], 1, 1.3 + 1.7 * y.shape[1], Margins(), sharex=True)
    x, start = positions(y.index.append(ahead)), max(0, len(y) - max(40, 4 * len(ahead)))
    for place, (axis, (name, column)) in enumerate(zip(axes[:, 0], y.items(), strict=True)):
        path = np.insert(draws[..., place], 0, column.ffill().iloc[-1], axis=1)
        for level, alpha in ((0.95, 0.15), (0.8, 0.2), (0.5, 0.3)):
            lower, upper = np.quantile(path, [(1 - level) / 2, (1 + level) / 2], axis=0)
            band(axis, x[len(y) - 1 :], lower, upper, BLUE, alpha)
        axis.plot(x[len(y) - 1 :], np.median(path, axis=0), color=BLUE)
        axis.plot(x[start : len(y)], column.to_numpy()[start:], color=INK, linewidth=1)
        axis.set_ylabel(wrapped(name), fontsize=9)
    heading(figure, "Forecast: median with 50%, 80% and 95% intervals")
    return figure


def level(y: pd.DataFrame, table: pd.DataFrame) -> Figure:
    figure, axes = grid(2, 1, 4.2, Margins(top=0.2), sharex=True)
    x, observed = positions(y.index), y.iloc[:, 0].to_numpy()
    axes[0, 0].plot(x, observed, color=INK, linewidth=0.9, label="observed")
    axes[0, 0].plot(x, table["median"], color=BLUE, linewidth=0.9, label="level")
    axes[0, 0].legend(frameon=False, fontsize=9)
    axes[0, 0].set_ylabel(plain(y.columns[0]), fontsize=9)
    band(axes[1, 0], x, table["lower"] - observed, table["upper"] - observed, BLUE, 0.3)
    axes[1, 0].plot(x, table["median"] - observed, color=BLUE, linewidth=0.8)
    axes[1, 0].set_ylabel("level less observed,\nwith 90% interval", fontsize=9)
    return figure


def states(index: pd.Index, names: Sequence[str], table: pd.DataFrame, probabilities: pd.DataFrame) -> Figure:
    x = positions(index)
    figure, axes = grid(len(names), 1, 1.3 + 1.7 * len(names), Margins(), sharex=True)
    columns = (table[name].to_numpy().reshape(len(x), -1).T for name in ("lower", "median", "upper"))
    for axis, name, lower, median, upper in zip(axes[:, 0], names, *columns, strict=True):
        _shade_regimes(axis, x, probabilities)
        band(axis, x, lower, upper, INK, 0.25)
        axis.plot(x, median, color=INK, linewidth=0.8)
        axis.set_ylabel(wrapped(name), fontsize=9)
    axes[-1, 0].set_xlim(x[0], x[-1])
    first, *others = map(regime_text, probabilities.columns)
    shading = f"where {first} is the likelier regime" if len(others) == 1 else "by the most probable regime"
    heading(figure, f"Median with 90% interval, shaded {shading}")
    return figure


def volatility(y: pd.DataFrame, table: pd.DataFrame) -> Figure:
    count, x = y.shape[1], positions(y.index)
    figure, axes = grid(2 * count, 1, 0.8 + 3.2 * count, Margins(), sharex=True)
    lower, median, upper = (table[name].to_numpy().reshape(-1, count) for name in ("lower", "median", "upper"))
    for place, (name, column) in enumerate(y.items()):
        series, spread = axes[2 * place : 2 * place + 2, 0]
        series.plot(x, column.to_numpy(), color=INK, linewidth=0.6)
        series.set_ylabel(wrapped(name), fontsize=9)
        band(spread, x[-len(median) :], lower[:, place], upper[:, place], BLUE, 0.3)
        spread.plot(x[-len(median) :], median[:, place], color=BLUE, linewidth=0.7)
        spread.set_ylim(bottom=0)
        spread.set_ylabel("sd", fontsize=9)
    heading(figure, "Conditional volatility: median with 90% interval")
    return figure


def _autocorrelations(axis: Axes, errors: np.ndarray) -> None:
    lags = np.arange(1, min(_MOST_LAGS, len(errors) // 2) + 1)
    for offset, values, tint, label in ((-0.4, errors, BLUE, "residuals"), (0, errors**2, color(1), "squares")):
        centered = np.nan_to_num(values - np.nanmean(values))
        heights = np.array([centered[lag:] @ centered[:-lag] for lag in lags]) / (centered @ centered)
        edges = np.add.outer(lags + offset, [0, 0.4]).ravel()
        steps = np.outer(heights, [1, 0]).ravel()  # each bar, and then the gap after it
        band(axis, edges, 0, steps, tint, 1, step="post", label=label)
    limit = _NORMAL_95 / np.sqrt(len(errors))
    axis.axhspan(-limit, limit, color=GREY, alpha=0.2, linewidth=0)
    axis.locator_params(axis="x", integer=True, nbins=5)


def residuals(y: pd.DataFrame, errors: Float[np.ndarray, "N n"], pits: Float[np.ndarray, "N n"]) -> Figure:
    count, margins = y.shape[1], Margins(top=0.3, bottom=0.55, across=0.55, down=0.35)
    figure, axes = grid(count, 3, 0.5 + 1.9 * count, margins, width_ratios=[2.2, 1, 1])
    x = positions(y.index)[-len(errors) :]
    for (series, histogram, lags), name, error, pit in zip(axes, y.columns, errors.T, pits.T, strict=True):
        series.plot(x, error, color=INK, linewidth=0.7)
        if x.dtype.kind == "M":  # whole dates would overlap on so narrow an axis
            series.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=3, maxticks=8))
            series.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
        series.axhspan(-_NORMAL_95, _NORMAL_95, color=GREY, alpha=0.15, linewidth=0)
        series.set_ylabel(wrapped(name), fontsize=9)
        bars(histogram, *np.histogram(pit[~np.isnan(pit)], _PIT_BINS, (0, 1), density=True), color=BLUE, alpha=0.6)
        histogram.axhline(1, color=GREY)
        histogram.set_xticks([0, 0.5, 1])
        _autocorrelations(lags, error)
    titles = ("Standardised one-step residuals", "PIT values: flat if right", "Autocorrelations")
    for axis, text in zip(axes[0], titles, strict=True):
        title(axis, text)
    figure.legend(*axes[0, 2].get_legend_handles_labels(), loc="lower right", ncols=2, frameon=False, fontsize=8)
    return figure
