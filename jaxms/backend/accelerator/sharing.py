"""Loads a program on a device like the one that compiled it, which JAX's `deserialize_and_load` refuses to do."""

import io
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options


class _Moving(serialize_executable._JaxPjrtUnpickler):
    def persistent_load(self, pid: Any) -> Any:
        (device,) = self.execution_devices
        if pid[0] == "exec":  # with the assignment replaced, as JAX's own compilation cache loads a GPU's program
            options = get_compile_options(1, 1, device_assignment=np.array([[device.id]]))
            return self.backend.deserialize_executable(pid[1], self.execution_devices, options)
        return device if pid[0] == "device" else super().persistent_load(pid)


def load_on_another_device(serialized: bytes, in_tree: Any, out_tree: Any, device: Any) -> Any:
    fields = _Moving(io.BytesIO(serialized), device.client, [device]).load()
    if len(fields) == 3:  # older versions of JAX store no version of the format, and no constants
        fields = (None, *fields, [])
    _, unloaded, args_info, no_kwargs, constants = fields
    constants = [jax.device_put(constant, device) for constant in constants]
    loaded = jax.stages.Compiled(
        unloaded.load(), constants, in_tree.unflatten(args_info), out_tree, no_kwargs=no_kwargs
    )
    if loaded.runtime_executable().local_devices() != [device]:  # type: ignore[union-attr]
        raise RuntimeError("the program stayed on the device that compiled it")
    return loaded
