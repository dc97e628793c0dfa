"""The Kalman filter and the simulation smoother, for

    x_t = state_intercept + state_matrix x_{t−1} + N(0, state_cov),    y_t = obs_intercept + design x_t + N(0, obs_cov).

The entries of y_t are taken one at a time, so any may be missing and no covariance is ever inverted. Covariances are
updated in Joseph's form, which keeps them positive in float32. A GPU has associative scans in place of the loops over
the dates (Särkkä and García-Fernández, 2021).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import SHORT, total
from jaxms.backend.trees import Array, Key
from jaxms.numerics import linalg, random
from jaxms.numerics.linalg import apply, product
from jaxms.numerics.scans import affine, prefixes

_LOG_TWO_PI = math.log(2 * math.pi)
_ROUNDING = 16  # a pivot of so few rounding errors in its diagonal entry is zero


class Gaussian(NamedTuple):
    mean: Float[Array, "*batch m"]
    cov: Float[Array, "*batch m m"]


class System(NamedTuple):
    state_intercept: Float[Array, "*batch m"]
    state_matrix: Float[Array, "*batch m m"]
    state_cov: Float[Array, "*batch m m"]
    obs_intercept: Float[Array, "*batch n"]
    design: Float[Array, "*batch n m"]
    obs_cov: Float[Array, "..."]  # the matrix, or its diagonal if it has nothing else


class Readings(NamedTuple):
    """value = design x + N(0, variance), independently. One that is not seen is 0 = 0 x + N(0, 1)."""

    values: Float[Array, "*n"]
    design: Float[Array, "*n m"]
    variances: Float[Array, "*n"]
    seen: Bool[Array, "*n"]


class Innovations(NamedTuple):
    errors: Float[Array, "*n"]
    variances: Float[Array, "*n"]
    gains: Float[Array, "*n m"]


Date = Callable[[Any], tuple[System, Readings]]
"""What holds at one date, from that date's row of some arrays."""


def _outer(a: Float[Array, "m"], b: Float[Array, "n"]) -> Float[Array, "m n"]:
    return a[:, None] * b


def _symmetric(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return (matrix + matrix.T) / 2


def _eliminated(cov: Float[Array, "n n"], beside: Float[Array, "n k"]) -> tuple[Array, Array, Array]:
    """L, the diagonal of D and L⁻¹ `beside`, for cov = L D L' with L unit lower triangular. It may be singular."""
    size, rows = len(cov), np.arange(len(cov))
    floors, columns, pivots = _ROUNDING * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov), [], []
    for j in range(size):
        live = ~(cov[j, j] <= floors[j])
        column = jnp.where(live & (rows > j), cov[j] / jnp.where(live, cov[j, j], 1), 0)
        columns.append(column + (rows == j))
        pivots.append(jnp.where(live, cov[j, j], 0))
        cov, beside = cov - _outer(column, cov[j]), beside - _outer(column, beside[j])
    return jnp.stack(columns, axis=1), jnp.stack(pivots), beside


def root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular root of a covariance that may be singular."""
    lower, pivots, _ = _eliminated(cov, cov[:, :0])
    return lower * jnp.where(pivots == 0, 0, jnp.sqrt(jnp.where(pivots == 0, 1, pivots)))


def among_seen(cov: Float[Array, "... n n"], seen: Bool[Array, "n"]) -> Float[Array, "... n n"]:
    """With independent standard normal entries in place of the others."""
    return jnp.where(seen[:, None] & seen, cov, np.eye(len(seen), dtype=cov.dtype))


def readings(system: System, y: Float[Array, "n"], seen: Bool[Array, "n"]) -> Readings:
    values, design = jnp.where(seen, y - system.obs_intercept, 0), jnp.where(seen[:, None], system.design, 0)
    if system.obs_cov.ndim == 1:
        return Readings(values, design, jnp.where(seen, system.obs_cov, 1), seen)
    _, variances, both = _eliminated(among_seen(system.obs_cov, seen), jnp.column_stack([values, design]))
    return Readings(both[:, 0], both[:, 1:], variances, seen)


def condensed(many: Readings, width: int) -> tuple[Readings, Callable[[Float[Array, ""]], Float[Array, ""]]]:
    """Readings of the first `width` states, as so many that say as much of them (Jungbacker and Koopman, 2015).

    Also the log density of the rest, given a factor on all the variances.
    """
    design, size = many.design[:, :width], many.design.shape[1]
    weighted = design.T / many.variances
    lower, precisions, shifts = _eliminated(weighted @ design, weighted @ many.values[:, None])
    seen = precisions > 0
    variances = 1 / jnp.where(seen, precisions, 1)
    values = jnp.where(seen, shifts[:, 0] * variances, 0)
    squares = jnp.sum(many.values**2 / many.variances) - jnp.sum(values**2 / variances)
    log_scale, count = jnp.log(many.variances).sum() - jnp.log(variances).sum(), many.seen.sum() - seen.sum()
    few = Readings(values, jnp.pad(lower.T * seen[:, None], ((0, 0), (0, size - width))), variances, seen)
    return few, lambda factor: -(squares / factor + log_scale + count * (_LOG_TWO_PI + jnp.log(factor))) / 2


def predicted(state: Gaussian, system: System) -> Gaussian:
    matrix = system.state_matrix
    cov = product(product(matrix, state.cov), matrix.T) + system.state_cov
    return Gaussian(system.state_intercept + apply(matrix, state.mean), _symmetric(cov))


def expected(state: Gaussian, system: System) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    """The mean and root of y, given the law of its own date's state."""
    noise = jnp.diag(system.obs_cov) if system.obs_cov.ndim == 1 else system.obs_cov
    cov = product(product(system.design, state.cov), system.design.T) + noise
    mean = system.obs_intercept + apply(system.design, state.mean)
    return mean, root(cov) if len(cov) <= SHORT else linalg.cholesky(cov)


