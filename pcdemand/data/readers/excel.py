"""Excel and OpenDocument workbooks."""

import io
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcdemand.data.column_names import fold, is_id
from pcdemand.data.ids import read_ids
from pcdemand.data.readers import headers, numbers
from pcdemand.errors import InputError

Cells = list[list[Any]]


def read_workbook(data: bytes, path: Path, label: str, ids: Collection[str], notes: list[str]) -> pd.DataFrame:
    """The one sheet that holds a table with ids, or the one that is named ``label``."""
    sheets = _sheets(data, path)
    if not sheets:
        raise InputError(f"{path} has no rows in any sheet. Check the program that wrote it.")
    openings = {name: [list(map(cell_text, row)) for row in rows[: headers.SEARCHED]] for name, rows in sheets.items()}
    found = {name: headers.find_header(rows, ids) for name, rows in openings.items()}
    tables = [name for name in sheets if found[name][0].ids > 0] or list(sheets)
    tables = [name for name in sheets if fold(name) == label] or tables
    if len(tables) > 1:
        raise InputError(
            f"{path} has several sheets that could hold the {label}: {', '.join(map(repr, tables))}. Name the right "
            f"one {label!r}, or save it alone."
        )
    sheet = tables[0]
    position = found[tables[0]][1]
    notes.append(f"sheet {sheet!r} of a workbook")
    names = headers.read_header(openings[sheet], position, f"Sheet {sheet!r} of {path}", label, notes)
    cells = pd.DataFrame(sheets[sheet][position + 1 :], columns=names, dtype=object)

    labels = [name for name in names if is_id(name, ids)]
    # A cell that is stored as a number has one reading. Only those stored as text can have two.
    typed = {name: _only_text(cells[name]) for name in names if name not in labels}
    columns = {name: column for name, column in typed.items() if numbers.holds_numerals(column)}
    typed |= numbers.respell(columns, path, None, notes)
    return pd.DataFrame(
        {
            name: read_ids(cells[name].map(cell_text)) if name in labels else _column(cells[name], typed[name])
            for name in names
        }
    )


def _sheets(data: bytes, path: Path) -> dict[str, Cells]:
    """The sheets that hold anything, without their blank rows."""
    sheets = read_cells(data, path, skip_margins=True)
    filled = {name: [row for row in rows if any(map(cell_text, row))] for name, rows in sheets.items()}
    return {name: rows for name, rows in filled.items() if rows}


def read_cells(data: bytes, path: Path | str, *, skip_margins: bool) -> dict[str, Cells]:
    """Every sheet's rows, by its name. Unless blank margins are skipped, they are numbered as in a spreadsheet."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=skip_margins) for name in book.sheet_names}
    except BaseException as error:  # the parser's panics do not descend from Exception
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Remove any password, and save it again as .xlsx or CSV."
        ) from None


def cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return unicodedata.normalize("NFC", str(cell)).strip()


def _only_text(cells: pd.Series) -> pd.Series:
    return pd.Series([(cell_text(cell) or None) if isinstance(cell, str) else None for cell in cells], dtype=object)


def _column(cells: pd.Series, typed: pd.Series) -> pd.Series:
    """Stored values and typed text together, with the type that a text file would give them."""
    values = [
        cell if not isinstance(cell, str) else text if isinstance(text, str) else np.nan
        for cell, text in zip(cells, typed, strict=True)
    ]
    column = pd.Series(values)
    if column.dtype.kind in "bmM":
        return column
    try:
        numbers = pd.Series([float("?" if "_" in str(value) else value) for value in values], dtype=float)
    except (ValueError, TypeError):
        return column.map(cell_text, na_action="ignore")
    return numbers.astype("int64") if ((numbers == numbers.round()) & (numbers.abs() < 2**53)).all() else numbers
