"""How much of each move a sweep makes. The numbers are data, so changing them compiles nothing."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array
from jaxms.numerics.mixture import Mixture
from jaxms.posterior.target import Target
from jaxms.sampler import labelling

_COMPONENTS, _COMPONENTS_IF_LARGE = 12, 4
_LARGE, _TOO_LARGE = 96, 256  # free parameters; a mixture's cost and the draws needed to fit it grow with their square


class Pace(NamedTuple):
    """The default is plain Gibbs sampling."""

    tries: Int[Array, ""] = 0  # jumps in each pass, before its Gibbs blocks
    passes: Int[Array, ""] = 1  # in each sweep
    path_period: Int[Array, ""] = 1  # without an exact filter, a whole path is proposed once in so many passes
    gibbs_period: Int[Array, ""] = 1  # the Gibbs blocks run once in so many passes, and the others only jump

    def without_jumps(self) -> "Pace":
        return self._replace(tries=0, gibbs_period=1)


class Turn(NamedTuple):
    """Where a pass stands among the others."""

    number: Int[Array, ""] = 0
    weighed: Bool[Array, ""] = False  # whether the state still has the weight that its last jump left
    shows_path: Bool[Array, ""] = True  # whether anything will read the path that this pass ends with


class Plan(NamedTuple):
    pace: Pace = Pace()
    proposal: Mixture | None = None  # None leaves jumps out of the compiled program
    feature: Float[Array, "F"] | None = None  # marks what the proposal's regimes are sorted by; see `labelling`

    def with_room_for_jumps(self, target: Target) -> "Plan":
        count = components(target)
        if self.proposal is not None or not count:
            return self
        feature = labelling.first_feature(target.free_variables()) if target.sorts_freely else None
        return Plan(self.pace, Mixture.standard(count, target.free_size), feature)


PLAIN, FIRST_TURN = Plan(), Turn()


def components(target: Target) -> int:
    """How many the proposal has: none if the parameters are too many to jump."""
    if target.free_size > _TOO_LARGE:
        return 0
    return _COMPONENTS_IF_LARGE if target.free_size > _LARGE else _COMPONENTS
