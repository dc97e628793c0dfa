"""Carries out a job and writes its results."""

import contextlib
import datetime
import hashlib
import importlib.metadata
import inspect
import json
import platform
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxms.backend.platforms import local_devices
from jaxms.cli.csv_output import write_csv
from jaxms.cli.job_file import BESIDE_Y, VERBS, Job, read_data, read_weights
from jaxms.engine.checkpoints import OtherRunError
from jaxms.engine.executors import thread_pool
from jaxms.engine.reporting import log
from jaxms.errors import InputError
from jaxms.files import remove_scratch, replacing
from jaxms.posterior.binding import problem_from
from jaxms.report.preparation import prepare_report
from jaxms.report.text import SHOWN_ROWS, table_text
from jaxms.spec import to_plain

RECORD, CHECKPOINT = "run.json", "checkpoint"
_SET_ASIDE = ".run.json.replaced"  # the record of results that are being overwritten
_TABLES = (
    "summary",
    "regimes",
    "maxima",
    "failures",
    "series",
    "recovery",
    "ranks",
    "p_values",
    "predictions",
    "quantiles",
    "shortfalls",
    "contributions",
    "coverage",
    "log_score_errors",
    "selection",
    "states",
    "nowcast",
)
_RESULTS = (*(f"{name}.csv" for name in _TABLES), "fit.nc", "report.html", "calibration.png", "backtest.png", "fits")
_R_HAT = 1.05  # above it, a series of a batch counts as unsettled


class Outcome(NamedTuple):
    sound: bool
    verdict: str
    details: str = ""


def _sample(fit: Any, job: Job) -> Outcome:
    fit.save(job.out / "fit.nc")
    write_csv(fit.summary(), job.out / "summary.csv")
    write_csv(_dated(fit.regime_probabilities()), job.out / "regimes.csv")
    if fit.model.state_names:
        write_csv(_dated(fit.states()), job.out / "states.csv")
        if not fit.model.all_transitions.reads:  # or the months that a quarter lacks would need covariates
            write_csv(fit.nowcast().summary(), job.out / "nowcast.csv")
    if job.report:
        fit.report(job.out / "report.html")
    diagnosis = fit.diagnose()
    return Outcome(diagnosis.converged, repr(diagnosis), repr(fit))


def _select(selection: Any, job: Job) -> Outcome:
    write_csv(selection.table, job.out / "selection.csv")
    best = _sample(selection.best, job)
    return Outcome(selection.converged, repr(selection), best.details)


def _dated(table: pd.DataFrame) -> pd.DataFrame:
    return table if table.index.nlevels > 1 else table.rename_axis(table.index.name or "row")


def _sample_many(fits: Any, job: Job) -> Outcome:
    write_csv(summary := fits.summary(), job.out / "summary.csv")
    write_csv(pd.DataFrame(fits.failures.items(), columns=["series", "reason"]), job.out / "failures.csv", index=False)
    if job.options.get("keep", "fits") == "fits":
        (job.out / "fits").mkdir(exist_ok=True)
        for number, fit in enumerate(fits):  # numbered, since a column's name need not be a safe file name
            if fit is not None:
                fit.save(job.out / "fits" / f"{number}.nc")
    unsettled = (summary["r_hat"].groupby(level="series").max() > _R_HAT).sum()
    return Outcome(not fits.failures and not unsettled, f"{fits!r}\n{unsettled} series have an R-hat above {_R_HAT}.")


def _maximize(maximum: Any, job: Job) -> Outcome:
    write_csv(maximum.summary(), job.out / "summary.csv")
    write_csv(maximum.maxima, job.out / "maxima.csv")
    write_csv(_dated(maximum.regime_probabilities()), job.out / "regimes.csv")
    return Outcome(
        True,
        f"log-likelihood {maximum.log_likelihood:.6f}, AIC {maximum.aic:.3f}, BIC {maximum.bic:.3f}",
        repr(maximum),
    )


