"""A model bound to data: the posterior that samplers, optimisers and forecasts all work on."""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Self, TypeVar

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.trees import Array, Key, Params, Pytree, static
from jaxms.hmm import aged
from jaxms.hmm.recursions import histories
from jaxms.numerics import random
from jaxms.parameters.ordering import Ordering, inverse
from jaxms.parameters.variables import State, Variable, permute
from jaxms.posterior.collapsed import OneStep, collapsed_filter
from jaxms.posterior.equation import Equation
from jaxms.posterior.local import PathContext
from jaxms.posterior.observation import ObservationLaw
from jaxms.posterior.observation.normal import NormalErrors
from jaxms.posterior.options.base import Contribution, Option
from jaxms.transitions import Law

Kind = TypeVar("Kind", bound=Option)


class Target(Pytree):
    """Parameters are internal: in the equation's units, with hidden axes. `to_user` and `to_internal` convert."""

    equation: Equation
    observation: ObservationLaw
    law: Law
    ordering: Ordering
    options: tuple[Option, ...]
    memory: int = static()  # of the filter behind likelihoods and probabilities
    path_memory: int = static()  # of the filter that paths are drawn or proposed from

    @property
    def contributions(self) -> tuple[Contribution, ...]:
        return (self.observation, *self.options)

    def option(self, kind: type[Kind]) -> Kind | None:
        return next((option for option in self.options if isinstance(option, kind)), None)

    def without(self, kind: type[Option]) -> Self:
        return self.replace(options=tuple(option for option in self.options if not isinstance(option, kind)))

    @property
    def regimes(self) -> int:
        return self.equation.regimes

    @property
    def dates(self) -> int:
        return len(self.equation.scored)

    @property
    def exact_filter(self) -> bool:
        return self.memory == self.equation.layout.memory

    @property
    def sorts_freely(self) -> bool:
        """Whether the regimes can be sorted by any feature of theirs."""
        return self.ordering.relabels and self.ordering.terms[0].process.is_only

    @property
    def restricts_paths(self) -> bool:
        return any(part.restricts_paths for part in self.contributions)

    @property
    def corrected(self) -> bool:
        """Whether a path from the filter is only a proposal."""
        return self.restricts_paths or not self.exact_filter

    @property
    def summable(self) -> bool:
        """Whether the likelihood needs no unobserved data besides the regimes."""
        return all(part.summable for part in self.contributions)

    @property
    def cuts_prior(self) -> bool:
        """Whether some draws of `draw_prior`, or their paths, are not allowed."""
        ordered = bool(self.ordering.terms) and not self.ordering.relabels
        return ordered or self.equation.cuts_prior or any(part.cuts_prior for part in self.contributions)

    @property
    def variables(self) -> dict[str, Variable]:
        """All that a posterior reports."""
        variables = {**self.equation.variables, **self.law.variables}
        for part in self.contributions:
            variables |= part.variables
        return variables

    def free_variables(self, *, missing: bool = False) -> dict[str, Variable]:
        """The variables that the likelihood depends on, with or without the missing values among them."""
        variables = {**self.equation.variables, **self.law.variables}
        for part in self.contributions:
            if missing and not part.summable:
                variables |= part.variables
        return {name: variable for name, variable in variables.items() if not variable.derived}

    @property
    def free_size(self) -> int:
        """The number of free coordinates of the parameters."""
        return sum(variable.support.size for variable in self.free_variables().values())

    def _of_the_equation(self, values: Mapping[str, Array]) -> Params:
        return {name: values[name] for name, variable in self.equation.variables.items() if not variable.derived}

    def to_user(self, params: Params) -> Params:
        """Takes NumPy or JAX arrays, with any leading axes."""
        user = self.equation.units.to_user(self._of_the_equation(params))
        user |= self.equation.derive(user) | self.law.to_user(params)
        for part in self.contributions:
            user |= part.to_user(params)
        return {name: variable.show(user[name]) for name, variable in self.variables.items() if name in user}

    def to_internal(self, user: Mapping[str, Array]) -> Params:
        user = {name: variable.unshow(user[name]) for name, variable in self.variables.items() if name in user}
        params = self.equation.units.to_internal(self._of_the_equation(user))
        params |= self.law.to_internal(user)
        for part in self.contributions:
            params |= part.to_internal(user)
        return params

    def completed(self, params: Params) -> Equation:
        """The equation, with the missing values of `params` in its data."""
        equation = self.equation
        for part in self.contributions:
            equation = part.complete(equation, params)
        return equation

    def with_scratch(self, state: State) -> State:
        for part in self.contributions:
            state = part.with_scratch(state)
        return state

    def log_jacobian(self) -> Float[Array, ""]:
        """What to add to a log density of the standardised observations to have it in the user's units."""
        rows = jnp.sum(self.equation.scored) + self.equation.layout.opening_rows
        imputed = sum(part.log_jacobian() for part in self.contributions)
        return imputed - rows * jnp.sum(jnp.log(self.equation.y_scale))

    def _restrictions(self) -> list[Float[Array, "N K"]]:
        return [term for part in self.contributions for term in part.log_allowed(self.regimes)]

    def log_allowed(self) -> Float[Array, "N K"]:
        """−inf where a regime is ruled out at a date, and zero elsewhere."""
        return functools.reduce(operator.add, self._restrictions() or [jnp.zeros((self.dates, self.regimes))])

    def _log_extra(self, equation: Equation, params: Params) -> Float[Array, "N K"]:
        extra = self.log_allowed()
        return extra.at[0].add(equation.opening_log_density(params)) if equation.layout.opening else extra

    def one_step(self, params: Params, moves: aged.AnyMoves, memory: int, *, with_carries: bool = False) -> OneStep:
        equation = self.completed(params)
        log_extra = self._log_extra(equation, params)
        return collapsed_filter(equation, self.observation, params, moves.markov(), log_extra, memory, with_carries)

    def log_densities(self, params: Params, moves: aged.AnyMoves, memory: int) -> Float[Array, "N S"]:
        """Of each date under each history of regimes. They are exact if `memory` is the equation's."""
        if memory != self.equation.layout.memory:
            return self.one_step(params, moves, memory).log_densities
        equation, now = self.completed(params), histories(self.regimes, memory)[:, 0]
        return self._with_extra(equation, params, self.observation.log_densities(equation, params, now))

    def path_densities(self, params: Params, moves: aged.AnyMoves) -> Float[Array, "N S"]:
        """Those that paths are drawn from, or proposed from if the filter is not exact."""
        memory, observation = self.path_memory, self.observation

        def filtered() -> Array:
            return self.log_densities(params, moves, memory)

        def rough() -> Array:
            equation, now = self.completed(params), histories(self.regimes, memory)[:, 0]
            distances = equation.rough_distances(params, memory)
            if distances is None or not isinstance(observation, NormalErrors):
                return filtered()
            return self._with_extra(
                equation, params, observation.at_distance(params, now, distances, equation.y.shape[1])
            )

        return filtered() if self.exact_filter else by_platform(cpu=filtered, gpu=rough)

    def _with_extra(self, equation: Equation, params: Params, own: Float[Array, "N S"]) -> Float[Array, "N S"]:
        own = jnp.where(equation.scored[:, None], own, 0)
        if not self._restrictions() and not equation.layout.opening:
            return own
        return own + jnp.repeat(self._log_extra(equation, params), own.shape[1] // self.regimes, axis=1)

    def log_densities_along(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        """The exact log density of each date's observation given a whole path."""
        equation = self.completed(params)
        own = jnp.where(equation.scored, self.observation.log_densities_along(equation, params, path), 0)
        return own.at[0].add(equation.opening_log_density(params)[path[0]]) if equation.layout.opening else own

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        """Of the standardised data and any known regimes, with the others summed out. Differentiable."""
        moves = self.law.moves(params)
        return moves.log_likelihood(self.log_densities(params, moves, self.memory))

    def path_context(self, params: Params) -> PathContext:
        visited = [dates for part in self.contributions for dates in part.must_visit(self.equation)]
        return PathContext(
            self.law.moves(params).markov(), self.log_allowed(), self.law.present, next(iter(visited), None)
        )

    def path_allowed(self, path: Int[Array, "N"]) -> Bool[Array, ""]:
        verdicts = (part.path_allowed(path, self.equation) for part in self.contributions)
        return jnp.asarray(functools.reduce(operator.and_, verdicts))

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """Whether the values are inside the region that the prior is cut to, leaving the order aside."""
        verdicts = (part.admissible(params) for part in self.contributions)
        return functools.reduce(operator.and_, verdicts, jnp.asarray(self.equation.admissible(params)))

    def allowed(self, params: Params) -> Bool[Array, ""]:
        return self.admissible(params) & self.ordering.holds(self.equation.units, params)

    def log_prior(self, params: Params) -> Float[Array, ""]:
        """The log density of `draw_prior` where it is `allowed`, and −inf elsewhere."""
        value = self.equation.log_prior(params) + self.law.log_prior(params)
        value = value + sum(part.log_prior(params) for part in self.contributions)
        if self.ordering.relabels:  # sorting folds K! copies of the prior into one
            value = value + sum(math.lgamma(term.process.size + 1) for term in self.ordering.terms)
        return jnp.where(self.allowed(params), value, -jnp.inf)

    def _tied(self, params: Params) -> Params:
        """Of values drawn for every joint regime, one is kept for each regime of the variable's own process."""
        return {name: self.variables[name].repeated(self.variables[name].own(own)) for name, own in params.items()}

    def draw_prior(self, key: Key) -> Params:
        """From the prior before it is cut: keep only the draws that are `allowed`."""
        equation_key, observation_key, law_key, *option_keys = random.split(key, 3 + len(self.options))
        params = self._tied(self.equation.draw_prior(equation_key) | self.observation.draw_prior(observation_key))
        if self.ordering.relabels:
            params = self.sorted(params)
        for option, option_key in zip(self.options, option_keys, strict=True):
            params |= option.draw_prior(option_key)
        return params | self.law.draw_prior(law_key)

    def draw_start(self, key: Key) -> Params:
        equation_key, observation_key, law_key, *option_keys = random.split(key, 3 + len(self.options))
        params = self._tied(self.equation.draw_start(equation_key) | self.observation.draw_start(observation_key))
        if self.regimes > 1:
            params = self.ordering.impose(self.equation.units, self.equation.variables, params)
        for option, option_key in zip(self.options, option_keys, strict=True):
            params |= option.draw_start(option_key)
        return params | self.law.draw_start(law_key)

    def sorted(self, params: Params) -> Params:
        """With the regimes relabelled by the first term of the order."""
        return permute(self.variables, params, inverse(self.ordering.ranks(self.equation.units, params)))
