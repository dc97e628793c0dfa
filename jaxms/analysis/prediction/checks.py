"""Does the model describe the data? Realised residuals, Harris's measures and posterior predictive checks."""

from collections.abc import Callable, Mapping
from typing import SupportsFloat

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxms.analysis import outputs
from jaxms.analysis.draws import (
    analysis_keys,
    count_of,
    dated_batches,
    mean_and_sd,
    over_dates,
    padded_paths,
    some_params,
    some_states,
)
from jaxms.analysis.prediction.spread import held_params, with_spread_note
from jaxms.analysis.regimes import visiting
from jaxms.analysis.regimes.probabilities import in_user_units, mark
from jaxms.backend.trees import Array, Key, Params
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.numerics import random
from jaxms.posterior.binding import Problem
from jaxms.posterior.simulation import generate
from jaxms.posterior.target import Target

Statistic = Callable[[Float[np.ndarray, "T"]], SupportsFloat]


def along_path(target: Target, params: Params, path: Array) -> dict[str, Float[Array, "N n"]]:
    equation = target.completed(params)
    locations, roots = equation.predictions(params, path)
    means, variances = target.observation.given_latent().for_one_draw().moments(params, path, locations, roots)
    sds = jnp.sqrt(variances)
    return {"mean": means, "sd": sds, "residual": (equation.dated_y - means) / sds}


def realized(run: Run, draws: int) -> pd.DataFrame:
    """Albert and Chib's (4.1): the error at each date, given each draw's own regimes and parameters."""
    problem, target = run.problem, run.problem.target
    target.observation.require_draws()
    params, paths = some_states(run, draws)
    params |= held_params(run, len(paths))
    mean, sd = mean_and_sd(dated_batches(along_path, problem, params, padded_paths(problem, paths), filtering=False))
    observed = problem.data.y[problem.model.layout.skip :]
    columns = {
        "observed": observed,
        "mean": in_user_units(problem, mean["mean"]),
        "sd": mean["sd"] * target.equation.y_scale,
        "residual": np.where(np.isnan(observed), np.nan, mean["residual"]),
        "residual_sd": np.where(np.isnan(observed), np.nan, sd["residual"]),
    }
    first = problem.model.layout.given - problem.model.layout.skip
    rows = outputs.dated_rows(problem, problem.index[first:])
    table = pd.DataFrame({name: values[first:].ravel() for name, values in columns.items()}, rows)
    return with_spread_note(outputs.from_position(problem, table, problem.model.layout.given), run)


def _moment(values: np.ndarray, power: int) -> float:
    return float(np.nanmean(((values - np.nanmean(values)) / np.nanstd(values)) ** power))


def _autocorrelation(values: np.ndarray) -> float:
    centered = values - np.nanmean(values)
    return float(np.nansum(centered[1:] * centered[:-1]) / np.nansum(centered**2))


def error_measures(residuals: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """Harris's measures for each variable, from errors e and their predicted sd σ."""
    errors = (residuals["observed"] - residuals["mean"]).to_numpy().reshape(-1, len(names))
    sds = residuals["sd"].to_numpy().reshape(errors.shape)
    with np.errstate(divide="ignore"):  # an error of exactly zero is infinitely far off on the log scale
        columns = {
            "rms_error": np.sqrt(np.nanmean(errors**2, axis=0)),
            "rms_absolute_error": np.sqrt(np.nanmean((np.abs(errors) - sds) ** 2, axis=0)),
            "rms_log_absolute_error": np.sqrt(np.nanmean(np.log(np.abs(errors) / sds) ** 2, axis=0)),
            "excess_kurtosis": [_moment(column, 4) - 3 for column in (errors / sds).T],
        }
    table = pd.DataFrame(columns, index=pd.Index(names, name="column"))
    table.attrs.update(residuals.attrs)
    return table


STATISTICS: Mapping[str, Statistic] = {
    "mean": np.nanmean,
    "sd": np.nanstd,
    "skewness": lambda y: _moment(y, 3),
    "excess kurtosis": lambda y: _moment(y, 4) - 3,
    "autocorrelation": _autocorrelation,
    "sd of changes": lambda y: np.nanstd(np.diff(y)),
    "autocorrelation of squared changes": lambda y: _autocorrelation(np.diff(y) ** 2),
    "minimum": np.nanmin,
    "maximum": np.nanmax,
}


def _replicate(target: Target, params: Params, key: Key) -> Float[Array, "T n"]:
    first, second = random.split(key)
    path = visiting.restricted(target, target.transitions.moves(params)).draw_path(target.prior.log_allowed(), first)
    return generate(second, target, params, path).y


def replicated_series(problem: Problem, params: Params, seed: int) -> Float[np.ndarray, "draws T n"]:
    """A series for each draw, with new regimes, and with the gaps of the data."""
    keys = analysis_keys(seed, count_of(params))
    copies = in_user_units(problem, over_dates(_replicate, problem, params, keys, filtering=False))
    if not np.isfinite(copies).all():
        raise InputError(
            "Some draws are explosive, and the series simulated from them overflow: use a stationary model, or a "
            "tighter prior on 'ar'."
        )
    copies[:, np.isnan(problem.data.y)] = np.nan
    return copies


def predictive_check(
    run: Run, statistics: Mapping[str, Statistic] | None, draws: int, seed: int, prob: float
) -> pd.DataFrame:
    problem, observed = run.problem, run.problem.data.y
    copies = replicated_series(problem, some_params(run, draws), seed)
    rows = {}
    for name, statistic in (statistics or STATISTICS).items():
        for column, variable in enumerate(problem.data.names):
            actual = statistic(observed[:, column])
            replicated = np.array([statistic(copy) for copy in copies[..., column]])
            described = {key: value[0] for key, value in outputs.describe(replicated, prob).items()}
            rows[name, variable] = {"observed": actual, **described, "p_value": np.mean(replicated >= actual)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["statistic", "column"])
    table = table if problem.model.multivariate else table.droplevel("column")
    return mark(table, visiting.untracked_note(problem.target))
