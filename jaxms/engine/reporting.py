"""Progress: a bar in a terminal or a notebook, and plain lines through `logging` for batch jobs."""

import contextlib
import logging
import time
from collections.abc import Iterator
from typing import Any

log = logging.getLogger("jaxms")

_SECONDS_BETWEEN_LINES = 10.0


class Reporter:
    def __init__(self, bar: Any, unit: str, total: int) -> None:
        self._bar, self._unit, self._total, self._last_line = bar, unit, total, time.monotonic()
        self._task = None if bar is None else bar.add_task("Compiling", total=total, start=False)

    def stage(self, description: str) -> None:
        if self._bar is not None:
            self._bar.update(self._task, description=description)

    def done(self, count: int) -> None:
        if self._bar is not None:
            self._bar.start_task(self._task)
            self._bar.update(self._task, completed=count, description="Sampling")
        if count == self._total or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            log.info("%d of %d %s done", count, self._total, self._unit)


def _bar(unit: str) -> Any:
    """None if there is no terminal or notebook to show it in."""
    from rich import console, progress  # slow to import

    screen = console.Console(stderr=True)
    if not (screen.is_terminal or screen.is_jupyter):
        return None
    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn(), progress.TextColumn(unit))
    return progress.Progress(*columns, console=screen, transient=True)


@contextlib.contextmanager
def reporter(unit: str, total: int, show: bool) -> Iterator[Reporter]:
    bar = _bar(unit) if show else None
    with contextlib.nullcontext() if bar is None else bar:
        yield Reporter(bar, unit, total)
