"""Finding the header among the first rows of a sheet or a text file."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pcdemand.data.column_names import check_distinct, clean, fold
from pcdemand.data.readers.numbers import NUMERAL
from pcdemand.errors import InputError

SEARCHED = 100  # rows
UNIT = re.compile(r"\(\D*\)|\[\D*\]|[-%$€£]")
Row = Sequence[str]


class HeaderScore(NamedTuple):
    """How much a row looks like the header. These compare in order."""

    ids: int  #: cells that name an id column
    words: int


def is_blank(row: Row) -> bool:
    return not any(map(str.strip, row))


def find_header(rows: Sequence[Row], ids: Collection[str]) -> tuple[HeaderScore, int]:
    """The first of the rows that look most like a header."""
    wanted = {"market_ids", "product_ids", *map(fold, ids)}
    best = HeaderScore(-1, 0), 0
    for position, row in enumerate(rows):
        words = [fold(cell) for cell in row if re.match(r"\W*[^\W\d]", cell)]
        score = HeaderScore(len(wanted.intersection(words)), len(words))
        if not is_blank(row) and score > best[0]:
            best = score, position
    return best


def read_header(rows: Sequence[Row], position: int, place: str, label: str, notes: list[str]) -> list[str]:
    """The columns' names. What is above them is a title, unless it looks like data, which must not be lost."""
    names = [clean(cell) for cell in rows[position]]
    titles = [[cell.strip() for cell in row if cell.strip()] for row in rows[:position] if not is_blank(row)]
    for cells in titles:
        is_wide = len(cells) > 0.6 * sum(map(bool, names))
        if is_wide and any(map(NUMERAL.fullmatch, cells)):
            raise InputError(
                f"{place} has a row that looks like data, {cells[:5]}, above the one that names the columns, "
                f"{names[:5]}. Move it below, or remove it."
            )
    below = [cell.strip() for row in rows[position + 1 : position + 2] for cell in row if cell.strip()]
    if below and all(map(UNIT.fullmatch, below)):
        raise InputError(f"{place} has a row of units, {below[:5]}, below the one that names the columns. Remove it.")
    if titles:
        notes.append(f"{len(titles)} {'row' if len(titles) == 1 else 'rows'} above the header skipped")
    names = [name or f"Unnamed: {k}" for k, name in enumerate(names)]
    check_distinct(names, label)
    return names
