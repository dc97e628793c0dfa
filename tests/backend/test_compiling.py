"""Programs are kept on disk. A stale one would be a silent wrong answer."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from compilations import compilations

import jaxms
from jaxms.backend import compiling, fingerprint, program_store
from jaxms.backend.compiling import compiled
from jaxms.backend.reductions import total

X = np.arange(6, dtype=np.float32).reshape(2, 3)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMS_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_slots", type(compiling._slots)())
    return tmp_path / "programs"


def afresh(function, *args, **static):
    """The result in a process that has nothing in memory, and the steps that it took to get the program."""
    compiling._slots.clear()
    with compilations() as seen:
        return np.asarray(compiled(function, **static)(*args)), seen


def test_a_stored_program_is_neither_traced_nor_compiled(folder):
    assert afresh(total, X)[1]
    result, seen = afresh(total, X)
    assert result.tolist() == [3, 5, 7] and not seen
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_a_stored_program_that_calls_lapack_runs_in_a_new_process(folder):
    code = (
        "import numpy; from jaxms.backend.compiling import compiled; from jaxms.numerics.linalg import cholesky; "
        "assert compiled(cholesky)(4 * numpy.eye(6))[0, 0] == 2"
    )
    for _ in range(2):
        subprocess.run([sys.executable, "-c", code], check=True)
    assert any(folder.iterdir())


def test_options_shapes_and_precision_each_get_their_own_program(folder):
    afresh(total, X)
    assert afresh(total, X, axis=1)[0].tolist() == [3, 12]
    assert afresh(total, X[:, :2])[0].tolist() == [3, 5]
    assert afresh(total, X.astype(float))[0].dtype == np.float32
    with jax.enable_x64(True):
        assert afresh(total, X.astype(float))[0].dtype == np.float64


def test_another_processor_does_not_get_this_ones_program(folder, monkeypatch):
    afresh(total, X)
    monkeypatch.setattr(fingerprint, "_processor", lambda: "another")
    assert afresh(total, X)[1]


def test_a_users_code_cannot_go_stale_even_through_a_global(folder, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_code.py").write_text("FACTOR = 2\ndef scaled(x):\n    return FACTOR * x\n")
    own = importlib.import_module("own_code")
    assert afresh(own.scaled, X)[0][0, 1] == 2
    assert not any("backend_compile" in step for step in afresh(own.scaled, X)[1])
    own.FACTOR = 3
    assert afresh(own.scaled, X)[0][0, 1] == 3


def test_a_change_to_jaxms_itself_retires_its_programs(tmp_path):
    shutil.copytree(Path(jaxms.__file__).parent, tmp_path / "jaxms")
    script = (
        "import numpy as np; from jaxms.backend import compiling, reductions;"
        "print(compiling.compiled(reductions.total)(np.array([2, 3])))"
    )
    environment = os.environ | {"JAXMS_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}

    def run():
        return subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path, text=True)

    assert run() == "5\n"
    source = tmp_path / "jaxms" / "backend" / "reductions.py"
    source.write_text(source.read_text().replace("_fold(jnp.add,", "_fold(jnp.multiply,"))
    assert run() == "6\n"


def test_a_damaged_or_misplaced_file_is_compiled_again(folder):
    afresh(total, X)
    (first,) = folder.iterdir()
    afresh(total, X, axis=1)
    (second,) = set(folder.iterdir()) - {first}
    for content in (second.read_bytes(), first.read_bytes()[:-9], b""):
        first.write_bytes(content)
        result, seen = afresh(total, X)
        assert result.tolist() == [3, 5, 7] and seen


def test_a_cache_that_is_off_unwritable_or_shared_only_costs_time(folder, tmp_path, monkeypatch):
    folder.mkdir()
    folder.chmod(0o777)
    assert afresh(total, X)[0].sum() == 15 and not list(folder.iterdir())
    folder.chmod(0o700)
    with monkeypatch.context() as patch:
        patch.setenv("JAXMS_CACHE", "0")
        assert afresh(total, X)[0].sum() == 15 and not list(folder.iterdir())
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXMS_CACHE_DIR", str(tmp_path / "file"))
    assert afresh(total, X)[0].sum() == 15


def test_disk_and_memory_are_bounded_and_the_cache_can_be_cleared(folder, monkeypatch):
    afresh(total, X)
    monkeypatch.setattr(program_store, "MOST_BYTES", 2.5 * next(folder.iterdir()).stat().st_size)
    monkeypatch.setattr(compiling, "MOST_IN_MEMORY", 3)
    for columns in range(4, 9):
        compiled(total)(np.ones((2, columns), np.float32))
    assert len(compiling._slots) == 3
    assert jaxms.clear_cache() == 2 and not list(folder.iterdir())


def test_a_program_from_jaxs_own_cache_is_not_stored_without_its_code(tmp_path):
    script = (
        "import jaxms, numpy as np; from jaxms.backend import compiling, reductions\n"
        "for clear in (False, True, False):\n"
        "    clear and jaxms.clear_cache(); compiling._slots.clear()\n"
        "    assert compiling.compiled(reductions.total)(np.array([2.0, 3.0])) == 5"
    )
    folders = {"JAXMS_CACHE_DIR": str(tmp_path / "own"), "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    environment = os.environ | folders | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


def test_a_large_constant_of_a_users_code_cannot_go_stale(folder):
    def scaled_by(table):
        return lambda x: jax.jit(lambda x: x[0, 1] * table)(x)

    for value in (2, 3):
        assert (afresh(scaled_by(np.arange(9000, dtype=np.float32) * value), X)[0][-1]) == 8999 * value
    assert not any("backend_compile" in step for step in afresh(scaled_by(np.arange(9000, dtype=np.float32) * 2), X)[1])


def test_a_failed_allocation_is_one_kind_of_error_on_any_call():
    def launch():
        raise ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.")

    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        compiling.Program(launch, (), 0)()
