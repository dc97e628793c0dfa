"""Sign restrictions on impulse responses."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxms.errors import InputError, suggestion, whole_number
from jaxms.spec import FrozenMap, Spec

_SIGNS = {"+": 1, "-": -1, 1: 1, -1: -1}


@dataclasses.dataclass(frozen=True)
class Signs(Spec):
    """Shocks that are known by the directions in which they move some variables.

    Args:
        shocks: For each shock's name, the sign of some responses, as in {"monetary": {"rate": "+", "inflation": "-"}}.
            1 and −1 do as well. Shocks that are not named stay unidentified.
        horizon: The signs hold from the impact, which is 0, up to this horizon, in every regime while it lasts.
    """

    shocks: Mapping[str, Mapping[str, Any]]
    horizon: int = 0

    def __post_init__(self) -> None:
        self._set("horizon", whole_number("horizon", self.horizon, 0))
        each = list(self.shocks.values()) if isinstance(self.shocks, Mapping) else []
        if not each or not all(isinstance(signs, Mapping) and signs for signs in each):
            raise InputError(
                f"Signs({self.shocks!r}) is not valid: name each shock and the signs of its responses, as in "
                "Signs({'monetary': {'rate': '+', 'inflation': '-'}})."
            )
        for sign in (sign for signs in each for sign in signs.values()):
            if not np.isscalar(sign) or sign not in _SIGNS:
                raise InputError(
                    f"Signs has {sign!r}, which is not a sign: give '+' or '-', or leave the variable out."
                )
        numbers = [FrozenMap({str(name): _SIGNS[sign] for name, sign in signs.items()}) for signs in each]
        self._set("shocks", FrozenMap(dict(zip(map(str, self.shocks), numbers, strict=True))))

    def table(self, columns: Sequence[str]) -> Int[np.ndarray, "n shocks"]:
        """With zero where a response is free."""
        if len(self.shocks) > len(columns):
            raise InputError(f"Signs names {len(self.shocks)} shocks, but the model has {len(columns)}: name fewer.")
        for name in {name for signs in self.shocks.values() for name in signs} - set(columns):
            raise InputError(f"Signs has the variable {name!r}, which the model lacks. {suggestion(name, columns)}")
        return np.array([[signs.get(name, 0) for signs in self.shocks.values()] for name in columns])
