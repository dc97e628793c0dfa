"""A y_t = F z_t + shocks with diagonal variances, as the linear equation y_t = A⁻¹F z_t + errors."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxms.backend.reductions import pick, total
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.errors import InputError
from jaxms.families.parts import structural_steps
from jaxms.families.parts.linear import LinearEquation, Rows, dense_lags, side_by_side, with_slopes
from jaxms.families.parts.structural_priors import EquationPrior, RelativeVariances, scaled
from jaxms.families.parts.structural_steps import inverse
from jaxms.hmm.statistics import sums_by_cell
from jaxms.numerics import linalg, random
from jaxms.parameters.state import Block, State
from jaxms.posterior.equation import Distances

_EVEN_COLUMNS, _LONGEST_PERIOD = 20, 12  # with so many regressors, the equations cost as much as the rest of a sweep


class StructuralEquation(LinearEquation):
    coefficients: EquationPrior  # type: ignore[assignment]
    relative: RelativeVariances | None
    start: Float[Array, "n n"]  # an A that suits the data and the reference

    heeds_fixed: ClassVar[bool] = False

    def arranged(self, xp: Any, values: Params, absent: float) -> Shaped[Array, "1 #K n d"]:
        """F."""
        return with_slopes(xp, values["intercept"], values)[None]

    def _variances(self, params: Params) -> Float[Array, "... #K n"]:
        return params["variance"] if self.relative else np.ones((1, len(self.start)))

    def matrices(self, params: Params) -> Float[Array, "1 #K n d"]:
        return linalg.product(inverse(params["contemporaneous"]), self.arranged(jnp, params, 0.0))

    def roots(self, params: Params) -> Float[Array, "1 #K n n"]:
        """With its variables in reverse order, the precision has the root whose inverse is lower triangular."""
        backward = params["contemporaneous"][..., ::-1]
        precision = linalg.product(backward.mT, backward / self._variances(params)[..., None])
        return linalg.inverse_lower(linalg.cholesky(precision)[:, ::-1, ::-1].mT)[None]

    def _shocks(self, params: Params, rows: Rows) -> Float[Array, "R cells n"]:
        owners = self.coefficients.structure.equations
        forms = side_by_side(jnp, [-self.arranged(jnp, params, 0.0)[0], params["contemporaneous"]])
        columns = jnp.concatenate([rows.z, rows.y], axis=1)
        if not owners.switches:
            return (columns @ forms[0].T)[:, None]
        return (columns @ forms[owners.places].T)[:, owners.versions]

    def _distances(self, params: Params, rows: Rows) -> Distances:
        matrix, variances = params["contemporaneous"], self._variances(params)
        if not self.coefficients.structure.triangular:
            matrix = linalg.cholesky(linalg.product(matrix.mT, matrix))
        log_scale = total(jnp.log(variances), 1) / 2 - linalg.log_diagonal(jnp.abs(matrix))
        squared = total(self._shocks(params, rows) ** 2 * (1 / variances), 2)
        return Distances(*(jnp.broadcast_to(part, (len(rows.y), self.regimes)) for part in (squared, log_scale)))

    def statistics(self, state: State) -> None:  # type: ignore[override]
        """Each block has its own, as only one of them needs the costly sums over all the regressors."""

    def relabelled(self, statistics: None, order: Int[Array, "K"]) -> None:  # type: ignore[override]
        return None

    def _shock_sums(self, state: State, first: np.ndarray, second: np.ndarray) -> tuple[Float[Array, "K"], Array]:
        """Each regime's number of dates, and its weighted sums of the products of these pairs of shocks."""
        counts, sums = jnp.zeros(self.regimes), jnp.zeros(())
        for rows, path, weights in self.row_sets(state):
            shocks = pick(self._shocks(state.params, rows).swapaxes(0, 1), path[:, None]) * rows.scored[:, None]
            counts += sums_by_cell(path, None, jnp.asarray(rows.scored, float)[:, None], self.regimes, 1)[0, :, 0]
            sums += sums_by_cell(path, None, shocks[:, first] * shocks[:, second], self.regimes, 1, weights)[0]
        return self.power * counts, self.power * sums

    def draw_equations(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        counts, zz, rz, rr = (sums[0] for sums in super().statistics(state))
        crosses, params = jnp.block([[zz, rz.mT], [rz, rr]]), state.params
        drawn, accepted = structural_steps.draw_equations(
            key, self.coefficients, params, counts, crosses, self._variances(params)
        )
        return state.having(**drawn), accepted

    def draw_variances(self, key: Key, state: State) -> tuple[State, float]:
        assert self.relative is not None
        each = np.arange(len(self.start))
        sums = self._shock_sums(state, each, each)
        return state.having(
            **structural_steps.draw_variances(key, self.coefficients, self.relative, state.params, *sums)
        ), 1.0

    def rotate(self, key: Key, state: State) -> tuple[State, Float[Array, ""]]:
        first, second = np.triu_indices(len(self.start))
        square = np.zeros(self.start.shape, int)
        square[first, second] = square[second, first] = np.arange(len(first))
        scatter = self._shock_sums(state, first, second)[1][:, square]
        params, accepted = structural_steps.rotate(key, self.coefficients, state.params, scatter)
        return state.having(**params), accepted

    def draw_tightness(self, key: Key, state: State) -> tuple[State, float]:
        prior = self.coefficients
        return state.having(**prior.dummies.draw_tightness(key, state.params, *prior.by_version(state.params))), 1.0

    @property
    def variances_switch(self) -> bool:
        return self.relative is not None and self.variables["variance"].support.size > 0

    @property
    def _period(self) -> int:
        """About how many times as much the equations cost as the rest of a sweep."""
        if not self.variances_switch:
            return 1
        return min(_LONGEST_PERIOD, max(1, round((sum(self.reference.shape) / _EVEN_COLUMNS) ** 2)))

    def blocks(self) -> tuple[Block, ...]:
        """The path and the variances mix slowest, and cost least, so a large model draws the others less often."""
        prior, period = self.coefficients, self._period
        blocks = [Block("equation", self.draw_equations, prior.parts, period=period)]
        if self.variances_switch:
            blocks.append(Block("variance", self.draw_variances, (*prior.parts, "variance")))
        if prior.structure.rotates:
            blocks.append(Block("rotation", self.rotate, (*prior.parts, "variance"), period=period))
        return (*blocks, *(Block(name, self.draw_tightness, (name,), period=period) for name in prior.dummies.names))

    def draw_start(self, key: Key) -> Params:
        """Least squares with mixed equations, whose regimes hardly differ: the first paths then set them apart."""
        prior, (first, second, third) = self.coefficients, random.split(key, 3)
        n, equations = len(self.start), prior.structure.equations.places[1]
        mixing = jnp.eye(n) + random.uniform(first) * random.normal(second, (n, n)) / np.sqrt(n)
        jitter = 0.01 * random.normal(third, (len(equations), 1 + self.reference.shape[1]))

        def around(matrix: Float[Array, "n n"]) -> Params:
            a = jnp.where(prior.free, matrix[equations], 0) * (1 + jitter[:, :1])
            return prior.from_versions(jitter[:, 1:] * np.eye(1, self.reference.shape[1]), a)

        start = prior.labelled(around(linalg.product(mixing, self.start)))
        return select(prior.admissible(start), start, around(jnp.asarray(self.start)))

    def impacts(self, user: Params) -> Float[Array, "... K n n"]:
        """A⁻¹ times the shocks' sds, from variables with their hidden axes. Takes NumPy or JAX arrays."""
        matrices = user["contemporaneous"]
        inverses = np.linalg.inv(matrices) if isinstance(matrices, np.ndarray) else inverse(matrices)
        impacts = inverses * self._variances(user)[..., None, :] ** 0.5
        shape = (*impacts.shape[:-3], self.regimes, *self.start.shape)
        return impacts.__array_namespace__().broadcast_to(impacts, shape)

    def derive(self, user: Params) -> Params:
        impacts = self.impacts(user)
        return {"covariance": impacts @ impacts.mT}

    def lag_matrices(self, user: Params) -> Float[Array, "draws #K p n n"]:
        inverses = np.linalg.inv(self.variables["contemporaneous"].unshow(user["contemporaneous"]))
        return inverses[:, :, None] @ dense_lags(self, user)

    def from_given(self, user: Params, argument: str) -> Params:
        """Any positive variances will do, since the scale of an equation can take up their geometric mean."""
        if (np.linalg.matrix_rank(user["contemporaneous"] * self.y_scale) < len(self.start)).any():
            raise InputError(f"{argument}['contemporaneous'] is singular, so y is not determined: check its rows.")
        if self.relative is None:
            return user
        variances, owners = user["variance"], self.relative.owners
        if (variances <= 0).any() or not np.allclose(variances[(..., *owners.places)][..., owners.versions], variances):
            raise InputError(f"{argument}['variance'] must be positive, and repeat the value of one that is constant.")
        mean = np.exp(np.log(variances).mean(axis=-2, keepdims=True))
        return user | scaled(user, mean**-0.5) | {"variance": variances / mean}
