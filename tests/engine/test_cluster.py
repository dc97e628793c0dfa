"""Real Dask schedulers and workers, as processes on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxms
from jaxms import cli
from jaxms.engine import cluster, limits

distributed = pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]

Y = (100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna().to_timestamp()).round(4)
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1000, "warmup": 100, "jumps": False}


class Cluster:
    def __init__(self, stack):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.address, self._stack = f"tcp://127.0.0.1:{port}", stack
        self.scheduler = self._start("scheduler", "--port", str(port), "--dashboard-address", "127.0.0.1:0")

    def _start(self, *arguments, **options):
        line = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        process = self._stack.enter_context(subprocess.Popen(line, stderr=subprocess.DEVNULL, **options))
        self._stack.callback(process.kill)
        return process

    def add_worker(self, **options):
        return self._start("worker", self.address, "--nthreads", "1", "--no-nanny", **options)


@pytest.fixture
def machines():
    with contextlib.ExitStack() as stack:
        yield Cluster(stack)


def after_the_first_round(monkeypatch, action):
    submit, done = cluster.DaskExecutor._submit, []

    def act_and_submit(self, number, task):
        future = submit(self, number, task)
        if task.args[2] > 0 and not done:
            done.append(action(self))
        return future

    monkeypatch.setattr(cluster.DaskExecutor, "_submit", act_and_submit)


def test_workers_that_join_late_get_tiles(machines, monkeypatch):
    """The run starts before even the first has joined."""

    def add_one(executor):
        machines.add_worker()
        executor._client.wait_for_workers(2)

    machines.add_worker()
    after_the_first_round(monkeypatch, add_one)
    with distributed.Client(machines.address, set_as_default=False) as client:
        fit = jaxms.sample(MODEL, Y, **RUN, client=client)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2 and min(counts.values()) > 0
    xr.testing.assert_allclose(fit.posterior, jaxms.sample(MODEL, Y, **RUN).posterior)


def test_a_users_function_runs_on_the_workers(machines):
    weights = np.array([0.3, 0.1])
    model = jaxms.CustomModel(
        lambda p, y, past, x: -((y - p["mean"] - weights @ past) ** 2) / 2, {"mean": jaxms.Normal(0.5, 1)}, lags=2
    )
    machines.add_worker()
    with distributed.Client(machines.address, set_as_default=False) as client:
        fit = jaxms.sample(model, Y, **RUN, thin=4, client=client)
    xr.testing.assert_allclose(fit.posterior, jaxms.sample(model, Y, **RUN, thin=4).posterior)


def test_tiles_are_sized_by_the_workers_memory(machines):
    machines.add_worker()
    with distributed.Client(machines.address, set_as_default=False) as client:
        client.wait_for_workers(1)
        client.run(exec, "from jaxms.engine import cluster; cluster.memory_for_a_tile = lambda *_: 4000", {})
        with cluster.DaskExecutor(client) as executor:
            assert executor.greatest_width(1000) == 2
        with pytest.raises(jaxms.InputError, match=r"On the Dask worker .* no device 'tpu'"):
            jaxms.sample(MODEL, Y, client=client, device="tpu")


def test_a_worker_with_another_jaxms_is_refused(machines, tmp_path):
    other = shutil.copytree(Path(jaxms.__file__).parent, tmp_path / "jaxms")
    (other / "newer.py").touch()
    machines.add_worker(cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    with pytest.raises(jaxms.InputError, match="install the same on every machine"):
        jaxms.sample(MODEL, Y, client=machines.address)


@pytest.mark.parametrize("lost", ["scheduler", "worker"])
def test_a_lost_cluster_leaves_a_checkpoint_and_exits_with_4(lost, machines, monkeypatch, tmp_path, capsys):
    victim = {"worker": machines.add_worker(), "scheduler": machines.scheduler}[lost]
    monkeypatch.chdir(tmp_path)
    Y.to_csv("gdp.csv")
    options = "".join(f"{name} = {str(value).lower()}\n" for name, value in RUN.items())
    model = 'type = "SwitchingRegression"\nlags = 1\nswitching = ["variance"]'
    job = f'out = "out"\nreport = false\n[data]\nfile = "gdp.csv"\n[model]\n{model}\n[options]\n{options}'

    def exit_code(text):
        Path("job.toml").write_text(text)
        monkeypatch.setattr(sys, "argv", ["jaxms", "run", "job.toml"])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code

    after_the_first_round(monkeypatch, lambda _: (monkeypatch.setattr(cluster, "PATIENCE", 2), victim.kill()))
    assert exit_code(f'scheduler = "{machines.address}"\n{job}') == 4
    assert "Start the cluster again" in capsys.readouterr().err
    assert exit_code(job) == 0 and "going on from the checkpoint at iteration 16" in capsys.readouterr().out
    xr.testing.assert_allclose(jaxms.load("out/fit.nc").posterior, jaxms.sample(MODEL, Y, **RUN).posterior)


def test_tiles_fit_a_workers_memory_limit(machines):
    machines._start("worker", machines.address, "--nthreads", "2", "--no-nanny", "--memory-limit", "2GB")
    with distributed.Client(machines.address) as client, cluster.DaskExecutor(client) as executor:
        in_a_task = next(executor.map([limits.memory_for_a_tile]))
        assert 0 < executor._room() < 0.8e9 and 0 < in_a_task < 0.8e9


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_manuals_private_cluster_serves_its_owner_alone(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "how-to" / "use-a-cluster.md").read_text()
    lines = manual.partition("### On a shared cluster")[2].split("```")[1].removeprefix("sh")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "use.py").write_text(f"""
import dask, distributed, jaxms, pytest, ssl
model = jaxms.SwitchingRegression(lags=1, switching="variance")
jaxms.sample(model, {Y.tolist()}, **{RUN}, client="tls://127.0.0.1:{port}")
keyless = ssl.create_default_context(cafile=dask.config.get("distributed.comm.tls.ca-file"))
keyless.check_hostname = False
class Keyless(distributed.Security):
    def get_connection_args(self, role):
        return {{"ssl_context": keyless}}
for protocol in ("tcp", "tls"):
    with pytest.raises(OSError):
        distributed.Client(f"{{protocol}}://127.0.0.1:{port}", security=Keyless(), timeout=2)
""")
    script = f"""
trap 'kill -9 $(jobs -p)' EXIT
srun() {{ exec "$@" --host 127.0.0.1 --no-nanny; }}
HOST=127.0.0.1 PORT={port} SLURM_CPUS_PER_TASK=1 PATH={Path(sys.executable).parent}:$PATH
{lines}
python use.py
"""
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True, timeout=300)
