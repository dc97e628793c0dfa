"""Times jaxms beside its peers. Run it on a machine that is doing nothing else."""

import argparse
import os
import platform
import tempfile

import jax

from experiments.benchmark.rows import ROWS, cores, measure
from experiments.benchmark.timing import in_a_new_process


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of the papers' data")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    options = parser.parse_args()
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # compilation is part of what is measured
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {cores()} cores, {platform.machine()}")
    for name in options.rows:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["JAXMS_CACHE_DIR"] = cache
            figures = in_a_new_process(measure, name, options.data)
        print(
            f"\n{name}",
            *(f"  {label}: {value:,.{0 if value >= 1000 else 3}f}" for label, value in figures.items()),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
