"""``read_flows`` on files in each of the IRS's layouts, well formed and not."""

import gzip
import re

import migration_files as made
import pytest

import pcdemand as pcd
from pcdemand.migration import read_flows

pytestmark = pytest.mark.filterwarnings("error::pcdemand.FitWarning")

TRUTH = made.true_flows()
ROWS, INFLOW_ROWS = made.irs_rows(TRUTH), made.irs_rows(TRUTH, outflow=False)
LISTED = made.by_zone(TRUTH, threshold=10)
OLD_HEADER = (
    "State_Code_Origin,County_Code_Origin,State_Code_Dest,County_Code_Dest,State_Abbrv,County_Name,Return_Num,"
    "Exmpt_Num,Aggr_AGI"
)


@pytest.fixture
def crosswalk(tmp_path):
    made.crosswalk().to_stata(tmp_path / "zones.dta", write_index=False)
    return tmp_path / "zones.dta"


def as_dict(flows):
    assert list(flows.columns) == ["origin", "destination", "returns", "agi"]
    return {(origin, destination): (returns, agi) for origin, destination, returns, agi in flows.to_numpy().tolist()}


def rewrite(path, change):
    path.write_bytes(change(path.read_bytes()))
    return path


def dat_archive(folder):
    files = [
        made.write_dat(folder / "countyin0506.dat", INFLOW_ROWS[:9]),
        made.write_dat(folder / "countyout0506.dat", ROWS),
    ]
    return made.write_zip(folder / "both.zip", {file.name: file for file in files})


def workbook_archive(folder):
    books = made.write_workbooks(made.write_workbooks(folder / "books", ROWS), INFLOW_ROWS, "INFLOW")
    litter = {"__MACOSX/._co1011oal.xlsx": folder / "zones.dta"}
    return made.write_zip(folder / "both.zip", {f"2010/{file.name}": file for file in books.iterdir()} | litter)


