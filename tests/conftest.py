import os
import sys
import tempfile
from pathlib import Path

import pytest

# Workers and subprocesses compile the same few programs, so they share a cache that lasts for one run of the tests.
if "JAXMS_CACHE_DIR" not in os.environ:
    _programs = tempfile.TemporaryDirectory(prefix="jaxms-tests-")
    os.environ["JAXMS_CACHE_DIR"] = _programs.name
os.environ.setdefault("MPLBACKEND", "agg")


def _outside_folder(variable, default):
    folder = Path(os.environ.get(variable, Path(__file__).parents[2] / "shared" / default))
    if not folder.is_dir():
        pytest.skip(f"needs published data that are not bundled: set {variable} to their folder")
    return folder


@pytest.fixture(scope="session")
def data_folder():
    return _outside_folder("JAXMS_DATA", "data")


@pytest.fixture(scope="session")
def files_folder():
    return _outside_folder("JAXMS_FILES", "files")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def gpu_forms(monkeypatch):
    monkeypatch.setenv("JAXMS_GPU_FORMS", "1")


@pytest.fixture(autouse=True)
def _no_figure_outlives_its_test():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
