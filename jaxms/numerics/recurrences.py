"""Linear recurrences over the dates."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxms.backend.trees import Array


def discounted(inputs: Float[Array, "N *each"], factor: Float[Array, "*#each"]) -> Float[Array, "N *each"]:
    """out_t = inputs_t + factor × out_{t−1}, from zero."""
    return jax.lax.scan(lambda last, x: (x + factor * last,) * 2, jnp.zeros_like(inputs[0]), inputs)[1]
