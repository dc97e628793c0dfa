"""A user's own model, from the log density of one date."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxms.backend.platforms import double_precision
from jaxms.errors import InputError, flag, suggestion, whole_number
from jaxms.families.parts import trials
from jaxms.families.parts.density import DensityEquation, DensityLaw
from jaxms.families.parts.user_model import UserModel
from jaxms.inputs.functions import UserFunction, any_key, floats
from jaxms.inputs.observations import Observations
from jaxms.posterior.binding import bind
from jaxms.posterior.equation import Layout
from jaxms.posterior.model import Binding
from jaxms.posterior.options import Gaps, KnownRegimes, Option, VisitAll
from jaxms.posterior.options.gaps import SkippedGaps
from jaxms.spec import FrozenMap

_SOME_DATES = 13  # for which a conditional is traced


@dataclasses.dataclass(frozen=True)
class _First:
    """Puts these arguments before `regimes`."""

    log_density: Any
    priors: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class CustomModel(UserModel, _First):
    """y_t has the density that `log_density` gives it, under the parameters of the regime s_t.

    The functions are written in JAX, and see the data in their own units. See `Model` for the common arguments.

    Args:
        log_density: `log_density(p, y, past, x)` of one date. `p` is a dict of one regime's values, `past` holds the
            last `lags` values of y, newest first, and `x` is that row of `exog`. Keep its constants, which the
            evidence needs.
        priors: One for each parameter, from jaxms or NumPyro, with the shape of one regime's value. A single regime
            or element gets its own as in "mean[0]".
        switching: By default all the parameters that are not fixed.
        lags: How many values `past` holds. The first so many observations are conditioned on.
        draw: `draw(key, p, past, x)` gives one y from that density. Forecasts, residuals and simulation need it.
        conditionals: By parameter, any functions `conditional(key, p, weights, y, past, x)` that draw it exactly,
            given the regimes and the other parameters. Here `p` and the result are shaped like one draw of the
            posterior, the data have a row for each date, and `weights[t, k]` is how much date t counts in regime k.
        shapes: For arrays whose prior is the same for each element, as in {"beta": 3} or {"beta": ["price", "oil"]}.
        multivariate: Whether y is a vector. It is anyway if the data have several columns.
        discrete: Whether y is a whole number. By default `draw` shows that, or else the data.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> def log_density(p, y, past, x):
        ...     return jax.scipy.stats.gamma.logpdf(y, p["shape"], scale=p["mean"] / p["shape"])
        >>> priors = {"mean": jaxms.Gamma(2, 1), "shape": jaxms.Gamma(2, 0.5)}
        >>> model = jaxms.CustomModel(log_density, priors, switching="mean")
        >>> params = {"mean": [1, 3], "shape": 4, "transition": [[0.9, 0.1], [0.2, 0.8]]}
        >>> jaxms.log_likelihood(model, params, [0.8, 1.1, 3.5, 2.7]) < 0
        True
    """

    log_density: Any = dataclasses.field(kw_only=False)
    priors: Mapping[str, Any] = dataclasses.field(kw_only=False, default_factory=FrozenMap)
    lags: int = 0
    draw: Any = None
    conditionals: Mapping[str, Any] | None = None
    discrete: bool | None = None

    linear: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set("log_density", UserFunction.of("log_density", self.log_density, ("p", "y", "past", "x")))
        self._set("draw", None if self.draw is None else UserFunction.of("draw", self.draw, ("key", "p", "past", "x")))
        self._set("lags", whole_number("lags", self.lags, 0))
        self._set("discrete", None if self.discrete is None else flag("discrete", self.discrete))
        super().__post_init__()
        if self.conditionals is not None:
            self._set("conditionals", _as_conditionals(self.conditionals, self.names))

    @property
    def layout(self) -> Layout:
        """One half is a possible past for positive numbers and shares too."""
        return Layout(skip=self.lags, given=self.lags, reach=self.lags, presample=1.0 if self.discrete else 0.5)

    @property
    def reads(self) -> tuple[str, ...]:
        return ("exog",)

    @property
    def options(self) -> tuple[type[Option], ...]:  # type: ignore[override]
        return (SkippedGaps if self.draw is None else Gaps, KnownRegimes, VisitAll)

    @property
    def observation_law(self) -> Any:
        """An instance, which knows the user's functions."""
        shapes = self.shapes if isinstance(self.shapes, FrozenMap) else {}
        return DensityLaw(
            density=self.log_density,
            draw=self.draw,
            shapes=FrozenMap({name: tuple(map(len, labels)) for name, labels in shapes.items()}),
            lags=self.lags,
            vector=self.multivariate,
            discrete=bool(self.discrete),
        )

    def _arguments(self, data: Observations) -> tuple[Any, ...]:
        """The shapes of p, y, past and x."""
        y = (len(data.names),) * self.multivariate
        return self.example(data), floats(*y), floats(self.lags, *y), floats(len(data.exog_names))

    def fitted_to(self, data: Observations) -> Self:
        model = super().fitted_to(data)
        frozen = model._frozen(data)
        if all(own == getattr(model, name) for name, own in frozen.items()) and model.discrete is not None:
            return model
        model = model.replace(**frozen)
        discrete = not np.nan_to_num(data.y % 1).any()
        if model.observation_law.can_draw:
            discrete = trials.check_draw(bind(model.replace(discrete=False), data, impute=False), model.draw)
        return model.replace(discrete=discrete) if model.discrete is None else model

    def _frozen(self, data: Observations) -> dict[str, Any]:
        p, y, past, x = self._arguments(data)
        hint = (
            " Sum over the elements of a vector. A prior with arrays makes an array for each regime, so give a regime "
            "its own prior as in priors={'mean[0]': ...}."
        )
        frozen: dict[str, Any] = {"log_density": _returning((), self.log_density, (p, y, past, x), hint)}
        if self.draw is not None:
            hint = " For a vector, give data with several columns, or columns= in a simulation."
            frozen["draw"] = _returning(y.shape, self.draw, (any_key(), p, past, x), hint)
        if self.conditionals:
            shown = {name: floats(*own.shown_shape) for name, own in self.own_variables(data).items()}
            dated = (floats(_SOME_DATES, *shape) for shape in ((self.regime_count,), y.shape, past.shape, x.shape))
            arguments = (any_key(), shown, *dated)
            each = {name: _returning(shown[name].shape, own, arguments) for name, own in self.conditionals.items()}
            frozen["conditionals"] = FrozenMap(each)
        return frozen

    def check_data(self, data: Observations) -> None:
        SkippedGaps.check(self, data)
        problem = bind(self, data)
        trials.check_density(problem)
        for name in self.conditionals or ():
            trials.check_conditional(problem, name)

    def cautions(self, data: Observations) -> tuple[str, ...]:
        if self.log_density.is_absent:
            return ()
        p, _, past, x = self.log_density.reads(*self._arguments(data))
        unread = {f"the parameter {name!r}, whose posterior is then its prior": not p[name] for name in self.names} | {
            "x, so exog plays no part": data.exog_names and not x,
            "past, so the lags play no part": self.lags and not past,
        }
        return tuple(f"log_density never reads {text}." for text, holds in unread.items() if holds)

    def equation(self, binding: Binding) -> DensityEquation:
        data, fields = binding.data, binding.fields()
        fields["y"] = binding.pad(np.nan_to_num(data.y, nan=self.layout.presample))
        return DensityEquation(
            **fields,
            other_priors=self.bound_priors(binding),
            density=self.log_density,
            conditionals=FrozenMap(self.conditionals),
            vector=self.multivariate,
            differentiable=self.log_density.has_gradient(*self._arguments(data)),
            exog=binding.pad(data.exog[self.lags :]),
        )


