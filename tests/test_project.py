"""The manual's examples, the stored formats, and the layering of the package."""

import ast
import re
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxms
from jaxms.cli.job_file import as_job, read_toml

ROOT = Path(__file__).parents[1]
FORMATS = ROOT / "tests" / "formats"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = (
    "errors datasets numerics hmm inputs parameters transitions models engine analysis io report fit "
    "sampling studies cli"
)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), flags=re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem not in ("data", "api", "statsmodels")))
        for page in PAGES
        if blocks(page, "python")
    ],
)
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")
    assert capsys.readouterr().out or list(tmp_path.iterdir())


def test_the_manual_is_complete_and_its_links_and_job_file_work():
    api = (ROOT / "docs" / "api.md").read_text()
    for name in [*jaxms.__all__, *(name for name in vars(jaxms.Fit) if not name.startswith("_"))]:
        assert re.search(rf"`{name}\b", api), name
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), link
    assert as_job(tomllib.loads(blocks(ROOT / "docs" / "formats.md", "toml")[0])).model.lags == 4


def test_each_part_imports_only_from_those_before_it():
    layers = LAYERS.split()
    for path in (ROOT / "src" / "jaxms").rglob("*.py"):
        own = path.relative_to(ROOT / "src" / "jaxms").parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text()).body if own in layers else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxms."):
                assert layers.index(node.module.split(".")[1]) <= layers.index(own), (
                    f"{path.name} imports {node.module}"
                )


def test_a_fit_of_format_1_opens_whole():
    fit = jaxms.load(FORMATS / "fit_1.nc")
    assert fit.model.transitions.seasons.groups == {"cold": (1, 4), "warm": (2, 3)} and fit.model.errors == "student"
    assert fit.posterior["transition"].dims[2:] == ("season", "from_regime", "to_regime")
    assert fit.posterior["gap"].to_numpy().tolist() == ["1953Q1"] and fit.posterior["covariate"].item() == "trend"
    assert str(fit.y.index[-1]) == "1956Q1" and fit.y.iloc[0] == pytest.approx(2.59316421)
    assert (fit.paths.sel(time="1954Q1") == 0).all() and np.isfinite(fit.summary()["mean"]).all()


def test_a_job_file_of_format_1_opens_whole():
    job = as_job(read_toml(FORMATS / "job_1.toml"))
    priors = {"mean": jaxms.Shifts(jaxms.Normal(0, 5), jaxms.Normal(0.5, 5))}
    assert job.model == jaxms.HamiltonAR(
        lags=(1, 4), priors=priors, transitions=jaxms.Markov(fixed=[[None, 0.25], [None, None]])
    )
    assert (job.task, job.out, job.options) == ("sample", FORMATS / "results", {"chains": 8, "seed": 3})


@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_checkpoints_of_format_1_go_on(tmp_path):
    """The first was interrupted after 16 sweeps, and the second holds a finished batch."""
    model, y = jaxms.SwitchingRegression(switching="intercept"), jaxms.datasets.gnp_growth()[:20]
    options = {"chains": 2, "draws": 24, "warmup": 4, "tile": 2, "jumps": False}
    for name in ("checkpoint_1", "batch_checkpoint_1"):
        shutil.copytree(FORMATS / name, tmp_path / name)
    resumed = jaxms.sample(model, y, **options, checkpoint=tmp_path / "checkpoint_1").posterior["intercept"]
    np.testing.assert_array_equal(resumed[:, :12], np.load(FORMATS / "checkpoint_1" / "intercept.npy")[:, :12])
    np.testing.assert_allclose(resumed, jaxms.sample(model, y, **options).posterior["intercept"], rtol=1e-6)
    fits = jaxms.sample_many(model, [y], **options, checkpoint=tmp_path / "batch_checkpoint_1")
    np.testing.assert_allclose(fits[0].posterior["intercept"], resumed, rtol=1e-6)
