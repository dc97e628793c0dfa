"""What would the model have said at the time?"""

import contextlib
import dataclasses
import hashlib
import math
import os
import shutil
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxms.analysis import outputs
from jaxms.analysis.convergence.summary import disagreement
from jaxms.analysis.prediction.ahead import OUTCOMES
from jaxms.analysis.prediction.sequential import pit_jitter
from jaxms.analysis.prediction.weighted import LEAST_IN_A_TAIL
from jaxms.analysis.regimes import probabilities
from jaxms.docstrings import with_shared_arguments
from jaxms.engine.chains import Resources, run_chains
from jaxms.engine.checkpoints import Checkpoint
from jaxms.engine.reporting import log, reporter
from jaxms.engine.settings import Settings
from jaxms.errors import ApproximationWarning, ConvergenceWarning, InputError, flag, fraction, whole_number
from jaxms.inputs import dates
from jaxms.inputs.observations import observe
from jaxms.inputs.weights import portfolio_weights
from jaxms.posterior.binding import Problem, bind, check_estimable, require_model
from jaxms.posterior.model import Model
from jaxms.posterior.observation import NormalErrors
from jaxms.sampling import resources_for
from jaxms.spec import to_plain
from jaxms.studies.backtest_result import Backtest, rough_scores
from jaxms.studies.design import Design
from jaxms.studies.real_time import Row, carried_forward, empty_row

LEVELS = (0.01, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.99)
_SIMULATED = "This model gives a portfolio no law in closed form, so all its figures come from simulated outcomes."
_KERNEL = " The log score is that of a kernel density, and so approximate."


def _window(model: Model, design: Design, origin: int) -> tuple[Problem, str]:
    """Also why the window says nothing of some parameter, if so. Default priors then come from all the data so far."""
    sample = design.sample(origin)
    try:
        check_estimable(model, sample)
    except InputError as error:
        problem = bind(bind(model, design.replace(window=None).sample(origin)).model, sample)
        if not problem.proper:
            raise
        return problem, str(error).rpartition(": ")[0] or str(error)
    return bind(model, sample), ""


def _stretch(model: Model, design: Design, settings: Settings, resources: Resources, origin: int) -> Row:
    """One fit and all the origins that it serves, as arrays."""
    store, name = resources.checkpoint, f"origin_{origin}"
    if store is not None and (finished := store.load(name)) is not None:
        return finished if "row" in finished else _migrated(finished, model, design, origin)
    rows: list[Row] = []
    try:
        problem, lack = _window(model, design, origin)
        log.info("fitting the data up to %s", dates.label(design.calendar[origin]))
        with contextlib.nullcontext() if store is None else Checkpoint(store.folder / name, {}) as own:
            quiet = dataclasses.replace(resources, checkpoint=own, progress=False)
            run = run_chains(problem, settings.replace(stream=origin), quiet)
        rows.extend(carried_forward(design, run, origin))
        if not rows:
            raise InputError("Its draws give the data no finite likelihood.")
    except OSError:  # a full disk is no fault of this origin
        raise
    except Exception as error:
        if not rows:  # or else the origin that failed gets a fit of its own
            reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            own_rows = np.flatnonzero(design.can_predict & (design.clock == origin)).tolist()
            return _stacked([empty_row(design, model.regime_count, row) for row in own_rows], failure=reason)
    arrays = _stacked(rows, doubt=disagreement(run) or "", lack=lack)
    if store is not None:
        store.save(name, arrays)
        shutil.rmtree(store.folder / name, ignore_errors=True)
    return arrays


def _stacked(rows: list[Row], **remarks: str) -> Row:
    arrays = {key: np.stack([row[key] for row in rows]) for key in rows[0]}
    return arrays | {key: np.array([text]) for key, text in remarks.items()}


def _migrated(stretch: Row, model: Model, design: Design, origin: int) -> Row:
    """One that an earlier release stored. The oldest have shortfalls of the lower tail alone."""
    mass = np.exp(stretch["log_score"][:, None]) if model.observation_law.discrete else np.zeros_like(stretch["mean"])
    stretch = stretch | {"row": origin + np.arange(len(mass)), "mass": mass}
    if "log_score_error" in stretch:
        return stretch
    unknown = dict.fromkeys(("log_score_error", "pareto_k"), np.full(len(stretch["mean"]), np.nan))
    shortfalls = np.where(np.array(design.levels) > 0.5, np.nan, stretch["shortfalls"])
    lost = "Their log scores have no Monte Carlo error, and beyond one step may be too low"
    return stretch | unknown | {"shortfalls": shortfalls, "older": np.array([lost])}


