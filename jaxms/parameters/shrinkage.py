"""Priors on all the lags of a VAR together, which shrink it towards unrelated autoregressions."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from jaxms.errors import InputError
from jaxms.inputs.labelled import Axes, in_order
from jaxms.parameters.priors import Elementwise, Gamma, Prior

_LEARNED = Gamma(1.64, 3.2)  # its mode is 0.2 and its sd 0.4


@dataclasses.dataclass(frozen=True)
class _Shrinkage(Prior):
    def _field_in_order(self, name: str, field: str, value: Any, axes: Axes) -> Any:
        """Arrays go by variable. Those that `own_lag` leaves out get its default."""
        fill = getattr(type(self), field) if field == "own_lag" else None
        return in_order(f"{type(self).__name__}'s {field}", value, {"column": axes.get("lagged_column", ())}, fill)


@dataclasses.dataclass(frozen=True)
class Minnesota(_Shrinkage):
    """Independent normal priors on the coefficients of a VAR, which follow each variable's scale.

    The effect of variable j at lag l on variable i has sd = tightness / l^decay if i = j, and that times
    cross × σ_i / σ_j if not, where σ is the scale of a variable's own one-step errors. Means are zero, but for
    `own_lag` on each variable's first own lag: use 1 for data in levels. It can go by variable, as in {"rate": 1}.

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingVAR(lags=4, priors={"ar": jaxms.Minnesota(tightness=0.2, own_lag={"rate": 1})})
    """

    tightness: float = 0.5
    cross: float = 0.5
    decay: float = 1.0
    own_lag: ArrayLike = 0.0

    def __post_init__(self) -> None:
        self._numbers("tightness", above=0, single=True)
        self._numbers("cross", above=0, single=True)
        self._numbers("decay", least=0, single=True)
        self._numbers("own_lag")


@dataclasses.dataclass(frozen=True)
class SimsZha(_Shrinkage):
    """Sims and Zha's prior on `ar`, for `SwitchingSVAR` and the VAR's intercept form.

    It is made of dummy observations, each with an error of one shock's sd. The first kind gives the effect of
    variable j at lag l an sd of tightness / (l^decay σ_j), around autoregressions with the coefficients `own_lag`.

    Args:
        tightness: A number, a prior such as `Gamma` to learn it as the variable `tightness`, or "learned" for a wide
            one around 0.2.
        own_lag: 1 for data in levels and 0 for growth rates. It can go by variable, as in {"growth": 0}.
        sum_of_coefficients: The weight of a dummy for each variable in which it alone has stood at own_lag × `mean`.
            Those draw the sum of its own lags towards `own_lag`, and that of its effects on the others to zero.
        initial_observation: The weight of one in which all the variables stay at `mean`. It allows for common trends.
        scale: σ by variable. By default, the sd of the residuals of its own autoregression.
        mean: By default, that of the first observations, which serve only as lags.

    Raises:
        InputError: If a value is outside its range, or is no number.

    Example:
        >>> model = jaxms.SwitchingSVAR(lags=5, priors={"ar": jaxms.SimsZha(tightness="learned")})
    """

    tightness: float | str | Elementwise = 0.2
    decay: float = 1.0
    own_lag: ArrayLike = 1.0
    sum_of_coefficients: float = 1.0
    initial_observation: float = 1.0
    scale: ArrayLike | None = None
    mean: ArrayLike | None = None

    def __post_init__(self) -> None:
        if isinstance(self.tightness, str) and self.tightness == "learned":
            self._set("tightness", _LEARNED)
        if not isinstance(self.tightness, str | Prior):
            self._numbers("tightness", above=0, single=True)
        elif not (isinstance(self.tightness, Elementwise) and self.tightness.bounds[0] >= 0 and self.tightness.proper):
            raise InputError(
                f"SimsZha's tightness={self.tightness!r} is not valid: give a number, 'learned', or a proper prior on "
                "positive values such as jaxms.Gamma(2, 5)."
            )
        for name in ("decay", "sum_of_coefficients", "initial_observation"):
            self._numbers(name, least=0, single=True)
        self._numbers("own_lag")
        if self.scale is not None:
            self._numbers("scale", above=0)
        if self.mean is not None:
            self._numbers("mean")


def hyperpriors(priors: Any) -> dict[str, Elementwise]:
    """Those that a model's prior on `ar` holds, by the name of their variable. Its priors may be yet unchecked."""
    prior = priors.get("ar") if isinstance(priors, Mapping) else None
    learned = isinstance(prior, SimsZha) and prior.tightness
    return {"tightness": learned} if isinstance(learned, Elementwise) else {}
