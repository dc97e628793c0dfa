"""The recursions for a chain whose moves depend on how long the present spell has lasted.

A state is a history of regimes and an age, counted from 0 up to a cap. Only pairs that agree are listed, which adds
few states to the histories. Each has K successors but uneven numbers of predecessors, so the likelihood is summed
from the last date back, and a path is drawn forwards. All is in logs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.hints import kept
from jaxms.backend.reductions import invert, largest, log_total, pick
from jaxms.backend.trees import Array, Key, Pytree, static
from jaxms.hmm.moves import Moves
from jaxms.hmm.recursions import LOG, MAX, Arithmetic, at_date, observed, staying_unless
from jaxms.numerics import random


class AgedMoves(Pytree):
    """`log_matrices[t, a]` governs the move into date t, if the spell had age a at the date before.

    The methods are those of `Moves`. All is in logs already, so it makes no difference whether moves are `sparse`.
    """

    log_entry: Float[Array, "#T K A"]  # the law of the regime and its age, at dates where the chain starts
    log_matrices: Float[Array, "#T A K K"]
    spells: tuple[int, ...] = static()  # a spell lasts while the regime keeps its number here
    fresh: Bool[Array, "T"] | None = None  # later dates at which the chain starts again

    @property
    def log_initial(self) -> Float[Array, "K"]:
        return log_total(self.log_entry[0], 1)

    def markov(self) -> Moves:
        """A plain chain with the same possible moves, for approximations that are then corrected or declared."""
        matrices = log_total(self.log_matrices, 1) - np.log(self.log_matrices.shape[1]).item()
        if self.fresh is not None:
            matrices = jnp.where(self.fresh[:, None, None], log_total(self.log_entry, 2)[:, None], matrices)
        return Moves(self.log_initial, matrices)

    def written_out(self) -> "AgedMoves":
        return self

    def by_age(self, *, restarts: bool) -> tuple[Float[Array, "#T K A"], Float[Array, "#T A K K"]]:
        return self.log_entry, self.log_matrices

    def following(self, date: Int[Array, ""], regime: Int[Array, ""], age: Int[Array, ""]) -> Float[Array, "K A"]:
        spells, ages = jnp.array(self.spells), self.log_matrices.shape[1]
        later = jnp.where(spells == spells[regime], jnp.minimum(age + 1, ages - 1), 0)
        return jnp.where(
            later[:, None] == jnp.arange(ages), at_date(self.log_matrices, date)[age, regime, :, None], -jnp.inf
        )

    def log_likelihood(self, log_densities: Float[Array, "T S"], *, sparse: bool = False) -> Float[Array, ""]:
        ahead, constant, _ = _backwards(LOG, log_densities, self)
        return constant + log_total(_entering(ahead, self)[0])

    quick_log_likelihood = log_likelihood

    def draw_path_and_likelihood(
        self, log_densities: Float[Array, "T S"], key: Key, *, sparse: bool = False
    ) -> tuple[Int[Array, "T"], Float[Array, ""]]:
        def choose(terms: Array, uniform: Array) -> Array:
            return invert(kept(jnp.exp(terms - largest(terms))), uniform).astype(jnp.int8)

        first, second = random.split(key)
        uniforms = random.uniform(first, log_densities.shape[:1])
        ahead, constant, regimes = _backwards(LOG, log_densities, self, choose, uniforms)
        entering = _entering(ahead, self)
        firsts = jnp.argmax(entering - jnp.log(-jnp.log(random.uniform(second, entering.shape))), axis=1)
        return _follow(_states_of(log_densities, self)[0], firsts, regimes, self), constant + log_total(entering[0])

    def draw_path(self, log_densities: Float[Array, "T S"], key: Key, *, sparse: bool = False) -> Int[Array, "T"]:
        return self.draw_path_and_likelihood(log_densities, key)[0]

    def log_predicted(self, log_densities: Float[Array, "T S"]) -> Float[Array, "T S"]:
        states, predicted = _predicted_states(log_densities, self)
        return _log_totals(predicted.T, states.history, log_densities.shape[1]).T

    def log_predicted_ages(self, log_densities: Float[Array, "T S"]) -> Float[Array, "T S A"]:
        (states, predicted), ages = _predicted_states(log_densities, self), self.log_matrices.shape[1]
        return jnp.full((*log_densities.shape, ages), -jnp.inf).at[:, states.history, states.age].set(predicted)

    def forward_backward(self, log_densities: Float[Array, "T S"]) -> tuple[Float[Array, "T S"], Float[Array, "T S"]]:
        states, predicted = _predicted_states(log_densities, self)
        both = (predicted, predicted + _backwards(LOG, log_densities, self)[0])
        predicted, joint = (_log_totals(own.T, states.history, log_densities.shape[1]) for own in both)
        return predicted.T, LOG.over(joint, log_total(joint)).T

    def most_likely_path(self, log_densities: Float[Array, "T S"], present: Bool[Array, "T"]) -> Int[Array, "T"]:
        """Together with the likeliest age of the first spell."""
        moves = self.replace(log_matrices=staying_unless(present, self.log_matrices))
        ahead, _, regimes = _backwards(MAX, log_densities, moves, lambda terms, _: jnp.argmax(terms, axis=0))
        return _follow(_states_of(log_densities, moves)[0], jnp.argmax(_entering(ahead, moves), axis=1), regimes, moves)

    def continue_path(
        self, log_allowed: Float[Array, "T K"], key: Key, path: Int[Array, "T"], dates: Int[Array, "h"]
    ) -> tuple[Int[Array, "h"], Bool[Array, "h"]]:
        """The whole path bears on the age of the last spell, so it is drawn again with the earlier dates held."""
        held = jnp.where(path[:, None] == jnp.arange(len(self.spells)), 0, -jnp.inf)
        log_allowed = jnp.where(jnp.arange(len(path))[:, None] < dates[0], held, log_allowed)
        log_chances = observed(self.log_predicted(log_allowed), log_allowed)[1][dates]
        return self.draw_path(log_allowed, key)[dates], jnp.cumsum(log_chances) > -jnp.inf


AnyMoves: TypeAlias = Moves | AgedMoves


class _States(NamedTuple):
    history: Int[np.ndarray, "n"]
    regime: Int[np.ndarray, "n"]
    age: Int[np.ndarray, "n"]
    successors: Int[np.ndarray, "K n"]  # by the next regime


@functools.cache
def _list_states(histories: int, spells: tuple[int, ...], ages: int) -> _States:
    """The first K A are those in which a chain starts. Their earlier regimes are placeholders that no density reads."""
    regimes, older = len(spells), histories // len(spells)

    def step(state: tuple[int, int], regime: int) -> tuple[int, int]:
        history, age = state
        stays = spells[regime] == spells[history // older]
        return regime * older + history // regimes, min(age + 1, ages - 1) if stays else 0

    listed = []
    for regime in range(regimes):
        other = next(own for own in range(regimes) if spells[own] != spells[regime])
        state = (other * (histories - 1) // (regimes - 1), 0)
        for _ in range(ages):
            listed.append(state := step(state, regime))
    numbers, successors = {state: number for number, state in enumerate(listed)}, []
    for state in listed:  # which grows until it has every state that can be reached
        for following in (step(state, regime) for regime in range(regimes)):
            if numbers.setdefault(following, len(listed)) == len(listed):
                listed.append(following)
            successors.append(numbers[following])
    history, age = np.array(listed, np.int32).T
    return _States(history, history // older, age, np.array(successors, np.int32).reshape(-1, regimes).T)


def _states_of(log_densities: Float[Array, "T S"], moves: AgedMoves) -> tuple[_States, Float[Array, "#T K n"]]:
    """Also the log chance of each next regime from each state."""
    states = _list_states(log_densities.shape[1], moves.spells, moves.log_matrices.shape[1])
    return states, kept(jnp.asarray(moves.log_matrices)[:, states.age, states.regime].mT)


def _backwards(
    arithmetic: Arithmetic,
    log_densities: Float[Array, "T S"],
    moves: AgedMoves,
    look: Callable[[Float[Array, "K n"], Any], Any] = lambda terms, noise: None,
    noise: Any = None,
) -> tuple[Float[Array, "T n"], Float[Array, ""], Any]:
    """log p(y from t on | state_t), each date less a constant; the sum of the constants; and what `look` makes of
    the log weights of each date's regime, given each state at the date before."""
    states, log_moves = _states_of(log_densities, moves)
    entries = moves.log_entry.reshape(len(moves.log_entry), -1)

    def step(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array, Any]]:
        date, densities, fresh, own_noise = inputs
        here = kept(later + densities[states.history])
        top = kept(largest(here))
        here = kept(LOG.over(here, top))
        terms = kept(at_date(log_moves, date) + here[states.successors])
        earlier = arithmetic.total(terms)
        if fresh is not None:
            earlier = jnp.where(fresh, arithmetic.total(at_date(entries, date) + here[: entries.shape[1]]), earlier)
        return earlier, (here, top, look(terms, own_noise))

    inputs = (jnp.arange(len(log_densities), dtype=jnp.int32), log_densities, moves.fresh, noise)
    ahead, tops, seen = jax.lax.scan(step, jnp.zeros(len(states.age), log_densities.dtype), inputs, reverse=True)[1]
    return ahead, tops.sum(), seen


