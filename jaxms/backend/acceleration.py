"""Which parts of the accelerator are on.

Plain `jax.vmap` under XLA's defaults is the reference. Each part makes a CPU faster, but relies on behaviour that JAX
does not promise and whose failure can abort the process. So the parts are tried in another process, once for each
installation, and those that fail stay off.
"""

import contextlib
import functools
import hashlib
import os
import platform
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxms.backend import fingerprint, hints, platforms, program_store

Parts = frozenset[str]
OPTIONS, BARRIERS, KERNELS, INTERPRETER = "options", "barriers", "kernels", "interpreter"
PARTS = {
    OPTIONS: "compiler options that suit small arrays",
    BARRIERS: "values stored where XLA would compute them again",
    KERNELS: "loops over the dates as single kernels",
    INTERPRETER: "chains on the last axis of every array",
}
TESTED_VERSIONS = ("0.10.2", "0.12.1")  # the whole suite runs on these, on x86-64 Linux, so there they need no trial
_TRIAL_SECONDS = 300

# Tiles are what runs in parallel. XLA's own splitting of operations would only compete, and cannot enter `one_kernel`.
_OWN_KERNELS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# At higher levels LLVM unrolls a loop over a few dozen chains into scalar code before it would vectorise it.
_FASTER = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_parallel_codegen_split_count", 4),  # each part of the machine code costs a pass over the whole
)
_UNOPTIMIZED = ("xla_backend_optimization_level", 0)
_trial_lock = threading.Lock()


def is_plain() -> bool:
    return os.environ.get("JAXMS_PLAIN_XLA", "0") not in ("", "0")


def parts_for(device: Any) -> Parts:
    if is_plain() or device.platform != platforms.CPU:
        return frozenset()
    with _trial_lock:
        working = _working(device)
    return working if platforms.forms_for(device) == platforms.CPU else working & {OPTIONS}


@functools.cache
def _working(device: Any) -> Parts:
    versions_tested = {jax.__version__, jaxlib.__version__} <= set(TESTED_VERSIONS)
    if versions_tested and (sys.platform, platform.machine()) == ("linux", "x86_64"):
        return frozenset(PARTS)
    name = hashlib.sha256(f"trial {fingerprint.source()} {fingerprint.machine(device)}".encode()).hexdigest()
    if (remembered := program_store.read(name)) is not None:
        working = frozenset(remembered.decode().split())
    else:
        try:
            working = _tried()
        except (OSError, subprocess.SubprocessError) as error:  # it says nothing of the parts, so it is not remembered
            say_slower(f"The accelerator is off, as its trial could not be run ({error})")
            return frozenset()
        program_store.write(name, " ".join(working).encode())
    if off := [part for part in PARTS if part not in working]:
        say_slower(f"These parts of the accelerator failed their trial and are off: {', '.join(off)}")
    return working


def _tried() -> Parts:
    """All the parts if they pass together, and otherwise each that passes beside those found before it."""
    program_store.log.info("trying the accelerator on JAX %s", jax.__version__)
    if not _trial(frozenset(PARTS)).returncode:
        return frozenset(PARTS)
    working: Parts = frozenset()
    for part in PARTS:
        if not _trial(working | {part}).returncode:
            working |= {part}
    if not working:
        _trial(working).check_returncode()
    return working


def _trial(parts: Parts) -> subprocess.CompletedProcess[bytes]:
    command = [sys.executable, "-P", "-m", "jaxms.backend.accelerator.trial", *parts]
    paths = os.pathsep.join([*filter(None, sys.path), str(fingerprint.PACKAGE.parent)])
    environment = os.environ | {"JAX_PLATFORMS": platforms.CPU, "JAXMS_GPU_FORMS": "0", "PYTHONPATH": paths}
    done = subprocess.run(command, env=environment, capture_output=True, timeout=_TRIAL_SECONDS)
    if done.returncode:
        program_store.log.info("the trial of %s failed: %s", sorted(parts), done.stderr.decode(errors="replace")[-500:])
    return done


@functools.cache
def say_slower(cause: str) -> None:
    """Once in a process."""
    program_store.log.warning(
        "%s. Results are unaffected, but jaxms may be several times slower than it could be on JAX %s. Upgrade jaxms, "
        "or install JAX %s. `jaxms info` shows what is on.",
        *(cause, jax.__version__, " or ".join(TESTED_VERSIONS)),
    )


def is_miscompiled(executable: Any) -> bool:
    """Whether the barriers have led XLA astray in this program, which must then do without them."""
    from jaxms.backend.accelerator.overwriting import may_overwrite_what_it_reads

    if not may_overwrite_what_it_reads(executable.as_text() or ""):
        return False
    program_store.log.warning(
        "JAX %s would compile one program wrongly with the accelerator's barriers, so it runs without them. Results "
        "are unaffected, but it may be several times slower than on JAX 0.12 or later.",
        jax.__version__,
    )
    return True


@contextlib.contextmanager
def tracing_with(parts: Parts) -> Iterator[None]:
    with (
        hints.storing(BARRIERS in parts),
        hints.single_kernels(KERNELS in parts),
        hints.interpreting(INTERPRETER in parts),
    ):
        yield


@functools.cache
def _accepted(*options: tuple[str, Any]) -> bool:
    """Options come and go between releases, and an unknown one is an error, so they are tried on a trivial program."""
    try:
        with jax.default_device(jax.local_devices(backend=platforms.CPU)[0]):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except (RuntimeError, ValueError):
        return False
    return True


def compiler_options(parts: Parts, *, once: bool = False) -> dict[str, Any]:
    """With `once`, the program does so little work that compiling it quickly matters more than running it quickly."""
    wanted = (*_FASTER, _UNOPTIMIZED) if once else _FASTER
    options = {}
    if OPTIONS in parts:
        options = dict(wanted if _accepted(*_FASTER, _UNOPTIMIZED) else filter(_accepted, wanted))
    return options | _OWN_KERNELS if KERNELS in parts else options
