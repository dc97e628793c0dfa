"""Equations y_t = B z_t + root e_t, with z_t = (1, lags of y, covariates), and B and root by season and regime."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError, suggestion
from jaxms.families.parts.least_squares import lagged
from jaxms.hmm.statistics import sums_by_cell
from jaxms.numerics import linalg, random
from jaxms.numerics.supports import Real
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.state import State
from jaxms.posterior.equation import Distances, Equation, Patch, Stepper, by_regime


class Moments(NamedTuple):
    """Weighted sums in each cell of season and regime, with r = y − reference @ z."""

    counts: Float[Array, "V K"]
    zz: Float[Array, "V K d d"]
    rz: Float[Array, "V K n d"]
    rr: Float[Array, "V K n n"]


class Rows(NamedTuple):
    """Some dates of the equation."""

    z: Float[Array, "R d"]
    y: Float[Array, "R n"]
    season: Int[Array, "R"] | None
    scored: Bool[Array, "R"]


class LinearEquation(Equation):
    lags: tuple[int, ...] = static()
    seasons: int = static()
    lag_offset: Float[Array, "L n"]  # undoes the centring of lags whose mean the intercept cannot absorb
    exog: Float[Array, "N X"]
    reference: Float[Array, "n d"]  # least squares, so that sums of squares are built from small numbers
    residual_variance: Float[Array, "n"]
    coefficients: Coefficients

    heeds_power: ClassVar[bool] = True
    heeds_fixed: ClassVar[bool] = True

    @abc.abstractmethod
    def arranged(self, xp: Any, values: Params, absent: float) -> Shaped[Array, "#V #K n d"]:
        """The coefficients' values, or their positions, laid out as B. `absent` fills a term that the model lacks."""

    def matrices(self, params: Params) -> Float[Array, "#V #K n d"]:
        """B."""
        return self.arranged(jnp, params, 0.0)

    @abc.abstractmethod
    def roots(self, params: Params) -> Float[Array, "#V #K n n"]: ...

    def _rows(self, lags: Float[Array, "R L n"], y: Float[Array, "R n"], dates: Any) -> Rows:
        def of(values: Array) -> Array:
            return values if dates is None else jnp.asarray(values).at[dates].get(mode="fill", fill_value=0)

        z = jnp.concatenate(
            [jnp.ones((len(y), 1)), (lags + self.lag_offset).reshape(len(y), -1), of(self.exog)], axis=1
        )
        return Rows(z, y, None if self.season is None else of(self.season), of(self.scored))

    def _shared_rows(self) -> Rows:
        """All the dates. Those of a patch are not scored here."""
        y, skip = jnp.asarray(self.y if self.patch is None else self.patch.observed), self.layout.skip
        rows = self._rows(lagged(y, self.lags)[skip:], y[skip:], None)
        if self.patch is None:
            return rows
        return rows._replace(scored=self.scored & (self.patch.slots < 0))

    def _patched_rows(self, patch: Patch) -> Rows:
        lags = [patch.windows[:, lag, None] for lag in self.lags]
        return self._rows(jnp.concatenate([patch.windows[:, :0], *lags], axis=1), patch.windows[:, 0], patch.dates)

    def stepper(self, params: Params) -> Stepper:
        matrices, roots, longest = self.matrices(params), self.roots(params), max(self.lags, default=0)

        def predict(recent: Float[Array, "p n"], regime: Array, date: Array) -> tuple[Array, Array]:
            lags = recent[np.array(self.lags, int) - 1] + self.lag_offset
            z = jnp.concatenate([jnp.ones(1), lags.ravel(), jnp.asarray(self.exog)[date]])
            season = 0 if self.season is None else jnp.asarray(self.season)[date]
            matrix, root = (by_regime(by_regime(values, season), regime) for values in (matrices, roots))
            return linalg.apply(matrix, z), root

        def advance(recent: Float[Array, "p n"], regime: Array, date: Array, y: Array) -> Array:
            return jnp.concatenate([y[None], recent])[:longest]

        return Stepper(lagged(jnp.asarray(self.y), range(1, longest + 1))[self.layout.skip], predict, advance)

    def _distances(self, params: Params, rows: Rows) -> Distances:
        def by_date(values: Float[Array, "#V #K ..."]) -> Float[Array, "#R #K ..."]:
            if len(values) == 1 or rows.season is None:
                return values
            return pick(values[:, None], rows.season.reshape(-1, *(1,) * (values.ndim - 1)))

        roots, columns = self.roots(params), jnp.concatenate([rows.z, rows.y], axis=1)
        whitener = linalg.inverse_lower(roots)
        # A whitened error is one linear form in the regressors and the observation.
        forms = side_by_side(jnp, [-linalg.product(whitener, self.matrices(params)), whitener])
        whitened = (columns @ forms.reshape(-1, columns.shape[1]).T).reshape(-1, *forms.shape[:3])
        if len(forms) > 1 and rows.season is not None:
            whitened = pick(jnp.moveaxis(whitened, 1, 0), rows.season[:, None, None])[:, None]
        parts = (linalg.squared_norm(whitened[:, 0]), by_date(linalg.log_diagonal(roots)))
        return Distances(*(jnp.broadcast_to(part, (len(columns), self.regimes)) for part in parts))

    def distances(self, params: Params) -> Distances:
        squared, log_scale = self._distances(params, self._shared_rows())
        if self.patch is not None:
            own = self._distances(params, self._patched_rows(self.patch)).squared
            squared = jnp.where(self.patch.slots[:, None] < 0, squared, own.at[self.patch.slots].get(mode="clip"))
        return Distances(squared, log_scale)

    def distances_along(self, params: Params, path: Int[Array, "N"]) -> Distances:
        return Distances(*(pick(part.T, path) for part in self.distances(params)))

    def _at_patch(self, patch: Patch, state: State) -> tuple[Array, Array | None]:
        """The path and the weights."""
        return jax.tree.map(lambda values: values.at[patch.dates].get(mode="clip"), (state.path, state.weights))

    def squares_at_gaps(self, state: State) -> Float[Array, ""]:
        assert self.patch is not None
        rows, (path, weights) = self._patched_rows(self.patch), self._at_patch(self.patch, state)
        squared = pick(self._distances(state.params, rows).squared.T, path)
        return self.power * jnp.sum(squared * rows.scored * (1.0 if weights is None else weights))

    def _moments(self, rows: Rows, path: Int[Array, "R"], weights: Float[Array, "R"] | None) -> Moments:
        size = rows.z.shape[1]
        columns = jnp.concatenate([rows.z, rows.y - linalg.apply(self.reference, rows.z)], axis=1)
        columns = columns * rows.scored[:, None]
        first, second = np.triu_indices(columns.shape[1])
        products = columns[:, first] * columns[:, second]
        sums = counts = sums_by_cell(path, rows.season, products, self.regimes, self.seasons, weights)
        if weights is not None:  # the first product, a constant, then no longer counts the dates
            counts = sums_by_cell(path, rows.season, products[:, :1], self.regimes, self.seasons)
        square = np.zeros((columns.shape[1],) * 2, int)
        square[first, second] = square[second, first] = np.arange(len(first))
        sums = self.power * sums[..., square]
        return Moments(
            self.power * counts[..., 0], sums[..., :size, :size], sums[..., size:, :size], sums[..., size:, size:]
        )

    def row_sets(self, state: State) -> list[tuple[Rows, Array, Array | None]]:
        """The dates that all chains share, and any that depend on missing values, with their path and weights."""
        shared = [(self._shared_rows(), state.path, state.weights)]
        if self.patch is None:
            return shared
        return [*shared, (self._patched_rows(self.patch), *self._at_patch(self.patch, state))]

    def statistics(self, state: State) -> Moments:
        each = [self._moments(*own) for own in self.row_sets(state)]
        return each[0] if len(each) == 1 else jax.tree.map(jnp.add, *each)

    def relabelled(self, statistics: Moments, order: Int[Array, "K"]) -> Moments:
        def reordered(sums: Array) -> Array:
            return pick(jnp.moveaxis(sums, 1, 0)[:, :, None], order.reshape(-1, *(1,) * (sums.ndim - 2)))

        return jax.tree.map(reordered, statistics)

    def scatter(self, params: Params, moments: Moments) -> Float[Array, "V K n n"]:
        """Σ (y − B z)(y − B z)'."""
        change = self.matrices(params) - self.reference
        cross = linalg.product(change, moments.rz.mT)
        return moments.rr - cross - cross.mT + linalg.product(linalg.product(change, moments.zz), change.mT)

    def quadratic(
        self,
        params: Params,
        moments: Moments,
        base: Float[Array, "*#cells n d"] | float = 0.0,
        left: Float[Array, "*#cells n a"] | None = None,
        right: Float[Array, "*#cells b d"] | None = None,
    ) -> tuple[Float[Array, "count size size"], Float[Array, "count size"]]:
        """Each cell's log-likelihood as a precision and a shift in Θ, where B = base + left Θ right."""
        whitener = linalg.inverse_lower(self.roots(params))
        inverse = linalg.product(whitener.mT, whitener)
        outer, inner = inverse, moments.zz
        shift = linalg.product(inverse, moments.rz + linalg.product(self.reference - base, moments.zz))
        if left is not None:
            outer, shift = left.mT @ outer @ left, left.mT @ shift
        if right is not None:
            inner, shift = right @ inner @ right.mT, shift @ right.mT
        precision = outer[..., :, None, :, None] * inner[..., None, :, None, :]
        size = shift.shape[-2] * shift.shape[-1]
        return precision.reshape(-1, size, size), shift.reshape(-1, size)

    def each_cell(self, positions: Int[np.ndarray, "#V #K ..."]) -> Int[np.ndarray, "cells size"]:
        cells = (self.seasons, self.regimes)
        return np.broadcast_to(positions, (*cells, *positions.shape[2:])).reshape(math.prod(cells), -1)

    def draw_coefficients(self, key: Key, state: State) -> tuple[State, float]:
        index = self.each_cell(self.arranged(np, self.coefficients.positions, -1))
        terms = self.quadratic(state.params, state.statistics)
        prior = self.coefficients.given(state.params)
        return state.having(**prior.draw_by_cell(key, index, *terms, state.params)), 1.0


