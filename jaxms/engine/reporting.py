"""Progress: a bar in a terminal or a notebook, and plain lines through `logging` for batch jobs."""

import contextlib
import logging
import time
from collections.abc import Iterator

import rich.console
import rich.progress

log = logging.getLogger("jaxms")

_SECONDS_BETWEEN_LINES = 10.0


class Reporter:
    def __init__(self, bar: rich.progress.Progress, unit: str, total: int) -> None:
        self._bar, self._unit, self._total, self._last_line = bar, unit, total, time.monotonic()
        self._task = bar.add_task("Compiling", total=total, start=False)

    def stage(self, description: str) -> None:
        self._bar.update(self._task, description=description)

    def done(self, count: int) -> None:
        self._bar.start_task(self._task)
        self._bar.update(self._task, completed=count, description="Sampling")
        if count == self._total or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            log.info("%d of %d %s done", count, self._total, self._unit)


@contextlib.contextmanager
def reporter(unit: str, total: int, show: bool) -> Iterator[Reporter]:
    console = rich.console.Console(stderr=True)
    bar = rich.progress.Progress(
        *rich.progress.Progress.get_default_columns(),
        rich.progress.MofNCompleteColumn(),
        rich.progress.TextColumn(unit),
        console=console,
        transient=True,
        disable=not (show and (console.is_terminal or console.is_jupyter)),
    )
    with contextlib.nullcontext() if bar.disable else bar:
        yield Reporter(bar, unit, total)
