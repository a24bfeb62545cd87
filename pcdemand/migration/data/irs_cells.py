"""The cells of the IRS's county files as numbers, in spite of the flaws that the published files have.

A flaw whose meaning is known is mended. Any other costs what depends on the cell: its income, or for a count or a code
its row. The ledger lists every such cell, and a loss also gives a warning. A file in which the same flaw spoils many
rows is refused, since it is then more likely the wrong file than a flawed one.
"""

import warnings

import numpy as np
import pandas as pd

from pcdemand import FitWarning
from pcdemand.migration.data.crosswalk import Crosswalk
from pcdemand.migration.data.irs_layouts import COUNTS, OTHER, OWN
from pcdemand.migration.data.ledger import Step
from pcdemand.migration.data.raw_table import REPAIR, RawTable, whole_numbers
from pcdemand.migration.data.states import LAST_STATE

# In place of the other state, these codes mark the rows that are not pairs of counties.
FOREIGN = 57
SAME_STATE = 58  # the pool of flows too small to list, within the state
OTHER_STATES = 59  # and outside it
ALL_MOVERS = 96
DOMESTIC_MOVERS = 97
FOREIGN_MOVERS = 98
SUMMARIES = (FOREIGN, SAME_STATE, OTHER_STATES, ALL_MOVERS, DOMESTIC_MOVERS, FOREIGN_MOVERS)

SUPPRESSED = -1
SUPPRESSION_MARKS = ("d",)
MOST_FLAWED = 0.25  # of a file's rows

#: By how the name of a total ends, its code. Names are cut off at 31 characters, as in "Tot Mig-US & Fo".
TOTAL_NAMES = {"US *&": ALL_MOVERS, "For": FOREIGN_MOVERS, "(?:US(?! *&)|Same|Diff)": DOMESTIC_MOVERS}


def parse_rows(table: RawTable, crosswalk: Crosswalk, step: Step) -> pd.DataFrame:
    """The counties' rows, as ``own`` and ``other`` five-digit codes, ``returns``, and ``agi``, which may be missing."""
    cells = _mend(table.cells, step)
    rows = pd.DataFrame({column: whole_numbers(cells[column]) for column in OWN + OTHER})
    for column in COUNTS:
        rows[column] = whole_numbers(cells[column], SUPPRESSION_MARKS)
    rows["own"] = 1000 * rows["own state"] + rows["own county"]
    rows["other"] = 1000 * rows["other state"] + rows["other county"]
    rows["usual_name"] = cells["usual_name"]
    rows = step.drop(rows, rows["own county"] == 0, "totals of states and the nation")
    unnamed = (cells.loc[rows.index, "other state"] == "") & (rows["other county"] == 0)  # no county's code is 000
    for count, places in _list_cells(cells.loc[rows.index[unnamed]], "other state"):
        step.dropped(count, f"summary rows with no code to say of what: {places}")
    rows = rows[~unnamed]

    flaws = Flaws(RawTable(cells, table.n_rows), step)
    rows = _drop_second_copies(rows, flaws, step)
    rows = _drop_flawed_codes(rows, flaws)
    rows = _drop_flawed_counts(rows, flaws, step)
    rows = _drop_unknown_counties(rows, crosswalk, flaws)
    rows = _blank_flawed_incomes(rows, flaws)
    flaws.warn()
    return rows[["own", "other", *COUNTS]].astype({"own": "int64", "other": "int64", "returns": "int64"})


def _mend(published: pd.DataFrame, step: Step) -> pd.DataFrame:
    """The cells, without the flaws whose meaning is known."""
    cells = published.copy()

    def replace(column: str, text: pd.Series, how: str) -> None:
        for count, places in _list_cells(cells[text != cells[column]], column):
            step.changed(count, f"{how}: {places}")
        cells[column] = text

    for column in COUNTS:
        # 1998-99 marks revised figures, as in "r       135".
        unmarked = cells[column].str.replace(r"^(?:[rR]|\[r\])\s*(?=-?\d)", "", regex=True)
        replace(column, unmarked, "the mark of a revised figure removed")
    # In 2009-10 every "-1" was turned into "d", so "d36" is -136. The counties' totals bear that out.
    replace("agi", cells["agi"].str.replace(r"^d(?=[\d,]+$)", "-1", regex=True), "'d' before digits read as '-1'")
    # 2001-02 has blank state codes in rows of totals.
    replace("own state", _fill_own_states(cells), "blank code taken from the rest of the file")
    replace("other state", _fill_codes_of_totals(cells), "blank code taken from the total's name")
    return cells


