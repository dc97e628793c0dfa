"""Draws from a prior that is cut to an ordered, stable or all-visiting region, and the mass of that region."""

import math

import numpy as np
from jaxtyping import Bool, UInt32

from jaxms.analysis.draws import analysis_keys, batch_size, joined, over_draws, take
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.posterior.binding import Problem
from jaxms.posterior.simulation import prior_candidate
from jaxms.posterior.target import Target

_MOST_CANDIDATES, _LARGEST_ROUND, _BATCH = 2**22, 2**19, 4096
_PICTURE_DRAWS, _PICTURE_BATCHES, _PICTURE_LEAST = 3000, 5, 200
_MASS_DRAWS, _MASS_LEAST = 10_000, 25


def _inside(target: Target, key: Key) -> Bool[Array, ""]:
    return prior_candidate(key, target, with_path=False)[2]


def _candidate(target: Target, key: Key) -> tuple[Params, Array]:
    return prior_candidate(key, target)[:2]


def require_proper(problem: Problem, purpose: str) -> None:
    for name, prior in problem.model.priors.items():
        if not prior.proper:
            raise InputError(
                f"{purpose} needs proper priors, and the one on {name!r} is {prior}: give it a positive "
                "shape and scale."
            )


def _batch(target: Target) -> int:
    return (
        batch_size(target, filtering=False, most=1024) if target.prior.restricts_paths else _BATCH
    )  # else no path is drawn


def _accepted(target: Target, wanted: int, least: int, seed: int) -> tuple[UInt32[np.ndarray, "n 2"], int]:
    """Keys whose candidates are inside the cut, and how many were tried."""
    kept: list[np.ndarray] = []
    tried, size = 0, _batch(target)
    while (found := sum(map(len, kept))) < wanted and tried < _MOST_CANDIDATES:
        keys = analysis_keys(seed, max(_BATCH, min(tried, _LARGEST_ROUND)), 1, tried)
        kept.append(keys[over_draws(_inside, target, keys, size=size)])
        tried += len(keys)
    if sum(map(len, kept)) < least:
        raise InputError(
            f"Only {found} of {tried:,} draws from the prior were ordered, stable and, if asked, visited every regime. "
            "Tighten the prior on 'ar', or move the priors to agree with order_by."
        )
    return np.concatenate(kept), tried


def prior_draws(problem: Problem, count: int, seed: int) -> tuple[Params, np.ndarray]:
    """Internal parameters and a path for each draw."""
    require_proper(problem, "Drawing from the prior")
    target = problem.padded
    keys = _accepted(target, count, count, seed)[0][:count] if target.prior.is_cut else analysis_keys(seed, count, 1)
    params, paths = over_draws(_candidate, target, keys, size=batch_size(target, filtering=False, most=512))
    return params, paths[:, : problem.target.dates]


def _judged(target: Target, key: Key) -> tuple[Params, Array]:
    params, _, inside = prior_candidate(key, target, with_path=False)
    return params, inside


def prior_params(problem: Problem, seed: int) -> Params:
    """Enough draws for a picture, from a bounded number of candidates."""
    require_proper(problem, "Drawing from the prior")
    target, kept, found = problem.padded, [], 0
    for batch in range(_PICTURE_BATCHES):
        params, inside = over_draws(_judged, target, analysis_keys(seed, _BATCH, 1, batch), size=_batch(target))
        kept.append(take(params, np.flatnonzero(inside)))
        found += inside.sum()
        if found >= _PICTURE_DRAWS:
            break
    if found < _PICTURE_LEAST:
        raise InputError("Too little of the prior is ordered and stable to draw from it quickly.")
    return joined(iter(kept))


def log_prior_mass(target: Target, seed: int) -> tuple[float, float]:
    """The log of the share of the prior that its cut keeps, and the standard error of that log."""
    if not target.prior.is_cut:
        return 0.0, 0.0
    keys, tried = _accepted(target, _MASS_DRAWS, _MASS_LEAST, seed)
    return math.log(len(keys) / tried), math.sqrt(1 / len(keys) - 1 / tried)
