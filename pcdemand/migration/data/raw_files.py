"""A file's bytes as rows of text, however it is packed and encoded."""

import codecs
import csv
import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from pcdemand import InputError
from pcdemand.migration.data.extras import require

PathLike = str | os.PathLike[str]
Rows = list[list[str]]
WORKBOOKS = (".xls", ".xlsx")


class RawFile(NamedTuple):
    label: str  #: how a message names it
    name: str  #: in lower case, without folders or ``.gz``
    data: bytes

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path was expected, not a {type(path).__name__}. Give the file's name, as text or a Path.")
    return Path(path).expanduser()


def load(path: PathLike) -> RawFile:
    """One file, with gzip undone."""
    path = as_path(path)
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Could not read {path}: {error}. Check the path, or fetch the file again.") from error
    return RawFile(str(path), path.name.lower().removesuffix(".gz"), data)


def unzip(archive: RawFile) -> dict[str, RawFile]:
    """An archive's files by their paths in it, without those that operating systems and editors leave behind."""
    try:
        with zipfile.ZipFile(io.BytesIO(archive.data)) as opened:
            members = {name: PurePosixPath(name).name.lower() for name in sorted(opened.namelist())}
            return {
                member: RawFile(f"{member} in {archive.label}", name, opened.read(member))
                for member, name in members.items()
                if not member.endswith("/") and not is_litter(name)
            }
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{archive.label} is not a whole zip archive ({error}). Fetch it again.") from error


def is_litter(name: str) -> bool:
    return name.startswith((".", "~$"))


def lines(file: RawFile) -> list[str]:
    """Text that is not Unicode is taken as Latin-1. Only codes and numbers are read, so no guess can alter one."""
    marked = file.data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = file.data.decode("utf-16" if marked else "utf-8-sig")
    except UnicodeDecodeError:
        text = file.data.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{file.label} holds zero bytes, so it is binary or unmarked UTF-16. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a").removesuffix("\n").split("\n")


def delimited_rows(file: RawFile) -> Rows:
    """One row for each line, so that an unclosed quote cannot swallow the lines after it."""
    text = lines(file)
    separator = max(",\t;|", key="".join(text[:20]).count)
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    rows: Rows = []
    try:
        for row in reader:
            if reader.line_num > len(rows) + 1:
                break
            rows.append([cell.strip() for cell in row])
        else:
            return rows
    except csv.Error:
        pass
    raise InputError(
        f"Line {len(rows) + 1} of {file.label} has a field that does not end on that line: {text[len(rows)][:80]!r}. "
        "Close its quote, or remove the line break."
    )


def workbook_sheets(file: RawFile) -> dict[str, Rows]:
    """The sheets that hold anything, by name."""
    calamine = require("python_calamine", f"Reading the workbook {file.label}")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.data))
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except BaseException as error:
        # A damaged file can also make the parser panic, which it reports outside Python's Exception.
        if not isinstance(error, calamine.CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{file.label} is not a whole Excel workbook ({error}). Fetch it again.") from None
    return {name: [[_text(cell) for cell in row] for row in rows] for name, rows in sheets.items() if rows}


def _text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
