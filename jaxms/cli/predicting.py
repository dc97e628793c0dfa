"""The commands that look past the end of a saved fit's sample."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxms.cli.fitting import Overwrite
from jaxms.cli.options import given, named_values, reads_a_file
from jaxms.cli.saved import Out, Prob, Saved, SequenceLabel, emit, load_fit, require_free
from jaxms.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

commands = typer.Typer()
SeasonsColumn = Annotated[str | None, typer.Option(help="The column of season labels, if the fit had labels.")]


@commands.command()
@reads_a_file
def forecast(
    saved: Saved,
    horizon: Annotated[int, typer.Option(help="How many dates ahead.")] = 8,
    future: Annotated[str | None, typer.Option(help="A file with the later values of the fit's covariates.")] = None,
    after: Annotated[
        str | None, typer.Option(help="A file of newer observations to update the fit with first.")
    ] = None,
    transform: Annotated[str | None, typer.Option(help="For --after: the one that the fit was made with.")] = None,
    conditions: Annotated[list[str] | None, typer.Option("--given", help="Future values, such as rate=5,5,,4.")] = None,
    risk: Annotated[
        float | None, typer.Option(help="Adds the value at risk and expected shortfall at a level.")
    ] = None,
    cumulative: Annotated[bool, typer.Option("--cumulative", help="Take --risk of the sum up to each date.")] = False,
    draws: Annotated[int | None, typer.Option(help="The default is 10000.")] = None,
    seasons: SeasonsColumn = None,
    sequence: SequenceLabel = None,
    prob: Prob = None,
    interval: Annotated[str, typer.Option(help="equal or hdi.")] = "equal",
    seed: int = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    *,
    reader: dict[str, Any],
) -> None:
    """Forecast, with intervals and the probability of each regime."""
    from jaxms.cli.later_files import read_later
    from jaxms.inputs.later import with_observations

    require_free(out, overwrite)
    fit = load_fit(saved)
    if sequence is not None or after or future or conditions:
        fit = _of_sequence(fit, sequence, "A forecast with further data")
    if (cumulative and risk is None) or (transform and not after):
        raise InputError("--cumulative goes with --risk, and --transform with --after: add that, or leave it out.")
    source: Any = fit
    data = fit.run.problem.data
    if after:
        new = read_later(data, after, seasons, reader, column=list(data.names), transform=transform)
        source, data = fit.update(**new), with_observations(data, **new)[0]
    later = read_later(data, future, seasons, reader) if future else {}
    options = {name: _for_horizon(rows, horizon) for name, rows in later.items()}
    result = source.forecast(
        horizon, **options, **given(given=named_values("--given", conditions), draws=draws), seed=seed
    )
    summary = result.summary(**given(prob=prob), interval=interval)
    if risk is not None:
        summary = summary.assign(**result.risk(risk, cumulative=cumulative))
    emit(_with_regimes(summary, result.regime_probabilities()), out, result.notes)


def _of_sequence(fit: Any, label: str | None, verb: str) -> Any:
    from jaxms.analysis.sequences import one_sequence

    return type(fit)(one_sequence(fit.run, label, verb))


def _for_horizon(rows: Any, horizon: int) -> Any:
    """Dated rows are picked by their dates, and others from the top."""
    return rows if hasattr(rows, "index") else rows[:horizon]


def _with_regimes(table: "pd.DataFrame", probabilities: "pd.DataFrame") -> "pd.DataFrame":
    repeats = len(table) // len(probabilities)  # a VAR has a row for each variable
    columns = {f"regime_{regime}": column.to_numpy().repeat(repeats) for regime, column in probabilities.items()}
    return table.assign(**columns)


@commands.command()
@reads_a_file
def update(
    saved: Saved,
    file: Annotated[str, typer.Argument(help="Has the fit's columns. Rows after the fit's last date are used.")],
    transform: Annotated[str | None, typer.Option(help="The one that the fit was made with.")] = None,
    seasons: SeasonsColumn = None,
    sequence: SequenceLabel = None,
    out: Out = None,
    overwrite: Overwrite = False,
    *,
    reader: dict[str, Any],
) -> None:
    """Filter new observations with no refit: real-time regime probabilities, one-step predictions and log scores."""
    from jaxms.cli.later_files import read_later

    require_free(out, overwrite)
    fit = _of_sequence(load_fit(saved), sequence, "An update")
    data = fit.run.problem.data
    result = fit.update(**read_later(data, file, seasons, reader, column=list(data.names), transform=transform))
    emit(_with_regimes(result.predictions, result.regime_probabilities), out, result.notes)


@commands.command("compare-backtests")
def compare_backtests(first: Path, second: Path, out: Out = None, overwrite: Overwrite = False) -> None:
    """Compare the scores in two folders of backtest results, with standard errors."""
    from jaxms.cli.jobs import read_backtest
    from jaxms.studies.backtest import compare_predictions

    require_free(out, overwrite)
    (ours, horizon, errors), (theirs, their_horizon, their_errors) = map(read_backtest, (first, second))
    if horizon != their_horizon:
        raise InputError(f"These backtests have the horizons {horizon} and {their_horizon}: give both the same.")
    emit(compare_predictions(ours, theirs, horizon, errors, their_errors), out)