_REMARKS = {
    "failure": "predicted nothing, as `failures` lists, first that up to {}. {}",
    "doubt": "are in doubt, first that up to {}. {} Raise effort= or draws=.",
    "lack": "rest on the priors where their data say nothing, first that up to {}: {}.",
    "older": "were stored by an earlier release, first that up to {}. {}, and levels above one half have no "
    "shortfall. Use a new checkpoint to mend that.",
}


def _remarks(design: Design, stretches: dict[int, Row]) -> tuple[dict[str, dict[int, str]], list[str]]:
    """By kind and origin, and as notes, of which it also warns."""
    remarks = {
        kind: {origin: str(part[kind][0]) for origin, part in stretches.items() if part.get(kind, [""])[0]}
        for kind in _REMARKS
    }
    if len(failures := remarks["failure"]) == len(stretches):
        first = min(failures)
        raise InputError(f"The data up to {dates.label(design.calendar[first])} cannot be fitted. {failures[first]}")
    notes = []
    for kind, texts in remarks.items():
        if texts:
            remark = _REMARKS[kind].format(dates.label(design.calendar[min(texts)]), texts[min(texts)])
            notes.append(f"{len(texts)} of {len(stretches)} fits {remark}")
            if kind != "lack":
                warnings.warn(notes[-1], UserWarning if kind == "older" else ConvergenceWarning, stacklevel=4)
    return remarks, notes


