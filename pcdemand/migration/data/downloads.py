"""A folder of raw files, which doubles as the cache of downloads."""

import http.client
import tempfile
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from pcdemand import InputError
from pcdemand.migration.data.raw_files import RawFile, unzip
from pcdemand.migration.data.sources import Source

T = TypeVar("T")
TIMEOUT = 60  #: seconds of silence from a server


@dataclass(frozen=True)
class RawFolder:
    """The folder of raw files, and whether those that it lacks may be fetched."""

    root: Path
    download: bool

    def find(self, source: Source) -> Path | None:
        """The file, under the first of its names that is there."""
        paths = (self.root / source.folder / f"{name}{end}" for name in source.names for end in ("", ".gz"))
        return next((path for path in paths if path.exists()), None)

    def read(self, source: Source, reader: Callable[..., T], *arguments: Any) -> T:
        """``reader(path, *arguments)``. A download gets its name in the folder only once the reader has accepted it."""
        if found := self.find(source):
            return reader(found, *arguments)
        target = self.root / source.folder / source.names[0]
        unpack = f"unpack {source.member} from" if source.member else "fetch"
        by_hand = f"{unpack} {source.url} yourself and save it as {target}"
        if not self.download:
            raise InputError(
                f"{target.parent} has no {' or '.join(source.names)}. Check the folder and the year, allow downloads "
                f"(download=True, or --download), or {by_hand}."
            )
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as scratch:
                partial = Path(scratch, target.name)
                partial.write_bytes(_fetch(source))
                result = reader(partial, *arguments)
                partial.replace(target)
        except (InputError, OSError, http.client.HTTPException) as error:
            raise InputError(
                f"The download of {source.url} failed, and nothing of it was kept: {str(error).rstrip('.')}. Try "
                f"again, or {by_hand}."
            ) from error
        return result


def _fetch(source: Source) -> bytes:
    """A file from its publisher, taken out of its archive if it comes in one."""
    request = urllib.request.Request(source.url, headers={"User-Agent": "pcdemand"})
    with urllib.request.urlopen(request, timeout=TIMEOUT) as response:
        # With a length or with chunks, a body that ends early raises. An archive shows for itself whether it is whole.
        if response.length is None and not response.chunked and not source.address.endswith(".zip"):
            raise InputError("the server gave no length, so a cut could go unseen")
        if response.status != http.HTTPStatus.OK or response.headers.get_content_type() == "text/html":
            raise InputError(f"the server sent {response.headers.get_content_type()} with status {response.status}")
        data: bytes = response.read()
    if source.member is None:
        return data
    members = unzip(RawFile("the archive", PurePosixPath(source.address), data))
    found = [file for file in members if f"/{file.path}".lower().endswith(f"/{source.member}")]
    if len(found) != 1:
        raise InputError(f"the archive has {len(found)} files named {source.member}")
    return found[0].data
