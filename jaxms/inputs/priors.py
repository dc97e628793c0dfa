"""Priors, in the data's own units. Each applies to every element of its variable, or takes arrays."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxms.errors import InputError, real_array
from jaxms.inputs.spec import Spec, frozen_numbers


@dataclasses.dataclass(frozen=True)
class Prior(Spec):
    @property
    def proper(self) -> bool:
        return True

    def _numbers(self, name: str, *, above: float = -np.inf, least: float = -np.inf, single: bool = False) -> Any:
        label, value = f"{type(self).__name__}'s {name}", getattr(self, name)
        array = real_array(label, value)
        if (array <= above).any() or (array < least).any():
            bound = f"above {above:g}" if above > -np.inf else f"at least {least:g}"
            raise InputError(f"{label}={value!r} is not valid: it must be {bound}.")
        if single and array.ndim:
            raise InputError(f"{label}={value!r} is not valid: give one number.")
        self._set(name, frozen_numbers(array))
        return array

    def _parts(self, kind: type["Prior"], *names: str) -> None:
        for name in names:
            if type(getattr(self, name)) is not kind:
                raise InputError(f"{type(self).__name__}'s {name}={getattr(self, name)!r}: give jaxms.{kind.__name__}.")


@dataclasses.dataclass(frozen=True)
class Normal(Prior):
    """N(mean, sd²)."""

    mean: ArrayLike
    sd: ArrayLike

    def __post_init__(self) -> None:
        self._numbers("mean")
        self._numbers("sd", above=0)


@dataclasses.dataclass(frozen=True)
class Centered(Normal):
    """N(mean, sd²) on an intercept plus the slopes times the sample means of their regressors.

    That is the fitted value at an average date, which unlike the intercept itself does not depend on the origin of
    the regressors. A regressor whose slope varies by regime or season where the intercept does not is left out.
    """


@dataclasses.dataclass(frozen=True)
class Shifts(Prior):
    """Albert and Chib's prior on a switching level: `first` on regime 0, and `shift`, cut at zero, on each step up."""

    first: Normal
    shift: Normal

    def __post_init__(self) -> None:
        self._parts(Normal, "first", "shift")


@dataclasses.dataclass(frozen=True)
class InverseGamma(Prior):
    """Density ∝ x^−(shape+1) exp(−scale/x). `InverseGamma(0, 0)` is the improper 1/x."""

    shape: ArrayLike
    scale: ArrayLike

    def __post_init__(self) -> None:
        self._numbers("shape", least=0)
        self._numbers("scale", least=0)

    @property
    def proper(self) -> bool:
        return bool(np.all(np.asarray(self.shape) > 0) and np.all(np.asarray(self.scale) > 0))


@dataclasses.dataclass(frozen=True)
class Ratios(Prior):
    """Albert and Chib's prior on variances: `first` on regime 0, and `ratio`, cut at one, on each step up."""

    first: InverseGamma
    ratio: InverseGamma

    def __post_init__(self) -> None:
        self._parts(InverseGamma, "first", "ratio")

    @property
    def proper(self) -> bool:
        return self.first.proper and self.ratio.proper


@dataclasses.dataclass(frozen=True)
class InverseWishart(Prior):
    """Density ∝ |Ω|^−(df+n+1)/2 exp(−tr(scale Ω⁻¹)/2). `scale` is a matrix, its diagonal, or a multiple of I."""

    df: ArrayLike
    scale: ArrayLike

    def __post_init__(self) -> None:
        self._numbers("df", above=0)
        self._numbers("scale")


@dataclasses.dataclass(frozen=True)
class Minnesota(Prior):
    """Independent normal priors on the coefficients of a VAR, which follow each variable's scale.

    The effect of variable j at lag l on variable i has sd = tightness / l^decay if i = j, and that times
    cross × σ_i / σ_j if not, where σ is the scale of a variable's own one-step errors. Means are zero, but for
    `own_lag` on each variable's first own lag: use 1 for data in levels.
    """

    tightness: float = 0.5
    cross: float = 0.5
    decay: float = 1.0
    own_lag: float = 0.0

    def __post_init__(self) -> None:
        self._numbers("tightness", above=0, single=True)
        self._numbers("cross", above=0, single=True)
        self._numbers("decay", least=0, single=True)
        self._numbers("own_lag", single=True)


@dataclasses.dataclass(frozen=True)
class Uniform(Prior):
    low: float
    high: float

    def __post_init__(self) -> None:
        self._numbers("high", above=float(self._numbers("low", single=True)), single=True)


@dataclasses.dataclass(frozen=True)
class Gamma(Prior):
    """Density ∝ x^(shape−1) exp(−rate x)."""

    shape: ArrayLike
    rate: ArrayLike

    def __post_init__(self) -> None:
        self._numbers("shape", above=0)
        self._numbers("rate", above=0)


def require(name: str, prior: Any, *kinds: type[Prior]) -> None:
    if type(prior) not in kinds:
        offered = " or ".join(f"jaxms.{kind.__name__}" for kind in kinds)
        raise InputError(f"The prior on {name!r} cannot be {prior!r}: give {offered}.")
