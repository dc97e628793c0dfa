import re
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxms
from jaxms.cli.job_file import as_job

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), flags=re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.name,
            marks=pytest.mark.slow if (page.stem not in ("data", "files", "api", "statsmodels")) else (),
        )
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
