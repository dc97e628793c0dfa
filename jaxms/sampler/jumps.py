"""Independence Metropolis steps on all the parameters at once, with the regimes summed out.

Given a path, the parameters are pinned down far more tightly than they are by the data, which is why plain Gibbs
sampling crawls along ridges and stays in one mode. A jump does not look at the path. From θ it goes to θ' ~ q with
probability min(1, w(θ') / w(θ)), where w = prior × likelihood / q, so each mode gets its exact weight whatever q is.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.hints import everywhere
from jaxms.backend.platforms import by_platform
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.numerics import random
from jaxms.numerics.mixture import Mixture
from jaxms.parameters.state import State
from jaxms.parameters.variables import Variable, flatten, unflatten
from jaxms.posterior.target import Target
from jaxms.sampler import labelling
from jaxms.sampler.paths import log_excess
from jaxms.sampler.tuning import Tuning, usual_tries

_MANY_PARAMETERS = 32


def coordinates(
    draws: Params, feature: Float[Array, "F"] | None, variables: tuple[tuple[str, Variable], ...]
) -> Float[Array, "n D"]:
    """Where draws of the free variables lie in the space of the proposal."""
    named = dict(variables)
    return jax.vmap(lambda params: flatten(named, labelling.sorted_by(named, feature, params)))(draws)


def _weigh(key: Key, target: Target, state: State, fresh: Array) -> tuple[State, Float[Array, ""]]:
    """The log-likelihood. Where the filter's paths are only proposals, a `fresh` one is drawn and joins the weight."""
    moves = target.transitions.moves(state.params)
    log_densities = target.likelihood.path_densities(state.params, moves)
    if not target.corrected:
        return state, moves.quick_log_likelihood(log_densities, sparse=target.transitions.sparse)
    path, value = moves.draw_path_and_likelihood(log_densities, key, sparse=target.transitions.sparse)
    path = jnp.where(fresh, path, state.path)
    return state._replace(path=path), value + log_excess(target, state.params, path, log_densities)


def _log_density_unless(hopeless: Bool[Array, ""], proposal: Mixture, point: Float[Array, "D"]) -> Float[Array, ""]:
    """A try that fails with only its own component in q fails with them all.

    With many parameters, q is a quarter of the work, and most tries fail so in every chain at once.
    """
    if len(point) < _MANY_PARAMETERS:
        return proposal.log_density(point)
    skipped = jnp.full((), jnp.inf, point.dtype)
    return jax.lax.cond(everywhere(hopeless), lambda: skipped, lambda: proposal.log_density(point))


class _Try(NamedTuple):
    state: State
    point: Float[Array, "D"]
    log_posterior: Float[Array, ""]  # up to the evidence
    floor: Float[Array, ""]  # of log q
    log_uniform: Float[Array, ""]


class Jumped(NamedTuple):
    state: State
    log_weight: Float[Array, ""]  # of that state
    accepted: Float[Array, ""]  # the share of the tries
    log_mean_weight: Float[Array, ""]  # of the tries. Its expectation is the evidence.


def jump(
    target: Target, tuning: Tuning, tries: Int[Array, ""], key: Key, state: State, known_weight: Float[Array, ""]
) -> Jumped:
    """Makes so many tries.

    `known_weight` is that of the given state, which saves a filter, or else NaN. Unless the target is `corrected`,
    the path is left stale until it is next redrawn.
    """
    proposal, variables = tuning.proposal, target.parameters
    assert proposal is not None
    relabelled = labelling.sorted_by(variables, tuning.feature, state.params)
    here = flatten(variables, relabelled)
    # A probability that rounds to zero has no coordinates, and regimes that tie have no order.
    placed = jnp.all(jnp.isfinite(here)) & labelling.is_sorted_by(variables, tuning.feature, relabelled)
    own = State(state.params, state.path if target.corrected else None)

    def tried(number: Array) -> _Try:
        """Number zero only weighs the current state, so that the weight is compiled once."""
        point_key, path_key, accept_key = random.split(random.fold_in(key, number), 3)
        fresh = number > 0
        drawn, floor = proposal.draw_with_floor(point_key)
        point = jnp.where(fresh, drawn, here)
        params, log_jacobian = unflatten(variables, point)
        in_order = labelling.is_sorted_by(variables, tuning.feature, params)
        params = labelling.in_the_order_of(target, tuning.feature, params, state.params)
        log_prior = jnp.where(in_order, target.prior.log_density(state.params | params) + log_jacobian, -jnp.inf)
        # Outside the prior the old values stand in, which keeps NaN out of the filter.
        params = select(fresh & (log_prior > -jnp.inf), state.params | params, state.params)
        proposed, value = _weigh(path_key, target, own._replace(params=params), fresh)
        return _Try(proposed, point, log_prior + value, floor, jnp.log(random.uniform(accept_key)))

    def settled(number: Array, new: _Try, log_proposal: Array, so_far: Jumped) -> Jumped:
        fresh, weight = number > 0, new.log_posterior - log_proposal
        moves = fresh & placed & (weight > so_far.log_weight + new.log_uniform)
        return Jumped(
            select(moves, new.state, so_far.state),
            jnp.where(moves | ~fresh, weight, so_far.log_weight),
            so_far.accepted + moves,
            jnp.logaddexp(so_far.log_mean_weight, jnp.where(fresh & (weight > -jnp.inf), weight, -jnp.inf)),
        )

    def one(number: Array, so_far: Jumped) -> Jumped:
        new = tried(number)
        hopeless = (number > 0) & ~(new.log_posterior - new.floor > so_far.log_weight + new.log_uniform)
        return settled(number, new, _log_density_unless(hopeless, proposal, new.point), so_far)

    def several(trip: Array, so_far: Jumped) -> Jumped:
        """No try depends on an earlier one's fate, so on a GPU they share their kernels."""
        numbers = trip * together + jnp.arange(together, dtype=jnp.int32)
        news = jax.vmap(tried)(numbers)
        log_proposals = jax.vmap(proposal.log_density)(news.point)
        for place, number in enumerate(numbers):
            new = jax.tree.map(operator.itemgetter(place), news)
            so_far = select(number < beyond, settled(number, new, log_proposals[place], so_far), so_far)
        return so_far

    start = Jumped(own, known_weight, jnp.zeros(()), jnp.full((), -jnp.inf))
    beyond, together = jnp.int32(jnp.where(tries > 0, tries + 1, 0)), 1 + usual_tries(target)
    end = by_platform(
        cpu=lambda: jax.lax.fori_loop(jnp.int32(everywhere(~jnp.isnan(known_weight))), beyond, one, start),
        gpu=lambda: jax.lax.fori_loop(jnp.int32(0), -(-beyond // together), several, start),
    )
    count = jnp.maximum(tries, 1).astype(float)
    state = end.state if target.corrected else end.state._replace(path=state.path)
    return Jumped(state, end.log_weight, end.accepted / count, end.log_mean_weight - jnp.log(count))
