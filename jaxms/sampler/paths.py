"""The blocks that redraw the regimes, alone or together with a jump in the parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.lanes import laid_out_by_chain
from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, Pytree, select
from jaxms.hmm.recursions import path_states
from jaxms.hmm.sampling import draw_path, draw_path_and_likelihood
from jaxms.numerics import random, steps
from jaxms.numerics.mixture import Mixture
from jaxms.parameters.variables import State, flatten, unflatten
from jaxms.posterior.local import spaced_pass
from jaxms.posterior.target import Target


class Jumps(Pytree):
    """A proposal for all the parameters at once. It is compiled in from the start, and `enabled` once fitted."""

    proposal: Mixture
    enabled: Bool[Array, ""]


def log_excess(
    target: Target, params: Params, path: Int[Array, "N"], log_densities: Float[Array, "N S"]
) -> Float[Array, ""]:
    """The log of the true density of a path over the filter's."""
    excess = jnp.zeros(())
    if not target.exact_filter:
        approximate = pick(log_densities.T, path_states(path, target.regimes, target.path_memory))
        excess = jnp.sum(target.log_densities_along(params, path) - approximate)
    return jnp.where(target.path_allowed(path), excess, -jnp.inf)


def _correct(key: Key, proposed: State, current: State, gain: Array, loss: Array) -> tuple[State, Array]:
    """The Metropolis step from the filter's model to the true one. Being left on a forbidden path is a failure."""
    state, accepted = steps.metropolis(key, jnp.where(loss == -jnp.inf, -loss, gain - loss), proposed, current)
    return state, jnp.where(jnp.maximum(gain, loss) == -jnp.inf, jnp.nan, accepted)


def propose_path(key: Key, target: Target, params: Params) -> tuple[Int[Array, "N"], Float[Array, "N S"]]:
    moves = target.law.moves(params)
    log_densities = target.log_densities(params, moves, target.path_memory)
    return draw_path(key, log_densities, moves), log_densities


def first_path(key: Key, target: Target, params: Params) -> Int[Array, "N"]:
    path = propose_path(key, target, params)[0]
    for part in target.contributions:
        path = part.allowed_path(target, params, path)
    return path


def redraw(target: Target, key: Key, state: State) -> tuple[State, Float[Array, ""] | float]:
    """The whole path, by forward filtering and backward sampling."""
    first, second = random.split(key) if target.corrected else (key, key)
    path, log_densities = propose_path(first, target, state.params)
    if not target.corrected:
        return state._replace(path=path), 1.0
    excess = jax.vmap(lambda path: log_excess(target, state.params, path, log_densities))(jnp.stack([path, state.path]))
    return _correct(second, state._replace(path=path), state, *excess)


def jump(target: Target, jumps: Jumps, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
    """An independence Metropolis step on all the parameters with the regimes summed out, and then the whole path.

    Given a path, the parameters are pinned down far more tightly than they are by the data, which is why plain Gibbs
    sampling crawls along ridges and stays in one mode. This step does not look at the path.
    """
    keys, variables = random.split(key, 5), target.free_variables()
    here = flatten(variables, state.params)
    there = jumps.proposal.draw(keys[0])
    usable = jumps.enabled & jnp.all(jnp.isfinite(here)) & target.allowed(unflatten(variables, there)[0])

    def evaluate(key: Key, free: Array, stays: Array) -> tuple[State, Array, Array]:
        params, log_jacobian = unflatten(variables, free)
        params = select(stays, state.params, state.params | params)
        moves = target.law.moves(params)
        log_densities = target.log_densities(params, moves, target.path_memory)
        path, log_likelihood = draw_path_and_likelihood(key, log_densities, moves)
        log_weight = log_likelihood + target.log_prior(params) + log_jacobian - jumps.proposal.log_density(free)
        excess = jax.vmap(lambda path: log_excess(target, params, path, log_densities))(jnp.stack([path, state.path]))
        return State(params, path), log_weight, excess

    pair = (keys[1:3], jnp.stack([here, there]), jnp.stack([True, ~usable]))
    both, log_weights, excess = jax.lax.map(lambda inputs: evaluate(*inputs), pair)
    moved = usable & (jnp.log(random.uniform(keys[3])) < log_weights[1] - log_weights[0])
    chosen = jax.tree.map(lambda pair: jnp.where(moved, pair[1], pair[0]), both)
    chosen = State(chosen.params, laid_out_by_chain(chosen.path), state.weights)
    if not target.corrected:
        return chosen, moved.astype(float)
    state, accepted = _correct(keys[4], chosen, state, jnp.where(moved, excess[1, 0], excess[0, 0]), excess[0, 1])
    return state, moved * accepted


def redraw_dates(target: Target, key: Key, state: State) -> tuple[State, float]:
    """Each date in turn, which is exact whatever the equation's memory."""
    params, context, memory = state.params, target.path_context(state.params), target.equation.layout.memory
    path = target.completed(params).local_pass(key, params, state.path, context)
    if path is None:
        assert memory is not None, "an equation with unbounded memory must provide local_pass"
        path = spaced_pass(key, lambda path: target.log_densities_along(params, path), memory, state.path, context)
    return state._replace(path=path), 1.0
