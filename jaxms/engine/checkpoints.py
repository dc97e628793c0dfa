"""A folder from which an interrupted run goes on. The format is described in docs/reference/formats.md."""

import json
import math
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxms import files
from jaxms.engine import user_code
from jaxms.engine.reporting import log
from jaxms.engine.results import ArrayLayout
from jaxms.errors import InputError
from jaxms.files import replacing, size_text
from jaxms.spec import Spec

FORMAT_VERSION = 3
UPGRADE_NOTE = (
    "The checkpoint was written by an older jaxms. Its finished draws are kept, and the rest follow from them with "
    "this version's random stream."
)
_RECORD, _LOCK = "checkpoint.json", ".lock"
_STATE = "state"  # the part whose array "sweeps" says how far the streamed draws are valid
_CHECKSUM, _STREAMED = "checksum", "checksum of "


class OtherRunError(InputError):
    """The folder holds a checkpoint that this run cannot use: of another model, data or settings, or damaged."""


class Checkpoint:
    """A context manager that claims the folder for one run, whose `identity` is plain data.

    An identity with no "kind" is that of a stage of the run in the folder above.
    """

    def __init__(self, folder: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        self.folder, self._identity = Path(folder), json.loads(json.dumps(identity))
        self._lock = filelock.FileLock(self.folder / _LOCK, blocking=False)
        self._mapped: dict[str, np.memmap] = {}
        self._sums: dict[str, tuple[int, int]] = {}  # for each streamed array, a number of draws and their CRC-32

    def __enter__(self) -> "Checkpoint":
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"checkpoint={str(self.folder)!r} is a file: give a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is using the checkpoint in {self.folder}: wait for it, or give another folder."
            ) from None
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in files.UNSUPPORTED:
                raise
            if "kind" in self._identity:
                log.warning("The file system of %s has no locks, so see that no second run uses it.", self.folder)
        try:
            self._claim()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _claim(self) -> None:
        own = {**self._identity, "code": user_code.digest(list(_classes(self._identity))), "python": user_code.PYTHON}
        if "kind" not in own:
            own["stage"] = [self.folder.name, _read_record(self.folder.parent)["run"]]
        stored: dict[str, Any] = {}
        if (self.folder / _RECORD).exists():
            stored = _read_record(self.folder)
            self._compare(stored, own)
            files.remove_scratch(self.folder)
        elif any(not entry.name.startswith(".") for entry in self.folder.iterdir()):
            raise InputError(
                f"{self.folder} holds other files and no checkpoint ({_RECORD} is missing): give a new or empty folder."
            )
        present = sorted(path.stem for path in self.folder.glob("*.npz"))
        for name in set(stored.get("parts", ())).difference(present):
            if name == _STATE:
                raise _damaged(self._path(name))
            log.warning("%s is missing, so that part of the work is done again.", self._path(name))
        older = stored and stored["format_version"] < FORMAT_VERSION  # its arrays are upgraded as they are read
        if older:
            log.warning(UPGRADE_NOTE)
        self._record = {
            **own,
            "run": stored.get("run", _sum_of(own)),
            "parts": present,
            "unchecked": present if older else stored.get("unchecked", []),
            "format_version": FORMAT_VERSION,
        }
        if self._record != stored:
            self._write_record()

    def _compare(self, stored: dict[str, Any], own: dict[str, Any]) -> None:
        # Format 1 recorded what the default came to, and until format 2 the default of a batch was False.
        is_batch = own.get("kind") in ("sample_many", "recover", "calibrate")
        was_the_default = stored["format_version"] <= (2 if is_batch else 1)
        if was_the_default and own.get("settings", {}).get("jumps", False) is None:
            stored.get("settings", {})["jumps"] = None
        found = [text for key in self._identity for text in differences(key, stored.get(key), own[key])]
        if stored.get("stage", own.get("stage")) != own.get("stage"):
            found.append("the run that it is a stage of")
        if stored.get("code", own["code"]) != own["code"]:
            if stored["python"] == own["python"]:
                found.append("the code of your own model, or a value that it reads")
            else:
                log.warning("The checkpoint is from another Python, so any edit of your own model goes unnoticed.")
        if found:
            raise OtherRunError(
                f"The checkpoint in {self.folder} belongs to another run, which differs in: {', '.join(found)}. "
                "Restore those, or give another folder; nothing was changed."
            )

    def _write_record(self) -> None:
        with replacing(self.folder / _RECORD) as scratch:
            scratch.write_text(json.dumps({**self._record, _CHECKSUM: _sum_of(self._record)}, indent=1))

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def _checksum(self, name: str, arrays: Mapping[str, np.ndarray]) -> int:
        """It covers the run and the part's name, so a file from another place does not pass."""
        return files.checksum(sorted(arrays.items()), f"{self._record['run']} {name}")

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        if not (path := self._path(name)).exists():
            return None
        with path.open("rb") as file:
            try:
                with np.load(file, allow_pickle=False) as stored:
                    arrays = dict(stored)
                if _CHECKSUM in arrays:
                    whole = arrays.pop(_CHECKSUM) == self._checksum(name, arrays)
                else:
                    whole = name in self._record["unchecked"] and zipfile.ZipFile(file).testzip() is None
            except MemoryError:
                raise
            except Exception:  # a changed byte can raise almost anything
                whole = False
        if not whole:
            raise _damaged(path, alone=name != _STATE)
        for key in [key for key in arrays if key.startswith(_STREAMED)]:
            self._sums[key.removeprefix(_STREAMED)] = tuple(arrays.pop(key).tolist())
        return arrays

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        """The streamed draws reach the disk first and the record last, so no file speaks of what could be lost."""
        arrays = {key: np.asarray(value) for key, value in arrays.items()}
        for key, array in self._mapped.items() if name == _STATE else ():
            array.flush()
            count = self._layout.filled(key, int(arrays["sweeps"]))
            self._sums[key] = count, _draws_checksum(array, count, *self._sums.get(key, (0, 0)))
            arrays[_STREAMED + key] = np.array(self._sums[key])
        arrays[_CHECKSUM] = self._checksum(name, arrays)
        with replacing(self._path(name)) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
        if name not in self._record["parts"]:
            self._record["parts"].append(name)
            self._write_record()

    def stream(self, layout: ArrayLayout, *, resume: bool) -> dict[str, np.ndarray]:
        """Arrays that live on disk. Space is reserved now, since a mapped write to a full disk is fatal."""
        paths = {name: self.folder / f"{name.replace(' ', '_')}.npy" for name in layout}
        if not resume:
            for path in paths.values():
                path.unlink(missing_ok=True)
            needed, free = layout_bytes(layout), shutil.disk_usage(self.folder).free
            if needed > free:
                raise InputError(
                    f"The draws need {size_text(needed)}, but the disk of {self.folder} has {size_text(free)} free. "
                    "Free some space, or keep fewer draws or chains; thin= gives longer chains in the same space."
                )
        self._layout = layout
        for name, (shape, dtype) in layout.items():
            if resume and not _is_whole(paths[name], shape, dtype, *self._sums.get(name, (0, 0))):
                raise _damaged(paths[name])
            self._mapped[name] = np.lib.format.open_memmap(paths[name], "r+" if resume else "w+", dtype, shape)
            if not resume:
                files.reserve(paths[name], self._mapped[name].offset)
        return dict(self._mapped)


