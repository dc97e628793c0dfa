"""`jaxms info`."""

import importlib.metadata
import platform

from jaxms.errors import counted
from jaxms.files import size_text

_PACKAGES = ("jaxms", "jax", "jaxlib", "numpy", "scipy", "pandas", "xarray", "arviz")


def info() -> None:
    """Show the versions, the devices, and which parts of the accelerator are on."""
    import jax  # only now, so that --help is quick

    from jaxms.backend import acceleration, platforms, program_store
    from jaxms.engine.limits import available_memory, cores

    devices = platforms.local_devices()
    rows = {name: importlib.metadata.version(name) for name in _PACKAGES} | {
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "Devices": ", ".join(f"{device.device_kind} {device.id}" for device in devices),
        "Available": f"{counted(cores(), 'core')}, {size_text(available_memory())} of memory",
        "Cache": str(program_store.folder() or "off"),
    }
    for name, value in rows.items():
        print(f"{name:12}{value}")
    device = platforms.analysis_device()
    on = acceleration.parts_for(device)
    reason = ", with JAXMS_PLAIN_XLA set" if acceleration.is_plain() else ""
    print(f"\nThe accelerator for CPUs, on JAX {jax.__version__}{reason}:")
    for part, job in acceleration.PARTS.items():
        print(f"{part:12}{'on' if part in on else 'off':5}{job}")