def _simulate(simulation: Any, job: Job) -> Outcome:
    write_csv(simulation.y.to_dataframe("value").join(simulation.regimes.to_dataframe()), job.out / "series.csv")
    return Outcome(True, repr(simulation))


def _recover(table: pd.DataFrame, job: Job) -> Outcome:
    write_csv(table, job.out / "recovery.csv", index=False)
    return Outcome(True, f"The recovery table has {len(table)} rows.", table_text(table, SHOWN_ROWS))


def _calibrate(calibration: Any, job: Job) -> Outcome:
    write_csv(calibration.ranks, job.out / "ranks.csv")
    write_csv(calibration.p_values.rename_axis("quantity").to_frame(), job.out / "p_values.csv")
    with replacing(job.out / "calibration.png") as scratch:
        calibration.plot().savefig(scratch, format="png", dpi=120)
    return Outcome(calibration.passed, repr(calibration))


def _backtest(backtest: Any, job: Job) -> Outcome:
    dated = {name: getattr(backtest, name) for name in ("predictions", "quantiles", "shortfalls")}
    dated |= {"regimes": backtest.regime_probabilities, "log_score_errors": backtest.log_score_errors.to_frame()}
    dated |= {} if backtest.contributions is None else {"contributions": backtest.contributions}
    for name, table in dated.items():
        write_csv(_dated(table), job.out / f"{name}.csv")
    write_csv(backtest.coverage(), job.out / "coverage.csv")
    if job.report:
        with replacing(job.out / "backtest.png") as scratch:
            backtest.plot().savefig(scratch, format="png", dpi=120)
    return Outcome(backtest.converged, repr(backtest))


def read_backtest(folder: Path) -> tuple[pd.DataFrame, int, pd.Series, bool]:
    """The predictions that a job wrote, their horizon, any errors of their log scores, and whether they are pooled."""
    if not ((folder / RECORD).is_file() and (folder / "predictions.csv").is_file()):
        raise InputError(f"{folder} holds no finished backtest: give the --out of jaxms fit --backtest.")

    def read(name: str, first_column: str) -> pd.DataFrame:
        table = pd.read_csv(folder / f"{name}.csv", keep_default_na=False, na_values=[""])  # a series may be named NA
        return table.set_index(list(table.columns[: table.columns.get_loc(first_column)]))

    record, errors = json.loads((folder / RECORD).read_text()), pd.Series(dtype=float)
    if (folder / "log_score_errors.csv").is_file():
        errors = read("log_score_errors", "log_score_error")["log_score_error"]
    return read("predictions", "observed"), record["options"].get("horizon", 1), errors, "sequences" in record["data"]


_WRITERS: dict[str, Callable[[Any, Job], Outcome]] = {
    "sample": _sample,
    "sample_many": _sample_many,
    "maximize": _maximize,
    "simulate": _simulate,
    "recover": _recover,
    "calibrate": _calibrate,
    "backtest": _backtest,
    "select": _select,
}


