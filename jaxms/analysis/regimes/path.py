"""One path that stands for the posterior."""

import numpy as np
import pandas as pd

from jaxms.analysis import tables
from jaxms.analysis.draws import batch_size, batches, count_of, padded_params, some_params
from jaxms.analysis.regimes.probabilities import filter_note, mark
from jaxms.backend.compiling import compiled, in_double_precision
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.hmm import aged, recursions
from jaxms.hmm.aged import AgedMoves
from jaxms.hmm.recursions import Moves
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target

DRAWS = 1000
_MISSES_A_REGIME = "The likeliest path misses a regime, and the search for it leaves visit_all out."


def _log_terms(target: Target, params: Params) -> tuple[Array, Array, Array]:
    moves = target.law.moves(params)
    own = (
        (moves.log_entry, moves.log_matrices) if isinstance(moves, AgedMoves) else (moves.log_initial, moves.by_date())
    )
    return target.log_densities(params, moves, target.memory), *own


def _viterbi(
    problem: Problem, log_densities: np.ndarray, log_first: np.ndarray, log_matrices: np.ndarray
) -> np.ndarray:
    """Over the padding the path must stay where it is at no cost, or later moves would bear on its end."""
    law, staying = problem.padded.law, np.where(np.eye(log_matrices.shape[-1]), 0, -np.inf)
    log_matrices = np.where(law.present.reshape(-1, *(1,) * (log_matrices.ndim - 1)), log_matrices, staying)
    if not law.aged:
        return in_double_precision(compiled(recursions.most_likely_path), log_densities, Moves(log_first, log_matrices))
    spells = next(tuple(own.members.tolist()) for own in problem.model.processes if law.part(own).aged)
    moves = AgedMoves(
        log_entry=log_first, log_matrices=log_matrices, spells=spells, fresh=law.pooling and law.pooling.fresh
    )
    return in_double_precision(compiled(aged.most_likely_path), log_densities, moves)


def most_likely_path(run: Run, draws: int, name: str | None = None) -> pd.Series:
    """The path with the highest posterior mean of log p(path | y, θ): Viterbi's, on the means of the log terms."""
    problem, target, process = run.problem, run.problem.padded, run.problem.model.process(name)
    params, totals = padded_params(problem, some_params(run, draws)), [0.0] * 3
    for part in batches(_log_terms, target, params, size=batch_size(target)):
        totals = [total + values.sum(axis=0) for total, values in zip(totals, part, strict=True)]
    path = _viterbi(problem, *(np.asarray(total) / count_of(params) for total in totals))[: problem.target.dates]

    note = None if target.exact_filter else filter_note(target)
    if target.restricts_paths and len(np.unique(path[problem.target.equation.scored])) < target.regimes:
        note = _MISSES_A_REGIME
    labels = tables.regime_axis(problem.model, process=process)[process.regime(path)]
    return mark(pd.Series(labels, problem.index, name="regime")[problem.has_regime], note)
