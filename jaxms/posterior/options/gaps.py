"""Missing observations, drawn as parameters from their exact conditional."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError, counted
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations
from jaxms.numerics import steps
from jaxms.numerics.supports import Real
from jaxms.parameters.state import Block, State
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Equation, Layout, Patch
from jaxms.posterior.options.base import Described, Option


def _missing(data: Observations) -> Bool[np.ndarray, "T n"]:
    """Values after the sample and its updates are yet to be forecast rather than missing."""
    missing = np.isnan(data.y)
    missing[data.sample_length + data.updated :] = False
    return missing


def ignorable(missing: Bool[np.ndarray, "T n"], layout: Layout) -> bool:
    """Whether the missing values drop out of the likelihood: whole dates that no other date depends on."""
    return layout.reach == 0 and bool((missing.all(axis=1) == missing.any(axis=1)).all())


def _room(count: int, rounded: bool) -> int:
    return 1 << (count - 1).bit_length() if rounded else count


def _affected(numbers: Int[np.ndarray, "T n"], size: int, layout: Layout, rounded: bool) -> tuple[Any, Any]:
    """The dates with a missing value within their reach, if that is bounded, and their slots."""
    if layout.reach is None:
        return None, None
    near = np.convolve((numbers < size).any(axis=1), np.ones(layout.reach + 1))[layout.skip : len(numbers)]
    found = np.flatnonzero(near)
    padded = np.pad(found, (0, _room(max(len(found), 1), rounded) - len(found)), constant_values=len(near))
    return padded, np.where(near > 0, np.cumsum(near > 0) - 1, -1)


class SkippedGaps(Option):
    """For a model that cannot draw its missing values. Their dates only drop out of the likelihood."""

    @classmethod
    def applies(cls, model: Any, data: Observations) -> bool:
        return bool(_missing(data).any()) and not np.isnan(data.y).all()

    @classmethod
    def check(cls, model: Described, data: Observations) -> None:
        if (missing := _missing(data)).any() and not ignorable(missing, model.layout):
            remedy = "split the series there with sequences=" if model.layout.reach else "leave out the whole row"
            raise InputError(
                f"y is missing at {dates.label(data.index[missing.any(axis=1).argmax()])}, and {type(model).__name__} "
                f"cannot sum out a value that is a lag or part of a row: fill it in, or {remedy}."
            )

    @classmethod
    def unscored(cls, model: Described, data: Observations) -> Bool[np.ndarray, "N"]:
        return _missing(data)[:, 0]

    @classmethod
    def notes(cls, data: Observations) -> tuple[str, ...]:
        return (f"The likelihood leaves out {counted(_missing(data).sum(), 'missing value')} inside the series.",)

    @classmethod
    def bind(cls, model: Described, data: Observations, equation: Equation, *, batched: bool) -> Self:
        return cls()


class Gaps(Option):
    """Values within reach of one another form a cluster. Given the rest of the state, clusters are independent."""

    rows: Int[Array, "M"]  # past the end of the series for padding
    columns: Int[Array, "M"]
    clusters: Int[Array, "G B"]  # positions among the M values, padded with M
    start: Float[Array, "M"]
    numbers: Int[Array, "T n"]  # the position among the M values of each entry of y, or M where it is observed
    seats: Int[Array, "M"]  # the position of each value in the flattened clusters, or G B for padding
    affected: Int[Array, "R"] | None  # the dates of a `Patch`
    slots: Int[Array, "N"] | None
    shift: Float[Array, "M"]
    scale: Float[Array, "M"]
    ignorable: bool = static()

    @property
    def heeds_power(self) -> bool:  # type: ignore[override]
        """A missing value has no prior but its own date's density, and a power of that may have no finite integral."""
        return self.ignorable

    @classmethod
    def applies(cls, model: Any, data: Observations) -> bool:
        return bool(_missing(data).any())

    @classmethod
    def check(cls, model: Described, data: Observations) -> None:
        given = model.layout.given
        rows = np.flatnonzero(_missing(data).any(axis=1) & (data.position < given))
        if len(rows) and not model.layout.opening:
            raise InputError(
                f"y is missing at {dates.label(data.index[rows[-1]])}, among the first {given} observations, which "
                "the model conditions on. Start the series after that date."
            )

    @classmethod
    def unscored(cls, model: Described, data: Observations) -> Bool[np.ndarray, "N"] | bool:
        missing = _missing(data)
        return missing[model.layout.skip :, 0] if ignorable(missing, model.layout) else False

    @classmethod
    def coords(cls, model: Any, data: Observations) -> Mapping[str, Sequence[Any]]:
        suffixes = [f" {name}" if model.multivariate else "" for name in data.names]
        return {"gap": [dates.label(data.index[row]) + suffixes[column] for row, column in np.argwhere(_missing(data))]}

    @classmethod
    def notes(cls, data: Observations) -> tuple[str, ...]:
        count = counted(_missing(data).sum(), "missing value")
        return (f"The fit estimates {count} inside the series: see the variable 'missing'.",)

    @classmethod
    def bind(cls, model: Described, data: Observations, equation: Equation, *, batched: bool) -> Self:
        """In a batch, sizes go up to powers of two, so that its series share a few compilations."""
        missing, rounded = _missing(data), batched
        rows, columns = np.nonzero(missing)
        reach = len(missing) if equation.layout.reach is None else equation.layout.reach
        groups = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) > reach) + 1)
        size = _room(len(rows), rounded)
        clusters = np.full((size if rounded else len(groups), _room(max(map(len, groups)), rounded)), size)
        for number, group in enumerate(groups):
            clusters[number, : len(group)] = group
        between = [
            np.interp(rows, np.flatnonzero(~gone), y[: len(gone)][~gone])
            for y, gone in zip(equation.y.T, missing.T, strict=True)
        ]

        def pad(values: np.ndarray, filler: float) -> np.ndarray:
            return np.pad(values, (0, size - len(rows)), constant_values=filler)

        numbers = np.full(equation.y.shape, size)
        numbers[rows, columns] = np.arange(len(rows))
        affected, slots = _affected(numbers, size, equation.layout, rounded)
        return cls(
            numbers=numbers,
            seats=pad(np.flatnonzero(clusters < size), clusters.size),
            affected=affected,
            slots=slots,
            rows=pad(rows, len(equation.y)),
            columns=pad(columns, 0),
            clusters=clusters,
            start=pad(np.array(between)[columns, np.arange(len(rows))], 0),
            shift=pad(equation.y_shift[rows, columns], 0),
            scale=pad(equation.y_scale[columns], 1),
            ignorable=ignorable(missing, equation.layout),
        )

    @property
    def variables(self) -> dict[str, Variable]:
        return {"missing": Variable(("gap",), Real(self.rows.shape[:1]), role="latent", summed_out=self.ignorable)}

    def to_user(self, params: Params) -> Params:
        return {"missing": self.shift + self.scale * params["missing"]} if "missing" in params else {}

    def to_internal(self, user: Params) -> Params:
        return {"missing": (user["missing"] - self.shift) / self.scale} if "missing" in user else {}

    def observations(self, equation: Equation) -> Int[np.ndarray, "M"]:
        return self.rows

    def log_jacobian(self) -> Float[Array, ""] | float:
        return 0.0 if self.ignorable else jnp.sum(jnp.log(self.scale))

    def draw_start(self, key: Key) -> Params:
        return {"missing": jnp.asarray(self.start)}

    def complete(self, equation: Equation, params: Params) -> Equation:
        if self.ignorable:
            return equation
        values, numbers = jnp.append(params["missing"], 0), jnp.asarray(self.numbers)
        observed, patch = jnp.where(numbers < len(self.rows), 0, equation.y), None
        if self.affected is not None:
            rows = self.affected[:, None] + equation.layout.skip - np.arange((equation.layout.reach or 0) + 1)
            rows = jnp.clip(rows, 0, len(observed) - 1)  # only dates that are not scored look outside the series
            patch = Patch(self.affected, self.slots, observed[rows] + values[numbers[rows]], observed)
        return equation.replace(y=observed + values[numbers], patch=patch)

    def early_blocks(self, target: Any) -> tuple[Block, ...]:
        block = Block("missing", lambda key, state: (self._condition(key, target.equation, state), 1.0), ("missing",))
        return () if self.ignorable else (block,)

    def late_blocks(self, target: Any) -> tuple[Block, ...]:
        """The other blocks sum ignorable gaps out, so those are drawn after them all."""
        block = Block("missing", lambda key, state: (self._predict(key, target, state), 1.0), ("missing",))
        return (block,) if self.ignorable else ()

    def _predict(self, key: Key, target: Any, state: State) -> State:
        locations, roots = target.equation.predictions(state.params, state.path)
        noise = target.observation.draw_noise(key, state.params, state.path, locations.shape[1])
        drawn = target.observation.realize(noise[self.rows], locations[self.rows], roots[self.rows])
        return state.having(missing=pick(drawn.T, self.columns))

    def _condition(self, key: Key, equation: Equation, state: State) -> State:
        """All the values at once. Errors are linear in them, so the log density's derivatives give their law."""
        params, path = state.params, state.path

        def log_density(values: Array) -> Array:
            filled = self.complete(equation, {"missing": values})
            opening = filled.opening_log_density(params)[path[0]] if equation.layout.opening else 0.0
            return opening - filled.squares_at_gaps(state) / 2

        def clustered(values: Array) -> Array:
            return jnp.append(values, 0)[self.clusters]

        current, width = params["missing"], self.clusters.shape[1]
        gradient, curvature = jax.linearize(jax.grad(log_density), current)
        probes = (self.seats % width == np.arange(width)[:, None]) & (self.seats < self.clusters.size)
        precision = -jax.vmap(lambda probe: clustered(curvature(probe)), out_axes=2)(probes.astype(current.dtype))
        precision = precision + jnp.eye(width) * (self.clusters == len(current))[..., None]
        change = steps.gaussian(key, precision, clustered(gradient))
        return state.having(missing=current + jnp.append(change.ravel(), 0)[self.seats])
