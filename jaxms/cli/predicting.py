"""The commands that look past the end of a saved fit's sample."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxms.cli.fitting import Overwrite
from jaxms.cli.options import WEIGHTS_HELP, given, named_values, reads_a_file, weights_from
from jaxms.cli.saved import Out, Prob, Saved, SequenceLabel, emit, load_fit, require_table_file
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
    weights: Annotated[list[str] | None, typer.Option(help=f"For --risk. {WEIGHTS_HELP}")] = None,
    moments: Annotated[
        bool, typer.Option("--moments", help="Give the mean and covariance in place of all else.")
    ] = False,
    cumulative: Annotated[
        bool, typer.Option("--cumulative", help="Of the sum up to each date, for those two.")
    ] = False,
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
    from jaxms.cli.job_file import read_weights
    from jaxms.cli.later_files import read_later, read_new

    require_table_file(out, overwrite)
    if (cumulative and risk is None and not moments) or (weights and risk is None) or (transform and not after):
        raise InputError(
            "--cumulative goes with --risk or --moments, --weights with --risk, and --transform with --after: add "
            "that, or leave it out."
        )
    if moments and risk is not None:
        raise InputError("--moments and --risk are two tables: give one.")
    fit = load_fit(saved)
    if after:
        new = read_new(fit.run, after, seasons, reader, sequence, transform=transform)[sequence]
        source: Any = fit.update(**new, sequence=sequence)
        data = source.data
    else:
        source = _of_sequence(fit, sequence) if sequence is not None or future or conditions else fit
        data = source.run.problem.data
    later = read_later(data, future, seasons, reader) if future else {}
    options = {name: _for_horizon(rows, horizon) for name, rows in later.items()}
    result = source.forecast(
        horizon, **options, **given(given=named_values("--given", conditions), draws=draws), seed=seed
    )
    if moments:
        mean, covariance = result.moments(cumulative=cumulative)
        table = covariance.rename(columns="covariance[{}]".format).rename_axis(columns=None)
        table.insert(0, "mean", mean.to_numpy().ravel())
    elif weights:
        table = result.risk(risk, cumulative=cumulative, weights=read_weights(weights_from(weights), reader))
    else:
        table = result.summary(**given(prob=prob), interval=interval)
        table = table if risk is None else table.assign(**result.risk(risk, cumulative=cumulative))
    emit(table if moments else _with_regimes(table, result.regime_probabilities()), out, result.notes)


def _of_sequence(fit: Any, label: str | None) -> Any:
    from jaxms.analysis.sequences import one_sequence

    return type(fit)(one_sequence(fit.run, label, "A forecast with further data"))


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
    sequence: Annotated[str | None, typer.Option(help="One of several pooled sequences, or a new one.")] = None,
    sequences: Annotated[str | None, typer.Option(help="The column of labels of a long table, old or new.")] = None,
    out: Out = None,
    overwrite: Overwrite = False,
    *,
    reader: dict[str, Any],
) -> None:
    """Filter new observations with no refit: real-time regime probabilities, one-step predictions and log scores."""
    import pandas as pd

    from jaxms.cli.later_files import read_new

    require_table_file(out, overwrite)
    if sequence is not None and sequences is not None:
        raise InputError("--sequence names one sequence, and --sequences the column that labels several: give one.")
    fit = load_fit(saved)
    each = read_new(fit.run, file, seasons, reader, sequence, transform=transform, sequences=sequences)
    results = {label: fit.update(**rows, sequence=label) for label, rows in each.items()}
    tables = {label: _with_regimes(own.predictions, own.regime_probabilities) for label, own in results.items()}
    notes = dict.fromkeys(note for own in results.values() for note in own.notes)
    emit(tables[sequence] if sequences is None else pd.concat(tables, names=[sequences]), out, notes)


@commands.command("compare-backtests")
def compare_backtests(first: Path, second: Path, out: Out = None, overwrite: Overwrite = False) -> None:
    """Compare the scores in two folders of backtest results, with standard errors."""
    from jaxms.cli.jobs import read_backtest
    from jaxms.studies.backtest_result import compare_predictions

    require_table_file(out, overwrite)
    (ours, horizon, errors, pooled), (theirs, their_horizon, their_errors, _) = map(read_backtest, (first, second))
    if horizon != their_horizon:
        raise InputError(f"These backtests have the horizons {horizon} and {their_horizon}: give both the same.")
    emit(compare_predictions(ours, theirs, horizon, errors, their_errors, pooled=pooled), out)
