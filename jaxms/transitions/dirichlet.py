"""Transition matrices with Dirichlet rows: one for all dates, or one for each season."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.special import gammaln

from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, broadcast, whole_number
from jaxms.hmm.long_run import reachable
from jaxms.hmm.statistics import count_moves
from jaxms.inputs import seasons as seasonal
from jaxms.inputs.labelled import Axes, Labelled, checked, in_order
from jaxms.inputs.observations import Observations
from jaxms.inputs.seasons import Seasons
from jaxms.numerics import random, steps
from jaxms.numerics.supports import LogSimplex
from jaxms.parameters.state import State
from jaxms.parameters.variables import Variable
from jaxms.spec import FrozenMap
from jaxms.transitions.base import BoundTransitions, Repeated, Transitions, log_of, treats_regimes_alike
from jaxms.transitions.pooling import Pooling

_DEFAULT_DURATION, _DEFAULT_WEIGHT = 5.0, 10.0
_WALK, _SHORTEST_STEP = 8, 0.05


class DirichletTransitions(BoundTransitions):
    """The parameter is the log of each free entry's share of what the fixed entries leave of its row."""

    concentration: Float[Array, "V K K"]  # one where the entry is not free
    log_constant: Float[Array, ""]
    fixed: Float[Array, "V K K"]  # zero where the entry is free
    season: Int[Array, "N"] | None
    cycle: Int[Array, "period"] | None
    cycles: Int[Array, "S period"] | None = None  # of each sequence

    @property
    def simplex(self) -> LogSimplex:
        support = self.variables["transition"].support
        assert isinstance(support, LogSimplex)
        return support

    @property
    def room(self) -> Float[Array, "V K 1"]:
        return 1 - self.fixed.sum(axis=-1, keepdims=True)

    def log_matrices(self, params: Params) -> tuple[Float[Array, "V K K"], Int[Array, "N"] | None]:
        if self.simplex.mask.all():
            return params["transition"], self.season
        return jnp.where(self.simplex.mask, params["transition"] + log_of(self.room), log_of(self.fixed)), self.season

    def log_cycle(self, params: Params) -> Float[Array, "period K K"]:
        matrices = self.log_matrices(params)[0]
        return matrices if self.cycle is None else matrices[self.cycle]

    def log_cycles(self, params: Params) -> Float[Array, "S period K K"] | None:
        return None if self.cycles is None else self.log_matrices(params)[0][self.cycles]

    def log_typical_cycle(self, params: Params) -> Float[Array, "period K K"]:
        if self.cycle is None and self.season is not None:  # with a given initial law, the seasons need not repeat
            return self.log_matrices(params)[0][self.season]
        return self.log_cycle(params)

    def symmetric_prior(self) -> bool:
        return treats_regimes_alike(self.concentration)

    def log_prior(self, params: Params) -> Float[Array, ""]:
        flat = self.concentration == 1  # so that a probability of zero does not give 0 × inf
        return self.log_constant + jnp.sum((self.concentration - 1) * jnp.where(flat, 0, params["transition"]))

    def _draw(self, key: Key, concentration: Float[Array, "V K K"]) -> Params:
        return {"transition": self.simplex.normalize(random.log_gamma(key, concentration))}

    def draw_prior(self, key: Key) -> Params:
        return self._draw(key, self.concentration)

    def draw_start(self, key: Key) -> Params:
        # Persistent regimes, and no move so rare that the first path cannot make it.
        regimes = self.fixed.shape[-1]
        logits = jnp.log(self.concentration + 1 + 4 * regimes * jnp.eye(regimes))
        return {"transition": self.simplex.normalize(logits + 2 * random.uniform(key, logits.shape))}

    def update(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        """Proposes from the Dirichlet conditional, and accepts by the ratio of the first regime's probabilities."""
        first, second = random.split(key)
        seasons, regimes, _ = self.fixed.shape
        counts = count_moves(state.path, self.season, self.moved_into, regimes, seasons)
        proposed = self._draw(first, self.concentration + counts)
        log_ratio = self.log_correction(proposed, state.path) - self.log_correction(state.params, state.path)
        if self.pooling is None or self.log_initial is not None:
            return steps.metropolis(second, log_ratio, state.having(**proposed), state)
        second, third = random.split(second)
        state, accepted = steps.metropolis(second, log_ratio, state.having(**proposed), state)
        state, walked = self._walk(third, state, self.concentration + counts)
        return state, (accepted + walked) / 2

    def _walk(self, key: Key, state: State, weights: Float[Array, "V K K"]) -> tuple[State, Float[Array, ""]]:
        """Random-walk steps. Many first regimes can pull the posterior far from where the Dirichlet proposes."""

        def log_density(logs: Array) -> Array:
            """With the Jacobian of the log odds."""
            own = jnp.sum(jnp.where(self.simplex.mask, weights * logs, 0))
            return own + self.log_correction({"transition": logs}, state.path)

        def step(carry: tuple[Array, Array], key: Key) -> tuple[tuple[Array, Array], Array]:
            first, second, third = random.split(key, 3)
            length = _SHORTEST_STEP ** random.uniform(first) * 3 * jax.lax.rsqrt(max(self.simplex.size, 1) * weights)
            logs = self.simplex.normalize(carry[0] + length * random.normal(second, weights.shape))
            proposed = (logs, log_density(logs))
            return steps.metropolis(third, proposed[1] - carry[1], proposed, carry)

        current = state.params["transition"]
        (logs, _), accepted = jax.lax.scan(step, (current, log_density(current)), random.split(key, _WALK))
        return state.having(transition=logs), accepted.mean()

    def to_user(self, params: Params) -> Params:
        logs = params["transition"]
        return {"transition": logs.__array_namespace__().exp(logs) * self.room + self.fixed}

    def to_internal(self, user: Params) -> Params:
        free = user["transition"] * self.simplex.mask
        sums = free.sum(axis=-1, keepdims=True)
        return {"transition": log_of(free / (sums + (sums == 0)))}

    def check_values(self, user: Params) -> None:
        matrices = user["transition"]
        if (matrices < 0).any() or not np.allclose(matrices.sum(axis=-1), 1, rtol=0, atol=1e-6):
            raise InputError(
                "'transition' must hold probabilities whose rows sum to one. If its columns do, transpose it."
            )
        if not np.allclose(matrices * ~self.simplex.mask, self.fixed, rtol=0, atol=1e-6):
            raise InputError(
                "'transition' differs from the model's fixed or forbidden entries: give those their values."
            )

    def structure(self) -> Float[np.ndarray, "... K K"]:
        return np.where(self.simplex.mask, -1, self.fixed)


@dataclasses.dataclass(frozen=True)
class _Dirichlet(Transitions):
    _: dataclasses.KW_ONLY
    durations: ArrayLike | None = None
    weight: float | None = None
    fixed: ArrayLike | None = None
    initial: ArrayLike | None = None

    def __post_init__(self) -> None:
        concentration = getattr(self, "concentration", None)
        if concentration is not None and (self.durations is not None or self.weight is not None):
            raise InputError("concentration and durations or weight are two ways to state one prior: give one of them.")
        for name, least, remedy in (
            ("concentration", 0.0, "weights cannot be negative, and zero forbids a move"),
            ("durations", np.nextafter(1, 2), "a regime lasts more than one date on average"),
            ("weight", np.nextafter(0, 1), "it is a positive number of prior observations"),
            ("fixed", 0.0, "give probabilities, and None or NaN for the free entries"),
        ):
            if (value := getattr(self, name)) is not None:
                array, frozen = checked(name, value, nan=name == "fixed")
                if (array < least).any():
                    raise InputError(f"{name}={value!r} is not valid: {remedy}.")
                self._set(name, frozen)
        self._check_initial()

    def _ordered_after(self, leading: Axes, regimes: Sequence[Any]) -> dict[str, Any]:
        rows = {**leading, "from_regime": regimes}
        matrix = rows | {"to_regime": regimes}
        axes = {"durations": rows, "weight": rows, "concentration": matrix, "fixed": matrix}
        if isinstance(self.fixed, Labelled) and np.ndim(self.fixed) == 1:
            raise InputError("fixed has one label for each value: give both, as in {'calm': {'crisis': 0.01}}.")
        return {
            name: in_order(name, getattr(self, name, None), own, np.nan if name == "fixed" else None)
            for name, own in axes.items()
            if hasattr(self, name)
        }

    @functools.lru_cache(16)  # noqa: B019 (each series of a batch asks for the same, and they are small)
    def _tables(
        self, regimes: int, seasons: int | None
    ) -> tuple[Float[np.ndarray, "V K K"], Float[np.ndarray, "V K K"]]:
        """The weights, zero where an entry is not free, and the fixed values, zero where it is."""
        shape: tuple[int, ...] = (regimes, regimes) if seasons is None else (seasons, regimes, regimes)
        dims = ("season", "from_regime", "to_regime")[-len(shape) :]
        if (concentration := getattr(self, "concentration", None)) is not None:
            if np.ndim(concentration) == 1:
                raise InputError(
                    f"concentration={list(concentration)} is not valid: give one number or a whole matrix."
                )
            weights = broadcast("concentration", concentration, shape, dims)
        else:
            durations = _DEFAULT_DURATION if self.durations is None else self.durations
            leave = 1 / broadcast("durations", durations, shape[:-1], dims[:-1])[..., None]
            weight = broadcast("weight", self.weight or _DEFAULT_WEIGHT, shape[:-1], dims[:-1])[..., None]
            weights = weight * np.where(np.eye(regimes), 1 - leave, leave / max(regimes - 1, 1))
        fixed = broadcast("fixed", np.array(self.fixed, float), shape, dims)
        weights, fixed = np.where(np.isnan(fixed), weights, 0), np.nan_to_num(fixed)
        room, free = 1 - fixed.sum(axis=-1), (weights > 0).any(axis=-1)
        if (wrong := (room < -1e-9) | (~free & (room > 1e-9))).any():
            raise InputError(
                f"Row {np.argwhere(wrong)[0][-1]} of the transition matrix cannot sum to one: "
                "check its fixed entries, and give some free move a positive concentration."
            )
        weights = np.where(room[..., None] > 1e-9, weights, 0)
        return weights.reshape(-1, regimes, regimes), fixed.reshape(-1, regimes, regimes)

    def _bound(
        self, regimes: int, seasons: int | None, data: Observations, skip: int, padding: int, **calendar: Any
    ) -> DirichletTransitions:
        weights, fixed = self._tables(regimes, seasons)
        free = weights > 0
        simplex = LogSimplex(free.shape, tuple(free.ravel().tolist()))
        sums = weights.sum(axis=-1)
        return DirichletTransitions(
            variables=FrozenMap(
                {"transition": Variable(("season" if seasons else None, "from_regime", "to_regime"), simplex)}
            ),
            present=np.arange(skip, len(data) + padding) < len(data),
            pooling=Pooling.of(data, skip, padding),
            log_initial=self._log_initial(regimes),
            irreducible=bool(
                reachable(free[0] | (fixed[0] > 0)).all() if seasons is None else (free | (fixed > 0)).all()
            ),
            sparse=not (free | (fixed > 0)).all() or self._rules_out_a_start,
            concentration=np.where(free, weights, 1),
            log_constant=np.asarray(gammaln(sums[sums > 0]).sum() - gammaln(weights[free]).sum()),
            fixed=fixed,
            **calendar,
        )

    @functools.lru_cache(16)  # noqa: B019
    def _spelled_out(self, regimes: int, seasons: int | None) -> Any:
        weights = self._tables(regimes, seasons)[0]
        return self.replace(concentration=weights if seasons else weights[0], durations=None, weight=None)


@dataclasses.dataclass(frozen=True)
class Markov(_Dirichlet):
    """One transition matrix P, with P[i, j] = Pr(s_t = j | s_{t−1} = i) and each row ~ Dirichlet(concentration[i]).

    Args:
        concentration: The Dirichlet weights, laid out like P, or one number for all. A zero forbids a move.
        durations: The prior stated as each regime's length, 1 / E(1 − P[i, i]). The default is 5 dates.
        weight: How many observed moves `durations` is worth in each row. The default is 10.
        fixed: A matrix of known entries, with None or NaN for the free ones, which share the rest of their row.
        initial: The law of the first regime. By default it is the stationary law of P.

    Raises:
        InputError: If a weight, duration or probability is outside its range.

    Example:
        >>> model = jaxms.SwitchingRegression(transitions=jaxms.Markov(durations=[4, 20], weight=30))
    """

    concentration: ArrayLike | None = None

    @classmethod
    def change_points(cls, regimes: int, *, durations: ArrayLike = 50.0, weight: float = 2.0) -> Transitions:
        """Starts in regime 0, moves only to the next regime, and stays in the last.

        Returns:
            Transitions for a model with that many `regimes`.

        Raises:
            InputError: If a weight, duration or probability is outside its range.

        Example:
            >>> breaks = jaxms.SwitchingRegression(3, transitions=jaxms.Markov.change_points(3))
        """
        regimes = whole_number("regimes", regimes)
        stated = cls(durations=durations, weight=weight)
        if isinstance(stated.durations, Labelled) or isinstance(stated.weight, Labelled):
            return ChangePoints(regimes, stated.durations, stated.weight)
        leave = 1 / broadcast("durations", durations, (regimes - 1,), ("regime, but for the last",))
        matrix = np.diag(np.append(1 - leave, 1)) + np.diag(leave, k=1)
        return cls(concentration=weight * matrix, initial=np.eye(regimes)[0])

    def _ordered(self, regimes: Sequence[Any], data: Observations | None) -> dict[str, Any]:
        return self._ordered_after({}, regimes)

    @staticmethod
    def learned(*, longest: float | None = None, initial: ArrayLike | None = None) -> Transitions:
        """Leaves the length of each regime's spells to the data.

        Each row's prior is an equal mixture of `Markov(durations=d, weight=2 * d)` over twelve lengths d, evenly spaced
        in logs from 1.5 dates to `longest`. That is by default the length of the sample.

        Returns:
            Transitions for any number of regimes.

        Raises:
            InputError: If `longest` is too short.

        Example:
            >>> model = jaxms.SwitchingRegression(transitions=jaxms.Markov.learned())
        """
        from jaxms.transitions.learned import LearnedMarkov  # which builds on this class

        return LearnedMarkov(longest=longest, initial=initial)

    def check(self, regimes: int) -> None:
        self._tables(regimes, None)
        self._log_initial(regimes)

    def resolved(self, regimes: int, data: Observations) -> "Markov":
        return self._spelled_out(regimes, None)

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> BoundTransitions:
        return self._bound(regimes, None, data, skip, padding, season=None, cycle=None)


@dataclasses.dataclass(frozen=True)
class ChangePoints(Transitions):
    """`Markov.change_points` with labels, until the model's names say which regime follows which."""

    regimes: int
    durations: Any
    weight: Any

    def in_order(self, regimes: Sequence[Any], data: Observations | None) -> Transitions:
        durations = in_order("durations", self.durations, {"regime": regimes[:-1]})
        weight: Any = np.reshape(in_order("weight", self.weight, {"regime": regimes}), (-1, 1))
        return Markov.change_points(self.regimes, durations=durations, weight=weight)

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> BoundTransitions:
        return self.in_order(range(regimes), data).bind(regimes, data, skip, padding)


@dataclasses.dataclass(frozen=True)
class Periodic(_Dirichlet):
    """A matrix for each season v, which governs the moves into that season's dates (Ghysels, McCulloch and Tsay).

    The first regime follows the periodic stationary law: that of the product of the matrices over the next cycle.

    Args:
        seasons: "month", "quarter", "weekday" or a `Seasons`. Leave it out to pass labels as `seasons=` beside y.
        concentration, durations, weight, fixed, initial: As in `Markov`, with or without a leading axis of seasons.

    Raises:
        InputError: If a weight, duration or probability is outside its range.

    Example:
        >>> model = jaxms.SwitchingRegression(transitions=jaxms.Periodic("quarter"))
    """

    seasons: Seasons | str | None = None
    concentration: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("seasons", seasonal.as_seasons(self.seasons))

    @property
    def _seasons(self) -> Seasons | None:
        return seasonal.as_seasons(self.seasons)

    @property
    def reads(self) -> tuple[str, ...]:
        return () if self.seasons else ("seasons",)

    def coords(self, data: Observations) -> Mapping[str, Sequence[Any]]:
        return {"season": seasonal.calendar(self._seasons, data).names}

    def _ordered(self, regimes: Sequence[Any], data: Observations | None) -> dict[str, Any]:
        return {} if data is None else self._ordered_after(self.coords(data), regimes)

    def matrix_numbers(self, data: Observations) -> Int[np.ndarray, "T"]:
        return seasonal.calendar(self._seasons, data).numbers

    def repeated(
        self, bound: BoundTransitions, data: Observations, skip: int, room: int
    ) -> tuple[Repeated, str | None]:
        """With a given initial law the sampler needs no cycle of seasons, so one is worked out here."""
        if self.initial is None:
            return Repeated(bound), None
        try:
            return Repeated(bound.replace(cycle=seasonal.cycles(self._seasons, data, skip)[0])), None
        except InputError:
            season, places = self.matrix_numbers(data)[skip:], np.arange(room)
            whole_sample = bound.replace(cycle=season[(places + 1) % len(season)])
            note = "The seasons do not repeat in a fixed cycle, so those of the whole sample stand in for one."
            return Repeated(whole_sample, places < len(season)), note

    def resolved(self, regimes: int, data: Observations) -> "Periodic":
        spelled = self._spelled_out(regimes, len(self.coords(data)["season"]))
        return spelled.replace(seasons=self._seasons and self._seasons.spelled_out(data.times))

    def bind(self, regimes: int, data: Observations, skip: int, padding: int) -> BoundTransitions:
        names, index = seasonal.calendar(self._seasons, data)
        cycles = seasonal.cycles(self._seasons, data, skip) if self.initial is None else None
        return self._bound(
            regimes,
            len(names),
            data,
            skip,
            padding,
            season=np.pad(index[skip:], (0, padding)),
            cycle=None if cycles is None else cycles[0],
            cycles=None if data.sequences is None else cycles,
        )
