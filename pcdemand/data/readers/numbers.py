"""Numbers as people write them: decimal commas, thousands separators and percent signs.

``1,234`` and ``1.234`` each have two readings. Most numbers have one, such as ``0,125``, ``2.5`` or ``1,234,567``, and
so show which mark is the decimal one. A column is read by its own evidence, or else by that of the rest of the file.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from pcdemand.data.ids import NOT_IDS
from pcdemand.errors import InputError
from pcdemand.runtime.arrays import Floats

SPACERS = " \xa0\u2009\u202f'\u2019"  # only ever between thousands
MINUS = "\u2212"
PUNCTUATION = f"[,{SPACERS}]|[.].*[.]"
GLANCE = 50  # cells that are enough to tell a column of words


def _pattern(decimal: str, thousands: str) -> str:
    """A regular expression for a number with these marks. India groups digits by hundreds, as in ``12,34,567``."""
    grouped = f"[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+|[1-9][0-9]{{0,2}}(?:[{SPACERS}][0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    digits = f"(?:(?:[0-9]+|{grouped}{lakhs})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return f"[-+{MINUS}]?{digits}(?:[eE][-+]?[0-9]{{1,3}}|[{SPACERS}]?%)?"


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}  #: by decimal mark
NUMERAL = re.compile("|".join(PATTERNS.values()))


def to_floats(cells: pd.Series) -> Floats:
    """A column as numbers, with NaN for each cell that is none."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(np.float64, na_value=np.nan)
    objects = cells.astype(object)
    values = pd.to_numeric(objects, errors="coerce").to_numpy(np.float64, na_value=np.nan, copy=True)
    # Older pandas reads only a number's first 17 digits, even if they are all zeros. Python reads every digit.
    is_text = np.array([isinstance(cell, str) for cell in objects], dtype=bool) & np.isfinite(values)
    with suppress(ValueError):  # pandas also takes a few spellings that Python does not
        values[is_text] = objects.to_numpy()[is_text].astype(np.float64)
    return values


def holds_numerals(cells: pd.Series) -> bool:
    """Whether most of a text column is numbers, to judge by cells spread through it."""
    filled = cells[cells.notna() & ~cells.isin(["NA", *NOT_IDS])]
    sample = filled.iloc[:: max(len(filled) // GLANCE, 1)].tolist()
    n_numerals = sum(bool(NUMERAL.fullmatch(str(cell).strip())) for cell in sample)
    return bool(sample) and 2 * n_numerals >= len(sample)


def needs_respelling(cells: pd.Series) -> bool:
    """Whether a column was left as text because of how its numbers are written, and not just for an ``NA``."""
    return holds_numerals(cells) and bool(cells.astype(str).str.contains(f"{PUNCTUATION}|[%{MINUS}]").any())


def shows_decimal_point(values: pd.Series) -> bool:
    """Whether some number that was read with a decimal point cannot have had a point between thousands."""
    size = np.abs(values.to_numpy(float))
    size = size[size < 1e15]
    below_one = (size > 0) & (size < 1)
    many_decimals = np.round(size, 3) != size
    return bool((below_one | many_decimals).any())


def respell(columns: Mapping[str, pd.Series], path: Path, usual: str | None, notes: list[str]) -> dict[str, pd.Series]:
    """Columns of text, with their numbers written like ``1234.5``.

    ``usual`` is the decimal mark to assume where nothing shows another. A cell that is no number is left as it is, and
    so is a column that mixes conventions: it is refused only if it is used.
    """
    # By column: which cells can be read with each decimal mark, and the marks that some cell can only be read with.
    fits = {
        name: {mark: cells.str.fullmatch(pattern, na=False).to_numpy(bool) for mark, pattern in PATTERNS.items()}
        for name, cells in columns.items()
    }
    shown = {name: {mark for mark in fit if (fit[mark] & ~fit[_other(mark)]).any()} for name, fit in fits.items()}
    in_file = set().union(*shown.values())
    result = dict(columns)
    for name, cells in columns.items():
        marks = shown[name] or in_file
        if not shown[name] and len(marks) != 1:
            unsettled = "[.,]" if marks or not usual else ","
            doubtful = cells[fits[name]["."] & cells.str.contains(unsettled, na=False)]
            if len(doubtful):
                place = f"row {doubtful.index[0]} of {path}"
                raise InputError(_ambiguity(name, doubtful.iloc[0], place, conflict=bool(marks)))
            marks = {"."}
        if len(marks) == 1:
            (mark,) = marks
            result[name] = _rewrite(cells, fits[name][mark], mark)
    if "," in in_file:
        notes.append("decimal commas")
    return result


def advice(cell: object) -> str:
    """The way out for a cell that was not read as a number."""
    if isinstance(cell, str) and NUMERAL.fullmatch(cell.strip()):
        if "%" in cell:
            return "Write it as a fraction. Percent signs are read only from a file, and if the whole column has them."
        if re.search(PUNCTUATION, cell.strip()):
            return (
                "Write it like 1234.5. Decimal commas and thousands separators are read only from a file, and if the "
                "whole column uses them alike."
            )
    elif isinstance(cell, str) and re.search(r"\d", cell):
        return "Write it like -1234.5, in the digits 0 to 9, with any minus sign first and no unit, word or brackets."
    return "It must be a finite number, written like 1234.5."


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _rewrite(cells: pd.Series, numeric: np.ndarray, mark: str) -> pd.Series:
    """The column with its ``numeric`` cells, whose decimal mark is ``mark``, written plainly."""
    plain = cells[numeric].str.replace(f"[{_other(mark)}{SPACERS}]", "", regex=True)
    plain = plain.str.replace(mark, ".", regex=False).str.replace(MINUS, "-", regex=False)
    percent = plain.str.endswith("%").to_numpy(bool)
    if percent.any() and plain[~percent].str.contains("[1-9]").any():
        return cells  # beside 12%, a bare 5 could be either 5% or 500%
    # An exponent gives exactly the number that the fraction, written out, would have; dividing by 100 does not.
    return cells.mask(numeric, plain.str.replace("%", "e-2", regex=False))


def _ambiguity(name: str, cell: str, place: str, conflict: bool) -> str:
    cause = "other columns use both decimal marks" if conflict else "no other number shows the file's decimal mark"
    return (
        f"{name!r} is {cell!r} in {place}. That could be {re.sub('[.,]', '', cell)} or {cell.replace(',', '.')}, and "
        f"{cause}. Save the file with commas between fields, decimal points and no thousands separators."
    )
