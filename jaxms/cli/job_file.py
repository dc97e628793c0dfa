"""A job: a verb, a model, data and options, as a TOML file states them. See docs/reference/formats.md."""

import contextlib
import dataclasses
import inspect
import io
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxms import families as families  # so that `from_plain` knows them by name
from jaxms.analysis.likelihood.maximize import maximize
from jaxms.errors import InputError, flag, one_of, suggestion
from jaxms.inputs import dates
from jaxms.inputs.matching import frequency_notes
from jaxms.inputs.observations import COVARIATES
from jaxms.posterior.model import Model
from jaxms.sampling import sample
from jaxms.spec import from_plain
from jaxms.studies.backtest import backtest
from jaxms.studies.calibration import calibrate
from jaxms.studies.many import sample_many
from jaxms.studies.recovery import recover
from jaxms.studies.selection import select
from jaxms.studies.simulate import simulate
from jaxms.tables.containers import read_bytes
from jaxms.tables.numbers import is_number
from jaxms.tables.reader import read_series
from jaxms.tables.request import listed

FORMAT_VERSION = 1
VERBS: dict[str, Callable[..., Any]] = {
    verb.__name__: verb for verb in (sample, sample_many, maximize, simulate, recover, calibrate, backtest, select)
}
BESIDE_Y = ("exog", "transition_exog", "seasons", "known_regimes")
_NOT_OPTIONS = ("model", "y", "series", "progress", "checkpoint", "client", *BESIDE_Y)
_READER_KEYS = [name for name in inspect.signature(read_series).parameters if name not in ("source", "labels")]


@dataclasses.dataclass(frozen=True)
class Job:
    task: str
    model: Model
    out: Path
    data: Mapping[str, Any]
    options: Mapping[str, Any]
    scheduler: str | None = None
    report: bool = True