def side_by_side(xp: Any, parts: Sequence[Array]) -> Array:
    """Joins arrays along their last axis, and broadcasts the others."""
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)


def wide(ar: Shaped[Array, "... L n n"]) -> Shaped[Array, "... n L*n"]:
    """[A_1, ..., A_L]."""
    return ar.swapaxes(-3, -2).reshape(*ar.shape[:-3], ar.shape[-1], -1)


def with_slopes(xp: Any, level: Shaped[Array, "... n"], values: Params) -> Shaped[Array, "... n d"]:
    """A VAR's coefficients on z."""
    slopes = [wide(values[name]) if name == "ar" else values[name] for name in ("ar", "beta") if name in values]
    return side_by_side(xp, [level[..., None], *slopes])


def dense_lags(equation: LinearEquation, user: Params) -> Float[np.ndarray, "draws #K p n n"]:
    """The draws of a VAR's `ar`, with zeros for the lags that it leaves out."""
    if not equation.lags:
        return np.zeros((len(user["covariance"]), 1, 1, *user["covariance"].shape[-2:]))
    ar = equation.variables["ar"].unshow(user["ar"])
    dense = np.zeros((*ar.shape[:2], equation.lags[-1], *ar.shape[-2:]))
    dense[:, :, np.array(equation.lags) - 1] = ar
    return dense


