"""Draws the parameters of a GARCH given the path, by Fisher scoring under a Metropolis test.

A date's density depends on its own regime's parameters alone, so gradients are first taken in each regime's row of
those. They act through the log sd, which remembers all earlier dates, and directly on the mean and the errors' law.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params
from jaxms.families.parts.garch_forms import Form
from jaxms.families.parts.linear import side_by_side
from jaxms.hmm.statistics import sums_by_cell
from jaxms.numerics.newton import Expansion, newton_step
from jaxms.numerics.recurrences import regression_on_discounted
from jaxms.numerics.supports import Share
from jaxms.parameters.bound_priors import IndependentPrior, all_hold
from jaxms.parameters.priors import Uniform
from jaxms.parameters.restrictions import base_support
from jaxms.parameters.state import State
from jaxms.parameters.variables import flatten, unflatten

if TYPE_CHECKING:
    from jaxms.families.parts.garch_equation import GarchEquation

_SHORTENED = 0.5
# These coordinates stand in for a weight on a bound. A user's start may be there, and a long step can round to it.
_AT_ZERO, _AT_THE_TOP = -4.0, 5.0


class _Sums(NamedTuple):
    gradient: Float[Array, "K d"]
    information: Float[Array, "K d d"]

    def times(self, factor: Float[Array, "#K"] | float) -> "_Sums":
        return self._replace(information=self.information * jnp.reshape(factor, (-1, 1, 1)))

    def placed(self, first: int, size: int) -> "_Sums":
        """Among `size` columns."""
        around = (first, size - first - self.gradient.shape[1])
        return _Sums(jnp.pad(self.gradient, ((0, 0), around)), jnp.pad(self.information, ((0, 0), around, around)))


def table_of(values: Params, names: Iterable[str]) -> Float[Array, "#K d"]:
    """Each regime's values in a row."""
    return side_by_side(jnp, [jnp.zeros((1, 0)), *(values[name].reshape(len(values[name]), -1) for name in names)])


def _slope(function: Any, at: Array) -> Array:
    """Of a function that acts on each element alone."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def _direct(path: Int[Array, "N"], regimes: int, columns: Float[Array, "N d"], scores: Array, weights: Array) -> _Sums:
    """Σ score x and Σ weight x x', over each regime's dates."""
    products = (columns[:, :, None] * columns[:, None]).reshape(len(path), -1)
    squares = sums_by_cell(path, None, products, regimes, 1, weights).reshape(regimes, columns.shape[1], -1)
    return _Sums(sums_by_cell(path, None, columns, regimes, 1, scores)[0], squares)


def _through_the_sd(
    equation: "GarchEquation", params: Params, states: Float[Array, "N K"], path: Int[Array, "N"], scores: Array
) -> _Sums:
    """The slopes of the states follow a linear recurrence, whose terms are the derivatives of one step."""
    unread = (*equation.mean.names, *(() if equation.form.reads_the_errors_law else equation.law.default_priors))
    names, design = [name for name in equation.moved if name not in unread], equation.design()[:-1]

    def shifted(shift: Float[Array, "d"]) -> Form:
        return equation.recursion(params | {name: params[name] + shift[i] for i, name in enumerate(names, -len(names))})

    recursion = jax.tree.map(lambda own: jnp.broadcast_to(own, equation.regimes), equation.recursion(params))
    changes = jax.tree.leaves(jax.jacfwd(shifted)(jnp.zeros(design.shape[1] + len(names))))

    def step(own: Form, error: Float[Array, "K"], last: Float[Array, "K"], is_first: Array) -> Float[Array, ""]:
        return jnp.sum(own.following(jnp.where(is_first, own.start, last), error))

    def terms_at(date: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        last, error, error_changes, is_first, regime, weight = date
        error = jnp.broadcast_to(error, last.shape)
        *slopes, factor = jax.tree.leaves(jax.grad(step, (0, 1, 2))(recursion, error, last, is_first))
        inputs = sum(slope[:, None] * change for slope, change in zip(slopes, [*changes, error_changes], strict=True))
        return inputs, factor, jnp.where(regime == np.arange(equation.regimes, dtype=regime.dtype), weight, 0)

    since_start = np.arange(len(path)) if equation.since_start is None else equation.since_start
    weights = equation.scored * _slope(equation.form.log_sd, pick(states.T, path))
    errors, error_changes = equation.errors(params)[:-1], -jnp.pad(design, ((0, 0), (0, len(names))))
    dated = (jnp.roll(states, 1, axis=0), errors, error_changes, since_start == 0, path, weights)
    return _Sums(*regression_on_discounted(terms_at, dated, scores))


def _by_regime(equation: "GarchEquation", params: Params, path: Int[Array, "N"], size: int) -> tuple[Array, _Sums]:
    """The log-likelihood given the path, and its sums in each regime's `size` parameters."""
    law, form, errors, scored = equation.law, equation.form, equation.errors(params), 1.0 * equation.scored
    states = equation.recursion(params).states(errors[:-1], equation.since_start)
    state = pick(states.T, path)
    inverse_sd = form.inverse_sd(state)
    z = pick(errors[1:].T, path) * inverse_sd

    def log_densities(z: Array, **changed: Array) -> Array:
        return jnp.where(equation.scored, law.at_error(params | changed, path, z, form.log_sd(state)), 0)

    falloff, (on_the_mean, on_the_sd) = -_slope(log_densities, z), law.information(params)
    parts = [_through_the_sd(equation, params, states, path, z * falloff - 1).times(on_the_sd).placed(0, size)]
    if equation.mean.size:
        own = _direct(path, equation.regimes, equation.design()[1:], falloff * inverse_sd, scored * inverse_sd**2)
        parts.append(own.times(on_the_mean).placed(0, size))
    if names := [name for name in law.default_priors if name in equation.moved]:
        each = [_slope(lambda value, name=name: log_densities(z, **{name: value}), params[name]) for name in names]
        own = _direct(path, equation.regimes, jnp.stack(each, axis=1), scored, scored)
        parts.append(own.placed(size - len(names), size))
    return jnp.sum(log_densities(z)), jax.tree.map(lambda *terms: sum(terms), *parts)


