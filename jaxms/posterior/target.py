"""A model bound to data: the posterior that samplers, optimisers and forecasts all work on."""

from collections.abc import Mapping
from typing import Self, TypeVar

import numpy as np

from jaxms.backend.trees import Array, Params, Pytree, static
from jaxms.parameters.ordering import Ordering
from jaxms.parameters.restrictions import coordinates
from jaxms.parameters.variables import Variable, with_fixed_values
from jaxms.posterior.equation import Equation
from jaxms.posterior.joint_prior import JointPrior
from jaxms.posterior.likelihood import Likelihood
from jaxms.posterior.observation import ObservationLaw
from jaxms.posterior.options.base import Contribution, Option
from jaxms.transitions import BoundTransitions

Kind = TypeVar("Kind", bound=Option)


class Target(Pytree):
    """It holds the parts and names the variables. Its `prior` and its `likelihood` give the densities.

    Values are internal: in the equation's units, with hidden axes. `to_user` and `to_internal` convert.
    """

    equation: Equation
    observation: ObservationLaw
    transitions: BoundTransitions
    ordering: Ordering
    options: tuple[Option, ...]
    memory: int = static()  # of the filter behind likelihoods and probabilities
    path_memory: int = static()  # of the filter that paths are drawn or proposed from

    @property
    def prior(self) -> JointPrior:
        return JointPrior(self)

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self)

    def tempered(self, power: float) -> Self:
        """prior × p(path) × p(y | path)^power. Any density of the opening observations stays whole."""
        return self.replace(equation=self.equation.replace(power=np.full_like(self.equation.power, power)))

    @property
    def contributions(self) -> tuple[Contribution, ...]:
        return (self.observation, *self.options)

    def option(self, kind: type[Kind]) -> Kind | None:
        return next((option for option in self.options if isinstance(option, kind)), None)

    def without(self, kind: type[Option]) -> Self:
        return self.replace(options=tuple(option for option in self.options if not isinstance(option, kind)))

    def completed(self, params: Params) -> Equation:
        """The equation on the data that the latent variables complete."""
        equation = self.equation
        for part in self.contributions:
            equation = part.complete(equation, params)
        return equation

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
    def corrected(self) -> bool:
        """Whether a path from the filter is only a proposal."""
        return self.prior.restricts_paths or not self.exact_filter

    @property
    def summable(self) -> bool:
        """Whether the likelihood needs no unobserved data besides the regimes."""
        return all(variable.summed_out for variable in self.latent.values())

    @property
    def variables(self) -> dict[str, Variable]:
        variables = {**self.equation.variables, **self.transitions.variables}
        for part in self.contributions:
            variables |= part.variables
        return variables

    @property
    def parameters(self) -> dict[str, Variable]:
        """Their supports leave out any fixed elements."""
        own = {name: variable for name, variable in self.variables.items() if variable.role == "parameter"}
        return coordinates(own, self.equation.units)

    @property
    def latent(self) -> dict[str, Variable]:
        return {name: variable for name, variable in self.variables.items() if variable.role == "latent"}

    @property
    def free_size(self) -> int:
        """The number of free coordinates of the parameters."""
        return sum(variable.support.size for variable in self.parameters.values())

    def _of_the_equation(self, values: Mapping[str, Array]) -> Params:
        own = (name for name, variable in self.equation.variables.items() if not variable.derived)
        return {name: values[name] for name in own if name in values}

    def to_user(self, params: Params) -> Params:
        """Takes NumPy or JAX arrays, with any leading axes."""
        user = with_fixed_values(self.equation.variables, self.equation.units.to_user(self._of_the_equation(params)))
        user |= self.equation.derive(user) | self.transitions.to_user(params)
        for part in self.contributions:
            user |= part.to_user(params)
        return {name: variable.show(user[name]) for name, variable in self.variables.items() if name in user}

    def to_internal(self, user: Mapping[str, Array]) -> Params:
        user = {name: variable.unshow(user[name]) for name, variable in self.variables.items() if name in user}
        params = self.equation.units.to_internal(self._of_the_equation(user))
        params |= self.transitions.to_internal(user)
        for part in self.contributions:
            params |= part.to_internal(user)
        return params
