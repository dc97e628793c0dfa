"""The figure of a calibration study."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import binom

from jaxms.report.style import BLUE, GREY, band, panels


def plot_ranks(ranks: pd.DataFrame, max_rank: int, p_values: pd.Series) -> Figure:
    shown = p_values.nsmallest(18).index
    titles = [f"{name}: p = {p_values[name]:.2g}" for name in shown]
    figure, axes = panels(titles, "Cumulative share of ranks less its uniform value, with a pointwise 99% band")
    shares = np.arange(max_rank + 2) / (max_rank + 1)
    lower, upper = (binom.ppf(tail, len(ranks), shares) / len(ranks) - shares for tail in (0.005, 0.995))
    for axis, name in zip(axes, shown, strict=True):
        band(axis, shares, lower, upper, GREY, 0.25)
        axis.plot(
            shares, np.cumsum(np.bincount(ranks[name] + 1, minlength=max_rank + 2)) / len(ranks) - shares, color=BLUE
        )
    figure.supxlabel("rank of the truth, as a share", fontsize=9)
    return figure
