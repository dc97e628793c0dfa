"""What a family provides once it is bound to data: its equation, in centred and scaled units."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Key, Params, Pytree, static
from jaxms.hmm.densities import Factored
from jaxms.hmm.recursions import histories
from jaxms.numerics import linalg
from jaxms.parameters.bound_priors import BoundPrior, priors_among
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.spec import FrozenMap


class Stepper(NamedTuple):
    """One date of the equation: the location and root that the observation law takes, as in y_t = mean + root @ e_t.

    Simulation, forecasts, residuals, impulse responses and the default densities are all built on it.

    Example:
        >>> white_noise = jaxms.contract.Stepper.memoryless(lambda regime, date: (jnp.zeros(1), jnp.eye(1)))
    """

    first: Any  # what the equation remembers before the first date that has a regime
    predict: Callable[[Any, Int[Array, ""], Int[Array, ""]], tuple[Float[Array, "n"], Float[Array, "n n"]]]
    """(carry, regime, date) -> (mean, root), with root lower triangular."""
    advance: Callable[[Any, Int[Array, ""], Int[Array, ""], Float[Array, "n"]], Any]
    """(carry, regime, date, y) -> carry."""
    observe: Callable[[Any, Int[Array, ""], Int[Array, ""], Float[Array, "n"]], tuple[Any, Array]] | None = None
    """Like `advance`, and the log density of y too. A filter gives this, since it takes only the `seen` entries."""
    merge: Callable[[Float[Array, "K"], Any], Any] | None = None
    """(shares, carries) -> the carry that stands for their mixture, where that is not their mean."""

    @classmethod
    def observing(cls, first: Any, predict: Any, observe: Any, merge: Any) -> "Stepper":
        return cls(first, predict, lambda *arguments: observe(*arguments)[0], observe, merge)

    @classmethod
    def memoryless(cls, predict: Callable[[Int[Array, ""], Int[Array, ""]], tuple[Array, Array]]) -> "Stepper":
        """From a function of the regime and the date alone."""
        return cls((), lambda carry, regime, date: predict(regime, date), lambda carry, regime, date, y: carry)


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
    """How a family uses the T observations. Dates are counted from observation `skip`, and there are N = T − skip.

    Example:
        >>> two_lags = jaxms.contract.Layout(skip=2, given=2, reach=2)
    """

    skip: int = 0  # observations before the first date that has a regime
    given: int = 0  # first observations that the stepper does not generate: conditioned on, or from the opening density
    opening: bool = False  # whether those have a density
    memory: int | None = 0  # how many earlier regimes a date's density depends on; None if all
    reach: int | None = 0  # how many earlier observations it depends on; None if all
    max_histories: int = 512  # the most histories of regimes that a filter may track
    presample: float = 0.0  # a value that y can take, which stands before a simulated series
    proposal_histories: int | None = None  # those of a filter that only proposes paths, if a few will not do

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
    """A family gives the `stepper`. Everything else has a default that works, and can be replaced by a faster one.

    Example:
        >>> from jaxms.contract import Equation, Stepper, by_regime
        >>> class ShiftingMean(Equation):
        ...     def stepper(self, params):
        ...         means = params["mean"][:, None]
        ...         return Stepper.memoryless(lambda regime, date: (by_regime(means, regime), jnp.eye(1)))
    """

    regimes: int = static()
    layout: Layout = static()
    variables: FrozenMap[Variable] = static()
    units: Units
    y: Float[Array, "T n"]  # (the user's y − y_shift) / y_scale, and zero where there is none
    y_shift: Float[Array, "T n"]
    y_scale: Float[Array, "n"]
    scored: Bool[Array, "N"]  # the dates whose stepper density enters the likelihood
    power: Float[Array, ""]  # to which the density of each of those is raised: below one if the target is tempered
    position: Int[Array, "T"] | None = None  # of each observation in its sequence, if several are pooled
    season: Int[Array, "N"] | None = None  # of each date, if the equation varies with it
    patch: Patch | None = None
    seen: Bool[Array, "T n"] | None = None  # the entries of y that count, if the stepper can leave out the others
    other_priors: tuple[BoundPrior, ...] = ()  # of the parameters for which the family has no field of that kind

    heeds_power: ClassVar[bool] = False  # whether the family's own blocks do
    heeds_fixed: ClassVar[bool] = False  # whether they and its priors leave alone the `Variable.fixed` elements
    differentiable: ClassVar[bool] = False  # whether gradients may move the variables that have no block
    filter_is_costly: ClassVar[bool] = False  # if so, no sweep jumps, and the path blocks must draw the first path
    filtered_latent: ClassVar[tuple[str, ...]] = ()  # latent series over which the stepper sums only approximately

    @abc.abstractmethod
    def stepper(self, params: Params) -> Stepper: ...

    @property
    def priors(self) -> tuple[BoundPrior, ...]:
        return (*priors_among(self), *self.other_priors)

    def prior_of(self, name: str) -> Any:
        return next(prior for prior in self.priors if name in prior.names)

    def blocks(self) -> tuple[Block, ...]:
        """The family's own Gibbs blocks. A variable that none of them `updates` gets the default block."""
        return ()

    def path_blocks(self, target: Any) -> tuple[Block, ...]:
        """Any collapsed blocks that redraw the path in place of the usual ones."""
        return ()

    def draw_start(self, key: Key) -> Params:
        """Admissible values for a chain to start from, wider than the posterior. Others come from the priors."""
        return {}

    def statistics(self, state: State) -> Any:
        """Sufficient statistics that the blocks share. They find them in `state.statistics`."""
        return None

    def relabelled(self, statistics: Any, order: Int[Array, "K"]) -> Any:
        """The statistics once old regime order[k] is regime k, or None to have them worked out again."""
        return None

    def admissible(self, params: Params) -> Bool[Array, ""] | bool:
        """Whether the values are in the region that the family cuts its priors to, such as the stable one."""
        return True

    @property
    def cuts_prior(self) -> bool:
        """Whether some draws from the priors are not `admissible`."""
        return False

    def opening_log_density(self, params: Params) -> Float[Array, "K"]:
        """If the layout has an opening, the log density of the given observations under each first regime."""
        raise NotImplementedError

    def draw_opening(self, key: Key, params: Params, regime: Int[Array, ""]) -> Float[Array, "given n"]:
        raise NotImplementedError

    def latent(self, params: Params, path: Int[Array, "N"]) -> dict[str, Float[Array, "N n"]]:
        """Unobserved series that the family defines, in the units of `y`."""
        return {}

    def unobserved(self, key: Key, params: Params, path: Int[Array, "N"]) -> tuple[Array, Float[Array, "N n"]]:
        """If the model has `state_names`, a draw of those states and of y with the entries that are not `seen`."""
        raise NotImplementedError

    def with_latent(self, key: Key, params: Params, path: Int[Array, "N"], start: Int[Array, ""] | int) -> Params:
        """With the `filtered_latent` series drawn from their prior, from the date `start` on."""
        return params

    def proposing_latent(self, key: Key, drawn: Params, fresh: Bool[Array, ""]) -> Params:
        """Values under which the stepper draws those series date by date if `fresh`, or else follows the `drawn`.

        Either way the sum of its log densities is their exact importance weight.
        """
        return {}

    def remembered(self, key: Key, params: Params, path: Int[Array, "N"], date: Int[Array, ""]) -> Any:
        """A draw of the carry at the `date` after the sample, if stored latent series give that with no filter."""
        return None

    def local_pass(self, key: Key, params: Params, path: Int[Array, "N"], context: Any) -> Int[Array, "N"] | None:
        """A family with unbounded memory and no filter must redraw each date's regime here; see `posterior.local`."""
        return None

    def lag_matrices(self, user: Params) -> Float[Array, "draws #K p n n"] | None:
        """A_1, ..., A_p for each draw in the user's units, if the family is a VAR."""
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

    @property
    def date_counts(self) -> Float[Array, "N"]:
        """How much each date counts in the likelihood."""
        return self.scored * self.power

    def date_weights(self, state: State) -> Float[Array, "N"]:
        """The weight of each date's squared error, given the state."""
        return self.date_counts if state.weights is None else self.date_counts * state.weights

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

    def factored_densities(self, params: Params) -> Factored | None:
        """The log densities of the scored dates times their power, if they have the form that many histories need."""
        return None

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


def by_regime(values: Float[Array, "#K ..."], regime: Int[Array, "..."] | int) -> Float[Array, "..."]:
    """values[regime], for a variable that may be common to all regimes.

    Returns:
        That regime's value.

    Example:
        >>> print(jaxms.contract.by_regime(np.array([7.0]), 1))
        7.0
    """
    return values[0] if len(values) == 1 else jnp.asarray(values)[regime]
