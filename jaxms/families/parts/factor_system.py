"""The factor model as a state-space system.

The state holds the last few values of the factor and of its cycle. A series' own errors follow from its earlier values,
so they join the state only if it has gaps or is quarterly. The filter's cost is then linear in the other series.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import invert, log_total, pick
from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError
from jaxms.families.parts.autoregressions import by_age, is_stationary, lagged, with_lags
from jaxms.families.parts.latent_states import FilteredEquation
from jaxms.numerics import kalman, random
from jaxms.numerics.kalman import Gaussian, System
from jaxms.parameters.bound_priors import all_hold
from jaxms.posterior.equation import Stepper
from jaxms.posterior.observation.outliers import CHANCE, SCALES, SHARES

# The latent variables: the factor, each date's scale or zero where none was drawn, and the values in the gaps.
FACTOR, SCALE, HOLES = "factor", "outlier_scale", "holes"
QUARTER = (1 / 3, 2 / 3, 1.0, 2 / 3, 1 / 3)  # a quarter's growth, from that of its last month and the four before
_UNIFORMS = "uniforms"  # by which the filter draws each scale that is not given, where it would sum over it


class Remembered(NamedTuple):
    state: Gaussian
    recent: Float[Array, "*batch q n"]  # the last values of y, latest first
    scale: Float[Array, "*batch"]  # of the last date, or its mean


def scale_chances(params: Params, regime: Int[Array, "..."]) -> Float[Array, "scales ..."]:
    chance = pick(jnp.asarray(params[CHANCE]), regime)
    return jnp.stack([1 - chance, *(chance * share for share in SHARES.tolist())])


def aggregated(factor: Float[Array, "N"], weights: tuple[float, ...]) -> Float[Array, "N 1"]:
    """The weighted sum of the factor and its lags."""
    terms = zip(weights, with_lags(factor[:, None], range(1, len(weights))), strict=True)
    return sum(weight * values for weight, values in terms)


def _companion(coefficients: Float[Array, "... q"]) -> Float[Array, "... q q"]:
    order = coefficients.shape[-1]
    return jnp.where(np.arange(order)[:, None] == 0, coefficients[..., None, :], np.eye(order, k=-1, dtype=np.float32))


class FactorSystem(FilteredEquation):
    due: Bool[Array, "T n"]  # where a series has a new error: every date, or the last month of each quarter
    age: Int[Array, "T n"]  # of that error, or of the next
    span: Bool[Array, "T n"]  # where one is due, from the series' first value in the sample to its last
    hole_numbers: Int[Array, "T n"]  # the place of each entry among the holes, or their number if it is not one
    anchor: Int[Array, ""]  # the series that rises with the factor
    quarterly: tuple[bool, ...] = static()
    tracked: tuple[int, ...] = static()  # the series whose errors are states
    deepens: bool = static()  # whether an outlier's scale multiplies the factor's mean too

    filter_is_costly: ClassVar[bool] = True
    filtered_latent: ClassVar[tuple[str, ...]] = (SCALE,)

    @property
    def cuts_prior(self) -> bool:
        return True

    def admissible(self, params: Params) -> Bool[Array, ""]:
        stationary = [jnp.all(is_stationary(params[name])) for name in ("ar", "error_ar") if name in params]
        return all_hold([*stationary, pick(params["loading"], self.anchor) > 0 if "loading" in params else True])

    def from_given(self, user: Params, argument: str) -> Params:
        for name in user.keys() & {"ar", "error_ar"}:
            if not np.all(is_stationary(user[name])):
                raise InputError(f"{argument}[{name!r}] is not stationary, which the factor model requires.")
        return user

    def whole(self, params: Params) -> Params:
        """With the values that the variables which this model lacks stand at."""
        dtype, count = self.y.dtype, len(self.quarterly)
        absent = {"ar": jnp.zeros(0, dtype), "error_ar": jnp.zeros((count, 0), dtype), "variance": jnp.ones(1, dtype)}
        return absent | jax.tree.map(jnp.asarray, params)

    def scales(self, params: Params) -> Float[Array, "N"]:
        return jnp.maximum(params[SCALE], 1) if SCALE in params else jnp.ones(len(self.y), self.y.dtype)

    def depths(self, scales: Float[Array, "..."]) -> Float[Array, "..."]:
        return scales if self.deepens else jnp.ones_like(scales)

    def cycle(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        """The factor less its mean."""
        return params[FACTOR] - self.depths(self.scales(params)) * pick(params["mean"], path)

    def filled(self, params: Params) -> Float[Array, "N n"]:
        return self.y + jnp.append(params[HOLES], 0)[self.hole_numbers] if HOLES in params else jnp.asarray(self.y)

    def _sizes(self, params: Params) -> tuple[int, int, int]:
        """How many values the state holds of the factor, of its cycle, and of each tracked error."""
        order = params["error_ar"].shape[1]
        return max(order + 1, len(QUARTER) * any(self.quarterly)), len(params["ar"]), order

    def start(self, params: Params) -> Gaussian:
        """Nothing depends on the state before the first date."""
        held, lags, order = self._sizes(params)
        nothing = jnp.zeros((held + lags + len(self.tracked) * order,) * 2, self.y.dtype)
        return Gaussian(nothing[0], nothing)

    def _errors_at(self, params: Params, date: Int[Array, ""]) -> tuple[Float[Array, "n q"], Float[Array, "n"]]:
        """The coefficients and variances of the series' own errors."""
        (coefficients, precisions), age = by_age(params["error_ar"]), jnp.asarray(self.age)[date]
        return pick(coefficients, age[:, None]), params["error_variance"] / pick(precisions, age)

    def system(self, params: Params, regime: Array, date: Array, recent: Array, scale: Array) -> System:
        (held, lags, order), size, dtype = self._sizes(params), len(self.start(params).mean), self.y.dtype
        ar, precision = (pick(table[:, 0], jnp.minimum(date, lags)) for table in by_age(params["ar"][None]))
        (coefficients, variances), due = self._errors_at(params, date), jnp.asarray(self.due)[date]
        variances, tracked, places = scale**2 * variances, np.array(self.tracked, int), np.arange(size)
        is_state, newest = np.isin(np.arange(len(due)), tracked), np.arange(order) == 0

        moves = jnp.where(due[tracked, None, None], _companion(coefficients[tracked]), np.eye(order, dtype=dtype))
        matrix = block_diag(np.eye(held, k=-1, dtype=dtype), _companion(ar), *moves).at[0, held : held + lags].set(ar)
        shocked = (places == 0) | ((places == held) & (lags > 0))
        own_shocks = jnp.where(due[tracked, None] & newest, variances[tracked, None], 0).ravel()
        cov = jnp.where(shocked[:, None] & shocked, scale**2 * pick(params["variance"], regime) / precision, 0)

        on_errors = jnp.where(due[:, None], newest, coefficients)[:, None]
        on_errors = jnp.where((np.arange(len(due))[:, None] == tracked)[..., None], on_errors, 0).reshape(len(due), -1)
        coefficients = jnp.where(is_state[:, None], 0, coefficients)
        on_factor = jnp.pad(-coefficients, ((0, 0), (1, held - order - 1))) + (np.arange(held) == 0)
        if any(self.quarterly):
            weights = np.pad(np.array(QUARTER, dtype), (0, held - len(QUARTER)))
            on_factor = jnp.where(np.array(self.quarterly)[:, None], weights, on_factor)
        return System(
            state_intercept=jnp.where(places == 0, self.depths(scale) * pick(params["mean"], regime), 0),
            state_matrix=matrix,
            state_cov=cov + jnp.diag(jnp.pad(own_shocks, (held + lags, 0))),
            obs_intercept=params["intercept"] + jnp.sum(coefficients.T * (recent - params["intercept"]), axis=0),
            design=jnp.hstack([jnp.pad(params["loading"][:, None] * on_factor, ((0, 0), (0, lags))), on_errors]),
            obs_cov=jnp.where(is_state & due, 0, variances),
        )

    def stepper(self, params: Params) -> Stepper:
        """It predicts at a date's given scale, or else at one. It sums over the scales that are not given."""
        params, scales = self.whole(params), jnp.asarray(SCALES if CHANCE in params else SCALES[:1], self.y.dtype)
        held, _, order = self._sizes(params)
        tracked = np.array(self.tracked, int)
        others = np.setdiff1d(np.arange(len(self.quarterly)), tracked)

        def predict(carry: Remembered, regime: Array, date: Array) -> tuple[Array, Array]:
            system = self.system(params, regime, date, carry.recent, self.scales(params)[date])
            return kalman.expected(kalman.predicted(carry.state, system), system)

        def observe(carry: Remembered, regime: Array, date: Array, y: Array) -> tuple[Remembered, Array]:
            ordinary, seen = self.system(params, regime, date, carry.recent, scales[0]), self.seen_at(date)
            given = kalman.readings(ordinary, y, seen)
            few, rest = kalman.condensed(jax.tree.map(lambda rows: rows[others], given), order + 1 if order else held)
            given = jax.tree.map(lambda first, rows: jnp.concatenate([first, rows[tracked]]), few, given)

            def at_scale(scale: Array) -> tuple[Gaussian, Array]:
                system = self.system(params, regime, date, carry.recent, scale)
                scaled = given._replace(variances=scale**2 * given.variances)
                state, log_density = kalman.stepped(carry.state, system, scaled)
                return state, log_density + rest(scale**2)

            states, logs = jax.vmap(at_scale)(scales)
            logs += jnp.log(scale_chances(params, regime)) if CHANCE in params else 0
            shares = jnp.exp(logs - log_total(logs))
            if _UNIFORMS in params:
                shares = 1.0 * (np.arange(len(scales)) == invert(shares, params[_UNIFORMS][date]))
            if SCALE in params:
                shares = jnp.where(params[SCALE][date] > 0, scales == params[SCALE][date], shares)
            state = kalman.collapsed(shares, states)
            latest = jnp.where(seen, y, ordinary.obs_intercept + ordinary.design @ state.mean)
            recent = jnp.concatenate([latest[None], carry.recent])[:order]
            return Remembered(state, recent, shares @ scales), log_total(logs)

        def merge(shares: Array, carries: Remembered) -> Remembered:
            recent = jnp.tensordot(shares, carries.recent, 1)
            return Remembered(kalman.collapsed(shares, carries.state), recent, shares @ carries.scale)

        first = Remembered(self.start(params), jnp.zeros_like(params["error_ar"].T), scales[0])
        return Stepper.observing(first, predict, observe, merge)

    def with_latent(self, key: Key, params: Params, path: Int[Array, "N"], start: Int[Array, ""] | int) -> Params:
        if CHANCE not in params:
            return params
        numbers = invert(scale_chances(params, path), random.uniform(key, path.shape))
        drawn = pick(jnp.asarray(SCALES, self.y.dtype), numbers)
        return params | {SCALE: jnp.where(np.arange(len(path)) < start, params.get(SCALE, 0), drawn)}

    def proposing_latent(self, key: Key, drawn: Params, fresh: Bool[Array, ""]) -> Params:
        if SCALE not in drawn:
            return {}
        return {SCALE: jnp.where(fresh, 0, drawn[SCALE]), _UNIFORMS: random.uniform(key, drawn[SCALE].shape)}

    def _completed(self, key: Key, params: Params, end: Any) -> tuple[Float[Array, "N n"], Float[Array, "q n"]]:
        """y with the values outside each series' span drawn, given the factor. Also the last errors before `end`."""
        factor, quarterly = params[FACTOR], np.array(self.quarterly)
        quarters = aggregated(factor, QUARTER)
        common = params["intercept"] + params["loading"] * jnp.where(quarterly, quarters, factor[:, None])

        def step(recent: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            date, error, inside, due, shock = inputs
            coefficients, variances = self._errors_at(params, date)
            error = jnp.where(inside, error, jnp.sum(coefficients.T * recent, axis=0) + jnp.sqrt(variances) * shock)
            return jnp.where(due & (date < end), jnp.concatenate([error[None], recent])[: len(recent)], recent), error

        shocks = self.scales(params)[:, None] * random.normal(key, common.shape)
        inputs = (jnp.arange(len(factor)), self.filled(params) - common, self.span, self.due, shocks)
        recent, errors = jax.lax.scan(step, jnp.zeros_like(params["error_ar"].T), inputs)
        return common + errors, recent

    def remembered(self, key: Key, params: Params, path: Int[Array, "N"], date: Int[Array, ""]) -> Remembered | None:
        if FACTOR not in params:
            return None
        params = self.whole(params)
        (held, lags, order), (y, errors) = self._sizes(params), self._completed(key, params, date)
        before = jnp.maximum(date - 1 - np.arange(max(held, lags)), 0)
        parts = [params[FACTOR][before[:held]], self.cycle(params, path)[before[:lags]]]
        mean = jnp.concatenate([*parts, errors.T[np.array(self.tracked, int)].ravel()])
        return Remembered(self.start(params)._replace(mean=mean), y[before[:order]], self.scales(params)[date - 1])

    def _dated(self, params: Params, path: Int[Array, "N"], y: Float[Array, "N n"], seen: Array) -> tuple[Any, Any]:
        """The arguments of the Kalman recursions."""

        def at(row: tuple[Array, ...]) -> tuple[System, kalman.Readings]:
            system = self.system(params, *row[:4])
            return system, kalman.readings(system, *row[4:])

        recent = jnp.stack([lagged(y, lag) for lag in range(params["error_ar"].shape[1] + 1)], axis=1)[:, 1:]
        return at, (path, jnp.arange(len(path)), recent, self.scales(params), y, seen)

    def factor_by_smoothing(self, key: Key, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        """A draw given the holes too, with no loop over the dates on a GPU."""
        at, dated = self._dated(params, path, self.filled(params), self.span)
        return kalman.drawn_states(key, self.start(params), at, dated)[:, 0]

    def _filtered_scales(self, key: Key, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        """Each drawn given the data up to its own date."""
        stepper = self.stepper(params | {_UNIFORMS: random.uniform(key, path.shape)})

        def step(carry: Remembered, row: tuple[Array, ...]) -> tuple[Remembered, Array]:
            carry = stepper.advance(carry, *row)
            return carry, carry.scale

        return jax.lax.scan(step, stepper.first, (path, jnp.arange(len(path)), self.dated_y))[1]

    def unobserved(self, key: Key, params: Params, path: Int[Array, "N"]) -> tuple[Array, Float[Array, "N n"]]:
        params, (first, second) = self.whole(params), random.split(key)
        if FACTOR in params:
            return params[FACTOR][:, None], self._completed(key, params, len(path))[0]
        # After an update the filter draws the scales, and every series with a gap or a ragged end is tracked.
        if CHANCE in params:
            params[SCALE] = self._filtered_scales(first, params, path)
        at, dated = self._dated(params, path, self.dated_y, self.seen & self.scored[:, None])
        states, y = kalman.drawn_with_observations(second, self.start(params), at, dated, self.dated_y)
        return states[:, :1], y
