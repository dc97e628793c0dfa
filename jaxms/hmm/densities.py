"""Log densities by date and state, as the fast filters read them: one date at a time, and out of logs."""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend import elementary
from jaxms.backend.hints import kept, single_kernels, storing
from jaxms.backend.reductions import largest, row
from jaxms.backend.trees import Array, Pytree

Relative: TypeAlias = tuple[Float[Array, "S *batch"], Float[Array, "*batch"]]  # densities over e^top, and top


def floor(dtype: jnp.dtype) -> float:
    """The least probability that keeps all its digits."""
    return float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps)


def _exp(logs: Float[Array, "..."]) -> Float[Array, "..."]:
    """Of logs that are not positive, raised to the floor."""
    return elementary.exp(elementary.at_least(logs, math.log(floor(logs.dtype))))


def _relative(logs: Float[Array, "S *batch"]) -> Relative:
    """One date's densities over the largest, raised to the floor, and the log of the largest."""
    top = kept(largest(logs))
    if len(logs) != 2:
        return _exp(logs - top), top
    lesser = kept(_exp(-jnp.abs(logs[1] - logs[0])))
    return jnp.where(logs == top, 1, lesser), top


class Factored(Pytree):
    """Log densities of histories (k, i, j), for the regime k, the newer earlier regimes i and the older ones j:

        level[t, k] + slope[t, k] (newer[k, i] + older[k, j]) + rest[t, k, i, j].

    A normal density has this form if its mean is a sum over the earlier regimes. A date then takes K (I + J)
    exponentials rather than K I J, and no table of dates by histories is stored.
    """

    level: Float[Array, "T K *batch"]
    slope: Float[Array, "T K *batch"]
    newer: Float[Array, "K I *batch"]
    older: Float[Array, "K J *batch"]
    rest: Float[Array, "V S *batch"]  # for the first dates. The last row serves all the later ones.
    scored: Bool[Array, "T *batch"]  # the other dates have no `rest`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.level), self.rest.shape[1]

    def rest_at(self, table: Array, date: Int[Array, ""], otherwise: float) -> Array:
        return jnp.where(row(self.scored, date), row(table, jnp.minimum(date, len(table) - 1)), otherwise)

    def parts(self, date: Int[Array, ""]) -> tuple[Float[Array, "K I 1 *batch"], Float[Array, "K 1 J *batch"]]:
        level, slope = row(self.level, date)[:, None], row(self.slope, date)[:, None]
        return (level + slope * self.newer)[:, :, None], (slope * self.older)[:, None]

    def at(self, date: Int[Array, ""]) -> Float[Array, "S *batch"]:
        newer, older = self.parts(date)
        return (newer + older).reshape(self.rest.shape[1:]) + self.rest_at(self.rest, date, 0)


Densities: TypeAlias = Array | Factored


def table(densities: Densities) -> Float[Array, "T S *batch"]:
    if not isinstance(densities, Factored):
        return densities
    return jax.vmap(densities.at)(jnp.arange(densities.shape[0], dtype=jnp.int32))


class _FromLogs(NamedTuple):
    logs: Float[Array, "T S *batch"]

    def at(self, date: Int[Array, ""], scale: Float[Array, "*batch"] | float = 1.0) -> Relative:
        weights, top = _relative(row(self.logs, date))
        return weights * scale, top


class _FromFactors(NamedTuple):
    logs: Factored
    rest: Float[Array, "V S *batch"]
    tops: Float[Array, "V *batch"]

    def at(self, date: Int[Array, ""], scale: Float[Array, "*batch"] | float = 1.0) -> Relative:
        newer, older = self.logs.parts(date)
        older_tops = kept(largest(older, 2))[:, None]
        newer = kept(newer + older_tops)
        top = kept(largest(largest(newer)))[0]
        product = kept(_exp(newer - top) * scale) * kept(_exp(older - older_tops))
        weights = product.reshape(self.rest.shape[1:]) * self.logs.rest_at(self.rest, date, 1)
        return weights, top + self.logs.rest_at(self.tops, date, 0)


class _FromTable(NamedTuple):
    weights: Float[Array, "T S *batch"]
    tops: Float[Array, "T *batch"]

    def at(self, date: Int[Array, ""], scale: Float[Array, "*batch"] | float = 1.0) -> Relative:
        return row(self.weights, date) * scale, row(self.tops, date)


Weights: TypeAlias = _FromLogs | _FromFactors | _FromTable


def out_of_logs(densities: Densities) -> Weights:
    """`at(date, scale)` gives that date's densities over e^top and times the scale, and top.

    Before scaling they are at most one, and no more than three floors above the truth.
    """
    if not (single_kernels.value and storing.value):  # XLA would work the exponentials out again for each reader
        return _FromTable(*jax.vmap(_relative)(table(densities)))
    if not isinstance(densities, Factored):
        return _FromLogs(densities)
    tops = kept(largest(densities.rest, 1))
    return _FromFactors(densities, kept(_exp(densities.rest - tops[:, None])), tops)