def _in_turn(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Any, Any]:
    """A scan, which is written out if it is short so that a loop over the dates can be one kernel."""
    count = len(jax.tree.leaves(rows)[0])
    if count > SHORT:
        return jax.lax.scan(step, carry, rows)
    results = []
    for number in range(count):
        carry, result = step(carry, jax.tree.map(lambda values, number=number: values[number], rows))
        results.append(result)
    return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def updated(state: Gaussian, given: Readings) -> tuple[Gaussian, Innovations]:
    def one(state: Gaussian, reading: Readings) -> tuple[Gaussian, Innovations]:
        spread = apply(state.cov, reading.design)
        error = reading.values - total(reading.design * state.mean)
        variance = total(reading.design * spread) + reading.variances
        gain = spread / variance
        half = state.cov - _outer(gain, spread)
        cov = half - _outer(apply(half, reading.design) - reading.variances * gain, gain)
        return Gaussian(state.mean + gain * error, _symmetric(cov)), Innovations(error, variance, gain)

    return _in_turn(one, state, given)


def stepped(state: Gaussian, system: System, given: Readings) -> tuple[Gaussian, Float[Array, ""]]:
    """From one date's filtered state to the next's, with the log density of its readings."""
    state, (errors, variances, _) = updated(predicted(state, system), given)
    return state, -total(jnp.where(given.seen, errors**2 / variances + jnp.log(variances) + _LOG_TWO_PI, 0)) / 2


def collapsed(shares: Float[Array, "K"], states: Gaussian) -> Gaussian:
    """The mean and covariance of a mixture."""
    mean = total(shares[:, None] * states.mean)
    apart = states.mean - mean
    return Gaussian(mean, total(shares[:, None, None] * (states.cov + apart[:, :, None] * apart[:, None])))


class _Stretch(NamedTuple):
    """Given the state x before some dates and their readings, the last state is N(matrix x + mean, cov).

    Those readings have a density in proportion to exp(shift' x − x' precision x / 2).
    """

    matrix: Float[Array, "*batch m m"]
    mean: Float[Array, "*batch m"]
    cov: Float[Array, "*batch m m"]
    shift: Float[Array, "*batch m"]
    precision: Float[Array, "*batch m m"]


def _one_date(system: System, given: Readings) -> _Stretch:
    def one(matrix: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        design, gain = inputs
        loading = apply(matrix.T, design)
        return matrix - _outer(gain, loading), loading

    state, innovations = updated(Gaussian(system.state_intercept, system.state_cov), given)
    matrix, loadings = _in_turn(one, system.state_matrix, (given.design, innovations.gains))
    weighted = loadings.T / innovations.variances
    return _Stretch(matrix, *state, apply(weighted, innovations.errors), product(weighted, loadings))


def _joined(first: _Stretch, second: _Stretch) -> _Stretch:
    half, identity = root(first.cov), jnp.eye(len(first.mean), dtype=first.mean.dtype)
    half = linalg.solve_lower(root(identity + product(product(half.T, second.precision), half)), half)
    between = product(half, half.T)  # the covariance of the state where they meet, given both
    kept = identity - product(between, second.precision)
    matrix = product(kept, first.matrix)
    return _Stretch(
        product(second.matrix, matrix),
        second.mean + apply(second.matrix, apply(kept, first.mean) + apply(between, second.shift)),
        _symmetric(second.cov + product(product(second.matrix, between), second.matrix.T)),
        first.shift + apply(matrix.T, second.shift - apply(second.precision, first.mean)),
        _symmetric(first.precision + product(product(matrix.T, second.precision), first.matrix)),
    )


def filtered(start: Gaussian, at: Date, dated: Any, *, noisy: bool = True) -> tuple[Gaussian, Float[Array, "N"]]:
    """The state before each date given the earlier readings, and the log density of the date's own.

    A GPU too loops over the dates unless the system is `noisy`: the state before leaves every reading some variance.
    """

    def step(state: Gaussian, row: Any) -> tuple[Gaussian, tuple[Gaussian, Array]]:
        following, log_density = stepped(state, *at(row))
        return following, (state, log_density)

    def date_by_date() -> tuple[Gaussian, Array]:
        return jax.lax.scan(step, start, dated)[1]

    def all_at_once() -> tuple[Gaussian, Array]:
        each, nothing = jax.vmap(lambda row: _one_date(*at(row)))(dated), jnp.zeros_like(start.cov)
        first = _Stretch(nothing, *start, nothing[0], nothing)
        each = jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest[:-1]]), first, each)
        so_far = prefixes(_joined, each)
        return jax.vmap(step)(Gaussian(so_far.mean, so_far.cov), dated)[1]

    return by_platform(cpu=date_by_date, gpu=all_at_once) if noisy else date_by_date()


