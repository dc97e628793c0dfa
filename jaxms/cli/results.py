"""The commands that describe or change a saved fit."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxms.cli.exit_codes import DOUBTFUL
from jaxms.cli.fitting import Overwrite
from jaxms.cli.options import given, identification, named_values, pairs_from, reads_a_file
from jaxms.cli.saved import (
    NewFile,
    Out,
    Prob,
    Process,
    Saved,
    SequenceLabel,
    emit,
    load_fit,
    require_free,
    require_table_file,
)
from jaxms.errors import InputError, one_of
from jaxms.files import replacing

commands = typer.Typer()
TABLES = [
    "summary",
    "regime-probabilities",
    "durations",
    "long-run-shares",
    "spells",
    "regime-summary",
    "most-likely-path",
    "transition-probabilities",
    "hazard",
    "level",
    "states",
    "outliers",
    "standard-deviations",
    "volatility",
    "correlations",
    "impulse-responses",
    "variance-decomposition",
    "historical-decomposition",
    "counterfactual",
    "relative-variances",
    "residuals",
    "error-measures",
    "predictive-check",
    "sensitivity",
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
    "historical-decomposition",
    "counterfactual",
    "transition-probabilities",
    "hazard",
    "residuals",
    "level",
    "states",
    "volatility",
]

Kind = Annotated[str | None, typer.Option(help="smoothed, filtered or predicted; for residuals, one-step or realized.")]
Horizon = Annotated[int | None, typer.Option(help="How many dates ahead.")]
Identify = Annotated[str | None, typer.Option(help="recursive, long-run or heteroskedasticity.")]
Sign = Annotated[list[str] | None, typer.Option(help="A shock and its signs, such as monetary:rate=+,prices=-.")]
SignHorizon = Annotated[int | None, typer.Option(help="The last horizon at which --sign holds. The default is 0.")]
Switching = Annotated[bool | None, typer.Option(help="Whether the regime can change after a shock.")]
Shock = Annotated[list[str] | None, typer.Option(help="A shock whose responses to show. Repeat it for more.")]
Column = Annotated[list[str] | None, typer.Option(help="A variable to show. Repeat it for more.")]
Size = Annotated[list[str] | None, typer.Option(help="A shock's impact, such as rate=0.25.")]
Cumulative = Annotated[bool | None, typer.Option(help="Whether to sum the responses up to each horizon.")]
Hold = Annotated[list[str] | None, typer.Option(help="A counterfactual's regime, such as calm, or policy=1.")]
Equation = Annotated[list[str] | None, typer.Option(help="An equation and the regime to take it from, such as rate=1.")]
ShockOff = Annotated[list[str] | None, typer.Option(help="A shock that a counterfactual sets to zero.")]
Start = Annotated[str | None, typer.Option(help="The first date that a counterfactual changes.")]
Until = Annotated[str | None, typer.Option(help="The first date that it no longer changes.")]
_FLAGS = {"first": "season", "second": "season", "transition_exog": "at", "shocks": "shock", "columns": "column"}
_FLAGS |= {"regime": "hold", "equations": "equation", "shocks_off": "shock-off"}


def _of_responses(shocks: Any, columns: Any, size: list[str] | None, cumulative: bool | None) -> dict[str, Any]:
    sizes = size and {
        name: own[0] if len(own) == 1 else own for name, own in (named_values("--size", size) or {}).items()
    }
    return given(shocks=shocks or None, columns=columns or None, size=sizes or None, cumulative=cumulative)


def _of_counterfactual(
    hold: list[str] | None, equations: list[str] | None, off: Any, start: Any, until: Any
) -> dict[str, Any]:
    regime = hold[0] if hold and len(hold) == 1 and "=" not in hold[0] else pairs_from(hold)
    return given(regime=regime, equations=pairs_from(equations), shocks_off=off or None, start=start, until=until)


def _call(owner: object, name: str, options: dict[str, Any]) -> Any:
    method: Callable[..., Any] = getattr(owner, name.replace("-", "_"))
    for unused in options.keys() - inspect.signature(method).parameters.keys():
        raise InputError(f"--{_FLAGS.get(unused, unused)} does not apply to {name}: leave it out.")
    return method(**options)


@commands.command()
def diagnose(saved: Saved) -> None:
    """Say whether the chains converged, and what to do if not. Exits with 3 if they did not."""
    from jaxms.report.text import table_text

    diagnosis = load_fit(saved).diagnose()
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
    at: Annotated[list[str] | None, typer.Option(help="A covariate of the transitions, such as spread=-1,0,1.")] = None,
    identify: Identify = None,
    sign: Sign = None,
    sign_horizon: SignHorizon = None,
    switching: Switching = None,
    shock: Shock = None,
    column: Column = None,
    size: Size = None,
    cumulative: Cumulative = None,
    hold: Hold = None,
    equation: Equation = None,
    shock_off: ShockOff = None,
    start: Start = None,
    until: Until = None,
    process: Process = None,
    sequence: SequenceLabel = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    require_table_file(out, overwrite)
    if name == "compare-seasons" and len(season or ()) != 2:
        raise InputError("compare-seasons needs --season twice, as in --season winter --season summer.")
    options = given(kind=kind, statistic=statistic, horizon=horizon, prob=prob, switching=switching)
    options |= given(process=process, sequence=sequence)
    options |= _of_responses(shock, column, size, cumulative) | _of_counterfactual(
        hold, equation, shock_off, start, until
    )
    options |= given(identify=identification(identify, sign, sign_horizon), transition_exog=named_values("--at", at))
    options.update(zip(("first", "second"), season or (), strict=False))
    result = _call(load_fit(saved), one_of("NAME", name, TABLES), options)
    notes = [result.attrs["note"]] if "note" in result.attrs else []
    emit(result if result.ndim == 2 else result.to_frame(), out, notes)


@commands.command(help=f"Draw one of a fit's figures as PNG, PDF or SVG: {', '.join(PLOTS)}.")
def plot(
    saved: Saved,
    name: str,
    out: NewFile,
    kind: Kind = None,
    horizon: Horizon = None,
    chronology: Annotated[str | None, typer.Option(help="A file of ones and zeros, to draw over the regimes.")] = None,
    identify: Identify = None,
    sign: Sign = None,
    sign_horizon: SignHorizon = None,
    switching: Switching = None,
    shock: Shock = None,
    column: Column = None,
    size: Size = None,
    cumulative: Cumulative = None,
    hold: Hold = None,
    equation: Equation = None,
    shock_off: ShockOff = None,
    start: Start = None,
    until: Until = None,
    process: Process = None,
    sequence: SequenceLabel = None,
    overwrite: Overwrite = False,
) -> None:
    require_free(out, overwrite)
    form = one_of("The ending of --out", out.suffix.lower(), (".png", ".pdf", ".svg"))[1:]
    options = given(
        kind=kind, horizon=horizon, switching=switching, identify=identification(identify, sign, sign_horizon)
    )
    options |= given(process=process, sequence=sequence)
    options |= _of_responses(shock, column, size, cumulative) | _of_counterfactual(
        hold, equation, shock_off, start, until
    )
    if chronology:
        from jaxms.tables.reader import read_series

        options["chronology"] = read_series(chronology)
    with replacing(out) as scratch:
        figure = _call(load_fit(saved).plot, one_of("NAME", name, PLOTS), options)
        figure.savefig(scratch, format=form, dpi=150)


@commands.command()
def report(saved: Saved, out: NewFile, overwrite: Overwrite = False) -> None:
    """Write a fit's report as one HTML page."""
    require_free(out, overwrite)
    load_fit(saved).report(out)


