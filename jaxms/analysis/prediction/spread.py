"""What "sd" means when the errors are Student.

An error's variance is σ² ν / (ν − 2). The posterior density of ν is positive at 2, so the mean of that over the
posterior is infinite, and an average over draws never settles. Predictive sds therefore take ν at its posterior median.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.posterior.target import Target

_NOTE = (
    "With Student errors, sd takes df at its posterior median: averaged over df, which can be near 2, the "
    "variance is infinite."
)


def held_params(run: Run, count: int) -> Params:
    """`count` copies of the values that stand in for each draw's own in an sd."""
    typical = run.problem.target.observation.typical_values(run.draws)
    return {name: np.tile(values, (count, 1)) for name, values in typical.items()}


def spread_notes(run: Run) -> tuple[str, ...]:
    law = run.problem.target.observation
    return (_NOTE,) if law.unbounded_variance else (law.moments_note,) if law.moments_note else ()


def with_spread_note(table: Any, run: Run) -> Any:
    for note in spread_notes(run):
        table.attrs["note"] = note
    return table


def error_sd(target: Target, params: Params, regime: Int[Array, "..."]) -> Float[Array, "... 1"]:
    """The sd of an error of unit scale."""
    variance = target.observation.moments(params, regime, jnp.zeros(1), jnp.eye(1))[1]
    return jnp.sqrt(variance)
