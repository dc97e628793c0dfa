"""Tables and figures for a paper, from fits whose draws are made up."""

import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from unsampled import fit_of

import jaxms
from jaxms.cli import app
from jaxms.report.chain_plots import smooth_density

pytestmark = pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
rng = np.random.default_rng(0)
GROWTH, DRAWS = jaxms.datasets.gnp_growth(), 4000
HOSTILE = [r"\input{x}", "R&D 5% #1", "$a_b^c~$", "[x]", "*y", "<|>", "a--b", "two\n\nlines", '"q" !`', "}{", "Zürich"]


def regression(regimes):
    stays = rng.beta(80, 20, (DRAWS, regimes)) if regimes > 1 else np.ones((DRAWS, 1))
    scores = rng.permutation(stats.norm.ppf((np.arange(DRAWS) + 0.5) / DRAWS))
    draws = {
        "intercept": [-0.5, 1.25][-regimes:] + 0.02 * scores[:, None],
        "variance": 100 + 2 * scores,
        "transition": np.where(np.eye(regimes), stays[..., None], 1 - stays[..., None]),
    }
    return fit_of(jaxms.SwitchingRegression(regimes, switching="intercept"), draws, GROWTH)


@pytest.fixture(scope="module")
def fits():
    return {"one & only": regression(1), "two": regression(2)}


def test_fits_stand_side_by_side_with_each_sd_under_its_mean(fits):
    table = jaxms.results_table(fits)
    named = [label for label in table.index if label]
    assert named == [
        *("intercept[0]", "intercept[1]", "variance", "transition[0, 0]", "transition[1, 1]"),
        *("Observations", "Converged"),
    ]
    assert table.to_numpy()[:6].tolist() == [
        *(["1.250", "-0.500"], ["(0.020)", "(0.020)"]),
        *(["", "1.250"], ["", "(0.020)"]),
        *(["100.0", "100.0"], ["(2.0)", "(2.0)"]),
    ]
    assert table.iloc[7, 0] == "", "what the model fixes has no spread"
    assert table.loc["Observations"].tolist() == ["135", "135"]
    chosen = jaxms.results_table([fits["two"]], "variance", spread="interval", prob=0.95, decimals=0)
    assert chosen["(1)"].tolist()[:2] == ["100", "[96, 104]"]


@pytest.mark.parametrize(
    ("options", "message"), [({"parameters": "varience"}, "Did you mean 'variance'"), ({"spread": "se"}, "'interval'")]
)
def test_a_table_that_cannot_be_made_is_explained(fits, options, message):
    with pytest.raises(jaxms.InputError, match=message):
        jaxms.results_table(fits, **options)


def test_numbers_are_mathematics_and_names_are_escaped():
    table = pd.DataFrame({"a_b": [-1.5, 2e-9, np.nan], "n": [1, 2, 3]}, pd.Index(["[x]", "5%", "-1"], name="#"))
    assert jaxms.to_latex(table).splitlines()[2:7] == [
        r"\# & a\_b & n \\",
        r"\midrule",
        r"{[}x{]} & $-1.500$ & $1$ \\",
        r"5\% & $2.000\times10^{-9}$ & $2$ \\",
        r"-1 &  & $3$ \\",
    ]


