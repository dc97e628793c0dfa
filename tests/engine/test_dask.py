import os
import signal
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxms
from jaxms import cli
from jaxms.engine import executors

Y = (100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna().to_timestamp()).round(4).rename("growth")
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1000, "warmup": 100, "thin": 8, "tile": 8}
JOB = """
out = "out"
report = false
[data]
file = "gdp.csv"
column = "growth"
[model]
type = "SwitchingRegression"
lags = 1
switching = ["variance"]
[options]
checkpoint_every = 0.05
""" + "".join(f"{key} = {value}\n" for key, value in RUN.items())


@pytest.fixture(scope="module")
def unbroken():
    return jaxms.sample(MODEL, Y, **RUN)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    Y.to_csv(tmp_path / "gdp.csv")
    (tmp_path / "job.toml").write_text(JOB)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `jaxms` in this process, and gives its exit code and all that it printed."""

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxms", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, "".join(capsys.readouterr())

    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(cli.fitting.log, "handlers", [])
    return run


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_dask_gives_the_local_draws_though_a_worker_is_killed(folder, command, unbroken, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, submit, killed = next(iter(client.run(os.getpid).values())), executors.DaskExecutor._submit, []

        def submit_and_kill(self, number, task):
            future = submit(self, number, task)
            if number == 1 and task.args[2] > 100 and not killed:  # with both tiles of a later round in flight
                killed.append(threading.Timer(0.05, os.kill, (victim, signal.SIGKILL)))
                killed[0].start()
            return future

        monkeypatch.setattr(executors.DaskExecutor, "_submit", submit_and_kill)
        (folder / "job.toml").write_text(f'scheduler = "{cluster.scheduler_address}"' + JOB.replace("0.05", "0.5"))
        assert command("run job.toml")[0] == 0
        assert killed and victim not in client.run(os.getpid, on_error="ignore").values()
        xr.testing.assert_identical(jaxms.load("out/fit.nc").posterior, unbroken.posterior)
        monkeypatch.setattr(executors.DaskExecutor, "_submit", submit)
        local, remote = (
            jaxms.sample_many(MODEL, [Y, Y.abs()], tile=4, client=where).summary() for where in (None, client)
        )
        pd.testing.assert_frame_equal(local, remote)
