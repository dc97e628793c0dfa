"""The public names, which the reference describes and whose examples the tests run."""

import inspect

import jaxms
from jaxms.report.plots import Plots
from jaxms.spec import Spec

_ALTERNATIVE_CONSTRUCTORS = {"jaxms.Markov": ["change_points", "learned"]}
_INTERNAL = {"jaxms.Fit.run", "jaxms.Update.data", "jaxms.Simulation.observations"}


def public_objects():
    """Each function and class by its full name. Those of a public module stand in its place."""
    found = {"jaxms.report.plots.Plots": Plots}
    for name in jaxms.__all__:
        own = getattr(jaxms, name)
        if inspect.ismodule(own):
            found |= {f"jaxms.{name}.{inner}": getattr(own, inner) for inner in own.__all__}
        else:
            found[f"jaxms.{name}"] = own
    return found


def is_result(name, own):
    """Whether it is a class that only jaxms makes, so that its methods matter and its arguments do not."""
    return inspect.isclass(own) and not issubclass(own, Spec | Exception) and not name.startswith("jaxms.contract")


def public_members(name, own):
    """The properties of a class and then its methods, each in the order of the source."""
    if not is_result(name, own) or issubclass(own, tuple):
        return _ALTERNATIVE_CONSTRUCTORS.get(name, [])
    members = [
        member
        for base in [*own.__mro__[1:], own]
        if base.__module__.startswith("jaxms")
        for member, value in vars(base).items()
        if hasattr(value, "__get__") and not member.startswith("_") and f"{name}.{member}" not in _INTERNAL
    ]
    return sorted(members, key=lambda member: inspect.isfunction(getattr(own, member)))
