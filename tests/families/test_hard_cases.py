"""Real posteriors that plain Gibbs sampling crosses too slowly, against independent references."""

import json
import re

import pytest

import jaxms


@pytest.fixture
def hard_cases(data_folder, monkeypatch):
    """The cases and their references lie beside the data."""
    pytest.importorskip("numba")
    monkeypatch.syspath_prepend(data_folder.parent)
    return pytest.importorskip("hard_cases")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["funds", "inflation", "us"])
def test_the_default_run_converges_on_the_reference(name, hard_cases, data_folder):
    reference = json.loads((data_folder.parent / "hard_cases.json").read_text())[name]
    converged, gap = hard_cases.compare(*hard_cases.CASES[name], reference)
    assert converged and gap < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_the_advice_to_raise_the_effort_works(hard_cases):
    y, *settings = hard_cases.CASES["inflation"]
    model = hard_cases.stated(y, *settings)[0]
    starved = jaxms.sample(model, y, effort=0.1).diagnose()
    effort = re.search(r"effort=(\d+)", starved.problems[0])
    assert jaxms.sample(model, y, effort=int(effort[1])).diagnose().converged
