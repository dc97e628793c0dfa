"""What binding a model does for priors on single terms and for fixed values."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxms.backend.compiling import compiled
from jaxms.backend.trees import Array, Key
from jaxms.errors import InputError
from jaxms.inputs.observations import Observations
from jaxms.numerics.supports import Real, Stationary
from jaxms.parameters import terms
from jaxms.parameters.bound_priors import IndependentPrior
from jaxms.parameters.priors import Fixed, Normal
from jaxms.parameters.restrictions import base_support, restricted
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Equation
from jaxms.posterior.model import Model
from jaxms.posterior.target import Target


def with_whole_priors(
    model: Model, variables: Mapping[str, Variable], data: Observations
) -> tuple[Model, dict[str, Variable]]:
    """The model as its family sees it: with one prior for each variable, which has no say on its fixed elements."""
    priors, variables = {}, dict(variables)
    for name, whole in model.priors.items():
        if name not in variables:
            continue
        own, variable = model.priors_on(name), variables[name]
        if not isinstance(whole, Fixed):
            del own[name]
        elif isinstance(base_support(variable), Real | Stationary):
            whole = Normal(0, 1)
        else:
            whole = model.observation_law.default_priors.get(name) or model.default_priors(data)[name]
        if own:
            whole, fixed = terms.joined(name, whole, own, variable, model.axes_of(variable, data))
            variables[name] = restricted(name, variable, fixed)
        priors[name] = whole
    return model if priors == dict(model.priors) else model.replace(priors=priors), variables


def require_heeded(model: Model, equation: Equation) -> None:
    """Blocks and priors that know nothing of fixed values would move them."""
    for name in (name for name, variable in equation.variables.items() if variable.fixed):
        if name in model.observation_law.default_priors:
            heeded = name in model.observation_law.can_fix
        else:
            by_default = not any(name in block.updates for block in equation.blocks())
            heeded = equation.heeds_fixed or (by_default and isinstance(equation.prior_of(name), IndependentPrior))
        if not heeded:
            raise InputError(f"{type(model).__name__} cannot hold {name!r} fixed: give it a tight prior instead.")


def _has_a_start(target: Target, key: Key) -> Array:
    return target.prior.allowed(target.prior.draw_start(key))


def require_room(target: Target) -> None:
    """Refuses fixed values that leave nothing to estimate, or the other parameters no allowed values."""
    if not target.free_size:
        raise InputError("Every parameter is fixed, so there is nothing to estimate: use jaxms.log_likelihood.")
    if target.prior.fixing_can_exclude:
        with jax.enable_x64(True):
            found = compiled(_has_a_start, once=True)(target, np.zeros(2, np.uint32))
        if not found:
            raise InputError(
                "The fixed values seem to leave the model no parameters that are stationary and keep the order of "
                "the regimes: change those values or order_by. SwitchingRegression allows a unit root."
            )
