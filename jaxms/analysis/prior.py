"""Draws from a prior that is cut to an ordered, stable or all-visiting region, and the mass of that region."""

import math

import numpy as np
from jaxtyping import Bool, UInt32

from jaxms.analysis.draws import analysis_keys, batch_size, over_draws
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.posterior.binding import Problem
from jaxms.posterior.simulation import prior_candidate
from jaxms.posterior.target import Target

_MOST_CANDIDATES = 2**22


def _inside(target: Target, key: Key) -> Bool[Array, ""]:
    return prior_candidate(key, target)[2]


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
    return batch_size(target, filtering=False, most=1024) if target.restricts_paths else 4096  # else no path is drawn


def _accepted(target: Target, wanted: int, least: int, seed: int) -> tuple[UInt32[np.ndarray, "n 2"], int]:
    """Keys whose candidates are inside the cut, and how many were tried."""
    kept: list[np.ndarray] = []
    tried, size = 0, _batch(target)
    while (found := sum(map(len, kept))) < wanted and tried < _MOST_CANDIDATES:
        keys = analysis_keys(seed, max(4096, min(tried, 2**19)), 1, tried)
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
    target = problem.target
    keys = _accepted(target, count, count, seed)[0][:count] if target.cuts_prior else analysis_keys(seed, count, 1)
    return over_draws(_candidate, target, keys, size=batch_size(target, filtering=False, most=512))


def _judged(target: Target, key: Key) -> tuple[Params, Array]:
    return prior_candidate(key, target)[::2]


def prior_params(problem: Problem, candidates: int, seed: int) -> Params:
    """Those of a fixed number of candidates that are inside the cut, which is enough for a picture."""
    require_proper(problem, "Drawing from the prior")
    params, inside = over_draws(
        _judged, problem.target, analysis_keys(seed, candidates, 1), size=_batch(problem.target)
    )
    if inside.sum() < candidates / 100:
        raise InputError("Too little of the prior is ordered and stable to draw from it quickly.")
    return {name: values[inside] for name, values in params.items()}


def log_prior_mass(target: Target, seed: int) -> tuple[float, float]:
    """The log of the share of the prior that its cut keeps, and the standard error of that log."""
    if not target.cuts_prior:
        return 0.0, 0.0
    keys, tried = _accepted(target, 10_000, 25, seed)
    return math.log(len(keys) / tried), math.sqrt(1 / len(keys) - 1 / tried)
