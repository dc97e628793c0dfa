"""The chance of each move, by date, by age or at chosen covariates."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxms.analysis import outputs
from jaxms.analysis.draws import spread
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.inputs import frames
from jaxms.inputs.observations import Observations
from jaxms.parameters.processes import Process
from jaxms.transitions import DurationDependent, Logistic
from jaxms.transitions.logistic import INTERCEPT, SLOPES, LogOdds

DRAWS = 4000
_AT_ONCE = 128  # rows of covariates


def _chosen_covariates(data: Observations, given: Any) -> tuple[Float[np.ndarray, "rows Q"], pd.Index]:
    if isinstance(given, Mapping):
        given = pd.DataFrame({name: np.atleast_1d(values) for name, values in given.items()})
    index = frames.as_table("transition_exog", given).index
    return data.covariates_like("transition_exog", given, index), index


def _described(matrices: Float[np.ndarray, "draws ... K K"], prob: float) -> Float[np.ndarray, "rows moves statistics"]:
    columns = np.column_stack(list(outputs.describe(matrices, prob).values()))
    return columns.reshape(-1, matrices.shape[-1] ** 2, len(outputs.STATISTICS))


def _log_odds(run: Run, process: Process, draws: int, covariates: Float[np.ndarray, "rows Q"]) -> Iterator[np.ndarray]:
    chosen = spread(run.settings.chains, run.settings.draws, draws)
    intercepts, slopes = (run.draws[process.named(name)][chosen] for name in (INTERCEPT, SLOPES))
    for part in np.split(covariates, range(_AT_ONCE, len(covariates), _AT_ONCE)):
        yield intercepts[:, None] + np.einsum("dijq,tq->dtij", slopes.reshape(*intercepts.shape, -1), part)


def transition_probabilities(
    run: Run, transition_exog: Any, prob: float, draws: int, name: str | None = None
) -> pd.DataFrame:
    problem, process = run.problem, run.problem.model.one_process(name)
    transitions, dated = problem.model.transitions_of(process), problem.has_regime
    covariates, index = problem.data.transition_exog[problem.model.layout.skip :][dated], problem.index[dated]
    if transition_exog is not None:
        if not isinstance(transitions, Logistic):
            raise InputError(
                "These transitions have no covariates: leave transition_exog out, or use jaxms.Logistic()."
            )
        covariates, index = _chosen_covariates(problem.data, transition_exog)
    elif isinstance(transitions, DurationDependent):
        covariates, index = transitions.ages, pd.RangeIndex(1, transitions.max_age + 1, name="age")
    if isinstance(transitions, LogOdds):
        values = np.concatenate(
            [_described(softmax(odds, axis=-1), prob) for odds in _log_odds(run, process, draws, covariates)]
        )
    else:
        matrices = run.draws[process.named("transition")][spread(run.settings.chains, run.settings.draws, draws)]
        season = getattr(problem.target.transitions.part(process), "season", None)
        values = _described(matrices, prob)[np.zeros(len(index), int) if season is None else season[dated]]
    axes = (outputs.regime_axis(problem.model, axis, process) for axis in ("from_regime", "to_regime"))
    rows = outputs.crossed(problem, index, *axes, unnamed="time" if transition_exog is None else "row")
    return pd.DataFrame(values.reshape(len(rows), -1), rows, list(outputs.STATISTICS))


def hazard(run: Run, prob: float, draws: int, name: str | None) -> pd.DataFrame:
    model = run.problem.model
    aging = [own for own in model.processes if isinstance(model.transitions_of(own), DurationDependent)]
    process = aging[0] if name is None and aging else model.one_process(name)
    if not isinstance(transitions := model.transitions_of(process), DurationDependent):
        raise InputError(
            "These transitions do not depend on a spell's age: use transitions=jaxms.DurationDependent(9)."
        )
    odds = np.concatenate(list(_log_odds(run, process, draws, transitions.ages)), axis=1)
    leaving = -np.expm1(-logsumexp(odds, axis=-1))
    ages = pd.RangeIndex(1, transitions.max_age + 1, name="age")
    rows = pd.MultiIndex.from_product([outputs.regime_axis(model, process=process), ages])
    return pd.DataFrame(outputs.describe(leaving.mT, prob), rows)
