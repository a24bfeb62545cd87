"""The quirks of the IRS's published archives, each on a small made-up one."""

import re
from pathlib import PurePosixPath

import migration_files as made
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand.migration import read_flows
from pcdemand.migration.data.irs_names import read_name
from pcdemand.migration.data.states import STATES

pytestmark = pytest.mark.filterwarnings("error::pcdemand.FitWarning")

# Idaho and Iowa begin like "inflow". Ohio, Hawaii, Oregon and Rhode Island make "ohi" and "ori" ambiguous.
PLACES = {"hi": 15, "id": 16, "ia": 19, "oh": 39, "or": 41, "ri": 44}
COUNTIES = [1000 * state + county for state in PLACES.values() for county in (1, 3)]
#: Each county is its own zone, and no flow equals its reverse.
FLOWS = {
    (origin, destination): (1000 if origin == destination else 10 + 12 * i + j, 500 + 12 * i + j)
    for i, origin in enumerate(COUNTIES)
    for j, destination in enumerate(COUNTIES)
}


def rows_of(state, outflow=True):
    """A state's nine columns: its own total, then each county's three totals and its flows."""
    rows = [[state, 0, 96, 0, "XX", "Total Mig - US & For", 9999, 1, 9999]]
    for own in (1000 * state + 1, 1000 * state + 3):
        flows = {other: FLOWS[(own, other) if outflow else (other, own)] for other in COUNTIES}
        movers = sum(returns for other, (returns, _) in flows.items() if other != own)
        for code, name in ((96, "US & Fo"), (97, "US"), (98, "Foreign")):
            rows.append([state, own % 1000, code, 0, "XX", f"Adams Tot Mig-{name}", movers, 1, 1])
        rows += [made.nine_fields((own, other, *values)) for other, values in flows.items()]
    return rows


def book(path, rows, title="Outflow"):
    path.parent.mkdir(parents=True, exist_ok=True)
    return made.write_sheets(path, {"Sheet1": [[f"County to County Migration {title}"], *rows, ["Source: IRS"]]})


def zipped(folder):
    members = {str(path.relative_to(folder)): path for path in folder.rglob("*.*")}
    return made.write_zip(folder.with_suffix(".zip"), members)


@pytest.fixture
def books(tmp_path):
    for name, state in PLACES.items():
        book(tmp_path / f"books/co0304{name.upper()}o.xls", rows_of(state))
    return tmp_path / "books"


@pytest.fixture
def read(tmp_path):
    """A function from a path to its flows, like ``FLOWS``, and its ledger."""
    pd.DataFrame({"cty": COUNTIES, "cz": COUNTIES}).to_csv(tmp_path / "zones.csv", index=False)

    def read(path):
        flows = read_flows(path, tmp_path / "zones.csv")
        return {(row[0], row[1]): (row[2], row[3]) for row in flows.to_numpy().tolist()}, flows.attrs["ledger"]

    return read


def ohio_with(books, changes):
    """Rewrite Ohio's workbook with new cells, by row and column. Row 4 of the list is row 6 of the sheet."""
    rows = rows_of(39)
    for (row, column), value in changes.items():
        rows[row][column] = value
    book(books / "co0304OHo.xls", rows)
    return books


NAMES = ["co956{s}{d}r", "co990{s}{d}", "co001{s}{d}r", "co0304{S}{d}", "co0607{s}{d}", "co0708{d}{S}", "co1011{d}{s}"]


@pytest.mark.parametrize("form", NAMES)
def test_every_states_name_gives_its_direction(form):
    for state in STATES.values():
        for direction in "io":
            name = form.format(s=state.lower(), S=state, d=direction)
            assert read_name(PurePosixPath(f"{name}.xls")) == (direction == "o", state.lower())


def test_the_states_have_their_fips_codes():
    assert len(STATES) == 51
    assert [STATES[code] for code in (1, 6, 11, 17, 36, 42, 48, 56)] == ["AL", "CA", "DC", "IL", "NY", "PA", "TX", "WY"]


@pytest.mark.parametrize("form, titled", [(NAMES[0], True), (NAMES[4], False), (NAMES[6], False), ("{s}", False)])
def test_outflows_are_read_from_beside_inflows_and_a_national_workbook(form, titled, read, tmp_path):
    for direction in ("Outflow", "Inflow"):
        folder = tmp_path / "archive" / f"CountyMigration{direction}"
        for name, state in PLACES.items():
            file = form.format(s=name, d=direction[0].lower())
            book(folder / f"{file}.xls", rows_of(state, direction == "Outflow"), direction if titled else "")
        book(folder / f"{form.format(s='us', d=direction[0].lower())}.xls", [[0, 0, *rows_of(39)[0][2:]]], direction)
    made.write_sheets(tmp_path / "archive/guide.xlsx", {"Guide": [["Record layout"]]})
    flows, ledger = read(zipped(tmp_path / "archive"))
    assert flows == FLOWS
    assert "no county outflows: guide.xlsx" in ledger


def test_a_heading_outranks_a_name_and_damaged_inflows_do_no_harm(books, read):
    (books / "co0304IDo.xls").rename(books / "co0304IDi.xls")
    book(books / "co0304IDo.xls", rows_of(16, outflow=False), "Inflow")
    (books / "co0304IAi.xls").write_bytes(b"damaged")
    assert read(books)[0] == FLOWS


