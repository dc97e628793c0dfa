"""What a run of chains leaves behind."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Params
from jaxms.engine.settings import Settings
from jaxms.engine.tiles import LOG_WEIGHTS, PATHS, Schedule
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target
from jaxms.sampler.adaptation.survey import Survey
from jaxms.sampler.tuning import Workload


class Stored(NamedTuple):
    """What a file holds in place of a user's code."""

    dated: dict[str, np.ndarray]  # regime probabilities and the likeliest path
    cautions: Sequence[str]  # on how well the model fits
    log_densities: Sequence[Sequence[float]]  # by which the code is known again


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    problem: Problem
    settings: Settings
    draws: dict[str, Float[np.ndarray, "chains draws ..."]]  # in the user's units
    paths: Int[np.ndarray, "chains P N"]
    path_draws: Int[np.ndarray, "P"]  # the draw that each path belongs to; the last draw is always among them
    blocks: tuple[str, ...]
    tallies: Float[np.ndarray, "2 blocks chains"]  # acceptances and failures after warm-up
    workload: Workload = Workload()  # noqa: RUF009 (a tuple)
    survey: Survey = Survey()  # noqa: RUF009
    notes: tuple[str, ...] = ()  # on how the draws were made
    thinned: dict[str, Float[np.ndarray, "chains P ..."]] = dataclasses.field(default_factory=dict)  # like the paths
    stored: Stored | None = None  # if it was opened without the user's code

    @classmethod
    def of(cls, problem: Problem, settings: Settings, arrays: Mapping[str, np.ndarray], **others: Any) -> "Run":
        """From the arrays of its `array_layout`."""
        variables = problem.target.variables
        draws = {name: arrays[name] for name, variable in variables.items() if not variable.thinned}
        thinned = {name: arrays[name] for name in variables if name not in draws}
        return cls(problem, settings, draws, arrays[PATHS], settings.schedule().path_draws, thinned=thinned, **others)

    def replace(self, **changes: Any) -> "Run":
        return dataclasses.replace(self, **changes)

    def params(self, chain: Any, draw: Any) -> Params:
        """The internal values of the chosen draws."""
        return self.problem.target.to_internal(
            {name: np.asarray(values[chain, draw]) for name, values in self.draws.items()}
        )

    @property
    def whole(self) -> "Run":
        """The draws at which every variable was stored."""
        if not self.thinned:
            return self
        draws = {name: values[:, self.path_draws] for name, values in self.draws.items()} | self.thinned
        count = len(self.path_draws)
        return self.replace(
            settings=self.settings.replace(draws=count), draws=draws, path_draws=np.arange(count), thinned={}
        )

    def followed_by(self, more: "Run") -> "Run":
        """Joins a continuation of the same chains, and thins the paths to keep their number bounded."""
        settings = self.settings.replace(draws=self.settings.draws + more.settings.draws)
        path_draws = np.concatenate([self.path_draws, more.path_draws + self.settings.draws])
        kept = np.unique(np.searchsorted(path_draws, settings.schedule().path_draws))
        return self.replace(
            settings=settings,
            draws={name: np.concatenate([values, more.draws[name]], axis=1) for name, values in self.draws.items()},
            paths=np.concatenate([self.paths, more.paths], axis=1)[:, kept],
            thinned={
                name: np.concatenate([own, more.thinned[name]], axis=1)[:, kept] for name, own in self.thinned.items()
            },
            path_draws=path_draws[kept],
            tallies=self.tallies + more.tallies,
        )


def with_regimes_row(tallies: Float[np.ndarray, "2 blocks chains"]) -> Float[np.ndarray, "2 blocks+1 chains"]:
    """In format 1, the block "jump" also drew the path. That gets a row of its own, as accepted in every sweep."""
    sweeps = np.full_like(tallies[0, 0], tallies[0].max())
    return np.insert(tallies, 1, np.stack([sweeps, np.zeros_like(sweeps)]), axis=1)


class ArrayLayout(dict[str, tuple[tuple[int, ...], Any]]):
    """The shape and dtype of each array that a run fills. The first axis is of chains, and the second of draws."""

    schedule: Schedule
    thinned: set[str]

    def filled(self, name: str, iterations: int) -> int:
        """How many of an array's draws are in place after so many iterations."""
        done = self.schedule.draws_by(iterations)
        return int(np.searchsorted(self.schedule.path_draws, done)) if name in self.thinned else done


def array_layout(problem: Problem, settings: Settings) -> ArrayLayout:
    layout, variables = ArrayLayout(), problem.target.variables
    layout.schedule, layout.thinned = (
        settings.schedule(),
        {PATHS, *(name for name in variables if variables[name].thinned)},
    )
    paths = len(layout.schedule.path_draws)
    for name, variable in variables.items():
        layout[name] = (
            (settings.chains, paths if variable.thinned else settings.draws, *variable.shown_shape),
            np.float64,
        )
    layout[PATHS] = (settings.chains, paths, problem.target.dates), np.int8
    return layout


def for_users(target: Target, draws: Params, thinned: Params) -> dict[str, np.ndarray]:
    """What one series' tile stored, with chains first. Units are restored in float64, whatever the run's dtype."""
    internal = {name: np.moveaxis(values, -1, 0) for name, values in (draws | thinned).items() if name != LOG_WEIGHTS}
    paths = internal.pop(PATHS)
    return target.to_user({name: own.astype(np.float64, copy=False) for name, own in internal.items()}) | {PATHS: paths}


def write(
    arrays: dict[str, np.ndarray], new: dict[str, np.ndarray], chains: slice, layout: ArrayLayout, begin: int
) -> None:
    """Puts in place what a tile drew from iteration `begin` on. Chains, dates and gaps that are padding are dropped."""
    for name, values in new.items():
        first = layout.filled(name, begin)
        place = arrays[name][chains, first : first + values.shape[1]]
        place[...] = values[tuple(map(slice, place.shape))]
