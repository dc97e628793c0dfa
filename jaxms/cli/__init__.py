"""The `jaxms` command."""

import errno
import os
import re
import signal
import sys
import warnings
from typing import Any

import jax
import platformdirs
import typer

from jaxms.cli import fitting, results
from jaxms.cli.jobs import BAD_INPUT, SYSTEM_FAILURE
from jaxms.errors import InputError

app = typer.Typer(
    help="Bayesian Markov-switching time-series models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(fitting.commands)
app.add_typer(results.commands)

_READER_OPTIONS = r"\b(date_format|duplicates|skipped|missing|decimal|separator|encoding|sheet|transform)=(['\d]?)"


def _keep_compilations() -> None:
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("jaxms"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _as_flags(message: str) -> str:
    """Remedies are worded for Python and job files. On the command line they are flags."""
    if sys.argv[1:2] == ["run"]:
        return message
    message = (
        message.replace("dayfirst=True", "--dayfirst")
        .replace("dayfirst=False", "--monthfirst")
        .replace("date=[]", "--date none")
    )
    message = re.sub(r"missing=\[(.*?)\]", r"missing=\1", message)
    return re.sub(
        _READER_OPTIONS, lambda match: f"--{match[1].replace('_', '-')}{' ' * bool(match[2])}{match[2]}", message
    )


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {_as_flags(str(message))}", file=sys.stderr)


def main() -> None:
    _keep_compilations()
    warnings.showwarning = _show_warning
    signal.signal(
        signal.SIGTERM, lambda number, _: sys.exit(128 + number)
    )  # unwinds like Ctrl-C, through the checkpoint
    try:
        app()
    except InputError as error:
        print(f"error: {_as_flags(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        print(
            f"error: {error}. "
            f"{'Free some space, and the same command goes on.' if full else 'Check the path and its permissions.'}",
            file=sys.stderr,
        )
        sys.exit(SYSTEM_FAILURE)
