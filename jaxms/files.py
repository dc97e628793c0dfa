"""Writing files so that a crash or a full disk leaves the old version whole."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from jaxms.errors import InputError


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a scratch path beside `path`, which takes its place only once it is complete and on disk."""
    path = Path(path)
    if not path.parent.is_dir() or path.is_dir():
        cause = "it is a folder" if path.is_dir() else f"the folder {str(path.parent)!r} does not exist"
        raise InputError(f"Cannot write {str(path)!r}: {cause}. Give a file name in an existing folder.")
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch(folder: Path) -> None:
    """Deletes what a killed process left half written."""
    for leftover in folder.glob(".*.partial"):
        leftover.unlink()


def size_text(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.1f} MiB"
