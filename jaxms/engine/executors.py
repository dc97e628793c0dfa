"""Where tiles run: on this machine's cores and devices, or on a Dask cluster."""

import collections
import concurrent.futures
import contextlib
import functools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import psutil
import threadpoolctl

from jaxms.engine import tiles
from jaxms.errors import InputError
from jaxms.posterior.observation import StudentErrors
from jaxms.posterior.options import Gaps
from jaxms.posterior.target import Target
from jaxms.process import refuse_if_forked

Result = TypeVar("Result")

_CPU_LANES = 128  # enough to fill the vector units and hide dispatch, few enough to stay in cache
_VECTOR = 8  # floats in one instruction. Lanes beyond a multiple of it go one at a time.
_NEARLY_FULL = 0.8  # a tile so full is padded up, which costs less than the scalar tail of each loop
_CPU_TILE_BYTES = 256 * 2**20


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory() -> int:
    """In bytes, within any limit that a container or a scheduler has set."""
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(psutil.virtual_memory().available, int(text) if text.isdigit() else 2**63)


@functools.cache
def _library_threads() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def thread_pool(workers: int | None = None) -> Iterator[concurrent.futures.ThreadPoolExecutor]:
    """By default a thread for each core. BLAS's own threads are held back, as they would only fight these.

    ArviZ and pandas set and reset the warning filters, and threads that do so at once can leave every warning
    switched off, so the filters are restored at the end.
    """
    pool = concurrent.futures.ThreadPoolExecutor(workers or cores(), "jaxms")
    with warnings.catch_warnings(), _library_threads().limit(limits=1):
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def bytes_per_chain(target: Target, jumps: bool) -> int:
    """A generous estimate of the working memory of a sweep."""
    states = target.regimes ** (target.path_memory + 1) * (2 if jumps else 1)
    free, gaps = target.free_size, target.option(Gaps)
    columns = target.equation.y.shape[-1] * (1 + (target.equation.layout.reach or 0))
    per_date = 8 * (5 * states + 2 * target.regimes * (target.regimes + columns))
    if gaps is not None or isinstance(target.observation, StudentErrors):  # cross-products then differ by chain
        per_date += 16 * (columns + 2) ** 2
    if gaps is not None:
        per_date += 64 * gaps.clusters.shape[-1]
    return target.dates * per_date + 8 * free * (4 * free + tiles.BUFFER)


class Executor:
    """Runs tasks on every local device. Each task takes a keyword `device`."""

    seconds_per_round = 0.5
    least_width = 1  # to which a tile is filled up

    def __init__(self) -> None:
        refuse_if_forked()
        self.devices: list[Any] = list(jax.local_devices())
        self.on_cpu = self.devices[0].platform == "cpu"
        # One CPU device runs as many programs at once as there are threads calling it.
        self.workers = max(len(self.devices), cores() if self.on_cpu else 1)
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> "Executor":
        self._pool = self._cleanup.enter_context(thread_pool(self.workers))
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def describe(self) -> str:
        return f"{len(self.devices)} {self.devices[0].device_kind} device(s), {self.workers} worker(s)"

    def lanes(self, chain_bytes: int, depth: int = 1) -> int:
        """The most lanes that a tile should hold, when each has `depth` chains and needs so much memory."""
        limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in self.devices]
        room = min(limits) // 2 if all(limits) else available_memory() // (2 * self.workers)
        if chain_bytes > 2 * room:
            raise InputError(
                f"One chain needs about {chain_bytes / 2**30:.1f} GiB of working memory, and a worker has "
                f"{2 * room / 2**30:.1f} GiB. Use a shorter series, fewer regimes or lags, or a lower max_histories."
            )
        most = min(room, _CPU_TILE_BYTES) // chain_bytes if self.on_cpu else room // chain_bytes
        if not self.on_cpu:
            return max(1, most)
        most = min(most, _CPU_LANES // min(depth, 2))
        return most - most % _VECTOR or max(1, min(_VECTOR, room // chain_bytes))

    def width(self, count: int, most: int) -> int:
        """The size of equal tiles, at most `most`, that share `count` items evenly among the workers."""
        tiles_each = math.ceil(count / (self.workers * most))
        even = math.ceil(count / (self.workers * tiles_each))
        if self.on_cpu:  # four lanes cost hardly more than one
            even = min(most, math.ceil(even / _VECTOR) * _VECTOR if even > _VECTOR // 2 else min(count, _VECTOR // 2))
        whole = self.on_cpu and most in (_CPU_LANES, _CPU_LANES // 2)
        return most if whole and _NEARLY_FULL * most < even else even

    def _submit(self, number: int, task: Callable[..., Result]) -> Any:
        return self._pool.submit(task, device=self.devices[number % len(self.devices)])

    def map(self, tasks: Iterable[Callable[..., Result]]) -> Iterator[Result]:
        """Results in order. Only a few tasks are in flight, so that memory does not grow with their number."""
        waiting: collections.deque[Any] = collections.deque()
        for number, task in enumerate(tasks):
            waiting.append(self._submit(number, task))
            if len(waiting) > 2 * self.workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


class DaskExecutor(Executor):
    """Tiles are the tasks. They are pure, so Dask can run one again if its worker dies."""

    seconds_per_round = 5.0

    def __init__(self, client: Any) -> None:
        super().__init__()
        if isinstance(client, str):
            client = self._connect(client)
        if not hasattr(client, "nthreads"):
            raise InputError(
                f"client={client!r} is not valid: give a dask.distributed.Client or a scheduler's address."
            )
        self._client = client
        self.workers = max(1, sum(client.nthreads().values()))

    def _connect(self, address: str) -> Any:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "A scheduler was given, but Dask is not installed: install jaxms with its 'dask' extra."
            ) from None
        try:
            return self._cleanup.enter_context(distributed.Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address!r} ({error}): check the address and that it is running."
            ) from None

    def __enter__(self) -> "Executor":
        return self

    def describe(self) -> str:
        return f"Dask, {self.workers} worker thread(s)"

    def _submit(self, number: int, task: Callable[..., Result]) -> Any:
        return self._client.submit(task, pure=False)


class InlineExecutor(Executor):
    """Runs tasks in the calling thread, for work that is itself a task."""

    least_width = 16  # scouts outnumber the few chains of a batch, and want wide tiles

    def __init__(self, device: Any) -> None:
        self.devices, self.workers = [device or jax.local_devices()[0]], 1
        self.on_cpu = self.devices[0].platform == "cpu"

    def map(self, tasks: Iterable[Callable[..., Result]]) -> Iterator[Result]:
        return (task(device=self.devices[0]) for task in tasks)


def executor_for(client: Any) -> Executor:
    return Executor() if client is None else DaskExecutor(client)
