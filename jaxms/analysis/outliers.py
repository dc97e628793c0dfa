"""Which dates are outliers, and how large."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import dated_batches, mean_and_sd, padded_paths, some_states
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.posterior.observation.outliers import SCALES, OutlierErrors
from jaxms.posterior.target import Target

DRAWS = 2000


def has_outliers(run: Run) -> bool:
    return isinstance(run.problem.target.observation, OutlierErrors)


def _scale_probabilities(target: Target, params: Params, path: Int[Array, "N"]) -> Float[Array, "N scales"]:
    assert isinstance(target.observation, OutlierErrors)
    odds = target.observation.scale_odds(target.completed(params), params, path)
    return (odds / odds.sum(axis=0)).T


def outliers(run: Run, draws: int = DRAWS) -> pd.DataFrame:
    if not has_outliers(run):
        raise InputError(
            "This model has no outliers: fit one with errors='outliers', or look for large values in fit.residuals()."
        )
    problem, layout = run.problem, run.problem.model.layout
    params, paths = some_states(run, draws)
    parts = dated_batches(_scale_probabilities, problem, params, padded_paths(problem, paths), filtering=False)
    unseen = np.isnan(problem.data.y[layout.skip :]).all(axis=1, keepdims=True)
    shares = np.where(unseen, np.nan, mean_and_sd(parts)[0])
    table = pd.DataFrame({"probability": np.clip(1 - shares[:, 0], 0, 1), "scale": shares @ SCALES}, problem.index)
    return outputs.from_position(problem, table.iloc[layout.given - layout.skip :], layout.given)
