"""The cores and memory that this process may use, within the control groups that Slurm or Docker put it in."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

_ROOT = Path("/")
_DEVICE_SHARE = 0.8  # the allocator leaves gaps, and libraries need room of their own
# The limit, the use, and the part of that which is only a cache of files, in versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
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
        for limit_file, use_file, cache_key in _MEMORY_FILES:
            if (limit := "".join(_words(group / limit_file))).isdigit():
                statistics = _words(group / "memory.stat")
                cached = dict(zip(statistics[::2], statistics[1::2], strict=False)).get(cache_key, 0)
                used = int("".join(_words(group / use_file)) or 0) - int(cached)
                free.append(max(0, int(limit) - max(0, used)))
    return min(free)


def memory_on(device: Any) -> int:
    """The bytes that programs on the device can take between them."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(_DEVICE_SHARE * limit) if limit else available_memory()


def memory_for_a_tile(device: Any) -> int:
    """A CPU runs a tile on each core."""
    return memory_on(device) // (cores() if device.platform == "cpu" else 1)
