"""Opportunity Insights' files by zone: covariates, parents' incomes and place effects."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data.ledger import Ledger, Step
from pcdemand.migration.data.raw_files import load
from pcdemand.migration.data.raw_table import REPAIR, RawTable, read_table
from pcdemand.storage.atomic import FilePath

#: Our name for each covariate, the publisher's, and the range that it must lie in.
COVARIATES = {
    "rent": ("rent_twobed2015", 1, np.inf),
    "employment_rate": ("emp2000", 0, 1),
    "job_growth": ("ann_avg_job_growth_2004_2013", -1, 1),
    "median_income": ("med_hhinc2016", 1, np.inf),
    "poverty_share": ("poor_share2010", 0, 1),
    "college_share": ("frac_coll_plus2010", 0, 1),
    "white_share": ("share_white2010", 0, 1),
    "black_share": ("share_black2010", 0, 1),
    "hispanic_share": ("share_hisp2010", 0, 1),
    "foreign_share": ("foreign_share2010", 0, 1),
    "single_parent_share": ("singleparent_share2010", 0, 1),
    "commute_time": ("mean_commutetime2000", 0, np.inf),
    "density": ("popdensity2010", 0, np.inf),
}
PERCENTILES = {p: "Median Parent Income" if p == 50 else f"Parent Income P{p}" for p in (10, 25, 50, 75, 90, 99)}
EFFECT = "Bj_p25_czkr26_cc2"
EFFECT_ERROR = "Bj_p25_czkr26_cc2_se"
RANK = "e_rank_b_kr26_p25"
MOST_MISSING = 0.25  # of the zones, in a column that is filled in


def read_covariates(path: FilePath, states: pd.Series, ledger: Ledger) -> pd.DataFrame:
    """The Opportunity Atlas's covariates for the zones that index ``states``. ``imputed`` names the filled cells."""
    raw, step = _open(path, [given for given, _, _ in COVARIATES.values()], "Covariates", ledger)
    columns = {name: raw.numbers(*source, blanks=True) for name, source in COVARIATES.items()}
    table = _by_zone(raw, columns, states.index, step)
    imputed = [" ".join(table.columns[row]) for row in table.isna().to_numpy()]
    for name in COVARIATES:
        table[[name]] = _fill(table[[name]], states, name, path, step)
    step.close(len(table), "zones")
    return table.assign(imputed=imputed)


def read_percentiles(path: FilePath, states: pd.Series, ledger: Ledger) -> pd.DataFrame:
    """Percentiles of parents' income (columns) by zone, from Chetty, Hendren, Kline and Saez's (2014) table 7."""
    raw, step = _open(path, list(PERCENTILES.values()), "Parents' incomes", ledger)
    columns = {name: raw.numbers(name, low=1, blanks=True) for name in PERCENTILES.values()}
    values = pd.DataFrame(columns)
    for name in columns:
        raw.refuse(values[name].isna() & values.notna().any(axis=1), name, f"The row has its others. {REPAIR}")
        raw.refuse(values.diff(axis=1)[name] <= 0, name, f"It must exceed the percentile before it. {REPAIR}")
    table = _fill(_by_zone(raw, columns, states.index, step), states, "percentiles", path, step)
    step.close(len(table), "zones")
    return table.set_axis(list(PERCENTILES), axis=1)


def read_place_effects(path: FilePath, zones: pd.Index, ledger: Ledger) -> pd.DataFrame:
    """Chetty and Hendren's (2018) estimates for children of parents at the 25th percentile. Blanks stay missing."""
    raw, step = _open(path, ["czname", RANK, EFFECT, EFFECT_ERROR], "Place effects", ledger)
    effects = raw.numbers(EFFECT, blanks=True)
    errors = raw.numbers(EFFECT_ERROR, blanks=True)
    raw.refuse(effects.notna() & ~(errors > 0), EFFECT_ERROR, f"An effect needs a positive standard error. {REPAIR}")
    columns = {
        "name": raw.cells["czname"],
        "resident_rank": raw.numbers(RANK, 0, 100, blanks=True),
        "raw_effect": effects,
        "raw_effect_error": errors,
    }
    table = _by_zone(raw, columns, zones, step)
    usable = table.dropna()["resident_rank"].nunique()
    if usable < 3:
        raise InputError(
            f"{path} has {EFFECT} beside {usable} distinct values of {RANK}, and shrinking the effects needs 3. Fetch "
            "it again."
        )
    step.close(len(table), f"zones, {table['raw_effect'].count()} of them with an estimate")
    return table


def _open(path: FilePath, names: list[str], title: str, ledger: Ledger) -> tuple[RawTable, Step]:
    """A file's zones and named columns, and a step of the ledger with this title."""
    file = load(path)
    raw = read_table(file, {name: (name,) for name in ("cz", *names)})
    return raw, raw.account(ledger, title, file.name)


def _by_zone(raw: RawTable, columns: Mapping[str, pd.Series], zones: pd.Index, step: Step) -> pd.DataFrame:
    """The columns, with a row for each of the zones in their order."""
    table = pd.DataFrame(columns).set_axis(raw.key("cz"))
    absent = zones.difference(table.index)
    if len(absent):
        raise InputError(
            f"{raw.cells.index[0][0]} has no row for zone {absent[0]} (one of {len(absent)} such zones). It must "
            "use the crosswalk's 1990 zones. Fetch it again, or add the row with blank cells."
        )
    return step.drop(table, ~table.index.isin(zones), "zones not in the crosswalk").reindex(zones)


def _fill(table: pd.DataFrame, states: pd.Series, what: str, path: FilePath, step: Step) -> pd.DataFrame:
    """A blank takes the median of its state's zones, or of all zones if the state has no other."""
    missing = table.isna().any(axis=1)
    if missing.mean() > MOST_MISSING:
        raise InputError(
            f"{path} lacks {what} for {missing.sum()} of {len(table)} zones, the first being {missing.idxmax()}. At "
            f"most {MOST_MISSING:.0%} are filled in. Supply the values, or fetch the file again."
        )
    step.changed(missing.sum(), f"missing {what} set to the median of the state's zones")
    return table.fillna(table.groupby(states).transform("median")).fillna(table.median())
