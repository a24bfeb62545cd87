"""Undoing compression. A file's first bytes say how it is packed, whatever its name."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from pcdemand.errors import InputError
from pcdemand.runtime import size_limits

ZIP = b"PK\x03\x04"
LAYERS = 3  # a zipped .tar.gz has as many
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def _open_zstandard(stream: io.BytesIO) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(stream, "zstd")


STREAMS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", _open_zstandard),
}


def unpack(path: Path, notes: list[str]) -> bytes:
    """The bytes of the one file inside. A workbook, though it is a zip archive, is returned whole."""
    _check_size(path.stat().st_size, path)
    data = path.read_bytes()
    try:
        for _ in range(LAYERS):
            if (layer := _peel(data, path)) is None:
                break
            notes.append(f"packed with {layer[0]}")
            data = layer[1]
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Copy it again, or unpack it yourself.") from None
    return data


def read_decompressed(path: Path) -> bytes:
    """A file's bytes, with gzip or the like undone. An archive of several files stays whole, for ``zip_members``."""
    _check_size(path.stat().st_size, path)
    data = path.read_bytes()
    for mark, opener in STREAMS.values():
        if re.match(mark, data):
            return _drain(opener(io.BytesIO(data)), path)
    return data


def zip_members(data: bytes, path: Path) -> dict[str, bytes]:
    """Every file in the zip archive that was read from ``path``, by its own path in there."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), path)
        return {name: archive.read(name) for name in sorted(archive.namelist()) if not name.endswith("/")}


def _peel(data: bytes, path: Path) -> tuple[str, bytes] | None:
    for name, (mark, opener) in STREAMS.items():
        if re.match(mark, data):
            return name, _drain(opener(io.BytesIO(data)), path)
    if data.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), path)
            if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                return None
            return "zip", archive.read(_only([name for name in archive.namelist() if not name.endswith("/")], path))
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as bundle:
            name = _only([member.name for member in bundle if member.isfile()], path)
            return "tar", _drain(bundle.extractfile(name), path)
    return None


def _only(members: list[str], path: Path) -> str:
    """An archive's one file, apart from the hidden ones that macOS adds."""
    members = [name for name in members if not PurePosixPath(name).name.startswith(".")]
    if len(members) != 1:
        raise InputError(f"{path} holds {len(members)} files, {members[:5]}. Unpack it, and give the one to read.")
    return members[0]


def _drain(stream: Any, path: Path) -> bytes:
    content = io.BytesIO()
    with stream:
        while content.write(stream.read(2**24)):
            _check_size(content.tell(), path)
    return content.getvalue()


def _check_size(n_bytes: int, path: Path) -> None:
    if n_bytes > size_limits.MOST_FILE_BYTES:
        raise InputError(
            f"{path} holds at least {size_limits.in_words(n_bytes)}, and the limit is "
            f"{size_limits.in_words(size_limits.MOST_FILE_BYTES)}. Keep only the rows and columns that the model uses."
        )
    size_limits.check_memory(
        2 * n_bytes,
        f"{path} holds at least {size_limits.in_words(n_bytes)}, and reading it",
        "Keep only the rows and columns that the model uses.",
    )
