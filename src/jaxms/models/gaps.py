"""Missing observations, drawn as parameters from their exact conditional."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxms.models import student
from jaxms.models.equation import Equation, Layout
from jaxms.numerics import linalg, steps
from jaxms.numerics.trees import Array, Key, Params, Pytree, static
from jaxms.parameters.variables import State


def ignorable(missing: Bool[np.ndarray, "T n"], layout: Layout) -> bool:
    """Whether the missing values drop out of the likelihood: whole dates that no other date depends on."""
    return layout.reach == 0 and bool((missing.all(axis=1) == missing.any(axis=1)).all())


def _room(count: int, rounded: bool) -> int:
    return 1 << (count - 1).bit_length() if rounded else count


class Gaps(Pytree):
    """Values within reach of one another form a cluster. Given the rest of the state, clusters are independent."""

    rows: Int[Array, "M"]  # past the end of the series for padding
    columns: Int[Array, "M"]
    clusters: Int[Array, "G B"]  # positions among the M values, padded with M
    start: Float[Array, "M"]
    shift: Float[Array, "M"]
    scale: Float[Array, "M"]
    ignorable: bool = static()

    @classmethod
    def bind(cls, missing: Bool[np.ndarray, "T n"], equation: Equation, *, rounded: bool) -> "Gaps":
        """With `rounded`, sizes go up to powers of two, so that the series of a batch share a few compilations."""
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

        return cls(
            rows=pad(rows, len(equation.y)),
            columns=pad(columns, 0),
            clusters=clusters,
            start=pad(np.array(between)[columns, np.arange(len(rows))], 0),
            shift=pad(equation.y_shift[rows, columns], 0),
            scale=pad(equation.y_scale[columns], 1),
            ignorable=ignorable(missing, equation.layout),
        )

    def fill(self, equation: Equation, params: Params) -> Equation:
        if self.ignorable:
            return equation
        return equation.replace(
            y=jnp.asarray(equation.y).at[self.rows, self.columns].set(params["missing"], mode="drop")
        )

    def update(self, key: Key, equation: Equation, state: State) -> State:
        """All the values at once. Errors are linear in them, so the log density's derivatives give their law."""
        params, path = state.params, state.path
        if self.ignorable:
            means, roots = equation.predictions(params, path)
            drawn = means + linalg.apply(roots, student.draw_errors(key, means.shape[1], params, path))
            return state.having(missing=drawn[self.rows, self.columns])

        def log_density(values: Array) -> Array:
            filled = self.fill(equation, {"missing": values})
            opening = filled.opening_log_density(params)[path[0]] if equation.layout.opening else 0.0
            return opening - jnp.sum(equation.date_weights(state) * filled.distances_along(params, path).squared) / 2

        def clustered(values: Array) -> Array:
            return jnp.append(values, 0)[self.clusters]

        current, width = params["missing"], self.clusters.shape[1]
        gradient, curvature = jax.linearize(jax.grad(log_density), current)
        probes = jax.vmap(lambda places: jnp.zeros_like(current).at[places].set(1, mode="drop"))(self.clusters.T)
        precision = -jax.vmap(lambda probe: clustered(curvature(probe)), out_axes=2)(probes)
        precision = precision + jnp.eye(width) * (self.clusters == len(current))[..., None]
        change = steps.gaussian(key, precision, clustered(gradient))
        return state.having(missing=current.at[self.clusters].add(change, mode="drop"))