def _fill_own_states(cells: pd.DataFrame) -> pd.Series:
    """A blank takes the one state of its file, or else the one state of the rows around it with its county's code."""
    states = cells["own state"]
    if (states != "").all():
        return states
    counties = cells["own county"]
    runs = (counties != counties.shift()).cumsum()
    known = states.mask(states == "")
    for groups in (cells.index.get_level_values(0), runs.to_numpy()):
        grouped = known.groupby(groups)
        known = known.fillna(grouped.transform("first").where(grouped.transform("nunique") == 1))
    return known.fillna("")


def _fill_codes_of_totals(cells: pd.DataFrame) -> pd.Series:
    """A blank takes the code of the total that its row is named for, as in "Adams County Tot Mig-US"."""
    states = cells["other state"]
    if (states != "").all():
        return states
    for ending, code in TOTAL_NAMES.items():
        named = cells["name"].str.contains(rf"Tot(?:al)? Mig\w* *- *{ending}", case=False)
        states = states.mask(named & (states == ""), str(code))
    return states


def _list_cells(cells: pd.DataFrame, column: str) -> list[tuple[int, str]]:
    """For each file that these rows are from, their number and a list of their cells in the column."""
    lists = []
    for file, rows in cells.groupby("file", sort=False):
        numbers = rows.index.get_level_values(1)
        places = ", ".join(f"{number} ({text!r})" for number, text in zip(numbers, rows[column], strict=True))
        lists.append((len(rows), f"{column} in {file}, row {places}"))
    return lists


class Flaws:
    """The cells that cannot be used. They are listed in the ledger as they are found, and warned of together."""

    def __init__(self, table: RawTable, step: Step) -> None:
        self.table = table
        self._step = step
        self._sizes = table.cells.groupby(level=0).size()
        self._doubts: list[str] = []

    def drop(self, rows: pd.DataFrame, flawed: pd.Series, column: str, rule: str) -> pd.DataFrame:
        """The rows without those whose cell in the column breaks a rule, which is given as a sentence."""
        for count, places in self._record(flawed, column, rule, "The row is left out."):
            self._step.dropped(count, f"flawed {places}. {rule}")
        return rows[~flawed]

    def blank(self, rows: pd.DataFrame, flawed: pd.Series, column: str, rule: str) -> pd.DataFrame:
        """The rows, with the cells that break a rule made missing."""
        for count, places in self._record(flawed, column, rule, "The rest of the row is kept."):
            self._step.changed(count, f"left out flawed {places}. {rule}")
        return rows.assign(**{column: rows[column].mask(flawed)})

    def doubt(self, sentences: str) -> None:
        """Add to the warning."""
        self._doubts.append(sentences)

    def warn(self) -> None:
        if self._doubts:
            warnings.warn(f"{' '.join(self._doubts)} The ledger has the details.", FitWarning, stacklevel=5)

    def _record(self, flawed: pd.Series, column: str, rule: str, outcome: str) -> list[tuple[int, str]]:
        """Refuse a file with too many such cells. Otherwise add them to the warning, and list them by file."""
        if not flawed.any():
            return []
        table = RawTable(self.table.cells.loc[flawed.index[flawed]], self.table.n_rows)
        files = table.cells.index.get_level_values(0)
        flawed_share = files.value_counts() / self._sizes
        table.refuse(flawed_share[files] > MOST_FLAWED, column, f"{rule} {REPAIR}")
        self.doubt(f"{table.describe(np.arange(len(files)), column)} {rule} {outcome}")
        return _list_cells(table.cells, column)


