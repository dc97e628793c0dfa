"""How an error moves later dates. Its shocks are the recursive ones, which `identification` rotates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.analysis.draws import batch_size, batches, count_of, joined, padded_params
from jaxms.analysis.prediction.spread import error_sd
from jaxms.analysis.regimes.long_run import repeated_transitions
from jaxms.backend.trees import Array, Params
from jaxms.engine.chains import require_memory
from jaxms.errors import InputError
from jaxms.hmm.moves import log_kronecker
from jaxms.inputs import seasons
from jaxms.inputs.dates import continuation
from jaxms.posterior.binding import Problem, padded_length
from jaxms.posterior.simulation import settled_date
from jaxms.posterior.target import Target
from jaxms.transitions.base import Repeated


def require_linear(problem: Problem) -> None:
    if problem.model.state_names:
        raise InputError(
            f"{type(problem.model).__name__} has no impulse responses, since y does not reveal its shocks: see "
            "fit.states() or fit.forecast()."
        )
    if not problem.model.linear:
        raise InputError(
            f"{type(problem.model).__name__} has no impulse responses, since its shocks do not act linearly: see "
            "fit.volatility() or fit.forecast()."
        )


def _later_moves(repeated: list[tuple[Repeated, Params]], count: int, regimes: int) -> Float[Array, "count K K"]:
    """From each process with its parameters. With none, the regime lasts."""
    if not repeated:
        return jnp.broadcast_to(jnp.eye(regimes), (count, regimes, regimes))
    each = []
    for (transitions, used), params in repeated:
        cycle = transitions.log_typical_cycle(params)
        each.append(cycle[jnp.arange(count) % (len(cycle) if used is None else jnp.sum(used))])
    return jnp.exp(functools.reduce(log_kronecker, each))


def _responses(
    shared: tuple[Target, Int[Array, "h"], list[Repeated]], params: Params, own: list[Params]
) -> Float[Array, "K h n n"]:
    """Given the regimes the equation is linear. So E[change in the carry × 1{s_t = k}] follows an exact recursion."""
    target, dates, repeated = shared
    stepper, size, regimes = target.equation.stepper(params), target.equation.y.shape[1], jnp.arange(target.regimes)

    def in_regime(change: Any, shock: Array, regime: Array, date: Array) -> tuple[Any, Array]:
        def one_date(carry: Any, shock: Array) -> tuple[Any, Array]:
            mean, root = stepper.predict(carry, regime, date)
            y = mean + root @ shock * error_sd(target, params, regime)
            return stepper.advance(carry, regime, date, y), y

        return jax.jvp(one_date, (stepper.first, jnp.zeros(size)), (change, shock))[1]

    def step(changes: Any, inputs: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        shocks, date, matrix = inputs
        changes, y = jax.vmap(in_regime, (0, 0, 0, None))(changes, shocks, regimes, date)
        return jax.tree.map(lambda x: jnp.tensordot(matrix.T, x, 1), changes), y.sum(axis=0)

    def after(first: Array, shock: Array) -> Array:
        shocks = jnp.zeros((len(dates), target.regimes, size)).at[0, first].set(shock)
        unchanged = jax.tree.map(lambda x: jnp.zeros((target.regimes, *x.shape)), stepper.first)
        return jax.lax.scan(
            step,
            unchanged,
            (shocks, dates, _later_moves(list(zip(repeated, own, strict=True)), len(dates), target.regimes)),
        )[1]

    return jax.vmap(lambda first: jax.vmap(after, (None, 0), -1)(first, jnp.eye(size)))(regimes)


def _first_seasons(problem: Problem, known: Int[np.ndarray, "N"], count: int) -> Int[np.ndarray, "count"]:
    """The seasons of the first `count` dates, which may run on past the `known` ones of the sample."""
    if count <= len(known):
        return known[:count]
    model = problem.model
    calendar = seasons.as_seasons(getattr(model, "seasons", None) or getattr(model.periodic, "seasons", None))
    if calendar is not None:
        later = continuation(problem.data.sequence(0).index, count - len(known))[0]
        return np.concatenate([known, calendar.calendar(later).numbers])
    period = seasons.period(known)
    if period is None:
        raise InputError(
            f"horizon={count - 1} runs past the sample, and the labels in seasons= do not repeat in a cycle that "
            f"could continue them: give a horizon of at most {len(known) - 1}."
        )
    return np.resize(known[:period], count)


def recursive_responses(
    problem: Problem, params: Params, horizon: int, switching: bool
) -> Float[np.ndarray, "draws K h n n"]:
    """To a shock of one sd at the first date where the equation holds in full, by the regime that it lands in."""
    target, equation, count = problem.padded, problem.target.equation, horizon + 1
    each_draw = target.regimes * padded_length(count) * len(problem.data.names) ** 2
    require_memory(8 * each_draw * (3 * count_of(params) + 64), "Shorten the horizon, or lower draws=.")
    steps = np.arange(padded_length(count))
    # A response depends on the date only through its season.
    dates = np.full(len(steps), settled_date(equation))
    if equation.season is not None:
        season = np.resize(
            _first_seasons(problem, equation.season[: problem.data.bounds[1] - equation.layout.skip], count), len(steps)
        )
        target, dates = target.replace(equation=target.equation.replace(season=season)), steps
    if switching and target.transitions.aged:
        raise InputError(
            "switching=True cannot be combined with DurationDependent transitions, where a response would depend on "
            "the spell's age at the shock: leave it out."
        )
    processes = problem.model.processes if switching else ()
    shared = (target, dates, [repeated_transitions(problem, process)[0] for process in processes])
    own = [target.transitions.local(process, params) for process in processes]
    size = batch_size(target, filtering=False, most=256, more=4 * target.regimes * each_draw)
    parts = batches(_responses, shared, padded_params(problem, params), own, size=size)
    return joined((part[:, :, :count] * equation.y_scale[:, None] for part in parts), count_of(params))
