"""The state of one chain, and the blocks that update it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key, Params


class Auxiliary(NamedTuple):
    """What a sweep draws or works out for its later blocks. None of it outlives that sweep."""

    weights: Float[Array, "N"] | None = None  # the precision of each date's error, if the errors are a scale mixture
    statistics: Any = None  # the equation's sufficient statistics, while its own blocks run


class State(NamedTuple):
    """The parameters, any latent variables and the path are the chain's position: all that it carries on.

    Example:
        >>> state = jaxms.contract.State({"mean": np.zeros(2)}, np.zeros(5, np.int8))
        >>> state.having(mean=np.ones(2)).params["mean"].tolist()
        [1.0, 1.0]
    """

    params: Params
    path: Int[Array, "N"]
    auxiliary: Auxiliary | None = None  # None between sweeps, and in collapsed blocks

    def having(self, **params: Array) -> "State":
        return self._replace(params={**self.params, **params})

    def with_auxiliary(self, **values: Any) -> "State":
        return self._replace(auxiliary=self._current()._replace(**values))

    def _current(self) -> Auxiliary:
        if self.auxiliary is None:
            raise LookupError("A collapsed block has the auxiliary values integrated out, and cannot use them.")
        return self.auxiliary

    @property
    def weights(self) -> Float[Array, "N"] | None:
        return self._current().weights

    @property
    def statistics(self) -> Any:
        return self._current().statistics


class Block(NamedTuple):
    """`step(key, state)` gives the next state, and the share of proposals accepted or NaN for a failure.

    A block that `updates` a variable which orders the regimes either `keeps_order` itself, or is reversible
    without it, so that the sweep can restore the order by one Metropolis step.

    Example:
        >>> def from_the_prior(key, state):
        ...     return state.having(unused=jax.random.normal(jaxms.contract.jax_key(key), (1,))), 1.0
        >>> block = jaxms.contract.Block("unused", from_the_prior, ("unused",))
    """

    name: str
    step: Callable[[Key, State], tuple[State, Float[Array, ""] | float]]
    updates: tuple[str, ...] = ()
    keeps_order: bool = False
    collapsed: bool = False  # whether it has the auxiliary values integrated out, and so runs before they are drawn
    # A draw that costs less and mixes less well, which stands in for `step` after an iteration's first sweep.
    cheaper: Callable[[Key, "State"], tuple["State", float]] | None = None
    period: int = 1  # a costly block of a family runs in an iteration's first sweep, and then once in so many
