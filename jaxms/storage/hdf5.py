"""Reading and writing through HDF5, which neither survives a failed write nor says why a file will not open."""

import contextlib
import errno
import io
import os
import struct
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import xarray as xr

from jaxms.errors import InputError
from jaxms.files import CHUNK

_LOCKED = (errno.EAGAIN, errno.EWOULDBLOCK)
# HDF5 can hang or crash on a changed byte, so the file is checked before it sees it. It ignores what follows its end.
_SEAL, _MARK = struct.Struct("<8sI"), b"jaxmsCRC"


class _ForgivingFile(io.RawIOBase):
    """A file whose writes never fail: after an error it carries on in memory, and keeps the error for later.

    Once HDF5 has met a failed write it cannot close the file, and crashes the interpreter when it next tries.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file: io.FileIO | io.BytesIO = file
        self.error: OSError | None = None

    def _surely(self, action: Callable[[], Any]) -> int:
        place = self._file.tell()
        try:
            return action()
        except OSError as error:
            self.error = error
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read())
        self._file.seek(place)
        return action()

    def write(self, data: Any) -> int:
        view, done = memoryview(data).cast("B"), 0
        while done < len(view):  # the system may take a part only
            done += self._write_some(view[done:])
        return done

    def _write_some(self, view: memoryview) -> int:
        return self._surely(lambda: self._file.write(view))

    def truncate(self, size: int | None = None) -> int:
        return self._surely(lambda: self._file.truncate(size))

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)


def _without_a_cluster() -> contextlib.AbstractContextManager[Any]:
    """While a Dask client is open, xarray would send the file to the scheduler as the name of a lock.

    The scheduler is given as a function, since for a name Dask would import all of `distributed` to look for a client.
    """
    try:
        import dask
    except ImportError:
        return contextlib.nullcontext()
    return dask.config.set(scheduler=dask.get)


def write(tree: xr.DataTree, path: Path) -> None:
    """Raises the OSError of a write that fails."""
    with io.FileIO(path, "w+") as raw:
        file = _ForgivingFile(raw)
        # Signals are raised in the main thread, so in another Ctrl-C cannot make a write fail either.
        with ThreadPoolExecutor(1) as pool, _without_a_cluster():
            pool.submit(tree.to_netcdf, file, engine="h5netcdf").result()  # type: ignore[arg-type]
    if file.error is not None:
        raise file.error
    with path.open("rb+") as written:
        written.write(_SEAL.pack(_MARK, _checksum(written, path.stat().st_size)))


def _checksum(file: io.BufferedIOBase, size: int) -> int:
    file.seek(0)
    total = 0
    for place in range(0, size, CHUNK):
        total = zlib.crc32(file.read(min(CHUNK, size - place)), total)
    return total


def damaged(path: str | os.PathLike[str], sign: str) -> InputError:
    return InputError(
        f"{str(path)!r} is damaged, or was changed by another program ({sign}): restore it from a copy, or give "
        "another file that fit.save() wrote."
    )


def _check_seal(path: str | os.PathLike[str]) -> bool:
    """Whether the file has one. An older file has none, and nor has one that another program wrote again."""
    with open(path, "rb") as file:
        size = file.seek(max(0, os.path.getsize(path) - _SEAL.size))
        mark, total = _SEAL.unpack(file.read().ljust(_SEAL.size))
        if mark == _MARK and total != _checksum(file, size):
            raise damaged(path, "its checksum is wrong")
    return mark == _MARK


def open_tree(path: str | os.PathLike[str]) -> tuple[xr.DataTree, bool]:
    """Also whether every byte is known to be as it was written."""
    try:
        sealed = _check_seal(path)
        return xr.open_datatree(path, engine="h5netcdf", decode_times=False, cache=False), sealed
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a changed byte can raise almost anything
        raise InputError(f"{str(path)!r} {_why_not(error)}") from None


def _why_not(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number in _LOCKED or "already open" in str(error):
        return "is locked by a program that has it open for writing: close it there, or load a copy."
    if "unable to lock" in str(error).lower():
        return "is on a file system that cannot lock it: set HDF5_USE_FILE_LOCKING=FALSE, or load a copy."
    if number and number != errno.EINVAL:
        return f"cannot be read ({os.strerror(number)}): check its permissions and its disk."
    return "is not a netCDF file, or is cut short or damaged: give a file that fit.save() wrote."
