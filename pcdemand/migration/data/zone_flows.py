"""County flows summed by commuting zone."""

import pandas as pd

from pcdemand.migration.data.crosswalk import Crosswalk, read_crosswalk
from pcdemand.migration.data.irs_counties import CountyFlows, read_counties
from pcdemand.migration.data.irs_coverage import check_coverage
from pcdemand.migration.data.ledger import Ledger
from pcdemand.storage.atomic import FilePath

PAIR = ["origin", "destination"]


def read_flows(irs_file: FilePath, crosswalk_file: FilePath) -> pd.DataFrame:
    r"""One year's listed flows between commuting zones, stayers included.

    Parameters
    ----------
    irs_file
        The IRS's county-to-county outflows or inflows: a fixed-width ``.dat``, a state workbook, a CSV file, or a zip
        archive or folder of them.
    crosswalk_file
        Counties and their 1990 zones, as Stata, Excel or CSV. County codes created since are added to it.

    Returns
    -------
    pandas.DataFrame
        ``origin``, ``destination``, ``returns`` and ``agi`` (thousands of dollars). Where the two zones are the same,
        it counts non-migrants and movers within the zone. A missing pair was too small to publish, and need not be
        zero. ``attrs["ledger"]`` is a printable account of the rows that were dropped or changed.

    Warns
    -----
    FitWarning
        If a state of the crosswalk is missing, unless one file holds one state; or if a flawed cell was left out.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("zones.csv").write_text("cty_fips,czone\n06037,38300\n06059,38300\n06073,38000")
    >>> _ = Path("flows.csv").write_text(
    ...     "y1_statefips,y1_countyfips,y2_statefips,y2_countyfips,n1,agi\n"
    ...     "6,37,6,37,900,45000\n6,37,6,59,60,3600\n6,37,6,73,40,2000\n"
    ...     "6,59,6,59,300,18000\n6,73,6,73,500,30000"
    ... )
    >>> read_flows("flows.csv", "zones.csv")
       origin  destination  returns    agi
    0   38000        38000      500  30000
    1   38300        38000       40   2000
    2   38300        38300     1260  66600
    """
    ledger = Ledger()
    crosswalk = read_crosswalk(crosswalk_file, ledger)
    counties = read_counties(irs_file, crosswalk, ledger)
    check_coverage(counties, crosswalk, ledger, whole_country=False)
    flows = sum_by_zone(counties, crosswalk, ledger).drop(columns="returns_with_agi")
    flows.attrs["ledger"] = str(ledger)
    return flows


def sum_by_zone(counties: CountyFlows, crosswalk: Crosswalk, ledger: Ledger) -> pd.DataFrame:
    """``returns`` and ``agi`` by pair of zones. ``returns_with_agi`` leaves out those whose income cell is flawed."""
    listed = counties.listed.reset_index(drop=True)
    step = ledger.step("Counties to zones", len(listed), "county pairs")
    has_added_code = listed[PAIR].isin(list(crosswalk.added)).any(axis=1)
    step.changed(has_added_code.sum(), "a county that the crosswalk lacks takes its parent's or neighbour's zone")
    zoned = listed.assign(**{end: crosswalk.zones_of(listed[end], counties.label) for end in PAIR})
    zoned["returns_with_agi"] = zoned["returns"].where(zoned["agi"].notna(), 0)
    flows = zoned.groupby(PAIR)[["returns", "agi", "returns_with_agi"]].sum().astype("int64").reset_index()
    step.close(len(zoned), f"summed into {len(flows):,} zone pairs")
    return flows


def describe_join(counties: CountyFlows, crosswalk: Crosswalk, flows: pd.DataFrame, sample: pd.Index) -> pd.Series:
    """Figures that show how the files fit together. They are for the whole country unless they name the sample."""
    moves = flows[flows["origin"] != flows["destination"]]
    sampled = moves[PAIR].isin(list(sample)).all(axis=1).sum()
    zones = pd.Index(flows["origin"].unique())
    origins = counties.pools.index
    returns = flows["returns"].sum()
    movers = moves["returns"].sum()
    pooled = counties.pools["pooled"].sum()
    destinations = moves.groupby("origin").size().reindex(zones, fill_value=0)
    figures = {
        "zones": len(zones),
        "origin counties": len(origins),
        "counties with newer codes": origins.isin(crosswalk.added).sum(),
        "counties without a zone": (~origins.isin(crosswalk.zones.index)).sum(),
        "listed flows between counties": (counties.listed["origin"] != counties.listed["destination"]).sum(),
        "zone pairs with a flow": len(moves),
        "percent of zone pairs": 100 * len(moves) / (len(zones) * (len(zones) - 1)),
        "sample pairs with a flow": sampled,
        "percent of sample pairs": 100 * sampled / (len(sample) * (len(sample) - 1)),
        "returns, non-migrants and listed flows": returns,
        "returns that changed zone": movers,
        "percent that changed zone": 100 * movers / returns,
        "percent if every pooled mover did": 100 * (movers + pooled) / (returns + pooled),
        "zones with no listed outflow": (destinations == 0).sum(),
        "zones with no listed inflow": (~zones.isin(moves["destination"])).sum(),
        "median destinations per origin": destinations.median(),
        "most destinations per origin": destinations.max(),
    }
    return pd.Series(figures, dtype=float, name="value").rename_axis("figure")
