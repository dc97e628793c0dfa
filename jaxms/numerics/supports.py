"""The sets that parameters live in, each with a smooth map onto it from free real coordinates."""

import dataclasses
import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float, Int, Shaped

from jaxms.backend.trees import Array
from jaxms.numerics import linalg


class Support(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def size(self) -> int:
        """The number of free coordinates."""

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        """The value, and the log Jacobian of the map."""

    def unconstrain(self, value: Array) -> Float[Array, "size"]: ...


@dataclasses.dataclass(frozen=True)
class Real:
    """Real arrays. Elements with the same number in `ties` are one parameter, and those with −1 are zero.

    Example:
        >>> jaxms.contract.Real((2, 3)).size
        6
    """

    shape: tuple[int, ...]
    ties: tuple[int, ...] | None = None

    @property
    def index(self) -> Int[np.ndarray, "..."]:
        """The free coordinate behind each element."""
        return np.reshape(np.arange(math.prod(self.shape)) if self.ties is None else self.ties, self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.ties is None else max(self.ties) + 1

    @property
    def representatives(self) -> Int[np.ndarray, "size"]:
        """The flat position of one element for each free coordinate."""
        numbers, positions = np.unique(self.index, return_index=True)
        return positions[numbers >= 0]

    def spread(self, free: Shaped[Array, "*batch size"]) -> Array:
        if self.ties is None:
            return free.reshape((*free.shape[:-1], *self.shape))
        return free[..., self.index] * (self.index >= 0)

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        return self.spread(free), jnp.zeros(())

    def unconstrain(self, value: Array) -> Shaped[Array, "*batch size"]:
        flat = value.reshape(*value.shape[: value.ndim - len(self.shape)], -1)
        return flat if self.ties is None else flat[..., self.representatives]


@dataclasses.dataclass(frozen=True)
class _Elementwise:
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class Above(_Elementwise):
    """Arrays whose elements are above `lower`.

    Example:
        >>> variances = jaxms.contract.Above((2,))
    """

    lower: float = 0.0

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        return self.lower + jnp.exp(free).reshape(self.shape), jnp.sum(free)

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        return jnp.log(value - self.lower).ravel()


@dataclasses.dataclass(frozen=True)
class Between(_Elementwise):
    """Arrays whose elements are between `lower` and `upper`. If it is `closed`, a value may equal them.

    Example:
        >>> chances = jaxms.contract.Between((2,), 0.0, 1.0)
    """

    lower: float
    upper: float
    closed: bool = False  # whether users may give the lower end itself, though no coordinate reaches it

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        width = self.upper - self.lower
        log_jacobian = jnp.sum(math.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free))
        return self.lower + width * jax.nn.sigmoid(free).reshape(self.shape), log_jacobian

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        return (jnp.log(value - self.lower) - jnp.log(self.upper - value)).ravel()


@dataclasses.dataclass(frozen=True)
class Share(Between):
    """Through the normal cdf. A posterior that presses against an end then has no long tail in its coordinate."""

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        width, shares = self.upper - self.lower, jax.lax.erfc(-free * math.sqrt(0.5)) / 2
        log_jacobian = jnp.sum(math.log(width / math.sqrt(2 * math.pi)) - free**2 / 2)
        return self.lower + width * shares.reshape(self.shape), log_jacobian

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        return ndtri((value - self.lower) / (self.upper - self.lower)).ravel()


@dataclasses.dataclass(frozen=True)
class Stationary(_Elementwise):
    """Coefficients of stationary autoregressions on lags 1 to p, through their partial autocorrelations."""

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        free, order = free.reshape(self.shape), np.arange(1, self.shape[-1] + 1)
        log_above, log_below = (math.log(2) + jax.nn.log_sigmoid(sign * 2 * free) for sign in (1, -1))
        log_jacobian = jnp.sum((order // 2 + 1) * log_below + ((order - 1) // 2 + 1) * log_above)
        return linalg.step_up(jnp.tanh(free)), log_jacobian

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        return jnp.arctanh(linalg.step_down(value)[0]).ravel()


@dataclasses.dataclass(frozen=True)
class Covariance:
    """Positive definite matrices, as L D² L' with L unit lower triangular and logs for the diagonal D."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape[:-1]) * (self.shape[-1] + 1) // 2

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        n = self.shape[-1]
        rows, columns = np.tril_indices(n)
        places = np.zeros((n, n), int)
        places[rows, columns] = np.arange(len(rows))
        free = free.reshape(*self.shape[:-2], -1)
        packed, logs = free[..., places], free[..., places.diagonal()]
        root = (jnp.tril(packed, -1) + jnp.eye(n)) * jnp.exp(logs)[..., None, :]
        return root @ root.mT, jnp.sum(math.log(2) + 2 * (n - np.arange(n)) * logs)

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        rows, columns = np.tril_indices(self.shape[-1])
        root = linalg.cholesky(value)
        packed, pivots = root[..., rows, columns], root[..., columns, columns]
        return jnp.where(rows == columns, jnp.log(pivots), packed / pivots).ravel()


@dataclasses.dataclass(frozen=True)
class LogSimplex:
    """Logs of rows that sum to one over their `allowed` entries, and are −inf elsewhere.

    The Jacobian is that of the probabilities, not of their logs.
    """

    shape: tuple[int, ...]
    allowed: tuple[bool, ...]

    @property
    def mask(self) -> np.ndarray:
        return np.reshape(self.allowed, self.shape)

    @property
    def _reference(self) -> np.ndarray:
        return self.mask & (np.cumsum(self.mask, axis=-1) == 1)

    @property
    def size(self) -> int:
        return int(self.mask.sum() - self._reference.sum())

    def normalize(self, logits: Array) -> Array:
        # A row with nothing allowed is normalised over placeholders, to keep NaN out of it and its gradient.
        live = self.mask | ~self.mask.any(axis=-1, keepdims=True)
        logits = jnp.where(self.mask, logits, np.where(live, 0, -np.inf))
        return jnp.where(self.mask, jax.nn.log_softmax(logits, axis=-1), -jnp.inf)

    def constrain(self, free: Float[Array, "size"]) -> tuple[Array, Float[Array, ""]]:
        moving = self.mask & ~self._reference
        places = np.where(moving, np.cumsum(moving).reshape(self.shape), 0)
        logs = self.normalize(jnp.concatenate([jnp.zeros(1), free])[places])
        return logs, jnp.sum(jnp.where(self.mask, logs, 0))

    def unconstrain(self, value: Array) -> Float[Array, "size"]:
        reference = jnp.sum(jnp.where(self._reference, value, 0), axis=-1, keepdims=True)
        return (value - reference)[np.nonzero(self.mask & ~self._reference)]

    def against_staying(self) -> Float[np.ndarray, "size size"]:
        """The matrix, its own inverse, that turns the free coordinates into log odds against each row's diagonal."""
        rows, columns = np.nonzero((self.mask & ~self._reference).reshape(-1, self.shape[-1]))
        on_the_diagonal = columns == rows % self.shape[-1]
        return np.diag(~on_the_diagonal) - 1.0 * ((rows[:, None] == rows) & on_the_diagonal)
