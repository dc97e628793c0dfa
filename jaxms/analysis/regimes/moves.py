"""The chance of each move, by date or at chosen covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax

from jaxms.analysis import tables
from jaxms.analysis.draws import spread
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.inputs import frames
from jaxms.inputs.observations import Observations
from jaxms.transitions.logistic import INTERCEPT, SLOPES

DRAWS = 4000
_AT_ONCE = 128  # rows of covariates


def _chosen_covariates(data: Observations, given: Any) -> tuple[Float[np.ndarray, "rows Q"], pd.Index]:
    if not data.transition_exog_names:
        raise InputError("These transitions have no covariates: leave transition_exog out, or use jaxms.Logistic().")
    if isinstance(given, Mapping):
        given = pd.DataFrame({name: np.atleast_1d(values) for name, values in given.items()})
    index = frames.as_table("transition_exog", given).index
    return data.covariates_like("transition_exog", given, index), index


def transition_probabilities(run: Run, transition_exog: Any, prob: float, draws: int) -> pd.DataFrame:
    problem = run.problem
    covariates, index = problem.data.transition_exog[problem.model.layout.skip :], problem.index
    if transition_exog is not None:
        covariates, index = _chosen_covariates(problem.data, transition_exog)
    chosen, size = spread(run.settings.chains, run.settings.draws, draws), problem.model.regimes**2

    def described(matrices: Float[np.ndarray, "draws ... K K"]) -> Float[np.ndarray, "rows moves statistics"]:
        return np.column_stack(list(tables.describe(matrices, prob).values())).reshape(-1, size, len(tables.STATISTICS))

    if INTERCEPT in run.draws:
        intercepts, slopes = run.draws[INTERCEPT][chosen][:, None], run.draws[SLOPES][chosen]
        parts = np.split(covariates, range(_AT_ONCE, len(covariates), _AT_ONCE))
        values = np.concatenate(
            [described(softmax(intercepts + np.einsum("dijq,tq->dtij", slopes, part), axis=-1)) for part in parts]
        )
    else:
        season = getattr(problem.target.law, "season", None)
        values = described(run.draws["transition"][chosen])[np.zeros(len(index), int) if season is None else season]
    axes = (tables.regime_axis(problem, name) for name in ("from_regime", "to_regime"))
    first = index.to_flat_index().rename(index.name or ("time" if transition_exog is None else "row"))
    rows = pd.MultiIndex.from_product([first, *axes])
    return pd.DataFrame(values.reshape(len(rows), -1), rows, list(tables.STATISTICS))
