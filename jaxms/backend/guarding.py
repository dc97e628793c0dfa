"""Work that is done only if it is due."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from jaxms.backend.hints import kept
from jaxms.backend.trees import Array


def only_if(
    condition: Bool[Array, ""], function: Callable[[Any, Any], tuple[Any, Any]], inputs: Any, others: Any
) -> tuple[Any, Any]:
    """`function(inputs, others)` if the condition holds, and else that pair itself.

    It is a loop of one step or none. Unlike with a branch, XLA then works out what depends on the data alone just once.
    The `inputs` are made to seem to change, or XLA would do all that depends on them before the loop too.
    """

    def step(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        inputs, others = function(*carry)
        return jax.tree.map(kept, inputs), others

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(condition), step, (inputs, others))
