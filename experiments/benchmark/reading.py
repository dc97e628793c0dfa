"""Time and peak memory of `read_series` against `pandas.read_csv`: python -m experiments.benchmark.reading [ROWS]

Each reading runs in a process of its own. Memory is the rise of the resident set over what the imports and a reading
of a small file took. pandas is told the layout, and has to give the same dated series.
"""

import csv
import multiprocessing
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import jaxms

ROWS, SMALL_ROWS, REPEATS = 1_000_000, 1000, 3
POLL_SECONDS = 0.002
ISO = {"parse_dates": ["date"]}
DAY_FIRST = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
# For each form of file: its number of value columns, and what to_csv and read_csv need to be told.
FORMS = {
    "ISO dates": (1, {}, ISO),
    "five columns": (5, {}, ISO),
    "all quoted": (1, {"quoting": csv.QUOTE_ALL}, ISO),
    "day first, decimal comma": (1, DAY_FIRST, ISO | DAY_FIRST),
    "Unix times": (1, {}, {}),
}


def write(path, form, rows):
    width, options, _ = FORMS[form]
    index = pd.date_range("1990-01-13", periods=rows, freq="min", name="date", unit="s")
    values = np.random.default_rng(0).normal(100, 10, (rows, width)).round(4)
    frame = pd.DataFrame(values, index, [f"y{column}" for column in range(width)])
    frame.set_axis(index.astype("int64") if form == "Unix times" else index).to_csv(path, **options)


def by_pandas(path, form):
    series = pd.read_csv(path, index_col="date", **FORMS[form][2])["y0"]
    return series.set_axis(pd.to_datetime(series.index, unit="s")) if form == "Unix times" else series


def by_jaxms(path, form):
    return jaxms.read_series(path, "y0")


def measure(reader, small, large, form):
    """Seconds, bytes, and a digest of the result."""
    reader(small, form)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(POLL_SECONDS):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    started = time.perf_counter()
    series = reader(large, form)
    seconds = time.perf_counter() - started
    done.set()
    watcher.join()
    digest = (len(series), series.index[0], series.index[-1], round(series.sum(), 3))
    return seconds, max(*sizes, process.memory_info().rss) - sizes[0], digest


def best(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        seconds, sizes, digests = zip(*(pool.submit(measure, *arguments).result() for _ in range(REPEATS)), strict=True)
    return min(seconds), max(min(sizes), 1) / 2**20, digests[0]


def main(rows):
    print("| File | pandas, s | jaxms, s | Ratio | pandas, MiB | jaxms, MiB | Ratio |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for form in FORMS:
            write(small, form, SMALL_ROWS)
            write(large, form, rows)
            theirs, ours = (best(reader, small, large, form) for reader in (by_pandas, by_jaxms))
            if theirs[2] != ours[2]:
                raise SystemExit(f"{form}: pandas read {theirs[2]}, and jaxms {ours[2]}")
            times = f"{theirs[0]:.2f} | {ours[0]:.2f} | {ours[0] / theirs[0]:.1f}"
            sizes = f"{theirs[1]:.0f} | {ours[1]:.0f} | {ours[1] / theirs[1]:.1f}"
            print(f"| {form} | {times} | {sizes} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else ROWS)
