"""What a fit says about the regimes: when they held, and how long they last."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxms.analysis import tables
from jaxms.analysis.draws import batch_size, batches, mean_and_sd, over_draws, some_params, some_states
from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import ApproximationWarning, InputError, one_of
from jaxms.hmm.long_run import log_product, log_stationary
from jaxms.hmm.recursions import log_filter, log_smoother, predicted_shares, regime_shares
from jaxms.inputs import dates
from jaxms.inputs.observations import as_numbers, as_table
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target

KINDS = ("smoothed", "filtered", "predicted")


def filter_note(target: Target) -> str | None:
    """Why results that need a filter are approximate, if they are."""
    if target.exact_filter:
        return None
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
    moves = target.law.moves(params)
    log_filtered = log_filter(target.log_densities(params, moves, target.memory), moves)[0]
    filtered = regime_shares(log_filtered, target.regimes)
    return {
        "smoothed": regime_shares(log_smoother(log_filtered, moves), target.regimes),
        "filtered": filtered,
        "predicted": predicted_shares(filtered, moves),
    }


def probability_moments(run: Run, draws: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The mean and sd over draws of each kind of probability."""
    target = run.problem.target
    return mean_and_sd(batches(probabilities_given, target, some_params(run, draws), size=batch_size(target)))


def path_shares(run: Run) -> Float[np.ndarray, "N K"]:
    return np.stack([np.mean(run.paths == regime, axis=(0, 1)) for regime in range(run.problem.target.regimes)], axis=1)


def regime_table(values: Float[np.ndarray, "N K"], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(np.clip(values, 0, 1), index=index, columns=pd.RangeIndex(values.shape[1], name="regime"))


def _long_run(target: Target, params: Params) -> tuple[Float[Array, "K"], Float[Array, "K"]]:
    """Mean spell lengths and shares of time, over the cycle of matrices."""
    cycle = target.law.log_typical_cycle(params)
    leave = log_total(jnp.where(np.eye(target.regimes, dtype=bool), -jnp.inf, cycle), 2)
    first = log_stationary(log_product(cycle))
    if len(cycle) == 1:
        return jnp.exp(-leave[0]), jnp.exp(first)
    before = jax.lax.scan(lambda law, matrix: (log_total(law[:, None] + matrix), law), first, cycle)[1]
    time, exits = log_total(before), log_total(before + leave)
    transient = jnp.exp(np.log(len(cycle)) - log_total(leave))
    return jnp.where(time == -jnp.inf, transient, jnp.exp(time - exits)), jnp.exp(time) / len(cycle)


def long_run(run: Run, draws: int = 20_000) -> xr.Dataset:
    target = run.problem.target
    durations, shares = over_draws(_long_run, target, some_params(run, draws), size=2048)
    dims = ("sample", "regime")
    return xr.Dataset(
        {"duration": (dims, durations), "share": (dims, shares)}, coords={"regime": range(target.regimes)}
    )


def require_seasons(problem: Problem) -> None:
    if "season" not in problem.target.variables["transition"].dims:
        raise InputError("This fit has one transition matrix for all seasons: use transitions=jaxms.Periodic(...).")


def compare_seasons(run: Run, first: str, second: str) -> pd.DataFrame:
    require_seasons(run.problem)
    names = list(run.problem.coords["season"])
    a, b = (run.draws["transition"][:, :, names.index(one_of("season", str(name), names))] for name in (first, second))
    return pd.DataFrame(np.mean(a > b, axis=(0, 1))).rename_axis(index="from_regime", columns="to_regime")


def spells(smoothed: pd.DataFrame) -> pd.DataFrame:
    values = smoothed.to_numpy()
    best = values.argmax(axis=1)
    starts = np.flatnonzero(np.diff(best, prepend=-1))
    lengths = np.diff(starts, append=len(best))
    index = smoothed.index.to_flat_index()
    columns = {
        "regime": best[starts],
        "start": index[starts],
        "end": index[starts + lengths - 1],
        "length": lengths,
        "probability": np.add.reduceat(values.max(axis=1), starts) / lengths,
    }
    return pd.DataFrame(columns).rename_axis("spell")


def scores(by_regime: pd.DataFrame, chronology: Any, regime: int) -> pd.Series:
    """QPS = mean of 2 (p − o)², and LPS = −mean of o ln p + (1 − o) ln(1 − p)."""
    probabilities = by_regime[one_of("regime", regime, by_regime.columns)]
    table = as_table("chronology", chronology)
    outcomes = pd.Series(as_numbers("chronology", table)[:, 0], table.index)
    if not isinstance(chronology, pd.Series | pd.DataFrame):
        if len(outcomes) < len(probabilities):
            raise InputError(
                f"chronology has {len(outcomes)} values for {len(probabilities)} dates: give one for each, or a "
                "dated Series."
            )
        outcomes = outcomes.iloc[-len(probabilities) :].set_axis(probabilities.index)
    outcomes = outcomes.reindex(probabilities.index)
    if (wrong := ~outcomes.isin((0, 1))).any():
        raise InputError(
            f"chronology is not 0 or 1 at {dates.label(outcomes.index[wrong][0])}: give it the same kind of "
            "index as y, "
            "and a value for every date of the fit."
        )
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
    series = over_draws(
        _latent, problem.target, *some_states(run, 8000), size=batch_size(problem.target, filtering=False)
    )
    if name not in series:
        raise InputError(f"{type(problem.model).__name__} has no {name}: that belongs to SwitchingSmoothing.")
    return pd.DataFrame(
        tables.describe(in_user_units(problem, series[name]), prob), index=tables.dated_rows(problem, problem.index)
    )
