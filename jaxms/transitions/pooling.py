"""Restarts of the chain, where one pooled sequence ends and the next begins."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.trees import Array
from jaxms.hmm.moves import Moves
from jaxms.inputs.observations import Observations


class Pooling(NamedTuple):
    """How the dates fall into sequences, each of which starts afresh."""

    starts: Int[Array, "S"]  # the first date of each that has a regime
    numbers: Int[Array, "N"]  # of the sequence at each date
    fresh: Bool[Array, "N"]  # the starts, and the idle dates
    idle: Bool[Array, "N"]  # those that only serve as lags. Their regimes mean nothing, and are uniform.

    @classmethod
    def of(cls, data: Observations, skip: int, padding: int) -> "Pooling | None":
        if data.sequences is None:
            return None
        position = np.pad(data.position[skip:], (0, padding), constant_values=skip + 1)
        numbers = np.pad(data.sequences[skip:], (0, padding), mode="edge")
        return cls(np.flatnonzero(position == skip), numbers, position <= skip, position < skip)

    def log_entries(self, log_firsts: Float[Array, "#S K ..."]) -> Float[Array, "N K ..."]:
        """The law at each date, should it be fresh."""
        own = log_firsts if len(log_firsts) == 1 else log_firsts[self.numbers]
        return jnp.where(self.idle.reshape(-1, *(1,) * (own.ndim - 1)), -math.log(own[0].size), own)

    def restarted(self, moves: Moves, log_firsts: Float[Array, "#S K"]) -> Moves:
        """A fresh date has a matrix whose rows are all its own law."""
        matrices, regimes = moves.log_matrices, len(moves.log_initial)
        if len(log_firsts) > 1 or (len(matrices) > 1 and moves.season is None):
            entries = self.log_entries(log_firsts)[:, None]
            return Moves(moves.log_initial, jnp.where(self.fresh[:, None, None], entries, moves.by_date()))
        laws = jnp.stack([log_firsts[0], jnp.full_like(log_firsts[0], -math.log(regimes))])
        season = jnp.where(self.fresh, len(matrices) + self.idle, 0 if moves.season is None else moves.season)
        return Moves(moves.log_initial, jnp.concatenate([matrices, jnp.repeat(laws[:, None], regimes, 1)]), season)
