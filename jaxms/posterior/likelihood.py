"""The densities of a target's observations, in the equation's units."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.trees import Array, Params
from jaxms.hmm.aged import AnyMoves
from jaxms.hmm.densities import Densities
from jaxms.hmm.recursions import histories
from jaxms.parameters.variables import Variable
from jaxms.posterior.collapsed import OneStep, collapsed_filter
from jaxms.posterior.equation import Equation
from jaxms.posterior.observation.normal import NormalErrors

if TYPE_CHECKING:
    from jaxms.posterior.target import Target


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Each date's density is raised to the equation's `power`. Known regimes count as data."""

    target: "Target"

    @property
    def variables(self) -> dict[str, Variable]:
        """Those that it depends on: the parameters, and any latent variables that are not summed out."""
        latent = {name: variable for name, variable in self.target.latent.items() if not variable.summed_out}
        return self.target.parameters | latent

    def log_jacobian(self) -> Float[Array, ""]:
        """What to add to a log density of the standardised observations to have it in the user's units."""
        equation = self.target.equation
        rows = jnp.sum(equation.scored) + equation.layout.opening_rows
        imputed = sum(part.log_jacobian() for part in self.target.contributions)
        return imputed - rows * jnp.sum(jnp.log(equation.y_scale))

    def log_marginal(self, params: Params) -> Float[Array, ""]:
        """With the regimes summed out. Differentiable."""
        moves = self.target.transitions.moves(params)
        return moves.log_likelihood(self.log_densities(params, moves, self.target.memory))

    def log_densities_along(self, params: Params, path: Int[Array, "N"]) -> Float[Array, "N"]:
        """The exact log density of each date's observation given a whole path."""
        equation = self.target.completed(params)
        own = self.target.observation.log_densities_along(equation, params, path)
        own = jnp.where(equation.scored, equation.power * own, 0)
        return own.at[0].add(equation.opening_log_density(params)[path[0]]) if equation.layout.opening else own

    def log_densities(self, params: Params, moves: AnyMoves, memory: int) -> Float[Array, "N S"]:
        """Of each date under each history of regimes. They are exact if `memory` is the equation's."""
        target = self.target
        if memory != target.equation.layout.memory:
            return self.one_step(params, moves, memory).log_densities
        equation, now = target.completed(params), histories(target.regimes, memory)[:, 0]
        return self._with_extra(equation, params, target.observation.log_densities(equation, params, now))

    def path_densities(self, params: Params, moves: AnyMoves) -> Densities:
        """Those that paths are drawn from. Where paths are only proposed, they are always a table."""
        target = self.target
        memory, observation = target.path_memory, target.observation

        def filtered() -> Array:
            return self.log_densities(params, moves, memory)

        def rough() -> Array:
            equation, now = target.completed(params), histories(target.regimes, memory)[:, 0]
            distances = equation.rough_distances(params, memory)
            if distances is None or not isinstance(observation, NormalErrors):
                return filtered()
            own = observation.at_distance(params, now, distances, equation.y.shape[1])
            return self._with_extra(equation, params, own)

        if not target.exact_filter:
            return by_platform(cpu=filtered, gpu=rough)
        equation = target.completed(params)
        if target.corrected or (factored := equation.factored_densities(params)) is None:
            return filtered()
        return factored.replace(level=factored.level + self._log_extra(equation, params))

    def one_step(self, params: Params, moves: AnyMoves, memory: int, *, with_carries: bool = False) -> OneStep:
        equation = self.target.completed(params)
        log_extra = self._log_extra(equation, params)
        observation = self.target.observation
        return collapsed_filter(equation, observation, params, moves.markov(), log_extra, memory, with_carries)

    def _log_extra(self, equation: Equation, params: Params) -> Float[Array, "N K"]:
        extra = self.target.prior.log_allowed()
        return extra.at[0].add(equation.opening_log_density(params)) if equation.layout.opening else extra

    def _with_extra(self, equation: Equation, params: Params, own: Float[Array, "N S"]) -> Float[Array, "N S"]:
        own = jnp.where(equation.scored[:, None], equation.power * own, 0)
        if not self.target.prior.date_restrictions() and not equation.layout.opening:
            return own
        return own + jnp.repeat(self._log_extra(equation, params), own.shape[1] // self.target.regimes, axis=1)
