"""Runs tiles on this machine's cores and devices."""

import concurrent.futures
import contextlib
import functools
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar

import threadpoolctl

from jaxms.backend import platforms
from jaxms.engine import advancing
from jaxms.engine.limits import cores, memory_for_a_tile
from jaxms.errors import counted
from jaxms.process import refuse_if_forked

Result = TypeVar("Result")

_CPU_WIDTH = 128  # enough to fill the vector units and hide dispatch, few enough to stay in cache
_VECTOR = 8  # floats in one instruction. Chains beyond a multiple of it go one at a time.
_NEARLY_FULL = 0.8  # a tile so full is padded up, which costs less than the scalar tail of each loop
# Room for two vectors of chains on 100,000 dates. With one, each step of a loop waits on the last.
_CPU_TILE_BYTES = 384 * 2**20
_GPU_WIDTH = 4096  # enough to fill a large device. A batch is saved tile by tile, so more would only put more at risk.


@functools.cache
def _library_threads() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


_limiting = threading.Lock()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Only the first of overlapping calls sets the limit. A later one would take it for the user's, and restore it."""
    with contextlib.ExitStack() as cleanup:
        if _limiting.acquire(blocking=False):
            cleanup.callback(_limiting.release)
            cleanup.enter_context(_library_threads().limit(limits=1))
        yield


@contextlib.contextmanager
def thread_pool(workers: int | None = None) -> Iterator[concurrent.futures.ThreadPoolExecutor]:
    """By default a thread for each core. BLAS's own threads are held back, as they would only fight these.

    ArviZ and pandas set and reset the warning filters, and threads that do so at once can leave every warning
    switched off, so the filters are restored at the end.
    """
    stop, interrupted = threading.Event(), False
    pool = concurrent.futures.ThreadPoolExecutor(workers or cores(), "jaxms", advancing.stop_at, (stop,))
    with warnings.catch_warnings(), _one_blas_thread():
        try:
            yield pool
        except (KeyboardInterrupt, SystemExit):
            interrupted = True  # a thread may be in the compiler, which cannot be stopped
            raise
        finally:
            stop.set()
            pool.shutdown(wait=not interrupted, cancel_futures=True)


class Executor:
    """Runs tasks on the devices that a `device=` argument names. Each task takes a keyword `device`."""

    seconds_per_round = 0.5
    least_width = 1  # to which a tile is filled up

    def __init__(self, device: Any = None) -> None:
        refuse_if_forked()
        self.devices = platforms.local_devices(device)
        self.on_cpu = self.devices[0].platform == "cpu"
        # One CPU device runs as many programs at once as there are threads calling it.
        self.workers = max(len(self.devices), cores() if self.on_cpu else 1)
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> "Executor":
        self._pool = self._cleanup.enter_context(thread_pool(self.workers))
        return self

    def __exit__(self, *error: Any) -> None:
        self._cleanup.__exit__(*error)

    def describe(self) -> str:
        devices = counted(len(self.devices), f"{self.devices[0].device_kind} device")
        return f"{devices}, {counted(self.workers, 'worker')}"

    def look_for_workers(self) -> None:
        """Brings `workers` up to date, where it can change."""

    def _room(self) -> int:
        return min(map(memory_for_a_tile, self.devices))

    def greatest_width(self, chain_bytes: int, depth: int = 1) -> int:
        """The greatest width for a tile, when each place in it has `depth` chains and needs so much memory."""
        fitting = self._room() // (2 * chain_bytes)
        if not self.on_cpu:
            return max(1, min(fitting, _GPU_WIDTH // depth))
        most = min(fitting, _CPU_TILE_BYTES // chain_bytes, _CPU_WIDTH // min(depth, 2))
        return most - most % _VECTOR or max(1, min(_VECTOR, fitting))

    def width(self, count: int, most: int) -> int:
        """The size of equal tiles, at most `most`, that share `count` items evenly among the workers."""
        tiles_each = math.ceil(count / (self.workers * most))
        even = math.ceil(count / (self.workers * tiles_each))
        if self.on_cpu:  # eight chains fill a vector, and so run faster than four
            even = min(most, math.ceil(even / _VECTOR) * _VECTOR) if count >= _VECTOR // 2 else min(most, count)
        whole = self.on_cpu and most in (_CPU_WIDTH, _CPU_WIDTH // 2)
        return most if whole and _NEARLY_FULL * most < even else even

    def _submit(self, number: int, task: Callable[..., Result]) -> Any:
        return self._pool.submit(platforms.own_settings()(task), device=self.devices[number % len(self.devices)])

    def _finished(self, futures: Collection[Any]) -> dict[Any, Any]:
        """Waits, and gives the results of those that are done."""
        done = concurrent.futures.wait(futures, return_when=concurrent.futures.FIRST_COMPLETED).done
        return {future: future.result() for future in futures if future in done}

    def as_finished(self, tasks: Iterable[Callable[..., Result]]) -> Iterator[tuple[int, Result]]:
        """Each task's number and result. Only a few are in flight, so that memory does not grow with their number."""
        numbered = enumerate(tasks)
        running: dict[Any, int] = {}
        while True:
            for number, task in itertools.islice(numbered, max(0, 2 * self.workers + 1 - len(running))):
                running[self._submit(number, task)] = number
            if not running:
                return
            for future, result in self._finished(running).items():
                yield running.pop(future), result

    def map(self, tasks: Iterable[Callable[..., Result]]) -> Iterator[Result]:
        """Results in order."""
        early, due = {}, 0
        for number, result in self.as_finished(tasks):
            early[number] = result
            while due in early:
                yield early.pop(due)
                due += 1


class InlineExecutor(Executor):
    """Runs tasks in the calling thread, for work that is itself a task."""

    least_width = 16  # a search has more chains than a batch, and wants wide tiles

    def __init__(self, device: Any) -> None:
        self.devices, self.workers = platforms.local_devices(device)[:1], 1
        self.on_cpu = self.devices[0].platform == "cpu"

    def map(self, tasks: Iterable[Callable[..., Result]]) -> Iterator[Result]:
        return (task(device=self.devices[0]) for task in tasks)
