"""The rows of an IRS county file, sorted into flows, pooled flows and totals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data.irs_layouts import read_county_rows
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.raw_files import PathLike, as_path
from pcdemand.migration.data.raw_table import REPAIR, Sheet

LAST_STATE = 56
FOREIGN = 57
SAME_STATE = 58
OTHER_STATES = 59
ALL_MOVERS = 96
DOMESTIC_MOVERS = 97
FOREIGN_MOVERS = 98
SUPPRESSED = -1
SUPPRESSION_MARKS = ("d",)


@dataclass(frozen=True)
class CountyFlows:
    """Counties are five-digit FIPS codes, held as numbers."""

    label: str
    outflow: bool
    #: ``origin``, ``destination``, ``returns`` and ``agi``, non-migrants included; indexed by file and row
    listed: pd.DataFrame
    #: by own county: ``pooled`` movers as published; all ``unlisted`` movers, of whom at most so many stayed
    #: ``in_state`` or went ``out_of_state``; and whether their number is ``suppressed``
    pools: pd.DataFrame


def read_counties(path: PathLike, ledger: Ledger) -> CountyFlows:
    sheet, outflow = read_county_rows(path)
    step = sheet.account(ledger, "IRS county file", as_path(path).name)
    rows = _parse(sheet)
    rows = step.drop(rows, rows["own"] % 1000 == 0, "totals of states and the nation")
    summaries = rows[rows["other"] // 1000 > LAST_STATE]
    counties = pd.Index(np.unique(rows["own"]), name="county")
    for states, reason in (
        ((ALL_MOVERS, DOMESTIC_MOVERS, FOREIGN_MOVERS), "totals of counties"),
        ((FOREIGN,), "foreign flows"),
        ((SAME_STATE, OTHER_STATES), "pools of flows too small to list"),
    ):
        rows = step.drop(rows, (rows["other"] // 1000).isin(states), reason)
    rows = step.drop(rows, (rows["returns"] == SUPPRESSED) & (rows["own"] == rows["other"]), "suppressed non-migrants")
    rows = step.drop(rows, rows["returns"] == SUPPRESSED, "suppressed flows")
    rows = step.drop(rows, rows["returns"] == 0, "flows of no returns")
    if rows.empty:
        raise InputError(f"{path} lists no flow between counties. Give the IRS's county-to-county file.")
    step.close(len(rows), "county pairs, non-migrants included")
    ends = ("origin", "destination") if outflow else ("destination", "origin")
    listed = rows.rename(columns=dict(zip(("own", "other"), ends, strict=True)))
    return CountyFlows(str(path), outflow, listed, _pools(counties, rows, summaries))


def _parse(sheet: Sheet) -> pd.DataFrame:
    own_state, own_county, other_state, other_county = (sheet.whole(column) for column in sheet.cells.columns[:4])
    returns = sheet.whole("returns", SUPPRESSION_MARKS)
    agi = sheet.whole("agi", SUPPRESSION_MARKS)
    of_county = own_county > 0
    special = other_state.isin((FOREIGN, SAME_STATE, OTHER_STATES, ALL_MOVERS, DOMESTIC_MOVERS, FOREIGN_MOVERS))
    codes = "States run from 1 to 56, and the IRS's summary rows have 57 to 59 or 96 to 98 as the other state."
    sheet.refuse(of_county & ~own_state.between(1, LAST_STATE), "own state", f"{codes} {REPAIR}")
    sheet.refuse(of_county & ~special & ~other_state.between(1, LAST_STATE), "other state", f"{codes} {REPAIR}")
    for column, county in (("own county", own_county), ("other county", other_county)):
        sheet.refuse(~county.between(0, 999), column, f"A county's code has three digits. {REPAIR}")
    sheet.refuse(returns < SUPPRESSED, "returns", f"A count is not negative, except -1 if suppressed. {REPAIR}")
    sheet.refuse(
        (returns > 0) & sheet.cells["agi"].str.lower().isin(SUPPRESSION_MARKS),
        "agi",
        f"Income is suppressed only together with the returns. {REPAIR}",
    )
    rows = pd.DataFrame(
        {
            "own": 1000 * own_state + own_county,
            "other": 1000 * other_state + other_county,
            "returns": returns,
            "agi": agi,
        }
    )
    sheet.refuse(
        of_county & rows.duplicated(["own", "other"]),
        "other county",
        "An earlier row has the same pair of places. Give one year's files, with each pair once.",
    )
    # The IRS blurs small counts, so flows may exceed their total by a little.
    moved = returns.clip(lower=0).where(~special & (rows["own"] != rows["other"]), 0)
    listed = moved.groupby(rows["own"].to_numpy()).transform("sum")
    sheet.refuse(
        of_county & (rows["other"] == 1000 * DOMESTIC_MOVERS) & (returns >= 0) & (listed > 1.01 * returns + 20),
        "returns",
        "That is the county's total of movers, but its flows add up to more. Correct the total or the wrong flow, or "
        "fetch the file again.",
    )
    return rows


def _pools(counties: pd.Index, listed: pd.DataFrame, summaries: pd.DataFrame) -> pd.DataFrame:
    """The IRS omits or merges a small pool, so a county's total less its listed flows can exceed its two pools."""

    def published(state: int) -> pd.Series:
        rows = summaries[(summaries["other"] == 1000 * state) & (summaries["returns"] != SUPPRESSED)]
        return rows.set_index("own")["returns"].reindex(counties)

    total = published(DOMESTIC_MOVERS)
    in_state = published(SAME_STATE)
    out_of_state = published(OTHER_STATES)
    movers = listed[listed["own"] != listed["other"]].groupby("own")["returns"].sum().reindex(counties, fill_value=0)
    pooled = in_state.fillna(0) + out_of_state.fillna(0)
    unlisted = pooled.clip(lower=(total - movers).fillna(0))
    split = in_state.notna() & out_of_state.notna()
    pools = {
        "pooled": pooled,
        "unlisted": unlisted,
        "in_state": unlisted - out_of_state.where(split, 0),
        "out_of_state": unlisted - in_state.where(split, 0),
    }
    return pd.DataFrame(pools).astype("int64").assign(suppressed=total.isna() & ~split)
