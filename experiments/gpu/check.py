"""Compiles a sweep of each family for an A100, with no GPU, and prints what it would launch. Nothing is executed.

The sweep is that of a default run: its jumps, and then every block.
"""

import argparse
import sys

import jax
import numpy as np

from experiments.gpu.cases import CASES
from experiments.gpu.offline import Program, a100
from jaxms.backend.compiling import compiled, memory_of
from jaxms.backend.trees import with_precision
from jaxms.engine import tiles
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind
from jaxms.sampler.tuning import PLAIN

CHAINS, MOST_GROWTH = 256, 1.5
SHORT = ("volatility", "hamilton")
# They act after the kernels are settled, and take most of the time.
_UNOPTIMIZED = {"xla_gpu_disable_gpuasm_optimizations": True, "xla_backend_optimization_level": 0}


def sweep_program(case, dates, dtype, jumps):
    target = bind(case.model, observe(**case.data(dates))).padded
    tuning = PLAIN.with_room_for_jumps(target) if jumps else PLAIN
    target, tuning = with_precision((target, tuning), dtype)
    tile = tiles.Tile(target, tuning, np.zeros((2, CHAINS), np.uint32), tiles.blank_state(target, (CHAINS,)))
    with jax.enable_x64(dtype == "float64"):
        return compiled(tiles.run_tile).lowered(*tile, tiles.Stint.of(), device=a100()).compile(_UNOPTIMIZED)


def check(name, options):
    """Prints a row, and gives whether it is within its bounds."""
    case = CASES[name]
    executable = sweep_program(case, case.dates, options.dtype, not options.plain)
    kernels, waits = Program(executable).cost_of_a_trip()
    within = kernels <= case.most_kernels
    row = f"{name:16}{case.dates:7,}{kernels:9}{waits:7}{memory_of(executable) / 2**20:9,.0f}"
    if not options.short:
        longer = (
            Program(sweep_program(case, 10 * case.dates, options.dtype, not options.plain)).cost_of_a_trip().kernels
        )
        within, row = within and longer <= MOST_GROWTH * kernels, f"{row}{longer:13}"
    print(row, "" if within else "too many", flush=True)
    return within


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--short", action="store_true", help="one length, and by default two cases")
    parser.add_argument("--plain", action="store_true", help="leave out the jumps, as jumps=False does")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    options = parser.parse_args()
    print(f"JAX {jax.__version__}, {CHAINS} chains, {options.dtype}")
    print(f"{'case':16}{'dates':>7}{'kernels':>9}{'waits':>7}{'MiB':>9}{'' if options.short else '  at 10x dates'}")
    verdicts = [check(name, options) for name in options.cases or (SHORT if options.short else CASES)]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
