"""Checks what a user's `system` gives, and puts it in one form."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxms.backend.compiling import compiled, in_double_precision
from jaxms.backend.platforms import double_precision
from jaxms.backend.trees import Array, Params
from jaxms.errors import InputError, counted, real_array, suggestion
from jaxms.inputs.functions import UserFunction
from jaxms.numerics import random
from jaxms.numerics.kalman import Gaussian, System
from jaxms.numerics.supports import Covariance
from jaxms.parameters.restrictions import base_support
from jaxms.parameters.variables import Variable
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target
from jaxms.spec import frozen_numbers

_NEEDED = ("state_matrix", "state_cov", "design")
_PRIOR_DRAWS, _ROUNDING, _NO_VARIANCE = 32, 1e-9, 1e-14


def _square(value: Array, size: int) -> Array:
    return value if value.ndim == 2 else value * np.eye(size, dtype=value.dtype)


def _entries(given: Any, dtype: Any) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"system must return a dict with the keys {list(System._fields)}, of which it needs {_NEEDED}."
        )
    for name in given.keys() - set(System._fields):
        raise InputError(f"system returns {name!r}, which is no part of one. {suggestion(name, System._fields)}")
    entries = dict.fromkeys(set(System._fields) - set(_NEEDED), jnp.zeros((), dtype))
    for name, value in given.items():
        try:
            entries |= {} if value is None else {name: jnp.asarray(value, dtype)}
        except (TypeError, ValueError):
            raise InputError(f"system's {name!r} is not an array: give numbers, in rows of one length.") from None
    for name in set(_NEEDED) - entries.keys():
        raise InputError(f"system returns no {name!r}: only the intercepts and 'obs_cov' may be left out.")
    return entries


def as_system(given: Any, dtype: Any) -> System:
    entries = _entries(given, dtype)
    states = len(jnp.atleast_1d(entries["state_matrix"]))
    design = entries["design"]
    design = design.reshape(-1, 1) if states == 1 and design.ndim < 2 else jnp.atleast_2d(design)
    columns, entries = len(design), entries | {"design": design}
    square, of_columns = [(states, states), (states,)] + [()] * (states == 1), [(columns,), ()]
    allowed: dict[str, Any] = {
        "state_intercept": [(states,)] + [()] * (states == 1 or given.get("state_intercept") is None),
        "state_matrix": square,
        "state_cov": square,
        "obs_intercept": of_columns,
        "design": [(columns, states)],
        "obs_cov": [(columns, columns), *of_columns],
    }
    for name, shapes in allowed.items():
        if entries[name].shape not in shapes:
            raise InputError(
                f"system's {name!r} has shape {entries[name].shape}, but it needs {shapes[0]}, as 'state_matrix' has "
                f"{counted(states, 'row')} and 'design' {columns}."
            )
    noise = entries["obs_cov"]
    return System(
        state_intercept=jnp.broadcast_to(entries["state_intercept"], states),
        state_matrix=_square(entries["state_matrix"], states),
        state_cov=_square(entries["state_cov"], states),
        obs_intercept=jnp.broadcast_to(entries["obs_intercept"], columns),
        design=design,
        obs_cov=noise if noise.ndim == 2 and columns > 1 else jnp.broadcast_to(noise.ravel(), columns),
    )


def sizes(result: Any) -> tuple[int, int]:
    """The numbers of observed series and of states, from the shapes of what `system` returns."""
    with double_precision():  # in which those were traced
        return jax.eval_shape(functools.partial(as_system, dtype=float), result).design.shape


def _is_covariance(matrices: Float[np.ndarray, "*batch n n"]) -> np.ndarray:
    floor = _ROUNDING * np.abs(matrices).max(axis=(-2, -1))
    return (np.abs(matrices - matrices.mT).max(axis=(-2, -1)) <= floor) & (
        np.linalg.eigvalsh(matrices)[..., 0] >= -floor
    )


def as_initial_state(given: Any) -> tuple[Any, Any] | None:
    if given is None or (isinstance(given, str) and given == "stationary"):
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(
            "initial_state is not valid: give the pair (mean, covariance) of the state before the first date."
        )
    mean, cov = (
        real_array(f"The {name} in initial_state", own) for name, own in zip(("mean", "covariance"), given, strict=True)
    )
    return frozen_numbers(mean), frozen_numbers(cov)


def initial_law(initial_state: tuple[Any, Any] | None, states: int) -> Gaussian | None:
    if initial_state is None:
        return None
    mean, cov = map(np.array, initial_state)
    if mean.shape not in ((), (states,)) or cov.shape not in ((), (states,), (states, states)):
        raise InputError(
            f"initial_state has the shapes {mean.shape} and {cov.shape}, but the system has "
            f"{counted(states, 'state')}: give {(states,)} and {(states, states)}."
        )
    if not _is_covariance(cov := _square(cov, states)):
        raise InputError("The covariance in initial_state must be symmetric, and give nothing a negative variance.")
    return Gaussian(np.full(states, mean), cov)


def _spread_of_y(state_cov: np.ndarray, system: System) -> np.ndarray:
    return system.design @ state_cov @ system.design.T + _square(system.obs_cov, len(system.design))


@functools.lru_cache(64)
def is_noisy(function: UserFunction, variables: Mapping[str, Variable]) -> bool:
    """Whether y has a variance in every direction given the state before, at values with nothing special about them."""
    generator, values = np.random.default_rng(0), {}
    for name, variable in variables.items():
        own = generator.uniform(0.3, 0.6, variable.shape)
        own = own * np.eye(own.shape[-1]) if isinstance(base_support(variable), Covariance) else own
        values[name] = variable.where_free(own, variable.fixed_values)
    for regime in range(max(map(len, values.values()))):
        with double_precision():
            given = function({name: own[regime % len(own)] for name, own in values.items()})
            system = jax.tree.map(np.asarray, as_system(given, np.float64))
        spreads = np.linalg.eigvalsh(np.nan_to_num(_spread_of_y(system.state_cov, system)))
        if not spreads[0] > _ROUNDING * spreads[-1]:
            return False
    return True


def _at_starts(target: Target, keys: Array) -> tuple[Params, System, Array]:
    equation: Any = target.equation
    params = jax.vmap(target.prior.draw_start)(keys)
    return target.to_user(params), jax.vmap(equation.systems)(params), jax.vmap(equation.admissible)(params)


def _leaves_no_variance(system: System, cov: np.ndarray, seen: np.ndarray) -> bool:
    """Whether some observation is an exact function of the earlier ones, while this system lasts."""
    largest = np.zeros(len(system.design))
    for rows in seen:
        cov = system.state_matrix @ cov @ system.state_matrix.T + system.state_cov
        spread, cross = _spread_of_y(cov, system), (system.design @ cov)[rows]
        largest = np.maximum(largest, np.diag(spread))
        scales, spread = np.sqrt(largest[rows]), spread[rows][:, rows]
        if rows.any() and not (
            scales.all() and np.linalg.eigvalsh(spread / scales / scales[:, None])[0] > _NO_VARIANCE
        ):
            return True
        cov = cov - cross.T @ np.linalg.solve(spread, cross)
    return False


def check_at_prior_draws(problem: Problem) -> None:
    equation: Any = problem.target.equation
    keys = random.keys_from_seed(0, count=_PRIOR_DRAWS)
    params, each, stable = in_double_precision(compiled(_at_starts, once=True), problem.padded, keys)
    for name, values in each._asdict().items():
        sound = np.isfinite(values).reshape(_PRIOR_DRAWS, -1).all(axis=1)
        fault = "is not finite"
        if sound.all() and name.endswith("cov"):
            fault = "is no covariance, as it is not symmetric or gives something a negative variance"
            sound = (
                _is_covariance(values if values.ndim == 4 else values[..., None, None]).reshape(len(sound), -1).all(1)
            )
        if not sound.all():
            shown = ", ".join(f"{own}={np.round(params[own][sound.argmin()], 3).tolist()}" for own in equation.names)
            raise InputError(
                f"system's {name!r} {fault} at {np.sum(~sound)} of {_PRIOR_DRAWS} draws from the prior, such as "
                f"{shown}. Give each parameter a prior on the values that it can take, such as jaxms.InverseGamma "
                "for a variance."
            )
    if not stable.all():
        raise InputError(
            "The system is not stable at the draws from the prior, so its state has no stationary law to start in: "
            "give initial_state=(mean, covariance)."
        )
    states = each.state_matrix.shape[-1]
    cov, seen = np.eye(states) if equation.initial is None else equation.initial.cov, equation.seen[: 3 * states + 10]
    for regime in range(equation.regimes):
        own = (System(*(values[draw, regime] for values in each)) for draw in range(_PRIOR_DRAWS))
        if all(_leaves_no_variance(system, cov, seen) for system in own):
            raise InputError(
                f"In regime {regime} the system makes some value of y an exact function of the earlier ones, so the "
                "data have no density: give y a variance in 'obs_cov', or give the state more shocks."
            )
