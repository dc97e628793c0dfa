"""Reading and writing through HDF5, which neither survives a failed write nor says why a file will not open."""

import contextlib
import errno
import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import xarray as xr

from jaxms.errors import InputError

_LOCKED = (errno.EAGAIN, errno.EWOULDBLOCK)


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


def open_tree(path: str | os.PathLike[str]) -> xr.DataTree:
    try:
        return xr.open_datatree(path, engine="h5netcdf", decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)!r} {_why_not(error)}") from None


def _why_not(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number in _LOCKED or "already open" in str(error):
        return "is locked by a program that has it open for writing: close it there, or load a copy."
    if "unable to lock" in str(error).lower():
        return "is on a file system that cannot lock it: set HDF5_USE_FILE_LOCKING=FALSE, or load a copy."
    if number and number != errno.EINVAL:
        return f"cannot be read ({os.strerror(number)}): check its permissions and its disk."
    return "is not a netCDF file, or is cut short: give a file that fit.save() wrote."
