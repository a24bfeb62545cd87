"""The three layouts of the IRS's county files, read into the same columns.

A row's *own* county is the origin in an outflow file and the destination in an inflow file.
"""

import re
from typing import NamedTuple

import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data import raw_files
from pcdemand.migration.data.raw_files import WORKBOOKS, PathLike, RawFile
from pcdemand.migration.data.raw_table import WHOLE, Sheet, below_header, fold

FIELDS = ("own state", "own county", "other state", "other county", "returns", "agi")
FIXED_SPANS = ((0, 2), (3, 6), (7, 9), (10, 13), (50, 59), (70, 82))
FIXED_RECORD = re.compile(r".. ... .. ... .. .{32} .{8}\S.{10}\S.{11}\S(.{8}\S)?")
WORKBOOK_POSITIONS = (0, 1, 2, 3, 6, 8)
ORIGIN_NAMES = (("y1_statefips", "State_Code_Origin"), ("y1_countyfips", "County_Code_Origin"))
DESTINATION_NAMES = (("y2_statefips", "State_Code_Dest"), ("y2_countyfips", "County_Code_Dest"))
COUNT_NAMES = (("n1", "Return_Num"), ("agi", "Aggr_AGI"))
INFLOW_NAME = re.compile(r"county_?in|inflow|^co\d{3,4}i")
OUTFLOW_NAME = re.compile(r"county_?out|outflow|^co\d{3,4}o")


class CountyRows(NamedTuple):
    sheet: Sheet
    outflow: bool


def read_county_rows(path: PathLike) -> CountyRows:
    """A file in any layout, or a zip archive or folder of them. Of those that hold both directions, the outflows."""
    path = raw_files.as_path(path)
    if path.is_dir():
        paths = [inner for inner in sorted(path.rglob("*")) if inner.is_file() and not raw_files.is_litter(inner.name)]
        members = [raw_files.load(inner) for inner in paths]
    elif (file := raw_files.load(path)).suffix == ".zip":
        members = list(raw_files.unzip(file).values())
    else:
        return _read_one(file)
    chosen = _choose(members, str(path))
    parts = [_read_one(member) for member in chosen]
    for member, part in zip(chosen, parts, strict=True):
        if part.outflow != parts[0].outflow:
            raise InputError(f"{chosen[0].label} and {member.label} mix outflows with inflows. Keep only the outflows.")
    cells = pd.concat([part.sheet.cells for part in parts])
    return CountyRows(Sheet(cells, sum(part.sheet.n_rows for part in parts)), parts[0].outflow)


def _choose(members: list[RawFile], label: str) -> list[RawFile]:
    """The IRS's archives hold the same flows up to four times: in two layouts and in both directions."""
    for inflows_too in (False, True):
        for suffixes in ((".dat",), (".csv",), WORKBOOKS):
            chosen = [
                member
                for member in members
                if member.suffix in suffixes and (inflows_too or not INFLOW_NAME.search(member.name))
            ]
            if chosen:
                return chosen
    raise InputError(f"{label} holds no .dat, .csv, .xls or .xlsx file. Give the IRS's county-to-county outflows.")


def _read_one(file: RawFile) -> CountyRows:
    if file.suffix == ".dat":
        return _read_fixed_width(file)
    if file.suffix in WORKBOOKS:
        return _read_workbook(file)
    return _read_named_columns(file.label, raw_files.delimited_rows(file))


def _outflow_by_name(file: RawFile) -> bool:
    outflow = OUTFLOW_NAME.search(file.name)
    inflow = INFLOW_NAME.search(file.name)
    if bool(outflow) == bool(inflow):
        raise InputError(
            f"Nothing in {file.label} says whether it holds outflows or inflows. Put 'outflow' or 'inflow' in its name."
        )
    return bool(outflow)


def _read_fixed_width(file: RawFile) -> CountyRows:
    lines = raw_files.lines(file)
    records = {number: line.rstrip() for number, line in enumerate(lines, 1) if line.strip()}
    for number, record in records.items():
        if not FIXED_RECORD.fullmatch(record):
            raise InputError(
                f"Row {number} of {file.label} does not fit the IRS's fixed-width record of 91 characters. It has "
                f"{len(record)}: {record[:100]!r}. Restore its spacing, or fetch the file again."
            )
    rows = {number: [record[start:end].strip() for start, end in FIXED_SPANS] for number, record in records.items()}
    return CountyRows(Sheet.of(file.label, rows, FIELDS, len(lines)), _outflow_by_name(file))


def _is_data(row: list[str]) -> bool:
    """A heading holds at most three numbers, those of the columns, so a row with one corrupt cell still counts."""
    return len(row) >= 9 and (sum(bool(re.fullmatch(WHOLE, cell)) for cell in row[:9]) > 3 or row[6:9] == ["d"] * 3)


def _read_workbook(file: RawFile) -> CountyRows:
    sheets = [rows for rows in raw_files.workbook_sheets(file).values() if any(map(_is_data, rows))]
    if len(sheets) != 1:
        raise InputError(
            f"{file.label} has {len(sheets)} sheets in the IRS's nine columns. Give a workbook with one sheet of flows."
        )
    (rows,) = sheets
    if _header_row(rows) is not None:
        return _read_named_columns(file.label, rows)
    first = next(at for at, row in enumerate(rows) if _is_data(row))
    end = next(at for at in range(len(rows), first, -1) if _is_data(rows[at - 1]))
    cells = {
        at + 1: [rows[at][position] for position in WORKBOOK_POSITIONS] for at in range(first, end) if any(rows[at])
    }
    heading = fold(" ".join(cell for row in rows[:first] for cell in row))
    outflow = "outflow" in heading if ("outflow" in heading) != ("inflow" in heading) else _outflow_by_name(file)
    return CountyRows(Sheet.of(file.label, cells, FIELDS, len(rows)), outflow)


def _header_row(rows: raw_files.Rows) -> int | None:
    names = set(map(fold, ORIGIN_NAMES[0] + DESTINATION_NAMES[0]))
    return next((at for at, row in enumerate(rows[:20]) if names & set(map(fold, row))), None)


def _read_named_columns(label: str, rows: raw_files.Rows) -> CountyRows:
    """Only the own county has totals, whose state codes run above 56. Without any, the first column is the own one."""
    at = _header_row(rows) or 0
    sheet = below_header(
        label, rows, at, dict(zip(FIELDS, ORIGIN_NAMES + DESTINATION_NAMES + COUNT_NAMES, strict=True))
    )
    totals = [sheet.cells[column].isin(["96", "97", "98"]).any() for column in ("own state", "other state")]
    if totals[0] != totals[1]:
        outflow = bool(totals[1])
    else:
        states = [fold(cell) for cell in rows[at] if _header_row([[cell]]) is not None]
        outflow = states[0] in map(fold, ORIGIN_NAMES[0])
    if not outflow:
        swapped = sheet.cells.set_axis([*FIELDS[2:4], *FIELDS[:2], *FIELDS[4:]], axis=1)
        sheet = Sheet(swapped[list(FIELDS)], sheet.n_rows)
    return CountyRows(sheet, outflow)