def _damaged(path: Path, *, alone: bool = False) -> OtherRunError:
    remedy = "it, and that part of the work is done again" if alone else f"{path.parent} to start again"
    return OtherRunError(
        f"{path} is damaged or missing, so the run cannot go on from it: restore it from a copy, or delete {remedy}."
    )


def _sum_of(record: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())


def _read_record(folder: Path) -> dict[str, Any]:
    path = folder / _RECORD
    try:
        stored = json.loads(path.read_text())
        version = int(stored["format_version"])
    except (ValueError, KeyError, TypeError):
        raise _damaged(path) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, newer than this jaxms reads: upgrade it.")
    is_unchecked = stored["format_version"] in (1, 2) and _CHECKSUM not in stored
    if not is_unchecked and stored.pop(_CHECKSUM, None) != _sum_of(stored):
        raise _damaged(path)
    return stored


def _draws_checksum(array: np.ndarray, count: int, done: int = 0, total: int = 0) -> int:
    """The CRC-32 of the first `count` draws, draw by draw, so that it can go on from the `total` of those `done`."""
    if count < done:  # the draws were begun again
        done = total = 0
    step = max(1, files.CHUNK // max(1, array[:, :1].nbytes))
    for first in range(done, count, step):
        total = zlib.crc32(array[:, first : min(first + step, count)].swapaxes(0, 1).ravel().data, total)
    return total


def _is_whole(path: Path, shape: tuple[int, ...], dtype: Any, count: int, total: int) -> bool:
    """It only reads, since mapping a short file for writing would fill it up with zeros."""
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (PermissionError, MemoryError):
        raise
    except Exception:
        return False
    as_laid_out = array.shape == shape and array.dtype == dtype and array.flags.c_contiguous
    return as_laid_out and path.stat().st_size == array.offset + array.nbytes and _draws_checksum(array, count) == total


def _classes(plain: Any) -> Iterator[type]:
    """Those of the models, priors and transitions that plain data name."""
    if isinstance(plain, dict) and isinstance(plain.get("type"), str) and plain["type"] in Spec._classes:
        yield Spec._classes[plain["type"]]
    for item in plain.values() if isinstance(plain, dict) else plain if isinstance(plain, list) else ():
        yield from _classes(item)


def layout_bytes(layout: Mapping[str, tuple[tuple[int, ...], Any]]) -> int:
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layout.values())


def differences(name: str, stored: Any, wanted: Any) -> list[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        # Options that a later release adds are absent from older checkpoints, and do not count against them.
        return [text for key in stored for text in differences(f"{name}.{key}", stored[key], wanted.get(key))] + [
            f"{name}.{key}" for key in wanted.keys() - stored.keys() if name.endswith("priors")
        ]
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        differs = any(differences(name, a, b) for a, b in zip(stored, wanted, strict=True))
        return [name] if differs else []
    # Default priors are computed from the data, and their last digits can differ between machines.
    if isinstance(stored, float) and isinstance(wanted, float) and math.isclose(stored, wanted, rel_tol=1e-12):
        return []
    return [] if stored == wanted else [name]
