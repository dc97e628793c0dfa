"""What the models that hold a user's function share: their parameters are whatever the priors name."""

import dataclasses
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Int

from jaxms.backend.trees import Array, Params
from jaxms.errors import InputError, suggestion, whole_number
from jaxms.families.parts.covariances import Covariances
from jaxms.families.parts.linear import members, tied
from jaxms.inputs.functions import floats
from jaxms.inputs.labelled import Labelled
from jaxms.inputs.observations import Observations
from jaxms.numerics.supports import Covariance, Real, Support
from jaxms.parameters.bound_priors import BoundPrior
from jaxms.parameters.numpyro_priors import BoundNumPyroPrior, NumPyroPrior, as_prior
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.priors import Centered, Elementwise, Fixed, InverseWishart, Normal, Prior
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import by_regime
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.regime_structure import Switching
from jaxms.spec import FrozenMap

Labels = tuple[tuple[str, ...], ...]  # of each axis of one regime's value

# Results have dims and variables of these names.
_TAKEN = "chain draw sample replication time regime from_regime to_regime column season gap missing"
_OF_TRANSITIONS = r"(\w+_)?transition(_intercept|_beta|_covariate)?"


def of_regime(params: Params, names: Iterable[str], regime: Int[Array, ""] | int) -> Params:
    """The `p` that a user's function takes: one regime's value of each of these parameters."""
    return {name: by_regime(params[name], regime) for name in names}


