"""The commands that work on a saved fit. Each imports what it needs, so that --help loads neither JAX nor pandas."""

import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxms.cli.exit_codes import DOUBTFUL
from jaxms.cli.fitting import Overwrite
from jaxms.cli.options import given, reads_a_file
from jaxms.errors import InputError, one_of
from jaxms.files import replacing

if TYPE_CHECKING:
    import pandas as pd

    from jaxms.fit import Fit

commands = typer.Typer()
TABLES = [
    "summary",
    "regime-probabilities",
    "durations",
    "long-run-shares",
    "spells",
    "level",
    "standard-deviations",
    "volatility",
    "correlations",
    "impulse-responses",
    "variance-decomposition",
    "residuals",
    "error-measures",
    "predictive-check",
    "compare-seasons",
]
PLOTS = [
    "regimes",
    "forecast",
    "posterior",
    "trace",
    "ranks",
    "durations",
    "seasons",
    "impulse-responses",
    "variance-decomposition",
    "residuals",
    "level",
    "volatility",
]

Saved = Annotated[Path, typer.Argument(metavar="FIT", help="A fit.nc, or the folder that holds one.")]
Out = Annotated[Path | None, typer.Option(help="A CSV file to write instead of printing.")]
NewFile = Annotated[Path, typer.Option(help="The file to write.")]
Kind = Annotated[str | None, typer.Option(help="smoothed, filtered or predicted; for residuals, one-step or realized.")]
Horizon = Annotated[int | None, typer.Option(help="How many dates ahead.")]
Prob = Annotated[float | None, typer.Option(help="The probability of intervals. The default is 0.9.")]
SeasonsColumn = Annotated[str | None, typer.Option(help="The column of season labels, if the fit had labels.")]


def _load(path: Path) -> "Fit":
    from jaxms.fit import load

    return load(path / "fit.nc" if path.is_dir() else path, lazy=True)


def _free(path: Path | None, overwrite: bool) -> None:
    if path is not None and path.exists() and not overwrite:
        raise InputError(f"{path} already exists, and was left as it is. Give another name, or --overwrite.")


def _emit(table: "pd.DataFrame", out: Path | None, notes: Iterable[str] = ()) -> None:
    from jaxms.cli.csv_output import write_csv
    from jaxms.report.text import table_text

    if out is None:
        print(table_text(table))
    else:
        write_csv(table, out)
    for note in notes:
        typer.echo(note, err=True)


def _call(owner: object, name: str, options: dict[str, Any]) -> Any:
    method: Callable[..., Any] = getattr(owner, name.replace("-", "_"))
    for unused in options.keys() - inspect.signature(method).parameters.keys():
        flag = "season" if unused in ("first", "second") else unused
        raise InputError(f"--{flag} does not apply to {name}: leave it out.")
    return method(**options)


@commands.command()
def diagnose(saved: Saved) -> None:
    """Say whether the chains converged, and what to do if not. Exits with 3 if they did not."""
    from jaxms.report.text import table_text

    diagnosis = _load(saved).diagnose()
    print(diagnosis, table_text(diagnosis.blocks), sep="\n\n")
    raise typer.Exit(0 if diagnosis.converged else DOUBTFUL)


