"""The IRS's state file of gross migration by income bracket."""

import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data.irs_counties import LAST_STATE, SUPPRESSED, SUPPRESSION_MARKS
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.raw_files import PathLike, load
from pcdemand.migration.data.raw_table import REPAIR, read_sheet

BINS = range(1, 8)
GROUPS = ("nonmig", "samest", "outflow")  #: together, those who lived in the state in the first year
NAMES = ("statefips", "state", "agi_stub", *(f"{group}_{what}_0" for group in GROUPS for what in ("n1", "y2_agi")))


def read_brackets(path: PathLike, ledger: Ledger) -> pd.DataFrame:
    """By ``state_fips`` and ``bin``: the ``state``, its ``returns``, their mean ``income``, and its ``movers`` out.

    The IRS merges a cell of under 10 returns into another bracket. It counts as zero here.
    """
    file = load(path)
    sheet = read_sheet(file, {name: (name,) for name in NAMES})
    step = sheet.account(ledger, "IRS income brackets", file.name)
    table = pd.DataFrame({"state_fips": sheet.whole("statefips"), "bin": sheet.whole("agi_stub")})
    sheet.refuse(~table["bin"].isin([0, *BINS]), "agi_stub", f"Brackets run from 0 to {BINS[-1]}. {REPAIR}")
    sheet.refuse(table.duplicated(), "agi_stub", "An earlier row has the same state and bracket. Keep one of them.")
    table["state"] = sheet.cells["state"].str.upper()
    sheet.refuse(
        ~table["state"].str.fullmatch("[A-Z]{2}")
        | (table["state"] != table.groupby("state_fips")["state"].transform("first")),
        "state",
        f"It must be the state's two letters, the same in all its rows. {REPAIR}",
    )
    table["returns"] = table["agi"] = 0
    for group in GROUPS:
        returns = sheet.whole(f"{group}_n1_0", SUPPRESSION_MARKS)
        sheet.refuse(returns < SUPPRESSED, f"{group}_n1_0", f"A count is not negative, except -1. {REPAIR}")
        agi = sheet.whole(f"{group}_y2_agi_0", SUPPRESSION_MARKS)
        sheet.refuse((returns > 0) & (agi <= 0), f"{group}_y2_agi_0", f"The brackets hold positive incomes. {REPAIR}")
        table["returns"] += returns.clip(lower=0)
        table["agi"] += agi.where(returns > 0, 0)
    table["movers"] = sheet.whole("outflow_n1_0", SUPPRESSION_MARKS).clip(lower=0)
    sheet.refuse(table["returns"] == 0, "nonmig_n1_0", f"No state has an empty bracket. {REPAIR}")
    table["income"] = 1000 * table["agi"] / table["returns"]

    table = step.drop(table, ~table["state_fips"].between(1, LAST_STATE), "not one of the states")
    table = step.drop(table, table["bin"] == 0, "totals over the brackets")
    for state, bins in table.groupby("state")["bin"]:
        for missing in sorted(set(BINS) - set(bins)):
            raise InputError(f"{file.label} has no row with agi_stub {missing} for {state}. Fetch it again.")
    step.close(len(table), "states by brackets")
    return table.drop(columns="agi").set_index(["state_fips", "bin"]).sort_index()
