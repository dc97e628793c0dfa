"""`jaxms.select`: how many regimes and lags, by the evidence of each model in a grid."""

import dataclasses
import math
import os
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxms.analysis.prediction.averaged import AveragedForecast
from jaxms.analysis.prediction.forecast import DRAWS
from jaxms.analysis.prediction.weighted import resampled
from jaxms.docstrings import with_shared_arguments
from jaxms.engine.checkpoints import OtherRunError
from jaxms.engine.reporting import log, reporter
from jaxms.errors import ConvergenceWarning, InputError, flag, whole_number
from jaxms.fit import Fit
from jaxms.inputs.observations import observe
from jaxms.posterior.arguments import lag_list
from jaxms.posterior.binding import require_model
from jaxms.posterior.model import Model
from jaxms.sampling import sample
from jaxms.studies import grid

_CLEAR = 0.75  # the probability from which one model is said to win
_COUNTS = 0.01  # and that from which a model's draws bear on the answer
_VERDICTS = {True: "converged", False: "not converged"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `select`.

    Attributes:
        table: The evidence and the probability by regimes and lags, the likeliest first.
        fits: The fits, by the same keys.
        failures: Why a model has no evidence.
        notes: How to read the table.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> chosen = jaxms.select(jaxms.SwitchingRegression(switching="intercept"), growth, regimes=[1, 2])
    """

    table: pd.DataFrame
    fits: Mapping[tuple[Any, ...], Fit]
    failures: Mapping[tuple[Any, ...], str]
    notes: tuple[str, ...]

    @property
    def best(self) -> Fit:
        """The fit with the highest evidence.

        Example:
            >>> summary = chosen.best.summary()
        """
        return self.fits[self.table.index[0]]

    @property
    def converged(self) -> bool:
        """Whether every model was fitted and converged.

        Example:
            >>> chosen.converged
            True
        """
        return bool(self.table["converged"].all())

    def forecast(
        self,
        horizon: int,
        exog: Any = None,
        *,
        transition_exog: Any = None,
        seasons: Any = None,
        dates: Any = None,
        draws: int = DRAWS,
        seed: int = 0,
        sequence: Any = None,
    ) -> AveragedForecast:
        """As `Fit.forecast`, with each model giving a share of the draws equal to its probability.

        Returns:
            A `Forecast`.

        Raises:
            InputError: If a future covariate or season is missing.

        Example:
            >>> len(chosen.forecast(4).summary())
            4
        """
        if sequence is None and self.best.run.problem.data.sequences is not None:
            raise InputError("The models were fitted to pooled sequences: name the one to forecast, as sequence=.")
        chances = self.table["probability"].dropna()
        counts = np.bincount(resampled(chances.to_numpy(), whole_number("draws", draws), seed))
        parts: dict[str, Any] = {}
        for place in np.flatnonzero(counts).tolist():
            fit = self.fits[key := chances.index[place]]
            parts[str(grid.Cell(*key))] = fit.forecast(
                horizon,
                exog,
                transition_exog=transition_exog if fit.model.regime_count > 1 else None,
                seasons=seasons,
                dates=dates,
                draws=int(counts[place]),
                seed=seed * len(chances) + place,
                sequence=sequence,
            )
        return AveragedForecast.of(parts, seed)

    def __repr__(self) -> str:
        table = self.table.drop(columns="converged").to_string(float_format="{:.3f}".format)
        notes = [textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in self.notes]
        return "\n".join([table, *notes])


def _table(cells: Sequence[grid.Cell], fits: Mapping[Any, Fit], evidences: Mapping[Any, Any]) -> pd.DataFrame:
    rows = []
    for key in (cell.key for cell in cells):
        if key in evidences:
            converged = fits[key].diagnose().converged
            rows.append((evidences[key].log_evidence, evidences[key].standard_error, converged, _VERDICTS[converged]))
        else:
            rows.append((math.nan, math.nan, False, "failed"))
    index = pd.MultiIndex.from_tuples([cell.key for cell in cells], names=grid.Cell._fields)
    table = pd.DataFrame(rows, index, ["log_evidence", "standard_error", "converged", "verdict"])
    logs = table["log_evidence"]
    table.insert(2, "log_bayes_factor", logs - logs.max())
    table.insert(3, "probability", np.where(logs.isna(), np.nan, softmax(logs.fillna(-np.inf).to_numpy())))
    return table.sort_values("log_evidence", ascending=False, kind="stable")


def _reading(table: pd.DataFrame, observations: int) -> Iterator[str]:
    chances = table["probability"].dropna()
    each = [f"{grid.Cell(*key)} ({chance:.0%})" for key, chance in chances.items()]
    rivals = 1 + int(np.searchsorted(chances.cumsum(), _CLEAR))
    answer = f"the data favour {each[0]}" if rivals == 1 else f"no model wins clearly: {'; '.join(each[:rivals])}"
    yield f"On the same {observations} observations, and if all were equally likely before, {answer}."
    for name, best in zip(chances.index.names, chances.index[0], strict=True):
        tried = chances.index.unique(name)
        if len(tried) > 1 and all(isinstance(own, int | np.integer) for own in tried.tolist()) and best == tried.max():
            yield f"The best model has the most {name} that were fitted, so more may be better still."


def _doubts(table: pd.DataFrame, fits: Mapping[Any, Fit], failures: Mapping[Any, str]) -> Iterator[str]:
    for key, verdict in table["verdict"].items():
        if key in failures:
            yield f"The model with {grid.Cell(*key)} failed, and is left out: {failures[key]}"
        elif verdict != _VERDICTS[True]:
            problem = fits[key].diagnose().problems[0]
            yield f"The model with {grid.Cell(*key)} did not converge, so its evidence may be off. {problem}"


def _fitted(
    cells: Sequence[grid.Cell], fit_one: Callable[[grid.Cell], Fit], seed: int, progress: bool
) -> tuple[dict[Any, Fit], dict[Any, Any], dict[Any, str]]:
    """The fits, their evidence, and the reasons for any that are lacking."""
    fits, evidences, errors = {}, {}, {}
    with reporter("models", len(cells), progress) as bar:
        for done, cell in enumerate(cells):
            bar.done(done)
            bar.stage(str(cell))
            log.info("fitting %s", cell)
            try:
                with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the table says so
                    fits[cell.key] = fit_one(cell)
                    evidences[cell.key] = fits[cell.key].evidence(seed=seed)
            except (OSError, OtherRunError):  # the disk, the cluster or the checkpoint, which no model is to blame for
                raise
            except Exception as error:
                errors[cell.key] = error
        bar.done(len(cells))
    if not evidences:
        raise next(iter(errors.values()))
    reasons = {key: str(own) if isinstance(own, InputError) else repr(own) for key, own in errors.items()}
    return fits, evidences, reasons


@with_shared_arguments
def select(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    regimes: Sequence[int] | None = None,
    lags: Sequence[int | Sequence[int]] | None = None,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
    chains: int = 64,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    seed: int = 0,
    jumps: bool | None = None,
    effort: float = 1.0,
    target_ess: float | None = None,
    dtype: Any = "float64",
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    device: Any = None,
) -> Selection:
    """Fits `model` with each number of regimes and each order of lags, and ranks the fits by their evidence.

    Models with fewer lags start later, so that all explain the same observations, and they share their default priors.
    A model that fails is reported, and the others are kept. The sampler's arguments are those of `sample`.

    Args:
        regimes: The numbers to try. By default 1, 2 and 3.
        lags: The orders to try, each of which may be a list of lags. By default the model's own.

    Returns:
        A `Selection`.

    Raises:
        InputError: If the grid is not valid for the model, or no model could be fitted.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> chosen = jaxms.select(jaxms.SwitchingRegression(switching="intercept"), growth, regimes=[1, 2])
        >>> len(chosen.table)
        2
    """
    cells = grid.cells_of(require_model(model), regimes, lags)
    data = observe(y, exog, transition_exog, seasons, known_regimes, sequences)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint={checkpoint!r} is not valid: give the path of a folder.")
    options: dict[str, Any] = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin, "seed": seed}
    options |= {"jumps": jumps, "effort": effort, "target_ess": target_ess}
    options |= {"dtype": dtype, "client": client, "device": device}
    most = max((cell.lags for cell in cells), key=lambda own: max(lag_list(own), default=0))

    def fit_one(cell: grid.Cell) -> Fit:
        longest = grid.model_of(model, cell._replace(lags=most))
        if any(own.lags != most for own in cells):
            grid.require_whole_start(longest, data)
        folder = checkpoint and Path(checkpoint) / re.sub(r"\W+", "_", str(cell))
        own = grid.comparable(grid.model_of(model, cell), longest, data)
        return sample(*own, **options, progress=False, checkpoint=folder)

    fits, evidences, failures = _fitted(cells, fit_one, seed, flag("progress", progress))
    table = _table(cells, fits, evidences)
    best = table.index[0]
    cautions = [f"Of the best model: {text}" for text in fits[best].diagnose().cautions]
    notes = (*_reading(table, evidences[best].observations), *_doubts(table, fits, failures), *cautions, *data.notes)
    if len(doubtful := table.index[~table["converged"] & ~(table["probability"] < _COUNTS)]):
        named = "; ".join(str(grid.Cell(*key)) for key in doubtful)
        warnings.warn(
            f"Some models failed or did not converge ({named}): see .notes.", ConvergenceWarning, stacklevel=2
        )
    return Selection(table, fits, failures, notes)
