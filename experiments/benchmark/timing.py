"""Clocks and gauges that the rows share."""

import concurrent.futures
import multiprocessing
import resource
import statistics
import sys
import time


def timed(function, *args, **options):
    started = time.perf_counter()
    result = function(*args, **options)
    return result, time.perf_counter() - started


def in_turns(functions, repeats=3):
    """Median seconds of each, taking turns so that a busy machine slows all alike."""
    rounds = [[timed(function)[1] for function in functions] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def in_a_new_process(function, *args):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def worst_ess(draws):
    from arviz_stats.base import array_stats

    return array_stats.ess(draws, chain_axis=0, draw_axis=1).min()
