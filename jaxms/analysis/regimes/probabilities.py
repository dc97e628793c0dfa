"""What a fit says about the regimes: when they held, and what they leave unobserved."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxms.analysis import outputs
from jaxms.analysis.draws import dated_batches, mean_and_sd, over_dates, padded_paths, some_params, some_states
from jaxms.analysis.regimes import visiting
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import ApproximationWarning, InputError, one_of
from jaxms.hmm.recursions import observed, regime_shares
from jaxms.inputs import regimes
from jaxms.parameters.processes import Process
from jaxms.posterior.binding import Problem
from jaxms.posterior.model import Model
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


def probabilities_given(target: Target, params: Params) -> dict[str, Float[Array, "N K"]]:
    moves = target.transitions.moves(params)
    log_densities = target.likelihood.log_densities(params, moves, target.memory)
    predicted, smoothed = visiting.restricted(target, moves).forward_backward(log_densities)
    logs = {"smoothed": smoothed, "filtered": observed(predicted, log_densities)[0], "predicted": predicted}
    return {kind: regime_shares(values, target.regimes) for kind, values in logs.items()}


def probability_moments(run: Run, draws: int, process: Process) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The mean and sd over draws of each kind of probability."""
    parts = dated_batches(probabilities_given, run.problem, some_params(run, draws), filtering=True)
    return mean_and_sd({kind: process.summed(values, -1) for kind, values in part.items()} for part in parts)


def path_shares(run: Run) -> Float[np.ndarray, "N K"]:
    return np.stack([np.mean(run.paths == regime, axis=(0, 1)) for regime in range(run.problem.target.regimes)], axis=1)


def regime_table(
    model: Model, values: Float[np.ndarray, "N K"], index: pd.Index, process: Process | None = None
) -> pd.DataFrame:
    return pd.DataFrame(np.clip(values, 0, 1), index=index, columns=outputs.regime_axis(model, process=process))


def sample_table(problem: Problem, values: Float[np.ndarray, "N K"], process: Process) -> pd.DataFrame:
    """For all the dates that have a regime."""
    return regime_table(problem.model, values, problem.index, process)[problem.has_regime]


def of_process(model: Model, joint: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """The probabilities of one process, from those of the joint regimes."""
    process = model.process(name)
    table = regime_table(model, process.summed(joint.to_numpy(), -1), joint.index, process)
    table.attrs.update(joint.attrs)
    return table


def seasonal_moves(run: Run, name: str | None) -> xr.DataArray:
    """Draws of the transition matrices of a periodic process."""
    model, process = run.problem.model, run.problem.model.one_process(name)
    if "season" not in model.transitions_of(process).coords(run.problem.data):
        raise InputError("This fit has one transition matrix for all seasons: use transitions=jaxms.Periodic(...).")
    draws = outputs.dataset(run.problem, run.draws, ("chain", "draw"))[process.named("transition")]
    return draws.rename({process.dim(axis): axis for axis in ("from_regime", "to_regime") if not process.is_only})


def compare_seasons(run: Run, first: str, second: str, process: str | None) -> pd.DataFrame:
    draws = seasonal_moves(run, process)
    names = list(run.problem.coords["season"])
    a, b = (draws.to_numpy()[:, :, names.index(one_of("season", str(name), names))] for name in (first, second))
    rows, columns = (draws.indexes[axis].rename(axis) for axis in ("from_regime", "to_regime"))
    return pd.DataFrame(np.mean(a > b, axis=(0, 1)), rows, columns)


def spells(smoothed: pd.DataFrame, *, pooled: bool = False) -> pd.DataFrame:
    """If `pooled`, the first level of the index names sequences, and no spell runs on into the next."""
    values = smoothed.to_numpy()
    best = values.argmax(axis=1)
    sequences = pd.factorize(smoothed.index.get_level_values(0))[0] if pooled else 0
    starts = np.flatnonzero(np.diff(best + sequences * values.shape[1], prepend=-1))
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


def in_user_units(
    problem: Problem, values: Float[np.ndarray, "... n_dates n"], *, in_place: bool = False
) -> Float[np.ndarray, "... n_dates n"]:
    """For values of y at the last dates of the problem."""
    equation = problem.target.equation
    values = np.multiply(values, equation.y_scale, out=values if in_place else None)
    values += equation.y_shift[len(equation.y) - values.shape[-2] :]
    return values


def latent(run: Run, name: str, prob: float) -> pd.DataFrame:
    problem = run.problem
    params, paths = some_states(run, _LATENT_DRAWS)
    series = over_dates(_latent, problem, params, padded_paths(problem, paths), filtering=False)
    if name not in series:
        raise InputError(f"{type(problem.model).__name__} has no {name}: that belongs to SwitchingSmoothing.")
    return pd.DataFrame(
        outputs.describe(in_user_units(problem, series[name]), prob), index=outputs.dated_rows(problem, problem.index)
    )
