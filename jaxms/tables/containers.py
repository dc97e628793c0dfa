"""The bytes of a file, out of whatever it is packed in."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from jaxms.errors import InputError, suggestion
from jaxms.tables import cells

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_TAR = rb"(?s).{257}ustar(\x00|  \x00)"
_OFFICE_PARTS = {"[Content_Types].xml", "mimetype"}  # a zip archive with one of these is a document
_MOST_LAYERS = 4  # a .tar.gz has two, and an archive can be made to contain itself
_PIECE = 2**20
# zipfile raises RuntimeError for a password or an unknown method.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


def read_bytes(source: Any) -> bytearray:
    """From a path, an open file, or "-" for standard input."""
    if isinstance(source, str | os.PathLike) and source != "-":
        path = Path(source).expanduser()
        if not path.exists() or path.is_dir():
            nearby = sorted(entry.name for entry in path.parent.glob("*.*"))[:200] if path.parent.is_dir() else []
            advice = suggestion(path.name, nearby, shown=8) if nearby else "Check the path."
            raise InputError(f"There is no file {str(path)!r}. {advice}")
        if path.stat().st_size > cells.MAX_BYTES:
            raise cells.too_large(str(path))
        with path.open("rb") as file:
            return _within_limit(file, "The file")
    if isinstance(source, str) or hasattr(source, "read"):
        return _within_limit(sys.stdin.buffer if isinstance(source, str) else source, "The input")
    raise InputError(
        f"Cannot read from a {type(source).__name__}: give a path, an open file, or '-' for standard input."
    )


def _within_limit(file: Any, what: str) -> bytearray:
    """Piece by piece, so that no more than the limit is ever unpacked."""
    content = bytearray()
    while piece := file.read(_PIECE):
        content += piece.encode() if isinstance(piece, str) else piece
        if len(content) > cells.MAX_BYTES:
            raise cells.too_large(what)
    if not content or content.isspace():
        raise InputError("The file is empty: check that it was saved or downloaded in full.")
    return content


def unpacked(content: bytearray, member: str | int | None) -> bytearray:
    """The kind of packing is told from the first bytes, since standard input has no name."""
    for _ in range(_MOST_LAYERS):
        try:
            file = _opened(content, member)
            if file is None:
                return content
            with file:
                content = _within_limit(file, "The unpacked file")
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"The file cannot be unpacked ({error}): download it again, or unpack it.") from None
    raise InputError("The file is packed many times over: unpack it first.")


def _opened(content: bytearray, member: str | int | None) -> Any:
    for signature, opener in _STREAMS.items():
        if re.match(signature, content):
            return opener(io.BytesIO(content))
    if re.match(_TAR, content):
        tar = tarfile.TarFile(fileobj=io.BytesIO(content))
        return tar.extractfile(_chosen((entry.name for entry in tar if entry.isfile()), member))
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if not _OFFICE_PARTS.intersection(archive.namelist()):
            return archive.open(_chosen((entry.filename for entry in archive.infolist() if not entry.is_dir()), member))
    return None


def _chosen(entries: Iterable[str], member: str | int | None) -> str:
    names = [name for name in entries if not PurePosixPath(name).name.startswith(".")]  # macOS adds hidden files
    if not names:
        raise InputError("The archive is empty: check that it was saved or downloaded in full.")
    if len(names) == 1:
        return names[0]
    named = [name for name in names if member in (name, PurePosixPath(name).name)]
    if len(named) != 1:
        raise InputError(f"The archive holds several files: name one with sheet=. {suggestion(member or '', names)}")
    return named[0]
