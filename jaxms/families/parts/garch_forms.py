"""The forms of a GARCH variance: each one's recursion, its weights α, γ and β, and the region that they keep to.

A form's fields hold a value for each regime, or one for all. Its `state` is whatever the recursion is written in.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend import elementary
from jaxms.backend.platforms import by_platform
from jaxms.backend.trees import Array, Params, Pytree
from jaxms.numerics.recurrences import discounted
from jaxms.numerics.supports import Above, Real, Share, Support
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.priors import Normal, Prior, Uniform
from jaxms.parameters.variables import Variable
from jaxms.posterior.observation.unit import UnitErrors

WEIGHTS = ("alpha", "gamma", "beta")
MOST_PERSISTENCE = 0.9999  # at 1, ω could vanish, and a run of zeros would leave no proper posterior
_SHARES = {"alpha": 1.0, "gamma": 0.5, "beta": 1.0}  # of each weight in the persistence of a quadratic form
_STARTS = {"alpha": (0.02, 0.15), "gamma": (0.01, 0.08), "beta": (0.5, 0.95)}  # as shares of the prior's range
_EXPONENTIAL_STARTS = {"alpha": (0.05, 0.25), "gamma": (-0.05, 0.05)}
_FARTHEST = 40.0  # of ln h from its mean. Weights that let a small h make the next one smaller would take it to −∞.


def _persistence(params: Params, names: Sequence[str] = WEIGHTS) -> Float[Array, "..."]:
    return sum(_SHARES[name] * params[name] for name in names if name in params)


def _room_for_alpha(params: Params) -> Float[Array, "#K"]:
    return MOST_PERSISTENCE - _persistence(params, ("gamma", "beta"))


def _room_for_gamma(params: Params) -> Float[Array, "#K"]:
    return MOST_PERSISTENCE - params["beta"]


def _variance_over_floor(params: Params) -> Float[Array, "#K"]:
    """The floor of h, ω / (1 − β), makes a better coordinate: data fix it even where the long-run level is vague."""
    return (1 - params["beta"]) / (1 - _persistence(params))


def _within(span: tuple[float, float], uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    return span[0] + (span[1] - span[0]) * uniform


class _Recursion(Pytree, abc.ABC):
    start: Float[Array, "K"]
    constant: Float[Array, "#K"]
    alpha: Float[Array, "#K"]
    gamma: Float[Array, "#K"] | None
    beta: Float[Array, "#K"]

    reads_the_errors_law: ClassVar[bool] = False
    omega_terms: ClassVar[tuple[str, ...]]  # the variables that ω is made of

    @classmethod
    def _of(cls, params: Params, start: Array, constant: Array, regimes: int) -> Self:
        weights = {name: params.get(name) for name in WEIGHTS}
        return cls(start=jnp.broadcast_to(start, regimes), constant=constant, **weights)

    @abc.abstractmethod
    def following(self, state: Float[Array, "K"], error: Float[Array, "#K"]) -> Float[Array, "K"]: ...

    def states(self, errors: Float[Array, "N #K"], since_start: Int[Array, "N"] | None) -> Float[Array, "N K"]:
        """After each of the errors."""

        def step(state: Array, date: tuple[Array, Array | None]) -> tuple[Array, Array]:
            error, since = date
            state = self.following(state if since is None else jnp.where(since == 0, self.start, state), error)
            return state, state

        return jax.lax.scan(step, self.start, (errors, since_start))[1]


class Quadratic(_Recursion):
    """h' = ω + (α + γ 1{e < 0}) e² + β h. The state is h, and the constant ω."""

    omega_terms: ClassVar[tuple[str, ...]] = ("variance", *WEIGHTS)

    @classmethod
    def of(cls, params: Params, law: UnitErrors, regimes: int) -> Self:
        return cls._of(params, params["variance"], cls.omega_of(params), regimes)

    def _news(self, errors: Float[Array, "... #K"]) -> Float[Array, "... #K"]:
        weight = self.alpha if self.gamma is None else jnp.where(errors < 0, self.alpha + self.gamma, self.alpha)
        return self.constant + weight * errors**2

    def following(self, state: Float[Array, "K"], error: Float[Array, "#K"]) -> Float[Array, "K"]:
        return self._news(error) + self.beta * state

    def states(self, errors: Float[Array, "N #K"], since_start: Int[Array, "N"] | None) -> Float[Array, "N K"]:
        def at_once() -> Array:
            first = (np.arange(len(errors)) if since_start is None else since_start)[:, None] == 0
            return discounted(self._news(errors) + first * self.beta * self.start, self.beta, since_start)

        return by_platform(cpu=lambda: _Recursion.states(self, errors, since_start), gpu=at_once)

    @staticmethod
    def log_sd(state: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.log(state) / 2

    @staticmethod
    def inverse_sd(state: Float[Array, "..."]) -> Float[Array, "..."]:
        return jax.lax.rsqrt(state)

    @staticmethod
    def persistence(params: Params) -> Float[Array, "..."]:
        return _persistence(params)

    @staticmethod
    def omega_of(params: Params) -> Float[Array, "... #K"]:
        return params["variance"] * (1 - _persistence(params))

    @staticmethod
    def variance_of(params: Params) -> Float[np.ndarray, "... #K"]:
        return params["omega"] / (1 - _persistence(params))

    @staticmethod
    def variable(name: str, axis: str | None, size: int) -> Variable:
        if name not in WEIGHTS:
            return Variable((axis,), Above((size,)), room=_variance_over_floor if name == "variance" else None)
        upper = MOST_PERSISTENCE if name == "beta" else 1 / _SHARES[name]
        room = {"alpha": _room_for_alpha, "gamma": _room_for_gamma}.get(name)
        return Variable((axis,), Share((size,), 0.0, upper, closed=True), room=room)

    @staticmethod
    def default_priors() -> dict[str, Prior]:
        return {name: Uniform(0, 1 / share) for name, share in _SHARES.items()}

    @staticmethod
    def start_weights(priors: Mapping[str, IndependentPrior], uniforms: Params) -> Params:
        """They leave so much room that the regimes stay stationary however those are then sorted."""
        lows = {name: prior.low for name, prior in priors.items()}
        above = {name: (own.high - own.low) * _within(_STARTS[name], uniforms[name]) for name, own in priors.items()}
        room, needed = MOST_PERSISTENCE - _persistence(lows), _persistence(jax.tree.map(jnp.max, above))
        return {name: lows[name] + jnp.minimum(1, 0.99 * room / needed) * above[name] for name in lows}


class Exponential(_Recursion):
    """ln h' = ω + α (|z| − E|z|) + γ z + β ln h (Nelson 1991). The state is ln h, and the constant ω − α E|z|."""

    reads_the_errors_law: ClassVar[bool] = True
    omega_terms: ClassVar[tuple[str, ...]] = ("variance", "beta")

    @classmethod
    def of(cls, params: Params, law: UnitErrors, regimes: int) -> Self:
        constant = cls.omega_of(params) - params["alpha"] * law.mean_absolute(params)
        return cls._of(params, jnp.log(params["variance"]), constant, regimes)

    def following(self, state: Float[Array, "K"], error: Float[Array, "#K"]) -> Float[Array, "K"]:
        weight = self.alpha * jnp.sign(error) + (0 if self.gamma is None else self.gamma)
        state = self.constant + self.beta * state + weight * error * self.inverse_sd(state)
        lowest, highest = self.start - _FARTHEST, self.start + _FARTHEST
        return jnp.where(state < lowest, lowest, jnp.where(state > highest, highest, state))

    @staticmethod
    def log_sd(state: Float[Array, "..."]) -> Float[Array, "..."]:
        return state / 2

    @staticmethod
    def inverse_sd(state: Float[Array, "..."]) -> Float[Array, "..."]:
        return elementary.exp_in_a_loop(-state / 2)

    @staticmethod
    def persistence(params: Params) -> Float[Array, "..."]:
        return params["beta"]

    @staticmethod
    def omega_of(params: Params) -> Float[Array, "... #K"]:
        variance = params["variance"]
        return (1 - params["beta"]) * variance.__array_namespace__().log(variance)

    @staticmethod
    def variance_of(params: Params) -> Float[np.ndarray, "... #K"]:
        return np.exp(params["omega"] / (1 - params["beta"]))

    @staticmethod
    def variable(name: str, axis: str | None, size: int) -> Variable:
        bounded: dict[str, Support] = {
            "variance": Above((size,)),
            "beta": Share((size,), 0.0, MOST_PERSISTENCE, closed=True),
        }
        return Variable((axis,), bounded.get(name, Real((size,))))

    @staticmethod
    def default_priors() -> dict[str, Prior]:
        return {"alpha": Normal(0.2, 0.2), "gamma": Normal(0, 0.2), "beta": Uniform(0, 1)}

    @staticmethod
    def start_weights(priors: Mapping[str, IndependentPrior], uniforms: Params) -> Params:
        """A prior that rules out the usual values has bounds, and a share of its range stands in."""
        weights = {}
        for name, prior in priors.items():
            weights[name] = prior.low + (prior.high - prior.low) * _within(_STARTS[name], uniforms[name])
            if name in _EXPONENTIAL_STARTS:
                usual = _within(_EXPONENTIAL_STARTS[name], uniforms[name])
                weights[name] = jnp.where((usual > prior.low) & (usual < prior.high), usual, weights[name])
        return weights


Form = Quadratic | Exponential
FORMS: dict[str, type[Form]] = {"garch": Quadratic, "gjr": Quadratic, "egarch": Exponential}
