"""What draws of the parameters predict from each of some origins, given the data up to that origin alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.analysis.prediction import integrated
from jaxms.backend.reductions import log_total, pick, total
from jaxms.backend.trees import Array, Key, Params
from jaxms.hmm.aged import AnyMoves
from jaxms.hmm.moves import Moves
from jaxms.hmm.recursions import LOG, at_date, observed, predict, regime_shares
from jaxms.numerics import random
from jaxms.posterior.local import draw_state
from jaxms.posterior.observation import NormalErrors, ObservationLaw
from jaxms.posterior.simulation import remembered
from jaxms.posterior.target import Target

OUTCOMES = 4  # simulated for each draw and last regime
_MOST_LAST_REGIMES = 4
_TINY = 1e-100  # stands in for the sd of a portfolio that holds nothing on its last date


class Origins(NamedTuple):
    target: Target
    dates: Int[Array, "M"]
    holdings: Float[Array, "M h n"]  # how much of each series counts in the outcome, at each later date
    outcomes: Float[Array, "M m"]  # what came of each series, or of their total, in the user's units


class Scores(NamedTuple):
    """Of the outcome."""

    mean: Float[Array, "*each m"]
    variance: Float[Array, "*each m"]
    cdf: Float[Array, "*each m"]
    mass: Float[Array, "*each m"]
    log_density: Float[Array, "*each"]  # times the weight
    log_weight: Float[Array, "*each"]  # of whatever was drawn for that density by importance sampling


class Ahead(NamedTuple):
    """For one draw of the parameters, in the user's units."""

    log_likelihood: Float[Array, "M"]  # of the data up to the origin
    filtered: Float[Array, "M K"]  # at the origin
    values: Float[Array, "M R K n"]  # simulated outcomes of each series, by their regime
    weights: Float[Array, "M K"]
    scores: Scores | None  # None for a total whose law has no closed form


class _Known(NamedTuple):
    """Given the data up to each origin. A plain chain has one age."""

    log_likelihood: Float[Array, "M"]
    log_filtered: Float[Array, "M S"]
    log_next: Float[Array, "M S A"]  # of the history and the age at the date after
    carries: Any  # what the stepper then remembers, by origin and by history of earlier regimes


def _by_one_filter(target: Target, params: Params, moves: AnyMoves, origins: Int[Array, "M"]) -> _Known:
    step = target.likelihood.one_step(params, moves, target.memory, with_carries=True)
    log_next = moves.log_predicted_ages(step.log_densities)
    log_filtered, increments = observed(log_total(log_next, 2), step.log_densities)
    so_far = jnp.where(np.arange(target.dates)[:, None] <= origins, increments[:, None], 0).sum(axis=0)
    return _Known(so_far, log_filtered[origins], *jax.tree.map(lambda x: x[origins + 1], (log_next, step.carries)))


def _by_last_regime(target: Target, params: Params, moves: Moves, origin: Int[Array, ""]) -> _Known:
    """For one origin and no memory, the sampler's likelihood with each last regime in turn is several times faster."""
    log_densities = target.likelihood.log_densities(params, moves, 0)
    joint = moves.log_joint_at(origin, log_densities, sparse=target.transitions.sparse)
    log_filtered = LOG.over(joint, log_total(joint))
    log_next = predict(LOG, log_filtered, at_date(moves.by_date(), origin + 1))[:, None]
    carry = jax.tree.map(lambda x: x[None], remembered(target, params, jnp.zeros(target.dates, jnp.int8), origin + 1))
    return jax.tree.map(lambda x: x[None], _Known(log_total(joint), log_filtered, log_next, carry))


def _known(target: Target, params: Params, moves: AnyMoves, origins: Int[Array, "M"]) -> _Known:
    forgets = target.equation.layout.memory == 0 and target.regimes <= _MOST_LAST_REGIMES
    if len(origins) == 1 and forgets and not target.transitions.aged:
        return _by_last_regime(target, params, moves.markov(), origins[0])
    return _by_one_filter(target, params, moves, origins)


class _LastDate(NamedTuple):
    """By its regime. Each series' outcome is base + scale × y, where y has the observation law."""

    base: Float[Array, "n"]
    scale: Float[Array, "n"]
    locations: Float[Array, "K n"]
    roots: Float[Array, "K ..."]

    def summed(self) -> "_LastDate":
        """Given their common scale the errors are normal, so their total has the same law, for one series."""
        variances = total(total(self.scale[:, None] * self.roots, 1) ** 2, 1)
        location, root = total(self.scale * self.locations, 1), jnp.sqrt(variances) + _TINY
        return _LastDate(total(self.base)[None], jnp.ones(1), location[:, None], root[:, None, None])


def _given_last_regime(law: ObservationLaw, params: Params, held: Params, last: _LastDate, outcome: Array) -> Scores:
    regimes, y, predicted = jnp.arange(len(last.roots)), (outcome - last.base) / last.scale, last[2:]
    means, variances = law.moments(params | held, regimes, *predicted)
    cdf, mass = law.cdf_and_mass(params, regimes, y, *predicted)
    log_density = law.log_density(params, regimes, y, *predicted) - total(jnp.log(last.scale))
    return Scores(
        last.base + last.scale * means, last.scale**2 * variances, cdf, mass, log_density, jnp.zeros(len(regimes))
    )


