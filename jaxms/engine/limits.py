"""The cores and memory that this process may use, within the control groups that Slurm or Docker put it in."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

_ROOT = Path("/")
_DEVICE_SHARE = 0.8  # the allocator leaves gaps, and libraries need room of their own
_WORKER_SHARE = 0.8  # of a Dask worker's limit. There it pauses, and at 0.95 it is killed.
# The limit, the use, and the parts of that which are only caches that the kernel gives up, in versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("inactive_file", "active_file", "slab_reclaimable")),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """This process's group and all above it, since any of them can set the limit.

    A container sees its own group at the top of the mount, where the folders of the full path do not exist.
    """
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, own = root / "sys/fs/cgroup" / (controller if controllers else ""), Path(path.lstrip("/"))
            yield from (mount / group for group in (own, *own.parents))


def cores(root: Path = _ROOT) -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu", root):
        quota = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            counts.append(math.ceil(int(quota[0]) / int(quota[1])))
    return min(counts)


def available_memory(root: Path = _ROOT) -> int:
    """In bytes."""
    free = [psutil.virtual_memory().available]
    for group in _groups("memory", root):
        for limit_file, use_file, cache_keys in _MEMORY_FILES:
            if (limit := "".join(_words(group / limit_file))).isdigit():
                words = _words(group / "memory.stat")
                cached = sum(int(size) for key, size in zip(words[::2], words[1::2], strict=False) if key in cache_keys)
                used = int("".join(_words(group / use_file)) or 0) - cached
                free.append(max(0, int(limit) - max(0, used)))
    return min(free)


def _worker_memory(worker: Any) -> tuple[float, int]:
    """What this Dask worker has left, by default the one whose task this is, and the threads that share it."""
    if worker is None and "distributed" in sys.modules:
        with contextlib.suppress(ValueError):  # this is no worker
            worker = sys.modules["distributed"].get_worker()
    if worker is None or not (limit := worker.memory_manager.memory_limit):
        return math.inf, 1
    return max(0, _WORKER_SHARE * limit - psutil.Process().memory_info().rss), worker.state.nthreads


def memory_on(device: Any, worker: Any = None) -> int:
    """The bytes that programs on the device can take between them."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(_DEVICE_SHARE * limit if limit else min(available_memory(), _worker_memory(worker)[0]))


def memory_for_a_tile(device: Any, worker: Any = None) -> int:
    """A CPU runs a tile on each core, or on each of a Dask worker's threads."""
    if device.platform != "cpu":
        return memory_on(device, worker)
    left, threads = _worker_memory(worker)
    return int(min(available_memory() / cores(), left / threads))
