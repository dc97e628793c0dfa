"""A mean and a GARCH variance for each regime, all of which run on every date."""

import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError
from jaxms.families.parts.garch_forms import MOST_PERSISTENCE, WEIGHTS, Form
from jaxms.families.parts.garch_scoring import draw_parameters, table_of
from jaxms.families.parts.least_squares import lagged
from jaxms.families.parts.variances import Variances
from jaxms.numerics import linalg, random
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.restrictions import coordinates
from jaxms.parameters.state import Block
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Distances, Equation, Stepper
from jaxms.posterior.observation.unit import UnitErrors


class GarchEquation(Equation):
    """Row 0 of the errors belongs to the observation before the first date, which starts the variances."""

    form: type[Form] = static()
    lags: tuple[int, ...] = static()
    exog: Float[Array, "rows X"]
    mean: Coefficients
    variances: Variances
    law: UnitErrors

    heeds_power: ClassVar[bool] = True
    heeds_fixed: ClassVar[bool] = True

    @property
    def moved(self) -> dict[str, Variable]:
        """The variables of its block: the mean's first, and last any of the errors' law that have no block there."""
        alone = self.law.symmetric and not self.form.reads_the_errors_law
        others = ("omega", *(self.law.default_priors if alone else ()))
        return coordinates({name: own for name, own in self.variables.items() if name not in others}, self.units)

    def recursion(self, params: Params) -> Form:
        return self.form.of(params, self.law, self.regimes)

    def _regressors(self, earlier: Float[Array, "... L"], exog: Float[Array, "... X"]) -> Float[Array, "... m"]:
        constant = jnp.ones((*earlier.shape[:-1], int("intercept" in self.variables)))
        return jnp.concatenate([constant, earlier, exog], axis=-1)

    def design(self) -> Float[Array, "rows m"]:
        return self._regressors(lagged(jnp.asarray(self.y[:, 0]), self.lags)[self.layout.skip - 1 :], self.exog)

    def errors(self, params: Params) -> Float[Array, "rows #K"]:
        return self.y[self.layout.skip - 1 :] - linalg.product(self.design(), table_of(params, self.mean.names).T)

    @property
    def since_start(self) -> Int[Array, "N"] | None:
        """Dates since the variances last started, if they start more than once."""
        skip = self.layout.skip
        return None if self.position is None else jnp.maximum(jnp.asarray(self.position)[skip:] - skip, 0)

    def standardized(
        self, params: Params, path: Int[Array, "N"] | None = None
    ) -> tuple[Float[Array, "N *regimes"], Float[Array, "N *regimes"]]:
        """The errors over their sds, and the logs of those: along a path, or else for every regime."""
        errors = self.errors(params)
        errors, states = errors[1:], self.recursion(params).states(errors[:-1], self.since_start)
        if path is not None:
            errors, states = pick(errors.T, path), pick(states.T, path)
        return errors * self.form.inverse_sd(states), self.form.log_sd(states)

    def distances_along(self, params: Params, path: Int[Array, "N"] | None) -> Distances:
        z, log_sd = self.standardized(params, path)
        return Distances(z**2, log_sd)

    def distances(self, params: Params) -> Distances:
        return self.distances_along(params, None)

    def stepper(self, params: Params) -> Stepper:
        coefficients, recursion = table_of(params, self.mean.names), self.recursion(params)
        places, since_start, last = np.array(self.lags, int) - 1, self.since_start, len(self.scored) - 1

        def means(recent: Float[Array, "p"], date: Int[Array, ""] | int) -> Float[Array, "#K"]:
            exog = jnp.asarray(self.exog)[jnp.minimum(date, last) + 1] if self.exog.shape[1] else jnp.zeros(0)
            return linalg.apply(coefficients, self._regressors(recent[places], exog))

        def predict(carry: tuple[Array, Array], regime: Array, date: Array) -> tuple[Array, Array]:
            states, recent = carry
            return pick(means(recent, date), regime)[None], 1 / self.form.inverse_sd(pick(states, regime)).reshape(1, 1)

        def advance(carry: tuple[Array, Array], regime: Array, date: Array, y: Array) -> tuple[Array, Array]:
            states, recent = carry
            if since_start is not None:
                states = jnp.where(since_start[jnp.minimum(date + 1, last)] == 0, recursion.start, states)
            return recursion.following(states, y - means(recent, date)), jnp.concatenate([y, recent])[:-1]

        y, order = jnp.asarray(self.y), self.layout.skip - 1
        return Stepper(advance((recursion.start, y[:order, 0][::-1]), 0, -1, y[order]), predict, advance)

    def blocks(self) -> tuple[Block, ...]:
        moves = any(variable.support.size for variable in self.moved.values())
        step = functools.partial(draw_parameters, self)
        return (Block("variance equation", step, tuple(self.moved)),) if moves else ()

    @property
    def cuts_prior(self) -> bool:
        return True

    def admissible(self, params: Params) -> Bool[Array, ""]:
        return jnp.all(self.form.persistence(params) <= MOST_PERSISTENCE)

    def draw_start(self, key: Key) -> Params:
        priors = {name: self.prior_of(name) for name in WEIGHTS if name in self.variables}
        names = (*self.mean.names, "variance", *priors)
        keys = dict(zip(names, random.split(key, len(names)), strict=True))
        u = {name: random.uniform(keys[name], self.variables[name].shape) for name in names}
        mean = self.mean.unpack(0.1 * random.normal_quantile(self.mean.pack(u)))
        variance = jnp.exp(random.normal_quantile(u["variance"]) - 0.3)
        return mean | {"variance": variance} | self.form.start_weights(priors, u)

    def derive(self, user: Params) -> Params:
        return {"omega": self.form.omega_of(user)}

    def from_given(self, user: Params, argument: str) -> Params:
        if (total := self.form.persistence(user)).max() >= 1:
            raise InputError(
                f"{argument} has alpha + gamma / 2 + beta = {total.max():g}, so a regime is not stationary and "
                "its variance has no long-run level to start from: keep that sum below one."
            )
        if "omega" not in user:
            return user
        variance, variable = self.form.variance_of(user), self.variables["variance"]
        kept_values = variable.repeated(variable.own(variance[..., : variable.shape[0]]))
        if not np.allclose(variance, kept_values, atol=0):
            raise InputError(f"{argument}['omega'] makes the long-run 'variance' switch: give 'variance' in its place.")
        return user | {"variance": kept_values}
