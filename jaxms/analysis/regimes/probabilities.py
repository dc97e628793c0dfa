"""What a fit says about the regimes: when they held, and what they leave unobserved."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxms.analysis import tables
from jaxms.analysis.draws import dated_batches, joined, mean_and_sd, padded_paths, some_params, some_states
from jaxms.analysis.regimes import visiting
from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import ApproximationWarning, InputError, one_of
from jaxms.hmm.recursions import LOG, log_filter, log_smoother, predicted_shares, regime_shares
from jaxms.inputs import regimes
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target

KINDS = ("smoothed", "filtered", "predicted")
_LATENT_DRAWS = 8000


def filter_note(target: Target) -> str | None:
    """Why results that need a filter are approximate, if they are."""
    if target.exact_filter:
        return visiting.untracked_note(target)
    return (
        f"This model has no exact filter of a workable size, so one that remembers {target.memory + 1} "
        "regimes stands in."
    )


def mark(table: Any, note: str | None) -> Any:
    """Says in `attrs`, and aloud, whether a result is approximate."""
    table.attrs["approximate"] = note or False
    if note:
        warnings.warn(f"{note} The result is approximate.", ApproximationWarning, stacklevel=4)
    return table


def observed(
    log_predicted: Float[Array, "N S"], log_densities: Float[Array, "N S"]
) -> tuple[Float[Array, "N S"], Float[Array, "N"]]:
    """Log filtered probabilities of the states, and log p(y_t | past)."""
    joint = log_predicted + log_densities
    marginal = log_total(joint, 1)
    return LOG.over(joint, marginal[:, None]), marginal


def probabilities_given(target: Target, params: Params) -> dict[str, Float[Array, "N K"]]:
    moves, regimes = target.law.moves(params), target.regimes
    log_densities = target.log_densities(params, moves, target.memory)
    if visiting.tracked(target):
        log_predicted = visiting.log_predicted(log_densities, moves, target.equation.scored)
        return {
            "smoothed": regime_shares(visiting.log_smoothed(log_densities, moves, target.equation.scored), regimes),
            "filtered": regime_shares(observed(log_predicted, log_densities)[0], regimes),
            "predicted": regime_shares(log_predicted, regimes),
        }
    log_filtered = log_filter(log_densities, moves)[0]
    filtered = regime_shares(log_filtered, regimes)
    return {
        "smoothed": regime_shares(log_smoother(log_filtered, moves), regimes),
        "filtered": filtered,
        "predicted": predicted_shares(filtered, moves),
    }


def probability_moments(run: Run, draws: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The mean and sd over draws of each kind of probability."""
    return mean_and_sd(dated_batches(probabilities_given, run.problem, some_params(run, draws), filtering=True))


def path_shares(run: Run) -> Float[np.ndarray, "N K"]:
    return np.stack([np.mean(run.paths == regime, axis=(0, 1)) for regime in range(run.problem.target.regimes)], axis=1)


def regime_table(problem: Problem, values: Float[np.ndarray, "N K"], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(np.clip(values, 0, 1), index=index, columns=tables.regime_axis(problem))


def require_seasons(problem: Problem) -> None:
    if "season" not in problem.target.variables["transition"].dims:
        raise InputError("This fit has one transition matrix for all seasons: use transitions=jaxms.Periodic(...).")


def compare_seasons(run: Run, first: str, second: str) -> pd.DataFrame:
    require_seasons(run.problem)
    names = list(run.problem.coords["season"])
    a, b = (run.draws["transition"][:, :, names.index(one_of("season", str(name), names))] for name in (first, second))
    rows, columns = (tables.regime_axis(run.problem, name) for name in ("from_regime", "to_regime"))
    return pd.DataFrame(np.mean(a > b, axis=(0, 1)), rows, columns)


def spells(smoothed: pd.DataFrame) -> pd.DataFrame:
    values = smoothed.to_numpy()
    best = values.argmax(axis=1)
    starts = np.flatnonzero(np.diff(best, prepend=-1))
    lengths = np.diff(starts, append=len(best))
    index = smoothed.index.to_flat_index()
    columns = {
        "regime": smoothed.columns[best[starts]],
        "start": index[starts],
        "end": index[starts + lengths - 1],
        "length": lengths,
        "probability": np.add.reduceat(values.max(axis=1), starts) / lengths,
    }
    return pd.DataFrame(columns).rename_axis("spell")


def scores(by_regime: pd.DataFrame, chronology: Any, regime: int | str) -> pd.Series:
    """QPS = mean of 2 (p − o)², and LPS = −mean of o ln p + (1 − o) ln(1 − p)."""
    numbers = {label: number for number, own in enumerate(by_regime.columns) for label in (own, number)}
    probabilities = by_regime.iloc[:, numbers[one_of("regime", regime, numbers)]]
    outcomes = regimes.outcomes(chronology, probabilities.index)
    right = np.where(outcomes == 1, probabilities, 1 - probabilities)
    with np.errstate(divide="ignore"):  # a certain and wrong call has an infinite log score
        return pd.Series({"qps": np.mean(2 * (1 - right) ** 2), "lps": -np.mean(np.log(right))})


def _latent(target: Target, params: Params, path: Array) -> dict[str, Array]:
    return target.completed(params).latent(params, path)


def in_user_units(problem: Problem, values: Float[np.ndarray, "... n_dates n"]) -> Float[np.ndarray, "... n_dates n"]:
    """For values of y at the last dates of the problem."""
    equation = problem.target.equation
    return equation.y_shift[len(equation.y) - values.shape[-2] :] + equation.y_scale * values


def latent(run: Run, name: str, prob: float) -> pd.DataFrame:
    problem = run.problem
    params, paths = some_states(run, _LATENT_DRAWS)
    series = joined(dated_batches(_latent, problem, params, padded_paths(problem, paths), filtering=False))
    if name not in series:
        raise InputError(f"{type(problem.model).__name__} has no {name}: that belongs to SwitchingSmoothing.")
    return pd.DataFrame(
        tables.describe(in_user_units(problem, series[name]), prob), index=tables.dated_rows(problem, problem.index)
    )
