import errno
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from interruptions import fail_on_call

import jaxms
from jaxms.engine import checkpoints, user_code

FORMATS = Path(__file__).parents[1] / "formats"
MODEL, Y = jaxms.SwitchingRegression(switching="intercept"), jaxms.datasets.gnp_growth()[:20]
RUN = {"chains": 2, "draws": 24, "warmup": 4, "tile": 2, "jumps": False}
FILES = ["checkpoint.json", "state.npz", "intercept.npy", "variance.npy", "regime_paths.npy"]

pytestmark = pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")


def sample(folder, **changes):
    return jaxms.sample(MODEL, Y, **RUN | changes, checkpoint=folder)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    sample(folder / "other", seed=1)
    return folder / "own", sample(folder / "own").posterior, folder / "other"


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "cut": lambda path, _: os.truncate(path, path.stat().st_size - 1),
    "emptied": lambda path, _: os.truncate(path, 0),
    "flipped": lambda path, _: flip(path, path.read_bytes().find(b"\x93NUMPY") + 128),  # the first number
    "missing": lambda path, _: path.unlink(),
    "swapped": lambda path, other: shutil.copy(other / path.name, path),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_named_and_nothing_is_written_over(kind, finished, tmp_path):
    for name in FILES[kind == "swapped" :]:
        folder = shutil.copytree(finished[0], tmp_path / f"copy{FILES.index(name)}")
        DAMAGE[kind](folder / name, finished[2])
        before = {path: path.read_bytes() for path in folder.glob("*.np?")}
        with pytest.raises(jaxms.InputError, match=f"{name} is (damaged|missing)"):
            sample(folder)
        assert before == {path: path.read_bytes() for path in folder.glob("*.np?")}


def test_no_changed_byte_of_a_part_changes_what_is_read(tmp_path):
    with checkpoints.Checkpoint(tmp_path, {"kind": "test"}) as checkpoint:
        checkpoint.save("part", {"a": np.arange(3), "b": "text"})
        for place in range(0, (tmp_path / "part.npz").stat().st_size, 3):
            flip(tmp_path / "part.npz", place)
            try:
                read = {key: own.tolist() for key, own in checkpoint.load("part").items()}
                assert read == {"a": [0, 1, 2], "b": "text"}
            except jaxms.InputError as error:
                assert "part.npz is damaged" in str(error)
            flip(tmp_path / "part.npz", place)


def test_a_released_checkpoint_that_was_cut_short_is_refused(tmp_path):
    folder = shutil.copytree(FORMATS / "checkpoint_2", tmp_path / "old")
    os.truncate(folder / "regime_paths.npy", 200)
    with pytest.raises(jaxms.InputError, match=r"regime_paths\.npy is damaged"):
        sample(folder, jumps=None)


@pytest.mark.parametrize("call", range(1, 6))
@pytest.mark.parametrize("owner, name", [(os, "fsync"), (checkpoints, "_draws_checksum")])
def test_an_interrupted_save_is_no_damage(owner, name, call, finished, tmp_path, monkeypatch):
    fail_on_call(monkeypatch, owner, name, call, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        sample(tmp_path, checkpoint_every=0)
    for _ in range(2):
        xr.testing.assert_identical(sample(tmp_path).posterior, finished[1])


def test_a_batch_names_a_swapped_part_and_does_it_again_once_it_is_deleted(tmp_path, caplog):
    def batch():
        return jaxms.sample_many(MODEL, [Y, Y + 1], **RUN, checkpoint=tmp_path).summary()

    right = batch()
    shutil.copy(tmp_path / "series_0.npz", tmp_path / "series_1.npz")
    with pytest.raises(jaxms.InputError, match=r"series_1\.npz is damaged.*delete it"):
        batch()
    (tmp_path / "series_1.npz").unlink()
    assert batch().equals(right) and "series_1.npz is missing" in caplog.text


def test_a_stage_of_another_run_is_refused(tmp_path):
    for seed in (0, 1):
        sample(tmp_path / str(seed), seed=seed, target_ess=1e6, max_draws=48)
    shutil.copytree(tmp_path / "1" / "after_24", tmp_path / "0" / "after_24", dirs_exist_ok=True)
    with pytest.raises(jaxms.InputError, match="after_24 belongs to another run"):
        sample(tmp_path / "0", target_ess=1e6, max_draws=48)


@pytest.mark.parametrize("lacking", ["fcntl.flock", "os.posix_fallocate", "os.fsync"])
def test_a_file_system_may_lack_a_feature(lacking, finished, tmp_path):
    number = errno.ENOLCK if "flock" in lacking else errno.EOPNOTSUPP
    with mock.patch(lacking, side_effect=OSError(number, os.strerror(number))):
        for _ in range(2):
            xr.testing.assert_identical(sample(tmp_path).posterior, finished[1])


CELL = """
import functools, jax, jaxms, numpy as np
SHIFT, TABLE = 0.5, np.arange(2000)
@jax.jit
def helper(x, power=2):
    return np.sum(x**power, axis=0) + SHIFT + TABLE[0]
def make(scale):
    return lambda x: scale * x
class Law:
    scaled = staticmethod(make(3))
    @functools.cached_property
    def value(self):
        return [helper(x) for x in {"a", "b"}]
class Edited(jaxms.SwitchingRegression):
    law = Law
"""


def model_in(cell):
    exec(cell, names := {"__name__": "notebook"})
    return names["Edited"]


@pytest.mark.parametrize(
    "edit", ["0.5>0.6", "2000>2001", "power=2>power=3", "make(3)>make(4)", "+ SHIFT>- SHIFT", "axis=>out=", '"b">"c"']
)
def test_a_checkpoint_knows_an_edit_of_a_users_model_but_not_of_its_comments(edit, tmp_path):
    def claim(cell):
        with checkpoints.Checkpoint(tmp_path, {"kind": "test", "model": {"type": model_in(cell).__name__}}):
            pass

    claim(CELL)
    claim("# moved\n" + CELL.replace("(self):", "(self):\n        'Explained.'"))
    with pytest.raises(jaxms.InputError, match=r"another run.*code of your own model"):
        claim(CELL.replace(*edit.split(">")))
    assert user_code.digest([jaxms.HamiltonAR]) is None
