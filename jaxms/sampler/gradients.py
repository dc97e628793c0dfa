"""Hamiltonian Monte Carlo on all the parameters, with the regimes summed out, for families that have no conditionals.

Jumps cross between modes, but are seldom accepted once the parameters are many. This move then carries the chains
within a mode. Its metric is a component of the jumps' proposal, which the search has fitted across the chains, and
its step size is the workload's `refinement`. Both are frozen before the draws begin.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxms.backend.guarding import only_if
from jaxms.backend.reductions import invert
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.inputs.functions import jax_key
from jaxms.parameters.variables import flatten, unflatten
from jaxms.posterior.target import Target
from jaxms.sampler import default_block, labelling
from jaxms.sampler.tuning import Tuning, Workload, components

NAME = "gradient"
_LENGTH = 1.7  # of a trajectory on average, in sds of the metric. A quarter of a period is π / 2.
_MOST_STEPS = 4  # times the usual number. Beyond that, finer steps make a shorter trajectory.
_COARSEST, _FINEST = -2, 8
_LOW_RATE, _HIGH_RATE = 0.6, 0.92
_SLICE_PERIOD = 8  # in Gibbs sweeps. Slices need no metric, so they free a chain that is where none suits.
_GOLDEN, _SILVER = 0x9E3779B9, 0x6A09E667  # 2³² times two irrational numbers


def suit(target: Target) -> bool:
    """Whether the regimes can be summed out, and a differentiable family has variables with no block."""
    equation = target.equation
    if not (equation.differentiable and target.summable and components(target)) or target.corrected:
        return False
    updated = {name for block in equation.blocks() for name in block.updates}
    return any(
        own.support.size for name, own in target.parameters.items() if name in equation.variables.keys() - updated
    )


def probe_is_dear(target: Target) -> bool:
    """Slices of many coordinates cost more than all that follows, and the search's own groups need fewer of them."""
    return suit(target) and target.free_size > default_block.AT_A_TURN


def turn_of_slices(target: Target, tuning: Tuning, number: Int[Array, ""] | int) -> default_block.Turn | None:
    """They run in every Gibbs sweep until there is a metric, and where even the finest steps fail."""
    if tuning.proposal is None or not suit(target):
        return None
    workload = tuning.workload
    needed = (workload.jumps == 0) | (workload.refinement >= _FINEST)
    period = workload.gibbs_period * jnp.where(needed, 1, _SLICE_PERIOD)
    return default_block.Turn(number % period == 0, number // period)


def refined(target: Target, workload: Workload, rate: float) -> int:
    """After a round in which the chains accepted this share. The error in the energy goes with the step squared."""
    if not (workload.jumps and suit(target)):
        return workload.refinement
    change = -1 if rate > _HIGH_RATE else 0 if rate > _LOW_RATE else 1 if rate > _LOW_RATE / 2 else 2
    return min(max(workload.refinement + change, _COARSEST), _FINEST)


def _evenly_spread(number: Int[Array, ""] | int, multiplier: int) -> Float[Array, ""]:
    """In (0, 1). It is the same for all the chains, so that they take their steps together."""
    return ((jnp.asarray(number).astype(jnp.uint32) * jnp.uint32(multiplier) >> 12) + 0.5) / 2**20


def _hmc(key: Key, log_density: Any, size: int, step_size: Array, steps: Array) -> tuple[Float[Array, "size"], Array]:
    """From the origin, with the identity as the metric."""
    with jax.ensure_compile_time_eval():  # importing blackjax starts JAX's back end, and makes arrays
        from blackjax.mcmc import hmc

    @jax.custom_jvp
    def guarded(position: Array) -> Array:
        return log_density(position)

    @guarded.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        """A regime that rules out a date can make a gradient NaN. Any force keeps the kernel exact."""
        value, gradient = jax.value_and_grad(log_density)(*primals)
        return value, jnp.sum(jnp.where(jnp.isfinite(gradient), gradient, 0) * tangents[0])

    def move(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        """Number zero only evaluates the origin, so that the gradient is compiled once."""
        length, count = number * step_size, jnp.where(number, steps, 1)
        state, info = hmc.build_kernel()(jax_key(key), carry[0], guarded, length, jnp.ones(size), count)
        return state, info.is_accepted & (carry[0].logdensity > -jnp.inf)

    start = hmc.HMCState(jnp.zeros(size), jnp.full((), -jnp.inf, float), jnp.zeros(size))
    state, accepted = jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), move, (start, jnp.asarray(False)))
    return state.position, accepted


def _trajectory(target: Target, tuning: Tuning, number: Array, key: Key, current: Params) -> tuple[Params, Array]:
    """It runs through the walls of the order and of any other cut, and is refused if it ends outside them."""
    proposal, variables, feature = tuning.proposal, target.parameters, tuning.feature
    assert proposal is not None and proposal.warp is not None
    warp, relabelled = proposal.warp, labelling.sorted_by(variables, feature, current)
    here = warp.forward(flatten(variables, relabelled))[0]
    root = proposal.roots[invert(jnp.exp(proposal.log_weights), _evenly_spread(number, _GOLDEN))]

    def located(position: Array) -> tuple[Params, Array, Array]:
        point, log_stretch = warp.backward(here + root @ position)
        params, log_jacobian = unflatten(variables, point)
        in_order = labelling.is_sorted_by(variables, feature, params)
        return (
            current | labelling.in_the_order_of(target, feature, params, current),
            log_jacobian - log_stretch,
            in_order,
        )

    def log_density(position: Array) -> Float[Array, ""]:
        params, log_jacobian, _ = located(position)
        return target.prior.log_uncut(params) + log_jacobian + target.likelihood.log_marginal(params)

    usual = 2 * len(here) ** 0.25
    needed = usual * 2 ** (tuning.workload.refinement / 2)
    step_size = _LENGTH * (0.5 + _evenly_spread(number, _SILVER)) / needed
    steps = jnp.minimum(jnp.round(needed), math.ceil(_MOST_STEPS * usual)).astype(jnp.int32)
    position, accepted = _hmc(key, log_density, len(here), step_size, steps)
    params, _, in_order = located(position)
    accepted &= in_order & target.prior.allowed(params) & labelling.is_sorted_by(variables, feature, relabelled)
    return select(accepted, params, current), accepted.astype(float)


def move(
    target: Target, tuning: Tuning, number: Int[Array, ""] | int, key: Key, params: Params
) -> tuple[Params, Float[Array, ""]]:
    """In the sweeps that have Gibbs blocks, once the proposal has been fitted. It leaves the path stale."""

    def run(inputs: tuple[Key, Params], _: Array) -> tuple[tuple[Key, Params], Array]:
        moved, accepted = _trajectory(target, tuning, number, *inputs)
        return (inputs[0], moved), accepted

    due = (number % tuning.workload.gibbs_period == 0) & (tuning.workload.jumps > 0)
    (_, params), accepted = only_if(due, run, (key, params), jnp.zeros(()))
    return params, accepted
