"""The command line with no sampling: its start, its consoles, and the files that it reads and replaces."""

import base64
import io
import os
import re
import signal
import stat
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from unsampled import fit_at

import jaxms
from jaxms import cli
from jaxms.cli import jobs
from jaxms.cli.job_file import as_job
from jaxms.cli.later_files import read_later, read_new
from jaxms.inputs.later import with_future, with_observations
from jaxms.inputs.observations import observe
from jaxms.report import page

VALUES = np.random.default_rng(0).normal(size=12).round(3)
QUARTERS = pd.period_range("1990Q1", periods=12, freq="Q")


def test_help_and_version_import_neither_jax_nor_pandas():
    child = """
import sys, typer
from jaxms import cli
names = list(typer.main.get_command(cli.app).commands)
assert {"fit", "run", "forecast"} <= set(names)
for arguments in [["--version"], ["--help"], *([name, "--help"] for name in names)]:
    sys.argv = ["jaxms", *arguments]
    try:
        cli.main()
    except SystemExit as stop:
        assert stop.code == 0, arguments
assert not {"jax", "pandas"} & set(sys.modules)
"""
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-c", child], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"jaxms {jaxms.__version__}\n")


def test_a_console_that_lacks_a_character_shows_an_escape(tmp_path, monkeypatch):
    fit_at(VALUES, exog=pd.DataFrame({"収益": VALUES[::-1]}), beta=[1.0]).save(tmp_path / "fit.nc")
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "argv", ["jaxms", "table", str(tmp_path)])
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    assert rb"beta[\u53ce\u76ca]" in console.buffer.getvalue()


def test_a_control_character_in_a_name_leaves_a_figure_well_formed():
    figure = plt.figure()
    figure.suptitle("a\x01<b>")
    drawn = ElementTree.fromstring(base64.b64decode(re.sub(".*,", "", page._image(figure))))
    assert "a\N{REPLACEMENT CHARACTER}<b>" in drawn.itertext()


@pytest.mark.parametrize(
    "index",
    [QUARTERS, QUARTERS.astype(str), QUARTERS.to_timestamp().tz_localize("CET"), range(1990, 2002), range(12)],
    ids=["periods", "text", "zoned", "years", "undated"],
)
def test_only_the_rows_after_the_sample_are_taken_from_a_file(index, tmp_path):
    table = pd.DataFrame({"y": VALUES, "rate": VALUES[::-1], "size": ["big", "small", "small"] * 4}, index)
    dated = table.index[0] != 0
    table.rename_axis("date").to_csv(file := str(tmp_path / "data.csv"), index=dated)
    whole, data = (observe(rows["y"], rows[["size", "rate"]]) for rows in (table, table.iloc[:9]))
    updated = with_observations(data, **read_new(fit_at(data).run, file, None, {}, None)[None])[0]
    assert updated.index.tolist() == table.index.tolist()
    np.testing.assert_array_equal(np.c_[updated.y, updated.exog], np.c_[whole.y, whole.exog])
    if dated:
        future = with_future(data, 2, None, **read_later(data, file, None, {}))[0]
        np.testing.assert_array_equal(future.exog, whole.exog[:11])


def test_overwriting_results_keeps_modes_and_links_and_removes_the_stale(tmp_path):
    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere.csv"
    out.mkdir()
    for path in (out / "run.json", out / "summary.csv", elsewhere):
        path.write_text("old")
        path.chmod(0o640)
    (out / "series.csv").symlink_to(elsewhere)
    options = {"length": 12, "params": {"intercept": 0, "variance": 1}}
    model = {"type": "SwitchingRegression", "regimes": 1}
    job = as_job({"task": "simulate", "out": str(out), "model": model, "options": options})
    jobs.execute(job, overwrite=True, progress=False)
    assert sorted(os.listdir(out)) == ["run.json", "series.csv"] and len(pd.read_csv(elsewhere)) == 12
    assert [stat.S_IMODE(path.stat().st_mode) for path in (out / "run.json", elsewhere)] == [0o640] * 2
    assert "simulate" in (out / "run.json").read_text()
