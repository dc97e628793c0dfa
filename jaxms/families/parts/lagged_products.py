"""The normal equations of an autoregression on values that differ between chains."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxms.backend.hints import kept, one_chain
from jaxms.backend.reductions import SHORT, dynamic_rows, total
from jaxms.backend.trees import Array
from jaxms.families.parts.least_squares import lagged

_CHUNK = SHORT  # the most dates whose sum `total` writes out term by term


def lagged_products(
    values: Float[Array, "N"], lags: Sequence[int], weights: Float[Array, "K N"]
) -> Float[Array, "K L L+1"]:
    """Σ_t w_t x_{t−i} x_{t−j}, for i among the lags and j among the lags and then zero. Earlier values are zero."""
    if one_chain.value:
        return _in_chunks(values, lags, weights)
    columns = lagged(values, (*lags, 0))
    return jnp.einsum("nki,nj->kij", weights.T[:, :, None] * columns[:, None, :-1], columns)


def _in_chunks(values: Float[Array, "N"], lags: Sequence[int], weights: Float[Array, "K N"]) -> Array:
    """The lags of a few dates at a time stay in the processor's cache, which those of all the dates do not."""
    longest, spare = max(lags), -len(values) % _CHUNK
    padded, dated = kept(jnp.pad(kept(values), (longest, spare))), kept(jnp.pad(weights.T, ((0, spare), (0, 0))))

    def add(sums: Array, first: Array) -> tuple[Array, None]:
        columns = kept(jnp.stack([dynamic_rows(padded, first + longest - lag, _CHUNK) for lag in (*lags, 0)]))
        weighted = kept(dynamic_rows(dated, first, _CHUNK).T[:, None] * columns[:-1])
        return sums + total(weighted[:, :, None] * columns, 3), None

    start = jnp.zeros((len(weights), len(lags), len(lags) + 1))
    return jax.lax.scan(add, start, jnp.arange(0, len(dated), _CHUNK, dtype=jnp.int32))[0]
