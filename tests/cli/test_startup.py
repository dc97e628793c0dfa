"""What the command does to answer sooner."""

import subprocess
import sys

import pytest
from compilations import compilations

import jaxms
from jaxms.analysis.findings import Findings
from jaxms.report.page import computations
from jaxms.report.preparation import prepare_report

Y = jaxms.datasets.gnp_growth()
SHORT_RUN = {"chains": 8, "draws": 50, "warmup": 20, "jumps": False}


@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (jaxms.SwitchingRegression(lags=(1, 3)), Y),
        pytest.param(jaxms.SwitchingRegression(3, errors="student"), Y.mask(Y > 2.5), marks=pytest.mark.slow),
        pytest.param(jaxms.HamiltonAR(lags=2), Y, marks=pytest.mark.slow),
        pytest.param(jaxms.SwitchingGARCH(), Y, marks=pytest.mark.slow),
    ],
)
def test_a_prepared_report_compiles_nothing_more(model, y, monkeypatch):
    monkeypatch.setenv("JAXMS_CACHE", "0")
    run = jaxms.sample(model, y, **SHORT_RUN).run
    with compilations() as ahead:
        prepare_report(run.problem)
    with compilations() as afterwards:
        for compute in computations(Findings(run)):
            compute()
    assert ahead and not afterwards


def test_the_command_loads_dask_only_for_a_scheduler(tmp_path):
    pytest.importorskip("distributed")
    Y.to_csv(tmp_path / "gnp.csv")
    job = 'out = "out"\nreport = false\n[data]\nfile = "gnp.csv"\n[model]\ntype = "SwitchingRegression"\n[options]\n'
    job += "chains = 8\ndraws = 20\nwarmup = 0\njumps = false\n"
    script = (
        "import atexit, sys; from jaxms import cli;"
        "atexit.register(lambda: print('loaded:', sys.modules.get('distributed') is not None)); cli.main()"
    )

    def outcome(text):
        (tmp_path / "job.toml").write_text(text)
        line = [sys.executable, "-c", script, "run", "job.toml", "--overwrite"]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)

    assert "loaded: False" in outcome(job).stdout and (tmp_path / "out" / "fit.nc").exists()
    import distributed

    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as own:
        remote = outcome(f'scheduler = "{own.scheduler_address}"\n{job}')
    assert "loaded: True" in remote.stdout and "the results are in" in remote.stdout, remote.stderr