def test_a_spread_that_is_only_rounding_brings_no_digits():
    assert r"0 & $0.002500$ & $0.000$ \\" in jaxms.to_latex(pd.DataFrame({"mean": [0.0025 + 4e-17], "sd": [4e-17]}))


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
def test_the_tables_compile_and_names_print_as_they_are(fits, tmp_path):
    hostile = pd.DataFrame({"text": HOSTILE, "mean": -1.0}, pd.MultiIndex.from_arrays([HOSTILE, HOSTILE]))
    tables = [hostile, jaxms.results_table(fits), fits["two"].spells(), fits["two"].summary().iloc[:, :4]]
    body = "\n\n".join(map(jaxms.to_latex, tables))
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}\ttfamily {body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert all(name in text for name in (r"\input{x}", "R&D 5% #1", "[x]", "a--b", "one & only"))


def test_the_ending_of_out_chooses_the_format(fits, tmp_path):
    def command(*words):
        return app(list(map(str, words)), standalone_mode=False)

    fits["two"].save(saved := tmp_path / "fit.nc")
    starts = {"t.tex": r"\begin{tabular}", "t.TSV": "parameter\tmean", "t.csv": "parameter,mean", "t": "parameter,mean"}
    for name, start in starts.items():
        command("table", saved, "--out", tmp_path / name)
        assert (tmp_path / name).read_text().startswith(start)
    command("results-table", saved, saved, "--heading", "A", "--heading", "B_", "--out", tmp_path / "both.tex")
    assert r" & A & B\_ \\" in (tmp_path / "both.tex").read_text()
    for verb in ("table", "forecast", "compare", "results-table"):
        with pytest.raises(jaxms.InputError, match=r"\.csv, \.tsv or \.tex"):
            command(verb, saved, "--out", tmp_path / "t.xlsx")
    assert not (tmp_path / "t.xlsx").exists()


@pytest.mark.parametrize("law", [stats.norm(-3, 10), stats.invgamma(2, scale=5), stats.beta(8, 2)], ids=range(3))
def test_a_priors_curve_is_its_density(law):
    points = law.ppf(np.linspace(0.1, 0.9, 9))
    np.testing.assert_allclose(smooth_density(law.rvs(4000, rng), points), law.pdf(points), rtol=0.15)


def test_a_symmetric_matrix_is_plotted_once_and_a_large_var_gets_room():
    y = pd.DataFrame(rng.normal(size=(30, 7)), columns=[f"a long name for series number {n}" for n in range(7)])
    draws = {
        "mean": np.zeros((64, 7)),
        "ar": np.zeros((64, 1, 7, 7)),
        "covariance": stats.wishart(20, np.eye(7)).rvs(128, rng).reshape(64, 2, 7, 7),
        "transition": np.full((64, 2, 2), 0.5),
    }
    plot = fit_of(jaxms.SwitchingVAR(switching="covariance"), draws, y).plot
    assert len(plot.trace("covariance").axes) == 2 * 28
    for figure, count in ((plot.impulse_responses(2), 49), (plot.impulse_responses(2, shocks=y.columns[0]), 7)):
        inches = np.array([axis.get_position().size * figure.get_size_inches() for axis in figure.axes])
        assert len(inches) == count and inches.min() > 1.2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regimes", "forecast", "residuals"])
def test_figures_against_time_show_some_of_many_series(name):
    y = pd.DataFrame(rng.poisson(np.arange(5, 18), (30, 13)), columns=list("abcdefghijklm"))
    draws = {"rate": np.tile(y.mean(), (64, 1, 1)), "transition": np.ones((64, 1, 1))}
    plot = getattr(fit_of(jaxms.SwitchingPoisson(1), draws, y).plot, name)
    for options, shown in (({}, "abcdef"), ({"columns": ["m", "b"]}, "mb"), ({"columns": "c"}, "c")):
        assert [label for axis in plot(**options).axes if (label := axis.get_ylabel()) in y] == list(shown)
    with pytest.raises(jaxms.InputError, match="columns='z'"):
        plot(columns="z")


def test_predictive_draws_follow_their_own_parameters_and_arviz_plots_them():
    levels = 100.0 * np.arange(64)
    draws = {"intercept": levels[:, None], "variance": np.ones(64), "transition": np.ones((64, 1, 1))}
    fit = fit_of(jaxms.SwitchingRegression(1, switching="intercept"), draws, GROWTH)
    data = fit.to_arviz(predictive=4)
    series = data.posterior_predictive["y"]
    own = data.posterior["intercept"].sel(draw=series["draw"], regime=0)
    assert series.sizes["draw"] == 4 and abs(series.mean("time") - own).max() < 5 / np.sqrt(len(GROWTH))
    assert series["time"].equals(data.observed_data["time"])
    with warnings.catch_warnings(action="ignore"):  # ArviZ's own
        import arviz

        assert (arviz.plot_ppc if arviz.__version__.startswith("0.") else arviz.plot_ppc_dist)(data) is not None


@pytest.mark.slow
def test_a_report_is_green_only_without_cautions(tmp_path):
    model = jaxms.BusinessCycle()
    runs = {"good": (GROWTH, {}), "cautious": (GROWTH.to_numpy(), {}), "": (GROWTH, {"draws": 5})}
    for shade, (y, options) in runs.items():
        jaxms.sample(model, y, **options).report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert re.search('<section class="verdict ?(.*?)"', page)[1] == shade and "(s)" not in page
