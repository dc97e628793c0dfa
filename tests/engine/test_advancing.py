"""Tiles that do not fit, and tiles that are told to stop."""

import concurrent.futures
import threading

import jax
import numpy as np
import pytest
import xarray as xr
from interruptions import fail_on_call

import jaxms
from jaxms.engine import advancing, checkpoints, limits

Y = 100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna()
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 300, "warmup": 100, "jumps": False}
pytestmark = pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")


@pytest.fixture
def runs(monkeypatch):
    """The width and memory of each tile that was run."""
    seen, run = [], advancing._run
    monkeypatch.setattr(advancing, "_exhausting", {})
    monkeypatch.setattr(advancing, "_run", lambda *args: seen.append((args[0].width, args[2].memory)) or run(*args))
    return seen


def test_a_tile_is_cut_to_the_compilers_figure(runs, monkeypatch):
    whole = jaxms.sample(MODEL, Y, **RUN, tile=16)
    room = 0.9 * runs[0][1]
    runs.clear()
    monkeypatch.setattr(limits, "memory_for_a_tile", lambda device: room)
    xr.testing.assert_allclose(jaxms.sample(MODEL, Y, **RUN, tile=16).posterior, whole.posterior)
    assert {width for width, _ in runs} == {8} and max(memory for _, memory in runs) < room


def test_running_out_of_memory_halves_the_tile_once(runs, monkeypatch):
    whole, run, refused = jaxms.sample(MODEL, Y, **RUN, tile=8), advancing._run, []

    def on_a_small_device(tile, *args):
        if tile.width > 8:
            refused.append(tile.width)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return run(tile, *args)

    monkeypatch.setattr(advancing, "_run", on_a_small_device)
    xr.testing.assert_identical(jaxms.sample(MODEL, Y, **RUN, tile=16).posterior, whole.posterior)
    assert refused == [16]


@pytest.mark.slow
def test_a_batch_is_cut_by_series_and_one_that_cannot_fit_is_refused(runs, monkeypatch):
    series, run = [Y, Y.abs(), -Y], {"draws": 100, "tile": 12}
    whole = jaxms.sample_many(MODEL, series, **run).summary()
    monkeypatch.setattr(limits, "memory_for_a_tile", lambda device: 0.9 * runs[0][1])
    np.testing.assert_allclose(jaxms.sample_many(MODEL, series, **run).summary(), whole, rtol=1e-6)
    assert runs[-1][0] == 2
    for name in ("memory_for_a_tile", "memory_on"):
        monkeypatch.setattr(limits, name, lambda device: 1000)
    with pytest.raises(jaxms.InputError, match="smallest tile needs"):
        jaxms.sample_many(MODEL, series, **run)


def test_a_resumed_run_takes_a_smaller_tile(runs, monkeypatch, tmp_path):
    whole = jaxms.sample(MODEL, Y, **RUN, tile=16)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_on_call(patch, advancing, "advance", 3, KeyboardInterrupt())
        jaxms.sample(MODEL, Y, **RUN, tile=16, checkpoint=tmp_path)
    runs.clear()
    xr.testing.assert_allclose(jaxms.sample(MODEL, Y, **RUN, tile=8, checkpoint=tmp_path).posterior, whole.posterior)
    assert {width for width, _ in runs} == {8}


@pytest.mark.slow
def test_a_resumed_batch_takes_a_smaller_tile(runs, monkeypatch, tmp_path):
    series = [Y * scale for scale in range(1, 7)]
    whole = jaxms.sample_many(MODEL, series, draws=100, tile=8).summary()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_on_call(patch, checkpoints.np, "savez", 3, KeyboardInterrupt())
        jaxms.sample_many(MODEL, series, draws=100, tile=8, checkpoint=tmp_path)
    resumed = jaxms.sample_many(MODEL, series, draws=100, tile=4, checkpoint=tmp_path).summary()
    np.testing.assert_allclose(resumed, whole, rtol=1e-6)
    assert [width for width, _ in runs].count(1) == 4


def test_an_interruption_stops_a_tile_in_the_middle_of_its_run(monkeypatch):
    """Left alone, the tile would make a billion sweeps."""
    started, ended, run = threading.Event(), concurrent.futures.Future(), advancing._run

    def watched(*args):
        started.set()
        try:
            return run(*args)
        except concurrent.futures.CancelledError:
            ended.set_result(True)
            raise

    def interrupt(*_, **__):
        started.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr(advancing, "_run", watched)
    monkeypatch.setattr(concurrent.futures, "wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jaxms.sample_many(MODEL, [Y], warmup=10**9, tile=4)
    assert ended.result(timeout=300)
