"""All that a family of your own is written with. docs/reference/contract.md says what each part must do."""

from jaxms.backend.trees import static
from jaxms.inputs.functions import jax_key
from jaxms.inputs.observations import Observations
from jaxms.numerics.supports import Above, Between, Real
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Equation, Layout, Stepper, by_regime
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.observation import ObservationLaw

__all__ = [
    "Above",
    "Between",
    "Binding",
    "Block",
    "Equation",
    "Layout",
    "Model",
    "ObservationLaw",
    "Observations",
    "Real",
    "State",
    "Stepper",
    "Units",
    "Variable",
    "by_regime",
    "jax_key",
    "static",
]
