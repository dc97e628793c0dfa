"""The command compiles a report's programs before there are any draws."""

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
