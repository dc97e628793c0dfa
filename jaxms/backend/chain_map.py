"""Maps a function of one chain over a batch of chains."""

from collections.abc import Callable
from typing import Any

import jax

from jaxms.backend import hints


def over_chains(function: Callable[[Any], Any], arguments: Any) -> Any:
    """`jax.vmap(function, -1, -1)(arguments)`, or its faster twin where that is on. Not differentiable."""
    if not hints.interpreting.value:
        return jax.vmap(function, -1, -1)(arguments)
    from jaxms.backend.accelerator.interpreter import map_last_axis

    return map_last_axis(function, arguments)
