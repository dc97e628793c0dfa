"""`jaxms fit` and `jaxms run`."""

import logging
import re
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxms.cli.options import (
    WEIGHTS_HELP,
    comma_separated,
    given,
    lags_from,
    processes_from,
    reads_a_file,
    scheme_from,
    weights_from,
)
from jaxms.errors import ConvergenceWarning, InputError, one_of

commands = typer.Typer()
log = logging.getLogger("jaxms")
FAMILIES = {
    "regression": "SwitchingRegression",
    "business-cycle": "BusinessCycle",
    "hamilton": "HamiltonAR",
    "var": "SwitchingVAR",
    "svar": "SwitchingSVAR",
    "factor": "SwitchingFactor",
    "smoothing": "SwitchingSmoothing",
    "garch": "SwitchingGARCH",
    "poisson": "SwitchingPoisson",
    "negative-binomial": "SwitchingNegativeBinomial",
    "probit": "SwitchingProbit",
}
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace results that are already there.")]


def _model(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Model", show_default=False)


def _backtest(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Backtest", show_default=False)


def _sampler(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Sampler", show_default=False)


@commands.command()
@reads_a_file
def fit(
    file: Annotated[str, typer.Argument(help="A CSV, Excel, Parquet or Stata file, or - for standard input.")],
    column: Annotated[list[str] | None, typer.Option(help="A heading, code or position. Repeat it for more.")] = None,
    transform: Annotated[str | None, typer.Option(help="log, diff or logdiff.")] = None,
    out: Annotated[str | None, typer.Option(help="The folder for the results. The default is results.")] = None,
    config: Annotated[Path | None, typer.Option(help="A job file, for priors and all else. Flags override it.")] = None,
    maximize: Annotated[bool, typer.Option("--maximize", help="Maximum likelihood instead of sampling.")] = False,
    report: Annotated[bool | None, typer.Option(help="Whether to write report.html. The default is to.")] = None,
    overwrite: Overwrite = False,
    model: Annotated[str | None, _model(f"One of {', '.join(FAMILIES)}. The first is the default.")] = None,
    regimes: Annotated[int | None, _model("How many. The default is 2.")] = None,
    lags: Annotated[str | None, _model("An order such as 4, or a list such as 1,2,12.")] = None,
    error_lags: Annotated[int | None, _model("The order of each series' own errors in a factor model.")] = None,
    quarterly: Annotated[list[str] | None, _model("A quarterly column among a factor model's monthly ones.")] = None,
    switching: Annotated[list[str] | None, _model("What differs between regimes, such as intercept,variance.")] = None,
    process: Annotated[list[str] | None, _model("One of several processes, such as cycle:2:intercept.")] = None,
    sequences: Annotated[str | None, _model("The column of labels of a long table, whose series are pooled.")] = None,
    order_by: Annotated[str | None, _model("What rises with the regime's number.")] = None,
    errors: Annotated[str | None, _model("normal, student, outliers or, for a GARCH, skewed.")] = None,
    form: Annotated[str | None, _model("garch, gjr or egarch for a GARCH; mean or intercept for a VAR.")] = None,
    identify: Annotated[
        str | None, _model("Of an svar: recursive, heteroskedasticity, or a mask such as 10,11.")
    ] = None,
    intercept: Annotated[bool | None, _model("Whether a regression or GARCH has one. By default it does.")] = None,
    asymmetric: Annotated[bool | None, _model("Whether falls raise a GARCH variance more than rises.")] = None,
    exposure: Annotated[str | None, _model("The column that the rate of counts is multiplied by.")] = None,
    exog: Annotated[list[str] | None, _model("A column of covariates. Repeat it for more.")] = None,
    categories: Annotated[list[str] | None, _model("A covariate whose numbers only name categories.")] = None,
    transition_exog: Annotated[list[str] | None, _model("A covariate of logistic transitions.")] = None,
    periodic: Annotated[str | None, _model("Transitions by month, quarter or weekday.")] = None,
    max_age: Annotated[int | None, _model("Transitions depend on the spell's age, up to this one.")] = None,
    known_regimes: Annotated[str | None, _model("A column with the regime where it is known.")] = None,
    regime_names: Annotated[list[str] | None, _model("In the regimes' order, such as recession,expansion.")] = None,
    backtest: Annotated[str | None, _backtest("Predict each date from this one on, in place of one fit.")] = None,
    window: Annotated[int | None, _backtest("Observations in a rolling window. By default it grows.")] = None,
    horizon: Annotated[int | None, _backtest("How many dates ahead. The default is 1.")] = None,
    cumulative: Annotated[bool | None, _backtest("Whether to predict the sum over the horizon.")] = None,
    weights: Annotated[list[str] | None, _backtest(WEIGHTS_HELP)] = None,
    chains: Annotated[int | None, _sampler("The default is 64.")] = None,
    draws: Annotated[int | None, _sampler("Kept from each chain. The default is 1000.")] = None,
    warmup: Annotated[int | None, _sampler("Iterations before those. The default is 500.")] = None,
    thin: Annotated[int | None, _sampler("Iterations for each draw.")] = None,
    seed: Annotated[int | None, _sampler("The default is 0.")] = None,
    superchains: Annotated[int | None, _sampler("Groups of chains with one start, for nested R-hat.")] = None,
    jumps: Annotated[bool | None, _sampler("Always or never search for modes. By default, when needed.")] = None,
    effort: Annotated[float | None, _sampler("Multiplies the work that a hard posterior may get.")] = None,
    target_ess: Annotated[float | None, _sampler("Go on until this effective sample size.")] = None,
    dtype: Annotated[str | None, _sampler("float64 or float32.")] = None,
    device: Annotated[str | None, _sampler("cpu or gpu. The default is the best that JAX finds.")] = None,
    *,
    reader: dict[str, Any],
    grid: dict[str, Any] | None = None,  # from `jaxms select`
) -> None:
    """Fit a model to a file, and write fit.nc, summary.csv, regimes.csv and report.html."""
    from jaxms.cli.job_file import as_job, read_toml  # here, so that --help loads neither JAX nor pandas
    from jaxms.cli.jobs import execute

    kinds: list[dict[str, Any]] = [{"type": "Periodic", "seasons": periodic}] if periodic else []
    kinds += [{"type": "Logistic"}] if transition_exog else []
    kinds += [] if max_age is None else [{"type": "DurationDependent", "max_age": max_age}]
    if len(kinds) > 1:
        raise InputError("--periodic, --transition-exog and --max-age are different kinds of transitions: give one.")
    if process and (regimes or switching):
        raise InputError("--process states the regimes and what switches: leave out --regimes and --switching.")
    if maximize and backtest:
        raise InputError("--maximize and --backtest are two tasks: give one.")
    family = model and FAMILIES[one_of("--model", model, FAMILIES)]
    columns = column[0] if column and len(column) == 1 else column
    stated = {
        "data": given(
            file=file,
            column=columns,
            transform=transform,
            exog=list(dict.fromkeys([*(exog or ()), exposure])) if exposure else exog,
            transition_exog=transition_exog,
            categories=categories,
            known_regimes=known_regimes,
            sequences=sequences,
        )
        | reader,
        "model": given(
            type=family,
            regimes=regimes,
            lags=lags_from(lags),
            error_lags=error_lags,
            quarterly=quarterly,
            switching=comma_separated(switching),
            order_by=order_by,
            errors=errors,
            form=form,
            regime_names=comma_separated(regime_names),
            identify=scheme_from(identify),
            intercept=intercept,
            asymmetric=asymmetric,
            exposure=exposure,
            transitions=next(iter(kinds), None),
        )
        | processes_from(process),
        "options": given(
            chains=chains,
            draws=draws,
            warmup=warmup,
            thin=thin,
            seed=seed,
            superchains=superchains,
            jumps=jumps,
            effort=effort,
            target_ess=target_ess,
            dtype=dtype,
            device=device,
            start=int(backtest) if backtest and re.fullmatch(r"-\d+", backtest) else backtest,
            window=window,
            horizon=horizon,
            cumulative=cumulative,
            weights=weights_from(weights),
        ),
    }
    table: dict[str, Any] = (
        {"out": "results"}
        | (read_toml(config) if config else {})
        | given(out=out, report=report, task="maximize" if maximize else backtest and "backtest")
    )
    table |= {name: {**table.get(name, {}), **values} for name, values in stated.items()}
    if grid is not None:
        table |= {"task": "select", "options": table["options"] | grid}
    table["model"].setdefault("type", FAMILIES["regression"])
    job = as_job(table)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the verdict says more
        outcome = execute(job, overwrite=overwrite, progress=True)
    print(outcome.details, outcome.verdict, f"The results are in {job.out}.", sep="\n\n")


@commands.command()
def run(job: Annotated[Path, typer.Argument(help="A TOML job file.")], overwrite: Overwrite = False) -> None:
    """Run a job with no terminal. After any interruption, the same command goes on from its checkpoint.

    Exit codes: 0 done; 2 bad input; 3 done, but not converged or with failed series; 4 disk or system failure;
    130 or 143 interrupted.
    """
    from jaxms.cli.exit_codes import DOUBTFUL
    from jaxms.cli.job_file import as_job, read_toml
    from jaxms.cli.jobs import execute

    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S"))
    log.handlers = [handler]
    log.setLevel(logging.INFO)
    log.propagate = False
    parsed = as_job(read_toml(job))
    outcome = execute(parsed, overwrite=overwrite, progress=False)
    log.info("%s", " ".join(outcome.verdict.split()))
    log.info("the results are in %s", parsed.out)
    raise typer.Exit(0 if outcome.sound else DOUBTFUL)
