"""Runs the chains of many series in tiles that they share, each series under a tuning of its own."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from jaxms.backend.trees import with_precision
from jaxms.engine import advancing, tiles
from jaxms.engine.runner import keys_and_start, schedule_of, trace_of
from jaxms.engine.settings import Settings
from jaxms.engine.tiles import Origin, Progress, Schedule, Tile
from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler.adaptation.pilot import Job, Trace
from jaxms.sampler.tuning import Tuning


class Request(NamedTuple):
    """One series' share of a tile."""

    series: int
    tuning: Tuning
    keys: UInt32[np.ndarray, "2 chains"]
    start: State | Origin


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=-1), *trees)


def _series_first(values: np.ndarray) -> np.ndarray:
    """The last axis first, with each series' chains stored one after another. One copy beats a strided pass each."""
    return np.moveaxis(np.moveaxis(values, (-1, -2), (0, 1)).copy(), 1, -1)


@dataclasses.dataclass(frozen=True)
class BatchRunner:
    targets: Sequence[Target]
    settings: Sequence[Settings]  # of each series
    width: int  # series in a tile
    device: Any

    @property
    def target(self) -> Target:
        return self.targets[0]

    @functools.cached_property
    def _all_targets(self) -> Target:
        return with_precision(_stacked(self.targets), self.settings[0].dtype)

    def _tile(self, requests: Sequence[Request]) -> Tile:
        requests = [*requests, *[requests[-1]] * (self.width - len(requests))]
        target = jax.tree.map(lambda values: values.take([own.series for own in requests], axis=-1), self._all_targets)
        proposal, feature = _stacked([(own.tuning.proposal, own.tuning.feature) for own in requests])
        tuning = requests[0].tuning._replace(proposal=proposal, feature=feature)
        keys, start = _stacked([(own.keys, own.start) for own in requests])
        return Tile(target, *with_precision((tuning, keys, start), self.settings[0].dtype))

    def advance(
        self, requests: Sequence[Request], schedule: Schedule, begin: int = 0
    ) -> Iterator[tuple[int, Progress]]:
        """The place of each request, and its progress to the schedule's end. A tile's series have one workload."""
        alike = collections.defaultdict(list)
        for place, request in enumerate(requests):
            alike[request.tuning.workload].append(place)
        for places in alike.values():
            for first in range(0, len(places), self.width):
                own = places[first : first + self.width]
                tile = self._tile([requests[place] for place in own])
                progress = advancing.advance(tile, schedule, begin, schedule.iterations, self.device)
                leaves, structure = jax.tree.flatten(jax.tree.map(_series_first, progress))
                for row, place in enumerate(own):
                    yield place, jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])

    def run(self, jobs: Sequence[Job]) -> list[Trace]:
        """The jobs have one length. Each has a whole multiple of the run's chains, and takes so many places."""
        chains, spans = self.settings[0].chains, []
        requests: list[Request] = []
        for job in jobs:
            whole = Tile(self.target, job.tuning, *keys_and_start(self.settings[job.series], job))
            spans.append(range(len(requests), len(requests) + whole.width // chains))
            requests += [Request(job.series, job.tuning, part.keys, part.state) for part in whole.split(chains)]
        done = dict(self.advance(requests, schedule_of(jobs[0])))
        joined = (tiles.join([done[place] for place in span], len(span) * chains) for span in spans)
        return [trace_of(self.target, job.tuning, progress) for job, progress in zip(jobs, joined, strict=True)]
