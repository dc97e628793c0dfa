"""Which device runs a program, and which form of an algorithm suits it.

A CPU is fastest in a loop over the dates. On a GPU each step of a loop is at least one kernel, launched after the
last has ended, so there all the dates are worked on at once, though that takes more arithmetic.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxms.errors import InputError

CPU, GPU = "cpu", "gpu"
_forms = jax.make_user_context(None)  # None in a user's own `jit`, where the platform is known only when lowering


def forms_for(device: Any) -> str:
    """JAXMS_GPU_FORMS=1 gives a CPU the forms of a GPU, so that they can be checked anywhere."""
    return CPU if device.platform == CPU and os.environ.get("JAXMS_GPU_FORMS", "0") == "0" else GPU


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Sets aside, in this thread, the strict settings that a user's own JAX code may run under. Also a decorator.

    Our code broadcasts and promotes as NumPy does, rejects a draw by way of NaN, and hands NumPy arrays to devices.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.legacy_prng_key("allow"),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Our own settings, for code that may run on a GPU. That would multiply float32 with 10 bits of mantissa."""
    with own_settings(), jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Our own settings, for JAX's operations outside a compiled program."""
    with full_precision(), jax.enable_x64(True):
        yield


@contextlib.contextmanager
def tracing_for(forms: str) -> Iterator[None]:
    """Only these forms are then traced."""
    with _forms(forms), jax.default_matmul_precision(None if forms == CPU else "highest"):
        yield


def by_platform(*args: Any, cpu: Callable[..., Any], gpu: Callable[..., Any]) -> Any:
    """`cpu(*args)` on a CPU, and `gpu(*args)` on any accelerator."""
    if _forms.value is None:
        return jax.lax.platform_dependent(*args, cpu=cpu, default=gpu)
    return (cpu if _forms.value == CPU else gpu)(*args)


def _default_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def local_devices(device: Any = None) -> list[Any]:
    """Those that a `device=` argument names: by default `jax.default_device`, or else all of JAX's best kind."""
    device = _default_device() if device is None else device
    if device is None or isinstance(device, str):
        try:
            return list(jax.local_devices(backend=device))
        except RuntimeError as error:
            raise InputError(
                f"JAX has no device {device!r} here ({error}). Give 'cpu', or install jaxms with a CUDA extra."
            ) from None
    devices = list(device) if isinstance(device, list | tuple) else [device]
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise InputError(f"device={device!r} is not valid: give 'cpu', 'gpu', or one or more of jax.local_devices().")
    if len({each.platform for each in devices}) > 1:
        raise InputError(f"device={device!r} mixes kinds of device: give those of one kind.")
    return devices


def analysis_device() -> Any:
    """Analysis is short loops over a few thousand draws, which a CPU runs faster than a GPU could launch them."""
    if _default_device() is None:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.local_devices(backend=CPU)[0]
    return local_devices()[0]
