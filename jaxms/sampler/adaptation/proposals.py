"""Fits the proposal of the jumps to where chains have been, and mends it where they get stuck."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from jaxms.backend.compiling import compiled
from jaxms.backend.platforms import double_precision
from jaxms.backend.trees import Params, with_precision
from jaxms.numerics import mixture
from jaxms.numerics.clustering import STRETCH, first_labels, places, spread_out
from jaxms.numerics.mixture import Mixture
from jaxms.numerics.supports import LogSimplex
from jaxms.numerics.warp import Warp
from jaxms.posterior.target import Target
from jaxms.sampler import jumps, labelling
from jaxms.sampler.adaptation.pilot import Trace
from jaxms.sampler.tuning import Tuning

_POINTS_AT_ONCE = 1024
_LEAST_POINTS, _MOST_POINTS, _POINTS_A_COMPONENT = 6144, 16384, 256
ROUGH, CAREFUL = 3, 14  # steps of EM
_STUCK = 2.0  # in log weight above the median. A chain there waits seven times as long for a jump.
_NEGLIGIBLE = 0.001  # a component with no more of the draws has been emptied by the jumps, and is put to other use
_TILT, _MOST_TILT = 0.5, 1.5  # a draw counts by this power of its weight, up to this in logs


def coordinates(target: Target, draws: Params, feature: np.ndarray | None) -> Float[np.ndarray, "chains draws D"]:
    """Of internal draws whose first axes are chains and draws."""
    draws = with_precision({name: draws[name] for name in target.parameters}, np.float64)
    chains, length = next(iter(draws.values())).shape[:2]
    flat = {name: values.reshape(chains * length, *values.shape[2:]) for name, values in draws.items()}
    program, parts = compiled(jumps.coordinates, variables=tuple(target.parameters.items())), []
    with double_precision():
        for first in range(0, chains * length, _POINTS_AT_ONCE):
            rows = np.arange(first, first + _POINTS_AT_ONCE)
            batch = {name: values.take(rows, axis=0, mode="clip") for name, values in flat.items()}
            parts.append(program(batch, feature))
    return np.concatenate(parts)[: chains * length].reshape(chains, length, -1)


class Stretches(NamedTuple):
    """Short runs of successive draws, from any chains."""

    draws: Params
    excess: Float[np.ndarray, "n length"]  # each draw's log weight less the median, or zero where none was worked out

    @classmethod
    def of(cls, trace: Trace) -> "Stretches":
        length = min(STRETCH, trace.log_weights.shape[1])
        trace = trace.last(trace.log_weights.shape[1] // length * length)
        weights = trace.log_weights[..., 0]
        known = np.isfinite(weights)
        excess = np.where(known, weights - np.median(weights[known]), 0) if known.any() else np.zeros(weights.shape)
        return cls(*jax.tree.map(lambda values: values.reshape(-1, length, *values.shape[2:]), (trace.draws, excess)))

    def after(self, earlier: "Stretches") -> "Stretches":
        """The earlier ones' weights were those of another proposal, and no longer count."""
        both = (earlier._replace(excess=np.zeros_like(earlier.excess)), self)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *both)

    def at_most(self, count: int) -> "Stretches":
        """Evenly spaced ones, and any in which a chain was stuck."""
        if count >= len(self.excess):
            return self
        chosen = np.union1d(np.linspace(0, len(self.excess) - 1, count).astype(int), np.flatnonzero(self.stuck))
        return jax.tree.map(lambda values: values[chosen], self)

    @property
    def stuck(self) -> Bool[np.ndarray, "n"]:
        return self.excess.mean(axis=1) > _STUCK