@commands.command()
@reads_a_file
def scores(
    saved: Saved,
    file: Annotated[str, typer.Argument(help="A chronology of ones and zeros.")],
    column: str | None = None,
    regime: Annotated[str, typer.Option(help="The number or name of the regime that a one stands for.")] = "0",
    kind: Kind = None,
    process: Process = None,
    *,
    reader: dict[str, Any],
) -> None:
    """Score a regime's probabilities against a known chronology."""
    from jaxms.cli.job_file import read_data
    from jaxms.inputs.regimes import outcomes

    fit = load_fit(saved)
    chronology = read_data({"file": file, **given(column=column), **reader})["y"]
    label = int(regime) if regime.isdigit() else regime
    print(
        fit.scores(
            outcomes(chronology, fit.run.problem.index[fit.run.problem.has_regime]),
            label,
            **given(kind=kind, process=process),
        ).to_string()
    )


@commands.command()
def compare(
    saved: Annotated[list[Path], typer.Argument(metavar="FIT...")],
    seed: int = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Give the log evidence of one fit, or rank several by it."""
    from jaxms.comparison import compare as ranked
    from jaxms.inputs.frames import as_name

    require_table_file(out, overwrite)
    table = ranked({as_name(path): load_fit(path) for path in saved}, seed=seed)
    if out is None:
        print(table.round(3).to_string())
    else:
        emit(table, out)


@commands.command("results-table")
def side_by_side(
    saved: Annotated[list[Path], typer.Argument(metavar="FIT...")],
    heading: Annotated[list[str] | None, typer.Option(help="Of a column. Give one for each fit, or none.")] = None,
    parameter: Annotated[list[str] | None, typer.Option(help="One to show, such as variance. Repeat it.")] = None,
    spread: Annotated[str | None, typer.Option(help="What stands under a mean: sd or interval.")] = None,
    prob: Prob = None,
    decimals: Annotated[int | None, typer.Option(help="By default, each sd gets two digits.")] = None,
    evidence: Annotated[bool, typer.Option(help="Whether to add the log evidence.")] = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Set the estimates of several fits side by side, as journals do."""
    from jaxms.comparison import results_table

    require_table_file(out, overwrite)
    if heading and not len(heading) == len(set(heading)) == len(saved):
        raise InputError(f"There are {len(saved)} fits: give --heading once for each, with different texts.")
    fits = list(map(load_fit, saved))
    options = given(spread=spread, prob=prob, decimals=decimals, evidence=evidence)
    emit(results_table(dict(zip(heading, fits, strict=True)) if heading else fits, parameter or None, **options), out)


@commands.command()
def extend(
    saved: Saved, draws: Annotated[int, typer.Option(help="How many more.")], out: NewFile, overwrite: Overwrite = False
) -> None:
    """Run a fit's chains for longer."""
    require_free(out, overwrite)
    with replacing(out) as scratch:
        load_fit(saved).extend(draws).save(scratch)


@commands.command()
def relabel(saved: Saved, order_by: Annotated[str, typer.Option()], out: NewFile, overwrite: Overwrite = False) -> None:
    """Order a fit's regimes by another term."""
    require_free(out, overwrite)
    load_fit(saved).relabel(order_by).save(out)


@commands.command("name")
def name_regimes(
    saved: Saved, names: Annotated[list[str], typer.Argument()], out: NewFile, overwrite: Overwrite = False
) -> None:
    """Give a fit's regimes names, in their order."""
    require_free(out, overwrite)
    load_fit(saved).name_regimes(names).save(out)
