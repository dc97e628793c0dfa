"""Compares what groups of chains found apart, to judge how much of the posterior none of them found.

Each component of the pooled proposal stands for a region. If k of G independent groups had been to one, then all G
miss a region like it with a chance of about m = (1 − k / G)^G. So beside each region of probability p, others of
probability p m / (1 − m) are expected to be unseen (Horvitz and Thompson, 1952).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxms.numerics.mixture import nearest
from jaxms.posterior.target import Target
from jaxms.sampler.adaptation.pilot import Trace
from jaxms.sampler.adaptation.proposals import coordinates
from jaxms.sampler.tuning import Tuning

MOST_UNSEEN = 0.02  # of the posterior
_REACH = 0.99  # a draw is in a region if it lies no farther out than this share of the pooled draws there
_LEAST_RATE = 0.05  # of accepted jumps, for the mean of their weights to say anything of the evidence
_LOST_ERRORS, _LOST_MARGIN = 4.0, 0.1


class Group(NamedTuple):
    found: float  # the share of the pooled posterior that it had been to
    found_alone: float  # and that no other group had
    log_evidence_ratio: float  # of its estimate to the pooled one, which is about log(found), or NaN
    standard_error: float


class Survey(NamedTuple):
    groups: tuple[Group, ...] = ()
    unseen: float = 0.0  # the share of the posterior that no group is expected to have found
    components: int = 0  # of the proposal

    @property
    def lost(self) -> bool:
        """Whether some group had found clearly more of the posterior than the pooled chains move in."""
        return any(own.log_evidence_ratio > _LOST_MARGIN + _LOST_ERRORS * own.standard_error for own in self.groups)

    @property
    def is_complete(self) -> bool:
        return self.unseen <= MOST_UNSEEN and not self.lost

    def plain(self) -> list[float]:
        return [self.unseen, self.components, *(figure for group in self.groups for figure in group)]

    @classmethod
    def from_plain(cls, figures: Sequence[float]) -> "Survey":
        if not len(figures):
            return cls()
        rows = np.reshape(figures[2:], (-1, len(Group._fields))).tolist()
        return cls(tuple(Group(*row) for row in rows), float(figures[0]), int(figures[1]))


def _log_evidence(target: Target, trace: Trace) -> tuple[float, float]:
    """By importance sampling: the tries of the jumps are independent draws from the proposal. Up to a constant."""
    tried = trace.log_weights[..., 1].ravel()
    if not target.summable or target.ordering.swaps or trace.rate("jump") < _LEAST_RATE or not np.isfinite(tried).any():
        return np.nan, np.nan
    log_mean = logsumexp(tried) - math.log(len(tried))
    return float(log_mean), float(np.exp(tried - log_mean).std() / math.sqrt(len(tried)))


def survey(target: Target, groups: Sequence[Sequence[Trace]], pooled: Trace, tuning: Tuning) -> Survey:
    """From the traces of each group before it was pooled, and draws that the pooled chains made under `tuning`."""
    proposal = tuning.proposal
    assert proposal is not None
    count = len(proposal.centers)

    def regions(trace: Trace) -> tuple[np.ndarray, np.ndarray]:
        points = coordinates(target, trace.draws, tuning.feature).reshape(-1, target.free_size)
        return nearest(proposal, points[np.isfinite(points).all(axis=1)])

    labels, distances = regions(pooled)
    shares = np.bincount(labels, minlength=count) / len(labels)
    reaches = np.array([np.quantile(distances[labels == own], _REACH) if shares[own] else 0 for own in range(count)])
    visited = np.zeros((len(groups), count), bool)
    for own, traces in zip(visited, groups, strict=True):
        for labels, distances in map(regions, traces):
            own[labels[distances <= reaches[labels]]] = True
    finders = np.maximum(visited.sum(axis=0), 1)
    missed = (1 - finders / len(groups)) ** len(groups)
    unseen = float(shares @ (missed / (1 - missed)))
    whole, whole_error = _log_evidence(target, pooled)
    rows = []
    for own, traces in zip(visited, groups, strict=True):
        log_evidence, error = _log_evidence(target, traces[-1])
        alone = own & (finders == 1)
        rows.append(
            Group(float(shares @ own), float(shares @ alone), log_evidence - whole, math.hypot(error, whole_error))
        )
    return Survey(tuple(rows), unseen / (1 + unseen), count)