def smoothed(start: Gaussian, at: Date, dated: Any, *, noisy: bool = True) -> Float[Array, "N m"]:
    """The mean of each state given all the readings, by de Jong's backward recursion for the score r."""

    def back(score: Array, inputs: tuple[Any, Gaussian]) -> tuple[Array, Array]:
        system, given = at(inputs[0])
        state = predicted(inputs[1], system)

        def one(score: Array, inputs: tuple[Array, Innovations]) -> tuple[Array, None]:
            design, own = inputs
            return score + design * (own.errors / own.variances - total(own.gains * score)), None

        score = _in_turn(one, score, jax.tree.map(lambda rows: rows[::-1], (given.design, updated(state, given)[1])))[0]
        return apply(system.state_matrix.T, score), state.mean + apply(state.cov, score)

    before = filtered(start, at, dated, noisy=noisy)[0]
    return affine(back, jnp.zeros_like(start.mean), (dated, before), reverse=True)


def drawn_states(key: Key, start: Gaussian, at: Date, dated: Any, *, noisy: bool = True) -> Float[Array, "N m"]:
    """A draw given the readings: a free one, plus the smoothed error in its readings (Durbin and Koopman, 2002)."""
    keys, size = random.split(key, 3), len(start.mean)
    values = jax.eval_shape(jax.vmap(at), dated)[1].values

    def forward(state: Array, inputs: tuple[Any, Array]) -> tuple[Array, Array]:
        system = at(inputs[0])[0]
        state = system.state_intercept + apply(system.state_matrix, state) + apply(root(system.state_cov), inputs[1])
        return state, state

    def apart(inputs: tuple[Any, Array, Array]) -> tuple[System, Readings]:
        (system, given), state, noise = at(inputs[0]), *inputs[1:]
        errors = given.values - apply(given.design, state) - jnp.sqrt(given.variances) * noise
        return system._replace(state_intercept=jnp.zeros_like(state)), given._replace(values=errors)

    first = start.mean + apply(root(start.cov), random.normal(keys[0], (size,)))
    free = affine(forward, first, (dated, random.normal(keys[1], (values.shape[0], size))))
    inputs = (dated, free, random.normal(keys[2], values.shape))
    return free + smoothed(start._replace(mean=jnp.zeros_like(first)), apart, inputs, noisy=noisy)


def _completed(
    system: System, state: Float[Array, "m"], y: Float[Array, "n"], seen: Bool[Array, "n"], noise: Float[Array, "n"]
) -> Float[Array, "n"]:
    """y with its other entries drawn, given the state and standard normal `noise`."""
    mean, cov = system.obs_intercept + apply(system.design, state), system.obs_cov
    if cov.ndim == 1:
        return jnp.where(seen, y, mean + jnp.sqrt(cov) * noise)
    free = mean + apply(root(cov), noise)
    beside = jnp.where(seen[:, None], jnp.column_stack([y - free, cov]), 0)
    _, pivots, solved = _eliminated(among_seen(cov, seen), beside)
    return jnp.where(seen, y, free + jnp.where(pivots == 0, 0, solved[:, 0] / pivots) @ solved[:, 1:])


def drawn_with_observations(
    key: Key, start: Gaussian, at: Date, dated: Any, y: Float[Array, "N n"], *, noisy: bool = True
) -> tuple[Float[Array, "N m"], Float[Array, "N n"]]:
    """`drawn_states`, and y with a draw of each entry that is not seen."""
    (first, second), (systems, given) = random.split(key), jax.vmap(at)(dated)
    states = drawn_states(first, start, at, dated, noisy=noisy)
    return states, jax.vmap(_completed)(systems, states, y, given.seen, random.normal(second, y.shape))
