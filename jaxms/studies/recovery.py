"""How well a fitted model recovers known parameters and regimes."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxms.analysis import outputs
from jaxms.analysis.convergence.summary import summarize_quickly
from jaxms.analysis.likelihood.density import without_priors
from jaxms.analysis.regimes.probabilities import path_shares
from jaxms.docstrings import with_shared_arguments
from jaxms.engine.batches import Arrays
from jaxms.engine.results import Run
from jaxms.engine.settings import Settings
from jaxms.errors import InputError, fraction, whole_number
from jaxms.inputs.observations import Observations
from jaxms.parameters.variables import REGIME_DIMS
from jaxms.posterior.binding import bind, require_model
from jaxms.posterior.model import Model
from jaxms.studies.many import PATHS, has_converged, run_batch, usable
from jaxms.studies.simulate import Simulation, simulate


def _finish(run: Run, regimes: Int[np.ndarray, "T"], prob: float) -> Arrays:
    best = path_shares(run).argmax(axis=1)
    return summarize_quickly(run, prob) | {"accuracy": np.mean((best == regimes[-len(best) :])[run.problem.has_regime])}


def _mean_and_error(values: Any) -> tuple[float, float]:
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.nan


def _rows(simulation: Simulation, results: dict[int, Arrays], comparable: bool) -> list[dict[str, Any]]:
    """A row for each parameter and measure. A parameter that the true model lacks has only its mean estimate."""
    numbers = sorted(results)
    true_problem = bind(without_priors(simulation.model), simulation.observations(numbers[0]))
    # With another number of regimes, "regime 1" is not the same thing in both models.
    shared = {
        name: array
        for name, array in simulation.params.items()
        if comparable or not set(true_problem.target.variables[str(name)].axes) & set(REGIME_DIMS)
    }
    truths = dict(
        outputs.scalars(true_problem, {str(name): array.to_numpy()[numbers] for name, array in shared.items()})
    )
    summaries, rows = np.stack([results[number]["summary"] for number in numbers]), []

    def add(parameter: str, truth: float, measure: str, value: float, error: float) -> None:
        rows.append({"parameter": parameter, "truth": truth, "measure": measure, "value": value, "mcse": error})

    for place, label in enumerate(results[numbers[0]]["labels"].tolist()):
        mean, sd, lower, _, upper = summaries[:, place, : len(outputs.STATISTICS)].T
        truth = truths.get(label)
        shown = np.nan if truth is None else float(np.mean(truth))
        add(label, shown, "estimate", *_mean_and_error(mean))
        add(label, shown, "posterior_sd", *_mean_and_error(sd))
        if truth is not None:
            squared, error = _mean_and_error((mean - truth) ** 2)
            add(label, shown, "bias", *_mean_and_error(mean - truth))
            add(label, shown, "rmse", np.sqrt(squared), error / (2 * np.sqrt(squared)) if squared else 0.0)
            add(label, shown, "coverage", *_mean_and_error((lower <= truth) & (truth <= upper)))
    if comparable:
        add(
            "regimes",
            np.nan,
            "accuracy",
            *_mean_and_error(np.array([results[number]["accuracy"] for number in numbers])),
        )
    add("chains", np.nan, "converged", *_mean_and_error([has_converged(results[number]) for number in numbers]))
    return [row | {"replications": len(numbers)} for row in rows]


def _scenarios(params: Any) -> dict[Any, Mapping[str, Any]]:
    if not isinstance(params, Mapping | Sequence) or isinstance(params, str) or not len(params):
        raise InputError(
            f"params={params!r} is not valid: give a dict of true values, or a list or dict of such dicts."
        )
    if not isinstance(params, Mapping):
        return dict(enumerate(params))
    return dict(params) if all(isinstance(values, Mapping) for values in params.values()) else {0: params}


def _as_read_by(model: Model, data: Observations) -> Observations:
    """Without the covariates or labels that only the true model uses."""
    reads = model.reads + model.all_transitions.reads
    for name in {"exog", "transition_exog"}.difference(reads):
        data = data.replace(**{name: np.empty((len(data), 0)), f"{name}_names": ()})
    return data if "seasons" in reads else data.replace(seasons=None, season_names=())


@with_shared_arguments
def recover(
    model: Model,
    params: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    length: int | Sequence[int],
    replications: int = 200,
    *,
    fitted: Model | None = None,
    seed: int = 0,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 300,
    thin: int = 1,
    prob: float = 0.9,
    jumps: bool | None = None,
    exog: Any = None,
    transition_exog: Any = None,
    seasons: Any = None,
    sequences: Any = None,
    index: Any = None,
    dtype: Any = "float64",
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    tile: int | None = None,
    device: Any = None,
) -> pd.DataFrame:
    """A recovery study over a grid of true parameters and lengths, as a tidy table.

    Each row has a scenario, length, parameter and measure, with the value and its Monte Carlo error. The measures are
    the mean estimate, posterior_sd, bias, rmse and the coverage of `prob` intervals, all for posterior means; the
    accuracy of the most probable regime; and the share of fits that converged. `attrs["unconverged"]` has the
    scenario, length and replication of each that did not. The sampler's arguments are those of `sample_many`.

    Args:
        model: The model that generates the data.
        params: True values, or a list of them, or a dict of them by scenario name. Number the regimes in the order
            that the fitted model gives them.
        length: One length or several.
        fitted: The model to fit, if it is not the true one.
        exog, transition_exog, seasons, index: As in `simulate`, for the longest length. Others take the first rows.

    Returns:
        That table.

    Raises:
        InputError: If a true parameter is missing or not valid.

    Example:
        >>> model = jaxms.SwitchingRegression(switching="variance")
        >>> truth = {"intercept": 0.5, "variance": [1, 9], "transition": [[0.95, 0.05], [0.1, 0.9]]}
        >>> table = jaxms.recover(model, truth, length=200, replications=8)
        >>> bias = table.query("measure == 'bias'")
    """
    fitted, prob = require_model(model if fitted is None else fitted), fraction("prob", prob)
    scenarios = _scenarios(params)
    lengths = [whole_number("length", each) for each in np.atleast_1d(length).tolist()]
    given = {
        "exog": exog,
        "transition_exog": transition_exog,
        "seasons": seasons,
        "sequences": sequences,
        "index": index,
    }
    cells = [(name, each) for name in scenarios for each in lengths]

    def simulated(cell: int, count: int) -> Simulation:
        name, size = cells[cell]
        shared = {key: getattr(value, "iloc", value)[:size] for key, value in given.items() if value is not None}
        return simulate(
            model, scenarios[name], size, count, seed=whole_number("seed", seed, 0) * len(cells) + cell, **shared
        )

    for cell in range(0, len(cells), len(lengths)):  # a slip in the last scenario should not wait for the others to run
        simulated(cell, replications)
    rows, unconverged = [], {}
    for cell, (name, size) in enumerate(cells):
        simulation = simulated(cell, replications)
        candidates = {number: (_as_read_by(fitted, simulation.observations(number)),) for number in range(replications)}
        series = usable(fitted, candidates)[0]
        settings = Settings(chains, draws, warmup, thin, seed, None, PATHS, jumps, dtype).resolved(
            bind(fitted, next(iter(series.values())))
        )
        regimes = simulation.regimes.to_numpy()
        results = run_batch(
            fitted,
            series,
            settings,
            lambda number, regimes=regimes: functools.partial(_finish, regimes=regimes[number], prob=prob),  # type: ignore[misc]
            {"kind": "recover", "prob": prob},
            progress=progress,
            checkpoint=checkpoint and Path(checkpoint) / f"cell_{cell}",
            client=client,
            tile=tile,
            device=device,
        )
        unconverged[name, size] = [number for number, part in results.items() if not has_converged(part)]
        rows += [
            {"scenario": name, "length": size} | row
            for row in _rows(simulation, results, fitted.regimes == model.regimes)
        ]
    table = pd.DataFrame(rows)
    table.attrs["unconverged"] = [[*cell, number] for cell, numbers in unconverged.items() for number in numbers]
    return table
