"""What every kind of transitions provides."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, Pytree, static
from jaxms.errors import InputError
from jaxms.hmm.aged import AnyMoves
from jaxms.hmm.long_run import log_product, log_stationary
from jaxms.hmm.moves import Moves
from jaxms.inputs.labelled import checked, in_order
from jaxms.inputs.observations import Observations
from jaxms.parameters.processes import Process
from jaxms.parameters.state import State
from jaxms.parameters.variables import Variable
from jaxms.spec import FrozenMap, Spec
from jaxms.transitions.pooling import Pooling


class BoundTransitions(Pytree, abc.ABC):
    """Transitions bound to the N dates of a series that have a regime."""

    variables: FrozenMap[Variable] = static()
    present: Bool[Array, "N"]  # false on the padding that evens out a batch of series
    log_initial: Float[Array, "K"] | None  # None: the stationary law
    irreducible: bool = static(default=True)
    sparse: bool = static(default=False)  # whether some move, or some first regime, is ruled out
    pooling: Pooling | None = None

    aged: ClassVar[bool] = False  # whether moves depend on the age of the spell

    def log_matrices(self, params: Params) -> tuple[Float[Array, "V K K"], Int[Array, "N"] | None]:
        """The last two fields of `Moves`."""
        raise NotImplementedError("several processes have these each of their own")

    def log_cycle(self, params: Params) -> Float[Array, "period K K"]:
        """The matrices whose product has the first regime's law as its stationary law."""
        raise NotImplementedError("several processes have these each of their own")

    @abc.abstractmethod
    def log_prior(self, params: Params) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def draw_prior(self, key: Key) -> Params: ...

    @abc.abstractmethod
    def draw_start(self, key: Key) -> Params: ...

    @abc.abstractmethod
    def update(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        """The Gibbs block."""

    @abc.abstractmethod
    def to_user(self, params: Params) -> Params: ...

    @abc.abstractmethod
    def to_internal(self, user: Params) -> Params: ...

    @abc.abstractmethod
    def structure(self) -> Float[np.ndarray, "... K K"]:
        """The value of each fixed or forbidden move, and −1 for each free one."""

    @abc.abstractmethod
    def symmetric_prior(self) -> bool:
        """Whether relabelling the regimes leaves the prior as it is."""

    def log_typical_cycle(self, params: Params) -> Float[Array, "period K K"]:
        """The matrices whose repetition defines durations and long-run shares."""
        raise NotImplementedError("several processes have these each of their own")

    def check_values(self, user: Params) -> None:
        """Refuses values that a user gave and these transitions cannot take."""

    def part(self, process: Process) -> "BoundTransitions":
        """Those of one process, whose parameters `local` gives."""
        return self

    def local(self, process: Process, params: Params) -> Params:
        """Under the names that the process's own transitions know them by."""
        return {
            name: params[process.named(name)] for name in self.part(process).variables if process.named(name) in params
        }

    @property
    def moved_into(self) -> Bool[Array, "N"]:
        """The dates whose move counts. The first date's never does."""
        return self.present if self.pooling is None else self.present & ~self.pooling.fresh

    def _log_stationary(self, cycle: Float[Array, "period K K"]) -> Float[Array, "K"]:
        return log_stationary(cycle[0] if len(cycle) == 1 else log_product(cycle), irreducible=self.irreducible)

    def log_first(self, params: Params) -> Float[Array, "K"]:
        return (
            self._log_stationary(self.log_cycle(params)) if self.log_initial is None else jnp.asarray(self.log_initial)
        )

    def log_cycles(self, params: Params) -> Float[Array, "S period K K"] | None:
        """`log_cycle` for each sequence, if they differ."""
        return None

    def log_firsts(self, params: Params) -> Float[Array, "#S K"]:
        cycles = self.log_cycles(params) if self.log_initial is None else None
        return self.log_first(params)[None] if cycles is None else jax.vmap(self._log_stationary)(cycles)

    def log_correction(self, params: Params, path: Int[Array, "N"]) -> Float[Array, ""]:
        """The factor that keeps the conditional from being conjugate: the chance of each sequence's first regime."""
        if self.pooling is None:
            return self.log_first(params)[path[0]]
        return jnp.sum(pick(self.log_firsts(params).T, path[self.pooling.starts]))

    def unbroken_moves(self, params: Params) -> Moves:
        return Moves(self.log_first(params), *self.log_matrices(params))

    def moves(self, params: Params) -> AnyMoves:
        moves = self.unbroken_moves(params)
        return moves if self.pooling is None else self.pooling.restarted(moves, self.log_firsts(params))


class Repeated(NamedTuple):
    """Transitions whose typical cycle goes on for ever."""

    transitions: BoundTransitions
    used: Bool[Array, "period"] | None = None  # if the cycle is padded, the matrices that belong to it


@dataclasses.dataclass(frozen=True)
class Transitions(Spec, abc.ABC):
    long_run_note: ClassVar[str | None] = None  # what durations and long-run shares assume

    @abc.abstractmethod
    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> BoundTransitions:
        """For the dates of `data` after the first `skip`, and then `padding` more."""

    def check(self, regimes: int) -> None:
        """Refuses arguments that do not fit this number of regimes."""

    def in_order(self, regimes: Sequence[Any], data: Observations | None) -> "Transitions":
        """With labelled arguments as plain arrays, given the regimes' labels. Some must wait for the `data`."""
        ordered = self._ordered(regimes, data)
        if hasattr(self, "initial"):
            ordered["initial"] = in_order("initial", self.initial, {"regime": regimes}, fill=0.0)
        changed = {name: value for name, value in ordered.items() if value is not getattr(self, name)}
        return self.replace(**changed) if changed else self

    def _ordered(self, regimes: Sequence[Any], data: Observations | None) -> dict[str, Any]:
        """The arguments besides `initial` that can have labels."""
        return {}

    def resolved(self, regimes: int, data: Observations) -> "Transitions":
        """With every default spelled out."""
        return self

    def coords(self, data: Observations) -> Mapping[str, Sequence[Any]]:
        return {}

    @property
    def reads(self) -> tuple[str, ...]:
        """The optional data that these transitions use."""
        return ()

    @property
    def ages(self) -> Float[np.ndarray, "A 1"] | None:
        """The ages of a spell at which the chances differ, if they depend on it."""
        return None

    def matrix_numbers(self, data: Observations) -> Int[np.ndarray, "T"]:
        """Which matrix of `transition` governs the move into each observation."""
        return np.zeros(len(data), int)

    def log_odds(self, user: Params, covariates: Float[np.ndarray, "rows Q"]) -> Float[np.ndarray, "draws rows K K"]:
        """Of each move against staying, for transitions that have `ages` or read "transition_exog"."""
        raise NotImplementedError

    def repeated(
        self, bound: BoundTransitions, data: Observations, skip: int, room: int
    ) -> tuple[Repeated, str | None]:
        """Also a note if that is only approximate. A cycle as long as the sample is padded to `room` matrices."""
        return Repeated(bound), None

    def _check_initial(self) -> None:
        initial = getattr(self, "initial", None)
        if initial is not None:
            law, frozen = checked("initial", initial)
            if law.ndim != 1 or (law < 0).any() or abs(law.sum() - 1) > 1e-8:
                raise InputError(f"initial={initial!r} is not valid: give each regime's probability, summing to one.")
            self._set("initial", frozen)

    @property
    def _rules_out_a_start(self) -> bool:
        return 0 in (getattr(self, "initial", None) or ())

    def _log_initial(self, regimes: int) -> Float[np.ndarray, "K"] | None:
        initial = getattr(self, "initial", None)
        if initial is not None and len(initial) != regimes:
            raise InputError(
                f"initial={list(initial)} has {len(initial)} entries: give one for each of {regimes} regimes."
            )
        return None if initial is None else log_of(np.array(initial))


def log_of(probabilities: Array) -> Array:
    """Logs with −inf for zero, and no warning, for NumPy and JAX arrays alike."""
    xp = probabilities.__array_namespace__()
    return xp.where(probabilities > 0, xp.log(xp.where(probabilities > 0, probabilities, 1)), -xp.inf)


def treats_regimes_alike(matrices: Float[np.ndarray, "... K K"]) -> bool:
    """Whether each matrix has one value on its diagonal and one off it."""
    diagonal = np.eye(matrices.shape[-1], dtype=bool)
    return all(np.allclose(part, part[..., :1]) for part in (matrices[..., diagonal], matrices[..., ~diagonal]))