def ahead(origins: Origins, params: Params, held: Params, key: Key, cumulative: bool, linear: bool) -> Ahead:
    """The dates before the last are simulated, and the last is a mixture over its regime, in closed form.

    The density uses the simulated regimes alone if the model is `linear`, or else if its law knows that of a sum.
    """
    target, equation, law = origins.target, origins.target.equation, origins.target.observation
    moves, regimes = target.transitions.moves(params), jnp.arange(target.regimes)
    (_, horizon, size), stepper = origins.holdings.shape, target.completed(params).stepper(params)
    shifts, is_total = jnp.asarray(equation.y_shift)[equation.layout.skip :], origins.outcomes.shape[1] < size
    keys = random.split(key, horizon + 2)  # all the origins share them, but for the last
    noise = law.draw_noise(keys[0], params, jnp.tile(regimes, OUTCOMES), size).reshape(OUTCOMES, -1, size)

    def simulate(state: tuple[Any, Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Any, Array, Array], Array]:
        (carry, log_law, so_far), (date, holdings, key) = state, inputs
        first, second = random.split(key)
        regime, age = jnp.divmod(draw_state(log_law.ravel(), random.uniform(first)), log_law.shape[1])
        y = law.realize(law.draw_noise(second, params, regime[None], size)[0], *stepper.predict(carry, regime, date))
        so_far = so_far + holdings * (shifts[date] + equation.y_scale * y)
        return (stepper.advance(carry, regime, date, y), moves.following(date + 1, regime, age), so_far), regime

    def given_regimes(route: integrated.Route, key: Key, path: Array) -> tuple[Array, Array] | None:
        """None where the simulated errors do no harm, or cannot be avoided."""
        independent = equation.layout.reach == 0
        if independent and not cumulative:
            return None
        if linear:
            return integrated.of_linear_errors(target, params, key, route, path)
        is_known = independent and not is_total
        log_density = integrated.of_independent_dates(target, params, route, path) if is_known else None
        return None if log_density is None else (log_density, jnp.zeros(()))

    def from_origin(origin: Array, holdings: Array, outcome: Array, known: _Known, own_key: Key) -> tuple[Any, ...]:
        log_next = known.log_next.reshape(target.regimes, -1, known.log_next.shape[1])
        history = draw_state(log_total(log_total(log_next, 2)), random.uniform(keys[1]))
        log_law = pick(log_next.swapaxes(0, 1), history)
        carry = jax.tree.map(lambda x: pick(x, history), known.carries)
        state = (carry, LOG.over(log_law, log_total(log_law.ravel())), jnp.zeros(size))
        dates, exact = origin + 1 + jnp.arange(horizon), None
        if horizon > 1:
            state, earlier = jax.lax.scan(simulate, state, (dates[:-1], holdings[:-1], keys[2:-1]))
            shift = jnp.sum(holdings * shifts[dates], axis=0).reshape(len(outcome), -1).sum(axis=1)
            route = integrated.Route(carry, dates, holdings * equation.y_scale, outcome - shift)
            exact = jax.vmap(lambda last: given_regimes(route, own_key, jnp.append(earlier, last)))(regimes)
        elif stepper.observe is not None and size > 1 and not is_total:  # the row may be ragged
            observe = jax.vmap(stepper.observe, (None, 0, None, None))
            exact = observe(carry, regimes, dates[0], equation.dated_y[dates[0]])[1], jnp.zeros(())
        carry, log_law, so_far = state[0], log_total(state[1], 1), state[2]
        predicted = jax.vmap(stepper.predict, (None, 0, None))(carry, regimes, dates[-1])
        last = _LastDate(so_far + holdings[-1] * shifts[dates[-1]], holdings[-1] * equation.y_scale, *predicted)
        values = last.base + last.scale * law.realize(noise, jnp.broadcast_to(last.locations, noise.shape), last.roots)
        weights = jnp.exp(log_law)
        if is_total and not isinstance(law, NormalErrors):
            return values, weights, None
        scores = _given_last_regime(law, params, held, last.summed() if is_total else last, outcome)
        log_densities, log_weights = exact or scores[-2:]
        mean, cdf, mass = (weights @ own for own in (scores.mean, scores.cdf, scores.mass))
        variance = weights @ (scores.variance + (scores.mean - mean) ** 2)
        logs = (log_total(log_law + own) for own in (log_densities, log_weights))
        return values, weights, Scores(mean, variance, cdf, mass, *logs)

    known = _known(target, params, moves, origins.dates)
    filtered = regime_shares(known.log_filtered, target.regimes)
    each = (*origins[1:], known, random.split(keys[-1], len(origins.dates)))
    return Ahead(known.log_likelihood, filtered, *jax.vmap(from_origin)(*each))
