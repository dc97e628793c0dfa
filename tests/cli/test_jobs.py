import contextlib
import errno
import json
import os
import resource
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from interruptions import fail_on_call

import jaxms
from jaxms import cli
from jaxms.engine import checkpoints
from jaxms.engine.cluster import DaskExecutor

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
checkpoint_every = 30
""" + "".join(f"{key} = {value}\n" for key, value in RUN.items())
# A thousand checkpoints, however fast the machine. Those of a job that goes by the clock cannot be counted on.
SAVING_EVERY_DRAW = JOB.replace("checkpoint_every = 30", "checkpoint_every = 0")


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


def test_fit_writes_its_results_and_the_other_commands_read_them(folder, command):
    line = (
        "fit gdp.csv --column growth --model regression --regimes 2 --lags 1 --switching variance --chains 16 --last "
        "2007-12 --out a"
    )
    code, printed = command(line)
    assert code == 0 and "variance[1]" in printed and "onverged" in printed
    assert sorted(os.listdir("a")) == ["fit.nc", "regimes.csv", "report.html", "run.json", "summary.csv"]
    assert pd.read_csv("a/regimes.csv").iloc[0, 0] == "1959-07-01" and "r_hat" in pd.read_csv("a/summary.csv")
    before = (folder / "a" / "fit.nc").read_bytes()
    code, printed = command(line + " --seed 1")
    assert code == 2 and "--overwrite" in printed and (folder / "a" / "fit.nc").read_bytes() == before
    (Y.abs() > 1.5).astype(int).to_csv("high.csv")
    for line, expected in {
        "diagnose a": "acceptance",
        "table a spells": "198",
        "forecast a --horizon 8 --interval hdi": "2009-10-01",
        "update a gdp.csv": "log_score",
        "scores a high.csv --regime 1": "qps",
        "compare a": "log_evidence",
        "extend a --draws 10 --out longer.nc": "",
        "relabel longer.nc --order-by -variance --out other.nc": "",
        "table other.nc durations --out durations.csv": "",
        "name a calm stormy --out named.nc": "",
        "table named.nc most-likely-path": "stormy",
        "table named.nc regime-summary": "mean of growth",
        "table named.nc transition-probabilities": "from_regime",
        "scores named.nc high.csv --regime stormy": "qps",
        "forecast a --risk 0.05 --cumulative": "expected_shortfall",
        "plot named.nc regimes --kind filtered --chronology high.csv --out regimes.png": "",
    }.items():
        code, printed = command(line)
        assert code == 0 and expected in printed, line
    other = jaxms.load("other.nc").posterior
    assert (
        other.sizes["draw"] == 1010
        and (other["variance"].diff("regime") < 0).all()
        and len(pd.read_csv("durations.csv")) == 2
    )


@pytest.mark.slow
def test_portfolios_and_new_sequences_from_the_command_line(folder, command):
    table = jaxms.datasets.macro().to_timestamp()[["tbill_rate", "unemployment"]].diff().dropna().rename_axis("date")
    table.to_csv("macro.csv")
    (1 + 0 * table[-20:]).to_csv("weights.csv")
    table.melt(ignore_index=False, var_name="series").to_csv("long.csv")
    (folder / "jobs").mkdir()
    (folder / "jobs" / "job.toml").write_text(
        'task = "backtest"\nout = "../dated"\ndata.file = "../macro.csv"\n'
        'model = { type = "SwitchingVAR", switching = "covariance" }\n'
        'options = { start = -8, chains = 16, weights = "../weights.csv" }\n'
    )
    var = "fit macro.csv --model var --switching covariance --chains 16 --no-report"
    pooled = "fit long.csv --column value --sequences series --switching variance --chains 16"
    for line, expected in {
        f"{var} --backtest -8 --weights tbill_rate=1,unemployment=1 --out fixed": "shortfall_p",
        "run jobs/job.toml": "portfolio",
        f"{var} --out var": "onverged",
        "forecast var --risk 0.05 --weights unemployment=-1 --weights tbill_rate=2": "contribution[tbill_rate]",
        "forecast var --moments --cumulative": "covariance[unemployment]",
        f"{pooled} --backtest 2007-01 --out panel": "in 2 sequence",
        "compare-backtests panel panel": "log_score",
        f"{pooled} --last 2007-12 --no-report --out pooled": "onverged",
        "update pooled long.csv --sequences series": "2008-01-01",
        "update pooled long.csv --where series=unemployment --sequence new --first 2000-01": "as a new one",
        "forecast pooled --after long.csv --where series=unemployment --sequence new --first 2000-01": "2009-10-01",
    }.items():
        code, printed = command(line)
        assert code == 0 and expected in printed, (line, printed)
    pd.testing.assert_frame_equal(pd.read_csv("fixed/contributions.csv"), pd.read_csv("dated/contributions.csv"))
    for weights, message in (("tbill_rate=1", "lacks"), ("a=b", "not valid"), ("weights.csv", "no row for 10")):
        code, printed = command(f"{var} --backtest -30 --weights {weights} --out bad")
        assert code == 2 and message in printed


@pytest.mark.slow
def test_backtests_shocks_and_the_newer_families_from_the_command_line(folder, command):
    table = jaxms.datasets.macro().to_timestamp().diff().dropna()
    table.assign(rises=(table["tbill_rate"] > 0).astype(int), size=2.0).to_csv("macro.csv")
    var = "fit macro.csv --column tbill_rate --column unemployment --model var --switching covariance --chains 16"
    single = "--chains 16 --no-report --column"
    for line, expected in {
        f"{var} --last 2007-12 --out var --no-report": "onverged",
        f"{var} --backtest 2005-01 --out two": "kupiec_p",
        f"{var} --backtest 2005-01 --regimes 1 --out one --no-report": "Backtest of 19 dates",
        "compare-backtests two one": "crps[unemployment]",
        "forecast var --after macro.csv --given tbill_rate=0,,0.5 --horizon 3": "2010-04-01",
        "table var relative-variances": "p_equal_to_next",
        "table var historical-decomposition --identify long-run": "baseline",
        "plot var impulse-responses --sign demand:tbill_rate=+,unemployment=- --switching --out a.png": "",
        f"fit macro.csv --model garch --asymmetric --no-intercept {single} tbill_rate --out garch": "omega[1]",
        "plot garch volatility --out b.png": "",
        f"fit macro.csv --model poisson --exposure size {single} rises --out poisson": "rate[1]",
        f"fit macro.csv --model probit --transition-exog unemployment {single} rises --out probit": "intercept[1]",
        "table probit transition-probabilities --at unemployment=-1,1": "to_regime",
    }.items():
        code, printed = command(line)
        assert code == 0 and expected in printed, (line, printed)
    assert {"backtest.png", "coverage.csv", "predictions.csv", "quantiles.csv"} < set(os.listdir("two"))


@pytest.mark.parametrize(
    ("line", "edit", "message"),
    [
        ("fit gdp.csv --column growht", None, "Did you mean 'growth'"),
        ("fit gdp.csv --lags one", None, "--lags one"),
        ("fit absent.csv", None, "There is no file"),
        ("run job.toml", ("chains =", "chians ="), "Did you mean 'chains'"),
        ("run job.toml", ("lags =", "lag ="), "Did you mean 'lags'"),
        ("run job.toml", ("[data]", "[data"), "not valid TOML"),
        ("run job.toml", ("report = false", "format_version = 99"), "upgrade"),
    ],
)
def test_bad_input_exits_with_a_message_and_writes_nothing(folder, command, line, edit, message):
    (folder / "job.toml").write_text(JOB.replace(*edit) if edit else JOB)
    code, printed = command(line)
    assert code == 2 and message in printed and "Traceback" not in printed
    assert sorted(os.listdir()) == ["gdp.csv", "job.toml"]


def test_a_job_survives_signals_and_ends_with_the_draws_of_an_unbroken_run(folder, unbroken):
    def start():
        return subprocess.Popen(
            [sys.executable, "-m", "jaxms", "run", "job.toml"],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    (folder / "job.toml").write_text(SAVING_EVERY_DRAW)
    for number, expected in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        with start() as process:
            lines = (line for line in process.stdout if "checkpoint at iteration" in line and "going on" not in line)
            next(lines), next(lines), next(lines)
            process.send_signal(number)
            assert "Traceback" not in process.communicate()[0] and process.returncode == expected
    (folder / "job.toml").write_text(JOB)
    with start() as process:
        assert "going on from the checkpoint" in process.communicate()[0] and process.returncode == 0
    fit = jaxms.load("out/fit.nc")
    xr.testing.assert_identical(fit.posterior, unbroken.posterior)
    np.testing.assert_array_equal(fit.paths, unbroken.paths)
    np.testing.assert_array_equal(fit.acceptance, unbroken.acceptance)
    record = json.loads((folder / "out" / "run.json").read_text())
    assert (
        len(record["data_sha256"]) == 64 and record["seed"] == 0 and record["devices"] and "jax" in record["versions"]
    )


@contextlib.contextmanager
def file_size_limit(size):
    """Makes real writes fail, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_loses_nothing(folder, command, unbroken, monkeypatch):
    (folder / "job.toml").write_text(SAVING_EVERY_DRAW)
    fail_on_call(monkeypatch, checkpoints.np, "savez", 4, OSError(errno.ENOSPC, "No space left on device"))
    code, printed = command("run job.toml")
    assert code == 4 and "Free some space" in printed
    (folder / "job.toml").write_text(JOB)
    save = jaxms.Fit.save

    def save_with_no_room(fit, path):
        with file_size_limit(20_000):
            save(fit, path)

    with monkeypatch.context() as patch:
        patch.setattr(jaxms.Fit, "save", save_with_no_room)
        assert command("run job.toml")[0] == 4 and os.listdir("out") == ["checkpoint"]
    assert command("run job.toml")[0] == 0
    xr.testing.assert_identical(jaxms.load("out/fit.nc").posterior, unbroken.posterior)


