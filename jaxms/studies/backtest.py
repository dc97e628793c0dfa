"""What would the model have said at the time?"""

import contextlib
import dataclasses
import math
import os
import shutil
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxms.analysis import outputs
from jaxms.analysis.convergence.summary import disagreement
from jaxms.analysis.prediction import scoring
from jaxms.analysis.prediction.ahead import OUTCOMES
from jaxms.analysis.prediction.sequential import pit_jitter
from jaxms.analysis.prediction.update import total_log_score
from jaxms.analysis.prediction.weighted import LEAST_IN_A_TAIL, risk_level
from jaxms.analysis.regimes import probabilities
from jaxms.docstrings import with_shared_arguments
from jaxms.engine.chains import Resources, run_chains
from jaxms.engine.checkpoints import Checkpoint
from jaxms.engine.reporting import log, reporter
from jaxms.engine.settings import Settings
from jaxms.errors import ApproximationWarning, ConvergenceWarning, InputError, flag, fraction, whole_number
from jaxms.inputs import dates
from jaxms.inputs.observations import observe
from jaxms.inputs.regimes import first_row
from jaxms.posterior.binding import Problem, bind, check_estimable, require_model
from jaxms.posterior.model import Model
from jaxms.sampling import resources_for
from jaxms.spec import to_plain
from jaxms.studies.real_time import Design, Row, carried_forward, empty_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.01, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.99)
_ROUGH = 0.3  # a log score with a larger Monte Carlo error rests on about ten draws or fewer


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Rows are the dates predicted, and for a VAR its variables. Each prediction was made `horizon` dates before."""

    predictions: pd.DataFrame  # as in an `Update`, and the CRPS
    quantiles: pd.DataFrame  # a column for each level
    regime_probabilities: pd.DataFrame  # given the data up to each date
    effective_draws: pd.Series  # behind those
    refits: pd.Index  # the last date of each sample that was fitted
    converged: bool  # whether every fit succeeded, and its chains agreed
    horizon: int
    notes: tuple[str, ...]
    shortfalls: pd.DataFrame  # the expected shortfall beyond each of the quantiles
    log_score_errors: pd.Series  # the Monte Carlo error of each date's log score
    pareto_k: pd.Series  # of the weights behind `effective_draws`
    failures: pd.Series  # why, for each origin that predicted nothing. Its rows are NaN.
    _model: Model

    @property
    def log_score(self) -> float:
        """The sum over the dates. At a horizon of one it is the log predictive density of them all."""
        return total_log_score(self.predictions)

    def risk(self, level: float = 0.01) -> pd.DataFrame:
        """As for a forecast, beside what was `observed` and whether it `exceeded` the value at risk.

        That means lying below it, or above it for a level over one half.
        """
        if level not in self.quantiles.columns:
            raise InputError(f"This backtest has the levels {list(self.quantiles)}: run it with levels=[{level!r}].")
        observed, limit = self.predictions["observed"], self.quantiles[level]
        columns = {"observed": observed, "value_at_risk": limit, "expected_shortfall": self.shortfalls[level]}
        margin = self._margin(level)
        return pd.DataFrame(columns | {"exceeded": margin > 0 if risk_level(level) > 0.5 else margin < 0})

    def _margin(self, level: float) -> pd.Series:
        """A count falls below its quantile less often than the level says, and its randomised PIT as often."""
        if self._model.observation_law.discrete:
            return self.predictions["pit"] - level
        return self.predictions["observed"] - self.quantiles[level]

    def coverage(self) -> pd.DataFrame:
        """At each level, the outcomes below its quantile, with the p-values of Kupiec's and Christoffersen's tests.

        Those need predictions that do not overlap, so at longer horizons only every `horizon`-th date counts.
        """
        rows, several = {}, self.predictions.index.nlevels > 1 and "column" in self.predictions.index.names
        for level in self.quantiles:
            margin = self._margin(level)
            for name, own in margin.groupby(level="column", sort=False) if several else [(None, margin)]:
                hits = own.iloc[:: self.horizon].dropna().to_numpy() < 0
                rows[(level, name) if several else level] = scoring.coverage(hits, level)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["level", "column"] if several else "level")

    def compare(self, other: "Backtest") -> pd.DataFrame:
        """The mean log score and CRPS of each, and their difference with a standard error, over the dates of both.

        That of the log score includes the Monte Carlo error of both.
        """
        if not isinstance(other, Backtest) or other.horizon != self.horizon:
            raise InputError("compare takes another backtest at the same horizon.")
        return compare_predictions(
            self.predictions, other.predictions, self.horizon, self.log_score_errors, other.log_score_errors
        )

    def process_probabilities(self, process: str | None) -> pd.DataFrame:
        """`regime_probabilities` for one of several processes."""
        return probabilities.of_process(self._model, self.regime_probabilities, process)

    def scores(self, chronology: Any, regime: int | str = 0, *, process: str | None = None) -> pd.Series:
        """As for a fit, but of the probabilities in real time."""
        return probabilities.scores(self.process_probabilities(process).dropna(), chronology, regime)

    def plot(self, level: float | None = None, *, chronology: Any = None, process: str | None = None) -> "Figure":
        """The outcomes in their predicted intervals, or against the value at risk at `level`, over the regimes."""
        from jaxms.report.backtests import plot_backtest

        risk = None if level is None else (level, self.risk(level))
        return plot_backtest(self.predictions, self.quantiles, self.process_probabilities(process), risk, chronology)

    def __repr__(self) -> str:
        index = self.regime_probabilities.index
        head = (
            f"Backtest of {len(index):,} dates, {dates.label(index[0])} to {dates.label(index[-1])}, at horizon "
            f"{self.horizon}, from {len(self.refits)} fit(s). Log score {self.log_score:.2f}."
        )
        return "\n".join([head, self.coverage().round(3).to_string(), *self.notes])


def _rough_scores(errors: pd.Series) -> str | None:
    if not len(rough := errors[errors > _ROUGH]):
        return None
    return (
        f"{len(rough)} log score(s) rest on a few draws and are probably too low, first that of "
        f"{dates.label(rough.index[0])}: their Monte Carlo errors are over {_ROUGH}. Raise carried=, or "
        "compare by the CRPS."
    )


def compare_predictions(first: pd.DataFrame, second: pd.DataFrame, horizon: int, *errors: pd.Series) -> pd.DataFrame:
    """`errors` are those of each one's log scores."""
    first, second = first.align(second, join="inner", axis=0)
    both = pd.concat({"first": first, "second": second}, axis=1).swaplevel(axis=1)
    scores = {"log_score": both["log_score"], "crps": both["crps"]}
    if "column" in first.index.names:
        scores = {"log_score": both["log_score"].groupby(level=0, sort=False).first()}
        scores |= {f"crps[{name}]": own for name, own in both["crps"].groupby(level="column", sort=False)}
    scores = {name: own.dropna() for name, own in scores.items()}
    if len(scores["log_score"]) < 2 or not np.allclose(first["observed"], second["observed"], atol=0, equal_nan=True):
        raise InputError("These backtests do not predict the same observations: give both the same y and start.")
    errors = tuple(own.reindex(scores["log_score"].index).dropna() for own in errors)
    # The dates of one backtest share their draws, so their errors need not average out.
    simulated, rows = math.hypot(*(own.mean() for own in errors if len(own))), {}
    for name, own in scores.items():
        differences = (own["first"] - own["second"]).to_numpy()
        test = scoring.mean_difference(differences, horizon, simulated if name == "log_score" else 0)
        rows[name] = own.mean().to_dict() | test
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("score")
    note = _rough_scores(pd.concat(errors))
    if horizon > 1 and any(len(own) < len(scores["log_score"]) for own in errors):
        note = "Some of these log scores come from an earlier release, and may be far too low: run the backtest again."
    if note:
        table.attrs["note"] = note
        warnings.warn(note, ApproximationWarning, stacklevel=3)
    return table


