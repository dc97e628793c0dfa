"""The block of any variable that has none of its own. It needs only the densities, and no tuning."""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxms.backend.guarding import only_if
from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random, steps
from jaxms.numerics.supports import Real
from jaxms.parameters.restrictions import coordinates
from jaxms.parameters.state import Block, State
from jaxms.parameters.variables import Variable, flatten, unflatten
from jaxms.posterior.target import Target

_WIDTH = 6.0  # of a slice's first window, in free coordinates. Each halving that it then needs costs one density.


def blocks(target: Target, others: Sequence[Block], due: Bool[Array, ""] | bool = True) -> list[Block]:
    """One for all the variables that none of the `others` updates, if there are any."""
    updated = {name for block in others for name in block.updates} | target.transitions.variables.keys()
    left = {name: target.variables[name] for name in target.likelihood.variables if name not in updated}
    variables = coordinates(left, target.equation.units)
    if not any(variable.support.size for variable in variables.values()):
        return []
    step = functools.partial(_slice_each, target, variables)

    def when_due(key: Key, state: State) -> tuple[State, float]:
        def run(inputs: tuple[Key, Params], _: None) -> tuple[tuple[Key, Params], None]:
            return (inputs[0], step(inputs[0], state.having(**inputs[1]))[0].params), None

        return state.having(**only_if(due, run, (key, state.params), None)[0][1]), 1.0

    return [Block("slice", step if due is True else when_due, tuple(variables), keeps_order=True, collapsed=True)]


def _widths(target: Target, variables: Mapping[str, Variable]) -> Float[Array, "D"]:
    """A real variable may be in any units, so its prior sets the scale."""
    spreads = {name: own for prior in target.prior.factors for name, own in prior.spreads().items()}
    widths = []
    for name, variable in variables.items():
        scale = spreads.get(name, 1.0) if isinstance(target.variables[name].support, Real) else 1.0
        widths.append(jnp.full(variable.support.size, _WIDTH * scale))
    return jnp.concatenate(widths)


def _slice_each(target: Target, variables: Mapping[str, Variable], key: Key, state: State) -> tuple[State, float]:
    """Slice sampling of each free coordinate in turn, given the path."""

    def log_density(free: Float[Array, "D"]) -> Float[Array, ""]:
        own, log_jacobian = unflatten(variables, free)
        params = state.params | own
        log_prior = target.prior.log_density(params) + log_jacobian
        log_likelihood = jnp.sum(target.likelihood.log_densities_along(params, state.path))
        return jnp.where(log_prior > -jnp.inf, log_prior + log_likelihood, -jnp.inf)

    def update(free: Float[Array, "D"], inputs: tuple[Array, Key, Array]) -> tuple[Array, None]:
        place, key, width = inputs

        def moved(x: Float[Array, ""]) -> Float[Array, "D"]:
            return jnp.where(jnp.arange(len(free)) == place, x, free)

        return moved(steps.slice_step(key, lambda x: log_density(moved(x)), free[place], width)), None

    free = flatten(variables, state.params)
    inputs = (jnp.arange(len(free)), random.split(key, len(free)), _widths(target, variables))
    return state.having(**unflatten(variables, jax.lax.scan(update, free, inputs)[0])[0]), 1.0
