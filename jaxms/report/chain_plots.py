"""Figures of the draws themselves. None has a line for each chain, so they stay legible with hundreds."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxms.report.style import BLUE, GREY, INK, band, color, panels

Draws = Mapping[str, Float[np.ndarray, "chains draws"]]


def trace(draws: Draws) -> Figure:
    figure, axes = panels(
        list(draws),
        "Draws over time: the middle 50% and 90% of chains, one chain (black) and the most unusual (orange)",
    )
    for axis, values in zip(axes, draws.values(), strict=True):
        steps = np.arange(0, values.shape[1], max(1, values.shape[1] // 150))
        shown = values[:, steps]
        outer, lower, upper, top = np.quantile(shown, [0.05, 0.25, 0.75, 0.95], axis=0)
        band(axis, steps, outer, top, BLUE, 0.2)
        band(axis, steps, lower, upper, BLUE, 0.35)
        axis.plot(
            steps, shown[np.argmax(np.abs(np.median(shown, axis=1) - np.median(shown)))], color=color(1), linewidth=0.5
        )
        axis.plot(steps, shown[0], color=INK, linewidth=0.5)
    figure.supxlabel("draw", fontsize=9)
    return figure


def ranks(draws: Draws) -> Figure:
    heading = "Ranks of each chain's draws among all. Chains that agree look like pale noise"
    figure, axes = panels(list(draws), heading, height=1.7 if len(next(iter(draws.values()))) <= 128 else 3.2)
    for axis, values in zip(axes, draws.values(), strict=True):
        bins = int(np.clip(values.shape[1] // 40, 2, 10))
        places = np.searchsorted(np.quantile(values, np.arange(1, bins) / bins), values)
        shares = np.stack([np.mean(places == place, axis=1) for place in range(bins)], axis=1) * bins
        image = axis.imshow(
            shares,
            cmap="RdBu_r",
            vmin=0,
            vmax=2,
            aspect="auto",
            interpolation="nearest" if len(values) <= 128 else "antialiased",  # so that no chain falls between pixels
            extent=(0, 1, len(values) - 0.5, -0.5),
        )
        axis.locator_params(axis="y", integer=True)
    figure.colorbar(image, ax=axes, shrink=0.7, extend="max", label="draws over the expected number")
    figure.supxlabel("rank", fontsize=9)
    figure.supylabel("chain", fontsize=9)
    return figure


def prior_and_posterior(draws: Draws, prior: Mapping[str, np.ndarray] | None, note: str = "") -> Figure:
    figure, axes = panels(list(draws), "Posterior (blue) and prior (grey line)" if prior else f"Posterior. {note}")
    for axis, (label, values) in zip(axes, draws.items(), strict=True):
        low, high = np.quantile(values, [0.002, 0.995])
        edges = np.linspace(
            max(values.min(), low - 0.15 * (high - low)), min(values.max(), high + 0.15 * (high - low)), 51
        )
        for sample, step, style in (
            (values, 1, {"fill": True, "color": BLUE, "alpha": 0.6}),
            ((prior or {}).get(label), 5, {"color": GREY, "baseline": None}),
        ):
            if sample is not None:
                axis.stairs(
                    np.histogram(sample, edges[::step])[0] / sample.size / np.diff(edges[::step]),
                    edges[::step],
                    **style,
                )
        axis.set_yticks([])
        axis.spines["left"].set_visible(False)
    return figure
