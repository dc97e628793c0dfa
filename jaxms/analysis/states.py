"""The latent series of a state-space model."""

from typing import Any

import pandas as pd
from jaxtyping import Float, Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import analysis_keys, over_dates, padded_paths, some_states
from jaxms.analysis.regimes.probabilities import latent
from jaxms.backend.trees import Array, Key, Params
from jaxms.engine.chains import require_memory
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target

DRAWS = 4000


def smoothing_room(problem: Problem) -> dict[str, Any]:
    """The arguments of `batch_size` for a simulation smoother, which keeps a covariance for each date."""
    return {"filtering": False, "more": 4 * problem.padded.dates * len(problem.model.state_names) ** 2}


def _states(target: Target, params: Params, path: Int[Array, "N"], key: Key) -> Float[Array, "N m"]:
    return target.equation.unobserved(key, params, path)[0]


def states(run: Run, prob: float, draws: int = DRAWS, seed: int = 0) -> pd.DataFrame:
    problem, names = run.problem, run.problem.model.state_names
    if "level" in problem.model.dated_results:
        return latent(run, "level", prob)
    if not names:
        raise InputError(
            f"{type(problem.model).__name__} has no latent series but its regimes: see fit.regime_probabilities(), or "
            "fit a SwitchingFactor or a SwitchingStateSpace."
        )
    params, paths = some_states(run, draws)
    require_memory(8 * paths.size * len(names), "Ask for the states with fewer draws=.")
    each = (params, padded_paths(problem, paths), analysis_keys(seed, len(paths)))
    values = over_dates(_states, problem, *each, **smoothing_room(problem))
    rows = problem.index if len(names) == 1 else outputs.crossed(problem, problem.index, pd.Index(names, name="state"))
    return pd.DataFrame(outputs.describe(values, prob), rows)