@commands.command(help=f"Print or write one of a fit's tables: {', '.join(TABLES)}.")
def table(
    saved: Saved,
    name: Annotated[str, typer.Argument()] = "summary",
    kind: Kind = None,
    statistic: Annotated[str | None, typer.Option(help="mean or sd, for regime-probabilities.")] = None,
    horizon: Horizon = None,
    prob: Prob = None,
    season: Annotated[list[str] | None, typer.Option(help="Twice, for compare-seasons.")] = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    _free(out, overwrite)
    if name == "compare-seasons" and len(season or ()) != 2:
        raise InputError("compare-seasons needs --season twice, as in --season winter --season summer.")
    options = given(kind=kind, statistic=statistic, horizon=horizon, prob=prob)
    options.update(zip(("first", "second"), season or (), strict=False))
    _emit(_call(_load(saved), one_of("NAME", name, TABLES), options), out)


@commands.command(help=f"Draw one of a fit's figures as PNG, PDF or SVG: {', '.join(PLOTS)}.")
def plot(
    saved: Saved, name: str, out: NewFile, kind: Kind = None, horizon: Horizon = None, overwrite: Overwrite = False
) -> None:
    _free(out, overwrite)
    form = one_of("The ending of --out", out.suffix.lower(), (".png", ".pdf", ".svg"))[1:]
    with replacing(out) as scratch:
        figure = _call(_load(saved).plot, one_of("NAME", name, PLOTS), given(kind=kind, horizon=horizon))
        figure.savefig(scratch, format=form, dpi=150)


@commands.command()
def report(saved: Saved, out: NewFile, overwrite: Overwrite = False) -> None:
    """Write a fit's report as one HTML page."""
    _free(out, overwrite)
    _load(saved).report(out)


@commands.command()
@reads_a_file
def forecast(
    saved: Saved,
    horizon: Annotated[int, typer.Option(help="How many dates ahead.")] = 8,
    future: Annotated[str | None, typer.Option(help="A file with the later values of the fit's covariates.")] = None,
    seasons: SeasonsColumn = None,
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

    _free(out, overwrite)
    fit = _load(saved)
    later = read_later(fit.run.problem.data, future, seasons, reader) if future else {}
    result = fit.forecast(horizon, **{name: _for_horizon(rows, horizon) for name, rows in later.items()}, seed=seed)
    summary = result.summary(**given(prob=prob), interval=interval)
    _emit(_with_regimes(summary, result.regime_probabilities()), out, result.notes)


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
    out: Out = None,
    overwrite: Overwrite = False,
    *,
    reader: dict[str, Any],
) -> None:
    """Filter new observations with no refit: real-time regime probabilities, one-step predictions and log scores."""
    from jaxms.cli.later_files import read_later

    _free(out, overwrite)
    fit = _load(saved)
    data = fit.run.problem.data
    result = fit.update(**read_later(data, file, seasons, reader, column=list(data.names), transform=transform))
    _emit(_with_regimes(result.predictions, result.regime_probabilities), out, result.notes)


@commands.command()
@reads_a_file
def scores(
    saved: Saved,
    file: Annotated[str, typer.Argument(help="A chronology of ones and zeros.")],
    column: str | None = None,
    regime: Annotated[int, typer.Option(help="The regime that a one stands for.")] = 0,
    kind: Kind = None,
    *,
    reader: dict[str, Any],
) -> None:
    """Score a regime's probabilities against a known chronology."""
    from jaxms.cli.job_file import read_data
    from jaxms.inputs.regimes import outcomes

    fit = _load(saved)
    chronology = read_data({"file": file, **given(column=column), **reader})["y"]
    print(fit.scores(outcomes(chronology, fit.run.problem.index), regime, **given(kind=kind)).to_string())


@commands.command()
def compare(
    saved: Annotated[list[Path], typer.Argument(metavar="FIT...")],
    seed: int = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Give the log evidence of one fit, or rank several by it."""
    from jaxms.fit import compare as ranked
    from jaxms.inputs.frames import as_name

    _free(out, overwrite)
    table = ranked({as_name(path): _load(path) for path in saved}, seed=seed)
    if out is None:
        print(table.round(3).to_string())
    else:
        _emit(table, out)


@commands.command()
def extend(
    saved: Saved, draws: Annotated[int, typer.Option(help="How many more.")], out: NewFile, overwrite: Overwrite = False
) -> None:
    """Run a fit's chains for longer."""
    _free(out, overwrite)
    with replacing(out) as scratch:
        _load(saved).extend(draws).save(scratch)


@commands.command()
def relabel(saved: Saved, order_by: Annotated[str, typer.Option()], out: NewFile, overwrite: Overwrite = False) -> None:
    """Order a fit's regimes by another term."""
    _free(out, overwrite)
    _load(saved).relabel(order_by).save(out)
