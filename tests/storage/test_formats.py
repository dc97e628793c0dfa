from pathlib import Path

import numpy as np
import pytest

import jaxms
from jaxms.cli.job_file import as_job, read_toml
from jaxms.inputs.later import with_future

ROOT = Path(__file__).parents[2]
FORMATS = ROOT / "tests" / "formats"


def test_a_fit_of_format_1_opens_whole():
    with pytest.warns(jaxms.ConvergenceWarning, match="chains disagree"):
        fit = jaxms.load(FORMATS / "fit_1.nc")
    assert fit.model.transitions.seasons.groups == {"cold": (1, 4), "warm": (2, 3)} and fit.model.errors == "student"
    assert fit.posterior["transition"].dims[2:] == ("season", "from_regime", "to_regime")
    assert fit.posterior["gap"].to_numpy().tolist() == ["1953Q1"] and fit.posterior["covariate"].item() == "trend"
    assert str(fit.y.index[-1]) == "1956Q1" and fit.y.iloc[0] == pytest.approx(2.59316421)
    assert (fit.paths.sel(time="1954Q1") == 0).all() and np.isfinite(fit.summary()["mean"]).all()


def test_a_fit_of_format_2_opens_whole():
    fit = jaxms.load(FORMATS / "fit_2.nc")
    assert str(fit.y.index[-1]) == "2020-12-24 00:00:00-05:00" and fit.y.tolist() == [1, 3, 2, 5, 4, 6]
    data = with_future(fit.run.problem.data, 1, None, exog=["wet"])[0]
    assert str(data.index[-1]) == "2020-12-28 00:00:00-05:00"  # the calendar's holiday is skipped
    assert data.exog_names == ("weather_wet",) and data.exog[-1] == 1 and (fit.posterior["beta"] == 2).all()


def test_a_fit_of_format_3_opens_whole():
    with pytest.warns(jaxms.ConvergenceWarning, match="chains disagree"):
        fit = jaxms.load(FORMATS / "fit_3.nc")
    assert fit.model.errors == "outliers" and fit.run.workload.jumps == 2
    assert fit.posterior["intercept"][0, 0].to_numpy() == pytest.approx([-0.35125194, 1.40630218])
    assert fit.diagnose().groups["log_evidence_ratio"].tolist() == pytest.approx(
        [-0.0065, -0.0111, 0.0016, 0.0066], abs=1e-4
    )


def test_a_job_file_of_format_1_opens_whole():
    job = as_job(read_toml(FORMATS / "job_1.toml"))
    priors = {"mean": jaxms.Shifts(jaxms.Normal(0, 5), jaxms.Normal(0.5, 5))}
    assert job.model == jaxms.HamiltonAR(
        lags=(1, 4), priors=priors, transitions=jaxms.Markov(fixed=[[None, 0.25], [None, None]])
    )
    assert (job.task, job.out, job.options) == ("sample", FORMATS / "results", {"chains": 8, "seed": 3})
