"""Regimes with names."""

import base64
import re

import numpy as np
import pandas as pd
import pytest
from analysis.pinned import CASES

import jaxms

NAMES = ["calm <b>", "$tormy$"]
CASE = CASES["covariates, logistic, known regime"]


@pytest.fixture(scope="module")
def plain():
    return CASE.fit(np.arange(CASE.dates) % 2)


@pytest.fixture(scope="module")
def named(plain, tmp_path_factory):
    path = tmp_path_factory.mktemp("names") / "fit.nc"
    plain.name_regimes(dict(enumerate(NAMES))).save(path)
    return jaxms.load(path)


def test_tables_use_the_names_and_keep_their_figures(plain, named):
    for table in (
        lambda fit: fit.regime_probabilities(),
        lambda fit: fit.regime_summary(),
        lambda fit: fit.durations().T,
        lambda fit: fit.forecast(2, **CASE.later, draws=50).regime_probabilities(),
        lambda fit: fit.update(CASE.new, **CASE.later).regime_probabilities,
    ):
        pd.testing.assert_frame_equal(table(named), table(plain).set_axis(pd.Index(NAMES, name="regime"), axis=1))
    assert named.most_likely_path().tolist() == [NAMES[regime] for regime in plain.most_likely_path()]
    assert set(named.spells()["regime"]) <= set(NAMES) and f"variance[{NAMES[1]}]" in named.summary().index
    assert named.standard_deviations().index.unique("regime").tolist() == NAMES
    chronology = np.arange(CASE.dates) % 2
    assert named.scores(chronology, NAMES[1]).equals(plain.scores(chronology, 1))
    for wrong in (["one"], ["same", "same"], "ab", {0: "a", 2: "b"}):
        with pytest.raises(jaxms.InputError, match="2 different names"):
            plain.name_regimes(wrong)


def test_the_regimes_side_by_side(plain):
    table, weights = plain.regime_summary(), plain.regime_probabilities()[1]
    assert table.loc["mean of a", 1] == pytest.approx(np.average(CASE.y[1:], weights=weights))
    np.testing.assert_allclose(table.loc["variance"], CASE.params["variance"])


def test_the_plot_shows_names_and_a_chronology_that_covers_some_dates(named):
    chronology = pd.Series([1, 1, 0], CASE.y.index[2:5], name="official")
    figure = named.plot.regimes(chronology=chronology)
    assert [text.get_text() for text in figure.legends[0].texts] == [NAMES[0], "official"]
    assert named.plot.durations().axes[0].get_legend().texts[1].get_text() == r"\$tormy\$"
    with pytest.raises(jaxms.InputError, match="chronology is not 0 or 1"):
        named.plot.regimes(chronology=2 * chronology)


@pytest.mark.slow
def test_the_report_leads_with_the_regimes_and_folds_long_tables(tmp_path):
    y = jaxms.datasets.macro()[["tbill_rate", "unemployment"]].diff().dropna()
    model = jaxms.SwitchingVAR(form="intercept", regime_names=NAMES)
    jaxms.sample(model, y, chains=16, draws=200).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("verdict") < page.index("<h2>Regimes") < page.index("length of a spell") < page.index("<h2>Param")
    assert "<details><summary>The table of parameters" in page and "calm &lt;b&gt;" in page and "<b>" not in page
    assert "$tormy$" in base64.b64decode(re.search(r'base64,([^"]+)', page)[1]).decode()
