"""Bytes to text, in the encodings that editors and spreadsheets write."""

import codecs
import re
from pathlib import Path

from pcdemand.errors import InputError

MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first, since one begins as UTF-16's does
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
# What other code pages look like when read as the Western one, which has accents here and there among plain letters.
_HIGH = "[^\x00-\x7f\xa0]"
FOREIGN = re.compile(
    "[\ufffd]"  # a byte that it lacks
    f"|{_HIGH}{{4}}|(?<![A-Za-z])(?<!{_HIGH}){_HIGH}{{2,3}}(?![A-Za-z]|{_HIGH})"  # words without plain letters
    "|[A-Za-z][\xa1-\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbc-\xbf][a-z]|[\xa3\xa5\xaf\u0192][a-z\xe0-\xff]"  # signs as letters
)
UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe2-\xef][\x80-\xbf]{2}")


def decode(data: bytes, path: Path, notes: list[str] | None = None) -> str:
    """Unicode or Western European Windows text, with every kind of line ending made a newline."""
    encoding = _declared(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = len(data[: error.start].decode(encoding, "replace").splitlines()) or 1
            raise InputError(
                f"Line {line} of {path} is not valid {encoding.upper()}. Save it again as UTF-8."
            ) from None
        text = _western(data, error.start, path)
        encoding = "Windows-1252"
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} of {path} has a zero byte, so the file is damaged or is not text. Save it as UTF-8 text; a "
            "table may also be Parquet, Stata or Excel."
        )
    if notes is not None:
        notes.append(f"{(encoding or 'utf-8').replace('utf', 'UTF')} text")
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _declared(data: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or that zeros in every other byte do."""
    for encoding, marks in MARKS.items():
        if data.startswith(marks):
            return encoding
    even = data[:200:2]
    odd = data[1:200:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


def _western(data: bytes, first: int, path: Path) -> str:
    """Nothing in a file names its code page, so accept only what reads as Western European words."""
    text = data.decode("cp1252", "replace")
    mixed = UTF8_LETTER.search(data, 0, first)
    foreign = FOREIGN.search(text)
    if "\0" in text or not (mixed or foreign or UTF8_LETTER.search(data)):
        return text
    if foreign and not mixed:
        at = foreign.start()
        cause = "is in a code page other than Western European"
    else:
        at = first
        cause = "mixes two encodings"
    raise InputError(
        f"Line {len(data[: at + 1].splitlines())} of {path} has the bytes {data[at : at + 4].hex(' ')}, which are not "
        f"UTF-8, and it seems that the file {cause}. Save it as UTF-8 (in Excel, 'CSV UTF-8')."
    )
