"""`visit_all`: only paths that visit every regime count."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxms.backend.trees import Array, Params
from jaxms.errors import InputError
from jaxms.hmm.long_run import unreachable_note
from jaxms.inputs.observations import Observations
from jaxms.posterior.equation import Equation
from jaxms.posterior.local import visits_all
from jaxms.posterior.options.base import Described, Option


class VisitAll(Option):
    restricts_paths: ClassVar[bool] = True

    @classmethod
    def applies(cls, model: Any, data: Observations) -> bool:
        return model.visit_all and model.regime_count > 1

    @classmethod
    def bind(cls, model: Described, data: Observations, equation: Equation, *, batched: bool) -> Self:
        return cls()

    def check_paths(
        self, start: Bool[np.ndarray, "K"], possible: Bool[np.ndarray, "K K"], index: Any, fresh: Bool[np.ndarray, "N"]
    ) -> None:
        if note := unreachable_note(start, possible):
            raise InputError(note)

    def path_allowed(self, path: Int[Array, "N"], equation: Equation) -> Bool[Array, ""]:
        return visits_all(path, equation.scored, equation.regimes)

    def must_visit(self, equation: Equation) -> list[Bool[Array, "N"]]:
        return [equation.scored]

    def allowed_path(self, target: Any, params: Params, path: Int[Array, "N"]) -> Int[Array, "N"]:
        """Falls back on equal spells of the regimes in turn, where the transitions and the other options allow."""
        scored, dates = target.equation.scored, jnp.arange(len(path))
        place = jnp.maximum(jnp.cumsum(scored) - 1, 0)
        in_turn = place * target.regimes // jnp.sum(scored)
        context = target.prior.path_context(params)
        ruled_out = context.log_allowed[dates, in_turn] == -jnp.inf
        in_turn = jnp.where(ruled_out, jnp.argmax(context.log_allowed, axis=1), in_turn).astype(path.dtype)
        return jnp.where(context.allows(in_turn) & ~self.path_allowed(path, target.equation), in_turn, path)
