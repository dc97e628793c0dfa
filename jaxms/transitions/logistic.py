"""Transition probabilities that depend on covariates."""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxms.backend.reductions import peak
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.hmm.moves import OddsMoves
from jaxms.inputs.columns import center_and_scale
from jaxms.inputs.observations import Observations
from jaxms.numerics import linalg, random, steps
from jaxms.numerics.supports import Real
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Centered, Normal, require
from jaxms.parameters.state import State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.spec import FrozenMap
from jaxms.transitions.base import BoundTransitions, Transitions, treats_regimes_alike
from jaxms.transitions.logistic_step import Made, Rows, update_rows
from jaxms.transitions.pooling import Pooling

INTERCEPT, SLOPES = "transition_intercept", "transition_beta"


class LogisticTransitions(BoundTransitions):
    covariates: Float[Array, "N Q"]
    coefficients: Coefficients
    units: Units

    def _moves(self, params: Params, covariates: Float[Array, "n Q"], log_initial: Any = None) -> OddsMoves:
        return OddsMoves(
            log_initial, params[INTERCEPT] + linalg.apply(params[SLOPES], jnp.asarray(covariates)[:, None])
        )

    def _logs(self, params: Params, covariates: Float[Array, "n Q"]) -> Float[Array, "n K K"]:
        return self._moves(params, covariates).log_matrices

    def unbroken_moves(self, params: Params) -> OddsMoves:
        return self._moves(params, self.covariates, self.log_first(params))

    def log_matrices(self, params: Params) -> tuple[Float[Array, "N K K"], None]:
        return self._logs(params, self.covariates), None

    def log_cycle(self, params: Params) -> Float[Array, "1 K K"]:
        return self._logs(params, self.covariates[:1])

    def log_cycles(self, params: Params) -> Float[Array, "S 1 K K"] | None:
        return None if self.pooling is None else self._logs(params, self.covariates[self.pooling.starts])[:, None]

    def log_typical_cycle(self, params: Params) -> Float[Array, "1 K K"]:
        return self._logs(params, jnp.zeros_like(self.covariates[:1]))

    def symmetric_prior(self) -> bool:
        prior = self.coefficients
        tables = [prior.unpack(values) for values in (prior.target, np.diag(prior.root))]
        return all(
            treats_regimes_alike(np.moveaxis(values, (0, 1), (-2, -1))) for table in tables for values in table.values()
        )

    def log_prior(self, params: Params) -> Float[Array, ""]:
        return self.coefficients.log_density(params)

    def draw_prior(self, key: Key) -> Params:
        return self.coefficients.draw(key)

    def draw_start(self, key: Key) -> Params:
        noise = self.coefficients.unpack(0.5 * random.normal(key, (self.coefficients.size,)))
        regimes = len(noise[INTERCEPT])
        return {**noise, INTERCEPT: noise[INTERCEPT] - (1 - jnp.eye(regimes)) * math.log(4 * regimes)}

    def update(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        path = state.path
        design = jnp.column_stack([jnp.ones(len(path)), self.covariates])
        made = Made(path[:-1], path[1:], design[1:], self.moved_into[1:])
        return self._update(key, state, made, lambda params: self.log_correction(params, path))

    def _update(
        self, key: Key, state: State, made: Made, log_correction: Callable[[Params], Array]
    ) -> tuple[State, Float[Array, ""]]:
        """A reversible step for each row, and then a test by the ratio of the first regime's probabilities."""
        first, second = random.split(key)
        prior, regimes = self.coefficients, len(state.params[INTERCEPT])
        stacked = np.concatenate([prior.positions[INTERCEPT][..., None], prior.positions[SLOPES]], axis=-1)
        index = stacked[~np.eye(regimes, dtype=bool)].reshape(regimes, -1)
        rows = Rows(
            precision=jnp.asarray(prior.precision)[index[:, :, None], index[:, None]],
            shift=jnp.asarray(prior.root.T @ prior.target)[index],
        )
        drawn, rate = update_rows(first, rows, made, prior.pack(state.params)[index])
        proposed = prior.unpack(drawn.ravel()[np.argsort(index.ravel())])
        log_ratio = log_correction(proposed) - log_correction(state.params)
        state, accepted = steps.metropolis(second, log_ratio, state.having(**proposed), state)
        return state, rate * accepted

    def to_user(self, params: Params) -> Params:
        logits = params[INTERCEPT]
        odds = logits.__array_namespace__().exp(logits - peak(logits, -1))
        own = self.units.to_user({name: params[name] for name in (INTERCEPT, SLOPES)})
        return {**own, "transition": odds / odds.sum(axis=-1, keepdims=True)}

    def to_internal(self, user: Params) -> Params:
        return self.units.to_internal({name: user[name] for name in (INTERCEPT, SLOPES)})

    def structure(self) -> Float[np.ndarray, "... K K"]:
        return np.full(self.variables[INTERCEPT].shape, -1.0)


@dataclasses.dataclass(frozen=True)
class LogOdds(Transitions):
    """Transitions whose log odds against staying are linear in some covariates."""

    def __post_init__(self) -> None:
        if self.intercept is not None:
            require(INTERCEPT, self.intercept, Normal, Centered)
        if self.beta is not None:
            require(SLOPES, self.beta, Normal)
        self._check_initial()

    if TYPE_CHECKING:  # subclasses declare the fields, each in its own order

        @property
        def intercept(self) -> Normal | None: ...

        @property
        def beta(self) -> Normal | None: ...

    @abc.abstractmethod
    def _standardization(self, data: Observations) -> tuple[Float[np.ndarray, "Q"], Float[np.ndarray, "Q"]]:
        """The centre and scale of each covariate."""

    def check(self, regimes: int) -> None:
        if regimes < 2:
            raise InputError(
                f"{type(self).__name__} transitions need at least two regimes: raise regimes, or leave transitions out."
            )
        self._log_initial(regimes)

    def _ordered(self, regimes: Sequence[Any], data: Observations | None) -> dict[str, Any]:
        if data is None:
            return {}
        square = {"from_regime": regimes, "to_regime": regimes}
        return {
            "intercept": self.intercept and self.intercept.in_order(INTERCEPT, square),
            "beta": self.beta and self.beta.in_order(SLOPES, {**square, **self.coords(data)}),
        }

    def resolved(self, regimes: int, data: Observations) -> Self:
        self.coords(data)
        return self.replace(
            intercept=self.intercept or Centered(-math.log(4 * (regimes - 1)), 1.5),
            beta=self.beta or Normal(0, 1 / self._standardization(data)[1]),
        )

    def log_odds(self, user: Params, covariates: Float[np.ndarray, "rows Q"]) -> Float[np.ndarray, "draws rows K K"]:
        slopes = user[SLOPES].reshape(*user[INTERCEPT].shape, -1)
        return user[INTERCEPT][:, None] + np.einsum("dijq,tq->dtij", slopes, covariates)

    def _fields(self, regimes: int, data: Observations, skip: int, padding: int, dim: str | None) -> dict[str, Any]:
        """Those of a `LogisticTransitions` but its covariates, whose axis has the name `dim`."""
        resolved, (center, scale) = self.resolved(regimes, data), self._standardization(data)
        square = ("from_regime", "to_regime")
        variables = {
            "transition": Variable(square, Real((regimes, regimes)), role="derived"),
            INTERCEPT: Variable(square, _off_diagonal((regimes, regimes))),
            SLOPES: Variable((*square, dim), _off_diagonal((regimes, regimes, len(scale)))),
        }
        units = Units(
            scale={INTERCEPT: np.ones((regimes, regimes)), SLOPES: 1 / scale},
            shift={},
            centers={SLOPES: center},
            summed=((SLOPES, (-1,)),),
            anchor=INTERCEPT,
        )
        priors: dict[str, Any] = {INTERCEPT: resolved.intercept, SLOPES: resolved.beta}
        return {
            "variables": FrozenMap(variables),
            "present": np.arange(skip, len(data) + padding) < len(data),
            "pooling": Pooling.of(data, skip, padding),
            "log_initial": self._log_initial(regimes),
            "sparse": self._rules_out_a_start,
            "coefficients": Coefficients.bind((INTERCEPT, SLOPES), variables, priors, units),
            "units": units,
        }


@dataclasses.dataclass(frozen=True)
class Logistic(LogOdds):
    """log(P_t[i, j] / P_t[i, i]) = a[i, j] + z_t' b[i, j], for the move into date t, with z from `transition_exog=`.

    The fit has a as `transition_intercept` and b as `transition_beta`, both zero on the diagonal, and the matrix at
    the sample mean of z as `transition`. The first regime follows the stationary law of the first date's matrix.

    Args:
        intercept: A `Normal` or `Centered` prior on a. By default it is `Centered(−log(4 (K − 1)), 1.5)`.
        beta: A `Normal` prior on b. By default its sd is one over the covariate's.
        initial: The law of the first regime, in place of the stationary one.

    Raises:
        InputError: If a prior is of another kind.

    Example:
        >>> model = jaxms.SwitchingRegression(transitions=jaxms.Logistic(beta=jaxms.Normal(0, 0.5)))
    """

    intercept: Normal | None = None
    beta: Normal | None = None
    initial: ArrayLike | None = None

    long_run_note: ClassVar[str | None] = "The covariates of the transitions are held at their sample means."

    @property
    def reads(self) -> tuple[str, ...]:
        return ("transition_exog",)

    def coords(self, data: Observations) -> Mapping[str, Sequence[Any]]:
        if not data.transition_exog_names:
            raise InputError("Logistic transitions need covariates: pass them as transition_exog=.")
        return {"transition_covariate": data.transition_exog_names}

    def _standardization(self, data: Observations) -> tuple[Float[np.ndarray, "Q"], Float[np.ndarray, "Q"]]:
        return center_and_scale(data.transition_exog[: data.sample_length])

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> BoundTransitions:
        fields, (center, scale) = (
            self._fields(regimes, data, skip, padding, "transition_covariate"),
            self._standardization(data),
        )
        return LogisticTransitions(
            **fields, covariates=np.pad((data.transition_exog[skip:] - center) / scale, ((0, padding), (0, 0)))
        )


def _off_diagonal(shape: tuple[int, ...]) -> Real:
    ties: Int[np.ndarray, "..."] = np.full(shape, -1)
    free = ~np.eye(shape[0], dtype=bool)
    ties[free] = np.arange(ties[free].size).reshape(ties[free].shape)
    return Real(shape, tuple(ties.ravel().tolist()))
