"""Sign and zero restrictions on impulse responses."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxms.errors import InputError, suggestion, whole_number
from jaxms.spec import FrozenMap, Spec

_SIGNS = {"+": 1, "-": -1, "0": 0, 1: 1, -1: -1, 0: 0}


@dataclasses.dataclass(frozen=True)
class Signs(Spec):
    """Shocks that are known by the directions in which they move some variables.

    Args:
        shocks: For each shock's name, the sign of some responses, as in {"monetary": {"rate": "+", "inflation": "-"}}.
            1 and −1 do as well, and 0 means no response on impact. Shocks that are not named stay unidentified.
        horizon: The signs hold from the impact, which is 0, up to this horizon, in every regime while it lasts.

    Raises:
        InputError: If a sign is none of those, or a shock has only zeros.

    Example:
        >>> tightening = jaxms.Signs({"monetary": {"rate": "+", "inflation": "-"}}, horizon=2)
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
                    f"Signs has {sign!r}, which is not a sign: give '+', '-' or 0, or leave the variable out."
                )
        numbers = [FrozenMap({str(name): _SIGNS[sign] for name, sign in signs.items()}) for signs in each]
        if not all(any(signs.values()) for signs in numbers):
            raise InputError("Signs has a shock with only zeros, which could point either way: give it a sign too.")
        self._set("shocks", FrozenMap(dict(zip(map(str, self.shocks), numbers, strict=True))))

    def tables(self, columns: Sequence[str]) -> tuple[Int[np.ndarray, "n shocks"], Bool[np.ndarray, "n shocks"]]:
        """The signs, with zero where a response has none, and where the impacts are zero."""
        if len(self.shocks) > len(columns):
            raise InputError(f"Signs names {len(self.shocks)} shocks, but the model has {len(columns)}: name fewer.")
        for name in {name for signs in self.shocks.values() for name in signs} - set(columns):
            raise InputError(f"Signs has the variable {name!r}, which the model lacks. {suggestion(name, columns)}")
        table = np.array([[signs.get(name, np.nan) for signs in self.shocks.values()] for name in columns])
        counts = np.sort(np.sum(table == 0, axis=0))[::-1]
        if (counts >= len(columns) - np.arange(len(counts))).any():
            raise InputError(
                f"Signs has too many zeros. With {len(columns)} variables, one shock can have {len(columns) - 1}, the "
                f"next {len(columns) - 2}, and so on. For more, fit jaxms.SwitchingSVAR with a mask."
            )
        return np.nan_to_num(table).astype(int), table == 0
