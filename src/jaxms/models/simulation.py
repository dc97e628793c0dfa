"""Running a target forwards: paths, observations, and draws from the prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.hmm.sampling import draw_path
from jaxms.models import student
from jaxms.models.equation import Equation
from jaxms.models.target import Target
from jaxms.numerics import linalg, random
from jaxms.numerics.trees import Array, Key, Params

RUN_IN = 200


class Generated(NamedTuple):
    y: Float[Array, "T n"]
    path: Int[Array, "N"]
    means: Float[Array, "N n"]  # of each date, given the path and all earlier observations
    roots: Float[Array, "N n n"]


def simulate_path(key: Key, target: Target, params: Params, start: Int[Array, "n"] | None = None) -> Int[Array, "N"]:
    """A path from the chain, given the target's known regimes and, if there is one, the `start` of the path."""
    if start is not None:
        rest = jnp.full(target.dates, -1) if target.known is None else jnp.asarray(target.known)
        target = target.replace(known=rest.at[: len(start)].set(start))
    return draw_path(key, target.log_allowed(), target.law.moves(params))


def settled_date(equation: Equation) -> int:
    """A date at which the equation holds in full, past any special treatment of the first observations."""
    return min(equation.layout.reach or 0, len(equation.scored) - 1)


def trajectory(
    equation: Equation, params: Params, regime: Array, errors: Float[Array, "h n"], dates: Int[Array, "h"]
) -> Array:
    """The observations that given errors lead to while the regime stays the same."""
    stepper = equation.stepper(params)

    def step(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        mean, root = stepper.predict(carry, regime, inputs[1])
        y = mean + linalg.apply(root, inputs[0])
        return stepper.advance(carry, regime, inputs[1], y), y

    return jax.lax.scan(step, stepper.first, (errors, dates))[1]


def generate(
    key: Key, target: Target, params: Params, path: Int[Array, "N"], kept: int = 0, *, run_in: bool = False
) -> Generated:
    """New observations along a path, after the first `kept` of the target's own.

    Observations that the model conditions on are kept too, unless `run_in` asks for the end of a long stay in the
    first regime in their place.
    """
    equation, layout, keys = (
        target.completed(params) if kept else target.equation,
        target.equation.layout,
        random.split(key),
    )
    y, size = jnp.asarray(equation.y), equation.y.shape[1]
    if layout.opening and not kept:
        y = y.at[: layout.given].set(equation.draw_opening(keys[0], params, path[0]))
    elif layout.given and run_in:
        stay = jnp.full(RUN_IN + layout.given, path[0])
        errors, dates = student.draw_errors(keys[0], size, params, stay), jnp.full(len(stay), settled_date(equation))
        y = y.at[: layout.given].set(trajectory(equation, params, path[0], errors, dates)[RUN_IN:])
    stepper = equation.replace(y=y).stepper(params)

    def step(carry: Any, inputs: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array, Array]]:
        date, regime, observed, error = inputs
        mean, root = stepper.predict(carry, regime, date)
        value = jnp.where(date + layout.skip < max(kept, layout.given), observed, mean + linalg.apply(root, error))
        return stepper.advance(carry, regime, date, value), (value, mean, root)

    inputs = (jnp.arange(len(path)), path, y[layout.skip :], student.draw_errors(keys[1], size, params, path))
    values, means, roots = jax.lax.scan(step, stepper.first, inputs)[1]
    return Generated(jnp.concatenate([y[: layout.skip], values]), path, means, roots)


def prior_candidate(key: Key, target: Target) -> tuple[Params, Int[Array, "N"], Bool[Array, ""]]:
    """Parameters and a path from the prior before it is cut, and whether they are inside the cut."""
    first, second = random.split(key)
    params = target.draw_prior(first)
    path = simulate_path(second, target.replace(known=None), params)
    return params, path, target.allowed(params) & target.path_allowed(path)