def _known(table: Any, keys: Iterable[str], where: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table, but it is {table!r}.")
    for key in table.keys() - set(keys := list(keys)):
        raise InputError(f"{where} has the unknown key {key!r}. {suggestion(key, keys)}")
    return dict(table)


def read_toml(path: Path) -> dict[str, Any]:
    """With its paths taken from the file's own folder."""
    content = read_bytes(path)
    try:
        table = tomllib.loads(
            content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
        )
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    for holder, key in ((table, "out"), (table.get("data"), "file"), (table.get("options"), "weights")):
        if isinstance(holder, dict) and isinstance(holder.get(key), str) and holder[key] != "-":
            holder[key] = str(path.parent / Path(holder[key]).expanduser())
    return table


def as_job(table: Mapping[str, Any]) -> Job:
    if isinstance(version := table.get("format_version", 1), int) and version > FORMAT_VERSION:
        raise InputError(f"The job has format_version {version}, newer than this jaxms reads: upgrade it.")
    table = _known(
        table, ("format_version", "task", "out", "scheduler", "report", "data", "model", "options"), "The job"
    )
    one_of("format_version", version, (FORMAT_VERSION,))
    task = one_of("task", table.get("task", "sample"), VERBS)
    if not isinstance(table.get("out"), str):
        raise InputError('The job needs a folder for its results: add out = "results" above its tables.')
    if not isinstance(model := from_plain(table.get("model")), Model):
        raise InputError('The job needs a [model] table with a type, such as type = "SwitchingRegression".')
    parameters = inspect.signature(VERBS[task]).parameters
    options = _known(
        table.get("options", {}), [name for name in parameters if name not in _NOT_OPTIONS], f"[options] of {task}"
    )
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in (*options, *_NOT_OPTIONS):
            raise InputError(f"[options] of {task} needs {name!r}.")
    if "scheduler" in table and "client" not in parameters:
        raise InputError(f"{task} runs on one machine: remove scheduler.")
    data = _known(
        table.get("data", {}),
        ("file", *_READER_KEYS, "categories", *(name for name in BESIDE_Y if name in parameters)),
        "[data]",
    )
    if "sequences" in data and not {"sequences", "y"} <= parameters.keys():
        raise InputError(f"{task} does not read pooled sequences from a file: remove sequences from [data].")
    if "file" not in data and (data or {"y", "series"} & parameters.keys()):
        raise InputError('[data] needs a file, such as file = "gnp.csv".')
    options = from_plain(options)
    if task == "backtest" and not isinstance(options["start"], int):
        options["start"] = str(options["start"])  # TOML has dates of its own
    if isinstance(span := options.get("index"), Mapping):
        span = _known(span, ("start", "freq"), "index")
        try:
            options["index"] = pd.period_range(periods=int(np.max(options.get("length", 100))), **span)
        except (TypeError, ValueError) as error:
            raise InputError(
                f'index = {span} is not valid ({error}): give such as {{ start = "2000Q1", freq = "Q" }}.'
            ) from None
    return Job(
        task,
        model,
        Path(table["out"]),
        data,
        options,
        table.get("scheduler"),
        flag("report", table.get("report", True)),
    )


def read_data(data: Mapping[str, Any], *, with_y: bool = True, start: Any = None) -> dict[str, Any]:
    """The arguments y, exog and so on, and a backtest's `start` as the file's dates read it. Only y is transformed."""
    if not data:
        return {}
    content = read_bytes(data["file"])  # once, since it may be standard input
    options = {key: value for key, value in data.items() if key in _READER_KEYS and key not in ("column", "transform")}

    def read(column: Any, **own: Any) -> Any:
        return read_series(io.BytesIO(content), column, **options | own)

    tables = {"y": read(data.get("column"), transform=data.get("transform"))} if with_y else {}
    beside = {name: data[name] for name in BESIDE_Y if data.get(name) not in (None, "", [])}  # 0 is a position
    categories = listed(data.get("categories", []))
    for column in categories:
        one_of("categories", column, [own for name in COVARIATES for own in listed(beside.get(name, []))])
    by_process = beside.pop("known_regimes") if isinstance(beside.get("known_regimes"), Mapping) else {}
    for name, column in (beside | {f"known_regimes.{process}": own for process, own in by_process.items()}).items():
        is_covariate = name in COVARIATES
        tables[name] = _covariates(read, column, categories) if is_covariate else read(column, labels=name == "seasons")
    if with_y:
        index = tables["y"].index
        frequency_notes(index, **tables)
        tables = {name: table.loc[table.index.intersection(index)] for name, table in tables.items()}
    if by_process:
        tables["known_regimes"] = {process: tables.pop(f"known_regimes.{process}") for process in by_process}
    if "sequences" in options and tables:
        tables["sequences"] = next(iter(tables.values())).index.names[0]
    if isinstance(start, str) and isinstance(index, pd.DatetimeIndex):
        later = read(data.get("column"), first=start).index
        if not len(later):
            raise InputError(f"start={start!r} is after the file's last date, {dates.label(index[-1])}: start earlier.")
        tables["start"] = dates.label(later[0])
    return tables


def read_weights(weights: Any, reader: Mapping[str, Any]) -> Any:
    """A path stands for a table by date, or by sequence and date, whose dates and numbers are written as y's are."""
    if not isinstance(weights, str):
        return weights
    options = {key: reader[key] for key in ("dayfirst", "date_format", "decimal", "weeks") if key in reader}
    if "sequences" in reader:
        with contextlib.suppress(InputError):
            return pd.DataFrame(read_series(weights, sequences=reader["sequences"], skipped="ignore", **options))
    return pd.DataFrame(read_series(weights, skipped="ignore", **options))


def _covariates(read: Callable[..., Any], columns: Any, categories: list[Any]) -> Any:
    """Columns of words are categories, as are those named in `categories`."""
    if not any(column in categories for column in listed(columns)):
        with contextlib.suppress(InputError):
            return read(columns)
    return pd.concat([_covariate(read, column, column in categories) for column in listed(columns)], axis=1)


def _covariate(read: Callable[..., Any], column: Any, is_category: bool) -> pd.Series:
    if is_category:
        return read(column, labels=True).astype("category")
    try:
        return read(column)
    except InputError as error:
        labels = read(column, labels=True)
        if any(map(is_number, labels.dropna().unique())):  # more likely numbers with a slip among them
            raise InputError(
                f"{error} If the column holds categories, name it in --categories, or in a job's categories."
            ) from None
        if 2 * labels.nunique() > len(labels):
            raise
        return labels.astype("category")
