"""The sweep as a blackjax sampling algorithm."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxms.backend.platforms import full_precision
from jaxms.backend.trees import Array, Params, select
from jaxms.docstrings import with_shared_arguments
from jaxms.errors import InputError
from jaxms.numerics import random
from jaxms.parameters.bound_priors import all_hold
from jaxms.parameters.state import State
from jaxms.posterior.binding import problem_from
from jaxms.posterior.model import Model
from jaxms.posterior.values import internal_values
from jaxms.sampler import paths, starts, sweep


class GibbsState(NamedTuple):
    position: Params  # named and scaled like a posterior
    regimes: Int[Array, "N"]
    carried: State  # the sampler's own form of both, which saves rounding while the position is left as it is


@with_shared_arguments
def gibbs(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
) -> Any:
    """A blackjax `SamplingAlgorithm` for one chain, to put under your own `jit`, `vmap` and `scan`.

    `init(position=None, rng_key=None)` starts from a dict of parameters, or from a dispersed point given a key alone.
    `step(rng_key, state)` is one Gibbs sweep. It returns the state, with `position` and `regimes`, and an info with
    `accepted` and `failed` for each block. It starts from `position` and `regimes`, so other kernels may replace
    those between steps; derived values such as GARCH's `omega` are worked out again from the others. Both functions
    are pure, and compute in JAX's current default precision.

    Returns:
        That algorithm.

    Raises:
        InputError: If the data do not suit the model, or an argument is not valid.

    Example:
        >>> algorithm = jaxms.gibbs(jaxms.SwitchingRegression(switching="intercept"), jaxms.datasets.gnp_growth())
        >>> state = jax.jit(algorithm.init)(jax.random.key(0))
        >>> state, info = jax.jit(algorithm.step)(jax.random.key(1), state)
        >>> state.regimes.shape
        (135,)
    """
    from blackjax.base import SamplingAlgorithm  # importing blackjax starts JAX's back end

    problem = problem_from(model, y, exog, transition_exog, seasons, known_regimes, sequences)

    def shown(state: State) -> GibbsState:
        return GibbsState(problem.target.to_user(state.params), state.path, state)

    @full_precision()
    def init(position: Any = None, rng_key: Array | None = None) -> GibbsState:
        if isinstance(position, jax.Array | np.ndarray):
            position, rng_key = None, position
        if position is None and rng_key is None:
            raise InputError("init needs a position or a key: call init(params) or init(rng_key=jax.random.key(0)).")
        target = jax.tree.map(jnp.asarray, problem.target)
        if isinstance(position, Mapping) and any(
            isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(position)
        ):
            position = target.to_internal(
                jax.tree.map(jnp.asarray, dict(position), is_leaf=lambda x: isinstance(x, list))
            )
        elif position is not None:
            position = internal_values(problem, position, "position")
        first, second = random.split(jnp.zeros(2, jnp.uint32) if rng_key is None else random.as_key(rng_key))
        state = starts.start(first, target, position)
        state = state if target.corrected else state._replace(path=paths.first_path(second, target, state.params))
        return shown(jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state))

    @full_precision()
    def step(rng_key: Array, state: GibbsState) -> tuple[GibbsState, sweep.Info]:
        target = jax.tree.map(jnp.asarray, problem.target)
        position = {name: jnp.asarray(value, float) for name, value in state.position.items()}
        unchanged = all_hold(jnp.all(position[name] == own) for name, own in shown(state.carried).position.items())
        params = select(unchanged, state.carried.params, target.to_internal(position))
        carry = sweep.Carry.of(State(params, jnp.asarray(state.regimes, jnp.int8)))
        carry, info = sweep.sweep(random.as_key(rng_key), target, carry)
        return shown(carry.state), info

    return SamplingAlgorithm(init, step)
