"""Any linear Gaussian system whose matrices follow the regime, stated as a function of its parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, select, static
from jaxms.errors import InputError, counted, whole_number
from jaxms.families.parts import systems
from jaxms.families.parts.latent_states import FilteredEquation, FilteredErrors, filter_layout, seen_entries
from jaxms.families.parts.user_model import UserModel, of_regime
from jaxms.inputs.functions import UserFunction
from jaxms.inputs.observations import Observations, observe
from jaxms.numerics import kalman, linalg, random
from jaxms.numerics.kalman import Gaussian, System
from jaxms.parameters.bound_priors import drawn_together
from jaxms.parameters.variables import pinned
from jaxms.posterior import arguments
from jaxms.posterior.binding import bind
from jaxms.posterior.equation import Layout, Stepper
from jaxms.posterior.model import Binding
from jaxms.posterior.observation import ObservationLaw
from jaxms.posterior.options import KnownRegimes, VisitAll
from jaxms.spec import FrozenMap

_PROPOSED = 64  # histories. They cost about as much as the slices, and persistent states make Kim's own proposals poor.
_ATTEMPTS = 1000  # at a stable system for a chain to start from


def _stationary(system: System) -> Gaussian:
    """The mean solves (I − state_matrix) x = state_intercept, by Gram and Schmidt, which every device can do."""
    size, rows = len(system.state_matrix), []
    rest = jnp.column_stack([jnp.eye(size) - system.state_matrix, system.state_intercept])
    for column in range(size):
        direction = rest[:, column] * jax.lax.rsqrt(linalg.squared_norm(rest[:, column]))
        rows.append(linalg.apply(rest.T, direction))
        rest -= direction[:, None] * rows[-1]
    lower = jnp.stack(rows, axis=1)
    mean = linalg.solve_lower(jnp.tril(lower[:-1]), lower[-1], transposed=True)
    return Gaussian(mean, linalg.stationary_covariance(system.state_matrix, system.state_cov))


class SystemEquation(FilteredEquation):
    function: UserFunction = static()
    names: tuple[str, ...] = static()  # of the parameters that it takes
    noisy: bool = static()  # as `kalman.filtered` means it
    initial: Gaussian | None  # None: the stationary law of the first date's system

    def systems(self, params: Params) -> System:
        """One for each regime."""
        each = [self.function(of_regime(params, self.names, regime)) for regime in range(self.regimes)]
        return jax.tree.map(lambda *own: jnp.stack(own), *(systems.as_system(own, self.y.dtype) for own in each))

    @property
    def cuts_prior(self) -> bool:
        return self.initial is None

    def admissible(self, params: Params) -> Bool[Array, ""] | bool:
        return self.initial is not None or jnp.all(jax.vmap(linalg.is_stable)(self.systems(params).state_matrix))

    def draw_start(self, key: Key) -> Params:
        def attempt(number: Array | int) -> Params:
            drawn = drawn_together(random.fold_in(key, number), [prior.draw_start for prior in self.priors])
            return pinned(self.variables, self.units, drawn)

        if not self.cuts_prior:
            return {}
        return jax.lax.while_loop(
            lambda carry: ~self.admissible(carry[1]) & (carry[0] < _ATTEMPTS),
            lambda carry: (carry[0] + 1, attempt(carry[0])),
            (jnp.int32(1), attempt(0)),
        )[1]

    def _dynamics(self, params: Params) -> tuple[Gaussian, Any]:
        """The state before the first date, and a date's system as a function of its regime and number."""
        usual = self.systems(params)

        def of(each: System, regime: Array) -> System:
            return jax.tree.map(lambda values: pick(values, regime), each)

        if self.initial is not None and self.position is None:
            return jax.tree.map(jnp.asarray, self.initial), lambda regime, date: of(usual, regime)

        def opening(system: System) -> System:
            """That of a sequence's first date, which forgets the state before it."""
            mean, cov = _stationary(system) if self.initial is None else kalman.predicted(self.initial, system)
            return system._replace(state_intercept=mean, state_matrix=jnp.zeros_like(cov), state_cov=cov)

        def at(regime: Array, date: Array) -> System:
            position = date if self.position is None else jnp.asarray(self.position)[date]
            return select(position == 0, of(first, regime), of(usual, regime))

        first, nothing = jax.vmap(opening)(usual), jnp.zeros_like(usual.state_cov[0])
        return Gaussian(nothing[0], nothing), at

    def stepper(self, params: Params) -> Stepper:
        start, system_at = self._dynamics(params)

        def predict(state: Gaussian, regime: Array, date: Array) -> tuple[Array, Array]:
            system = system_at(regime, date)
            return kalman.expected(kalman.predicted(state, system), system)

        def observe(state: Gaussian, regime: Array, date: Array, y: Array) -> tuple[Gaussian, Array]:
            system = system_at(regime, date)
            return kalman.stepped(state, system, kalman.readings(system, y, self.seen_at(date)))

        return Stepper.observing(start, predict, observe, kalman.collapsed)

    def _along(self, params: Params, path: Int[Array, "N"]) -> tuple[Gaussian, kalman.Date, Any]:
        """The arguments of the Kalman recursions."""
        start, system_at = self._dynamics(params)

        def at(row: tuple[Array, ...]) -> tuple[System, kalman.Readings]:
            system = system_at(*row[:2])
            return system, kalman.readings(system, *row[2:])

        return start, at, (path, jnp.arange(len(path)), self.dated_y, self.seen & self.scored[:, None])

    def log_densities_along(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return kalman.filtered(*self._along(params, path), noisy=self.noisy)[1]

    def unobserved(self, key: Key, params: Params, path: Int[Array, "N"]) -> tuple[Array, Float[Array, "N n"]]:
        return kalman.drawn_with_observations(key, *self._along(params, path), self.dated_y, noisy=self.noisy)


class ErrorsWithoutCode(FilteredErrors):
    """Those of a saved fit that was opened without its `system`."""

    @property
    def can_draw(self) -> bool:
        return False


@dataclasses.dataclass(frozen=True)
class _First:
    """Puts these arguments before `regimes`."""

    system: Any
    priors: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingStateSpace(UserModel, _First):
    """Under the parameters of the regime s_t::

        x_t = state_intercept + state_matrix x_{t−1} + N(0, state_cov),
        y_t = obs_intercept + design x_t + N(0, obs_cov).

    Any entry of y may be missing, and the covariances may be singular. The states are integrated out wherever the
    regimes or the parameters move. The sampler is exact; whatever needs a filter says that it is approximate. See
    `Model` for the common arguments.

    Args:
        system: `system(p)` gives a dict of those six, in JAX, from a dict of one regime's values. The intercepts and
            `obs_cov` may be left out. A covariance may be its diagonal, and `design` one row.
        priors: One for each parameter, from jaxms or NumPyro, with the shape of one regime's value. A single regime
            or element gets its own as in "drift[0]".
        switching: By default all the parameters that are not fixed.
        initial_state: The mean and covariance of x_0, before the first date. By default x starts in the stationary law
            of the first date's system, and the prior is cut to where every regime's system is stable.
        state_names: What `Fit.states` calls them.
        max_histories: How many histories of regimes the approximate filter tracks. By default it is Kim's, with K²,
            and the one that proposes paths has 64.
        shapes: For arrays whose prior is the same for each element, as in {"ar": 2}.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> def system(p):
        ...     return dict(state_intercept=p["drift"], state_matrix=1, state_cov=p["shock"], design=1, obs_cov=0.1)
        >>> priors = {"drift": jaxms.Normal(0, 1), "shock": jaxms.InverseGamma(2, 1)}
        >>> model = jaxms.SwitchingStateSpace(system, priors, switching="drift", initial_state=(0, 100))
        >>> fit = jaxms.sample(model, jaxms.datasets.gnp_growth().cumsum()[:40], chains=16, jumps=False, thin=3)
        >>> len(fit.states())
        40
    """

    system: Any = dataclasses.field(kw_only=False)
    priors: Mapping[str, Any] = dataclasses.field(kw_only=False, default_factory=FrozenMap)
    initial_state: Any = None
    state_names: Sequence[str] = ()  # type: ignore[misc]
    max_histories: int | None = None
    options = (KnownRegimes, VisitAll)

    def __post_init__(self) -> None:
        self._set("system", UserFunction.of("system", self.system, ("p",)))
        self._set("initial_state", systems.as_initial_state(self.initial_state))
        self._set("state_names", arguments.as_terms("state_names", self.state_names or ()))
        if self.max_histories is not None:
            self._set("max_histories", whole_number("max_histories", self.max_histories))
        super().__post_init__()

    @property
    def observation_law(self) -> type[ObservationLaw]:
        return ErrorsWithoutCode if self.system.is_absent else FilteredErrors

    @property
    def layout(self) -> Layout:
        layout = filter_layout(self.regime_count, self.max_histories, exact=self.regime_count == 1)
        return layout._replace(proposal_histories=self.max_histories or max(_PROPOSED, layout.max_histories))

    def columns_in(self, params: Any) -> int | None:
        example = self.example(observe(np.zeros(1)))
        count = systems.sizes(self.system.frozen(example).result(example))[0]
        return count if count > 1 or self.multivariate else None

    def fitted_to(self, data: Observations) -> Self:
        model = super().fitted_to(data)
        if model.system.is_absent:
            return model
        function = model.system.frozen(example := model.example(data))
        columns, states = systems.sizes(function.result(example))
        if columns != len(data.names):
            raise InputError(
                f"design has {counted(columns, 'row')}, but y has {counted(len(data.names), 'column')}: give "
                "a row for each."
            )
        names = model.state_names or tuple(f"x{number}" for number in range(states))
        if len(names) != states:
            raise InputError(
                f"state_names has {len(names)} names, but the system has {states} states: give one for each."
            )
        return (
            model
            if (function, names) == (model.system, model.state_names)
            else model.replace(system=function, state_names=names)
        )

    def check_data(self, data: Observations) -> None:
        systems.check_at_prior_draws(bind(self, data))

    def cautions(self, data: Observations) -> tuple[str, ...]:
        read = dict.fromkeys(self.names, True) if self.system.is_absent else self.system.reads(self.example(data))[0]
        unread = (name for name in self.names if not read[name])
        return tuple(
            f"system never reads the parameter {name!r}, whose posterior is then its prior." for name in unread
        )

    def equation(self, binding: Binding) -> SystemEquation:
        return SystemEquation(
            **binding.fields(),
            other_priors=self.bound_priors(binding),
            seen=binding.pad(seen_entries(binding.data)),
            function=self.system,
            names=self.names,
            noisy=not self.system.is_absent
            and systems.is_noisy(self.system, FrozenMap({name: binding.variables[name] for name in self.names})),
            initial=systems.initial_law(self.initial_state, len(self.state_names)),
        )
