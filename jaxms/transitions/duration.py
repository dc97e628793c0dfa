"""Transition probabilities that depend on how long the regime has lasted (Durland and McCurdy, 1994)."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxms.backend.reductions import peak, pick
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import whole_number
from jaxms.hmm.aged import AgedMoves
from jaxms.hmm.long_run import log_stationary
from jaxms.hmm.statistics import count_moves, spell_ages
from jaxms.inputs.columns import center_and_scale
from jaxms.inputs.observations import Observations
from jaxms.numerics import random
from jaxms.parameters.priors import Normal
from jaxms.parameters.state import State
from jaxms.transitions.base import BoundTransitions
from jaxms.transitions.logistic import INTERCEPT, SLOPES, LogisticTransitions, LogOdds
from jaxms.transitions.logistic_step import Made


def _log_sum(xp: Any, logs: Array, axis: int) -> Array:
    top = peak(logs, axis)
    return top + xp.log(xp.exp(logs - top).sum(axis=axis, keepdims=True))


class DurationTransitions(LogisticTransitions):
    """`covariates` has a row for each age."""

    aged: ClassVar[bool] = True

    def _long_run(self, params: Params) -> tuple[Float[Array, "... A K K"], Float[Array, "... A K 1"]]:
        """The log matrix at each age, and the log share of each regime's time that it spends at that age.

        Takes NumPy or JAX arrays, with any leading axes.
        """
        xp, same = params[INTERCEPT].__array_namespace__(), np.eye(params[INTERCEPT].shape[-1], dtype=bool)
        odds = params[INTERCEPT][..., None, :, :] + params[SLOPES][..., None, :, :, 0] * self.covariates[:, None]
        log_stays = -_log_sum(xp, odds, -1)
        log_leaves = _log_sum(xp, xp.where(same, -np.inf, odds), -1) + log_stays
        at_the_cap = (np.arange(len(self.covariates)) == len(self.covariates) - 1)[:, None, None]
        log_times = xp.cumsum(log_stays, axis=-3) - log_stays - xp.where(at_the_cap, log_leaves, 0)
        return odds + log_stays, log_times - _log_sum(xp, log_times, -3)

    def _log_average(self, params: Params) -> Float[Array, "... 1 K K"]:
        """The plain chain with the same long-run flows, and so the same shares and mean lengths of spells."""
        log_matrices, log_ages = self._long_run(params)
        return _log_sum(log_ages.__array_namespace__(), log_matrices + log_ages, -3)

    def log_cycle(self, params: Params) -> Float[Array, "1 K K"]:
        return self._log_average(jax.tree.map(jnp.asarray, params))

    log_typical_cycle = log_cycle

    def log_cycles(self, params: Params) -> None:
        return None

    def _log_entry(self, params: Params) -> Float[Array, "K A"]:
        if self.log_initial is not None:
            return jnp.where(np.arange(len(self.covariates)) == 0, self.log_initial[:, None], -jnp.inf)
        log_shares = log_stationary(self.log_cycle(params)[0], irreducible=True)
        return log_shares[:, None] + self._long_run(params)[1][..., 0].T

    def moves(self, params: Params) -> AgedMoves:
        entry, matrices = self._log_entry(params)[None], self._logs(params, self.covariates)[None]
        moves = AgedMoves(log_entry=entry, log_matrices=matrices, spells=tuple(range(entry.shape[1])))
        if self.pooling is None:
            return moves
        return moves.replace(log_entry=self.pooling.log_entries(entry), fresh=self.pooling.fresh)

    def update(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        """Draws how old each sequence's first spell was. All ages are then known, and moves are counted by age."""
        (first, second), path, cap = random.split(key), state.path, len(self.covariates) - 1
        starts = np.zeros(1, np.int32) if self.pooling is None else self.pooling.starts
        first_ages = self._draw_first_ages(first, state, starts)
        if self.pooling is None:
            ages = spell_ages(path, np.arange(len(path)) == 0, first_ages, cap)
        else:
            ages = spell_ages(path, self.pooling.fresh, first_ages[self.pooling.numbers], cap)
        counts = count_moves(path, jnp.roll(ages, 1), self.moved_into, len(state.params[INTERCEPT]), cap + 1)
        age, origin, destination = np.indices(counts.shape, np.int32).reshape(3, -1)
        design = jnp.column_stack([jnp.ones(len(age)), self.covariates[age]])
        made = Made(origin, destination, design, counts.ravel())

        def log_correction(params: Params) -> Array:
            return jnp.sum(self._log_entry(params)[path[starts], first_ages])

        return self._update(second, state, made, log_correction)

    def _draw_first_ages(self, key: Key, state: State, starts: Int[Array, "S"]) -> Int[Array, "S"]:
        """They bear on the moves of the first spell, until it has surely reached the cap."""
        ages, path = np.arange(len(self.covariates)), state.path
        later = starts[:, None] + ages[1:]
        regimes, moved = path[starts], jnp.pad(path, (0, len(ages)))[later]
        goes_on = jnp.pad(self.moved_into, (0, len(ages)))[later]
        before = jnp.concatenate([regimes[:, None], moved[:, :-1]], axis=1)
        counts = jnp.cumsum(~goes_on | (before != regimes[:, None]), axis=1) == 0
        by_step = self._logs(state.params, self.covariates)[np.minimum(ages[:, None] + ages[:-1], ages[-1])]
        rows = pick(jnp.moveaxis(by_step, 2, 0)[:, None], regimes[:, None, None, None])
        terms = pick(jnp.moveaxis(rows, -1, 0), moved[:, None])
        log_weights = pick(self._log_entry(state.params), regimes[:, None]) + jnp.sum(counts[:, None] * terms, axis=2)
        return jnp.argmax(log_weights - jnp.log(-jnp.log(random.uniform(key, log_weights.shape))), axis=1).astype(
            jnp.int32
        )

    def to_user(self, params: Params) -> Params:
        log_average = self._log_average(params)[..., 0, :, :]
        return super().to_user(params) | {"transition": log_average.__array_namespace__().exp(log_average)}