def test_a_batch_job_goes_on_from_its_finished_tiles(folder, command, monkeypatch):
    table = pd.DataFrame({"=a": Y, "b": Y[::-1].to_numpy(), "flat": 1.0, "c": Y.abs()})
    table.to_csv("gdp.csv")
    (folder / "job.toml").write_text(
        'task = "sample_many"' + JOB.replace('column = "growth"', "").split("[options]")[0] + "[options]\ntile = 4"
    )
    with pytest.warns(UserWarning, match="flat"):
        expected = jaxms.sample_many(MODEL, table, tile=4).summary()
        fail_on_call(monkeypatch, checkpoints.np, "savez", 3, OSError(errno.ENOSPC, "No space left on device"))
        assert command("run job.toml")[0] == 4
        code, printed = command("run job.toml")
    assert (
        code == 3 and "with 1 series done" in printed and pd.read_csv("out/failures.csv")["series"].tolist() == ["flat"]
    )
    written = pd.read_csv("out/summary.csv")
    assert written["series"][0] == "'=a" and sorted(os.listdir("out/fits")) == ["0.nc", "1.nc", "3.nc"]
    np.testing.assert_allclose(written["mean"], expected["mean"], rtol=1e-7)


@pytest.mark.slow
def test_sigterm_ends_a_batch_whose_tile_would_never_finish(folder):
    job = 'task = "sample_many"' + JOB.split("[options]")[0] + "[options]\nwarmup = 1_000_000_000"
    (folder / "job.toml").write_text(job)
    with subprocess.Popen(
        [sys.executable, "-m", "jaxms", "run", "job.toml"], stdout=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stdout if "sampling 1 series" in line)
        process.terminate()
        assert process.wait(timeout=300) == 143


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "options", "written"),
    [
        ("simulate", 'length = 20\nindex = { start = "2000Q1", freq = "Q" }', "series.csv"),
        ("calibrate", "length = 20\nreplications = 20", "calibration.png"),
        (
            "recover",
            "length = 30\nreplications = 8\nparams = { intercept = 0, ar = [0.5], variance = [1, 9], transition = "
            "[[0.9, 0.1], [0.2, 0.8]] }",
            "recovery.csv",
        ),
    ],
)
def test_studies_run_as_jobs(folder, command, task, options, written):
    model = JOB.split("[model]")[1].split("[options]")[0] + 'priors.ar = { type = "Normal", mean = 0, sd = 0.3 }'
    (folder / "job.toml").write_text(f'task = "{task}"\nout = "out"\n[model]\n{model}\n[options]\n{options}')
    assert command("run job.toml")[0] == 0 and (folder / "out" / written).exists()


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
        victim, submit, killed = next(iter(client.run(os.getpid).values())), DaskExecutor._submit, []

        def submit_and_kill(self, number, task):
            future = submit(self, number, task)
            if number == 1 and task.args[2] > 100 and not killed:  # with both tiles of a later round in flight
                killed.append(threading.Timer(0.05, os.kill, (victim, signal.SIGKILL)))
                killed[0].start()
            return future

        monkeypatch.setattr(DaskExecutor, "_submit", submit_and_kill)
        (folder / "job.toml").write_text(f'scheduler = "{cluster.scheduler_address}"' + JOB)
        assert command("run job.toml")[0] == 0
        assert killed and victim not in client.run(os.getpid, on_error="ignore").values()
        xr.testing.assert_identical(jaxms.load("out/fit.nc").posterior, unbroken.posterior)
        monkeypatch.setattr(DaskExecutor, "_submit", submit)
        local, remote = (
            jaxms.sample_many(MODEL, [Y, Y.abs()], tile=4, client=where).summary() for where in (None, client)
        )
        pd.testing.assert_frame_equal(local, remote)
        local, remote = (
            jaxms.backtest(MODEL, Y, start=-8, chains=16, tile=8, client=where) for where in (None, client)
        )
        pd.testing.assert_frame_equal(local.predictions, remote.predictions)
