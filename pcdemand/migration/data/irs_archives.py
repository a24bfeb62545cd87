"""Choosing the files to read from one of the IRS's archives.

An archive holds the same flows several times: as outflows and as inflows, in two layouts, and now and then with a
national workbook or a second copy of one state's. We read the outflows, in the first of ``LAYOUTS`` that has any.
"""

from typing import NamedTuple

import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data import raw_files
from pcdemand.migration.data.irs_layouts import CountyTable, read_tables
from pcdemand.migration.data.irs_names import NATION, read_name
from pcdemand.migration.data.raw_files import WORKBOOKS, RawFile
from pcdemand.migration.data.raw_table import RawTable
from pcdemand.storage.atomic import FilePath, as_path

LAYOUTS = ((".dat",), (".csv",), WORKBOOKS)


class CountyRows(NamedTuple):
    """The rows of all the chosen files."""

    #: The layouts' ``FIELDS``, each row's ``file``, and whether that has the ``usual_name`` of one state's file.
    table: RawTable
    outflow: bool
    from_archive: bool  #: or from a folder
    unused: list[str]  #: the names of the files that were passed over, other than those named as inflows


def read_county_rows(path: FilePath) -> CountyRows:
    """A file in any layout, or a zip archive or folder of them. Of those that hold both directions, the outflows."""
    path = as_path(path)
    if path.is_dir():
        return _read_archive(raw_files.load_folder(path), str(path))
    file = raw_files.load(path)
    if file.suffix == ".zip":
        return _read_archive([file], str(path))
    tables = read_tables(file)
    if not tables:
        raise InputError(
            f"{path} has no columns named 'y1_countyfips' or 'County_Code_Origin', and is not a workbook in the IRS's "
            "nine columns. Give the IRS's county-to-county flows."
        )
    tables = [table for table in tables if table.outflow] or tables
    return CountyRows(_stack(tables), tables[0].outflow, from_archive=False, unused=[])


def _read_archive(files: list[RawFile], label: str) -> CountyRows:
    """The outflows among some files, or if there are none, the inflows."""
    files = _without_national_workbooks(_open_archives(files))
    for outflow in (True, False):
        for suffixes in LAYOUTS:
            tables = [table for file in files if file.suffix in suffixes for table in _tables_in(file, outflow)]
            if not tables:
                continue
            used = {table.file.label for table in tables}
            passed_over = [file for file in files if file.suffix in suffixes and file.label not in used]
            unused = [file.path.name for file in passed_over if read_name(file.path).outflow is not False]
            return CountyRows(_stack(tables), outflow, from_archive=True, unused=unused)
    raise InputError(
        f"{label} holds no .dat, .csv, .xls or .xlsx file of flows between counties. Give the IRS's county-to-county "
        "outflows."
    )


def _open_archives(files: list[RawFile]) -> list[RawFile]:
    """The files, with each zip archive replaced by what it holds, and so again for one level within."""
    for _ in range(2):
        archives = [file for file in files if file.suffix == ".zip"]
        files = [file for file in files if file.suffix != ".zip"]
        for archive in archives:
            files += raw_files.unzip(archive)
    return files


def _without_national_workbooks(files: list[RawFile]) -> list[RawFile]:
    """Beside the states' workbooks, a national one can only repeat or total them."""
    places = {file.label: read_name(file.path).place for file in files if file.suffix in WORKBOOKS}
    if set(places.values()) <= {NATION, None}:
        return files
    return [file for file in files if places.get(file.label) != NATION]


def _tables_in(file: RawFile, outflow: bool) -> list[CountyTable]:
    """A file's tables of one direction. A workbook that is named for the other is opened too, to see its heading."""
    named_otherwise = read_name(file.path).outflow == (not outflow)
    if named_otherwise and file.suffix == ".dat":
        return []
    try:
        tables = read_tables(file)
    except InputError:
        if named_otherwise:  # a damaged file of inflows does no harm to the outflows
            return []
        raise
    return [table for table in tables if table.outflow == outflow]


def _stack(tables: list[CountyTable]) -> RawTable:
    """The tables as one, with the columns that ``CountyRows`` describes."""
    cells = []
    for table, outflow, file in tables:
        name = read_name(file.path)
        usual = name.place not in (None, NATION) and name.outflow == outflow
        cells.append(table.cells.assign(file=file.path.name, usual_name=usual))
    return RawTable(pd.concat(cells), sum(each.table.n_rows for each in tables))
