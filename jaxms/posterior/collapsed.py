"""A filter for any stepper, which tracks the last few regimes and averages what it remembers over the older ones.

This is Kim's (1994) collapsing. It is exact when its memory covers the equation's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxms.backend.reductions import log_total, total
from jaxms.backend.trees import Array, Params
from jaxms.hmm.moves import Moves
from jaxms.hmm.recursions import LOG, at_date, extend, first_states, histories, predict
from jaxms.posterior.equation import Equation
from jaxms.posterior.observation import ObservationLaw


class OneStep(NamedTuple):
    """Each date's predictive law, under each history of regimes."""

    means: Float[Array, "N S n"]
    roots: Float[Array, "N S n n"]
    log_densities: Float[Array, "N S"]
    log_scores: Float[Array, "N S"]  # of the observations alone
    carries: Any = None  # what the stepper remembers as it comes to each date, for each history of earlier regimes


def collapsed_filter(
    equation: Equation,
    observation: ObservationLaw,
    params: Params,
    moves: Moves,
    log_extra: Float[Array, "N K"],
    memory: int,
    with_carries: bool = False,
) -> OneStep:
    """`log_extra` is added to the densities of each date and regime."""
    stepper, regimes, matrices = equation.stepper(params), equation.regimes, moves.by_date()
    now, older = histories(regimes, memory)[:, 0], regimes**memory

    def step(carry: tuple[Array, Any], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Any], OneStep]:
        (log_predicted, remembered), (date, y, scored, extra) = carry, inputs
        spread = jax.tree.map(lambda x: jnp.concatenate([x] * regimes), remembered)
        means, roots = jax.vmap(stepper.predict, (0, 0, None))(spread, now, date)
        if stepper.observe is None:
            own = observation.log_density(params, now, y, means, roots)
            advanced = jax.vmap(stepper.advance, (0, 0, None, None))(spread, now, date, y)
        else:
            advanced, own = jax.vmap(stepper.observe, (0, 0, None, None))(spread, now, date, y)
        log_densities = jnp.where(scored, equation.power * own, 0) + extra[now]
        joint = log_predicted + log_densities
        grouped = joint.reshape(older, regimes)
        norm = log_total(grouped, 1)[:, None]
        shares = jnp.where(norm == -jnp.inf, 1 / regimes, jnp.exp(LOG.over(grouped, norm)))

        def average(x: Array) -> Array:
            return total(x * shares.reshape(shares.shape + (1,) * (x.ndim - 2)), 1)

        advanced = jax.tree.map(lambda x: x.reshape(older, regimes, *x.shape[1:]), advanced)
        advanced = jax.vmap(stepper.merge)(shares, advanced) if stepper.merge else jax.tree.map(average, advanced)
        marginal, matrix = log_total(norm[:, 0]), at_date(matrices, date + 1)
        following = (
            extend(LOG, LOG.over(norm[:, 0], marginal), matrix)
            if memory
            else predict(LOG, LOG.over(joint, marginal), matrix)
        )
        return (following, advanced), OneStep(means, roots, log_densities, own, remembered if with_carries else None)

    first = (
        first_states(moves.log_initial, len(now)),
        jax.tree.map(lambda x: jnp.broadcast_to(x, (older, *x.shape)), stepper.first),
    )
    return jax.lax.scan(step, first, (jnp.arange(len(log_extra)), equation.dated_y, equation.scored, log_extra))[1]
