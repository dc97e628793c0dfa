"""Running a target forwards: paths, observations, and draws from the prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Key, Params
from jaxms.hmm.sampling import draw_path
from jaxms.numerics import random
from jaxms.posterior.equation import Equation
from jaxms.posterior.options import KnownRegimes
from jaxms.posterior.options.known import UNKNOWN
from jaxms.posterior.target import Target

RUN_IN = 200  # dates after which a series has all but forgotten where it started


class Generated(NamedTuple):
    y: Float[Array, "T n"]
    path: Int[Array, "N"]
    means: Float[Array, "N n"]  # of each date, given the path and all earlier observations
    roots: Float[Array, "N n n"]


def simulate_path(key: Key, target: Target, params: Params, start: Int[Array, "n"] | None = None) -> Int[Array, "N"]:
    """A path from the chain, given the target's known regimes and, if there is one, the `start` of the path."""
    log_allowed = target.log_allowed()
    if start is not None:
        given = KnownRegimes(regimes=jnp.full(target.dates, UNKNOWN).at[: len(start)].set(start))
        log_allowed = log_allowed.at[: len(start)].set(0) + given.log_allowed(target.regimes)[0]
    return draw_path(key, log_allowed, target.law.moves(params))


def settled_date(equation: Equation) -> int:
    """A date at which the equation holds in full, past any special treatment of the first observations."""
    return min(equation.layout.reach or 0, len(equation.scored) - 1)


def trajectory(
    target: Target, params: Params, regime: Array, errors: Float[Array, "h n"], dates: Int[Array, "h"]
) -> Array:
    """The observations that given errors lead to while the regime stays the same."""
    stepper = target.equation.stepper(params)

    def step(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        error, date = inputs
        y = target.observation.realize(error, *stepper.predict(carry, regime, date))
        return stepper.advance(carry, regime, date, y), y

    return jax.lax.scan(step, stepper.first, (errors, dates))[1]


def generate(
    key: Key, target: Target, params: Params, path: Int[Array, "N"], kept: int = 0, *, run_in: bool = False
) -> Generated:
    """New observations along a path, after the first `kept` of the target's own.

    Observations that the model conditions on are kept too, unless `run_in` asks for the end of a long stay in the
    first regime in their place.
    """
    equation = target.completed(params) if kept else target.equation
    layout, observation, keys = equation.layout, target.observation, random.split(key)
    y, size = jnp.asarray(equation.y), equation.y.shape[1]
    if layout.opening and not kept:
        y = y.at[: layout.given].set(equation.draw_opening(keys[0], params, path[0]))
    elif layout.given and run_in:
        stay = jnp.full(RUN_IN + layout.given, path[0])
        errors = observation.draw_noise(keys[0], params, stay, size)
        dates = jnp.full(len(stay), settled_date(equation))
        y = y.at[: layout.given].set(trajectory(target, params, path[0], errors, dates)[RUN_IN:])
    stepper = equation.replace(y=y).stepper(params)

    def step(carry: Any, inputs: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array, Array]]:
        date, regime, observed, error = inputs
        mean, root = stepper.predict(carry, regime, date)
        value = jnp.where(
            date + layout.skip < max(kept, layout.given), observed, observation.realize(error, mean, root)
        )
        return stepper.advance(carry, regime, date, value), (value, mean, root)

    inputs = (jnp.arange(len(path)), path, y[layout.skip :], observation.draw_noise(keys[1], params, path, size))
    values, means, roots = jax.lax.scan(step, stepper.first, inputs)[1]
    return Generated(jnp.concatenate([y[: layout.skip], values]), path, means, roots)


def prior_candidate(key: Key, target: Target) -> tuple[Params, Int[Array, "N"], Bool[Array, ""]]:
    """Parameters and a path from the prior before it is cut, and whether they are inside the cut."""
    first, second = random.split(key)
    params = target.draw_prior(first)
    path = simulate_path(second, target.without(KnownRegimes), params)
    return params, path, target.allowed(params) & target.path_allowed(path)
