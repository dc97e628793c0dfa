"""The equation and the observation law of a model that is given by the log density of one date."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import largest, pick
from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError
from jaxms.families.parts.user_model import of_regime
from jaxms.inputs.functions import UserFunction, jax_key
from jaxms.numerics import random
from jaxms.parameters.bound_priors import drawn_together
from jaxms.parameters.priors import Prior
from jaxms.parameters.state import Block, State
from jaxms.parameters.variables import Variable, pinned
from jaxms.posterior.equation import Equation, Stepper
from jaxms.posterior.observation import ObservationLaw
from jaxms.spec import FrozenMap

_STARTS = 200  # draws from the prior that a chain tries for one under which the data are possible
_SIMULATED, _SIMULATED_ALONE = 4, 256  # outcomes for each draw of the parameters: in an average over those, and not


class Rows(NamedTuple):
    """The arguments of the density at each date."""

    y: Float[Array, "N ..."]
    past: Float[Array, "N lags ..."]
    x: Float[Array, "N X"]


def _possible(log_densities: Float[Array, "..."]) -> Float[Array, "..."]:
    """NaN, as from an overflow far out in the prior, counts as a density of zero."""
    log_densities = log_densities.astype(float)
    return jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)


class DensityEquation(Equation):
    """The data are in the user's own units, and no location is predicted.

    In the root's place stands one row with the regime's parameters, the past and the covariates, for `DensityLaw`.
    """

    density: UserFunction = static()
    conditionals: FrozenMap[UserFunction] = static()
    vector: bool = static()  # whether the user's y has an axis
    differentiable: bool = static()  # type: ignore[misc]
    exog: Float[Array, "N X"]

    heeds_power: ClassVar[bool] = True

    def rows(self) -> Rows:
        """A date that does not count borrows the values of one that does, which keeps NaN out of the gradients."""
        dates = jnp.where(self.scored, jnp.arange(len(self.scored)), jnp.argmax(self.scored))
        y, lags = jnp.asarray(self.y if self.vector else self.y[:, 0]), self.layout.skip
        return Rows(y[dates + lags], y[dates[:, None] + np.arange(lags)[::-1]], jnp.asarray(self.exog)[dates])

    def by_regime(self, params: Params) -> Float[Array, "N K"]:
        """Just what the user's function gives."""
        axes = {name: 0 if variable.shape[0] > 1 else None for name, variable in self.variables.items()}
        own = {name: params[name][0] if axis is None else params[name] for name, axis in axes.items()}
        at_a_date = jax.vmap(self.density, (axes, None, None, None), axis_size=self.regimes)
        return jax.vmap(at_a_date, (None, 0, 0, 0))(own, *self.rows())

    def stepper(self, params: Params) -> Stepper:
        lags, size = self.layout.skip, self.y.shape[1]

        def predict(past: Array, regime: Array, date: Array) -> tuple[Array, Array]:
            own = of_regime(params, sorted(self.variables), regime)
            row = jnp.concatenate([*map(jnp.ravel, own.values()), past.ravel(), jnp.asarray(self.exog)[date]])
            return jnp.zeros(size), row[None]

        def advance(past: Array, regime: Array, date: Array, y: Array) -> Array:
            return jnp.concatenate([y[None], past])[:lags]

        return Stepper(jnp.asarray(self.y)[:lags][::-1], predict, advance)

    def predictions(self, params: Params, path: Int[Array, "N"]) -> tuple[Float[Array, "N n"], Float[Array, "N 1 L"]]:
        dates = np.arange(len(path))
        past = jnp.asarray(self.y)[dates[:, None] + np.arange(self.layout.skip)[::-1]]
        return jax.vmap(self.stepper(params).predict)(past, path, dates)

    def draw_from_priors(self, key: Key) -> Params:
        drawn = drawn_together(key, [prior.draw_start for prior in self.priors])
        tied = {name: self.variables[name].repeated(self.variables[name].own(own)) for name, own in drawn.items()}
        return pinned(self.variables, self.units, tied)

    def draw_start(self, key: Key) -> Params:
        """Where the support depends on the parameters, many draws make some observation impossible."""

        def attempt(carry: tuple[Array, Array, Params]) -> tuple[Array, Bool[Array, ""], Params]:
            params = self.draw_from_priors(random.fold_in(key, carry[0]))
            return carry[0] + 1, jnp.all(jnp.isfinite(largest(_possible(self.by_regime(params)), 1))), params

        first = (jnp.int32(0), jnp.asarray(False), {name: jnp.zeros(own.shape) for name, own in self.variables.items()})
        return jax.lax.while_loop(lambda carry: ~carry[1] & (carry[0] < _STARTS), attempt, first)[2]

    def draw_conditional(self, name: str, key: Key, state: State) -> tuple[State, float]:
        shown = {own: variable.show(state.params[own]) for own, variable in self.variables.items()}
        weights = (state.path[:, None] == np.arange(self.regimes)) * self.date_counts[:, None]
        drawn = self.conditionals[name](jax_key(key), shown, weights, *self.rows())
        return state.having(**{name: self.variables[name].unshow(jnp.asarray(drawn, float))}), 1.0

    def blocks(self) -> tuple[Block, ...]:
        return tuple(Block(name, functools.partial(self.draw_conditional, name), (name,)) for name in self.conditionals)