def _window(model: Model, design: Design, origin: int) -> tuple[Problem, str]:
    """Also why the window says nothing of some parameter, if so. Default priors then come from all the data so far."""
    sample = design.sample(origin)
    try:
        check_estimable(model, sample)
    except InputError as error:
        problem = bind(bind(model, design.data.rows(0, origin + 1)).model, sample)
        if not problem.proper:
            raise
        return problem, str(error).rpartition(": ")[0] or str(error)
    return bind(model, sample), ""


def _stretch(model: Model, design: Design, settings: Settings, resources: Resources, origin: int) -> Row:
    """One fit and all the origins that it serves, as arrays."""
    store, name = resources.checkpoint, f"origin_{origin}"
    if store is not None and (finished := store.load(name)) is not None:
        return finished if "log_score_error" in finished else _migrated(finished, design)
    rows: list[Row] = []
    try:
        problem, lack = _window(model, design, origin)
        log.info("fitting the data up to %s", dates.label(problem.data.index[-1]))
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
            return _stacked([empty_row(design, model.regime_count)], failure=reason)
    arrays = _stacked(rows, doubt=disagreement(run) or "", lack=lack)
    if store is not None:
        store.save(name, arrays)
        shutil.rmtree(store.folder / name, ignore_errors=True)
    return arrays


def _stacked(rows: list[Row], **remarks: str) -> Row:
    arrays = {key: np.stack([row[key] for row in rows]) for key in rows[0]}
    return arrays | {key: np.array([text]) for key, text in remarks.items()}


def _migrated(stretch: Row, design: Design) -> Row:
    """One that an earlier release stored. Its shortfalls were all of the lower tail."""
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


