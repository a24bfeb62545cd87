"""The rows of an IRS county file, sorted into flows, pooled flows and totals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data import irs_cells
from pcdemand.migration.data.crosswalk import Crosswalk
from pcdemand.migration.data.irs_archives import read_county_rows
from pcdemand.migration.data.irs_cells import DOMESTIC_MOVERS, OTHER_STATES, SAME_STATE, SUPPRESSED
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.states import LAST_STATE
from pcdemand.storage.atomic import FilePath, as_path

SUMMARY_ROWS = {
    "totals of counties": (irs_cells.ALL_MOVERS, DOMESTIC_MOVERS, irs_cells.FOREIGN_MOVERS),
    "foreign flows": (irs_cells.FOREIGN,),
    "pools of flows too small to list": (SAME_STATE, OTHER_STATES),
}


@dataclass(frozen=True, kw_only=True)
class CountyFlows:
    """One year's flows between counties, which are five-digit FIPS codes, held as numbers."""

    label: str
    outflow: bool
    from_archive: bool  #: or from a folder
    #: ``origin``, ``destination``, ``returns`` and ``agi``, non-migrants included; indexed by file and row
    listed: pd.DataFrame
    #: by own county: ``pooled`` movers as published; all ``unlisted`` movers, of whom at most so many stayed
    #: ``in_state`` or went ``out_of_state``; and whether their number is ``suppressed``
    pools: pd.DataFrame


def read_counties(path: FilePath, crosswalk: Crosswalk, ledger: Ledger) -> CountyFlows:
    """The flows in an IRS county file, archive or folder. The crosswalk says which codes are counties."""
    found = read_county_rows(path)
    step = found.table.account(ledger, "IRS county file", as_path(path).name)
    direction = "outflows" if found.outflow else "inflows"
    step.noted(len(found.unused), f"files with no county {direction}: {', '.join(found.unused)}")
    rows = irs_cells.parse_rows(found.table, crosswalk, step)

    counties = pd.Index(np.unique(rows["own"]), name="county")
    summaries = rows[rows["other"] // 1000 > LAST_STATE]
    for reason, codes in SUMMARY_ROWS.items():
        rows = step.drop(rows, (rows["other"] // 1000).isin(codes), reason)
    rows = step.drop(rows, (rows["returns"] == SUPPRESSED) & (rows["own"] == rows["other"]), "suppressed non-migrants")
    rows = step.drop(rows, rows["returns"] == SUPPRESSED, "suppressed flows")
    rows = step.drop(rows, rows["returns"] == 0, "flows of no returns")
    if rows.empty:
        raise InputError(f"{path} lists no flow between counties. Give the IRS's county-to-county file.")
    step.close(len(rows), "county pairs, non-migrants included")

    own, other = ("origin", "destination") if found.outflow else ("destination", "origin")
    return CountyFlows(
        label=str(path),
        outflow=found.outflow,
        from_archive=found.from_archive,
        listed=rows.rename(columns={"own": own, "other": other}),
        pools=_pools(counties, rows, summaries),
    )


def _pools(counties: pd.Index, listed: pd.DataFrame, summaries: pd.DataFrame) -> pd.DataFrame:
    """Each county's movers who are in no listed flow, as ``CountyFlows.pools`` describes them.

    The IRS omits or merges a small pool, so a county's total less its listed flows can exceed its two pools. Only when
    both pools are published do they say on which side of the state's border the movers ended up.
    """

    def published(code: int) -> pd.Series:
        rows = summaries[(summaries["other"] == 1000 * code) & (summaries["returns"] != SUPPRESSED)]
        return rows.set_index("own")["returns"].reindex(counties)

    total = published(DOMESTIC_MOVERS)
    in_state = published(SAME_STATE)
    out_of_state = published(OTHER_STATES)
    moves = listed[listed["own"] != listed["other"]]
    listed_movers = moves.groupby("own")["returns"].sum().reindex(counties, fill_value=0)
    pooled = in_state.fillna(0) + out_of_state.fillna(0)
    unlisted = pooled.clip(lower=(total - listed_movers).fillna(0))
    both_published = in_state.notna() & out_of_state.notna()
    pools = {
        "pooled": pooled,
        "unlisted": unlisted,
        "in_state": unlisted - out_of_state.where(both_published, 0),
        "out_of_state": unlisted - in_state.where(both_published, 0),
    }
    return pd.DataFrame(pools).astype("int64").assign(suppressed=total.isna() & ~both_published)
