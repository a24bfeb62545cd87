"""The IRS's state file of gross migration by income bracket."""

import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data.irs_cells import SUPPRESSED, SUPPRESSION_MARKS
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.raw_files import load
from pcdemand.migration.data.raw_table import REPAIR, read_table
from pcdemand.migration.data.states import LAST_STATE
from pcdemand.storage.atomic import FilePath

BINS = range(1, 8)  #: of income; the IRS calls them brackets
GROUPS = ("nonmig", "samest", "outflow")  #: together, those who lived in the state in the first year
NAMES = ("statefips", "state", "agi_stub", *(f"{group}_{what}_0" for group in GROUPS for what in ("n1", "y2_agi")))


def read_brackets(path: FilePath, ledger: Ledger) -> pd.DataFrame:
    """By ``state_fips`` and ``bin``: the ``state``, its ``returns``, their mean ``income``, and its ``movers`` out.

    The IRS merges a cell of under 10 returns into another bracket. It counts as zero here.
    """
    file = load(path)
    raw = read_table(file, {name: (name,) for name in NAMES})
    step = raw.account(ledger, "IRS income brackets", file.name)
    table = pd.DataFrame({"state_fips": raw.whole("statefips"), "bin": raw.whole("agi_stub")})
    raw.refuse(~table["bin"].isin([0, *BINS]), "agi_stub", f"Brackets run from 0 to {BINS[-1]}. {REPAIR}")
    raw.refuse(table.duplicated(), "agi_stub", "An earlier row has the same state and bracket. Keep one of them.")
    table["state"] = raw.cells["state"].str.upper()
    first_spelling = table.groupby("state_fips")["state"].transform("first")
    raw.refuse(
        ~table["state"].str.fullmatch("[A-Z]{2}") | (table["state"] != first_spelling),
        "state",
        f"It must be the state's two letters, the same in all its rows. {REPAIR}",
    )
    table["returns"] = 0
    table["agi"] = 0
    for group in GROUPS:
        returns = raw.whole(f"{group}_n1_0", SUPPRESSION_MARKS)
        raw.refuse(returns < SUPPRESSED, f"{group}_n1_0", f"A count is not negative, except -1. {REPAIR}")
        agi = raw.whole(f"{group}_y2_agi_0", SUPPRESSION_MARKS)
        raw.refuse((returns > 0) & (agi <= 0), f"{group}_y2_agi_0", f"The brackets hold positive incomes. {REPAIR}")
        table["returns"] += returns.clip(lower=0)
        table["agi"] += agi.where(returns > 0, 0)
    table["movers"] = raw.whole("outflow_n1_0", SUPPRESSION_MARKS).clip(lower=0)
    raw.refuse(table["returns"] == 0, "nonmig_n1_0", f"No state has an empty bracket. {REPAIR}")
    table["income"] = 1000 * table["agi"] / table["returns"]

    table = step.drop(table, ~table["state_fips"].between(1, LAST_STATE), "not one of the states")
    table = step.drop(table, table["bin"] == 0, "totals over the brackets")
    for state, bins in table.groupby("state")["bin"]:
        missing = set(BINS) - set(bins)
        if missing:
            raise InputError(f"{file.label} has no row with agi_stub {min(missing)} for {state}. Fetch it again.")
    step.close(len(table), "states by brackets")
    return table.drop(columns="agi").set_index(["state_fips", "bin"]).sort_index()
