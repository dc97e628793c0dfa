"""XLA's compiler for an A100, on a machine with no GPU, and a count of what its programs launch."""

import functools
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 85000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "A100"
"""
_KERNELS = {"fusion", "custom-call", "copy", "sort"}


@functools.cache
def a100():
    """A description to compile for. It needs JAX_PLATFORMS=cpu, so that the plugin looks for no device."""
    jax.devices()
    return topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1").devices[0]


class Cost(NamedTuple):
    kernels: int  # one after another, with a loop's body counted once for each trip
    waits: int  # branches, and loops of unknown length, whose condition the host must read; each counts as one trip


class Program:
    def __init__(self, executable):
        found = re.findall(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", executable.as_text(), re.MULTILINE | re.DOTALL)
        self.bodies = {name: body.splitlines() for _, name, body in found}
        self.entry = next(name for entry, name, _ in found if entry)

    def cost(self, name=None):
        """Of one call. A branch counts as its costliest arm."""
        return Cost(*sum(map(self._of_line, self.bodies[name or self.entry])).tolist())

    def cost_of_a_trip(self):
        """Through the program's one outer loop, for whose own condition the host waits too."""
        (loop,) = (line for line in self.bodies[self.entry] if " while(" in line)
        return Cost(*self._of_line(loop).tolist())

    def _of_line(self, line):
        operation = re.search(r"[\])}] ([a-z-]+)\(", line)[1]
        if operation == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            body = self.cost(re.search(r"body=%([\w.-]+)", line)[1])
            return np.multiply(int(trips[1]), body) if trips else np.add(body, (0, 1))
        if operation == "conditional":
            arms = re.findall(r"%([\w.-]+)", re.search(r"(branch_computations|true_computation)=.*", line)[0])
            return np.add(max(self.cost(arm) for arm in arms if arm in self.bodies), (0, 1))
        if operation == "call":
            return np.array(self.cost(re.search(r"to_apply=%([\w.-]+)", line)[1]))
        return np.array([operation in _KERNELS, 0])
