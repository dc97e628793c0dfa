"""Where the chains of a run stand, and how a checkpoint holds that."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxms.engine.results import with_regimes_row
from jaxms.engine.tiles import Origin
from jaxms.numerics.mixture import Mixture
from jaxms.parameters.variables import State
from jaxms.posterior.target import Target
from jaxms.sampler.plan import Pace, Plan


@dataclasses.dataclass(frozen=True)
class Position:
    sweeps: int
    plan: Plan
    state: State | Origin  # ends in an axis of chains
    width: int  # of the tiles
    tallies: Float[np.ndarray, "2 blocks chains"] | float = 0.0
    attempt: int = 0  # how often the draws were found wanting and begun again
    upgraded: bool = False  # whether an older release drew the first sweeps

    def replace(self, **changes: Any) -> "Position":
        return dataclasses.replace(self, **changes)

    def arrays(self) -> dict[str, Any]:
        assert isinstance(self.state, State)
        named = {name: getattr(self, name) for name in ("sweeps", "width", "tallies", "attempt", "upgraded")}
        named |= {"path": self.state.path, "held": self.state.held, "pace": np.array(self.plan.pace)}
        named |= {f"params.{name}": value for name, value in self.state.params.items()}
        if self.plan.proposal is not None:
            named |= {f"proposal.{name}": value for name, value in vars(self.plan.proposal).items()}
        if self.plan.feature is not None:
            named["feature"] = self.plan.feature
        return named

    @classmethod
    def stored(cls, arrays: dict[str, np.ndarray], target: Target, chains: int) -> "Position":
        if "pace" not in arrays:
            arrays = _from_format_1(arrays, chains)
        proposal = _prefixed(arrays, "proposal.")
        state = lengthened(target, State(_prefixed(arrays, "params."), arrays["path"], held=arrays["held"]))
        return cls(
            sweeps=int(arrays["sweeps"]),
            plan=Plan(Pace(*arrays["pace"].tolist()), Mixture(**proposal) if proposal else None, arrays.get("feature")),
            state=jax.tree.map(lambda values: values[..., :chains], state),
            width=int(arrays["width"]),
            tallies=arrays["tallies"],
            attempt=int(arrays["attempt"]),
            upgraded=bool(arrays["upgraded"]),
        )


def _prefixed(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}


def _from_format_1(arrays: dict[str, np.ndarray], chains: int) -> dict[str, Any]:
    """It made at most one jump a sweep, and counted the path as part of that."""
    tallies = arrays["tallies"][..., :chains]
    return arrays | {
        "pace": np.array(Pace(tries=int(arrays.get("jumps", 0)))),
        "held": np.zeros(arrays["path"].shape[-1], np.int32),
        "tallies": with_regimes_row(tallies) if "jumps" in arrays else tallies,
        "attempt": 0,
        "upgraded": True,
    }


def padded_values(target: Target, params: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Values that end in an axis of chains, with zeros for the gaps that only even out the target's shape."""
    padded = {}
    for name, values in params.items():
        missing = np.subtract(target.variables[name].shape, values.shape[:-1]).astype(int)
        padded[name] = np.pad(values, [*((0, count) for count in missing), (0, 0)])
    return padded


def lengthened(target: Target, state: State) -> State:
    """A state that ends in an axis of chains, in the shape of the padded target."""
    path = np.pad(state.path, ((0, target.dates - len(state.path)), (0, 0)), mode="edge")
    held = np.zeros(path.shape[-1], np.int32) if state.held is None else state.held
    return target.with_scratch(State(padded_values(target, state.params), path, held=held))
