"""The figure of a backtest."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxms.report.series_plots import stacked_probabilities
from jaxms.report.style import BLUE, INK, Margins, band, color, grid, plain, positions, title


def plot_backtest(
    predictions: pd.DataFrame,
    quantiles: pd.DataFrame,
    probabilities: pd.DataFrame,
    risk: tuple[float, pd.DataFrame] | None,
    chronology: Any,
) -> Figure:
    x, count = positions(probabilities.index), len(predictions) // len(probabilities)
    figure, axes = grid(count + 1, 1, 2 + 2.2 * count, Margins(top=0.6), sharex=True, height_ratios=[2] * count + [1])
    pairs = [(low, high) for low in quantiles for high in quantiles if low < high and abs(low + high - 1) < 1e-9]
    for place, axis in enumerate(axes[:-1, 0]):
        observed = predictions["observed"].iloc[place::count]
        if risk is None:
            for low, high in pairs:
                band(axis, x, quantiles[low].iloc[place::count], quantiles[high].iloc[place::count], BLUE, 0.15)
        else:
            own = risk[1].iloc[place::count]
            exceeded = own["exceeded"].to_numpy()
            axis.plot(x, own["value_at_risk"], color=BLUE, linewidth=1)
            axis.plot(x[exceeded], observed[exceeded], "o", color=color(1), markersize=4, zorder=3)
        axis.plot(x, observed, color=INK, linewidth=0.7)
        axis.set_ylabel(plain(observed.index[0][-1]) if count > 1 else "observed", fontsize=9)
    widths = ", ".join(f"{100 * (high - low):g}%" for low, high in reversed(pairs))
    text = f"Predicted intervals of {widths}" if risk is None else f"{100 * risk[0]:g}% value at risk, and exceedances"
    title(axes[0, 0], text if pairs or risk else "Outcomes")
    stacked_probabilities([axes[-1, 0]], x, {None: probabilities}, "real-time", chronology)
    axes[-1, 0].margins(x=0)
    for axis in axes[:-1, 0]:
        axis.margins(x=0)
    return figure
