"""Figures of the draws themselves. None has a line for each chain, so they stay legible with hundreds."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy.special import logit

from jaxms.report.style import BLUE, GREY, INK, band, bars, color, outer_ticks_only, panels

Draws = Mapping[str, Float[np.ndarray, "chains draws"]]
_TRACE_POINTS, _DRAWS_PER_BIN, _MANY_CHAINS = 150, 40, 128
_BINS = 50


def trace(draws: Draws) -> Figure:
    figure, axes = panels(
        list(draws),
        "Draws over time: the middle 50% and 90% of chains, one chain (black) and the most unusual (orange)",
    )
    for axis, values in zip(axes, draws.values(), strict=True):
        steps = np.arange(0, values.shape[1], max(1, values.shape[1] // _TRACE_POINTS))
        shown = values[:, steps]
        outer, lower, upper, top = np.quantile(shown, [0.05, 0.25, 0.75, 0.95], axis=0)
        band(axis, steps, outer, top, BLUE, 0.2)
        band(axis, steps, lower, upper, BLUE, 0.35)
        unusual = np.argmax(np.abs(np.median(shown, axis=1) - np.median(shown)))
        axis.plot(steps, shown[unusual], color=color(1), linewidth=0.5)
        axis.plot(steps, shown[0], color=INK, linewidth=0.5)
    outer_ticks_only(axes)
    figure.supxlabel("draw", fontsize=9)
    return figure


def ranks(draws: Draws) -> Figure:
    heading = "Ranks of each chain's draws among all. Chains that agree look like pale noise"
    many = len(next(iter(draws.values()))) > _MANY_CHAINS
    figure, axes = panels(list(draws), heading, height=3.2 if many else 1.7, right=1.1, across=0.5)
    for axis, values in zip(axes, draws.values(), strict=True):
        bins = int(np.clip(values.shape[1] // _DRAWS_PER_BIN, 2, 10))
        places = np.searchsorted(np.quantile(values, np.arange(1, bins) / bins), values)
        shares = np.stack([np.mean(places == place, axis=1) for place in range(bins)], axis=1) * bins
        image = axis.imshow(
            shares,
            cmap="RdBu_r",
            vmin=0,
            vmax=2,
            aspect="auto",
            interpolation="antialiased" if many else "none",  # so that no chain falls between pixels
            extent=(0, 1, len(values) - 0.5, -0.5),
        )
        axis.locator_params(axis="x", nbins=2)
        axis.locator_params(axis="y", integer=True)
    outer_ticks_only(axes, y=True)
    scale = figure.colorbar(image, cax=figure.add_axes((0.9, 0.2, 0.015, 0.6)), extend="max", ticks=[0, 1, 2])
    scale.set_label("draws over expected", fontsize=9)
    scale.ax.tick_params(labelsize=8)
    figure.supxlabel("rank", fontsize=9)
    figure.supylabel("chain", fontsize=9)
    return figure


def smooth_density(sample: Float[np.ndarray, "n"], points: Float[np.ndarray, "m"]) -> Float[np.ndarray, "m"]:
    """A kernel estimate. Shares are smoothed in log odds and positive values in logs, so that none spills over."""
    sample = sample[np.isfinite(sample)]
    with np.errstate(divide="ignore", invalid="ignore"):
        if sample.min() >= 0 and sample.max() <= 1:
            free, places, slopes = logit(sample), logit(points), 1 / (points * (1 - points))
        elif sample.min() >= 0:
            free, places, slopes = np.log(sample), np.log(points), 1 / points
        else:
            free, places, slopes = sample, points, np.ones(len(points))
        width = np.ptp(np.quantile(free, [0.25, 0.75], method="nearest")) * len(free) ** -0.2
        kernels = np.exp(-(((places[:, None] - free) / width) ** 2) / 2)
        return np.asarray(slopes * kernels.mean(axis=1) / (width * np.sqrt(2 * np.pi)))


def prior_and_posterior(draws: Draws, prior: Mapping[str, np.ndarray] | None, note: str = "") -> Figure:
    heading = "Posterior (blue) and prior (grey line)" if prior else f"Posterior. {note}"
    figure, axes = panels(list(draws), heading, left=0.25, across=0.35, bottom=0.45)
    for axis, (label, values) in zip(axes, draws.items(), strict=True):
        low, high = np.quantile(values, [0.002, 0.995])
        margin = 0.15 * (high - low)
        edges = np.linspace(max(values.min(), low - margin), min(values.max(), high + margin), _BINS + 1)
        heights = np.histogram(values, edges)[0] / values.size / np.diff(edges)
        bars(axis, heights, edges, color=BLUE, alpha=0.6)
        if prior and label in prior:
            middles = (edges[1:] + edges[:-1]) / 2
            axis.plot(middles, smooth_density(prior[label], middles), color=GREY, linewidth=1.4)
        axis.set_yticks([])
        axis.spines["left"].set_visible(False)
    return figure
