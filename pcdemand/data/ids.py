"""Ids, which may be stored as text, numbers or categories."""

import re
import unicodedata

import numpy as np
import pandas as pd

from pcdemand.runtime.arrays import Integers

WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
#: What copying leaves in a label: colour codes, markup and invisible characters.
DEBRIS = re.compile("\x1b\\[[0-9;]*m|</?(?:b|i|em|strong|br)>|&nbsp;|[\x00-\x08\xad\u200b\u200e\u200f\u2060\ufeff]")
#: How programs write a missing or infinite value. ``NA`` is Namibia, and ``Nan`` a province of Thailand.
NOT_IDS = frozenset(
    ["", ".", "NaN", "nan", "<NA>", "N/A", "n/a", "NULL", "#N/A", "#REF!", "#VALUE!", "inf", "-inf", "Inf", "-Inf"]
)


def as_text(label: object) -> str:
    """One spelling for ``7``, ``7.0`` and ``"7"``. Leading zeros stay."""
    text = str(label).strip()
    return text.partition(".")[0] if "." in text and re.fullmatch(r"-?[0-9]+\.0+", text) else text


def likeness(label: object) -> str:
    """What two spellings of one label have in common."""
    text = DEBRIS.sub("", unicodedata.normalize("NFKC", as_text(label))).casefold()
    return " ".join((text[2:-2] if text.startswith("**") and text.endswith("**") else text).split()).rstrip(".")


def is_total(label: object) -> bool:
    return isinstance(label, str) and likeness(label).rstrip(":") in ("total", "totals", "grand total", "sum")


def read_ids(cells: pd.Series) -> pd.Series:
    """A file's id column as integers if that loses nothing, and otherwise as written."""
    codes, distinct = pd.factorize(cells)
    labels = [label.strip() for label in distinct.tolist()]
    others = [label for label in labels if label not in NOT_IDS and label != "NA"]
    whole = bool(others) and all(map(WHOLE.fullmatch, others))
    # Among plain numbers, NA is how R writes a missing one.
    values = [None if label in NOT_IDS or (whole and label == "NA") else label for label in labels]
    if not whole:
        return pd.Series(pd.Series([*values, None]).array.take(codes), cells.index)
    numbers = pd.array([*(value and int(value) for value in values), None], dtype="Int64").take(codes)
    return pd.Series(numbers, cells.index, dtype="Int64" if numbers.isna().any() else "int64")


def positions(labels: pd.Series, known: pd.Index) -> Integers:
    """Where each label is among the known ids, or -1, even if one side has numbers and the other text."""
    codes, distinct = pd.factorize(labels.astype(object))
    found = known.get_indexer(pd.Index(list(distinct), tupleize_cols=False))
    if (found < 0).any():
        by_text = {as_text(label): position for position, label in enumerate(known)}
        found = np.where(found < 0, [by_text.get(as_text(label), -1) for label in distinct], found)
    return found[codes]
