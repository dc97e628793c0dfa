"""Flags that several commands share."""

import ast
import contextlib
import functools
import inspect
import os
import re
import shlex
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxms.errors import InputError


def flag(kind: Any, text: str, *names: str, panel: str | None = None) -> Any:
    return Annotated[kind | None, typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)]


_QUOTED = r"""(?:'[^'\\\n]*'|"[^"\\\n]*")"""
_file_flag = functools.partial(flag, panel="Reading the file")
_READER = {
    "where": _file_flag(list[str], "One series of a long table, such as LOCATION=FRA. Repeat it for more columns."),
    "frequency": _file_flag(str, "Which rows of a file that has several: yearly, quarterly, monthly and so on."),
    "date": _file_flag(str, "The date column, 'year,month', or 'none'."),
    "dayfirst": _file_flag(bool, "How to read 01/02/2024.", "--dayfirst/--monthfirst"),
    "date_format": _file_flag(str, "A pattern such as %d.%m.%Y, 'excel' or 'unix'."),
    "duplicates": _file_flag(str, "For a repeated date: first, last or mean."),
    "skipped": _file_flag(str, "For skipped periods: missing or ignore."),
    "missing": _file_flag(list[str], "Another mark for a missing value."),
    "decimal": _file_flag(str, "The decimal mark."),
    "separator": _file_flag(str, "The character between cells."),
    "encoding": _file_flag(str, "Such as cp1252."),
    "sheet": _file_flag(str, "The name or number of a worksheet, or a file in an archive."),
    "weeks": _file_flag(str, "How weeks are counted: iso, or mmwr for epidemiological weeks."),
    "dash": _file_flag(str, "What a cell with only a dash means: missing or zero."),
    "first": _file_flag(str, "The first date to use."),
    "last": _file_flag(str, "The last date to use."),
}


def given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None and value != []}


def _conditions(texts: list[str]) -> dict[str, str]:
    conditions = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (name and equals) or name in conditions:
            raise InputError(f"--where {text} is not valid: give each heading once, as in --where LOCATION=FRA.")
        conditions[name] = value
    return conditions


def where_as_flags(message: str) -> str:
    """The advice where={'LOCATION': 'FRA'} as it is typed in a shell."""

    def flags(match: re.Match[str]) -> str:
        pairs = ast.literal_eval(match[1]).items()
        return " ".join(f"--where {shlex.quote(f'{name}={value}')}" for name, value in pairs)

    return re.sub(rf"\bwhere=(\{{(?:{_QUOTED}: {_QUOTED}(?:, )?)+\}})", flags, message)


def reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the reader's flags to a command, which gets those that were used as its argument `reader`."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        reader = given(**{name: arguments.pop(name) for name in _READER})
        if "date" in reader:
            reader["date"] = [] if reader["date"] == "none" else reader["date"].split(",")
        if "where" in reader:
            reader["where"] = _conditions(reader["where"])
        try:
            command(**arguments, reader=reader)
        except InputError as error:
            error.args = (where_as_flags(str(error)),)
            raise

    own = [
        parameter
        for parameter in inspect.signature(command).parameters.values()
        if parameter.kind != parameter.KEYWORD_ONLY
    ]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _READER.items()
    ]
    wrapped.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return wrapped


def comma_separated(values: list[str] | None) -> list[str] | None:
    return [part.strip() for value in values for part in value.split(",")] if values else None


def lags_from(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    try:
        return [int(part) for part in text.split(",") if part.strip()] if "," in text else int(text)
    except ValueError:
        raise InputError(f"--lags {text} is not valid: give an order such as 4, or a list such as 1,2,12.") from None


def named_values(flag: str, texts: list[str] | None) -> dict[str, list[float]] | None:
    """From such as rate=5,,4, where an empty place is NaN."""
    named = {}
    for text in texts or ():
        name, _, values = text.rpartition("=")
        try:
            named[name] = [float(value.strip() or "nan") for value in values.split(",")]
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{flag} {text} is not valid: give a column and its values, as in {flag} rate=5,5.5,6.")
    return named or None


WEIGHTS_HELP = "A portfolio's weights, such as stocks=0.6,bonds=0.4, or a file with a row of them for each date."


def weights_from(texts: list[str] | None) -> dict[str, float] | str | None:
    """From names and numbers, or else the path of a file. A name may hold commas."""
    if not texts or (len(texts) == 1 and ("=" not in texts[0] or os.path.isfile(texts[0]))):
        return texts[0] if texts else None
    text = ",".join(texts)
    pairs = [(name.strip(), value) for name, value in re.findall(r"([^=]+)=([^,]*)(?:,|$)", text)]
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"([^=]+=[^,=]+(,|$))+", text) and len(dict(pairs)) == len(pairs):
            return {name: float(value) for name, value in pairs}
    raise InputError(f"--weights {text} is not valid: give each series once with a number, as in a=0.6,b=0.4.")


def identification(scheme: str | None, signs: list[str] | None, horizon: int | None) -> Any:
    """What `identify=` takes, from --identify, or from --sign and --sign-horizon."""
    if not signs:
        if horizon is not None:
            raise InputError("--sign-horizon goes with --sign: add that, or leave it out.")
        return scheme
    if scheme:
        raise InputError("--identify and --sign are two ways to identify shocks: give one.")
    from jaxms.inputs.signs import Signs

    shocks = {}
    for text in signs:
        name, colon, responses = text.partition(":")
        if not colon or not all("=" in part for part in responses.split(",")):
            raise InputError(f"--sign {text} is not valid: give a name and signs, as in monetary:rate=+,prices=-.")
        shocks[name] = dict(part.rsplit("=", 1) for part in responses.split(","))
    return Signs(shocks, horizon or 0)


def scheme_from(text: str | None) -> Any:
    """A name, or the rows of a mask."""
    return [list(map(int, row)) for row in text.split(",")] if text and re.fullmatch("[01,]+", text) else text


def pairs_from(texts: list[str] | None) -> Any:
    """A dict from such as policy=1, or else the texts."""
    return (
        dict(text.rsplit("=", 1) for text in texts) if texts and all("=" in text for text in texts) else texts or None
    )


def processes_from(texts: list[str] | None) -> dict[str, Any]:
    """The model's `regimes` and `switching`, from such as cycle:2:intercept,ar."""
    parts = [text.split(":", 2) for text in texts or ()]
    if any(len(own) < 3 or not own[1].isdigit() for own in parts):
        raise InputError("--process takes a name, its number of regimes and what switches, as in cycle:2:intercept.")
    regimes, switching = (
        {name: int(size) for name, size, _ in parts},
        {name: comma_separated([terms]) for name, _, terms in parts},
    )
    return {"regimes": regimes, "switching": switching} if parts else {}
