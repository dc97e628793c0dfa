"""Running a target forwards: paths, observations, and draws from the prior."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Key, Params, select
from jaxms.numerics import random
from jaxms.posterior.equation import Equation
from jaxms.posterior.options import KnownRegimes
from jaxms.posterior.target import Target

RUN_IN = 200  # dates after which a series has all but forgotten where it started
_LONGEST_CYCLE = 366


class Generated(NamedTuple):
    y: Float[Array, "T n"]
    path: Int[Array, "N"]
    means: Float[Array, "N n"]  # of each date, given the path and all earlier observations
    roots: Float[Array, "N n n"]


def simulate_path(key: Key, target: Target, params: Params) -> Int[Array, "N"]:
    """A path from the chain, given the target's known regimes."""
    return target.transitions.moves(params).draw_path(target.prior.log_allowed(), key)


def settled_date(equation: Equation) -> int:
    """The first date at which the equation holds in full, past any special treatment of the first observations."""
    return max((equation.layout.reach or 0) - equation.layout.skip, 0)


def remembered(target: Target, params: Params, path: Int[Array, "N"], date: Int[Array, ""]) -> Any:
    """What the equation remembers of the target's data, along a path, when it comes to `date`."""
    equation = target.completed(params)
    stepper = equation.stepper(params)

    def step(carry: Any, inputs: tuple[Array, Array, Array]) -> tuple[Any, None]:
        regime, earlier, y = inputs
        return select(earlier < date, stepper.advance(carry, regime, earlier, y), carry), None

    return jax.lax.scan(step, stepper.first, (path, jnp.arange(len(path)), equation.dated_y))[0]


def trajectory(
    target: Target,
    params: Params,
    path: Int[Array, "h"],
    errors: Float[Array, "h n"],
    dates: Int[Array, "h"],
    carry: Any = None,
) -> Generated:
    """What given regimes and errors lead to at `dates`, from the start of the sample or from a `remembered` carry."""
    stepper = target.equation.stepper(params)

    def step(carry: Any, inputs: tuple[Array, Array, Array]) -> tuple[Any, tuple[Array, Array, Array]]:
        regime, error, date = inputs
        mean, root = stepper.predict(carry, regime, date)
        y = target.observation.realize(error, mean, root)
        return stepper.advance(carry, regime, date, y), (y, mean, root)

    y, means, roots = jax.lax.scan(step, stepper.first if carry is None else carry, (path, errors, dates))[1]
    return Generated(y, path, means, roots)


def _dates_before(equation: Equation, count: int) -> Int[Array, "count"]:
    """Dates of the sample that stand for the `count` before it. Any seasons of the equation keep their cycle."""
    season = getattr(equation, "season", None)
    if season is None or len(season) == 1:
        return jnp.full(count, settled_date(equation))
    dates, periods = np.arange(len(season)), np.arange(1, min(len(season) - 1, _LONGEST_CYCLE) + 1)
    season, shifted = jnp.asarray(season), dates + periods[:, None]
    repeats = season[np.minimum(shifted, dates[-1])] == season
    period = 1 + jnp.argmax(jnp.mean(repeats, axis=1, where=shifted < len(season)))
    return jnp.arange(-count, 0) % period


def _run_in(target: Target, params: Params, key: Key, regime: Int[Array, ""]) -> Float[Array, "given n"]:
    equation = target.equation
    stay = jnp.full(RUN_IN + equation.layout.given, regime)
    errors = target.observation.draw_noise(key, params, stay, equation.y.shape[1])
    return trajectory(target, params, stay, errors, _dates_before(equation, len(stay))).y[RUN_IN:]


def generate(key: Key, target: Target, params: Params, path: Int[Array, "N"], *, run_in: bool = False) -> Generated:
    """New observations along a path.

    Those that the model conditions on are kept, unless `run_in` asks for the end of a long stay in the first regime
    in their place.
    """
    equation = target.equation
    layout, observation, keys = equation.layout, target.observation.given_latent(), random.split(key)
    y, size = jnp.asarray(equation.y), equation.y.shape[1]
    params = equation.with_latent(random.fold_in(key, 2), params, path, 0)
    if layout.opening:
        y = y.at[: layout.given].set(equation.draw_opening(keys[0], params, path[0]))
    elif layout.given and run_in:
        starts = np.zeros(1, int) if target.transitions.pooling is None else target.transitions.pooling.starts
        own_keys = keys[:1] if len(starts) == 1 else random.split(keys[0], len(starts))
        heads = jax.vmap(functools.partial(_run_in, target, params))(own_keys, path[starts])
        y = y.at[starts[:, None] + np.arange(layout.given)].set(heads)
    position = jnp.arange(len(y)) if equation.position is None else jnp.asarray(equation.position)
    stepper = equation.replace(y=y).stepper(params)

    def step(carry: Any, inputs: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array, Array]]:
        date, regime, observed, error = inputs
        mean, root = stepper.predict(carry, regime, date)
        is_kept = position[date + layout.skip] < layout.given
        value = jnp.where(is_kept, observed, observation.realize(error, mean, root))
        return stepper.advance(carry, regime, date, value), (value, mean, root)

    inputs = (jnp.arange(len(path)), path, y[layout.skip :], observation.draw_noise(keys[1], params, path, size))
    values, means, roots = jax.lax.scan(step, stepper.first, inputs)[1]
    return Generated(jnp.concatenate([y[: layout.skip], values]), path, means, roots)


def prior_candidate(
    key: Key, target: Target, *, with_path: bool = True
) -> tuple[Params, Int[Array, "N"] | None, Bool[Array, ""]]:
    """Parameters and a path from the prior before it is cut, and whether they are inside the cut.

    Without `with_path`, a path is drawn only if the cut depends on it.
    """
    first, second = random.split(key)
    params = target.prior.draw(first)
    if not (with_path or target.prior.restricts_paths):
        return params, None, target.prior.allowed(params)
    path = simulate_path(second, target.without(KnownRegimes), params)
    return params, path, target.prior.allowed(params) & target.prior.path_allowed(path)