@dataclasses.dataclass(frozen=True, kw_only=True)
class UserModel(Model):
    """A subclass holds `UserFunction`s, freezes them in `fitted_to`, and hands `bound_priors` to its equation.

    Args:
        priors: One for each parameter, from jaxms or NumPyro. It has the shape of one regime's value. A single regime
            or element gets its own as in "mean[0]".
        switching: By default all the parameters that are not fixed.
        shapes: For arrays whose prior is the same for each element, as in {"beta": 3}, {"A": (2, 2)} or, with
            labels, {"beta": ["price", "income"]}.
        multivariate: Whether y is a vector. It is anyway if the data have several columns.
    """

    switching: Switching = None  # type: ignore[assignment]
    shapes: Mapping[str, Any] | None = None
    multivariate: bool = False  # type: ignore[misc]

    scale_variable: ClassVar[str | None] = None
    has_default_priors: ClassVar[bool] = False

    def __post_init__(self) -> None:
        family = type(self).__name__
        if self.errors != "normal":
            raise InputError(f"{family} cannot take errors={self.errors!r}, as its function sets their law: drop it.")
        if not isinstance(self.priors, Mapping) or not self.priors:
            raise InputError(f"{family} needs a prior for each parameter, as in priors={{'mean': jaxms.Normal(0, 1)}}.")
        self._set("priors", {term: as_prior(term, prior) for term, prior in self.priors.items()})
        for name in self.names:
            self._check_name(name)
        if self.switching is None:
            self._set("switching", [name for name in self.names if not isinstance(self.priors.get(name), Fixed)])
        super().__post_init__()
        for term, prior in self.priors.items():
            if isinstance(prior, Centered) or not isinstance(
                prior, Elementwise | Fixed | InverseWishart | NumPyroPrior
            ):
                raise InputError(
                    f"{family} cannot take a {type(prior).__name__} prior, as on {term!r}: give one such as "
                    "jaxms.Normal, jaxms.Gamma or jaxms.InverseWishart, or a distribution of NumPyro's."
                )
        self._set("shapes", None if self.shapes is None else _as_shapes(self.shapes, self.names))

    def _check_name(self, name: str) -> None:
        processes = list(self.regimes) if isinstance(self.regimes, Mapping) else []
        if not name.isidentifier():
            raise InputError(f"priors has the key {name!r}, which cannot name a parameter: use one word, as in 'sd'.")
        if name in (*_TAKEN.split(), *processes) or re.fullmatch(_OF_TRANSITIONS, name):
            raise InputError(
                f"A parameter cannot be called {name!r}, as results use that name: choose another. The prior on the "
                "transitions is an argument of transitions=."
            )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(parse_term(str(term))[0] for term in self.priors))

    def fitted_to(self, data: Observations) -> Self:
        """The shapes are spelled out now, since the priors will be spread over the regimes."""
        shapes = {name: self._labels(name, data) for name in self.names}
        multivariate = self.multivariate or len(data.names) > 1
        if (shapes, multivariate) == (self.shapes, self.multivariate):
            return self
        return self.replace(shapes=shapes, multivariate=multivariate)

    def _whole_prior(self, name: str) -> Prior:
        """Where each regime has its own, the first stands in, and the others then replace it."""
        whole = self.priors.get(name)
        if whole is not None and not (isinstance(whole, Fixed) and (whole.is_partial or len(self.priors_on(name)) > 1)):
            return whole
        process, own = self.process_of(name), self.priors_on(name)
        firsts = {(parse_term(term)[1] or "").partition(",")[0].strip() for term in own}
        spellings = () if process is None else (range(process.size), self.labels_of(process))
        if whole is None and any(firsts == set(map(str, labels)) for labels in spellings):
            return next((prior for prior in own.values() if not isinstance(prior, Fixed)), Normal(0, 1))
        raise InputError(
            f"priors covers only part of {name!r}, and there are no default priors: give {name!r} itself one, and fix "
            f"or change single regimes or elements as in '{name}[0]'."
        )

    def _labels(self, name: str, data: Observations) -> Labels:
        if self.shapes and name in self.shapes:
            return self.shapes[name]
        prior = self._whole_prior(name)
        if isinstance(prior, NumPyroPrior):
            return _numbered(prior.shape)
        if isinstance(prior, InverseWishart):
            return _numbered(2 * (np.shape(prior.scale)[-1:] or (len(data.names),)))
        fields = [getattr(prior, field.name) for field in dataclasses.fields(prior)]
        if labelled := [own for own in fields if isinstance(own, Labelled)]:
            process = self.process_of(name)
            regimes = [] if process is None else [set(map(str, self.labels_of(process)))]
            return tuple(tuple(axis) for axis in labelled[0].labels if set(axis) not in regimes)
        try:
            return _numbered(np.broadcast_shapes(*map(np.shape, fields)))
        except ValueError:
            raise InputError(f"The prior on {name!r} is {prior}: give its arguments the same shape.") from None

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        each = {f"{name}_dim_{i}": own for name in self.names for i, own in enumerate(self._labels(name, data))}
        return {
            dim: list(range(len(own))) if (own,) == _numbered([len(own)]) else list(own) for dim, own in each.items()
        }

    def variables(self, data: Observations) -> dict[str, Variable]:
        variables = {}
        for name in self.names:
            labels, (axis, _) = self._labels(name, data), self.axis(name)
            dims = (f"{name}_dim_{i}" for i in range(len(labels)))
            variables[name] = Variable((axis, *dims), self._support(name, labels))
        return variables

    def _support(self, name: str, labels: Labels) -> Support:
        prior, shape = self._whole_prior(name), (self.axis(name)[1], *map(len, labels))
        if isinstance(prior, NumPyroPrior) and shape[1:][len(labels) - len(prior.shape) :] != prior.shape:
            raise InputError(f"{name!r} has shape {shape[1:]}, but its prior has {prior.shape}: mend shapes= or that.")
        if name not in self.terms and self.process_of(name):
            if len(labels) != 1 or not isinstance(prior, Elementwise) or prior.bounds != (-np.inf, np.inf):
                raise InputError(
                    f"Single elements can switch only in a vector with a Normal prior: let all of {name!r} switch, "
                    "or split it into two parameters."
                )
            return tied((shape[0], members("switching", self.terms, name, labels[0])))
        if isinstance(prior, InverseWishart):
            return Covariance(shape)
        return prior.support(shape) if isinstance(prior, Elementwise | NumPyroPrior) else Real(shape)

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        return {name: self._whole_prior(name) for name in self.names}

    def example(self, data: Observations) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes of `p`."""
        return {name: floats(*map(len, self._labels(name, data))) for name in self.names}

    def bound_priors(self, binding: Binding) -> tuple[BoundPrior, ...]:
        """For the equation's `other_priors`. `bind` adds the elementwise ones."""
        bound: list[BoundPrior] = []
        for name in self.names:
            prior, variable = self.priors[name], binding.variables[name]
            if isinstance(prior, NumPyroPrior):
                bound.append(BoundNumPyroPrior(name=name, prior=prior, variable=variable))
            elif isinstance(prior, InverseWishart):
                bound.append(Covariances.bind(binding, np.ones(variable.shape[1:]), name))
        return tuple(bound)


def _numbered(shape: Iterable[int]) -> Labels:
    return tuple(tuple(map(str, range(size))) for size in shape)


def _as_shapes(shapes: Any, names: Sequence[str]) -> FrozenMap[Labels]:
    if not isinstance(shapes, Mapping):
        raise InputError(f"shapes={shapes!r} is not valid: give a dict, as in {{'beta': 3}}.")
    labels = {}
    for name, shape in shapes.items():
        if name not in names:
            raise InputError(f"shapes has {name!r}, which has no prior. {suggestion(name, names)}")
        axes = list(shape) if isinstance(shape, Iterable) and not isinstance(shape, str) else [shape]
        axes = [axes] if axes and all(isinstance(axis, str) for axis in axes) else axes
        sized = (
            range(whole_number(f"shapes[{name!r}]", axis)) if isinstance(axis, numbers.Number | None) else axis
            for axis in axes
        )
        labels[name] = tuple(tuple(map(str, axis)) for axis in sized)
    return FrozenMap(labels)
