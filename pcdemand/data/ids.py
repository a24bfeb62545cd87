"""Ids, which may be stored as text, numbers, dates or categories.

One id often arrives in two spellings: a county is ``"06037"`` in one table and ``6037`` in a second that has been
through a spreadsheet. So ids are never joined by equality. Every join and look-up goes through ``positions``.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from pcdemand.errors import InputError, suggest
from pcdemand.runtime.arrays import Integers

WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
#: What copying leaves in a label: colour codes, markup and invisible characters.
DEBRIS = re.compile("\x1b\\[[0-9;]*m|</?(?:b|i|em|strong|br)>|&nbsp;|[\x00-\x08\xad\u200b\u200e\u200f\u2060\ufeff]")
#: How programs write a missing or infinite value. ``NA`` is Namibia, and ``Nan`` a province of Thailand.
NOT_IDS = frozenset(
    ["", ".", "NaN", "nan", "<NA>", "N/A", "n/a", "NULL", "#N/A", "#REF!", "#VALUE!", "inf", "-inf", "Inf", "-Inf"]
)


def positions(labels: Iterable[Hashable], known: pd.Index) -> Integers:
    """Where each label is among the distinct ``known`` ids, or -1 if it is none of them.

    An equal id is taken first, then one that is written alike (``7``, ``7.0`` and ``"7"``), and last one that differs
    only in leading zeros, case or spaces. That last match is refused if it could be made in two ways. The ids of
    crossed columns are tuples, which are matched part by part.
    """
    codes, distinct = _factorize(labels)
    ids = known.tolist()
    by_value = {label: position for position, label in enumerate(ids)}
    found = np.array([by_value.get(label, -1) for label in distinct], dtype=np.int64)
    for spelling in (as_text, loose_spelling):
        if (found < 0).any():
            _match_by(spelling, distinct, ids, found)
    return np.append(found, -1)[codes]  # a missing label has the code -1


def position(label: object, known: pd.Index, noun: str) -> int:
    """Where one id is among the known ones. ``noun`` says what it names, as in ``"market"``, if it is not there."""
    found = positions([label], known)[0] if isinstance(label, Hashable) else -1
    if found >= 0:
        return int(found)
    ids = known.tolist()
    hint = suggest(label, ids) if isinstance(ids[0], str) else f"Ids look like {ids[0]!r}."
    raise InputError(f"There is no {noun} {label!r}. {hint}")


def respell(labels: pd.Series, known: pd.Index) -> pd.Series:
    """The labels, with each that is among the known ids spelt as it is there. The others stay as they are."""
    found = positions(labels, known)
    spelt = np.where(found >= 0, known.to_numpy(object)[found], labels.to_numpy(object))
    return pd.Series(spelt, labels.index, name=labels.name).infer_objects()


def cross(parts: Sequence[pd.Series]) -> pd.Series:
    """The id that several columns make together: a tuple in each row. Each distinct tuple is built only once."""
    codes = cross_codes([pd.factorize(part, use_na_sentinel=False)[0] for part in parts])
    first_rows = np.unique(codes, return_index=True)[1]
    distinct = zip(*(part.iloc[first_rows].tolist() for part in parts), strict=True)
    return pd.Series(np.fromiter(distinct, object)[codes], parts[0].index)


def cross_codes(parts: Sequence[Integers]) -> Integers:
    """Number the distinct combinations of some codes from 0, in order of the first, then of the second, and so on."""
    codes = np.zeros(len(parts[0]), np.int64)
    for part in parts:
        codes = np.unique(codes * (part.max(initial=0) + 1) + part, return_inverse=True)[1]
    return codes


def _factorize(labels: Iterable[Hashable]) -> tuple[Integers, list[Hashable]]:
    """Each label's number, and the distinct labels as plain Python values."""
    column = labels if isinstance(labels, pd.Series) else pd.Series(list(labels), dtype=object)
    codes, distinct = pd.factorize(column)
    return codes, distinct.tolist()


def _match_by(spelling: Callable[[object], str], labels: list[Hashable], ids: list[Hashable], found: Integers) -> None:
    """Fill in ``found`` for the labels, so far unmatched, that have the same ``spelling`` as one of the ids."""

    def key(label: object) -> Hashable:
        return tuple(map(spelling, label)) if isinstance(label, tuple) else spelling(label)

    candidates: dict[Hashable, list[int]] = {}
    for place, label in enumerate(ids):
        candidates.setdefault(key(label), []).append(place)
    taken = {place: labels[k] for k, place in enumerate(found.tolist()) if place >= 0}
    for k in np.flatnonzero(found < 0):
        label = labels[k]
        places = candidates.get(key(label), [])
        if len(places) > 1:
            raise InputError(
                f"The id {label!r} could be {ids[places[0]]!r} or {ids[places[1]]!r}. Spell it as one of those."
            )
        if not places:
            continue
        rival = taken.setdefault(places[0], label)
        if spelling is loose_spelling and rival != label:
            raise InputError(
                f"The ids {rival!r} and {label!r} could both be {ids[places[0]]!r}. Spell them alike, or if they "
                "differ give them clearer names."
            )
        found[k] = places[0]


def as_text(label: object) -> str:
    """One spelling for ``7``, ``7.0`` and ``"7"``, and for a date and its ISO text. Leading zeros stay."""
    text = str(label).strip()
    if isinstance(label, datetime.datetime):
        return text.removesuffix(" 00:00:00")
    if "." in text and re.fullmatch(r"-?[0-9]+\.0+", text):
        return text.partition(".")[0]
    return text


def likeness(label: object) -> str:
    """A label without what copying and typing change: case, spaces, markup and a final full stop."""
    text = DEBRIS.sub("", unicodedata.normalize("NFKC", as_text(label))).casefold()
    if text.startswith("**") and text.endswith("**"):
        text = text[2:-2]
    return " ".join(text.split()).rstrip(".")


def loose_spelling(label: object) -> str:
    """The ``likeness`` of a label, and if it is all digits, without the leading zeros that a spreadsheet drops."""
    text = likeness(label)
    if text.isdigit():
        return text.lstrip("0") or "0"
    return text


def find_twins(labels: Iterable[Hashable]) -> tuple[Hashable, Hashable] | None:
    """The first two of some distinct labels that have the same ``loose_spelling``, such as ``"06037"`` and ``6037``."""
    seen: dict[str, Hashable] = {}
    for label in labels:
        twin = seen.setdefault(loose_spelling(label), label)
        if twin != label:
            return twin, label
    return None


def is_total(label: object) -> bool:
    """Whether a label marks a row of totals."""
    if isinstance(label, tuple):
        return any(map(is_total, label))
    return isinstance(label, str) and likeness(label).rstrip(":") in ("total", "totals", "grand total", "sum")


def read_ids(cells: pd.Series) -> pd.Series:
    """A file's id column as integers if that loses nothing, and otherwise as written."""
    codes, distinct = pd.factorize(cells)
    labels = [label.strip() for label in distinct.tolist()]
    others = [label for label in labels if label not in NOT_IDS and label != "NA"]
    whole = bool(others) and all(map(WHOLE.fullmatch, others))
    # Among plain numbers, NA is how R writes a missing one.
    missing = NOT_IDS | {"NA"} if whole else NOT_IDS
    values = [None if label in missing else label for label in labels]
    values.append(None)  # for the code -1, of an empty cell
    if not whole:
        return pd.Series(pd.Series(values).array.take(codes), cells.index)
    numbers = pd.array([None if value is None else int(value) for value in values], dtype="Int64").take(codes)
    return pd.Series(numbers, cells.index, dtype="Int64" if numbers.isna().any() else "int64")
