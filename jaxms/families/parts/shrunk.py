"""Sims and Zha's prior on the coefficients of a reduced-form VAR.

Every equation sees the same dummy observations, with an error of its own variable's scale. The covariances do not
enter, so they can switch apart from the coefficients.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxms.backend.trees import Array, Key, Params
from jaxms.families.parts.dummies import Dummies, by_variable, sims_zha_rows
from jaxms.families.parts.linear import with_slopes
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.priors import Normal
from jaxms.parameters.shrinkage import SimsZha
from jaxms.parameters.state import Block, State
from jaxms.parameters.units import Units
from jaxms.posterior.model import Binding

_ONE = np.ones((1, 1))


class ShrunkCoefficients(Coefficients):
    """`dummies` holds the whole prior. The inherited fields serve for the layout, the order and any fixed values."""

    dummies: Dummies
    precisions: Float[Array, "2 D D"]  # of the steady rows, and of the scaled ones
    shifts: Float[Array, "2 D"]

    @classmethod
    def of(cls, binding: Binding, prior: SimsZha, units: Units, lags: tuple[int, ...]) -> "ShrunkCoefficients":
        priors = {**binding.model.priors, "ar": Normal(0, 1)}  # whose rows are dropped below
        plain = Coefficients.bind(("intercept", "ar", "beta"), binding.variables, priors, units, binding.ordering)
        others = np.column_stack([plain.root, plain.target])[~np.isin(plain.moving, plain.positions["ar"])]
        scale = by_variable(prior, "scale", len(binding.data.names))
        steady, scaled = (
            _in_coordinates(plain, units, rows, scale) for rows in sims_zha_rows(prior, binding.data, lags)
        )
        pair = (np.concatenate([others, steady]), scaled)
        crosses = np.stack([rows[:, :-1].T @ rows for rows in pair])
        if plain.basis is not None:
            pair = tuple(  # type: ignore[assignment]
                np.column_stack([rows[:, :-1] @ plain.basis, rows[:, -1] - rows[:, :-1] @ plain.offset])
                for rows in pair
            )
        dummies = Dummies.bind(binding, *pair, len(plain.moving))
        return cls(**vars(plain), dummies=dummies, precisions=crosses[..., :-1], shifts=crosses[..., -1])

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.positions, *self.dummies.names)

    def given(self, params: Params) -> Coefficients:
        precision, shift = (self.dummies.weighted(pair, params) for pair in (self.precisions, self.shifts))
        return self.replace(precision=precision, shift=shift)

    def _row(self, params: Params) -> Float[Array, "1 F"]:
        return self.moving_part(self.pack(params))[None]

    def log_factors(self, params: Params) -> dict[str, Float[Array, ""]]:
        return self.dummies.log_factors(", ".join(self.positions), params, self._row(params), _ONE)

    def log_density(self, params: Params) -> Float[Array, ""]:
        return sum(self.log_factors(params).values(), jnp.zeros(()))

    def draw(self, key: Key) -> Params:
        moving, params = self.dummies.draw(key, _ONE)
        return self.unpack(self.completed(moving[0])) | params

    def draw_start(self, key: Key) -> Params:
        return self.draw(key) | self.dummies.draw_start(key)

    def blocks(self) -> tuple[Block, ...]:
        def step(key: Key, state: State) -> tuple[State, float]:
            return state.having(**self.dummies.draw_tightness(key, state.params, self._row(state.params), _ONE)), 1.0

        return tuple(Block(name, step, (name,)) for name in self.dummies.names)


def _in_coordinates(
    plain: Coefficients, units: Units, rows: Float[np.ndarray, "rows columns"], scale: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "each size"]:
    """What the rows say of the free coordinates, with the target last. Regimes that share a row count it once."""
    user = units.linear(plain.unpack(np.eye(plain.size)))
    x, y = np.split(rows, [-len(scale)], axis=1)
    fitted = np.moveaxis(with_slopes(np, user["intercept"], user) @ x.T, 0, -1)  # by regime, equation and row
    targets = np.broadcast_to((y - x[:, :1] * units.shift["intercept"]).T[..., None], (*fitted.shape[:-1], 1))
    each = np.concatenate([fitted, targets], axis=-1) / scale[:, None, None]
    repeated = np.array([(each[:regime] == each[regime]).all(axis=-1).any(axis=0) for regime in range(len(each))])
    return np.asarray(each[~repeated])