def _returning(shape: tuple[int, ...], function: UserFunction, arguments: Any, hint: str = "") -> UserFunction:
    """Frozen, if it gives an array of that shape."""
    frozen = function.frozen(*arguments)
    if frozen is function:
        return function
    result = frozen.result(*arguments)
    if isinstance(result, list | tuple) and len(shape) == 1:
        with double_precision():  # in which it was traced
            result = jax.eval_shape(jnp.asarray, result)
    if getattr(result, "shape", None) != shape:
        found = "nothing" if result is None else f"a {type(result).__name__}"
        found = f"an array of shape {result.shape}" if hasattr(result, "shape") else found
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise InputError(
            f"{function.role} returns {found}, but it must return {wanted}. {frozen.described(*arguments)}"
            f"{hint if hasattr(result, 'shape') else ''}"
        )
    return frozen


def _as_conditionals(given: Any, names: tuple[str, ...]) -> FrozenMap[UserFunction]:
    if not isinstance(given, Mapping):
        raise InputError(f"conditionals={given!r} is not valid: give a dict of functions, by parameter.")
    for name in given.keys() - set(names):
        raise InputError(f"conditionals has {name!r}, which is not a parameter. {suggestion(name, names)}")
    arguments = ("key", "p", "weights", "y", "past", "x")
    return FrozenMap({name: UserFunction.of(f"{name}_conditional", own, arguments) for name, own in given.items()})
