"""What draws of the parameters predict from each of some origins, given the data up to that origin alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.analysis.regimes.probabilities import observed
from jaxms.backend.reductions import log_total, pick
from jaxms.backend.trees import Array, Key, Params
from jaxms.hmm.aged import AgedMoves, AnyMoves, log_predicted_ages
from jaxms.hmm.recursions import LOG, at_date, regime_shares
from jaxms.numerics import random
from jaxms.posterior.collapsed import OneStep
from jaxms.posterior.local import draw_state
from jaxms.posterior.target import Target

_OUTCOMES = 4  # simulated for each draw and last regime


class Origins(NamedTuple):
    target: Target
    dates: Int[Array, "M"]
    outcomes: Float[Array, "M n"]  # what came of each prediction, in the user's units


class Ahead(NamedTuple):
    """For one draw of the parameters, in the user's units."""

    log_likelihood: Float[Array, "M"]  # of the data up to the origin
    filtered: Float[Array, "M K"]  # at the origin
    mean: Float[Array, "M n"]
    variance: Float[Array, "M n"]
    cdf: Float[Array, "M n"]  # at the outcome
    log_density: Float[Array, "M"]
    values: Float[Array, "M R K n"]  # simulated outcomes, by their regime
    weights: Float[Array, "M K"]


def _by_age(moves: AnyMoves, step: OneStep) -> tuple[Float[Array, "N S A"], Callable[..., Float[Array, "K A"]]]:
    """The predicted states with their ages, and the law that follows a regime and age. A plain chain has one age."""
    if isinstance(moves, AgedMoves):
        return log_predicted_ages(step.log_densities, moves), moves.following
    matrices = moves.by_date()
    return step.log_weights[..., None], lambda date, regime, age: pick(at_date(matrices, date), regime)[:, None]


def ahead(origins: Origins, params: Params, held: Params, key: Key, horizon: int, cumulative: bool) -> Ahead:
    """The dates before the last are simulated, and the last is a mixture over its regime, in closed form."""
    target, equation, law = origins.target, origins.target.equation, origins.target.observation
    moves, regimes, size = target.law.moves(params), jnp.arange(target.regimes), equation.y.shape[1]
    step, stepper = (
        target.one_step(params, moves, target.memory, with_carries=True),
        target.completed(params).stepper(params),
    )
    shifts = jnp.asarray(equation.y_shift)[equation.layout.skip :]
    log_predicted, following = _by_age(moves, step)
    keys = random.split(key, horizon + 1)  # all the origins share them
    noise = law.draw_noise(keys[0], params, jnp.tile(regimes, _OUTCOMES), size).reshape(_OUTCOMES, -1, size)

    def simulate(state: tuple[Any, Array, Array], inputs: tuple[Array, Key]) -> tuple[tuple[Any, Array, Array], None]:
        (carry, log_law, total), (date, key) = state, inputs
        first, second = random.split(key)
        regime, age = jnp.divmod(draw_state(log_law.ravel(), random.uniform(first)), log_law.shape[1])
        y = law.realize(law.draw_noise(second, params, regime[None], size)[0], *stepper.predict(carry, regime, date))
        total = total + cumulative * (shifts[date] + equation.y_scale * y)
        return (stepper.advance(carry, regime, date, y), following(date + 1, regime, age), total), None

    def from_origin(origin: Array, outcome: Array) -> tuple[Array, ...]:
        log_next = log_predicted[origin + 1].reshape(target.regimes, -1, log_predicted.shape[2])
        history = draw_state(log_total(log_total(log_next, 2)), random.uniform(keys[1]))
        log_law = pick(log_next.swapaxes(0, 1), history)
        carry = jax.tree.map(lambda x: pick(x[origin + 1], history), step.carries)
        state = (carry, LOG.over(log_law, log_total(log_law.ravel())), jnp.zeros(size))
        if horizon > 1:
            state = jax.lax.scan(simulate, state, (origin + jnp.arange(1, horizon), keys[2:]))[0]
        carry, log_law, total, last = state[0], log_total(state[1], 1), state[2], origin + horizon
        locations, roots = jax.vmap(stepper.predict, (None, 0, None))(carry, regimes, last)
        base, scale, weights = total + shifts[last], equation.y_scale, jnp.exp(log_law)
        y, (means, variances) = (outcome - base) / scale, law.moments(params | held, regimes, locations, roots)
        mean = weights @ means
        return (
            base + scale * mean,
            scale**2 * (weights @ (variances + (means - mean) ** 2)),
            weights @ law.cdf(params, regimes, y, locations, roots),
            log_total(log_law + law.log_density(params, regimes, y, locations, roots)) - jnp.sum(jnp.log(scale)),
            base + scale * law.realize(noise, jnp.broadcast_to(locations, noise.shape), roots),
            weights,
        )

    log_filtered, increments = observed(step.log_weights, step.log_densities)
    so_far = jnp.where(np.arange(target.dates)[:, None] <= origins.dates, increments[:, None], 0).sum(axis=0)
    filtered = regime_shares(log_filtered[origins.dates], target.regimes)
    return Ahead(so_far, filtered, *jax.vmap(from_origin)(origins.dates, origins.outcomes))
