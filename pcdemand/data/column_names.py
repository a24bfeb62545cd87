"""The standard column names, and how a header is matched to a name."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable

from pcdemand.errors import InputError

ID_COLUMNS = ("market_ids", "product_ids", "firm_ids", "nesting_ids", "clustering_ids")
STANDARD_COLUMNS = (*ID_COLUMNS, "shares", "prices", "quantities", "market_size", "share_limit", "weights")
NUMBERED_COLUMNS = ("demand_instruments", "supply_instruments", "nodes", "ownership")


def clean(header: object) -> str:
    """A header without the stray spaces, visible or not, around and inside it."""
    return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", str(header))).split())


def fold(name: object) -> str:
    """What ``Market IDs`` and ``market_ids`` have in common."""
    return clean(name).casefold().replace(" ", "_")


def is_standard(name: str) -> bool:
    """Whether a column of this name has a role without any formula naming it."""
    return name in STANDARD_COLUMNS or any(suffix(name, stem) is not None for stem in NUMBERED_COLUMNS)


def suffix(name: str, stem: str) -> str | None:
    """What follows the stem in one of its columns: a number, or for instruments anything."""
    ending = ".*" if stem.endswith("instruments") else "[0-9]*"
    found = re.fullmatch(f"{stem}_?({ending})", name)
    return found and found[1]


def is_id(name: str, ids: Collection[str]) -> bool:
    """Whether a column holds ids, given the user's names for such columns."""
    return fold(name).endswith("_ids") or fold(name) in map(fold, ids)


def match(name: str, headers: Collection[str], label: str) -> str | None:
    """The header with this name, or else the one that differs from it only in case and spaces."""
    if name in headers:
        return name
    folded = fold(name)
    found = [header for header in headers if fold(header) == folded]
    if len(found) > 1:
        raise InputError(
            f"The {label} have columns {found[0]!r} and {found[1]!r}; either could be {name!r}. Rename one."
        )
    return found[0] if found else None


def split(name: str) -> list[str]:
    """The columns in a name such as ``"store:week"``, which crosses them."""
    return [part.strip() for part in name.split(":")]


def find(name: str, headers: Collection[str], label: str) -> list[str]:
    """The header with this name, or else the headers of the columns that it crosses. Empty if any is missing."""
    if (header := match(name, headers, label)) is not None:
        return [header]
    found = [match(part, headers, label) for part in split(name)]
    return [] if None in found else [str(header) for header in found]


def is_near_miss(header: str, name: str) -> bool:
    """Whether a header is a name with a letter dropped, added or swapped."""
    header = fold(header)
    near = header != name and header[:1] == name[0] and abs(len(header) - len(name)) < 2
    return near and difflib.SequenceMatcher(None, header, name).ratio() > 0.85


def check_distinct(names: Iterable[str], label: str) -> None:
    """Refuse two columns with one name."""
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"The {label} have two columns named {name!r}. Rename or remove one.")
        seen.add(name)
