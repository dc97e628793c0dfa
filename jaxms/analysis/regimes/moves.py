"""The chance of each move, by date, by age or at chosen covariates."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxms.analysis import outputs
from jaxms.analysis.draws import spread
from jaxms.backend.trees import Params
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.inputs import frames
from jaxms.inputs.observations import Observations
from jaxms.parameters.processes import Process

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


def _age_axis(ages: Float[np.ndarray, "A 1"]) -> pd.Index:
    return pd.RangeIndex(1, len(ages) + 1, name="age")


def _some_draws(run: Run, process: Process, draws: int) -> Params:
    chosen = spread(run.settings.chains, run.settings.draws, draws)
    names = run.problem.target.transitions.part(process).variables
    return {name: run.draws[process.named(name)][chosen] for name in names}


def _log_odds(run: Run, process: Process, draws: int, covariates: Float[np.ndarray, "rows Q"]) -> Iterator[np.ndarray]:
    user = _some_draws(run, process, draws)
    for part in np.split(covariates, range(_AT_ONCE, len(covariates), _AT_ONCE)):
        yield run.problem.model.transitions_of(process).log_odds(user, part)


def transition_probabilities(
    run: Run, transition_exog: Any, prob: float, draws: int, name: str | None = None
) -> pd.DataFrame:
    problem, process = run.problem, run.problem.model.one_process(name)
    transitions, dated = problem.model.transitions_of(process), problem.has_regime
    skip, has_covariates = problem.model.layout.skip, "transition_exog" in transitions.reads
    covariates, index = problem.data.transition_exog[skip:][dated], problem.index[dated]
    if transition_exog is not None:
        if not has_covariates:
            raise InputError(
                "These transitions have no covariates: leave transition_exog out, or use jaxms.Logistic()."
            )
        covariates, index = _chosen_covariates(problem.data, transition_exog)
    elif transitions.ages is not None:
        covariates, index = transitions.ages, _age_axis(transitions.ages)
    if has_covariates or transitions.ages is not None:
        values = np.concatenate(
            [_described(softmax(odds, axis=-1), prob) for odds in _log_odds(run, process, draws, covariates)]
        )
    else:
        matrices = _some_draws(run, process, draws)["transition"]
        values = _described(matrices, prob)[transitions.matrix_numbers(problem.data)[skip:][dated]]
    axes = (outputs.regime_axis(problem.model, axis, process) for axis in ("from_regime", "to_regime"))
    rows = outputs.crossed(problem, index, *axes, unnamed="time" if transition_exog is None else "row")
    return pd.DataFrame(values.reshape(len(rows), -1), rows, list(outputs.STATISTICS))


def hazard(run: Run, prob: float, draws: int, name: str | None) -> pd.DataFrame:
    model = run.problem.model
    aging = [own for own in model.processes if model.transitions_of(own).ages is not None]
    process = aging[0] if name is None and aging else model.one_process(name)
    if (ages := model.transitions_of(process).ages) is None:
        raise InputError(
            "These transitions do not depend on a spell's age: use transitions=jaxms.DurationDependent(9)."
        )
    odds = np.concatenate(list(_log_odds(run, process, draws, ages)), axis=1)
    leaving = -np.expm1(-logsumexp(odds, axis=-1))
    rows = pd.MultiIndex.from_product([outputs.regime_axis(model, process=process), _age_axis(ages)])
    return pd.DataFrame(outputs.describe(leaving.mT, prob), rows)
