"""One path that stands for the posterior."""

import functools

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import batch_size, batches, count_of, padded_params, some_params
from jaxms.analysis.regimes.probabilities import filter_note, mark
from jaxms.backend.compiling import compiled, in_double_precision
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.hmm.aged import AnyMoves
from jaxms.posterior.target import Target

DRAWS = 1000
_MISSES_A_REGIME = "The likeliest path misses a regime, and the search for it leaves visit_all out."


def _log_terms(target: Target, params: Params) -> tuple[Array, AnyMoves]:
    moves = target.transitions.moves(params)
    return target.likelihood.log_densities(params, moves, target.memory), moves.written_out()


def _viterbi(log_densities: Array, moves: AnyMoves, present: Array) -> Array:
    return moves.most_likely_path(log_densities, present)


def joint_path(run: Run, draws: int) -> Int[np.ndarray, "N"]:
    """The path with the highest posterior mean of log p(path | y, θ): Viterbi's, on the means of the log terms."""
    if run.stored is not None and draws == DRAWS:
        return run.stored.dated["path"]
    problem, target = run.problem, run.problem.padded
    params = padded_params(problem, some_params(run, draws))
    parts = batches(_log_terms, target, params, size=batch_size(target))
    sums = (jax.tree.map(lambda values: values.sum(axis=0, dtype=values.dtype), part) for part in parts)
    totals = functools.reduce(functools.partial(jax.tree.map, np.add), sums)
    means = jax.tree.map(lambda total: total if total.dtype == bool else total / count_of(params), totals)
    return in_double_precision(compiled(_viterbi), *means, target.transitions.present)[: problem.target.dates]


def most_likely_path(run: Run, draws: int, name: str | None = None) -> pd.Series:
    problem, target, process = run.problem, run.problem.padded, run.problem.model.process(name)
    path = joint_path(run, draws)
    note = None if target.exact_filter else filter_note(target)
    if target.prior.restricts_paths and len(np.unique(path[problem.target.equation.scored])) < target.regimes:
        note = _MISSES_A_REGIME
    labels = outputs.regime_axis(problem.model, process=process)[process.regime(path)]
    return mark(pd.Series(labels, problem.index, name="regime")[problem.has_regime], note)
