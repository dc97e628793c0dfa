"""The block of any variable that has none of its own. It needs only the densities, and no tuning."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.guarding import only_if
from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random, steps
from jaxms.numerics.supports import Real
from jaxms.parameters.restrictions import coordinates
from jaxms.parameters.state import Block, State
from jaxms.parameters.variables import Variable, flatten, unflatten
from jaxms.posterior.target import Target

_WIDTH = 6.0  # of a slice's first window, in free coordinates. Each halving that it then needs costs one density.
AT_A_TURN, _TURNS = 8, 3  # a turn takes so many coordinates, or as many as go round in so many turns


class Turn(NamedTuple):
    """Where other moves do most of the work, slices are not always due, and take the coordinates a few at a time."""

    due: Bool[Array, ""] | bool
    number: Int[Array, ""] | int


def blocks(target: Target, others: Sequence[Block], turn: Turn | None = None) -> list[Block]:
    """One for all the variables that none of the `others` updates, if there are any."""
    updated = {name for block in others for name in block.updates} | target.transitions.variables.keys()
    left = {name: target.variables[name] for name in target.likelihood.variables if name not in updated}
    variables = coordinates(left, target.equation.units)
    if not any(variable.support.size for variable in variables.values()):
        return []

    def step(key: Key, state: State) -> tuple[State, float]:
        def run(inputs: tuple[Key, Params], _: None) -> tuple[tuple[Key, Params], None]:
            return (inputs[0], _slice_each(target, variables, places, *inputs, state.path)), None

        size = sum(variable.support.size for variable in variables.values())
        count = size if turn is None else min(size, max(AT_A_TURN, size // _TURNS))
        places = jnp.arange(count) if turn is None else (turn.number % size * count + jnp.arange(count)) % size
        inputs = (key, state.params)
        (_, params), _ = run(inputs, None) if turn is None else only_if(turn.due, run, inputs, None)
        return state.having(**{name: params[name] for name in variables}), 1.0

    return [Block("slice", step, tuple(variables), keeps_order=True, collapsed=True)]


def _widths(target: Target, variables: Mapping[str, Variable]) -> Float[Array, "D"]:
    """A real variable may be in any units, so its prior sets the scale."""
    spreads = {name: own for prior in target.prior.factors for name, own in prior.spreads().items()}
    widths = []
    for name, variable in variables.items():
        scale = spreads.get(name, 1.0) if isinstance(target.variables[name].support, Real) else 1.0
        widths.append(jnp.full(variable.support.size, _WIDTH * scale))
    return jnp.concatenate(widths)


def _slice_each(
    target: Target,
    variables: Mapping[str, Variable],
    places: Int[Array, "count"],
    key: Key,
    given: Params,
    path: Int[Array, "N"],
) -> Params:
    """Slice sampling of these free coordinates in turn, given the path."""

    def log_density(free: Float[Array, "D"]) -> Float[Array, ""]:
        own, log_jacobian = unflatten(variables, free)
        params = given | own
        log_prior = target.prior.log_density(params) + log_jacobian
        log_likelihood = jnp.sum(target.likelihood.log_densities_along(params, path))
        return jnp.where(log_prior > -jnp.inf, log_prior + log_likelihood, -jnp.inf)

    def update(free: Float[Array, "D"], inputs: tuple[Array, Key, Array]) -> tuple[Array, None]:
        place, key, width = inputs

        def moved(x: Float[Array, ""]) -> Float[Array, "D"]:
            return jnp.where(jnp.arange(len(free)) == place, x, free)

        return moved(steps.slice_step(key, lambda x: log_density(moved(x)), free[place], width)), None

    inputs = (places, random.split(key, len(places)), _widths(target, variables)[places])
    return given | unflatten(variables, jax.lax.scan(update, flatten(variables, given), inputs)[0])[0]
