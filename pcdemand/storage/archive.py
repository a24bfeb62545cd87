"""The container of saved fits and checkpoints: an uncompressed zip file of one JSON manifest and its members."""

import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pcdemand.errors import InputError

MANIFEST = "manifest.json"
Manifest = dict[str, Any]


class Format(NamedTuple):
    """A kind of file, at the version that this release writes."""

    name: str
    version: int
    remedy: str  #: for a file that cannot be read
    #: By version, what rewrites a manifest as the next version's.
    migrations: Mapping[int, Callable[[Manifest], Manifest]] = {}


class Archive:
    """Members are streamed, so an array is never copied whole. The zip format keeps a checksum of each."""

    def __init__(self, members: zipfile.ZipFile) -> None:
        self._members = members

    def add_array(self, array: np.ndarray) -> str:
        with self._new("npy") as member:
            np.lib.format.write_array(member, array, allow_pickle=False)
        return self._members.filelist[-1].filename

    def add_bytes(self, data: bytes, suffix: str) -> str:
        with self._new(suffix) as member:
            member.write(data)
        return self._members.filelist[-1].filename

    def array(self, name: str) -> np.ndarray:
        with self._members.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # the checksum is tested only at the end
                raise ValueError(f"{name} is longer than its array")
        return array

    def bytes(self, name: str) -> bytes:
        return self._members.read(name)

    def _new(self, suffix: str) -> IO[Any]:
        return self._members.open(f"{len(self._members.filelist)}.{suffix}", "w", force_zip64=True)


def pack(file: IO[bytes], form: Format, fill: Callable[[Archive], Manifest]) -> None:
    """``fill`` adds the members, and returns the manifest's own entries."""
    with zipfile.ZipFile(file, "w") as members:
        manifest = {"format": form.name, "version": form.version, "release": version("pcdemand")}
        text = json.dumps(manifest | fill(Archive(members)), allow_nan=False, indent=1)
        members.writestr(zipfile.ZipInfo(MANIFEST), text)


@contextmanager
def unpacking(source: Path | IO[bytes], form: Format, label: object) -> Iterator[tuple[Manifest, Archive]]:
    """The manifest, brought up to date. Whatever goes wrong within the block is reported as a fault of the file."""
    try:
        with zipfile.ZipFile(source) as members:
            yield _migrate(json.loads(members.read(MANIFEST)), form, label), Archive(members)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Could not read {label}: {error.strerror}. Check the path.") from None
    except MemoryError:
        raise InputError(f"{label} does not fit in memory. Free some; if the file is small, it is damaged.") from None
    except Exception as error:  # on a damaged file the parsers raise errors of every kind
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(f"{label} is cut short, damaged or not a {form.name} ({cause}). {form.remedy}") from None


def _migrate(manifest: Manifest, form: Format, label: object) -> Manifest:
    """An older manifest, rewritten one version at a time. One of another kind, or a newer one, is refused."""
    if manifest["format"] != form.name:
        raise InputError(f"{label} is a {manifest['format']}, not a {form.name}. Check the path.")
    written = manifest["version"]
    if written > form.version:
        raise InputError(
            f"{label} is in version {written} of its format, from pcdemand {manifest.get('release')}. This is pcdemand "
            f"{version('pcdemand')}, which reads up to version {form.version}. Upgrade pcdemand."
        )
    for step in range(written, form.version):
        manifest = form.migrations[step](manifest)
    return manifest
