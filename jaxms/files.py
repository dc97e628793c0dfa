"""Writing files so that a crash or a full disk leaves the old version whole."""

import contextlib
import errno
import os
import secrets
import shutil
import stat
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxms.errors import InputError

_NAME_KEPT = 40  # characters of a name in its scratch file's, which must stay within the system's limit too
_OWNER_ONLY = stat.S_IRUSR | stat.S_IWUSR
CHUNK = 2**24  # bytes that are read or written at a time
# How network and user-space file systems say that they lack a feature.
UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, errno.ENOLCK)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` only once it is complete and on disk.

    A symbolic link is followed, and a file that is replaced hands on its mode and owner.
    """
    given, target = Path(path), Path(os.path.realpath(path))
    if given.is_dir() or not target.parent.is_dir():
        cause = "it is a folder" if given.is_dir() else f"the folder {str(target.parent)!r} does not exist"
        raise InputError(f"Cannot write {str(given)!r}: {cause}. Give a file name in an existing folder.")
    try:
        earlier = given.stat()
    except FileNotFoundError:
        earlier = None
    is_stream = earlier is not None and not stat.S_ISREG(earlier.st_mode)
    with _poured_into(given) if is_stream else _renamed_to(target, earlier) as scratch:
        yield scratch


@contextlib.contextmanager
def _renamed_to(target: Path, earlier: os.stat_result | None) -> Iterator[Path]:
    scratch = target.with_name(f".{target.name[:_NAME_KEPT]}.{secrets.token_hex(4)}.partial")
    try:
        if earlier is not None:
            scratch.touch(_OWNER_ONLY)  # what is private stays so while it is written
        yield scratch
        with scratch.open("rb+") as file, _if_supported():
            os.fsync(file.fileno())
        if earlier is not None:
            _hand_on(earlier, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _hand_on(earlier: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # a user may keep only a group of their own, and only root the owner
            os.chown(path, -1, earlier.st_gid)
            os.chown(path, earlier.st_uid, -1)
    if stat.S_IMODE(path.stat().st_mode) != stat.S_IMODE(earlier.st_mode):  # some file systems have no modes to set
        path.chmod(stat.S_IMODE(earlier.st_mode))


@contextlib.contextmanager
def _poured_into(stream: Path) -> Iterator[Path]:
    """A pipe or a device is written to, never replaced."""
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder) / "partial"
        yield scratch
        with scratch.open("rb") as source, stream.open("wb") as sink:
            shutil.copyfileobj(source, sink)


@contextlib.contextmanager
def _if_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def reserve(path: Path, start: int) -> None:
    """Gives disk space to a file that is empty from `start` on. Where the system cannot, zeros are written."""
    size = path.stat().st_size
    with path.open("rb+") as file:
        if hasattr(os, "posix_fallocate"):
            with _if_supported():
                return os.posix_fallocate(file.fileno(), 0, size)
        file.seek(start)
        file.writelines(bytes(min(CHUNK, size - place)) for place in range(start, size, CHUNK))


def checksum(arrays: Iterable[tuple[str, Any]], label: str) -> int:
    """The CRC-32 of a label and of NumPy arrays with their names, types and shapes."""
    total = zlib.crc32(label.encode())
    for name, array in arrays:
        total = zlib.crc32(f"{name!a} {array.dtype.str} {array.shape}".encode(), total)
        total = zlib.crc32(array.ravel().view("u1"), total)
    return total


def remove_scratch(folder: Path) -> None:
    """Deletes what a killed process left half written."""
    for leftover in folder.glob(".*.partial"):
        leftover.unlink()


def size_text(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.1f} MiB"