def _guard(out: Path, overwrite: bool) -> None:
    """Result files beside a checkpoint and no record are this job's own, cut short."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file: give a folder for the results.")
    has_results = any((out / name).exists() for name in _RESULTS)
    finished = (out / RECORD).exists() or (has_results and not (out / CHECKPOINT).exists())
    if finished and not overwrite:
        raise InputError(
            f"{out} already holds results, which were left as they are. Give another folder, or --overwrite."
        )


def _data_hash(data: dict[str, Any]) -> str | None:
    tables = {
        name: pd.DataFrame(own) if isinstance(own, dict) else own
        for name, own in data.items()
        if name not in ("sequences", "start")
    }
    text = "".join(f"{name}\n{table.to_csv(lineterminator=chr(10))}" for name, table in tables.items())
    return hashlib.sha256(text.encode()).hexdigest() if data else None


def execute(job: Job, *, overwrite: bool, progress: bool) -> Outcome:
    """The record is written last, and marks the results as finished."""
    started, checkpoint = time.monotonic(), job.out / CHECKPOINT
    accepted = inspect.signature(VERBS[job.task]).parameters
    _guard(job.out, overwrite)
    data = read_data(
        job.data,
        with_y="y" in accepted or "series" in accepted,
        start=job.options.get("start") if job.task == "backtest" else None,
    )
    if isinstance(job.options.get("weights"), str):
        data["weights"] = read_weights(job.options["weights"], job.data)
    with _preparing_the_report(job, data):
        result = _carry_out(job, data, overwrite, progress)

    checkpoint.mkdir(parents=True, exist_ok=True)
    remove_scratch(job.out)
    if (job.out / RECORD).exists():
        (job.out / RECORD).replace(job.out / _SET_ASIDE)
    outcome = _write_results(result, job)
    _write_record(job.out, _record(job, outcome, data, time.monotonic() - started))
    shutil.rmtree(checkpoint, ignore_errors=True)  # some systems cannot delete files that are still mapped
    return outcome


@contextlib.contextmanager
def _preparing_the_report(job: Job, data: dict[str, Any]) -> Iterator[None]:
    """On a second thread, if the job has a report."""
    if not (job.task == "sample" and job.report):
        yield
        return
    problem = problem_from(job.model, data["y"], *map(data.get, (*BESIDE_Y, "sequences")))
    with thread_pool(1) as pool:
        pool.submit(prepare_report, problem)  # its outcome is not read, as the report would meet any fault again
        yield


def _carry_out(job: Job, data: dict[str, Any], overwrite: bool, progress: bool) -> Any:
    verb, arguments = VERBS[job.task], dict(data)
    accepted = inspect.signature(verb).parameters
    if "series" in accepted:
        arguments["series"] = pd.DataFrame(arguments.pop("y"))
    resources = {"progress": progress, "checkpoint": job.out / CHECKPOINT, "client": job.scheduler}
    arguments |= {name: value for name, value in resources.items() if name in accepted}
    log.info("running %s with %s", job.task, type(job.model).__name__)
    try:
        return verb(job.model, **{**job.options, **arguments})
    except OtherRunError as error:
        if not overwrite:
            raise InputError(f"{error} --overwrite discards it.") from None
    shutil.rmtree(job.out / CHECKPOINT)
    return verb(job.model, **{**job.options, **arguments})


def _write_results(result: Any, job: Job) -> Outcome:
    """Each old file stays until its successor is whole. Those with none then go, lest they pass for new results."""
    earlier = _versions(job.out) if (job.out / _SET_ASIDE).exists() else {}
    outcome = _WRITERS[job.task](result, job)
    for path, version in _versions(job.out).items():
        if earlier.get(path) == version:
            path.unlink()
    return outcome


def _versions(out: Path) -> dict[Path, tuple[int, int]]:
    """What changes when a result file is written anew."""
    paths = [*(out / name for name in _RESULTS), *(out / "fits").glob("[0-9]*.nc")]
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths if path.is_file()}


def _write_record(out: Path, record: dict[str, Any]) -> None:
    """Over any old record, so as to keep its mode."""
    path = out / _SET_ASIDE if (out / _SET_ASIDE).exists() else out / RECORD
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(record, indent=1, default=str))
    path.replace(out / RECORD)


def _record(job: Job, outcome: Outcome, data: dict[str, Any], seconds: float) -> dict[str, Any]:
    packages = {name: importlib.metadata.version(name) for name in ("jaxms", "jax", "jaxlib", "numpy", "pandas")}
    return {
        "format_version": 1,
        "task": job.task,
        "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "seconds": round(seconds, 1),
        "sound": outcome.sound,
        "verdict": outcome.verdict,
        "seed": job.options.get("seed", 0),
        "devices": [
            device.device_kind for device in local_devices(None if job.scheduler else job.options.get("device"))
        ],
        "scheduler": job.scheduler,
        "data_sha256": _data_hash(data),
        "versions": {"python": platform.python_version(), **packages},
        "data": job.data,
        "model": to_plain(job.model),
        "options": to_plain(job.options),
    }
