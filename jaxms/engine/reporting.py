"""Progress: a bar in a terminal or a notebook, and plain lines through `logging` for batch jobs."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

import rich.console
import rich.progress

log = logging.getLogger("jaxms")

_SECONDS_BETWEEN_LINES = 10.0


@contextlib.contextmanager
def reporter(unit: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the number of `unit` done so far."""
    console, last_line = rich.console.Console(stderr=True), time.monotonic()
    bar = rich.progress.Progress(
        *rich.progress.Progress.get_default_columns(),
        rich.progress.MofNCompleteColumn(),
        rich.progress.TextColumn(unit),
        console=console,
        transient=True,
        disable=not (show and (console.is_terminal or console.is_jupyter)),
    )
    task = bar.add_task("Compiling", total=total, start=False)

    def update(done: int) -> None:
        nonlocal last_line
        bar.start_task(task)
        bar.update(task, completed=done, description="Sampling")
        if done == total or time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            log.info("%d of %d %s done", done, total, unit)

    with contextlib.nullcontext() if bar.disable else bar:
        yield update
