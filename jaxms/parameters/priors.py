"""Priors, in the data's own units. Each applies to every element of its variable, or takes arrays, labelled or not."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln

from jaxms.backend.trees import Array, Key
from jaxms.errors import InputError
from jaxms.inputs.labelled import Axes, checked, in_order, is_of_regimes
from jaxms.numerics import random
from jaxms.numerics.supports import Above, Between, Real, Support
from jaxms.spec import Spec


@dataclasses.dataclass(frozen=True)
class Prior(Spec):
    @property
    def proper(self) -> bool:
        return True

    def in_order(self, name: str, axes: Axes) -> Self:
        """With any labelled values as plain arrays, for the variable `name` with these axes."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        ordered = {key: self._field_in_order(name, key, value, axes) for key, value in fields.items()}
        return self if all(ordered[key] is value for key, value in fields.items()) else self.replace(**ordered)

    def _field_in_order(self, name: str, field: str, value: Any, axes: Axes) -> Any:
        if not isinstance(value, Prior):
            return in_order(f"The prior {field} of {name!r}", value, axes)
        part = slice(1) if field == "first" else slice(1, None)  # a step goes by the regime that it leads to
        own = {dim: labels[part] if is_of_regimes(dim, labels) else labels for dim, labels in axes.items()}
        return value.in_order(name, own)

    def _numbers(self, name: str, *, above: float = -np.inf, least: float = -np.inf, single: bool = False) -> Any:
        label, value = f"{type(self).__name__}'s {name}", getattr(self, name)
        array, frozen = checked(label, value)
        if (array <= above).any() or (array < least).any():
            bound = f"above {above:g}" if above > -np.inf else f"at least {least:g}"
            raise InputError(f"{label}={value!r} is not valid: it must be {bound}.")
        if single and array.ndim:
            raise InputError(f"{label}={value!r} is not valid: give one number.")
        self._set(name, frozen)
        return array

    def _parts(self, kind: type["Prior"], *names: str) -> None:
        for name in names:
            if type(getattr(self, name)) is not kind:
                raise InputError(f"{type(self).__name__}'s {name}={getattr(self, name)!r}: give jaxms.{kind.__name__}.")


@dataclasses.dataclass(frozen=True)
class Elementwise(Prior, abc.ABC):
    """The same kind of distribution for each element of a variable, independently.

    The static methods take arrays of its fields, in their order. Compiled code is handed those as data, so another
    value of them compiles nothing.
    """

    powers: ClassVar[tuple[int, ...]]  # of the variable's unit, in each field

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[float, float]: ...

    def support(self, shape: tuple[int, ...]) -> Support:
        low, high = self.bounds
        if high < np.inf:
            return Between(shape, low, high)
        return Above(shape, low) if low > -np.inf else Real(shape)

    @staticmethod
    @abc.abstractmethod
    def log_kernel(x: Float[Array, "..."], first: Array, second: Array, /) -> Float[Array, "..."]:
        """The log density within the bounds, less `log_constant`."""

    @staticmethod
    @abc.abstractmethod
    def log_constant(first: np.ndarray, second: np.ndarray, /) -> Float[np.ndarray, "..."]: ...

    @staticmethod
    @abc.abstractmethod
    def draw(key: Key, first: Array, second: Array, /) -> Float[Array, "..."]: ...

    @staticmethod
    @abc.abstractmethod
    def spread(first: Array, second: Array, /) -> Float[Array, "..."]:
        """The sd, or a figure of its size."""


