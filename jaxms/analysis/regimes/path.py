"""One path that stands for the posterior."""

import numpy as np
import pandas as pd

from jaxms.analysis import tables
from jaxms.analysis.draws import batch_size, batches, count_of, padded_params, some_params
from jaxms.analysis.regimes.probabilities import filter_note, mark
from jaxms.backend.compiling import compiled, in_double_precision
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.hmm import recursions
from jaxms.hmm.recursions import Moves
from jaxms.posterior.target import Target

DRAWS = 1000
_MISSES_A_REGIME = "The likeliest path misses a regime, and the search for it leaves visit_all out."


def _log_terms(target: Target, params: Params) -> tuple[Array, Array, Array]:
    moves = target.law.moves(params)
    return target.log_densities(params, moves, target.memory), moves.log_initial, moves.by_date()


def most_likely_path(run: Run, draws: int) -> pd.Series:
    """The path with the highest posterior mean of log p(path | y, θ): Viterbi's, on the means of the log terms."""
    problem, target = run.problem, run.problem.padded
    params, totals = padded_params(problem, some_params(run, draws)), [0.0] * 3
    for part in batches(_log_terms, target, params, size=batch_size(target)):
        totals = [total + values.sum(axis=0) for total, values in zip(totals, part, strict=True)]
    log_densities, log_initial, log_matrices = (total / count_of(params) for total in totals)
    # Over the padding the path must stay where it is at no cost, or later moves would bear on its end.
    staying = np.where(np.eye(target.regimes), 0, -np.inf)
    moves = Moves(log_initial, np.where(target.law.present[:, None, None], log_matrices, staying))
    path = in_double_precision(compiled(recursions.most_likely_path), log_densities, moves)[: problem.target.dates]

    note = None if target.exact_filter else filter_note(target)
    if target.restricts_paths and len(np.unique(path[problem.target.equation.scored])) < target.regimes:
        note = _MISSES_A_REGIME
    return mark(pd.Series(tables.regime_axis(problem)[path], problem.index, name="regime"), note)
