"""The folder of compiled programs. Whatever goes wrong with it only costs a compilation."""

import contextlib
import hashlib
import logging
import os
import stat
import time
from pathlib import Path

import platformdirs

from jaxms.errors import InputError
from jaxms.files import replacing

MOST_BYTES = 2**30
_SUFFIX = ".program"
_DIGEST_BYTES = hashlib.sha256().digest_size
_ABANDONED_SECONDS = 3600  # a partial file this old was left by a killed process

log = logging.getLogger("jaxms")


def _location() -> Path:
    return Path(os.environ.get("JAXMS_CACHE_DIR") or platformdirs.user_cache_dir("jaxms")) / "programs"


def folder() -> Path | None:
    """None if the cache is off or cannot be had. Programs are code, so nobody else may be able to write there."""
    if os.environ.get("JAXMS_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    path = _location()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError as error:
        log.info("compiled programs are not kept: %s", error)
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        log.warning("compiled programs are not kept, since others can write to %s: make it private", path)
        return None
    return path


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> bytes | None:
    if (home := folder()) is None:
        return None
    path = home / f"{name}{_SUFFIX}"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if checksum != _checksum(name, content):
        log.info("%s is damaged, so it is compiled again", path)
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the least recently used go first
    return content


def write(name: str, content: bytes) -> None:
    """A file appears whole or not at all, so any number of jobs can share the folder without a lock."""
    if (home := folder()) is None:
        return
    try:
        with replacing(home / f"{name}{_SUFFIX}") as scratch:
            scratch.write_bytes(_checksum(name, content) + content)
        _trim(home)
    except (OSError, InputError) as error:
        log.info("a compiled program was not kept: %s", error)


def _trim(home: Path) -> None:
    entries = []
    for path in home.iterdir():
        with contextlib.suppress(FileNotFoundError):  # another job removed it
            entries.append((path.stat(), path))
    size = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        size += status.st_size
        abandoned = path.suffix == ".partial" and time.time() - status.st_mtime > _ABANDONED_SECONDS
        if abandoned or (path.suffix == _SUFFIX and size > MOST_BYTES):
            path.unlink(missing_ok=True)


def clear_cache() -> int:
    """Deletes the compiled programs that are kept on disk.

    Returns:
        How many there were.

    Example:
        >>> deleted = jaxms.clear_cache()
    """
    paths = list(_location().glob(f"*{_SUFFIX}"))
    for path in paths:
        path.unlink(missing_ok=True)
    return len(paths)