def test_national_records_are_named_ci_and_co(read, tmp_path):
    (tmp_path / "archive").mkdir()
    made.write_dat(tmp_path / "archive/ci0708us.dat", [(d, o, *values) for (o, d), values in FLOWS.items()][:20])
    made.write_dat(tmp_path / "archive/co0708us.dat", [(*pair, *values) for pair, values in FLOWS.items()])
    assert read(made.write_zip(tmp_path / "outer.zip", {"inner.zip": zipped(tmp_path / "archive")}))[0] == FLOWS


def test_a_state_that_comes_twice_counts_once(books, read):
    book(books / "co0304OH0.xls", rows_of(39))
    flows, ledger = read(books)
    assert flows == FLOWS
    assert "30  co0304OH0.xls repeats" in ledger

    book(books / "co0304OH0.xls", rows_of(39, outflow=False))
    with pytest.warns(pcd.FitWarning, match="co0304OH0.xls repeats .* differs"):
        assert read(books)[0] == FLOWS

    (books / "co0304OH0.xls").rename(books / "co0405OHo.xls")
    with pytest.raises(pcd.InputError, match="two years"):
        read(books)


@pytest.mark.parametrize("left_out", [["ID"], ["HI", "ID", "IA", "OR", "RI"]])
def test_a_missing_state_is_noticed(left_out, books, read):
    for name in left_out:
        (books / f"co0304{name}o.xls").unlink()
    with pytest.warns(pcd.FitWarning, match=r"no rows for .*ID \(16\)"):
        _, ledger = read(zipped(books))
    assert re.search(f"{len(left_out)}  states with no rows", ledger)


def test_one_states_workbook_is_read_without_a_warning(books, read):
    flows, ledger = read(books / "co0304IDo.xls")
    assert flows == {pair: values for pair, values in FLOWS.items() if pair[0] // 1000 == 16}
    assert "5  states with no rows" in ledger


def test_a_large_county_with_no_rows_is_warned_of(books, read):
    book(books / "co0304OHo.xls", [row for row in rows_of(39) if row[1] != 3])
    with pytest.warns(pcd.FitWarning, match="no rows for county 39003"):
        assert read(books)[0] == {pair: values for pair, values in FLOWS.items() if pair[0] != 39003}


def test_a_state_cut_short_is_noticed(tmp_path):
    counties = range(1001, 1021, 2)
    pd.DataFrame({"cty": counties, "cz": 1}).to_csv(tmp_path / "zones.csv", index=False)
    made.write_csv(tmp_path / "flows.csv", [(own, other, 10, 1) for own in counties[:6] for other in counties])
    with pytest.warns(pcd.FitWarning, match="many counties in AL"):
        read_flows(tmp_path / "flows.csv", tmp_path / "zones.csv")


def test_known_flaws_are_mended_and_listed(books, read):
    totals = [row for row, cells in enumerate(rows_of(39)) if cells[2] > 56]
    blanks = {(row, column): None for row in totals for column in (0, 2)}
    returns, _ = FLOWS[39001, 15001]
    flows, ledger = read(ohio_with(books, blanks | {(4, 6): f"r       {returns}", (5, 8): "d36"}))
    assert flows == FLOWS | {(39001, 15003): (FLOWS[39001, 15003][0], -136)}
    assert f"returns in co0304OHo.xls, row 6 ('r       {returns}')" in ledger
    assert "agi in co0304OHo.xls, row 7 ('d36')" in ledger
    assert "7  blank code taken from the total's name" in ledger
    assert re.search(f"{3 * len(COUNTIES)}  totals of counties", ledger)


@pytest.mark.parametrize(
    "column, value", [(6, "1O"), (6, None), (6, -7), (0, "x"), (1, 991), (2, 63), (2, None), (3, 1059), (3, 999)]
)
def test_a_flawed_count_or_code_costs_its_row(column, value, books, read):
    text = repr("" if value is None else str(value))
    with pytest.warns(pcd.FitWarning, match=f"Row 6 of .*co0304OHo.xls has {text}"):
        flows, ledger = read(ohio_with(books, {(4, column): value}))
    assert flows == {pair: values for pair, values in FLOWS.items() if pair != (39001, 15001)}
    assert f"co0304OHo.xls, row 6 ({text})" in ledger


@pytest.mark.parametrize("value", ["#REF!", "d", None])
def test_a_flawed_income_costs_only_itself(value, books, read):
    with pytest.warns(pcd.FitWarning, match="Row 6 .* for agi"):
        flows, ledger = read(ohio_with(books, {(4, 8): value}))
    assert flows == FLOWS | {(39001, 15001): (FLOWS[39001, 15001][0], 0)}
    assert "flawed agi in co0304OHo.xls, row 6" in ledger


def test_a_flawed_total_and_a_repeated_heading_cost_no_flow(books, read):
    rows = rows_of(39)
    rows[2][6] = 5
    rows[1][2:6] = [None, 0, "XX", "Adams"]
    book(books / "co0304OHo.xls", [*rows[:9], ["State", "County", "State", "County"], *rows[8:]])
    with pytest.warns(pcd.FitWarning, match="add up to more"):
        flows, ledger = read(books)
    assert flows == FLOWS
    assert "1  exact repeats" in ledger
    assert "1  summary rows with no code" in ledger