def fitted(
    target: Target, stretches: Stretches, count: int, before: Tuning | None = None, steps: int = CAREFUL
) -> Tuning | None:
    """A tuning with a proposal of `count` components, or None if the draws are too few for one.

    Each component of the proposal `before` keeps its draws, so a mode that it covered is not lost in the refit.
    """
    size = target.free_size
    wanted = max(np.clip(12 * size**2, _LEAST_POINTS, _MOST_POINTS), _POINTS_A_COMPONENT * count)
    stretches = stretches.at_most(wanted // stretches.excess.shape[1])
    feature = labelling.best_feature(target.parameters, stretches.draws) if labelling.is_free(target) else None
    points = coordinates(target, stretches.draws, feature)
    usable = np.isfinite(points).all(axis=(1, 2))
    if not count or points[usable, :, 0].size < 4 * size + 2 * count:
        return None
    points, stretches = points[usable], jax.tree.map(lambda values: values[usable], stretches)
    if before is None or before.proposal is None:
        labels = np.repeat(first_labels(points, count), points.shape[1])
    else:
        same = feature is None or np.array_equal(feature, np.asarray(before.feature))
        former = (
            points if same else np.nan_to_num(coordinates(target, stretches.draws, before.feature), posinf=0, neginf=0)
        )
        labels = _mended_labels(before.proposal, former, points, stretches.stuck, count)
    counts = np.exp(np.clip(_TILT * stretches.excess, -_MOST_TILT, _MOST_TILT)).ravel()
    warp = warp_for(target, points.reshape(-1, size))
    proposal = mixture.fit_mixture(warp.forward(points.reshape(-1, size))[0], count, labels, steps, counts).replace(
        warp=warp
    )
    return Tuning(proposal=proposal, feature=feature)


def warp_for(target: Target, points: Float[np.ndarray, "n D"]) -> Warp:
    """Only the log odds of moves are bent. The skew of another parameter is as likely to come from a second mode."""
    supports = [variable.support for variable in target.parameters.values()]
    bases = [own.against_staying() if isinstance(own, LogSimplex) else np.eye(own.size) for own in supports]
    bent = np.concatenate([np.full(own.size, isinstance(own, LogSimplex)) for own in supports])
    return Warp.fit(points, block_diag(*bases), bent)


def _mended_labels(
    proposal: Mixture,
    former: Float[np.ndarray, "n length D"],
    points: Float[np.ndarray, "n length D"],
    stuck: Bool[np.ndarray, "n"],
    count: int,
) -> Int[np.ndarray, "n*length"]:
    """The components that would be missed least go to where chains were stuck. Any still empty halve the largest."""
    shares = mixture.memberships(proposal, former.reshape(-1, former.shape[2]))
    shares = np.pad(shares, ((0, count - len(shares)), (0, 0)))
    missed = -np.log1p(-np.minimum(shares, 1 - 1e-6)).mean(axis=1)  # the loss in mean log density without it
    spare = max(count // 4, int(np.sum(shares.mean(axis=1) < _NEGLIGIBLE)))
    freed = np.argsort(missed)[: min(spare, np.sum(stuck))]
    shares[freed] = -1
    labels = shares.argmax(axis=0).reshape(points.shape[:2])
    if len(freed):
        where = places(points)[stuck]
        seeds = where[spread_out(where, len(freed), len(freed))]
        labels[stuck] = freed[np.argmax(where @ seeds.T - np.sum(seeds**2, axis=1) / 2, axis=1), None]
    labels, points = labels.ravel(), points.reshape(labels.size, -1)
    for empty in np.flatnonzero(np.bincount(labels, minlength=count) <= _NEGLIGIBLE * len(labels)):
        if empty not in freed:
            largest = np.flatnonzero(labels == np.bincount(labels).argmax())
            labels[largest[_far_half(points[largest])]] = empty
    return labels


def _far_half(points: Float[np.ndarray, "n D"]) -> Bool[np.ndarray, "n"]:
    """Those to one side along the coordinate that is least like a normal one."""
    scores = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-12)
    squares = scores**2
    oddness = (squares * scores).mean(axis=0) ** 2 + ((squares**2).mean(axis=0) - 3) ** 2 / 4
    return scores[:, oddness.argmax()] > 0