def dispersed(
    key: Key, slopes: Float[Array, "n d"], residual_variance: Float[Array, "n"], regimes: int
) -> tuple[Float[Array, "K n"], Float[Array, "n d"], Float[Array, "K n"]]:
    """Starting levels, slopes and variances.

    Some chains start with slopes short of least squares, since a fit with no regimes mistakes shifts for persistence.
    """
    first, second = random.split(key)
    share = jnp.minimum(1, 2 * random.uniform(first))
    variance = residual_variance + (1 - share) ** 2 * jnp.maximum(1 - residual_variance, 0)
    noise = random.normal(second, (2, regimes, len(variance)))
    return noise[0] * jnp.sqrt(variance), share * slopes, variance * jnp.exp(noise[1] - 0.5)


def members(argument: str, terms: Sequence[str], name: str, labels: Sequence[object]) -> np.ndarray:
    """Which elements of variable `name` the terms cover."""
    texts, chosen = list(map(str, labels)), np.zeros(len(labels), bool)
    for term in terms:
        variable, label = parse_term(term)
        if variable == name and label is not None and label not in texts:
            raise InputError(
                f"{argument} has {term!r}, which the model lacks. {suggestion(term, [f'{name}[{t}]' for t in texts])}"
            )
        if variable == name:
            chosen |= True if label is None else np.array(texts) == label
    return chosen


def tied(*axes: tuple[int, np.ndarray]) -> Real:
    """The support of terms that each vary along some leading axes, given as (length, which terms vary along it)."""
    return _tied(tuple((length, tuple(varies.tolist())) for length, varies in axes))


@functools.lru_cache(64)  # each series of a batch asks for the same few
def _tied(axes: tuple[tuple[int, tuple[bool, ...]], ...]) -> Real:
    shape = (*(length if any(varies) else 1 for length, varies in axes), len(axes[0][1]))
    grid = np.indices(shape)
    codes = np.ravel_multi_index((*(grid[i] * varies for i, (_, varies) in enumerate(axes)), grid[-1]), shape)
    ties = np.unique(codes, return_inverse=True)[1].ravel()
    return Real(shape) if ties.max() + 1 == ties.size else Real(shape, tuple(ties.tolist()))