def _assembled(
    whole: Problem, design: Design, predicted: Int[np.ndarray, "rows"], stretches: dict[int, Row], notes: list[str]
) -> Backtest:
    (remarks, more_notes), data = _remarks(design, stretches), design.data
    parts = [*stretches.values(), _stacked([empty_row(design, whole.model.regime_count, len(data))])]
    arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[-1]}
    # A row that was no origin takes the last, empty one.
    places = (pd.Index(arrays["row"]).get_indexer(predicted - lag) for lag in (design.horizon, 0))
    made, now = ({key: values[own] for key, values in arrays.items()} for own in places)
    observed = np.array([design.outcome(row - design.horizon) for row in predicted])
    made |= {
        "observed": observed,
        "residual": (observed - made["mean"]) / made["sd"],
        "pit": np.clip(made["pit"] - pit_jitter(len(data), design.size)[predicted] * made["mass"], 0, 1),
        "log_score": made["log_score"].repeat(design.size),
    }
    index, failures = data.index[predicted], remarks["failure"]
    by_series = outputs.dated_rows(whole, index)
    rows = by_series if design.weights is None else index

    def by_level(name: str, rows: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(made[name].reshape(len(rows), -1), rows, pd.Index(design.levels, name="level"))

    columns = {name: made[name].ravel() for name in ("observed", "mean", "sd", "residual", "pit", "log_score", "crps")}
    filtered = probabilities.regime_table(whole.model, now["filtered"], index)
    predictions, errors = pd.DataFrame(columns, rows), pd.Series(made["log_score_error"], index, name="log_score_error")
    predictions.attrs.update(probabilities.mark(filtered, probabilities.filter_note(whole.target)).attrs)
    if note := rough_scores(errors):
        more_notes.append(note)
        warnings.warn(note, ApproximationWarning, stacklevel=3)
    return Backtest(
        predictions=predictions,
        quantiles=by_level("quantiles", rows),
        regime_probabilities=filtered,
        effective_draws=pd.Series(now["effective"], index, name="effective_draws"),
        refits=design.calendar[[origin for origin in stretches if origin not in failures]],
        converged=not (remarks["doubt"] or failures),
        horizon=design.horizon,
        notes=(*notes, *more_notes),
        shortfalls=by_level("shortfalls", rows),
        log_score_errors=errors,
        pareto_k=pd.Series(now["pareto_k"], index, name="pareto_k"),
        failures=pd.Series(list(failures.values()), design.calendar[list(failures)], dtype=str, name="reason"),
        contributions=None if design.weights is None else by_level("contributions", by_series),
        _model=whole.model,
        _pooled=design.pooled,
    )


def _with_weights(design: Design, predicted: Int[np.ndarray, "rows"], given: Any) -> Design:
    """They are needed only at the dates that count in an outcome."""
    data, weights = design.data, np.zeros(design.data.y.shape)
    rows = np.unique(predicted[:, None] - np.arange(design.horizon if design.cumulative else 1))
    weights[rows] = portfolio_weights(given, data.names, data.index[rows], within=data.index, pooled=design.pooled)
    return design.replace(weights=weights)


def _identity(design: Design, origin: int) -> dict[str, Any]:
    own = {name: getattr(design, name) for name in ("lead", "window", "horizon", "cumulative", "levels", "kept")}
    return {"origin": origin, **own}


def _digest(design: Design) -> str:
    """The weights count as data, since an older checkpoint would let a new key pass."""
    return design.data.digest() + ("" if design.weights is None else hashlib.sha256(design.weights.data).hexdigest())


def _far_levels(design: Design, settings: Settings) -> list[str]:
    """Refuses a level of the user's that no simulated outcome would reach, and warns of one that few would."""
    each = OUTCOMES if design.horizon == 1 else 1  # further ahead, a draw's outcomes share all but their last step
    level = min(design.levels, key=lambda own: min(own, 1 - own), default=0.5)
    share = each * min(level, 1 - level)
    beyond = share * min(design.kept, settings.chains * settings.draws)
    if beyond >= LEAST_IN_A_TAIL:
        return []
    note = (
        f"The level {level:g} is too far out for the simulated outcomes, of which {beyond:.2g} would lie beyond it: "
        f"give carried={math.ceil(LEAST_IN_A_TAIL / share)} or more, with as many draws over all the chains."
    )
    if beyond < 1 and level not in LEVELS:
        raise InputError(note)
    warnings.warn(note, ApproximationWarning, stacklevel=3)
    return [note]


@with_shared_arguments
def backtest(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    start: Any,
    window: int | None = None,
    horizon: int = 1,
    cumulative: bool = False,
    levels: Sequence[float] = LEVELS,
    weights: Any = None,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
    chains: int = 64,
    draws: int = 500,
    warmup: int = 500,
    thin: int = 1,
    carried: int = 2048,
    seed: int = 0,
    jumps: bool | None = None,
    effort: float = 1.0,
    dtype: Any = "float64",
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    tile: int | None = None,
    device: Any = None,
) -> Backtest:
    """Predicts each date from `start` on, from the data that were known `horizon` dates before it.

    The model is fitted at the first origin, with default priors from the data up to there. Its draws are reweighted
    as the data arrive, and it is fitted again once under a quarter of them are effective, or their Pareto k passes
    0.7. Covariates count as known for the dates predicted, so lag any that were not.

    Args:
        start: The first date predicted, or its position. Pooled sequences go through the dates together.
        window: How many dates each prediction uses. By default, all so far.
        cumulative: Whether to predict the sum of y over the `horizon` dates up to each, as for a ten-day return.
        levels: Those of the quantiles, and so of the value at risk.
        weights: Makes it the backtest of a portfolio of y's columns. They are a dict or a Series by name, or a table
            whose row for a date multiplies y at that date. Like covariates, they count as known.
        carried: How many draws of each fit are reweighted.
        seed, jumps, effort: As in `sample`.

    Returns:
        A `Backtest`. An origin that cannot be fitted is among its `failures`.

    Raises:
        InputError: If `start` leaves too little to fit or to predict, or the weights do not match the series.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> test = jaxms.backtest(jaxms.SwitchingRegression(switching="intercept"), growth, start="1980Q1")
        >>> len(test.predictions)
        20
    """
    data = observe(y, exog, transition_exog, seasons, known_regimes, sequences)
    if require_model(model).visit_all:
        raise InputError(
            "backtest cannot be combined with visit_all=True, whose posterior at one date is no update of that at the "
            "date before: turn it off."
        )
    check_estimable(model := model.fitted_to(data), data)
    whole = bind(model, data)  # for its checks and labels alone
    whole.target.observation.require_draws()
    layout = whole.model.layout
    design = Design(
        data=whole.data,
        lead=0 if model.state_names else max(layout.given, 1),
        window=None if window is None else whole_number("window", window),
        horizon=whole_number("horizon", horizon),
        cumulative=flag("cumulative", cumulative),
        levels=tuple(sorted({fraction("An entry of levels", level) for level in np.ravel(levels).tolist()})),
        kept=whole_number("carried", carried),
        given=max(layout.given, layout.reach or 0),
    )
    predicted = design.predicted(start)
    design = design if weights is None else _with_weights(design, predicted, weights)
    origins = design.origins(design.clock[predicted - design.horizon].min())
    settings = Settings(chains, draws, warmup, thin, seed, None, chains, jumps, dtype, effort)
    identity = {
        "kind": "backtest",
        "data": _digest(design) if checkpoint else None,
        "model": to_plain(model),
        "settings": dataclasses.asdict(settings),
        "design": _identity(design, int(origins[0])),
    }
    stretches, done, notes = {}, 0, [*data.notes, *_far_levels(design, settings)]
    if weights is not None and not isinstance(whole.target.observation, NormalErrors):
        notes.append(_SIMULATED + _KERNEL * (not whole.target.observation.discrete))
    with (
        resources_for(client, device, checkpoint, identity, 30.0, tile, progress) as resources,
        reporter("origins", len(origins), resources.progress) as report,
    ):
        while done < len(origins):
            origin = int(origins[done])
            stretches[origin] = _stretch(model, design, settings, resources, origin)
            done = int(np.searchsorted(origins, design.clock[stretches[origin]["row"][-1]], "right"))
            report.done(done)
    return _assembled(whole, design, predicted, stretches, notes)
