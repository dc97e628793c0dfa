"""The densities and Gibbs blocks of Hamilton's autoregression."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import pick, total
from jaxms.backend.trees import Array, Key, Params, static
from jaxms.families.parts.lagged_pass import backward_pass
from jaxms.families.parts.lagged_products import lagged_products
from jaxms.families.parts.least_squares import lagged
from jaxms.families.parts.linear import dispersed
from jaxms.families.parts.stable import Quadratics, ar_blocks, shrunk_until
from jaxms.families.parts.variances import Variances
from jaxms.hmm.densities import Factored
from jaxms.numerics import linalg, random
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.state import Block, State
from jaxms.posterior.equation import Distances, Equation, Stepper, by_regime
from jaxms.posterior.local import PathContext, one_of_the_first

_MANY_HISTORIES = 8  # of the earlier regimes. With fewer, factors save no exponentials.


def _shifted(values: Float[Array, "... N"], lag: int) -> Float[Array, "... N"]:
    return jnp.pad(values[..., :-lag], [(0, 0)] * (values.ndim - 1) + [(lag, 0)])


def _with_head(head: Float[Array, "p K #H"], values: Float[Array, "N K H"]) -> Float[Array, "N K H"]:
    """Looks the first rows up where they are needed, so that XLA need not store `values` to join the two."""
    dates = np.arange(len(values))
    return jnp.where(dates[:, None, None] < len(head), head[np.minimum(dates, len(head) - 1)], values)


class _Errors(NamedTuple):
    """Standard errors, by the current regime and the earlier ones: a filtered observation less a filtered mean."""

    filtered: Float[Array, "N K"]
    offsets: Float[Array, "K H"]
    log_sds: Float[Array, "K"]
    opening: Float[Array, "p K H"] | None = None  # the errors of the first dates, with a stationary start
    log_excess: Float[Array, "p #K"] = None  # of their sds over σ


class HamiltonEquation(Equation):
    """With a stationary start, date t < p is predicted from the t dates before it by the Durbin-Levinson recursion,
    applied to the deviations over their regimes' σ. The product of those densities is Albert and Chib's (1.4)."""

    lags: tuple[int, ...] = static()
    stationary: bool = static()
    normal_errors: bool = static()
    exog: Float[Array, "N X"]
    levels: Coefficients
    ar: Coefficients
    variances: Variances
    reference: Float[Array, "1 L+X"]
    residual_variance: Float[Array, "1"]

    heeds_power: ClassVar[bool] = True
    heeds_fixed: ClassVar[bool] = True

    @property
    def order(self) -> int:
        return max(self.lags, default=0)

    def _dense(self, ar: Float[Array, "... L"]) -> Float[Array, "... p"]:
        return ar if len(self.lags) == self.order else ar @ np.eye(self.order)[np.array(self.lags) - 1]

    def _opening(self, ar: Float[Array, "... L"]) -> tuple[Float[Array, "... p p"], Float[Array, "... p"]]:
        """For each of the first dates, the coefficients on the earlier ones, and the log of its error's sd over σ."""
        partials, rows = linalg.step_down(self._dense(ar))
        return rows, -jnp.log1p(-(partials**2)) @ np.tri(self.order) / 2

    def _net(self, params: Params) -> Float[Array, "N"]:
        y = jnp.asarray(self.y[:, 0])
        return y - linalg.apply(jnp.asarray(self.exog), params["beta"][0]) if "beta" in params else y

    def _deviations(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        return self._net(params) - pick(params["mean"], path)

    def _whiten_opening(
        self, ar: Array, sd: Float[Array, "p"], path: Array, columns: Float[Array, "c N"]
    ) -> tuple[Array, Array]:
        p = self.order
        rows, log_excess = self._opening(ar)
        rows, log_excess = pick(rows, path[:p, None]), pick(log_excess, path[:p])
        scaled = columns[:, :p] / sd
        earlier = jnp.moveaxis(lagged(scaled.T, range(1, p + 1)), 2, 0)
        return (scaled - total(rows * earlier, 2)) * jnp.exp(-log_excess), log_excess + jnp.log(sd)

    def _whiten(
        self, params: Params, path: Int[Array, "N"], columns: Float[Array, "c N"]
    ) -> tuple[Array, Float[Array, "N"]]:
        """Applies to each row the map from deviations to standard errors, and gives each date's log scale."""
        sd, filtered = jnp.sqrt(params["variance"]), columns
        for position, lag in enumerate(self.lags):
            filtered = filtered - pick(params["ar"][:, position], path) * _shifted(columns, lag)
        whitened, log_scale = filtered * pick(1 / sd, path), pick(jnp.log(sd), path)
        if not self.stationary:
            return whitened, log_scale
        head, head_scale = self._whiten_opening(params["ar"], pick(sd, path[: self.order]), path, columns)
        return jnp.concatenate([head, whitened[:, self.order :]], axis=1), jnp.concatenate(
            [head_scale, log_scale[self.order :]]
        )

    def _opening_terms(self, state: State, ar: Array, variance: Array) -> Float[Array, "p"]:
        deviations = self._deviations(state.params, state.path)[None]
        errors, log_scale = self._whiten_opening(
            ar, jnp.sqrt(pick(variance, state.path[: self.order])), state.path, deviations
        )
        return -self.power * (errors[0] ** 2 / 2 + log_scale)

    def distances_along(self, params: Params, path: Int[Array, "N"]) -> Distances:
        errors, log_scale = self._whiten(params, path, self._deviations(params, path)[None])
        return Distances(errors[0] ** 2, log_scale)

    def distances(self, params: Params) -> Distances:
        return self.rough_distances(params, self.layout.memory or 0)

    def _errors(self, params: Params, memory: int) -> _Errors:
        """Regimes beyond `memory` count as having the average mean."""
        p, net, regimes = self.order, self._net(params), self.regimes
        mean, sds = (jnp.broadcast_to(own, regimes) for own in (params["mean"], jnp.sqrt(params["variance"])))
        filtered, offsets = jnp.broadcast_to(net[:, None], (len(net), regimes)), mean[:, None]
        for position, lag in enumerate(self.lags):
            filtered = filtered - params["ar"][:, position] * _shifted(net, lag)[:, None]

        def less_earlier(values: Array, weights: Array, earlier: Array, lag: int) -> Array:
            """Each history so far, followed by each regime at this lag if that is remembered."""
            earlier = earlier if lag <= memory else earlier.mean(axis=-1, keepdims=True)
            longer = values[..., None] - weights[..., None, None] * earlier[..., None, None, :]
            return longer.reshape(*values.shape[:-1], -1)

        for lag in range(1, p + 1):
            offsets = less_earlier(offsets, self._dense(params["ar"])[:, lag - 1], mean, lag)
        errors = _Errors(filtered / sds, offsets / sds[:, None], jnp.log(sds))
        if not self.stationary:
            return errors
        rows, log_excess = self._opening(params["ar"])
        scaled = (lagged(net[:p], range(p + 1))[..., None] - mean) / sds
        opening = scaled[:, 0, :, None]
        for lag in range(1, p + 1):
            opening = less_earlier(opening, rows[..., lag - 1].T, scaled[:, lag], lag)
        return errors._replace(opening=opening * jnp.exp(-log_excess.T)[..., None], log_excess=log_excess.T)

    def rough_distances(self, params: Params, memory: int) -> Distances:
        filtered, offsets, log_sds, opening, log_excess = self._errors(params, memory)
        squared = (filtered[:, :, None] - offsets) ** 2
        log_scale = jnp.broadcast_to(log_sds[:, None], squared.shape)
        if opening is not None:
            squared, log_scale = (
                _with_head(opening**2, squared),
                _with_head((log_sds + log_excess)[..., None], log_scale),
            )
        return Distances(squared.reshape(len(squared), -1), log_scale.reshape(len(squared), -1))

    def factored_densities(self, params: Params) -> Factored | None:
        """−(a − o)²/2 = −a²/2 + a o − o²/2, where o is a sum over the lags. It is centred to keep the terms small."""
        memory, regimes = self.layout.memory or 0, self.regimes
        if not self.normal_errors or regimes**memory < _MANY_HISTORIES:
            return None
        filtered, offsets, log_sds, opening, log_excess = self._errors(params, memory)
        center = offsets.mean(axis=1)
        filtered, offsets = filtered - center, offsets - center[:, None]
        log_scale, rest = log_sds + math.log(2 * math.pi) / 2, -(offsets[None] ** 2) / 2
        if opening is not None:
            filtered = jnp.where(np.arange(len(filtered))[:, None] < self.order, 0, filtered)
            rest = jnp.concatenate([-(opening**2) / 2 - log_excess[..., None], rest])
        split = offsets.reshape(regimes, regimes ** (memory // 2), -1)
        return Factored(
            level=-self.date_counts[:, None] * (filtered**2 / 2 + log_scale),
            slope=self.date_counts[:, None] * filtered,
            newer=split[:, :, 0],
            older=split[:, 0] - split[:, 0, :1],
            rest=self.power * rest.reshape(len(rest), -1),
            scored=self.scored,
        )

    def local_pass(
        self, key: Key, params: Params, path: Int[Array, "N"], context: PathContext
    ) -> Int[Array, "N"] | None:
        """For normal errors and free paths. Of the first dates, whose laws differ, one moves in each pass."""
        p = self.order
        if not self.normal_errors or context.must_visit is not None or len(path) <= 2 * p:
            return None
        first, second = random.split(key)
        means, ar = jnp.broadcast_to(params["mean"], self.regimes), self._dense(params["ar"])
        deviations = self._deviations(params, path)
        pull = sum(params["ar"][:, place] * _shifted(deviations, lag)[:, None] for place, lag in enumerate(self.lags))
        errors = self._net(params)[:, None] - means - pull
        path = backward_pass(first, path, context, errors, self.date_counts, means, ar, params["variance"])
        opening = self.replace(y=self.y[: 2 * p], exog=self.exog[: 2 * p], scored=self.scored[: 2 * p])

        def log_density(head: Array) -> Array:
            squared, log_scale = opening.distances_along(params, head)
            return -jnp.sum(opening.date_counts * (squared / 2 + log_scale))

        return jnp.concatenate([one_of_the_first(second, log_density, p, path[: 2 * p], context), path[2 * p :]])

    def stepper(self, params: Params) -> Stepper:
        p, sds, explained = self.order, jnp.sqrt(params["variance"]), self.y[:, 0] - self._net(params)
        ar = self._dense(params["ar"]) if p else jnp.zeros((1, 0))
        opening = self._opening(params["ar"]) if self.stationary else None

        def predict(carry: Float[Array, "2 p"], regime: Array, date: Array) -> tuple[Array, Array]:
            sd, pull = by_regime(sds, regime), jnp.sum(by_regime(ar, regime) * carry[0])
            if opening is not None:
                row, log_excess = (by_regime(part, regime)[jnp.minimum(date, p - 1)] for part in opening)
                pull = jnp.where(date < p, sd * jnp.sum(row * carry[1]), pull)
                sd = jnp.where(date < p, sd * jnp.exp(log_excess), sd)
            return (by_regime(params["mean"], regime) + explained[date] + pull)[None], sd[None, None]

        def advance(carry: Float[Array, "2 p"], regime: Array, date: Array, y: Array) -> Array:
            deviation = y - by_regime(params["mean"], regime) - explained[date]
            return jnp.concatenate([jnp.stack([deviation, deviation / by_regime(sds, regime)]), carry], axis=1)[:, :p]

        return Stepper(jnp.zeros((2, p)), predict, advance)

    def draw_levels(self, key: Key, state: State) -> tuple[State, float]:
        indicators = self.variables["mean"].indicators(state.path)
        columns = jnp.concatenate([indicators.astype(float), self.exog.T, self.y.T])
        whitened = self._whiten(state.params, state.path, columns)[0] * jnp.sqrt(self.date_weights(state))
        return state.having(**self.levels.regress(key, whitened[:-1], whitened[-1], state.params)), 1.0

    def _cells(self, state: State, count: int, first: int) -> Float[Array, "count N"]:
        """Indicators of the scored dates from `first` on, for each regime or for all together."""
        inside = (state.path == jnp.arange(count)[:, None]) | (count == 1)
        return (inside & self.scored & (np.arange(len(state.path)) >= first)).astype(float)

    def ar_conditional(self, state: State) -> Quadratics:
        deviations = self._deviations(state.params, state.path)
        precisions = self.date_weights(state) * pick(1 / state.params["variance"], state.path)
        weights = self._cells(state, len(state.params["ar"]), self.order) * precisions
        cross = lagged_products(deviations, self.lags, weights)
        return Quadratics(self.ar.positions["ar"], cross[..., :-1], cross[..., -1])

    def ar_tilt(self, state: State, ar: Float[Array, "L"], regime: Int[Array, ""]) -> Float[Array, ""]:
        tilt = jnp.zeros(())
        if self.stationary:
            own = (state.path[: self.order] == regime) | (len(state.params["ar"]) == 1)
            tilt = jnp.sum(own * self._opening_terms(state, ar[None], state.params["variance"]))
        return jnp.where(self.admissible({"ar": ar}), tilt, -jnp.inf)

    def draw_variance(self, key: Key, state: State) -> tuple[State, Float[Array, ""] | float]:
        current = state.params["variance"]
        tilted = self.stationary and len(current) > 1  # (1.4) has products of different regimes' σ
        cells = self._cells(state, len(current), self.order if tilted else 0)
        squares = current * (
            cells @ (self.date_weights(state) * self.distances_along(state.params, state.path).squared)
        )

        def log_tilt(variance: Array) -> Array:
            return jnp.sum(self._opening_terms(state, state.params["ar"], variance))

        variance, accepted = self.variances.draw_given(
            key, current, self.power * cells.sum(axis=1), squares, log_tilt if tilted else None
        )
        return state.having(variance=variance), accepted

    def blocks(self) -> tuple[Block, ...]:
        return (
            *ar_blocks(self.ar, self.ar_conditional, self.ar_tilt),
            Block("variance", self.draw_variance, ("variance",)),
            Block("mean", self.draw_levels, self.levels.names),
        )

    @property
    def cuts_prior(self) -> bool:
        return bool(self.lags)

    def admissible(self, params: Params) -> Bool[Array, ""]:
        return jnp.all(jnp.abs(linalg.step_down(self._dense(params["ar"]))[0]) < 1) if self.lags else True

    def draw_start(self, key: Key) -> Params:
        first, second = random.split(key)
        levels, slopes, variances = dispersed(first, self.reference, self.residual_variance, self.regimes)
        start = {
            "mean": levels[: self.variables["mean"].shape[0], 0],
            "variance": variances[: len(self.variances.shape), 0],
        }
        if self.exog.shape[1]:
            start["beta"] = slopes[:, len(self.lags) :]
        if self.lags:
            jitter = self.ar.unpack(0.1 * random.normal(second, (self.ar.size,)))["ar"]
            start["ar"] = shrunk_until(lambda ar: self.admissible({"ar": ar}), slopes[0, : len(self.lags)] + jitter)
        return start
