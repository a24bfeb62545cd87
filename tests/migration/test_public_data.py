"""The real files, against figures that were counted without this package."""

import re
import zipfile

import pandas as pd
import pytest

from pcdemand.migration import read_country, read_flows
from pcdemand.migration.data.crosswalk import read_crosswalk
from pcdemand.migration.data.ledger import Ledger

pytestmark = pytest.mark.filterwarnings("error::pcdemand.FitWarning")

YEARS = (2005, 2010, 2014)
# The rows of the data folder's table "How the migration files join", and the figures that each one holds.
ROWS = {
    "Origin counties": ["origin counties"],
    "Counties unmatched before / after the patch": ["counties with newer codes", "counties without a zone"],
    "Listed flows between different counties": ["listed flows between counties"],
    "Ordered pairs of different CZs with a flow (of 548,340)": ["zone pairs with a flow", "percent of zone pairs"],
    "The same among the 718 CZs": ["sample pairs with a flow", "percent of sample pairs"],
    "Returns: non-migrants plus listed flows": ["returns, non-migrants and listed flows"],
    "Of which moved between CZs": ["returns that changed zone", "percent that changed zone"],
    "Mover rate if every unlisted mover left the CZ": ["percent if every pooled mover did"],
    "CZs with no listed outflow / inflow": ["zones with no listed outflow", "zones with no listed inflow"],
    "Destinations per origin, median / largest": ["median destinations per origin", "most destinations per origin"],
}


def table(shared, heading):
    """The cells of the first table after a line of the data folder's README, without its header."""
    text = (shared / "data/README.md").read_text(encoding="utf-8").partition(heading)[2]
    lines = re.search(r"(^\|.*\n)+", text, re.MULTILINE).group().splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


@pytest.mark.slow
@pytest.mark.parametrize("year", YEARS)
def test_the_files_join_as_documented(year, shared):
    country = read_country(shared / "data", year)
    documented = {"zones": 741}
    for label, *cells in table(shared, "## How the migration files join"):
        numbers = re.findall(r"[\d.]+", cells[YEARS.index(year)].replace(",", ""))
        documented |= dict(zip(ROWS[label], map(float, numbers), strict=True))
    assert country.join.round(2).to_dict() == documented

    zones = country.zones
    assert len(country.pairs) == 718 * 717
    assert zones["raw_effect"].count() == 595
    assert zones.drop(columns=["raw_effect", "raw_effect_error"]).notna().all(axis=None)
    assert zones.index[zones["imputed"] != ""].tolist() == [26402, 28402]
    assert len(country.shapes) == 741
    assert country.shapes.is_valid.all()
    new_york_to_los_angeles = country.pairs.query("origin == 19400 and destination == 38300")["distance"].item()
    assert new_york_to_los_angeles == pytest.approx(3940, rel=0.01)


@pytest.mark.parametrize("name", ["cw_cty_czone.dta", "czlma903.xls", "cty_cz_st_crosswalk.csv"])
def test_newer_counties_get_their_documented_zones(name, shared):
    zones = read_crosswalk(shared / "data/crosswalk" / name, Ledger()).zones
    rows = table(shared, "Codes created after 1990")
    documented = {int(code): int(zone) for codes, _, zone in rows for code in re.findall(r"\d+", codes)}
    assert len(documented) == 12
    assert zones[list(documented)].to_dict() == documented
    dorn = pd.read_stata(shared / "data/crosswalk/cw_cty_czone.dta").astype(int)
    assert zones[dorn["cty_fips"]].tolist() == dorn["czone"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("years", ["9899", "0607", "0910"])
def test_flawed_workbooks_give_what_a_plain_reading_does(years, shared):
    archive = shared / f"data/irs_county/county{years}_outflow_xls.zip"
    with zipfile.ZipFile(archive) as opened:
        sheets = [pd.read_excel(opened.open(name), header=None, engine="calamine") for name in opened.namelist()]
    cells = pd.concat(sheets, ignore_index=True)[[1, 2, 6, 8]].set_axis(["county", "state", "returns", "agi"], axis=1)
    cells["agi"] = cells["agi"].astype(str).str.replace("d", "-1")
    pairs = cells.apply(pd.to_numeric, errors="coerce").query("county > 0 and state <= 56 and returns > 0")

    flows = read_flows(archive, shared / "data/crosswalk/cw_cty_czone.dta")
    assert flows["origin"].nunique() == 741
    assert flows[["returns", "agi"]].sum().tolist() == pairs[["returns", "agi"]].sum().tolist()
