"""What a family provides once it is bound to data: its equation, in centred and scaled units."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Key, Params, Pytree, static
from jaxms.hmm.recursions import histories
from jaxms.inputs.spec import FrozenMap
from jaxms.numerics import linalg
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Block, State, Variable


class Stepper(NamedTuple):
    """One date of the equation: the location and root that the observation law takes, as in y_t = mean + root @ e_t.

    Simulation, forecasts, residuals, impulse responses and the default densities are all built on it.
    """

    first: Any  # what the equation remembers before the first date that has a regime
    predict: Callable[[Any, Int[Array, ""], Int[Array, ""]], tuple[Float[Array, "n"], Float[Array, "n n"]]]
    """(carry, regime, date) -> (mean, root), with root lower triangular."""
    advance: Callable[[Any, Int[Array, ""], Int[Array, ""], Float[Array, "n"]], Any]
    """(carry, regime, date, y) -> carry."""


class Distances(NamedTuple):
    """All that a normal or Student density needs."""

    squared: Float[Array, "N ..."]  # |root⁻¹ (y − mean)|²
    log_scale: Float[Array, "N ..."]  # log det root

    @classmethod
    def between(
        cls, y: Float[Array, "... n"], mean: Float[Array, "... n"], root: Float[Array, "... n n"]
    ) -> "Distances":
        return cls(linalg.squared_norm(linalg.solve_lower(root, y - mean)), linalg.log_diagonal(root))


class Layout(NamedTuple):
    """How a family uses the T observations. Dates are counted from observation `skip`, and there are N = T − skip."""

    skip: int = 0  # observations before the first date that has a regime
    given: int = 0  # first observations that the stepper does not generate: conditioned on, or from the opening density
    opening: bool = False  # whether those have a density
    memory: int | None = 0  # how many earlier regimes a date's density depends on; None if all
    reach: int | None = 0  # how many earlier observations it depends on; None if all

    @property
    def opening_rows(self) -> int:
        """How many observations the opening density covers."""
        return self.given if self.opening else 0


class Patch(NamedTuple):
    """The dates that depend on missing values. A family can then share the work on all the others between chains."""

    dates: Int[Array, "R"]  # N for padding
    slots: Int[Array, "N"]  # the position of each date among those, or −1
    windows: Float[Array, "R reach+1 n"]  # each date's observation and the ones before it, latest first
    observed: Float[Array, "T n"]  # y with zeros in the gaps


class Equation(Pytree, abc.ABC):
    regimes: int = static()
    layout: Layout = static()
    variables: FrozenMap[Variable] = static()
    units: Units
    y: Float[Array, "T n"]  # (the user's y − y_shift) / y_scale, and zero where there is none
    y_shift: Float[Array, "T n"]
    y_scale: Float[Array, "n"]
    scored: Bool[Array, "N"]  # the dates whose stepper density enters the likelihood
    position: Int[Array, "T"] | None = None  # of each observation in its sequence, if several are pooled
    patch: Patch | None = None

    @abc.abstractmethod
    def stepper(self, params: Params) -> Stepper: ...

    @abc.abstractmethod
    def blocks(self) -> tuple[Block, ...]:
        """The Gibbs blocks of the family's variables."""

    @abc.abstractmethod
    def log_prior(self, params: Params) -> Float[Array, ""]:
        """The log density of `draw_prior`, before any cut to an ordered or `admissible` region."""

    @abc.abstractmethod
    def draw_prior(self, key: Key) -> Params: ...

    def draw_start(self, key: Key) -> Params:
        """Admissible values, more dispersed than the posterior, for a chain to start from."""
        return self.draw_prior(key)

    def summarize(self, state: State) -> Any:
        """Statistics of the path that the blocks share. They find them in `state.summary`."""
        return None

    def relabelled(self, summary: Any, order: Int[Array, "K"]) -> Any:
        """The summary once old regime order[k] is regime k, or None to have it worked out again."""
        return None

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """Whether the values are in the region that the prior is cut to."""
        return True

    @property
    def cuts_prior(self) -> bool:
        """Whether `draw_prior` can give values that are not admissible."""
        return False

    def opening_log_density(self, params: Params) -> Float[Array, "K"]:
        """If the layout has an opening, the log density of the given observations under each first regime."""
        raise NotImplementedError

    def draw_opening(self, key: Key, params: Params, regime: Int[Array, ""]) -> Float[Array, "given n"]:
        raise NotImplementedError

    def latent(self, params: Params, path: Int[Array, "N"]) -> dict[str, Float[Array, "N n"]]:
        """Unobserved series that the family defines, in the units of `y`."""
        return {}

    def local_pass(self, key: Key, params: Params, path: Int[Array, "N"], context: Any) -> Int[Array, "N"] | None:
        """A family with unbounded memory must redraw each date's regime here; see `posterior.local`."""
        return None

    def derive(self, user: Params) -> Params:
        """The family's `derived` variables. Takes NumPy or JAX arrays in the user's units, with any leading axes."""
        return {}

    def from_given(self, user: Params, argument: str) -> Params:
        """Checks the values that a user gave, and works out those that derived ones stand for."""
        return user

    @property
    def dated_y(self) -> Float[Array, "N n"]:
        return jnp.asarray(self.y[self.layout.skip :])

    def date_weights(self, state: State) -> Float[Array, "N"]:
        """The weight of each date's squared error, given the state."""
        return self.scored * (1.0 if state.weights is None else state.weights)

    def squares_at_gaps(self, state: State) -> Float[Array, ""]:
        """The weighted sum of squared errors, over at least the dates that depend on missing values."""
        return jnp.sum(self.date_weights(state) * self.distances_along(state.params, state.path).squared)

    def predictions(self, params: Params, path: Int[Array, "N"]) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        """The mean and root at each date along a path."""
        stepper = self.stepper(params)

        def step(carry: Any, inputs: tuple[Array, Array, Array]) -> tuple[Any, tuple[Array, Array]]:
            regime, date, y = inputs
            return stepper.advance(carry, regime, date, y), stepper.predict(carry, regime, date)

        return jax.lax.scan(step, stepper.first, (path, jnp.arange(len(path)), self.dated_y))[1]

    def distances_along(self, params: Params, path: Int[Array, "N"]) -> Distances:
        return Distances.between(self.dated_y, *self.predictions(params, path))

    def distances(self, params: Params) -> Distances:
        """For each date and each history of regimes, shape (N, K^(memory+1)). Families override it for speed."""
        return self.by_history(lambda path: self.distances_along(params, path))

    def rough_distances(self, params: Params, memory: int) -> Distances | None:
        """Like `distances` but for a shorter memory, with no loop over the dates. A GPU proposes paths from them."""
        return None

    def by_history(self, along: Callable[[Int[Array, "N"]], Any]) -> Any:
        """What `along(path)` gives at each date, for each history of regimes."""
        memory, dates = self.layout.memory, jnp.arange(len(self.scored))
        assert memory is not None
        table = jnp.asarray(histories(self.regimes, memory))
        if not memory:
            return jax.vmap(lambda history: along(jnp.full(len(dates), history[0])), out_axes=1)(table)
        # Repeating a history along the series puts each of its rotations at each date once.
        repeated = jax.vmap(lambda history: along(history[-dates % (memory + 1)]))(table)
        rotated = table[:, (jnp.arange(memory + 1) + dates[:, None]) % (memory + 1)]
        source = rotated @ self.regimes ** jnp.arange(memory, -1, -1)
        return jax.tree.map(lambda values: values[source, dates].T, repeated)


def by_regime(values: Float[Array, "#K ..."], regime: Int[Array, "..."]) -> Float[Array, "..."]:
    """values[regime], for a variable that may be common to all regimes."""
    return values[0] if len(values) == 1 else jnp.asarray(values)[regime]
