"""A model bound to data: the posterior that samplers, optimisers and forecasts all work on."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.hmm.recursions import Moves, histories, log_filter
from jaxms.models import student
from jaxms.models.collapsed import OneStep, collapsed_filter
from jaxms.models.equation import Equation
from jaxms.models.gaps import Gaps
from jaxms.models.local import PathContext, visits_all
from jaxms.numerics import random
from jaxms.numerics.supports import Real
from jaxms.numerics.trees import Array, Key, Params, Pytree, static
from jaxms.parameters.ordering import Ordering, inverse
from jaxms.parameters.variables import Variable, permute
from jaxms.transitions import Law


class Target(Pytree):
    """Parameters are internal: in the equation's units, with hidden axes. `to_user` and `to_internal` convert."""

    equation: Equation
    law: Law
    ordering: Ordering
    tails: student.Tails | None
    gaps: Gaps | None
    known: Int[Array, "N"] | None  # −1 where the regime is not known
    visit_all: bool = static()
    memory: int = static()  # of the filter behind likelihoods and probabilities
    path_memory: int = static()  # of the filter that paths are drawn or proposed from

    @property
    def regimes(self) -> int:
        return self.equation.regimes

    @property
    def dates(self) -> int:
        return self.equation.scored.shape[-1]

    @property
    def exact_filter(self) -> bool:
        return self.memory == self.equation.layout.memory

    @property
    def corrected(self) -> bool:
        """Whether a path from the filter is only a proposal."""
        return self.visit_all or not self.exact_filter

    @property
    def variables(self) -> dict[str, Variable]:
        """All that a posterior reports."""
        missing = {} if self.gaps is None else {"missing": Variable(("gap",), Real(self.gaps.rows.shape[-1:]))}
        return {**self.equation.variables, **self.law.variables, **missing}

    def free_variables(self, *, missing: bool = False) -> dict[str, Variable]:
        """The variables that the likelihood depends on, with or without the missing values among them."""
        missing = missing and self.gaps is not None and not self.gaps.ignorable
        return {name: v for name, v in self.variables.items() if not v.derived and (missing or name != "missing")}

    def to_user(self, params: Params) -> Params:
        """Takes NumPy or JAX arrays, with any leading axes."""
        user = self.equation.units.to_user({name: params[name] for name in self.equation.variables}) | self.law.to_user(
            params
        )
        if self.gaps is not None and "missing" in params:
            user["missing"] = self.gaps.shift + self.gaps.scale * params["missing"]
        return {name: variable.show(user[name]) for name, variable in self.variables.items() if name in user}

    def to_internal(self, user: Mapping[str, Array]) -> Params:
        user = {name: variable.unshow(user[name]) for name, variable in self.variables.items() if name in user}
        params = self.equation.units.to_internal(
            {name: user[name] for name in self.equation.variables}
        ) | self.law.to_internal(user)
        if self.gaps is not None and "missing" in user:
            params["missing"] = (user["missing"] - self.gaps.shift) / self.gaps.scale
        return params

    def completed(self, params: Params) -> Equation:
        """The equation, with the missing values of `params` in its data."""
        return self.equation if self.gaps is None else self.gaps.fill(self.equation, params)

    def log_jacobian(self) -> Float[Array, ""]:
        """What to add to a log density of the standardised observations to have it in the user's units."""
        layout, logs = self.equation.layout, jnp.log(self.equation.y_scale)
        rows = jnp.sum(self.equation.scored) + layout.opening * layout.given
        imputed = 0.0 if self.gaps is None or self.gaps.ignorable else jnp.sum(jnp.log(self.gaps.scale))
        return imputed - rows * jnp.sum(logs)

    def log_allowed(self) -> Float[Array, "N K"]:
        if self.known is None:
            return jnp.zeros((self.dates, self.regimes))
        return jnp.where((self.known[:, None] < 0) | (self.known[:, None] == np.arange(self.regimes)), 0.0, -jnp.inf)

    def _log_extra(self, equation: Equation, params: Params) -> Float[Array, "N K"]:
        extra = self.log_allowed()
        return extra.at[0].add(equation.opening_log_density(params)) if equation.layout.opening else extra

    def one_step(self, params: Params, moves: Moves, memory: int) -> OneStep:
        equation = self.completed(params)
        return collapsed_filter(equation, params, moves, self._log_extra(equation, params), memory)

    def log_densities(self, params: Params, moves: Moves, memory: int) -> Float[Array, "N S"]:
        """Of each date under each history of regimes. They are exact if `memory` is the equation's."""
        if memory != self.equation.layout.memory:
            return self.one_step(params, moves, memory).log_densities
        equation, now = self.completed(params), histories(self.regimes, memory)[:, 0]
        own = student.log_density(equation.distances(params), equation.y.shape[1], params, now)
        own = jnp.where(equation.scored[:, None], own, 0)
        if self.known is None and not equation.layout.opening:
            return own
        return own + jnp.repeat(self._log_extra(equation, params), self.regimes**memory, axis=1)

    def log_densities_along(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        """The exact log density of each date's observation given a whole path."""
        equation = self.completed(params)
        own = student.log_density(equation.distances_along(params, path), equation.y.shape[1], params, path)
        own = jnp.where(equation.scored, own, 0)
        return own.at[0].add(equation.opening_log_density(params)[path[0]]) if equation.layout.opening else own

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        """Of the standardised data and any known regimes, with the others summed out. Differentiable."""
        moves = self.law.moves(params)
        return jnp.sum(log_filter(self.log_densities(params, moves, self.memory), moves)[1])

    def path_context(self, params: Params) -> PathContext:
        return PathContext(self.law.moves(params), self.log_allowed(), self.equation.scored if self.visit_all else None)

    def path_allowed(self, path: Int[Array, "N"]) -> Bool[Array, ""]:
        return visits_all(path, self.equation.scored, self.regimes) if self.visit_all else jnp.asarray(True)

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """Whether the values are inside the region that the prior is cut to, leaving the order aside."""
        inside = jnp.asarray(self.equation.admissible(params))
        return inside if self.tails is None else inside & jnp.all(params["df"] > student.LEAST_DF)

    def allowed(self, params: Params) -> Bool[Array, ""]:
        return self.admissible(params) & self.ordering.holds(self.equation.units, params)

    def log_prior(self, params: Params) -> Float[Array, ""]:
        """The log density of `draw_prior` where it is `allowed`, and −inf elsewhere."""
        value = self.equation.log_prior(params) + self.law.log_prior(params)
        value = value + (0.0 if self.tails is None else self.tails.log_prior(params["df"]))
        return jnp.where(self.allowed(params), value + self.ordering.relabels * math.lgamma(self.regimes + 1), -jnp.inf)

    def draw_prior(self, key: Key) -> Params:
        """From the prior before it is cut: keep only the draws that are `allowed`."""
        keys = random.split(key, 3)
        params = self.equation.draw_prior(keys[0]) | (
            {} if self.tails is None else {"df": self.tails.draw_prior(keys[1])}
        )
        return (self.sorted(params) if self.ordering.relabels else params) | self.law.draw_prior(keys[2])

    def draw_start(self, key: Key) -> Params:
        keys = random.split(key, 3)
        params = self.equation.draw_start(keys[0]) | (
            {} if self.tails is None else {"df": self.tails.draw_start(keys[1])}
        )
        params = (
            self.ordering.impose(self.equation.units, self.equation.variables, params) if self.regimes > 1 else params
        )
        return (
            params
            | self.law.draw_start(keys[2])
            | ({} if self.gaps is None else {"missing": jnp.asarray(self.gaps.start)})
        )

    def sorted(self, params: Params) -> Params:
        """With the regimes relabelled by the first term of the order."""
        return permute(self.variables, params, inverse(self.ordering.ranks(self.equation.units, params)))
