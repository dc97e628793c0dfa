"""Flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxms.errors import InputError


def flag(kind: Any, text: str, *names: str, panel: str | None = None) -> Any:
    return Annotated[kind | None, typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)]


_file_flag = functools.partial(flag, panel="Reading the file")
_READER = {
    "date": _file_flag(str, "The date column, 'year,month', or 'none'."),
    "dayfirst": _file_flag(bool, "How to read 01/02/2024.", "--dayfirst/--monthfirst"),
    "date_format": _file_flag(str, "A pattern such as %d.%m.%Y, or 'excel'."),
    "duplicates": _file_flag(str, "For a repeated date: first, last or mean."),
    "skipped": _file_flag(str, "For skipped periods: missing or ignore."),
    "missing": _file_flag(list[str], "Another mark for a missing value."),
    "decimal": _file_flag(str, "The decimal mark."),
    "separator": _file_flag(str, "The character between cells."),
    "encoding": _file_flag(str, "Such as cp1252."),
    "sheet": _file_flag(str, "The name or number of a worksheet."),
    "first": _file_flag(str, "The first date to use."),
    "last": _file_flag(str, "The last date to use."),
}


def given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None and value != []}


def reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the reader's flags to a command, which gets those that were used as its argument `reader`."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        reader = given(**{name: arguments.pop(name) for name in _READER})
        if "date" in reader:
            reader["date"] = [] if reader["date"] == "none" else reader["date"].split(",")
        command(**arguments, reader=reader)

    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reader"]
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
