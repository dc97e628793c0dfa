"""Pilot runs: what adaptation asks for, and what it gets back."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Params
from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler.adaptation.mixing import slowest_time
from jaxms.sampler.tuning import Tuning

Label = tuple[int, ...]


class Job(NamedTuple):
    label: Label  # no two jobs of a run have the same, since it picks their random numbers
    start: State | int  # a state that ends in an axis of chains, or a number of new chains
    tuning: Tuning
    iterations: int
    kept: int  # how many of the last iterations to look at
    power: float = 1.0  # of the likelihood
    series: int = 0  # in a batch


class Trace(NamedTuple):
    """What some iterations of some chains gave. The arrays but the state's start with an axis of chains."""

    state: State
    draws: Params  # of the parameters
    acceptance: dict[str, Float[np.ndarray, "chains"]]
    log_weights: Float[np.ndarray, "chains draws 2"]  # of the state that the jumps ended in, and of their mean try

    @property
    def chains(self) -> int:
        return self.state.path.shape[-1]

    @property
    def time(self) -> float:
        return slowest_time(self.draws)

    def rate(self, block: str) -> float:
        return float(np.mean(self.acceptance.get(block, 0.0)))

    def of(self, chains: Int[np.ndarray, "n"]) -> "Trace":
        state = jax.tree.map(lambda values: values[..., chains], self.state)
        return Trace(state, *jax.tree.map(lambda values: values[chains], tuple(self[1:])))

    def last(self, count: int) -> "Trace":
        draws, log_weights = jax.tree.map(lambda values: values[:, -count:], (self.draws, self.log_weights))
        return self._replace(draws=draws, log_weights=log_weights)

    def split(self, count: int) -> list["Trace"]:
        """Into equal groups of neighbouring chains."""
        return [self.of(chains) for chains in np.array_split(np.arange(self.chains), count)]


def side_by_side(traces: Sequence[Trace]) -> Trace:
    """All their chains, over the draws that all have."""
    length = min(trace.log_weights.shape[1] for trace in traces)
    traces = [trace.last(length)._replace(acceptance={}) for trace in traces]
    state = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *(trace.state for trace in traces))
    return Trace(state, *jax.tree.map(lambda *parts: np.concatenate(parts), *(tuple(trace[1:]) for trace in traces)))


class Pilot(Protocol):
    @property
    def target(self) -> Target:
        """In a batch, that of any one series."""

    def run(self, jobs: Sequence[Job]) -> list[Trace]: ...


class SeriesPilot(Pilot, Protocol):
    """That of a single series can also weigh and resample."""

    def evaluate(self, function: Any, state: State) -> Float[np.ndarray, "chains"]:
        """function(target, state) for each chain."""

    def generator(self, label: Label) -> np.random.Generator: ...