LAYOUTS = {
    "fixed width": lambda folder: made.write_dat(folder / "countyout0506.dat", ROWS),
    "fixed width, inflows": lambda folder: made.write_dat(folder / "countyin0506.dat", INFLOW_ROWS),
    "fixed width, archive": dat_archive,
    "workbook": lambda folder: made.write_workbook(folder / "flows.xlsx", ROWS),
    "workbook, inflows": lambda folder: made.write_workbook(folder / "flows.xlsx", INFLOW_ROWS, "INFLOW"),
    "workbooks, folder": lambda folder: made.write_workbooks(folder / "books", ROWS),
    "workbooks, archive": workbook_archive,
    "csv": lambda folder: made.write_csv(folder / "flows.csv", ROWS),
    "csv, older names": lambda folder: made.write_csv(folder / "flows.csv", ROWS, OLD_HEADER),
    "csv, inflows": lambda folder: made.write_csv(folder / "flows.csv", INFLOW_ROWS, made.INFLOW_HEADER),
    "csv, inflows without totals": lambda folder: made.write_csv(
        folder / "flows.csv", [row for row in INFLOW_ROWS if row[1] < 57000], made.INFLOW_HEADER
    ),
    "csv, gzipped": lambda folder: rewrite(made.write_csv(folder / "flows.csv.gz", ROWS), gzip.compress),
    "csv, from a spreadsheet": lambda folder: rewrite(
        made.write_csv(folder / "flows.csv", ROWS),
        lambda data: f"Flows\n\n{data.decode('latin-1').replace(',', ';')};;;\nSource: IRS\n".encode("utf-16"),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_listed_flows(layout, crosswalk, tmp_path):
    assert as_dict(read_flows(LAYOUTS[layout](tmp_path), crosswalk)) == LISTED


@pytest.mark.parametrize("write, name", [(made.write_dat, "countyout.dat"), (made.write_workbook, "flows.xlsx")])
def test_suppressed_cells_are_dropped_and_counted(write, name, crosswalk, tmp_path):
    rows = [(1001, 1001, 500, 9000), (1001, 1059, -1, -1), (1001, 12003, 12, -1), (1059, 1059, -1, -1)]
    flows = read_flows(write(tmp_path / name, rows), crosswalk)
    assert as_dict(flows) == {(100, 100): (500, 9000), (100, 500): (12, -1)}
    assert re.search(r"dropped +1  suppressed non-migrants\n +dropped +1  suppressed flows", flows.attrs["ledger"])


@pytest.mark.parametrize("form", ["usda", "bare carriage returns"])
def test_the_other_crosswalks(form, tmp_path):
    pairs = made.crosswalk().astype(int).to_numpy().tolist()
    if form == "usda":
        rows = [["County FIPS Code", "CZ90", "CZ80"], *([f"{county:05d}", f"{zone:05d}", 1] for county, zone in pairs)]
        path = made.write_sheets(tmp_path / "zones.xlsx", {"Empty": [], "CZLMA903": rows})
    else:
        path = tmp_path / "zones.csv"
        path.write_bytes("\r".join(["cty,cz", *(f"{county},{zone}" for county, zone in pairs)]).encode())
    assert as_dict(read_flows(LAYOUTS["csv"](tmp_path), path)) == LISTED


@pytest.mark.parametrize("agi", ["-1,234", "\N{MINUS SIGN}1234", "(1,234)", "1234-"])
def test_whole_numbers_as_other_programs_write_them(agi, crosswalk, tmp_path):
    (tmp_path / "flows.csv").write_text(f'{made.HEADER}\n01,001,1.0,1,AL,A,1e+05,1,"{agi}"\n', encoding="utf-8")
    assert as_dict(read_flows(tmp_path / "flows.csv", crosswalk)) == {(100, 100): (100_000, -1234)}


@pytest.mark.parametrize("county, zone", [("01001", "00100"), ("1001.0", "100.0"), ("1001", "100")])
def test_codes_match_however_they_are_spelt(county, zone, tmp_path):
    (tmp_path / "zones.csv").write_text(f"cty,cz\n{county},{zone}\n1057,100\n")
    (tmp_path / "flows.csv").write_text(f"{made.HEADER}\n01,001,1,1.0,AL,A,50,1,7\n1.0,1,01,057,AL,A,20,1,3\n")
    assert as_dict(read_flows(tmp_path / "flows.csv", tmp_path / "zones.csv")) == {(100, 100): (70, 10)}


def test_a_crosswalk_may_place_a_newer_county_itself(tmp_path):
    (tmp_path / "zones.csv").write_text("cty,cz\n12025,1\n12086,2\n")
    flows = read_flows(made.write_csv(tmp_path / "flows.csv", [(12086, 12086, 50, 900)]), tmp_path / "zones.csv")
    assert as_dict(flows) == {(2, 2): (50, 900)}


@pytest.mark.parametrize(
    "line, words",
    [
        ("1,1,1,59,AL,A,1O,20,300", "Row 4 of .*flows.csv has '1O' for returns"),
        ("1,1,1,59,AL,A,,20,300", "Row 4 .* '' for returns"),
        ("1,1,1,59,AL,A,1.000,20,300", "'1.000' for returns"),
        ("1,1,1,59,AL,A,15,20,1.23E+06", "E.06' for agi"),
        ("1,1,1,59,AL,A,-7,20,300", "'-7' for returns.* not negative"),
        ("1,1,1,59,AL,A,15,20,#REF!", "'#REF!' for agi"),
        ("1,1,1,59,AL,A,15,20,d", "'d' for agi.* only together"),
        ("1,1,63,50,AL,A,15,20,300", "'63' for other state"),
        ("96,1,1,59,AL,A,15,20,300", "'96' for own state"),
        ("1,1,1,1059,AL,A,15,20,300", "'1059' for other county"),
        ("1,1,1,1,AL,A,15,20,300", "Row 4 .* same pair"),
        ("1,1,1,59,AL,A,1500,20,300", "Row 2 .* '90' for returns.* add up to more"),
        ("1,1,1,3,AL,A,15,20,300", "zones.dta lacks: 01003. Add a row"),
        ("1,1,1,59,AL,A,15", "Row 4 .* 7 fields"),
        ("1,1,1,59,AL,A,B,15,20,300", "Row 4 .* 10 fields"),
        ('1,1,1,59,AL,"A,15,20,300\n1,1,1,97,AL,B",15,20,300', "Line 4 .* quote"),
    ],
)
def test_a_file_with_a_third_of_its_rows_corrupt_is_refused(line, words, crosswalk, tmp_path):
    (tmp_path / "flows.csv").write_text(f"{made.HEADER}\n1,1,97,0,AL,A,90,9,9\n1,1,1,1,AL,A,500,900,9000\n{line}\n")
    with pytest.raises(pcd.InputError, match=words):
        read_flows(tmp_path / "flows.csv", crosswalk)


@pytest.mark.parametrize(
    "layout, damage, words",
    [
        ("fixed width", lambda data: data[:-15], f"Row {len(ROWS)} .* fixed-width"),
        ("fixed width", lambda data: data.replace(b"County ", b"County", 1), "Row 1 .* fixed-width"),
        ("fixed width", lambda data: b"", "no rows"),
        ("fixed width, archive", lambda data: data[:-30], "not a whole zip"),
        ("workbook", lambda data: data[:-30], "cannot be read as a workbook"),
        ("csv, gzipped", lambda data: data[:-30], "Could not read"),
        ("csv", lambda data: data.replace(b"n1", b"count"), "no columns named 'n1'"),
        ("csv", lambda data: data.replace(b"n2", b"n1"), "2 columns named 'n1'"),
        ("csv", lambda data: b"<html>Not found</html>", "no columns named"),
        ("csv", lambda data: b"", "no columns named"),
        ("csv", lambda data: data.decode("latin-1").encode("utf-16-le"), "unmarked UTF-16"),
    ],
)
def test_a_damaged_file_is_refused(layout, damage, words, crosswalk, tmp_path):
    with pytest.raises(pcd.InputError, match=words):
        read_flows(rewrite(LAYOUTS[layout](tmp_path), damage), crosswalk)


@pytest.mark.parametrize("at", [0, 1, 2])
def test_a_corrupt_code_in_a_workbook_is_not_taken_for_a_heading_or_a_note(at, crosswalk, tmp_path):
    rows = [made.nine_fields(row) for row in ROWS[6:9]]
    rows[at][0] = "l"
    with pytest.raises(pcd.InputError, match=f"Row {at + 2} .* 'l' for own state"):
        read_flows(made.write_sheets(tmp_path / "flows.xlsx", {"flows": [["OUTFLOW"], *rows, ["Note"]]}), crosswalk)


def test_the_direction_is_never_guessed(crosswalk, tmp_path):
    with pytest.raises(pcd.InputError, match="Put 'outflow' or 'inflow' in its name"):
        read_flows(made.write_dat(tmp_path / "flows.dat", ROWS), crosswalk)
    with pytest.raises(pcd.InputError, match="Put 'outflow' or 'inflow' in its name"):
        read_flows(made.write_workbook(tmp_path / "flows.xlsx", ROWS, "FLOWS"), crosswalk)


@pytest.mark.parametrize(
    "text, words",
    [
        ("cty,cz\n1001,100\n1001,200", "Row 3 .* '1001' for county. An earlier row"),
        ("cty,cz\n1001,100\n01001,200", "Row 3 .* '01001' for county. An earlier row"),
        ("cty,cz\n1001,", "Row 2 .* '' for zone"),
        ("cty,cz\n1,100", "'1' for county.* FIPS"),
        ("fips,cz\n1001,100", "no columns named 'cty_fips'"),
    ],
)
def test_a_bad_crosswalk_is_refused(text, words, tmp_path):
    (tmp_path / "zones.csv").write_text(text)
    with pytest.raises(pcd.InputError, match=words):
        read_flows(LAYOUTS["csv"](tmp_path), tmp_path / "zones.csv")


def test_unreadable_arguments(crosswalk, tmp_path):
    book = LAYOUTS["workbook"](tmp_path)
    (tmp_path / "empty").mkdir()
    for path, words in [
        (tmp_path / "absent.csv", "Check the path"),
        (tmp_path / "empty", "holds no .dat"),
        (3, "path is 3"),
    ]:
        with pytest.raises(pcd.InputError, match=words):
            read_flows(path, crosswalk)
    with pytest.raises(pcd.InputError, match="not a whole Stata"):
        read_flows(book, rewrite(crosswalk, lambda data: data[:-20]))
