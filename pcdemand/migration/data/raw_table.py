"""Named columns of a raw file, with checked access to their cells."""

import io
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcdemand import InputError
from pcdemand.migration.data.ledger import Ledger, Step
from pcdemand.migration.data.raw_files import WORKBOOKS, RawFile, Rows, delimited_rows, workbook_sheets

Columns = Mapping[str, Sequence[str]]  #: our name for each column, and the publishers' names for it
# R writes 100000 as 1e+05. A spreadsheet's 1.23E+06 has lost digits, and 1.000 may be a thousand, so neither is taken.
WHOLE = r"[-+]?(([0-9]{1,15}|[0-9]{1,3}(,[0-9]{3}){1,4})(\.00?)?|[1-9]e\+0[0-9])"
BLANKS = ("", ".", "na", "nan")
NOT_DATA = "headings, notes and blank lines"
REPAIR = "Correct the cell, or fetch the file again."


@dataclass(frozen=True)
class Sheet:
    """Cells as text. The index is each row's place: its file, and its number there, counted from 1."""

    cells: pd.DataFrame
    n_rows: int  #: in the file, headings and notes included

    @classmethod
    def of(cls, label: str, rows: Mapping[int, Sequence[str]], columns: Sequence[str], n_rows: int) -> "Sheet":
        if not rows:
            raise InputError(f"{label} has no rows of data. Fetch it again.")
        places = pd.MultiIndex.from_product([[label], list(rows)])
        return cls(pd.DataFrame(list(rows.values()), index=places, columns=list(columns), dtype=str), n_rows)

    def account(self, ledger: Ledger, name: str, source: str) -> Step:
        """Open a step of the ledger on these rows."""
        step = ledger.step(name, self.n_rows, source)
        step.dropped(self.n_rows - len(self.cells), NOT_DATA)
        return step

    def refuse(self, bad: ArrayLike, column: str, remedy: str) -> None:
        """Raise an error about the first bad row, if there is one."""
        rows = np.flatnonzero(bad)
        if rows.size:
            label, number = self.cells.index[rows[0]]
            others = f" (one of {rows.size} such rows)" if rows.size > 1 else ""
            raise InputError(
                f"Row {number} of {label} has {self.cells[column].iloc[rows[0]]!r} for {column}{others}. {remedy}"
            )

    def whole(self, column: str, marks: Sequence[str] = ()) -> pd.Series:
        """Whole numbers, with -1 for any of the marks of a suppressed cell."""
        text = self.cells[column]
        text = text.mask(text.str.lower().isin(marks), "-1")
        self.refuse(~text.str.fullmatch(WHOLE), column, f"It must be a whole number. {REPAIR}")
        return text.str.replace(",", "").astype(float).astype("int64")

    def numbers(self, column: str, low: float = -np.inf, high: float = np.inf, blanks: bool = False) -> pd.Series:
        """Finite numbers from ``low`` to ``high``. With ``blanks``, an empty cell is missing, and not an error."""
        text = self.cells[column]
        values = pd.to_numeric(text, errors="coerce").astype(float)
        excused = text.str.lower().isin(BLANKS if blanks else ())
        self.refuse(~np.isfinite(values) & ~excused, column, f"It must be a number, written like 1234.5. {REPAIR}")
        self.refuse(values < low, column, f"It must be at least {low:g}. Check the units. {REPAIR}")
        self.refuse(values > high, column, f"It must be at most {high:g}. Check the units. {REPAIR}")
        return values

    def key(self, column: str) -> pd.Index:
        """Whole numbers that identify the rows."""
        codes = self.whole(column)
        self.refuse(codes.duplicated(), column, "An earlier row has it too. Keep one of them.")
        return pd.Index(codes.to_numpy(), name=column)


def read_sheet(file: RawFile, columns: Columns) -> Sheet:
    """The given columns of a Stata file, a workbook or delimited text, wherever their header is."""
    if file.suffix == ".dta":
        return _from_stata(file, columns)
    if file.suffix in WORKBOOKS:
        tables = {f"sheet {name!r} of {file.label}": rows for name, rows in workbook_sheets(file).items()}
    else:
        tables = {file.label: delimited_rows(file)}
    headers = [(label, at) for label, rows in tables.items() for at in range(min(len(rows), 60))]
    if not headers:
        raise InputError(f"{file.label} is empty. Fetch it again.")
    label, at = max(headers, key=lambda header: _n_named(tables[header[0]][header[1]], columns))
    return below_header(label, tables[label], at, columns)


def below_header(label: str, rows: Rows, at: int, columns: Columns) -> Sheet:
    """The table whose header is row ``at``, without blank lines, column numbers under the header, or last notes."""
    positions = _positions(label, rows[at], columns)
    body = {number: row for number, row in enumerate(rows[at + 1 :], at + 2) if any(row)}
    if all(re.fullmatch(r"(\(\d+\))?", cell) for cell in body.get(at + 2, ["data"])):
        del body[at + 2]
    while body and _is_note(body[last := next(reversed(body))]):
        del body[last]
    for number, row in body.items():
        if len(row) != len(rows[at]):
            raise InputError(
                f"Row {number} of {label} has {len(row)} fields, but the header has {len(rows[at])}: "
                f"{','.join(row)[:80]!r}. Correct the row, or fetch the file again if it was cut short."
            )
    cells = {number: [row[position] for position in positions] for number, row in body.items()}
    return Sheet.of(label, cells, list(columns), len(rows))


def fold(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name).lower()


def _is_note(row: Sequence[str]) -> bool:
    return not any(row[1:]) and re.search("[A-Za-z]{3}", row[0]) is not None and not row[0][0].isdigit()


def _matches(header: Sequence[str], columns: Columns) -> dict[str, list[int]]:
    folded = [fold(cell) for cell in header]
    wanted = {column: set(map(fold, names)) for column, names in columns.items()}
    return {column: [at for at, cell in enumerate(folded) if cell in names] for column, names in wanted.items()}


def _n_named(row: Sequence[str], columns: Columns) -> int:
    return sum(map(bool, _matches(row, columns).values()))


def _positions(label: str, header: Sequence[str], columns: Columns) -> list[int]:
    matches = _matches(header, columns)
    for column, found in matches.items():
        if len(found) != 1:
            raise InputError(
                f"{label} has {len(found) or 'no'} columns named {' or '.join(map(repr, columns[column]))}, and needs "
                f"one. Its header starts {', '.join(header)[:100]!r}. Check that it is the right file, or rename the "
                "column."
            )
    return [found[0] for found in matches.values()]


def _from_stata(file: RawFile, columns: Columns) -> Sheet:
    try:
        frame = pd.read_stata(io.BytesIO(file.data), convert_categoricals=False)
    except (ValueError, struct.error, EOFError, KeyError, IndexError, OSError) as error:
        raise InputError(f"{file.label} is not a whole Stata file ({error}). Fetch it again.") from error
    frame = frame.iloc[:, _positions(file.label, list(frame.columns), columns)]
    rows = {
        number: ["" if pd.isna(cell) else str(cell).strip() for cell in row]
        for number, row in enumerate(frame.itertuples(index=False), 1)
    }
    return Sheet.of(file.label, rows, list(columns), len(frame))
