"""Markov-switching GARCH in the form of Haas, Mittnik and Paolella (2004)."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError, flag
from jaxms.families.parts.garch_weights import (
    MOST_PERSISTENCE,
    SHARES,
    persistence,
    room_for_alpha,
    room_for_gamma,
)
from jaxms.families.parts.least_squares import WIDTH, LeastSquares, lagged
from jaxms.families.parts.linear import side_by_side
from jaxms.families.parts.stable import refuse_gaps
from jaxms.families.parts.variances import Variances
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations
from jaxms.numerics import linalg, random
from jaxms.numerics.newton import Expansion, newton_step
from jaxms.numerics.recurrences import discounted, regression_on_discounted
from jaxms.numerics.supports import Above, Between, Real
from jaxms.parameters.bound_priors import IndependentPrior, all_hold
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Centered, Normal, Prior, Uniform, require
from jaxms.parameters.processes import Process
from jaxms.parameters.restrictions import coordinates
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable, flatten, unflatten
from jaxms.posterior.arguments import as_lags, lag_list, present, whole_variables_only
from jaxms.posterior.equation import Distances, Equation, Layout, Stepper
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.observation.normal import NormalErrors
from jaxms.posterior.observation.outliers import UnitOutlierErrors
from jaxms.posterior.observation.student import UnitStudentErrors
from jaxms.posterior.regime_structure import Switching

_OF_UNIT_VARIANCE: dict[str, type[NormalErrors]] = {"student": UnitStudentErrors, "outliers": UnitOutlierErrors}
_STARTS = {"alpha": (0.02, 0.15), "gamma": (0.01, 0.08), "beta": (0.5, 0.95)}  # as shares of the prior's range
_LEAST_CURVATURE = 0.5  # about that of a flat prior, in the free coordinates
_SHORTENED = 0.5


def _omega(params: Params) -> Float[Array, "... #K"]:
    return params["variance"] * (1 - persistence(params))


def _news(params: Params, errors: Float[Array, "... K"]) -> Float[Array, "... K"]:
    """All of the next variance but β h."""
    return _omega(params) + (params["alpha"] + params.get("gamma", 0.0) * (errors < 0)) * errors**2


class GarchEquation(Equation):
    """Row 0 of the errors belongs to the observation before the first date, which starts the variances."""

    lags: tuple[int, ...] = static()
    mean: Coefficients
    variances: Variances
    errors: NormalErrors

    heeds_power: ClassVar[bool] = True
    heeds_fixed: ClassVar[bool] = True

    @property
    def weights(self) -> dict[str, IndependentPrior]:
        return {name: self.prior_of(name) for name in SHARES if name in self.variables}

    @property
    def _own(self) -> dict[str, Variable]:
        others = ("omega", *self.errors.default_priors)
        own = {name: variable for name, variable in self.variables.items() if name not in others}
        return coordinates(own, self.units)

    def _table(self, values: Params, names: Iterable[str]) -> Float[Array, "K d"]:
        """Each regime's values in a row."""
        columns = [values[name].reshape(len(values[name]), -1) for name in names]
        return side_by_side(jnp, [jnp.zeros((self.regimes, 0)), *columns])

    def _regressors(self, earlier: Float[Array, "... L"]) -> Float[Array, "... m"]:
        constant = jnp.ones((*earlier.shape[:-1], int("intercept" in self.variables)))
        return jnp.concatenate([constant, earlier], axis=-1)

    def _design(self) -> Float[Array, "rows m"]:
        return self._regressors(lagged(jnp.asarray(self.y[:, 0]), self.lags))[self.layout.skip - 1 :]

    def _errors(self, params: Params) -> Float[Array, "rows K"]:
        return self.y[self.layout.skip - 1 :] - linalg.product(self._design(), self._table(params, self.mean.names).T)

    @property
    def _since_start(self) -> Int[Array, "N"] | None:
        """Dates since the variances last started, if they start more than once."""
        skip = self.layout.skip
        return None if self.position is None else jnp.maximum(jnp.asarray(self.position)[skip:] - skip, 0)

    @property
    def _first(self) -> Bool[Array, "N 1"]:
        since_start = self._since_start
        return (np.arange(len(self.scored)) if since_start is None else since_start)[:, None] == 0

    def _variances(self, params: Params) -> Float[Array, "N K"]:
        news = _news(params, self._errors(params)[:-1]) + self._first * params["beta"] * params["variance"]
        return discounted(news, params["beta"], self._since_start)

    def distances(self, params: Params) -> Distances:
        variances = self._variances(params)
        return Distances(self._errors(params)[1:] ** 2 / variances, jnp.log(variances) / 2)

    def distances_along(self, params: Params, path: Int[Array, "N"]) -> Distances:
        errors, variances = (pick(part.T, path) for part in (self._errors(params)[1:], self._variances(params)))
        return Distances(errors**2 / variances, jnp.log(variances) / 2)

    def stepper(self, params: Params) -> Stepper:
        coefficients, places = self._table(params, self.mean.names), np.array(self.lags, int) - 1

        def means(recent: Float[Array, "p"]) -> Float[Array, "K"]:
            return linalg.apply(coefficients, self._regressors(recent[places]))

        def predict(carry: tuple[Array, Array], regime: Array, date: Array) -> tuple[Array, Array]:
            variances, recent = carry
            return pick(means(recent), regime)[None], jnp.sqrt(pick(variances, regime)).reshape(1, 1)

        def advance(carry: tuple[Array, Array], regime: Array, date: Array, y: Array) -> tuple[Array, Array]:
            variances, recent = carry
            if self.position is not None:
                starts_next = self._first[jnp.minimum(date + 1, len(self.scored) - 1)]
                variances = jnp.where(starts_next, params["variance"], variances)
            return _news(params, y - means(recent)) + params["beta"] * variances, jnp.concatenate([y, recent])[:-1]

        y, order = jnp.asarray(self.y), self.layout.skip - 1
        start = (jnp.broadcast_to(params["variance"], self.regimes), y[:order, 0][::-1])
        return Stepper(advance(start, 0, 0, y[order]), predict, advance)

    def _slopes(self, params: Params, date: tuple[Any, ...]) -> Float[Array, "K d"]:
        """What one date adds to the slopes of each regime's variance, which follow the same recurrence as it does."""
        errors, last, regressors, first = date
        level, falls = params["variance"], errors < 0
        in_the_mean = -2 * (params["alpha"] + params.get("gamma", 0.0) * falls) * errors
        inputs = {
            "variance": 1 - persistence(params) + first * params["beta"],
            "alpha": errors**2 - level,
            "gamma": falls * errors**2 - level / 2,
            "beta": ~first * (last - level),
        }
        others = [values[:, None] for name, values in inputs.items() if name in params]
        return side_by_side(jnp, others if regressors is None else [in_the_mean[:, None] * regressors, *others])

    def _by_regime(self, params: Params, path: Int[Array, "N"]) -> tuple[Array, Float[Array, "K d"], Array]:
        """The log-likelihood given the path, its gradient in each regime's parameters, and their information."""
        all_variances = self._variances(params)
        variances, errors = (pick(part.T, path) for part in (all_variances, self._errors(params)[1:]))
        inside = (path[:, None] == jnp.arange(self.regimes, dtype=path.dtype)) & self.scored[:, None]

        def log_densities(squared: Array) -> Array:
            return self.errors.at_distance(params, path, Distances(squared, jnp.log(variances) / 2), 1)

        squared = errors**2 / variances
        terms, falloff = jax.jvp(log_densities, (squared,), (jnp.ones_like(squared),))
        regressors = self._design()[:-1] if self.mean.size else None  # an empty array would keep a loop from fusing
        gradient, information = regression_on_discounted(
            functools.partial(self._slopes, params),
            (self._errors(params)[:-1], jnp.roll(all_variances, 1, axis=0), regressors, self._first),
            params["beta"][:, None],
            self._since_start,
            weights=inside * (1 / variances)[:, None],
            scores=-falloff * squared - 0.5,
        )
        information = information / 2
        if "df" in params:
            information = information * (params["df"] / (params["df"] + 3))[:, None, None]
        if self.mean.size:  # it also moves each date's own error
            scale = jax.lax.rsqrt(variances)
            columns = self._design()[1:] * scale[:, None]
            joined = jnp.concatenate([columns, (-2 * falloff * errors * scale)[:, None]], axis=1)
            sums = jnp.einsum("nki,nj->kij", inside[:, :, None] * columns[:, None], joined)
            place = jnp.eye(columns.shape[1], gradient.shape[1])
            gradient, information = gradient + sums[..., -1] @ place, information + place.T @ sums[..., :-1] @ place
        return self.power * jnp.sum(jnp.where(self.scored, terms, 0)), self.power * gradient, self.power * information

    def _prior_curvature(self, params: Params) -> Float[Array, "K d d"]:
        each = {name: (prior.kind is Normal) / prior.fields[1] ** 2 for name, prior in self.weights.items()}
        each |= self.mean.unpack(jnp.diag(self.mean.precision))
        diagonal = self._table(each | {"variance": self.variances.shape / params["variance"] ** 2}, self._own)
        return diagonal[:, None] * jnp.eye(diagonal.shape[1])

    def _expand(self, state: State, free: Float[Array, "D"]) -> Expansion:
        def at(free: Array) -> tuple[tuple[Array, Array], tuple[Params, Array]]:
            params, log_jacobian = unflatten(self._own, free)
            log_prior = sum(prior.log_density(params) for prior in self.priors) + log_jacobian
            return (self._table(params, self._own), log_prior), (params, log_prior)

        (chain_rule, prior_gradient), (params, log_prior) = jax.jacfwd(at, has_aux=True)(free)
        params = state.params | params
        log_likelihood, gradient, information = self._by_regime(params, state.path)
        inside = self.admissible(params) & all_hold(prior.admissible(params) for prior in self.priors)
        flat = chain_rule.reshape(-1, len(free))
        pulled = ((information + self._prior_curvature(params)) @ chain_rule).reshape(flat.shape)
        return Expansion(
            jnp.where(inside, log_prior + log_likelihood, -jnp.inf)[None],
            (prior_gradient + gradient.ravel() @ flat)[None],
            (flat.T @ pulled + _LEAST_CURVATURE * jnp.eye(len(free)))[None],
        )

    def draw_parameters(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        """By Fisher scoring, given the path. The jumps of a default run move them with the path summed out."""
        current = jnp.nan_to_num(flatten(self._own, state.params), neginf=-10)  # a user's start may hold zeros
        free, accepted = newton_step(key, lambda free: self._expand(state, free[0]), current[None], _SHORTENED)
        drawn = unflatten(self._own, free[0])[0]
        return state.having(
            **{name: jnp.where(accepted > 0, drawn[name], state.params[name]) for name in drawn}
        ), accepted

    def blocks(self) -> tuple[Block, ...]:
        moves = any(variable.support.size for variable in self._own.values())
        return (Block("variance equation", self.draw_parameters, tuple(self._own)),) if moves else ()

    @property
    def cuts_prior(self) -> bool:
        return True

    def admissible(self, params: Params) -> Bool[Array, ""]:
        return jnp.all(persistence(params) <= MOST_PERSISTENCE)

    def draw_start(self, key: Key) -> Params:
        """The weights leave so much room that the regimes stay stationary however those are then sorted."""
        keys = random.split(key, len(self._own))
        u = {name: random.uniform(own, self._own[name].shape) for name, own in zip(self._own, keys, strict=True)}
        lows = {name: prior.low for name, prior in self.weights.items()}
        above = {
            name: (prior.high - prior.low) * (_STARTS[name][0] + np.ptp(_STARTS[name]).item() * u[name])
            for name, prior in self.weights.items()
        }
        room, needed = MOST_PERSISTENCE - persistence(lows), persistence(jax.tree.map(jnp.max, above))
        start = {name: lows[name] + jnp.minimum(1, 0.99 * room / needed) * above[name] for name in lows}
        start |= {name: 0.1 * random.normal_quantile(u[name]) for name in self.mean.names}
        return start | {"variance": jnp.exp(random.normal_quantile(u["variance"]) - 0.3)}

    def derive(self, user: Params) -> Params:
        return {"omega": _omega(user)}

    def from_given(self, user: Params, argument: str) -> Params:
        if (total := persistence(user)).max() >= 1:
            raise InputError(
                f"{argument} has alpha + gamma / 2 + beta = {total.max():g}, so a regime is not stationary and "
                "its variance has no long-run level to start from: keep that sum below one."
            )
        if "omega" not in user:
            return user
        variance = user["omega"] / (1 - total)
        variable = self.variables["variance"]
        kept_values = variable.repeated(variable.own(variance[..., : variable.shape[0]]))
        if not np.allclose(variance, kept_values, atol=0):
            raise InputError(f"{argument}['omega'] makes the long-run 'variance' switch: give 'variance' in its place.")
        return user | {"variance": kept_values}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingGARCH(Model):
    """y_t = c_s + Σ_l φ_l y_{t−l} + √h_{s,t} z_t, with s = s_t.

    Every regime k updates its own variance at every date, from its own error e at the date before:

        h_{k,t} = ω_k + (α_k + γ_k 1{e < 0}) e² + β_k h_{k,t−1}

    The variables are `intercept`, `ar`, `alpha`, `gamma`, `beta` and the long-run `variance`, ω / (1 − α − γ/2 − β).
    A fit also has `omega`, and parameters may give that in place of `variance`. Each h starts from its long-run level
    at the first error, which is not scored. The errors z have a variance of one, whatever their law. Those are
    MSGARCH's conventions. See `Model` for the common arguments.

    Args:
        asymmetric: Whether there is a γ, as in Glosten, Jagannathan and Runkle.
        intercept: Whether there is one.
        lags: 0, an order p for lags 1 to p, or a list. The coefficients are common to the regimes.
        switching: By default the whole variance equation. "intercept", "df" and "outlier_chance" can switch too.
    """

    asymmetric: bool = False
    intercept: bool = True
    lags: int | Sequence[int] = 0
    switching: Switching = None  # type: ignore[assignment]

    linear: ClassVar[bool] = False
    lag_variable: ClassVar[str | None] = "ar"
    dated_results: ClassVar[tuple[str, ...]] = ("volatility",)

    def __post_init__(self) -> None:
        self._set("asymmetric", flag("asymmetric", self.asymmetric))
        self._set("intercept", flag("intercept", self.intercept))
        self._set("lags", as_lags(self.lags))
        if self.switching is None:
            self._set("switching", self._variance_equation)
        super().__post_init__()
        whole_variables_only(self, *self.names)

    @property
    def _variance_equation(self) -> tuple[str, ...]:
        return present(variance=True, alpha=True, gamma=self.asymmetric, beta=True)

    @property
    def names(self) -> tuple[str, ...]:
        return (*present(intercept=self.intercept, ar=self.lags), *self._variance_equation)

    @property
    def switchable(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name != "ar")

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        return {"lag": lag_list(self.lags)}

    @property
    def observation_law(self) -> type[NormalErrors]:
        return _OF_UNIT_VARIANCE.get(self.errors, NormalErrors)

    @property
    def layout(self) -> Layout:
        given = max(lag_list(self.lags), default=0) + 1
        return Layout(skip=given, given=given, reach=None)

    def variables(self, data: Observations) -> dict[str, Variable]:
        rooms = {"alpha": room_for_alpha, "gamma": room_for_gamma, "beta": None}
        variables = {}
        for name in self.names:
            axis, size = self.axis(name)
            if name in rooms:
                upper = MOST_PERSISTENCE if name == "beta" else 1 / SHARES[name]
                variables[name] = Variable((axis,), Between((size,), 0.0, upper, closed=True), room=rooms[name])
            elif name == "ar":
                variables[name] = Variable((None, "lag"), Real((1, len(lag_list(self.lags)))))
            else:
                variables[name] = Variable((axis,), (Real if name == "intercept" else Above)((size,)))
        axis, size = max(map(self.axis, self._variance_equation), key=lambda own: bool(own[0]))
        return variables | {"omega": Variable((axis,), Above((size,)), role="derived", stands_for="variance")}

    def process_of(self, name: str) -> Process | None:
        """ω goes by the joint regimes, unless all that it is made of switch together."""
        if name != "omega":
            return super().process_of(name)
        owners = set(map(self.process_of, self._variance_equation)) - {None}
        return owners.pop() if len(owners) == 1 else None

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        fit = LeastSquares.on(data, lag_list(self.lags))
        level = (Centered if self.lags else Normal)(fit.y_center[0], WIDTH * fit.y_scale[0])
        weights = {name: Uniform(0, 1 / share) for name, share in SHARES.items()}
        return {"intercept": level, "ar": Normal(0, 1), "variance": fit.variance_prior, **weights}

    def check_data(self, data: Observations) -> None:
        LeastSquares.on(data, lag_list(self.lags)).check_noise(data.names)

    def equation(self, binding: Binding) -> GarchEquation:
        data, variables = binding.data, binding.variables
        _refuse_missing(data)
        refuse_gaps(binding, *SHARES)
        fit = LeastSquares.on(data, lag_list(self.lags))
        center = fit.y_center * self.intercept
        scale = np.hypot(fit.y_scale, fit.y_center - center)
        units = Units(
            scale={"intercept": np.full(self.axis("intercept")[1], scale[0]), "variance": scale**2},
            shift={"intercept": center},
            centers={"ar": center},
            summed=(("ar", (-1,)),) if self.lags else (),
            anchor="intercept",
        )
        stated = {name: self.priors[name] for name in SHARES if name in variables}
        for name, prior in stated.items():
            require(name, prior, Uniform, Normal)
        weights = tuple(IndependentPrior.bind(name, variables[name], prior) for name, prior in stated.items())
        if persistence({prior.name: prior.low for prior in weights}) >= MOST_PERSISTENCE:
            raise InputError("The priors leave alpha + gamma / 2 + beta no values below one: lower their bounds.")
        assert isinstance(binding.observation, NormalErrors)
        return GarchEquation(
            **binding.fields(units, center, scale),
            lags=lag_list(self.lags),
            mean=Coefficients.bind(("intercept", "ar"), variables, self.priors, units),
            variances=Variances.bind(binding, scale[0] ** 2),
            other_priors=weights,
            errors=binding.observation,
        )


def _refuse_missing(data: Observations) -> None:
    missing = np.isnan(data.y[: data.sample_length, 0])
    if missing.any() and not missing.all():
        raise InputError(
            f"SwitchingGARCH cannot be combined with missing values, as at {dates.label(data.index[missing][0])}: "
            "every later variance would depend on them. If markets were closed, drop those dates with y.dropna()."
        )
