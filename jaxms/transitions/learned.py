"""One transition matrix, under a prior that leaves the length of spells to the data."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import gammaln

from jaxms.backend.reductions import log_total, pick, total
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, real_array
from jaxms.inputs.observations import Observations
from jaxms.numerics import random
from jaxms.parameters.state import State
from jaxms.transitions.base import BoundTransitions, Transitions
from jaxms.transitions.dirichlet import DirichletTransitions, Markov

_LENGTHS, _SHORTEST, _LEAST_LONGEST = 12, 1.5, 20
_SPELLS = 2.0  # what a length is worth once it is picked, as in the default prior


class LearnedTransitions(DirichletTransitions):
    """Each row is an equal mixture of Dirichlet laws. The component is summed out, so there is no new variable."""

    components: Float[Array, "G K K"]  # the concentration under each length
    log_constants: Float[Array, "G"]  # of one row, with the component's share

    def _log_terms(self, params: Params) -> Float[Array, "G K"]:
        flat = self.components == 1  # so that a probability of zero does not give 0 × inf
        return self.log_constants[:, None] + total((self.components - 1) * jnp.where(flat, 0, params["transition"]), 2)

    def log_prior(self, params: Params) -> Float[Array, ""]:
        return total(log_total(self._log_terms(params)))

    def _given_lengths(self, key: Key, log_odds: Float[Array, "G K"]) -> DirichletTransitions:
        """Plain Dirichlet rows, with a component drawn for each."""
        gumbels = log_odds - jnp.log(-jnp.log(random.uniform(key, log_odds.shape)))
        concentration = pick(jnp.asarray(self.components), jnp.argmax(gumbels, axis=0)[:, None])
        shared = {name: value for name, value in vars(self).items() if name not in ("components", "log_constants")}
        return DirichletTransitions(**shared | {"concentration": concentration[None]})

    def draw_prior(self, key: Key) -> Params:
        first, second = random.split(key)
        return self._given_lengths(first, jnp.zeros(self.components.shape[:2])).draw_prior(second)

    def update(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        first, second = random.split(key)
        return self._given_lengths(first, self._log_terms(state.params)).update(second, state)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LearnedMarkov(Transitions):
    """What `Markov.learned` gives."""

    longest: float | None = None
    initial: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.longest is not None:
            longest = real_array("longest", self.longest)
            if longest.ndim or longest <= _SHORTEST:
                raise InputError(f"longest={self.longest!r} is not valid: give a number of dates above {_SHORTEST}.")
            self._set("longest", float(longest))
        self._check_initial()

    def check(self, regimes: int) -> None:
        self._log_initial(regimes)

    def resolved(self, regimes: int, data: Observations) -> "LearnedMarkov":
        return self.replace(longest=self.longest or max(data.sample_length, _LEAST_LONGEST))

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> BoundTransitions:
        plain = Markov(initial=self.initial).bind(regimes, data, skip, padding)
        if regimes == 1:
            return plain
        lengths = np.geomspace(_SHORTEST, self.resolved(regimes, data).longest or 0, _LENGTHS)[:, None, None]
        components = _SPELLS * np.where(np.eye(regimes), lengths - 1, 1 / (regimes - 1))
        row = components[:, 0]
        log_constants = gammaln(row.sum(axis=1)) - gammaln(row).sum(axis=1) - np.log(_LENGTHS)
        return LearnedTransitions(**vars(plain), components=components, log_constants=log_constants)
