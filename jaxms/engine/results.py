"""What a run of chains leaves behind."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Params
from jaxms.engine.settings import Settings
from jaxms.engine.tiles import Schedule
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target
from jaxms.sampler.plan import Pace

PATHS = "regime paths"  # their key among the arrays of draws, which no variable can have


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    problem: Problem
    settings: Settings
    draws: dict[str, Float[np.ndarray, "chains draws ..."]]  # in the user's units
    paths: Int[np.ndarray, "chains P N"]
    path_draws: Int[np.ndarray, "P"]  # the draw that each path belongs to; the last draw is always among them
    blocks: tuple[str, ...]
    tallies: Float[np.ndarray, "2 blocks chains"]  # acceptances and failures after warm-up
    pace: Pace = Pace()  # noqa: RUF009 (a tuple)
    notes: tuple[str, ...] = ()  # on how the draws were made

    def replace(self, **changes: Any) -> "Run":
        return dataclasses.replace(self, **changes)

    def params(self, chain: Any, draw: Any) -> Params:
        """The internal values of the chosen draws."""
        return self.problem.target.to_internal(
            {name: np.asarray(values[chain, draw]) for name, values in self.draws.items()}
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

    def filled(self, name: str, sweeps: int) -> int:
        """How many of an array's draws are in place after so many sweeps."""
        return _filled(name, self.schedule, sweeps)


def _filled(name: str, schedule: Schedule, sweeps: int) -> int:
    done = schedule.draws_by(sweeps)
    return int(np.searchsorted(schedule.path_draws, done)) if name == PATHS else done


def array_layout(problem: Problem, settings: Settings) -> ArrayLayout:
    layout = ArrayLayout()
    layout.schedule = settings.schedule()
    for name, variable in problem.target.variables.items():
        layout[name] = (settings.chains, settings.draws, *variable.shown_shape), np.float64
    layout[PATHS] = (settings.chains, len(layout.schedule.path_draws), problem.target.dates), np.int8
    return layout


def for_users(target: Target, draws: Params, paths: Int[np.ndarray, "P N chains"]) -> dict[str, np.ndarray]:
    """One series' new draws and paths with chains first. Units are restored in float64, whatever the run's dtype."""
    internal = {name: np.moveaxis(values.astype(np.float64, copy=False), -1, 0) for name, values in draws.items()}
    return target.to_user(internal) | {PATHS: np.moveaxis(paths, -1, 0)}


def write(
    arrays: dict[str, np.ndarray], new: dict[str, np.ndarray], chains: slice, schedule: Schedule, begin: int
) -> None:
    """Puts in place what a tile drew from sweep `begin` on. Chains, dates and gaps that are padding are dropped."""
    for name, values in new.items():
        first = _filled(name, schedule, begin)
        place = arrays[name][chains, first : first + values.shape[1]]
        place[...] = values[tuple(map(slice, place.shape))]