@dataclasses.dataclass(frozen=True)
class Normal(Elementwise):
    """N(mean, sd²).

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingRegression(lags=1, priors={"ar": jaxms.Normal(0.5, 0.2)})
    """

    mean: ArrayLike
    sd: ArrayLike

    bounds = (-np.inf, np.inf)
    powers = (1, 1)

    def __post_init__(self) -> None:
        self._numbers("mean")
        self._numbers("sd", above=0)

    @staticmethod
    def log_kernel(x: Array, mean: Array, sd: Array) -> Array:
        return -(((x - mean) / sd) ** 2) / 2

    @staticmethod
    def log_constant(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return -np.log(math.sqrt(2 * math.pi) * sd)

    @staticmethod
    def draw(key: Key, mean: Array, sd: Array) -> Array:
        return mean + sd * random.normal(key, mean.shape)

    @staticmethod
    def spread(mean: Array, sd: Array) -> Array:
        return sd


@dataclasses.dataclass(frozen=True)
class Centered(Normal):
    """N(mean, sd²) on an intercept plus the slopes times the sample means of their regressors.

    That is the fitted value at an average date, which unlike the intercept itself does not depend on the origin of
    the regressors. A regressor whose slope varies by regime or season where the intercept does not is left out.

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingRegression(lags=1, priors={"intercept": jaxms.Centered(5, 2)})
    """


@dataclasses.dataclass(frozen=True)
class PartlyCentered(Normal):
    """What `Normal` and `Centered` priors on different terms of one intercept come to."""

    centered: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        self._numbers("centered")

    @classmethod
    def of(cls, prior: Normal) -> "PartlyCentered":
        return prior if isinstance(prior, cls) else cls(prior.mean, prior.sd, isinstance(prior, Centered))


@dataclasses.dataclass(frozen=True)
class Fixed(Prior):
    """An exact restriction: the variable or term is known to be `value`. Entries that are None or NaN stay free.

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingRegression(lags=2, priors={"ar[1]": jaxms.Fixed(1)})
    """

    value: ArrayLike

    def __post_init__(self) -> None:
        array, frozen = checked("Fixed's value", self.value, nan=True)
        if np.isnan(array).all():
            raise InputError(f"Fixed's value={self.value!r} fixes nothing: give at least one number.")
        self._set("value", frozen)

    @property
    def is_partial(self) -> bool:
        return bool(np.isnan(np.array(self.value, float)).any())

    def _field_in_order(self, name: str, field: str, value: Any, axes: Axes) -> Any:
        return in_order(f"The fixed value of {name!r}", value, axes, fill=np.nan)


@dataclasses.dataclass(frozen=True)
class Shifts(Prior):
    """Albert and Chib's prior on a switching level: `first` on regime 0, and `shift`, cut at zero, on each step up.

    Raises:
        InputError: Unless both parts are `Normal`.

    Example:
        >>> prior = jaxms.Shifts(jaxms.Normal(0, 5), jaxms.Normal(0.5, 5))
        >>> model = jaxms.HamiltonAR(priors={"mean": prior})
    """

    first: Normal
    shift: Normal

    def __post_init__(self) -> None:
        self._parts(Normal, "first", "shift")


@dataclasses.dataclass(frozen=True)
class InverseGamma(Elementwise):
    """Density ∝ x^−(shape+1) exp(−scale/x). `InverseGamma(0, 0)` is the improper 1/x.

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingRegression(priors={"variance": jaxms.InverseGamma(3, 2)})
    """

    shape: ArrayLike
    scale: ArrayLike

    bounds = (0.0, np.inf)
    powers = (0, 1)

    def __post_init__(self) -> None:
        self._numbers("shape", least=0)
        self._numbers("scale", least=0)

    @property
    def proper(self) -> bool:
        return bool(np.all(np.asarray(self.shape) > 0) and np.all(np.asarray(self.scale) > 0))

    @staticmethod
    def log_kernel(x: Array, shape: Array, scale: Array) -> Array:
        return -(shape + 1) * jnp.log(x) - scale / x

    @staticmethod
    def log_constant(shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return shape * np.log(scale) - gammaln(shape)

    @staticmethod
    def draw(key: Key, shape: Array, scale: Array) -> Array:
        return scale * jnp.exp(-random.log_gamma(key, shape))

    @staticmethod
    def spread(shape: Array, scale: Array) -> Array:
        return scale / (shape + 1)


@dataclasses.dataclass(frozen=True)
class Ratios(Prior):
    """Albert and Chib's prior on variances: `first` on regime 0, and `ratio`, cut at one, on each step up.

    Raises:
        InputError: Unless both parts are `InverseGamma`.

    Example:
        >>> prior = jaxms.Ratios(jaxms.InverseGamma(2, 1), jaxms.InverseGamma(2, 4))
        >>> model = jaxms.HamiltonAR(switching="variance", priors={"variance": prior})
    """

    first: InverseGamma
    ratio: InverseGamma

    def __post_init__(self) -> None:
        self._parts(InverseGamma, "first", "ratio")

    @property
    def proper(self) -> bool:
        return self.first.proper and self.ratio.proper


@dataclasses.dataclass(frozen=True)
class InverseWishart(Prior):
    """Density ∝ det(Ω)^−(df+n+1)/2 exp(−tr(scale Ω⁻¹)/2). `scale` is a matrix, its diagonal, or a multiple of I.

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingVAR(priors={"covariance": jaxms.InverseWishart(6, [1, 0.5])})
    """

    df: ArrayLike
    scale: ArrayLike

    def __post_init__(self) -> None:
        self._numbers("df", above=0)
        self._numbers("scale")

    def _field_in_order(self, name: str, field: str, value: Any, axes: Axes) -> Any:
        dims = list(axes)
        if field == "df" or np.ndim(value) == 1:
            dims = dims[:-2] if field == "df" else dims[-1:]
        return super()._field_in_order(name, field, value, {dim: axes[dim] for dim in dims})


@dataclasses.dataclass(frozen=True)
class Uniform(Elementwise):
    """A constant density between `low` and `high`.

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingSmoothing(priors={"alpha": jaxms.Uniform(0, 1)})
    """

    low: float
    high: float

    powers = (1, 1)

    def __post_init__(self) -> None:
        self._numbers("high", above=float(self._numbers("low", single=True)), single=True)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    @staticmethod
    def log_kernel(x: Array, low: Array, high: Array) -> Array:
        return jnp.zeros_like(x)

    @staticmethod
    def log_constant(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return -np.log(high - low)

    @staticmethod
    def draw(key: Key, low: Array, high: Array) -> Array:
        return low + (high - low) * random.uniform(key, low.shape)

    @staticmethod
    def spread(low: Array, high: Array) -> Array:
        return (high - low) / math.sqrt(12)


@dataclasses.dataclass(frozen=True)
class Gamma(Elementwise):
    """Density ∝ x^(shape−1) exp(−rate x).

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingRegression(errors="student", priors={"df": jaxms.Gamma(2, 0.2)})
    """

    shape: ArrayLike
    rate: ArrayLike

    bounds = (0.0, np.inf)
    powers = (0, -1)

    def __post_init__(self) -> None:
        self._numbers("shape", above=0)
        self._numbers("rate", above=0)

    @staticmethod
    def log_kernel(x: Array, shape: Array, rate: Array) -> Array:
        return xlogy(shape - 1, x) - rate * x

    @staticmethod
    def log_constant(shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return shape * np.log(rate) - gammaln(shape)

    @staticmethod
    def draw(key: Key, shape: Array, rate: Array) -> Array:
        return jnp.exp(random.log_gamma(key, shape)) / rate

    @staticmethod
    def spread(shape: Array, rate: Array) -> Array:
        return jnp.sqrt(shape) / rate


@dataclasses.dataclass(frozen=True)
class Beta(Elementwise):
    """Density ∝ x^(a−1) (1 − x)^(b−1), for a probability.

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingRegression(errors="outliers", priors={"outlier_chance": jaxms.Beta(1, 99)})
    """

    a: ArrayLike
    b: ArrayLike

    bounds = (0.0, 1.0)
    powers = (0, 0)

    def __post_init__(self) -> None:
        self._numbers("a", above=0)
        self._numbers("b", above=0)

    @staticmethod
    def log_kernel(x: Array, a: Array, b: Array) -> Array:
        return xlogy(a - 1, x) + xlog1py(b - 1, -x)

    @staticmethod
    def log_constant(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return -betaln(a, b)

    @staticmethod
    def draw(key: Key, a: Array, b: Array) -> Array:
        logs = random.log_gamma(key, jnp.stack([a, b]))
        return 1 / (1 + jnp.exp(logs[1] - logs[0]))

    @staticmethod
    def spread(a: Array, b: Array) -> Array:
        return jnp.sqrt(a * b / (a + b + 1)) / (a + b)


def require(name: str, prior: Any, *kinds: type[Prior]) -> None:
    if type(prior) not in kinds:
        offered = " or ".join(f"jaxms.{kind.__name__}" for kind in kinds if kind is not PartlyCentered)
        raise InputError(f"The prior on {name!r} cannot be {prior!r}: give {offered}.")