@dataclasses.dataclass(frozen=True)
class DurationDependent(LogOdds):
    """log(P_t[i, j] / P_t[i, i]) = a[i, j] + b[i, j] min(d, max_age), where regime i has lasted d dates before t.

    The fit has a as `transition_intercept` and b as `transition_beta`, both zero on the diagonal, so b > 0 means that
    old spells end sooner. `transition` is the long-run frequency of each move. The first regime and its age follow
    their stationary law.

    Args:
        max_age: The age beyond which the chances change no more.
        intercept: A `Normal` or `Centered` prior on a. By default it is `Centered(−log(4 (K − 1)), 1.5)`, at the
            middle age.
        beta: A `Normal` prior on b. By default its sd is one over that of the ages from 1 to `max_age`.
        initial: The law of the first regime, which then has lasted one date.

    Raises:
        InputError: If `max_age` is too small, or a prior is of another kind.

    Example:
        >>> model = jaxms.SwitchingRegression(switching="intercept", transitions=jaxms.DurationDependent(9))
    """

    max_age: int
    intercept: Normal | None = None
    beta: Normal | None = None
    initial: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._set("max_age", whole_number("max_age", self.max_age, 2))
        super().__post_init__()

    @property
    def ages(self) -> Float[np.ndarray, "A 1"]:
        return np.arange(1.0, self.max_age + 1)[:, None]

    def _standardization(self, data: Observations) -> tuple[Float[np.ndarray, "1"], Float[np.ndarray, "1"]]:
        return center_and_scale(self.ages)

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> BoundTransitions:
        center, scale = self._standardization(data)
        return DurationTransitions(
            **self._fields(regimes, data, skip, padding, None), covariates=(self.ages - center) / scale
        )
