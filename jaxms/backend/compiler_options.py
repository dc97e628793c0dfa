"""The options of XLA's CPU compiler that suit jaxms, as far as this version accepts them."""

import functools
import os
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxms.backend.hints import can_mark_kernels

# Tiles are what runs in parallel. XLA's own splitting of operations would only compete, and cannot enter `one_kernel`.
_OWN_KERNELS = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
# At higher levels LLVM unrolls a loop over a few dozen lanes into scalar code before it would vectorise it.
_FASTER = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_parallel_codegen_split_count", 4),  # each part of the machine code costs a pass over the whole
)
# A fault in `one_kernel` would abort the process, so it cannot be probed for like an option.
TESTED_VERSIONS = ("0.10.2", "0.12.1")
_UNOPTIMIZED = ("xla_backend_optimization_level", 0)


@functools.cache
def _accepted(option: tuple[str, Any]) -> bool:
    """Options come and go between releases, and an unknown one is an error, so each is tried on a trivial program."""
    if os.environ.get("JAXMS_PLAIN_XLA"):
        return False
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict([option]))
    except (RuntimeError, ValueError):
        return False
    return True


def allows_single_kernels() -> bool:
    tested = jax.__version__ in TESTED_VERSIONS and jaxlib.__version__ in TESTED_VERSIONS
    return tested and can_mark_kernels() and _accepted(_OWN_KERNELS)


def options(device: Any, *, once: bool) -> dict[str, Any]:
    """With `once`, the program does so little work that compiling it quickly matters more than running it quickly."""
    if device.platform != "cpu":
        return {}
    wanted: list[tuple[str, Any]] = list(_FASTER)
    if allows_single_kernels():
        wanted.append(_OWN_KERNELS)
    if once:
        wanted.append(_UNOPTIMIZED)
    return dict(filter(_accepted, wanted))
