"""The law of the regimes at one value of the parameters, and all that can be asked of it.

`AgedMoves` has the same methods as `Moves`, so no caller needs to know which it holds. `log_densities` are always by
date and history of regimes. A plain chain has one age.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend import elementary
from jaxms.backend.hints import kept
from jaxms.backend.reductions import largest, log_total, pick, total
from jaxms.backend.trees import Array, Key
from jaxms.hmm import recursions, sampling
from jaxms.hmm.recursions import LOG, MAX, Chain, Matrices, at_date, filter_in_logs, first_states


class Moves(Chain):
    draw_path = sampling.draw_path
    draw_path_and_likelihood = sampling.draw_path_and_likelihood
    quick_log_likelihood = sampling.log_likelihood

    def markov(self) -> "Moves":
        return self

    def written_out(self) -> "Moves":
        """With log probabilities as its only floats, so that they can be averaged over draws."""
        return Moves(self.log_initial, self.by_date())

    def by_age(self, *, restarts: bool) -> tuple[Float[Array, "#T K 1"], Float[Array, "#T 1 K K"]]:
        """The arrays of `AgedMoves`. Where a chain `restarts`, every row of the matrix is the law of that date."""
        matrices = self.by_date()
        entries = jnp.concatenate([self.log_initial[None], matrices[1 : None if restarts else 1, 0]])
        return entries[..., None], matrices[:, None]

    def following(self, date: Int[Array, ""], regime: Int[Array, ""], age: Int[Array, ""]) -> Float[Array, "K 1"]:
        """The log law of the regime and age at `date`, given those at the date before."""
        return pick(at_date(self.by_date(), date), regime)[:, None]

    def log_likelihood(self, log_densities: Float[Array, "T S"]) -> Float[Array, ""]:
        """Differentiable."""
        return jnp.sum(filter_in_logs(log_densities, self)[1])

    def log_joint_at(
        self, date: Int[Array, ""], log_densities: Float[Array, "T K"], *, sparse: bool
    ) -> Float[Array, "K"]:
        """log p(data up to the date, regime at the date)."""
        dates, regimes = np.arange(len(log_densities))[:, None], np.arange(log_densities.shape[1])
        so_far = kept(jnp.where(dates <= date, log_densities, 0))
        each = (jnp.where((dates == date) & (regimes != last), -jnp.inf, so_far) for last in regimes)
        return jnp.stack([self.quick_log_likelihood(own, sparse=sparse) for own in each])

    def log_predicted(self, log_densities: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """log p(history_t | data before t)."""
        matrices = self.by_date()

        def step(predicted: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            densities, date = inputs
            joint = predicted + densities
            filtered = LOG.over(joint, kept(log_total(joint)))
            return recursions.predict(LOG, filtered, at_date(matrices, date + 1)), predicted

        first = first_states(self.log_initial, log_densities.shape[1])
        return jax.lax.scan(step, first, (log_densities, jnp.arange(len(log_densities), dtype=jnp.int32)))[1]

    def log_predicted_ages(self, log_densities: Float[Array, "T S"]) -> Float[Array, "T S 1"]:
        """log p(history_t, age_t | data before t)."""
        return self.log_predicted(log_densities)[..., None]

    def forward_backward(self, log_densities: Float[Array, "T S"]) -> tuple[Float[Array, "T S"], Float[Array, "T S"]]:
        """`log_predicted`, and log p(history_t | all data)."""
        log_predicted = self.log_predicted(log_densities)
        log_filtered = recursions.observed(log_predicted, log_densities)[0]
        return log_predicted, recursions.log_smoother(log_filtered, self.by_date())

    def most_likely_path(self, log_densities: Float[Array, "T S"], present: Bool[Array, "T"]) -> Int[Array, "T"]:
        """Viterbi's, over the dates that are `present`."""
        matrices = recursions.staying_unless(present, self.by_date())
        first = first_states(self.log_initial, log_densities.shape[1])
        joint, tops = recursions.forward(MAX, log_densities, matrices, first)
        return recursions.backward(MAX, lambda terms, _: jnp.argmax(terms, 0).astype(jnp.int32), joint, matrices, tops)

    def continue_path(
        self, log_allowed: Float[Array, "T K"], key: Key, path: Int[Array, "T"], dates: Int[Array, "h"]
    ) -> tuple[Int[Array, "h"], Bool[Array, "h"]]:
        """Allowed regimes at `dates`, after those of `path` before them, and up to each date whether there are any.

        The last date may be repeated as padding.
        """
        matrices = self.by_date()
        matrices = matrices if len(matrices) == 1 else matrices[dates]
        later = Moves(matrices[0, path[dates[0] - 1]], matrices)
        log_allowed = jnp.where(jnp.diff(dates, prepend=-1)[:, None] > 0, log_allowed[dates], 0)
        return later.draw_path(log_allowed, key), jnp.cumsum(filter_in_logs(log_allowed, later)[1]) > -jnp.inf


class OddsMoves(Moves):
    """Moves from log odds against staying. Probabilities then need no logs, which matters with a matrix a date."""

    @property
    def log_matrices(self) -> Float[Array, "V K K *batch"]:  # type: ignore[override]
        return self[1] - kept(log_total(self[1], 2))[:, :, None]

    def probabilities(self) -> Float[Array, "#T K K *batch"]:
        odds = self[1]
        if odds.shape[1] > 2:
            weights = kept(jnp.exp(odds - kept(largest(odds, 2))[:, :, None]))
            return weights * kept(1 / total(weights, 2))[:, :, None]
        gap = kept(odds[:, :, 1] - odds[:, :, 0])
        lesser = kept(elementary.exp_of_minus(jnp.abs(gap)))
        second = np.array([False, True]).reshape(2, *(1,) * (odds.ndim - 3))
        return jnp.where((gap > 0)[:, :, None] == second, 1, lesser[:, :, None]) * kept(1 / (1 + lesser))[:, :, None]

    def log_floor(self) -> Float[Array, "..."]:
        odds = self[1]
        return -2 * largest(largest(jnp.abs(odds), 2), 1) - math.log(odds.shape[1])


def log_kronecker(first: Float[Array, "#T K K *#batch"], second: Float[Array, "#T L L *#batch"]) -> Array:
    joint, size = first[:, :, None, :, None] + second[:, None, :, None], first.shape[1] * second.shape[1]
    return joint.reshape(len(joint), size, size, *joint.shape[5:])


class JointMoves(Moves):
    """Independent processes. The second field holds the moves of each."""

    @property
    def log_matrices(self) -> Float[Array, "#T K K *batch"]:  # type: ignore[override]
        return functools.reduce(log_kronecker, (part.by_date() for part in self[1]))

    def factors(self) -> Matrices:
        return tuple(part.probabilities() for part in self[1])

    def log_floor(self) -> Float[Array, "..."]:
        floors, batch = (part.log_floor() for part in self[1]), self.log_initial.shape[1:]
        return sum(floor.reshape(-1, *batch).min(axis=0) for floor in floors)
