"""Where the chains of a run stand, and how a checkpoint holds that."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxms.engine.results import with_regimes_row
from jaxms.engine.tiles import Origin
from jaxms.numerics.mixture import Mixture
from jaxms.numerics.warp import Warp
from jaxms.parameters.state import State
from jaxms.parameters.variables import resized
from jaxms.posterior.target import Target
from jaxms.sampler.adaptation.survey import Survey
from jaxms.sampler.tuning import Tuning, Workload


@dataclasses.dataclass(frozen=True)
class Snapshot:
    iterations: int
    tuning: Tuning
    state: State | Origin  # ends in an axis of chains
    width: int  # of the tiles
    tallies: Float[np.ndarray, "2 blocks chains"] | float = 0.0
    attempt: int = 0  # how often the draws were found wanting and begun again
    upgraded: bool = False  # whether an older release drew the first iterations
    survey: Survey = Survey()  # noqa: RUF009 (a tuple)

    def replace(self, **changes: Any) -> "Snapshot":
        return dataclasses.replace(self, **changes)

    def arrays(self) -> dict[str, Any]:
        assert isinstance(self.state, State)
        named = {name: getattr(self, name) for name in ("width", "tallies", "attempt", "upgraded")}
        named |= {"sweeps": self.iterations, "path": self.state.path, "pace": np.array(self.tuning.workload)}
        named["survey"] = np.array(self.survey.plain())
        named |= {f"params.{name}": value for name, value in self.state.params.items()}
        if self.tuning.proposal is not None:
            named |= {f"proposal.{name}": value for name, value in vars(self.tuning.proposal).items() if name != "warp"}
            if (warp := self.tuning.proposal.warp) is not None:
                named |= {f"warp.{name}": value for name, value in warp._asdict().items()}
        if self.tuning.feature is not None:
            named["feature"] = self.tuning.feature
        return named

    @classmethod
    def stored(cls, arrays: dict[str, Any], target: Target, chains: int) -> "Snapshot":
        if "pace" not in arrays:
            arrays = _from_format_1(arrays, chains)
        proposal, warp = _prefixed(arrays, "proposal."), _prefixed(arrays, "warp.")
        state = lengthened(target, State(_prefixed(arrays, "params."), arrays["path"]))
        return cls(
            iterations=int(arrays["sweeps"]),
            tuning=Tuning(
                Workload(*arrays["pace"].tolist()),
                Mixture(**proposal, warp=Warp(**warp) if warp else None) if proposal else None,
                arrays.get("feature"),
            ),
            state=jax.tree.map(lambda values: values[..., :chains], state),
            width=int(arrays["width"]),
            tallies=arrays["tallies"],
            attempt=int(arrays["attempt"]),
            upgraded=bool(arrays["upgraded"]) or "survey" not in arrays,  # which format 3 added
            survey=Survey.from_plain(arrays.get("survey", ())),
        )


def _prefixed(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}


def _from_format_1(arrays: dict[str, np.ndarray], chains: int) -> dict[str, Any]:
    """It made at most one jump a sweep, and counted the path as part of that."""
    tallies = arrays["tallies"][..., :chains]
    return arrays | {
        "pace": np.array(Workload(jumps=int(arrays.get("jumps", 0)))),
        "tallies": with_regimes_row(tallies) if "jumps" in arrays else tallies,
        "attempt": 0,
        "upgraded": True,
    }


def lengthened(target: Target, state: State) -> State:
    """A state that ends in an axis of chains, in the shape of the padded target."""
    path = np.pad(state.path, ((0, target.dates - len(state.path)), (0, 0)), mode="edge")
    return State(resized(target.variables, state.params, trailing=1), path)
