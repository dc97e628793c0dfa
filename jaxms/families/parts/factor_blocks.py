"""The Gibbs blocks of the factor model (Kim and Nelson, 1998). Their cost is linear in the dates and in the series.

The factor is drawn whole from its banded precision. Given it, the regimes are those of Hamilton's model and each series
is a regression. Two further steps move the level and the size of the factor together with all that they trade off
against, which would otherwise hardly move.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import log_total, pick, total
from jaxms.backend.trees import Array, Key, Params, select, static
from jaxms.families.parts.autoregressions import (
    OVERRELAXATION,
    Autoregressions,
    by_age,
    is_stationary,
    lagged,
    normal_equations,
    relaxed_normal,
    with_normal_prior,
)
from jaxms.families.parts.factor_system import FACTOR, HOLES, QUARTER, SCALE, FactorSystem, aggregated, scale_chances
from jaxms.hmm.recursions import histories
from jaxms.numerics import linalg, random, steps
from jaxms.numerics.scans import banded_gaussian
from jaxms.parameters.state import Block, State
from jaxms.posterior.local import draw_state
from jaxms.posterior.observation.outliers import CHANCE, SCALES

Step = tuple[State, Float[Array, ""] | float]
_MANY_SERIES = 8
_WALK, _WALKS = 2.0, 3  # the sd of a wide step over that of a coefficient in white noise, and their number


class Group(NamedTuple):
    """Series that are treated together."""

    columns: tuple[int, ...]
    quarterly: bool
    has_holes: bool


class _Regressions(NamedTuple):
    """Those of one group on the factor."""

    columns: Int[np.ndarray, "g"]
    aggregation: tuple[float, ...]  # the weights on the factor and its lags
    dynamics: Autoregressions
    common: Float[Array, "N 1"]  # that weighted sum
    errors: Float[Array, "N g"]
    exposures: Float[Array, "N g"]  # a shock's precision, over that at an ordinary date; zero outside the span
    variances: Float[Array, "g"]

    @property
    def innovations(self) -> Float[Array, "N g"]:
        return self.dynamics.innovations(self.errors)

    @property
    def weights(self) -> Float[Array, "N g"]:
        """The precisions of the innovations."""
        return self.exposures * self.dynamics.precisions * (1 / self.variances)


def _normal_terms(
    dynamics: Autoregressions, aggregation: tuple[float, ...], precisions: Array, pulls: Array, width: int
) -> tuple[Float[Array, "N width"], Float[Array, "N"]]:
    """The bands and the gradient that the factor gets from innovations of its weighted sums."""
    taps: dict[int, Any] = {}
    polynomial = [jnp.ones_like(pulls), *map(jnp.negative, dynamics.coefficients)]
    for lag, own in zip((0, *dynamics.lags), polynomial, strict=True):
        for further, weight in enumerate(aggregation, lag):
            taps[further] = taps.get(further, 0) + weight * own
    stacked, bands, gradient = jnp.stack([taps[lag] for lag in sorted(taps)], axis=1), jnp.zeros(()), jnp.zeros(())
    for lag in taps:
        products = total(stacked[:, lag::-1] * (precisions * taps[lag])[:, None], 2)
        bands += jnp.pad(lagged(products, -lag), ((0, 0), (0, width - lag - 1)))
        gradient += lagged(total(pulls * taps[lag], 1), -lag)
    return bands, gradient


class FactorEquation(FactorSystem):
    groups: tuple[Group, ...] = static()
    firsts: Int[Array, "n"]  # the first date of each series' span
    hole_places: Int[Array, "M"]  # in the flattened columns of the groups that have holes
    typical: Float[Array, "2 n"]  # loadings to start around, and variances so large that few dates look like outliers

    heeds_fixed: ClassVar[bool] = True

    def _regressions(self, params: Params) -> list[_Regressions]:
        each, ordinary = [], self.scales(params)[:, None] ** -2
        for group in self.groups:
            own, aggregation = np.array(group.columns), QUARTER if group.quarterly else (1.0,)
            y = self.y[:, own] + (jnp.append(params[HOLES], 0)[self.hole_numbers[:, own]] if group.has_holes else 0)
            common = aggregated(params[FACTOR], aggregation)
            errors = y - params["intercept"][own] - params["loading"][own] * common
            dynamics = Autoregressions(params["error_ar"][own], self.age[:, own], 3 if group.quarterly else 1)
            exposures = jnp.where(self.span[:, own], ordinary, 0)
            each.append(
                _Regressions(own, aggregation, dynamics, common, errors, exposures, params["error_variance"][own])
            )
        return each

    def _by_series(self, parts: list[Any]) -> Any:
        """From the groups' own arrays."""
        order = np.argsort(np.concatenate([group.columns for group in self.groups]))
        return jax.tree.map(lambda *own: jnp.concatenate(own)[order], *parts)

    def _dynamics(self, params: Params) -> Autoregressions:
        age = np.minimum(np.arange(len(self.y), dtype=np.int32), len(params["ar"]))
        return Autoregressions(params["ar"][None], age[:, None])

    def _exposures(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N 1"]:
        """The precision of each of the factor's shocks. Dates after the sample are integrated out."""
        return jnp.where(self.scored, 1 / (pick(params["variance"], path) * self.scales(params) ** 2), 0)[:, None]

    def _shocks(self, params: Params, path: Int[Array, "N"]) -> tuple[Float[Array, "N 1"], Float[Array, "N 1"]]:
        """The factor's innovations and their precisions."""
        dynamics = self._dynamics(params)
        innovations = dynamics.innovations(self.cycle(params, path)[:, None])
        return innovations, self._exposures(params, path) * dynamics.precisions

    def _own(self, name: str, params: Params, path: Int[Array, "N"]) -> tuple[Array, Bool[Array, "size N"], Any, Any]:
        """For a variable that may switch: its distinct values, the dates of each, its prior and which are free."""
        variable = self.variables[name]
        values, fields = variable.own(params[name]), tuple(map(variable.own, self.prior_of(name).fields))
        inside = (variable.own_path(path) == np.arange(len(values), dtype=np.int8)[:, None]) | (len(values) == 1)
        return values, inside & self.scored, fields, variable.own(variable.is_free)

    def _relaxed_factor(self, key: Key, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        regressions, dynamics = self._regressions(params), self._dynamics(params)
        width = max(
            len(params["ar"]) + 1, *(len(own.aggregation) + max(own.dynamics.lags, default=0) for own in regressions)
        )
        shocks, precisions = self._shocks(params, path)
        terms = [_normal_terms(dynamics, (1.0,), precisions, -precisions * shocks, width)]
        for own in regressions:
            loading = params["loading"][own.columns]
            weighted = loading * own.weights
            terms.append(
                _normal_terms(own.dynamics, own.aggregation, loading * weighted, weighted * own.innovations, width)
            )
        bands, gradient = map(sum, zip(*terms, strict=True))
        bands += ~self.scored[:, None] & (np.arange(width) == 0)
        noise = (1 - OVERRELAXATION**2) ** 0.5 * random.normal(key, path.shape)
        change = banded_gaussian(bands, (1 - OVERRELAXATION) * gradient, noise)
        return jnp.where(self.scored, params[FACTOR] + change, 0)

    def draw_factor(self, key: Key, state: State) -> Step:
        inputs = (key, self.whole(state.params), state.path)
        return state.having(factor=by_platform(*inputs, cpu=self._relaxed_factor, gpu=self.factor_by_smoothing)), 1.0

    def _factor_densities(self, target: Any, params: Params) -> Float[Array, "N S"]:
        """Of the factor and the scale at each date, under each history of regimes."""
        dynamics, scales = self._dynamics(params), self.scales(params)
        table = histories(self.regimes, len(params["ar"]))
        cycles = params[FACTOR][:, None] - self.depths(scales)[:, None] * jnp.broadcast_to(params["mean"], self.regimes)
        shocks = cycles[:, table[:, 0]]
        for lag, coefficient in enumerate(dynamics.coefficients, 1):
            shocks -= (coefficient * lagged(cycles, lag))[:, table[:, lag]]
        variances = jnp.broadcast_to(params["variance"], self.regimes)
        by_regime = jnp.broadcast_to(-jnp.log(variances) / 2, cycles.shape)
        if CHANCE in params:
            by_regime += jnp.where(scales[:, None] > 1, jnp.log(params[CHANCE]), jnp.log1p(-params[CHANCE]))
        halved = (dynamics.precisions / scales[:, None] ** 2) * (0.5 / variances)[table[:, 0]]
        logs = by_regime[:, table[:, 0]] - halved * shocks**2
        return jnp.where(self.scored[:, None], logs, 0) + target.prior.log_allowed()[:, table[:, 0]]

    def draw_regimes(self, target: Any, key: Key, state: State) -> Step:
        logs = self._factor_densities(target, self.whole(state.params))
        path = target.transitions.moves(state.params).draw_path(logs, key, sparse=target.transitions.sparse)
        allowed = target.prior.path_allowed(path)
        return state._replace(path=jnp.where(allowed, path, state.path)), allowed.astype(logs.dtype)

    def draw_holes(self, key: Key, state: State) -> Step:
        """Values that are farther apart than the order of their errors are independent, and so move together."""
        params, changes = self.whole(state.params), []
        for number, (group, own) in enumerate(zip(self.groups, self._regressions(params), strict=True)):
            if group.has_holes:
                holes, spacing = self.hole_numbers[:, own.columns] < len(params[HOLES]), len(own.dynamics.lags) + 1
                noise = jnp.append(random.normal(random.fold_in(key, number), params[HOLES].shape), 0)
                noise, change = noise[self.hole_numbers[:, own.columns]], jnp.zeros_like(own.errors)
                for turn in range(spacing):
                    innovations = own.dynamics.innovations(own.errors + change)
                    precision, gradient = own.dynamics.pull_of_later(innovations, own.weights)
                    precision, gradient = precision + own.weights, gradient - own.weights * innovations
                    moving = holes & (np.arange(len(self.y)) // own.dynamics.stride % spacing == turn)[:, None]
                    change = jnp.where(moving, gradient / precision + noise * jax.lax.rsqrt(precision), change)
                changes.append(change)
        return state.having(holes=params[HOLES] + jnp.hstack(changes).ravel()[self.hole_places]), 1.0

    def _scale_logs(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "scales N"]:
        """The log density of each date's shocks and of each scale that it may have."""
        options, scales = SCALES[:, None].astype(self.y.dtype), self.scales(params)
        shocks, precisions = self._shocks(params, path)
        shocks = shocks[:, 0] + ((scales - options) * pick(params["mean"], path) if self.deepens else 0)
        squares = sum(total(own.weights * own.innovations**2, 1) for own in self._regressions(params))
        squares = scales**2 * (squares + precisions[:, 0] * shocks**2)
        log_chances = jnp.log(scale_chances(params, np.arange(len(params[CHANCE]))))
        counts = jnp.sum(self.span, axis=1) + 1
        return pick(log_chances.T[..., None], path) - counts * np.log(options) - squares * (0.5 / options**2)

    def _walk_error_ar(self, key: Key, params: Params, logs: Float[Array, "scales N"]) -> tuple[Array, Array]:
        """A wide Metropolis step for each series' `error_ar` in turn, with the scales summed out, and the new `logs`.

        With many series it takes much to change a date's scale. The coefficients of a series with a huge lag would
        otherwise hold that scale in place, and be held by it.
        """
        (first, second), current = random.split(key), params["error_ar"]
        steps = _WALK * jax.lax.rsqrt(jnp.sum(self.span, axis=0) + 1.0)[:, None] * random.normal(first, current.shape)
        proposed = self.variables["error_ar"].where_free(current + steps, current)
        proposed = jnp.where(is_stationary(proposed)[:, None], proposed, current)

        def terms(ar: Array) -> tuple[Float[Array, "n N"], Float[Array, "n"]]:
            """Each series' squared shocks at the scale one, and the rest of its log density."""
            parts, (center, sd) = [], self.prior_of("error_ar").fields
            for own in self._regressions(params | {"error_ar": ar}):
                log_precisions = jnp.log(by_age(own.dynamics.ar)[1])
                ages = np.arange(len(log_precisions))[:, None, None]
                counts = jnp.sum(self.span[:, own.columns] & (own.dynamics.age == ages), axis=1)
                parts.append(((own.weights * own.innovations**2).T, total(counts * log_precisions)))
            squares, rest = self._by_series(parts)
            return squares * self.scales(params) ** 2, (rest - total(((ar - center) / sd) ** 2, 1)) / 2

        def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
            squares, rest, uniform = inputs
            changed = carry[0] - squares * (0.5 / SCALES[:, None] ** 2).astype(squares.dtype)
            summed = log_total(changed)
            accepted = jnp.log(uniform) < rest + jnp.sum(summed - carry[1])
            return select(accepted, (changed, summed), carry), accepted

        changes = jax.tree.map(jnp.subtract, terms(proposed), terms(current))
        inputs = (*changes, random.uniform(second, (len(current),)))
        (logs, _), accepted = jax.lax.scan(step, (logs, log_total(logs)), inputs)
        return jnp.where(accepted[:, None], proposed, current), logs

    def draw_scales(self, key: Key, state: State) -> Step:
        params, (first, second) = self.whole(state.params), random.split(key)
        logs = self._scale_logs(params, state.path)
        if "error_ar" in self.variables and len(self.quarterly) >= _MANY_SERIES:

            def walk(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                return self._walk_error_ar(random.fold_in(first, number), params | {"error_ar": carry[0]}, carry[1])

            ar, logs = jax.lax.fori_loop(0, _WALKS, walk, (params["error_ar"], logs))
            state = state.having(error_ar=ar)
        drawn = pick(SCALES[:, None].astype(logs.dtype), draw_state(logs, random.uniform(second, state.path.shape)))
        return state.having(**{SCALE: jnp.where(self.scored, drawn, 1)}), 1.0

    def draw_loadings(self, key: Key, state: State) -> Step:
        """With the intercepts."""
        params, names = self.whole(state.params), ("intercept", "loading")
        terms = []
        for own in self._regressions(params):
            regressors = [
                jnp.broadcast_to(own.dynamics.innovations(x), own.errors.shape)
                for x in (jnp.ones_like(own.common), own.common)
            ]
            terms.append(normal_equations(regressors, own.innovations, own.weights))
        current = jnp.stack([params[name] for name in names], axis=1)
        prior = (jnp.stack(pair, axis=1) for pair in zip(*(self.prior_of(name).fields for name in names), strict=True))
        free = np.column_stack([self.variables[name].is_free for name in names])
        precision, gradient = self._by_series(terms)
        drawn = current + relaxed_normal(key, *with_normal_prior(precision, gradient, current, *prior), free)
        refused = (jnp.arange(len(drawn)) == self.anchor) & (drawn[:, 1] <= 0)
        drawn = jnp.where(refused[:, None], current, drawn)
        return state.having(intercept=drawn[:, 0], loading=drawn[:, 1]), 1 - jnp.mean(refused.astype(drawn.dtype))

    def draw_error_ar(self, key: Key, state: State) -> Step:
        fields, free, parts = self.prior_of("error_ar").fields, self.variables["error_ar"].is_free, []
        for number, own in enumerate(self._regressions(self.whole(state.params))):
            prior, weights = (fields[0][own.columns], fields[1][own.columns]), own.exposures * (1 / own.variances)
            own_key, firsts = random.fold_in(key, number), self.firsts[own.columns]
            parts.append(own.dynamics.redrawn(own_key, own.errors, weights, firsts, prior, free[own.columns]))
        ar, accepted = self._by_series(parts)
        return state.having(error_ar=ar), jnp.mean(accepted)

    def draw_ar(self, key: Key, state: State) -> Step:
        params, prior = self.whole(state.params), self.prior_of("ar").fields
        cycle, weights = self.cycle(params, state.path)[:, None], self._exposures(params, state.path)
        free = self.variables["ar"].is_free[None]
        ar, accepted = self._dynamics(params).redrawn(key, cycle, weights, np.zeros(1, np.int32), prior, free)
        return state.having(ar=ar[0]), accepted[0]

    def draw_error_variances(self, key: Key, state: State) -> Step:
        params, (shape, scale) = self.whole(state.params), self.prior_of("error_variance").fields
        squares = self._by_series(
            [jnp.sum(own.weights * own.innovations**2, axis=0) for own in self._regressions(params)]
        )
        current = params["error_variance"]
        drawn, accepted = _relaxed_variances(key, current, shape + jnp.sum(self.span, axis=0) / 2, scale, squares)
        return state.having(error_variance=self.variables["error_variance"].where_free(drawn, current)), accepted

    def draw_variances(self, key: Key, state: State) -> Step:
        params = self.whole(state.params)
        (shocks, precisions), (current, inside, (shape, scale), free) = (
            self._shocks(params, state.path),
            self._own("variance", params, state.path),
        )
        counts, squares = (jnp.sum(jnp.where(inside, own, 0), axis=1) for own in (1.0, (precisions * shocks**2)[:, 0]))
        drawn, accepted = _relaxed_variances(key, current, shape + counts / 2, scale, squares)
        return state.having(variance=self.variables["variance"].repeated(jnp.where(free, drawn, current))), accepted

    def draw_means(self, key: Key, state: State) -> Step:
        """With a shift of the whole factor, which the intercepts make up for as far as their priors let them."""
        params, path = self.whole(state.params), state.path
        means, inside, prior, free = self._own("mean", params, path)
        dynamics, (shocks, precisions) = self._dynamics(params), self._shocks(params, path)
        columns = [*(self.depths(self.scales(params)) * inside)[..., None], -jnp.ones_like(shocks)]
        precision, gradient = (
            own[0] for own in normal_equations(list(map(dynamics.innovations, columns)), shocks, precisions)
        )

        terms = []
        for own in self._regressions(params):
            ones = jnp.broadcast_to(own.dynamics.innovations(jnp.ones_like(own.common)), own.errors.shape)
            terms.append(
                (
                    *normal_equations([ones], own.innovations, own.weights),
                    params["loading"][own.columns] * sum(own.aggregation),
                )
            )
        information, scores, effects = (own.ravel() for own in self._by_series(terms))
        center, sd = self.prior_of("intercept").fields
        absorbed = self.variables["intercept"].where_free(information / (information + sd**-2), 0)
        level_precision = jnp.sum(effects**2 * (information * (1 - absorbed) ** 2 + (absorbed / sd) ** 2))
        level_gradient = jnp.sum(
            effects * (scores * (1 - absorbed) + absorbed * (params["intercept"] - center) / sd**2)
        )

        precision += jnp.diag(jnp.append(prior[1] ** -2, level_precision))
        gradient += jnp.append((prior[0] - means) / prior[1] ** 2, level_gradient)
        change = relaxed_normal(key, precision, gradient, np.append(free, True))
        return state.having(
            mean=self.variables["mean"].repeated(means + change[:-1]),
            factor=params[FACTOR] + change[-1],
            intercept=params["intercept"] - absorbed * effects * change[-1],
        ), 1.0

    def draw_size(self, key: Key, state: State) -> Step:
        """Multiplies the factor and its means by g, and divides the loadings by it (Liu and Sabatti, 2000)."""
        params, (first, second) = self.whole(state.params), random.split(key)
        shocks, precisions = self._shocks(params, state.path)
        means, loadings = (self.variables[name] for name in ("mean", "loading"))
        power = jnp.sum(self.scored) + means.own(means.is_free).sum().item() - loadings.is_free.sum().item()
        shape, log_squares = jnp.maximum(power / 2, 1.0), jnp.log(jnp.sum(precisions * shocks**2) / 2)
        log_gamma, rate = steps.overrelaxed_log_gamma(first, shape[None], log_squares[None])
        log_size = (log_gamma[0] - log_squares) / 2
        size = jnp.exp(log_size)
        proposed = {FACTOR: size * params[FACTOR], "mean": size * params["mean"], "loading": params["loading"] / size}
        log_ratio = (power - 2 * shape) * log_size
        for prior in map(self.prior_of, ("mean", "loading")):
            log_ratio += prior.log_density(proposed) - prior.log_density(params)
        drawn, accepted = steps.metropolis(second, log_ratio, proposed, {name: params[name] for name in proposed})
        return state.having(**drawn), rate * accepted

    def path_blocks(self, target: Any) -> tuple[Block, ...]:
        regimes = Block("regimes", functools.partial(self.draw_regimes, target))
        return Block(FACTOR, self.draw_factor, (FACTOR,)), regimes

    def blocks(self) -> tuple[Block, ...]:
        variables = self.variables
        each = [Block(HOLES, self.draw_holes, (HOLES,))] * any(group.has_holes for group in self.groups)
        each += [Block("outliers", self.draw_scales, (SCALE,))] * (CHANCE in variables)
        each.append(Block("loading", self.draw_loadings, ("intercept", "loading")))
        steps_by_name = {
            "error_ar": self.draw_error_ar,
            "error_variance": self.draw_error_variances,
            "ar": self.draw_ar,
            "variance": self.draw_variances,
        }
        each += [Block(name, step, (name,)) for name, step in steps_by_name.items() if name in variables]
        each.append(Block("mean", self.draw_means, ("mean", "intercept", FACTOR)))
        if not any(np.nan_to_num(variables[name].fixed_values).any() for name in ("mean", "loading")):
            each.append(Block("size", self.draw_size, ("mean", "loading", FACTOR)))
        return tuple(each)

    def draw_start(self, key: Key) -> Params:
        keys = random.split(key, 3)
        loading, variance = self.typical * jnp.exp(random.normal(keys[0], self.typical.shape) / 2)
        start = {"loading": loading, "error_variance": variance, "intercept": self.prior_of("intercept").fields[0]}
        for name, own in zip(("ar", "error_ar"), keys[1:], strict=True):
            if name in self.variables:
                start[name] = linalg.step_up(random.uniform(own, self.variables[name].shape) - 0.4)
        return start


def _relaxed_variances(
    key: Key, current: Array, shape: Array, prior_scale: Array, squares: Array
) -> tuple[Array, Array]:
    """`squares` are the sums of squared shocks over their current variances."""
    log_scale = jnp.log(prior_scale + current * squares / 2)
    log_gamma, accepted = steps.overrelaxed_log_gamma(key, shape, log_scale - jnp.log(current))
    return jnp.exp(log_scale - log_gamma), accepted
