"""A folder from which an interrupted run goes on. The format is described in docs/formats.md."""

import json
import math
import os
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxms.engine.reporting import log
from jaxms.errors import InputError
from jaxms.files import remove_scratch, replacing, size_text

FORMAT_VERSION = 2
UPGRADE_NOTE = (
    "The checkpoint was written by an older jaxms. Its finished draws are kept, and the rest follow from them with "
    "this version's random stream."
)
_IDENTITY, _LOCK = "checkpoint.json", ".lock"


class OtherRunError(InputError):
    """The folder holds a checkpoint, but of another model, data or settings."""


class Checkpoint:
    """A context manager that claims the folder for one run, whose `identity` is plain data."""

    def __init__(self, folder: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        self.folder, self._identity = Path(folder), json.loads(json.dumps(identity))
        self._lock = filelock.FileLock(self.folder / _LOCK, blocking=False)
        self._mapped: list[np.memmap] = []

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
        try:
            self._claim()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _claim(self) -> None:
        path = self.folder / _IDENTITY
        if not path.exists():
            if any(not entry.name.startswith(".") for entry in self.folder.iterdir()):
                raise InputError(f"{self.folder} holds other files and no checkpoint: give a new or empty folder.")
            self._write_identity()
            return
        try:
            stored = json.loads(path.read_text())
        except ValueError:
            raise self._damaged(path) from None
        if stored.get("format_version") not in (1, FORMAT_VERSION):
            raise InputError(
                f"The checkpoint in {self.folder} has format {stored.get('format_version')}, newer than this jaxms "
                "reads: upgrade it."
            )
        if stored["format_version"] == 1 and self._identity.get("settings", {}).get("jumps", False) is None:
            stored.get("settings", {})["jumps"] = None  # format 1 recorded what the default came to
        if differences := [
            text for key, value in self._identity.items() for text in _differences(key, stored.get(key), value)
        ]:
            raise OtherRunError(
                f"The checkpoint in {self.folder} belongs to another run, which differs in: {', '.join(differences)}. "
                "Restore those, or give another folder; nothing was changed."
            )
        remove_scratch(self.folder)
        if stored["format_version"] != FORMAT_VERSION:  # its arrays are upgraded as they are read
            log.warning(UPGRADE_NOTE)
            self._write_identity()

    def _write_identity(self) -> None:
        with replacing(self.folder / _IDENTITY) as scratch:
            scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, **self._identity}, indent=1))

    def _damaged(self, path: Path) -> InputError:
        return InputError(
            f"{path} is damaged or missing, so the run cannot go on from it: delete {self.folder} to start again."
        )

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        path = self.folder / f"{name}.npz"
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return dict(stored)
        except (zipfile.BadZipFile, ValueError, EOFError):
            raise self._damaged(path) from None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        """The streamed draws reach the disk first, so the file never speaks of draws that could be lost."""
        for array in self._mapped:
            array.flush()
        with replacing(self.folder / f"{name}.npz") as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)

    def stream(self, layout: Mapping[str, tuple[tuple[int, ...], Any]], *, resume: bool) -> dict[str, np.ndarray]:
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
        arrays: dict[str, np.ndarray] = {}
        for name, (shape, dtype) in layout.items():
            try:
                arrays[name] = array = np.lib.format.open_memmap(paths[name], "r+" if resume else "w+", dtype, shape)
            except (ValueError, FileNotFoundError):
                raise self._damaged(paths[name]) from None
            if not resume and hasattr(os, "posix_fallocate"):
                with paths[name].open("rb+") as file:
                    os.posix_fallocate(file.fileno(), 0, paths[name].stat().st_size)
            self._mapped.append(array)
        return arrays


def layout_bytes(layout: Mapping[str, tuple[tuple[int, ...], Any]]) -> int:
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layout.values())


def _differences(name: str, stored: Any, wanted: Any) -> list[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        # Options that a later release adds are absent from older checkpoints, and do not count against them.
        return [text for key in stored for text in _differences(f"{name}.{key}", stored[key], wanted.get(key))] + [
            f"{name}.{key}" for key in wanted.keys() - stored.keys() if name.endswith("priors")
        ]
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        differs = any(_differences(name, a, b) for a, b in zip(stored, wanted, strict=True))
        return [name] if differs else []
    # Default priors are computed from the data, and their last digits can differ between machines.
    if isinstance(stored, float) and isinstance(wanted, float) and math.isclose(stored, wanted, rel_tol=1e-12):
        return []
    return [] if stored == wanted else [name]
