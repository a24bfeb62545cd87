"""The gravity model, and the table of flows that it is fitted to."""

from pathlib import Path

import numpy as np
import pandas as pd

import pcdemand as pcd

MODEL = pcd.Model(
    linear="0 + distance + border + language + colony",
    random="0 + distance",
    tastes="triangular",
    shock="triangular",
    absorb=["importer:year", "exporter:year"],
)


def read_flows(folder: Path, year: int | None) -> pd.DataFrame:
    """International flows in millions of dollars, for one year or for all.

    Domestic goods travel too, so ``distance`` is the log of distance over the importer's internal distance. A zero
    means less than the smallest flow of its year, which is about $500 until 1999 and lower afterwards.
    """
    panel = pd.read_stata(folder / "Chapter1Application1.dta").astype({"trade": float, "DIST": float, "year": int})
    flows = panel if year is None else panel[panel["year"] == year]
    if flows.empty:
        first, last = panel["year"].agg(["min", "max"])
        raise pcd.InputError(f"There are no flows for {year}. Choose a year from {first} to {last}.")
    market = flows["importer"] + " " + flows["year"].astype(str)
    is_domestic = flows["exporter"] == flows["importer"]
    spending = flows["trade"].groupby(market).transform("sum")
    internal_distance = flows["DIST"].where(is_domestic).groupby(market).transform("max")
    smallest_flow = flows["trade"].where(flows["trade"] > 0).groupby(flows["year"]).transform("min")
    table = flows[["importer", "exporter", "year"]].assign(
        market_ids=market,
        product_ids=flows["exporter"],
        quantities=flows["trade"],
        market_size=spending,
        share_limit=smallest_flow / spending,
        distance=np.log(flows["DIST"] / internal_distance),
        border=flows["CNTG"],
        language=flows["LANG"],
        colony=flows["CLNY"],
    )
    return table[~is_domestic].reset_index(drop=True)