class DensityLaw(ObservationLaw):
    """It calls the user's functions on the row that `DensityEquation` predicts. Moments come from simulation."""

    density: UserFunction = static()
    draw: UserFunction | None = static()
    shapes: FrozenMap[tuple[int, ...]] = static()  # of the parameters
    lags: int = static()
    vector: bool = static()
    discrete: bool = static()  # type: ignore[misc]
    alone: bool = static(default=False)  # whether each draw's moments must be right, and not only their average

    def bind(self, variables: Mapping[str, Variable], priors: Mapping[str, Prior]) -> Self:  # type: ignore[override]
        return self

    @property
    def can_draw(self) -> bool:
        return self.draw is not None and not self.draw.is_absent

    @property
    def moments_note(self) -> str:  # type: ignore[override]
        if self.draw is None:
            return "Means, sds and PIT values are empty, since they need a draw function in the model."
        return "Means, sds and PIT values are simulated, so they have a Monte Carlo error of a few percent of an sd."

    def require_draws(self) -> None:
        self.density.require()
        if self.draw is None:
            raise InputError(
                "This needs observations drawn from the model, which has only a density. Give it "
                "draw=, a function `draw(key, p, past, x)` that returns one y."
            )

    def root_size(self, size: int) -> int:
        return sum(map(math.prod, self.shapes.values())) + self.lags * size

    def for_one_draw(self) -> Self:
        return self.replace(alone=True)

    def marginal_roots(self, root: Array) -> Array:
        """There is one row however many variables there are, as a joint density gives no marginal ones."""
        return root

    def _arguments(self, root: Float[Array, "1 L"], size: int) -> tuple[Params, Array, Array]:
        shapes = [self.shapes[name] for name in sorted(self.shapes)] + [(self.lags, *[size] * self.vector)]
        *parts, x = jnp.split(root[0], np.cumsum(list(map(math.prod, shapes))))
        *values, past = map(jnp.reshape, parts, shapes)
        if self.discrete:  # a filter averages what it remembers over the regimes, which can leave 3 as 2.999...
            past = jnp.where(jnp.isclose(past, jnp.round(past)), jnp.round(past), past)
        return dict(zip(sorted(self.shapes), values, strict=True)), past, x

    def _drawn(self, key: Key, root: Float[Array, "1 L"], size: int) -> Float[Array, "size"]:
        assert self.draw is not None
        return jnp.asarray(self.draw(jax_key(key), *self._arguments(root, size)), float).reshape(size)

    def log_density(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        def one(y: Array, root: Array) -> Array:
            p, past, x = self._arguments(root, len(y))
            return _possible(self.density(p, y if self.vector else y[0], past, x))

        return jnp.vectorize(one, signature="(n),(a,b)->()")(y, root)

    def log_densities(self, equation: Any, params: Params, now: Int[Array, "S"]) -> Float[Array, "N S"]:
        return _possible(equation.by_regime(params))

    def log_densities_along(self, equation: Any, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        """What depends on the parameters alone is then worked out once for each regime, rather than for each date."""
        return pick(_possible(equation.by_regime(params)).T, path)

    def draw_noise(self, key: Key, params: Params, path: Int[Array, "N"], size: int) -> Float[Array, "N size"]:
        self.require_draws()
        return random.uniform(key, (len(path), size))

    def realize(self, noise: Array, location: Array, root: Array) -> Array:
        def one(noise: Array, root: Array) -> Array:
            return self._drawn(random.key_of(noise), root, len(noise))

        return jnp.vectorize(one, signature="(n),(a,b)->(n)")(noise, root)

    def _average(self, terms: Callable[[Array], Any], location: Array, root: Array) -> Any:
        """Of `terms(y)` over simulated y, or NaN if there is no way to draw one.

        Each draw of the parameters has its own noise, which then averages out. Those that stand alone share theirs,
        or it would widen their intervals.
        """
        if self.draw is None:
            return terms(location) * jnp.nan

        def outcome(number: Array) -> Array:
            def one(root: Array) -> Array:
                key = np.zeros(2, np.uint32) if self.alone else random.key_of(root)
                return self._drawn(random.fold_in(key, number), root, location.shape[-1])

            return jnp.vectorize(one, signature="(a,b)->(n)")(root)

        count = _SIMULATED_ALONE if self.alone else _SIMULATED
        sums = jax.lax.fori_loop(0, count, lambda number, sums: sums + terms(outcome(number)), 0 * terms(location))
        return sums / count

    def moments(self, params: Params, regime: Array, location: Array, root: Array) -> tuple[Array, Array]:
        mean, square = self._average(lambda y: jnp.stack([y, y**2]), location, root)
        return mean, jnp.maximum(square - mean**2, 0)

    def cdf(self, params: Params, regime: Array, y: Array, location: Array, root: Array) -> Array:
        return self._average(lambda drawn: (drawn <= y).astype(float), location, root)
