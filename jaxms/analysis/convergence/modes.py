"""The modes of a posterior: groups of chains that keep apart, or places that all the chains move between."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import batch_size, over_draws, padded_params
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.posterior.target import Target

_LOOKED_AT, _LEAST_DRAWS = 250, 20  # of each chain
_PIECES = 200  # densities are read from the spacing of so many quantiles
_PEAK_PIECES = 3  # and peaks from so many of those together
_VALLEY = 1 / 3  # of the lower peak
_LEAST_SHARE = 0.01
_LEAST_TOTAL = 4000  # with fewer draws, chance alone digs valleys
_MOST_CUTS, _HEIGHTS = 3, 64


class Modes(NamedTuple):
    table: pd.DataFrame  # a row for each, largest first
    of_chains: pd.Series
    telling: list[str]  # the parameters that tell them apart


def _log_posterior(target: Target, params: Params) -> Array:
    return target.likelihood.log_marginal(params) + target.prior.log_density(params)


def _step(run: Run) -> int:
    return max(1, run.settings.draws // _LOOKED_AT)


def _values(run: Run) -> dict[str, Float[np.ndarray, "chains n"]]:
    return dict(outputs.scalars(run.problem, {name: array[:, :: _step(run)] for name, array in run.draws.items()}))


def _by_size(keys: Int[np.ndarray, "n *keys"]) -> Int[np.ndarray, "n"]:
    """Numbers the distinct values or rows, the commonest first."""
    _, group, sizes = np.unique(keys, axis=0 if keys.ndim > 1 else None, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-sizes, kind="stable"))[group.ravel()]


def _described(run: Run, places: Int[np.ndarray, "chains n"], count: int, telling: dict[str, np.ndarray]) -> Modes:
    """From the mode that each draw looked at is in."""
    shares = np.stack([np.mean(places == mode, axis=1) for mode in range(count)], axis=1)
    homes = shares.argmax(axis=1)
    table = pd.DataFrame({"chains": np.bincount(homes, minlength=count)}).rename_axis("mode")
    if telling:
        members = [np.argwhere(places == mode) for mode in range(count)]
        chosen = np.concatenate([own[np.linspace(0, len(own) - 1, _HEIGHTS).astype(int)] for own in members])
        nearest = (
            np.searchsorted(run.path_draws, chosen[:, 1] * _step(run)) if run.thinned else chosen[:, 1] * _step(run)
        )
        params = padded_params(run.problem, run.whole.params(chosen[:, 0], nearest))
        heights = over_draws(_log_posterior, run.problem.padded, params, size=batch_size(run.problem.padded))
        heights = np.median(heights.reshape(count, -1), axis=1)
        table["log_posterior"] = heights - heights[0]
        columns = {
            label: [np.median(array[places == mode]) for mode in range(count)] for label, array in telling.items()
        }
        table = table.join(pd.DataFrame(columns))
    return Modes(table, pd.Series(homes, pd.RangeIndex(len(homes), name="chain"), name="mode"), list(telling))


def _islands(draws: Float[np.ndarray, "chains draws"]) -> Int[np.ndarray, "chains"]:
    """Numbers the groups of chains whose central ranges overlap, directly or through other chains."""
    ordered, tail = np.sort(draws, axis=1), int(0.05 * draws.shape[1])
    low, high = ordered[:, tail], ordered[:, -1 - tail]
    order, labels = np.argsort(low), np.empty(len(draws), int)
    labels[order] = np.cumsum(np.append(False, low[order][1:] > np.maximum.accumulate(high[order])[:-1]))
    return labels


def kept_apart(run: Run) -> Modes:
    """The groups of chains that keep apart. Their sizes say nothing of the modes' probabilities."""
    values, chains = _values(run), run.settings.chains
    islands = {label: _islands(array) for label, array in values.items()} if run.settings.draws >= _LEAST_DRAWS else {}
    telling = {label: values[label] for label, numbers in islands.items() if numbers.any()}
    group = _by_size(np.column_stack([np.zeros(chains, int), *(islands[label] for label in telling)]))
    places = np.broadcast_to(group[:, None], next(iter(values.values())).shape)
    return _described(run, places, group.max() + 1, telling)


def _valleys(draws: Float[np.ndarray, "chains n"]) -> list[tuple[float, float]]:
    """The depth and the place of each deep valley of the marginal density. Positive values are taken in logs."""
    ordered = np.sort(draws, axis=None)
    quantiles = ordered[np.linspace(0, len(ordered) - 1, _PIECES + 1).astype(int)]
    scale = np.log(quantiles) if quantiles[0] > 0 else quantiles
    widths = np.diff(scale)
    if not (np.isfinite(widths) & (widths > 0)).all():
        return []
    peak_widths = np.convolve(widths, np.ones(_PEAK_PIECES) / _PEAK_PIECES, "same")

    def within(first: int, last: int) -> list[tuple[float, float]]:
        own = peak_widths[first:last]
        if len(own) < 2 * _PEAK_PIECES + 1:
            return []
        lower_peak = np.maximum(np.minimum.accumulate(own), np.minimum.accumulate(own[::-1])[::-1])
        depths = lower_peak / widths[first:last]
        if depths.min() > _VALLEY:
            return []
        at = first + int(depths.argmin())
        return [(depths.min(), quantiles[at : at + 2].mean()), *within(first, at), *within(at + 1, last)]

    return within(1, _PIECES - 1)


def moved_between(run: Run) -> Modes | None:
    """The modes of chains that mix, with their probabilities, if the marginal of some parameter shows several.

    The error of a probability comes from its spread between the chains, or their groups, which are independent.
    """
    values, groups = _values(run), run.settings.superchains or run.settings.chains
    shape = next(iter(values.values())).shape
    if groups < 2 or np.prod(shape) < _LEAST_TOTAL:
        return None
    cuts = sorted((depth, label, at) for label, array in values.items() for depth, at in _valleys(array))
    sides, count = [np.zeros(shape, bool).ravel()], 1
    telling: dict[str, np.ndarray] = {}
    for _, label, at in cuts:  # the deepest first, and then those that split off something new
        side = (values[label] > at).ravel()
        codes = np.packbits([*sides, side], axis=0)[0]
        found = int((np.bincount(codes) > 2 * _LEAST_SHARE * len(codes)).sum())
        if found > count or not telling:
            sides.append(side)
            telling[label], count = values[label], found
        if len(sides) > _MOST_CUTS:
            break
    places = _by_size(np.packbits(sides, axis=0)[0]).reshape(shape)
    count = int(np.sum(np.bincount(places.ravel()) >= _LEAST_SHARE * places.size))
    if count < 2:
        return None
    modes = _described(run, places, count, telling)
    shares = np.stack([(places == mode).reshape(groups, -1).mean(axis=1) for mode in range(count)])
    modes.table.insert(1, "probability", shares.mean(axis=1))
    modes.table.insert(2, "probability_error", shares.std(axis=1, ddof=1) / np.sqrt(groups))
    return modes