def _entering(ahead: Float[Array, "T n"], moves: AgedMoves) -> Float[Array, "#T entries"]:
    """Log weights of the state at the first date, or at every date if the chain can start again."""
    entries = moves.log_entry.reshape(len(moves.log_entry), -1)
    return entries + ahead[: 1 if moves.fresh is None else None, : entries.shape[1]]


def _follow(states: _States, firsts: Int[Array, "#T"], regimes: Int[Array, "T n"], moves: AgedMoves) -> Int[Array, "T"]:
    """The path, from the state at each start and each date's regime after each state."""
    fresh = (np.arange(len(regimes)) == 0) | (False if moves.fresh is None else moves.fresh)
    successors = pick(jnp.asarray(states.successors)[:, None], regimes)
    following = jnp.where(fresh[:, None], firsts[:, None].astype(jnp.int32), successors)
    visited = jax.lax.scan(
        lambda state, own: (own.at[state].get(mode="promise_in_bounds"),) * 2, jnp.int32(0), following
    )[1]
    return jnp.asarray(states.regime, jnp.int8)[visited]


def _log_totals(values: Float[Array, "n ..."], groups: Int[np.ndarray, "n"], count: int) -> Float[Array, "count ..."]:
    tops = jnp.nan_to_num(jax.ops.segment_max(values, groups, count), nan=jnp.nan, neginf=0)
    return tops + jnp.log(jax.ops.segment_sum(jnp.exp(values - tops[groups]), groups, count))


def _predicted_states(log_densities: Float[Array, "T S"], moves: AgedMoves) -> tuple[_States, Float[Array, "T n"]]:
    states, log_moves = _states_of(log_densities, moves)
    count, entries = len(states.age), moves.log_entry.reshape(len(moves.log_entry), -1)
    entries = jnp.pad(entries, ((0, 0), (0, count - entries.shape[1])), constant_values=-jnp.inf)

    def step(predicted: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        date, densities, fresh = inputs
        predicted = predicted if fresh is None else jnp.where(fresh, at_date(entries, date), predicted)
        joint = predicted + densities[states.history]
        terms = LOG.over(joint, log_total(joint)) + at_date(log_moves, date + 1)
        return _log_totals(terms.ravel(), states.successors.ravel(), count), predicted

    return states, jax.lax.scan(step, entries[0], (jnp.arange(len(log_densities)), log_densities, moves.fresh))[1]