def _drop_second_copies(rows: pd.DataFrame, flaws: Flaws, step: Step) -> pd.DataFrame:
    """A county in its state's usual file is read from there alone. 2003-04 has Ohio under a second name."""
    usual = rows[rows["usual_name"]]
    second = ~rows["usual_name"] & rows["own"].isin(usual["own"].dropna())
    if not second.any():
        return rows
    counts = ["own", "other", "returns"]
    files = flaws.table.cells.loc[rows.index[second], "file"].to_numpy()
    for file, copy in rows[second].groupby(files):
        alike = pd.MultiIndex.from_frame(copy[counts]).isin(pd.MultiIndex.from_frame(usual[counts]))
        reason = f"{file} repeats counties that are read from their state's usual file"
        if not alike.all():
            reason += f", and differs from it in {(~alike).sum():,} rows"
            flaws.doubt(f"{reason}.")
        step.dropped(len(copy), reason)
    return rows[~second]


def _drop_flawed_codes(rows: pd.DataFrame, flaws: Flaws) -> pd.DataFrame:
    """The rows whose four codes could be those of states and counties, or of a summary."""
    states = range(1, LAST_STATE + 1)
    rule = "States run from 1 to 56, and the IRS's summary rows have 57 to 59 or 96 to 98 as the other state."
    rows = flaws.drop(rows, ~rows["own state"].isin(states), "own state", rule)
    rows = flaws.drop(rows, ~rows["other state"].isin([*states, *SUMMARIES]), "other state", rule)
    for column in ("own county", "other county"):
        rows = flaws.drop(rows, ~rows[column].between(0, 999), column, "A county's code has three digits.")
    return rows


def _drop_flawed_counts(rows: pd.DataFrame, flaws: Flaws, step: Step) -> pd.DataFrame:
    """The rows with a usable count, each pair of places once, and without totals that their flows exceed."""
    rows = flaws.drop(rows, rows["returns"].isna(), "returns", "It must be a whole number.")
    rule = "A count is not negative, except -1 if suppressed."
    rows = flaws.drop(rows, rows["returns"] < SUPPRESSED, "returns", rule)

    rows = step.drop(rows, rows.duplicated(["own", "other", *COUNTS]), "exact repeats of earlier rows")
    rule = "An earlier row has the same pair of places with other figures, as if the files were of two years."
    rows = flaws.drop(rows, rows.duplicated(["own", "other"]), "other county", rule)

    is_move = (rows["other state"] <= LAST_STATE) & (rows["own"] != rows["other"])
    moved = rows["returns"].clip(lower=0).where(is_move, 0)
    listed = moved.groupby(rows["own"].to_numpy()).transform("sum")
    is_total = (rows["other"] == 1000 * DOMESTIC_MOVERS) & (rows["returns"] != SUPPRESSED)
    # The IRS blurs small counts, so flows may exceed their total by a little.
    exceeded = is_total & (listed > 1.01 * rows["returns"] + 20)
    rule = "That is the county's total of movers, but its flows add up to more, so it or one of them is wrong."
    return flaws.drop(rows, exceeded, "returns", rule)


def _drop_unknown_counties(rows: pd.DataFrame, crosswalk: Crosswalk, flaws: Flaws) -> pd.DataFrame:
    """A code that is not in the crosswalk is a slip, unless it has non-migrants: then the crosswalk is at fault."""
    with_stayers = rows.loc[rows["own"] == rows["other"], "own"]
    known = [*crosswalk.zones.index, *with_stayers]
    for end in ("own", "other"):
        unknown = (rows[f"{end} state"] <= LAST_STATE) & ~rows[end].isin(known)
        codes = ", ".join(f"{code:05.0f}" for code in rows.loc[unknown, end].unique()[:10])
        rule = f"It gives a county that {crosswalk.name} lacks: {codes}. Add a row to that if the code is right."
        rows = flaws.drop(rows, unknown, f"{end} county", rule)
    return rows


def _blank_flawed_incomes(rows: pd.DataFrame, flaws: Flaws) -> pd.DataFrame:
    """Incomes are used only in the listed pairs of counties."""
    listed = (rows["other state"] <= LAST_STATE) & (rows["returns"] > 0)
    rows = flaws.blank(rows, listed & rows["agi"].isna(), "agi", "It must be a whole number.")
    marked = flaws.table.cells.loc[rows.index, "agi"].str.lower().isin(SUPPRESSION_MARKS)
    return flaws.blank(rows, listed & marked, "agi", "Income is suppressed only together with the returns.")
