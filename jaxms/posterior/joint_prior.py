"""The prior of a whole target: of its parameters, and of its paths."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array, Key, Params
from jaxms.numerics import random
from jaxms.numerics.supports import Between
from jaxms.parameters.bound_priors import BoundPrior, all_hold, drawn_together
from jaxms.parameters.ordering import inverse
from jaxms.parameters.restrictions import base_support
from jaxms.parameters.variables import flatten, permute, pinned, unflatten
from jaxms.posterior.equation import Equation
from jaxms.posterior.local import PathContext
from jaxms.posterior.options.base import Contribution

if TYPE_CHECKING:
    from jaxms.posterior.target import Target

_ATTEMPTS, _LONGEST_STEP, _SHORTEST_SHARE = 5000, 10.0, 0.003  # of the search for a start, in free coordinates


@dataclasses.dataclass(frozen=True)
class JointPrior:
    """The product of the parts' priors, cut to the values and the paths that are allowed."""

    target: "Target"

    @property
    def _parts(self) -> tuple[Equation | Contribution, ...]:
        return (self.target.equation, *self.target.contributions)

    @property
    def factors(self) -> tuple[BoundPrior, ...]:
        """All but that of the transitions."""
        return tuple(prior for part in self._parts for prior in part.priors)

    @property
    def is_cut(self) -> bool:
        """Whether some of the values from `draw`, or their paths, are not allowed."""
        ordering = self.target.ordering
        ordered = bool(ordering.terms) and not ordering.relabels
        bounded = self.target.equation.cuts_prior or any(prior.is_cut for prior in self.factors)
        return ordered or bounded or self.restricts_paths

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """Whether the values are inside the region that the prior is cut to, leaving the order aside."""
        return self.target.equation.admissible(params) & all_hold(prior.admissible(params) for prior in self.factors)

    def allowed(self, params: Params) -> Bool[Array, ""]:
        return self.admissible(params) & self.target.ordering.holds(self.target.equation.units, params)

    def log_uncut(self, params: Params) -> Float[Array, ""]:
        return self.target.transitions.log_prior(params) + sum(prior.log_density(params) for prior in self.factors)

    def log_density(self, params: Params) -> Float[Array, ""]:
        """That of `draw` where the values are `allowed`, and −inf elsewhere."""
        value, ordering = self.log_uncut(params), self.target.ordering
        if ordering.relabels:  # sorting folds K! copies of the prior into one
            value = value + sum(math.lgamma(term.process.size + 1) for term in ordering.terms)
        return jnp.where(self.allowed(params), value, -jnp.inf)

    def _tied(self, params: Params) -> Params:
        """Of values drawn for every joint regime, one is kept for each regime of the variable's own process."""
        variables = self.target.variables
        return self._pinned(
            {name: variables[name].repeated(variables[name].own(values)) for name, values in params.items()}
        )

    def _pinned(self, params: Params) -> Params:
        return pinned(self.target.variables, self.target.equation.units, params)

    def draw(self, key: Key) -> Params:
        """From the prior before it is cut: keep only the draws that are `allowed`."""
        first, second = random.split(key)
        params = self._tied(drawn_together(first, [prior.draw for prior in self.factors]))
        if self.target.ordering.relabels:
            params = self.sorted(params)
        return params | self.target.transitions.draw_prior(second)

    def draw_start(self, key: Key) -> Params:
        """Allowed values that are more dispersed than the posterior."""
        target, (first, second, third) = self.target, random.split(key, 3)
        own = drawn_together(first, [part.draw_start for part in self._parts])
        others = [prior.draw_start for prior in self.factors if not own.keys() >= set(prior.names)]
        params = self._tied(drawn_together(third, others) | own)
        if target.regimes > 1:
            params = self._pinned(target.ordering.impose(target.equation.units, target.equation.variables, params))
        if self.fixing_can_exclude:
            params = self._moved_inside(random.fold_in(key, 3), params)
        return params | target.transitions.draw_start(second)

    @property
    def fixing_can_exclude(self) -> bool:
        """Whether putting the fixed values in can take the others out of the order or the stable region."""
        fixed = {name for name, variable in self.target.variables.items() if variable.fixed}
        ordered = {term.name for term in self.target.ordering.terms}
        return bool(fixed & ordered or (fixed and self.target.equation.cuts_prior))

    def _moved_inside(self, key: Key, params: Params) -> Params:
        """Tries random steps in the variables that fixed values bear on. NaN if none of them is `allowed`."""
        variables, whole = self.target.parameters, self.target.variables
        start = flatten(variables, params | self.target.transitions.draw_start(key))
        bears = [bool(whole[name].fixed) or isinstance(base_support(whole[name]), Between) for name in variables]
        steps = np.repeat(bears, [variable.support.size for variable in variables.values()])

        def attempt(carry: tuple[Array, Params]) -> tuple[Array, Params]:
            first, second = random.split(random.fold_in(key, carry[0]))
            length = _LONGEST_STEP * _SHORTEST_SHARE ** random.uniform(first)
            moved = unflatten(variables, start + steps * length * random.normal(second, start.shape))[0]
            return carry[0] + 1, {name: moved.get(name, value) for name, value in params.items()}

        found = jax.lax.while_loop(
            lambda carry: ~self.allowed(carry[1]) & (carry[0] < _ATTEMPTS), attempt, (jnp.int32(0), params)
        )[1]
        return jax.tree.map(lambda values: jnp.where(self.allowed(found), values, jnp.nan), found)

    def sorted(self, params: Params) -> Params:
        """With the regimes relabelled by the first term of the order."""
        target = self.target
        return permute(target.variables, params, inverse(target.ordering.ranks(target.equation.units, params)))

    def date_restrictions(self) -> list[Float[Array, "N K"]]:
        return [term for part in self.target.contributions for term in part.log_allowed(self.target.regimes)]

    def log_allowed(self) -> Float[Array, "N K"]:
        """−inf where a regime is ruled out at a date, and zero elsewhere."""
        first, *others = self.date_restrictions() or [jnp.zeros((self.target.dates, self.target.regimes))]
        return sum(others, first)

    @property
    def restricts_paths(self) -> bool:
        """Whether `path_allowed` can refuse a path that the filter draws."""
        return any(part.restricts_paths for part in self.target.contributions)

    def path_allowed(self, path: Int[Array, "N"]) -> Bool[Array, ""]:
        return all_hold(part.path_allowed(path, self.target.equation) for part in self.target.contributions)

    def path_context(self, params: Params) -> PathContext:
        target = self.target
        visited = [dates for part in target.contributions for dates in part.must_visit(target.equation)]
        moves = target.transitions.moves(params).markov()
        return PathContext(moves, self.log_allowed(), target.transitions.present, next(iter(visited), None))