def _assembled(whole: Problem, design: Design, stretches: dict[int, Row], notes: list[str]) -> Backtest:
    data, horizon, size = design.data, design.horizon, len(design.data.names)
    remarks = {
        kind: {origin: str(part[kind][0]) for origin, part in stretches.items() if part.get(kind, [""])[0]}
        for kind in _REMARKS
    }
    if len(failures := remarks["failure"]) == len(stretches):
        first = min(failures)
        raise InputError(f"The data up to {dates.label(data.index[first])} cannot be fitted. {failures[first]}")
    for kind, texts in remarks.items():
        if texts:
            remark = _REMARKS[kind].format(dates.label(data.index[min(texts)]), texts[min(texts)])
            notes.append(f"{len(texts)} of {len(stretches)} fits {remark}")
            if kind != "lack":
                warnings.warn(notes[-1], UserWarning if kind == "older" else ConvergenceWarning, stacklevel=3)

    arrays = {key: np.concatenate([part[key] for part in stretches.values()]) for key in empty_row(design, 1)}
    index = data.index[min(stretches) + horizon :]
    made = {key: values[: len(index)] for key, values in arrays.items()}
    if whole.target.observation.discrete:
        made["pit"] = made["pit"] - pit_jitter(len(data))[-len(index) :] * np.exp(made["log_score"])[:, None]
    made["observed"] = np.array([design.outcome(min(stretches) + place) for place in range(len(index))])
    made |= {
        "residual": (made["observed"] - made["mean"]) / made["sd"],
        "pit": np.clip(made["pit"], 0, 1),
        "log_score": made["log_score"].repeat(size),
    }
    rows, levels = outputs.dated_rows(whole, index), pd.Index(design.levels, name="level")
    columns = {name: made[name].ravel() for name in ("observed", "mean", "sd", "residual", "pit", "log_score", "crps")}
    filtered = probabilities.regime_table(whole.model, arrays["filtered"][horizon:], index)
    predictions, errors = pd.DataFrame(columns, rows), pd.Series(made["log_score_error"], index, name="log_score_error")
    predictions.attrs.update(probabilities.mark(filtered, probabilities.filter_note(whole.target)).attrs)
    if note := _rough_scores(errors):
        notes.append(note)
        warnings.warn(note, ApproximationWarning, stacklevel=3)
    return Backtest(
        predictions=predictions,
        quantiles=pd.DataFrame(made["quantiles"].reshape(len(rows), -1), rows, levels),
        regime_probabilities=filtered,
        effective_draws=pd.Series(arrays["effective"][horizon:], index, name="effective_draws"),
        refits=data.index[[origin for origin in stretches if origin not in failures]],
        converged=not (remarks["doubt"] or failures),
        horizon=horizon,
        notes=tuple(notes),
        shortfalls=pd.DataFrame(made["shortfalls"].reshape(len(rows), -1), rows, levels),
        log_score_errors=errors,
        pareto_k=pd.Series(arrays["pareto_k"][horizon:], index, name="pareto_k"),
        failures=pd.Series(list(failures.values()), data.index[list(failures)], dtype=str, name="reason"),
        _model=whole.model,
    )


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
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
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
        start: The first date predicted, or its position.
        window: How many observations each prediction uses. By default, all so far.
        cumulative: Whether to predict the sum of y over the `horizon` dates up to each, as for a ten-day return.
        levels: Those of the quantiles, and so of the value at risk.
        carried: How many draws of each fit are reweighted.
        seed, jumps, effort: As in `sample`.
    """
    data = observe(y, exog, transition_exog, seasons, known_regimes)
    if require_model(model).visit_all:
        raise InputError(
            "backtest cannot be combined with visit_all=True, whose posterior at one date is no update of that at the "
            "date before: turn it off."
        )
    check_estimable(model := model.fitted_to(data), data)
    whole, horizon = bind(model, data), whole_number("horizon", horizon)  # for its checks and labels alone
    whole.target.observation.require_draws()
    origin = first_row("start", start, data.index) - horizon
    window = None if window is None else whole_number("window", window)
    if origin + 1 < (window or 1):
        raise InputError(
            f"start={start!r} leaves {max(origin + 1, 0)} observations to fit at horizon {horizon}: start later"
            f"{f', or shorten window={window}' if window else ''}."
        )
    levels = tuple(sorted({fraction("An entry of levels", level) for level in np.ravel(levels).tolist()}))
    lead, cumulative = max(model.layout.given, 1), flag("cumulative", cumulative)
    design = Design(data, lead, window, horizon, cumulative, levels, whole_number("carried", carried))
    settings = Settings(chains, draws, warmup, thin, seed, None, chains, jumps, dtype, effort)
    identity = {
        "kind": "backtest",
        "data": data.digest() if checkpoint else None,
        "model": to_plain(model),
        "settings": dataclasses.asdict(settings),
        "design": {"origin": origin} | {name: value for name, value in vars(design).items() if name != "data"},
    }
    stretches, first, notes = {}, origin, [*data.notes, *_far_levels(design, settings)]
    with (
        resources_for(client, device, checkpoint, identity, 30.0, tile, progress) as resources,
        reporter("origins", len(data) - first, resources.progress) as report,
    ):
        while origin < len(data):
            stretches[origin] = _stretch(model, design, settings, resources, origin)
            origin += len(stretches[origin]["mean"])
            report.done(origin - first)
    return _assembled(whole, design, stretches, notes)
