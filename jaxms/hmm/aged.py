"""The recursions for a chain whose moves depend on how long the present spell has lasted."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Key, Pytree, static
from jaxms.hmm import lookahead, tree
from jaxms.hmm.densities import Densities, table
from jaxms.hmm.moves import Moves
from jaxms.hmm.recursions import LOG, at_date, observed, staying_unless
from jaxms.hmm.states import Graph, States


class AgedMoves(Pytree):
    """`log_matrices[t, a]` governs the move into date t, if the spell had age a at the date before.

    The methods are those of `Moves`. It makes no difference here whether moves are `sparse`.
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

    def graph(self, log_densities: Densities) -> Graph:
        return Graph(
            log_entries=self.log_entry.reshape(len(self.log_entry), -1),
            log_matrices=self.log_matrices,
            histories=log_densities.shape[1],
            spells=self.spells,
            fresh=self.fresh,
        )

    def log_likelihood(self, log_densities: Float[Array, "T S"]) -> Float[Array, ""]:
        return lookahead.log_likelihood(log_densities, self.graph(log_densities))

    def quick_log_likelihood(self, log_densities: Densities, *, sparse: bool = False) -> Float[Array, ""]:
        graph = self.graph(log_densities)
        on_a_gpu = tree.log_likelihood_on if tree.suits_graph(graph) else lookahead.log_likelihood
        return by_platform(
            cpu=lambda: lookahead.quick_log_likelihood(log_densities, graph),
            gpu=lambda: on_a_gpu(table(log_densities), graph),
        )

    def draw_path_and_likelihood(
        self, log_densities: Densities, key: Key, *, sparse: bool = False
    ) -> tuple[Int[Array, "T"], Float[Array, ""]]:
        graph = self.graph(log_densities)
        on_a_gpu = tree.path_and_likelihood_on if tree.suits_graph(graph) else lookahead.path_and_likelihood_in_logs
        return by_platform(
            cpu=lambda: lookahead.path_and_likelihood(key, log_densities, graph),
            gpu=lambda: on_a_gpu(key, table(log_densities), graph),
        )

    def draw_path(self, log_densities: Densities, key: Key, *, sparse: bool = False) -> Int[Array, "T"]:
        return self.draw_path_and_likelihood(log_densities, key)[0]

    def log_predicted(self, log_densities: Float[Array, "T S"]) -> Float[Array, "T S"]:
        states, predicted = _predicted_states(log_densities, self)
        return _log_totals(predicted.T, states.history, log_densities.shape[1]).T

    def log_predicted_ages(self, log_densities: Float[Array, "T S"]) -> Float[Array, "T S A"]:
        (states, predicted), ages = _predicted_states(log_densities, self), self.log_matrices.shape[1]
        return jnp.full((*log_densities.shape, ages), -jnp.inf).at[:, states.history, states.age].set(predicted)

    def forward_backward(self, log_densities: Float[Array, "T S"]) -> tuple[Float[Array, "T S"], Float[Array, "T S"]]:
        states, predicted = _predicted_states(log_densities, self)
        both = (predicted, predicted + lookahead.log_ahead(log_densities, self.graph(log_densities)))
        predicted, joint = (_log_totals(own.T, states.history, log_densities.shape[1]) for own in both)
        return predicted.T, LOG.over(joint, log_total(joint)).T

    def most_likely_path(self, log_densities: Float[Array, "T S"], present: Bool[Array, "T"]) -> Int[Array, "T"]:
        """Together with the likeliest age of the first spell."""
        moves = self.replace(log_matrices=staying_unless(present, self.log_matrices))
        return lookahead.most_likely_path(log_densities, moves.graph(log_densities))

    def continue_path(
        self, log_allowed: Float[Array, "T K"], key: Key, path: Int[Array, "T"], dates: Int[Array, "h"]
    ) -> tuple[Int[Array, "h"], Bool[Array, "h"]]:
        """The whole path bears on the age of the last spell, so it is drawn again with the earlier dates held."""
        held = jnp.where(path[:, None] == jnp.arange(len(self.spells)), 0, -jnp.inf)
        log_allowed = jnp.where(jnp.arange(len(path))[:, None] < dates[0], held, log_allowed)
        log_chances = observed(self.log_predicted(log_allowed), log_allowed)[1][dates]
        return self.draw_path(log_allowed, key)[dates], jnp.cumsum(log_chances) > -jnp.inf


AnyMoves: TypeAlias = Moves | AgedMoves


def _log_totals(values: Float[Array, "n ..."], groups: Int[np.ndarray, "n"], count: int) -> Float[Array, "count ..."]:
    tops = jnp.nan_to_num(jax.ops.segment_max(values, groups, count), nan=jnp.nan, neginf=0)
    return tops + jnp.log(jax.ops.segment_sum(jnp.exp(values - tops[groups]), groups, count))


def _predicted_states(log_densities: Float[Array, "T S"], moves: AgedMoves) -> tuple[States, Float[Array, "T n"]]:
    graph = moves.graph(log_densities)
    states, count = graph.layout.states, len(graph.layout.node)
    log_moves = jnp.asarray(graph.log_matrices)[:, states.age, states.regime].mT
    entries = jnp.pad(graph.log_entries, ((0, 0), (0, count - graph.log_entries.shape[1])), constant_values=-jnp.inf)

    def step(predicted: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        date, densities, fresh = inputs
        predicted = predicted if fresh is None else jnp.where(fresh, at_date(entries, date), predicted)
        joint = predicted + densities[states.history]
        terms = LOG.over(joint, log_total(joint)) + at_date(log_moves, date + 1)
        return _log_totals(terms.ravel(), states.successors.ravel(), count), predicted

    return states, jax.lax.scan(step, entries[0], (jnp.arange(len(log_densities)), log_densities, moves.fresh))[1]
