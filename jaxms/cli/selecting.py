"""`jaxms select`, which has the flags of `jaxms fit` but for those of other tasks."""

import inspect
from typing import Any

import typer

from jaxms.cli.fitting import fit
from jaxms.cli.options import flag, given, reads_a_file
from jaxms.errors import InputError

commands = typer.Typer()
_OF_OTHER_TASKS = ("maximize", "backtest", "window", "horizon", "cumulative", "process", "superchains")
_GRID = {
    "regimes": flag(str, "The numbers to try. The default is 1,2,3.", panel="Model"),
    "lags": flag(str, "The orders to try, such as 0,1,2. The default is the model's own.", panel="Model"),
}
_fit = inspect.unwrap(fit)


def _numbers(name: str, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--{name} {text} is not valid: list the numbers to try, as in --{name} 1,2,3.") from None


def select(**arguments: Any) -> None:
    """Fit a grid of regimes and lags. Write selection.csv, and the results of the best model as `fit` does."""
    grid = given(**{name: _numbers(name, arguments.pop(name)) for name in _GRID})
    _fit(**arguments, grid=grid)


select.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        parameter.replace(annotation=_GRID.get(name, parameter.annotation))
        for name, parameter in inspect.signature(_fit).parameters.items()
        if name not in _OF_OTHER_TASKS
    ]
)
commands.command()(reads_a_file(select))
