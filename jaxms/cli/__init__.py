"""The `jaxms` command."""

import atexit
import errno
import gc
import importlib.metadata
import io
import os
import re
import signal
import sys
import threading
import warnings
from typing import Annotated, Any

import typer

from jaxms.backend.program_store import clear_cache
from jaxms.cli import fitting, info, predicting, results, selecting
from jaxms.cli.exit_codes import BAD_INPUT, SIGNALLED, SYSTEM_FAILURE
from jaxms.cli.options import where_as_flags
from jaxms.errors import InputError, counted

app = typer.Typer(
    help="Bayesian Markov-switching time-series models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(fitting.commands)
app.add_typer(selecting.commands)
app.add_typer(results.commands)
app.add_typer(predicting.commands)
app.command()(info.info)

_READER_OPTIONS = re.compile(
    r"\b(date_format|duplicates|skipped|missing|decimal|separator|encoding|sheet|transform|frequency|sequences?|process"
    r"|weeks|dash)=(['\d]?)"
)
_SWITCHES = {"dayfirst=True": "--dayfirst", "dayfirst=False": "--monthfirst", "date=[]": "--date none"}
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _show_version(asked: bool) -> None:
    if asked:
        print("jaxms", importlib.metadata.version("jaxms"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command("clear-cache")
def _clear_cache() -> None:
    """Delete the compiled programs that are kept on disk."""
    print(f"Deleted {counted(clear_cache(), 'compiled program')}.")


def _print_any_character() -> None:
    """What the console's encoding lacks is shown as an escape, so that it cannot stop the command."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _as_flags(message: str) -> str:
    """Remedies are worded for Python and job files. On the command line they are flags."""
    if sys.argv[1:2] == ["run"]:
        return message
    for argument, switch in _SWITCHES.items():
        message = message.replace(argument, switch)
    message = re.sub(r"missing=\[(.*?)\]", r"missing=\1", message)
    return _READER_OPTIONS.sub(_as_flag, where_as_flags(message))


def _as_flag(match: re.Match[str]) -> str:
    flag, value = "--" + match[1].replace("_", "-"), match[2]
    return f"{flag} {value}" if value else flag


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {_as_flags(str(message))}", file=sys.stderr)


def _unwind(number: int, _: object) -> None:
    """Stops as Ctrl-C does, through the checkpoint."""
    sys.exit(SIGNALLED + number)


def _leave_at_once_if_signalled(code: Any) -> None:
    """The checkpoint is written by now. An ordinary exit would wait for any thread that is still compiling."""
    working = any(thread.name.startswith("jaxms") for thread in threading.enumerate())
    if working and code in (SIGNALLED + signal.SIGINT, SIGNALLED + signal.SIGTERM):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)


def _collect_garbage_seldom() -> None:
    """The objects that imports make live to the end, so looking through them only slows a short run and its exit."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main() -> None:
    _collect_garbage_seldom()
    _print_any_character()
    warnings.showwarning = _show_warning
    signal.signal(signal.SIGTERM, _unwind)
    try:
        app()
    except SystemExit as stop:
        _leave_at_once_if_signalled(stop.code)
        raise
    except InputError as error:
        print(f"error: {_as_flags(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except OSError as error:
        print(f"error: {error}. {_remedy(error)}", file=sys.stderr)
        sys.exit(SYSTEM_FAILURE)


def _remedy(error: OSError) -> str:
    if error.errno in _DISK_FULL:
        return "Free some space, and the same command goes on."
    if isinstance(error, ConnectionError) and not isinstance(error, BrokenPipeError):
        return "Start the cluster again, and the same command goes on."
    return "Check the path and its permissions."
