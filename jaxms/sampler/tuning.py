"""How much of each move a sweep makes. The numbers are data, so changing them compiles nothing."""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxms.backend.trees import Array
from jaxms.numerics.mixture import Mixture
from jaxms.numerics.warp import Warp
from jaxms.posterior.target import Target
from jaxms.sampler import labelling

_TRIES = 3
_COMPONENTS, _COMPONENTS_IF_LARGE = 12, 4
_LARGE, _TOO_LARGE = 96, 256  # free parameters; a mixture's cost and the draws needed to fit it grow with their square


class Workload(NamedTuple):
    """The default is plain Gibbs sampling."""

    jumps: Int[Array, ""] = 0  # tried in each sweep, before its Gibbs blocks
    sweeps: Int[Array, ""] = 1  # in each iteration
    path_period: Int[Array, ""] = 1  # without an exact filter, a whole path is proposed once in so many sweeps
    gibbs_period: Int[Array, ""] = 1  # the Gibbs blocks run once in so many sweeps, and the others only jump
    jump_period: Int[Array, ""] = 1  # or the jumps are tried once in so many sweeps
    refinement: Int[Array, ""] = 0  # each unit divides the step size of any gradient move by √2

    def without_jumps(self) -> "Workload":
        return self._replace(jumps=0, gibbs_period=1, jump_period=1)


class Tuning(NamedTuple):
    workload: Workload = Workload()
    proposal: Mixture | None = None  # None leaves jumps out of the compiled program
    feature: Float[Array, "F"] | None = None  # marks what the proposal's regimes are sorted by; see `labelling`
    held: Int[Array, ""] = 0  # the first so many sweeps keep the path that a chain started from

    def with_room_for_jumps(self, target: Target, count: int | None = None) -> "Tuning":
        """With a proposal of so many components that only holds the place of one."""
        count = components(target) if count is None else count
        if self.proposal is not None or not count:
            return self
        feature = labelling.first_feature(target.parameters) if labelling.is_free(target) else None
        return self._replace(
            proposal=Mixture.standard(count, target.free_size).replace(warp=Warp.none(target.free_size)),
            feature=feature,
        )


PLAIN = Tuning()


def components(target: Target) -> int:
    """How many the proposal has: none if the parameters are too many to jump, or the filter too costly."""
    if target.free_size > _TOO_LARGE or target.equation.filter_is_costly:
        return 0
    return _COMPONENTS_IF_LARGE if target.free_size > _LARGE else _COMPONENTS


def usual_tries(target: Target) -> int:
    """Jumps in a sweep, until adaptation knows better. Without an exact filter each also needs a path."""
    return _TRIES if target.exact_filter else 1
