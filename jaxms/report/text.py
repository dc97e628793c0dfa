"""Fits and tables as text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxms.analysis.findings import Findings
from jaxms.engine.results import Run
from jaxms.errors import counted
from jaxms.inputs import dates

SHOWN_ROWS, _NAMED_SERIES = 40, 8
_FORMATS = {"ess": ",.0f", "r_hat": ".3f", "mcse": ".2g"}  # by the start of a column's name
_USUAL_DIGITS, _MOST_DIGITS = 4, 15
_STEP_DIGITS = 3  # so that a hundredth of the step shows
_LARGEST_IN_FULL, _ROUNDING = 1e9, 1e-13


def _digits(value: float, step: float) -> int:
    if value == 0 or not 0 < step < np.inf:
        return _USUAL_DIGITS
    decades = np.floor(np.log10(abs(value))) - np.floor(np.log10(step))
    return int(np.clip(decades + _STEP_DIGITS, 1, _MOST_DIGITS))


def _number(value: float, step: float) -> str:
    """With as many digits as it takes to resolve a hundredth of `step`."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    digits = _digits(value, step)
    if 10**digits <= abs(value) < _LARGEST_IN_FULL:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Every float as text, to a precision that suits its column and its row's sd."""
    if "sd" in table and "mean" in table:  # what a scaling holds constant varies by its rounding alone
        table = table.assign(sd=table["sd"].mask(table["sd"] < _ROUNDING * table["mean"].abs(), 0.0))
    steps = table["sd"] if "sd" in table else pd.Series(np.nan, table.index)
    text = table.astype(object)
    for name, column in table.items():
        if column.dtype.kind != "f":
            continue
        fixed = [form for start, form in _FORMATS.items() if str(name).startswith(start)]
        if fixed:
            text[name] = ["" if np.isnan(value) else format(value, fixed[0]) for value in column]
        else:
            text[name] = [_number(value, step) for value, step in zip(column, steps, strict=True)]
    return text


def table_text(table: pd.DataFrame, rows: int | None = None) -> str:
    return formatted(table).to_string(max_rows=rows)


def series_text(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= _NAMED_SERIES else f"{names[0]} and {len(names) - 1} other series"


def heading(run: Run) -> str:
    model, data, settings = run.problem.model, run.problem.data, run.settings
    regimes = " × ".join(str(process.size) for process in model.processes) + " regime" + "s" * (model.regime_count > 1)
    if data.sequences is None:
        span = f", {dates.label(data.index[0])} to {dates.label(data.index[-1])}"
    else:
        span = f" in {counted(len(data.sequence_labels), 'sequence')}"
    sample = f"{counted(len(data), 'observation')}{span}"
    draws = f"{counted(settings.chains, 'chain')} of {counted(settings.draws, 'draw')}"
    return f"{type(model).__name__} with {regimes} on {series_text(data.names)}: {sample}; {draws}."


def fit_text(findings: Findings) -> str:
    table = table_text(findings.summary().rename_axis(None), SHOWN_ROWS)
    return "\n".join([heading(findings.run), "", table, "", "Intervals hold 90%.", *findings.run.problem.notes])
