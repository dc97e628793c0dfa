"""The latent variables of the factor model, and its outliers."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key, Params, static
from jaxms.families.parts.factor_system import FACTOR, HOLES, SCALE
from jaxms.families.parts.latent_states import FilteredErrors
from jaxms.inputs.observations import Observations
from jaxms.numerics import random
from jaxms.numerics.supports import Between, Real
from jaxms.parameters.priors import Beta, Prior, require
from jaxms.parameters.state import Block, State
from jaxms.parameters.variables import Variable
from jaxms.posterior.equation import Equation
from jaxms.posterior.observation.outliers import CHANCE, SCALES, OutlierErrors
from jaxms.posterior.options import Option

_MOST_CHANCE = 0.5  # with many series, calling nearly every date an outlier would be another way to fit them


class LatentFactor(Option):
    """The Gibbs blocks condition on these series. The filter integrates them out, so they are stored with the paths."""

    dates: int = static()
    outliers: bool = static()
    holes: Float[Array, "M"]  # values to start from

    @classmethod
    def coords(cls, model: Any, data: Observations) -> Mapping[str, Sequence[Any]]:
        return {"date_number": range(len(data)), "hole": range(model.pattern(data).holes.sum())}

    @classmethod
    def bind(cls, model: Any, data: Observations, equation: Equation, *, batched: bool) -> Self:
        columns = np.nonzero(model.pattern(data).holes)[1]
        means = equation.prior_of("intercept").fields[0]
        return cls(dates=len(equation.y), outliers=CHANCE in equation.variables, holes=means[columns])

    @property
    def variables(self) -> dict[str, Variable]:
        sizes = {FACTOR: self.dates, SCALE: self.dates * self.outliers, HOLES: len(self.holes)}
        return {
            name: Variable(
                ("hole" if name == HOLES else "date_number",), Real((size,)), "latent", summed_out=True, thinned=True
            )
            for name, size in sizes.items()
            if size
        }

    def draw_start(self, key: Key) -> Params:
        starts = {FACTOR: jnp.zeros(self.dates), SCALE: jnp.ones(self.dates), HOLES: jnp.asarray(self.holes)}
        return {name: starts[name] for name in self.variables}


class FactorOutliers(FilteredErrors, OutlierErrors):
    """One scale multiplies all the shocks of a date.

    The filter's densities are the model's. One-step moments and quantiles, which are marked as approximate, let an
    unknown scale multiply the whole one-step error.
    """

    @classmethod
    def parameters(cls, model: Any) -> dict[str, Variable]:
        axis, size = model.axis(CHANCE)
        return {CHANCE: Variable((axis,), Between((size,), 0.0, _MOST_CHANCE, closed=True))}

    @classmethod
    def bind(cls, variables: Mapping[str, Variable], priors: Mapping[str, Prior]) -> Self:
        require(CHANCE, priors[CHANCE], Beta)
        return super().bind(variables, priors)

    def given_latent(self) -> FilteredErrors:
        return FilteredErrors()

    def scale_odds(self, equation: Equation, params: Params, path: Int[Array, "N"]) -> Float[Array, "scales N"]:
        return 1.0 * (jnp.maximum(params[SCALE], 1) == SCALES[:, None])

    def early_blocks(self, target: Any) -> tuple[Block, ...]:
        variable = self.prior.variable

        def step(key: Key, state: State) -> tuple[State, Array]:
            current, outlying = variable.own(state.params[CHANCE]), state.params[SCALE] > 1
            inside = (variable.own_path(state.path) == jnp.arange(len(current))[:, None]) | (len(current) == 1)
            counts = [jnp.sum(inside & target.equation.scored & own, axis=1) for own in (outlying, ~outlying)]
            logs = random.log_gamma(key, jnp.stack(list(map(variable.own, self.prior.fields))) + jnp.stack(counts))
            drawn = jax.nn.sigmoid(logs[0] - logs[1])
            taken = drawn < _MOST_CHANCE
            drawn = variable.where_free(variable.repeated(jnp.where(taken, drawn, current)), state.params[CHANCE])
            return state.having(**{CHANCE: drawn}), jnp.mean(taken.astype(drawn.dtype))

        return (Block(CHANCE, step, (CHANCE,)),)
