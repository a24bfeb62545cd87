"""Writing a file so that its name never holds part of one."""

import errno
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pcdemand.errors import InputError

FilePath = str | os.PathLike[str]


def as_path(path: object, argument: str = "path") -> Path:
    """A user's file name, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{argument} is {path!r}. Give the name of a file.")
    return Path(os.path.expanduser(path))


@contextmanager
def writing(path: FilePath, overwrite: bool) -> Iterator[BinaryIO]:
    """A draft beside ``path``, which takes that name once the block has ended well and the disk has all of it."""
    with _draft(as_path(path), overwrite) as (file, target):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if not overwrite:
            _claim(Path(file.name), target)
            return
        with suppress(OSError):
            shutil.copymode(target, file.name)
        os.replace(file.name, target)


def check_writable(path: FilePath, overwrite: bool) -> None:
    """Raise now what ``writing`` would raise at its start."""
    with _draft(as_path(path), overwrite):
        pass


def remove_drafts(path: Path) -> None:
    """Those that a killed process left."""
    target = Path(os.path.realpath(path))
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _draft(path: Path, overwrite: bool) -> Iterator[tuple[BinaryIO, Path]]:
    """A hidden file, which is removed afterwards, and the real path that it is meant for."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name}.{secrets.token_hex(4)}.part"
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device. Give the name of a file.")
        if target.exists() and not overwrite:
            raise FileExistsError
        with draft.open("x+b") as file:
            yield file, target
    except FileExistsError:
        raise InputError(f"{path} exists and would be overwritten. Move it, or pass overwrite=True.") from None
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "Free some space, or choose another place." if full else "Choose another place."
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _claim(draft: Path, target: Path) -> None:
    """A link, unlike a rename, fails if another process has taken the name meanwhile."""
    try:
        os.link(draft, target)
    except OSError:  # which is also how a file system says that it has no links
        if target.exists():
            raise FileExistsError from None
        os.replace(draft, target)