def _prior_curvature(equation: "GarchEquation", params: Params) -> Float[Array, "#K d d"]:
    each = equation.mean.unpack(jnp.diag(equation.mean.precision))
    each["variance"] = equation.variances.shape / params["variance"] ** 2
    for prior in (*equation.priors, *equation.law.priors):
        if isinstance(prior, IndependentPrior):
            each[prior.name] = (prior.kind is not Uniform) / prior.kind.spread(*prior.fields) ** 2
    diagonal = table_of(each, equation.moved)
    return diagonal[:, None] * jnp.eye(diagonal.shape[1])


def _least_curvature(equation: "GarchEquation", free: Float[Array, "D"]) -> Float[Array, "D"]:
    """That of a flat prior. A weight that its data press against a bound has more, which the information misses."""
    is_share = [isinstance(base_support(equation.variables[name]), Share) for name in equation.moved]
    return 1 + np.repeat(is_share, [own.support.size for own in equation.moved.values()]) * (1 + free**2 / 2)


def expand(equation: "GarchEquation", state: State, free: Float[Array, "D"]) -> Expansion:
    priors = (*equation.priors, *equation.law.priors)

    def at(free: Array) -> tuple[tuple[Array, Array], tuple[Params, Array]]:
        moved, log_jacobian = unflatten(equation.moved, free)
        params, table = state.params | moved, table_of(moved, equation.moved)
        log_prior = sum(prior.log_density(params) for prior in priors) + log_jacobian
        return (jnp.broadcast_to(table, (equation.regimes, table.shape[1])), log_prior), (params, log_prior)

    (chain_rule, prior_gradient), (params, log_prior) = jax.jacfwd(at, has_aux=True)(free)
    log_likelihood, sums = _by_regime(equation, params, state.path, chain_rule.shape[1])
    inside = equation.admissible(params) & all_hold(prior.admissible(params) for prior in priors)
    flat = chain_rule.reshape(-1, len(free))
    pulled = (equation.power * sums.information + _prior_curvature(equation, params)) @ chain_rule
    return Expansion(
        jnp.where(inside, log_prior + equation.power * log_likelihood, -jnp.inf)[None],
        (prior_gradient + equation.power * sums.gradient.ravel() @ flat)[None],
        (flat.T @ pulled.reshape(flat.shape) + jnp.diag(_least_curvature(equation, free)))[None],
    )


def draw_parameters(equation: "GarchEquation", key: Key, state: State) -> tuple[State, Float[Array, ""]]:
    current = flatten(equation.moved, state.params)
    current = jnp.nan_to_num(current, nan=_AT_THE_TOP, posinf=_AT_THE_TOP, neginf=_AT_ZERO)
    free, accepted = newton_step(key, lambda free: expand(equation, state, free[0]), current[None], _SHORTENED)
    drawn = unflatten(equation.moved, free[0])[0]
    return state.having(**{name: jnp.where(accepted > 0, drawn[name], state.params[name]) for name in drawn}), accepted
