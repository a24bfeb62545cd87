"""Time CountMLE on all the mouthwash rows with both effects, beside PyFixest's fepois in the same run.

Times are CPU seconds, after a small fit that leaves nothing to compile. Set NUMBA_NUM_THREADS=1 and
RAYON_NUM_THREADS=1 to hold both sides to one thread. The time of CountMLE includes checking the table.

Usage: python applications/retail/timing.py FOLDER
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
from sales_data import as_markets, demand, read_sales

import pcdemand as pcd


def fepois(table: pd.DataFrame) -> None:
    pyfixest.fepois("visits ~ price | upc_id + store_id", table, vcov={"CRV1": "market"})


def count_mle(model: pcd.Model) -> Callable[[pd.DataFrame], None]:
    def run(table: pd.DataFrame) -> None:
        if not pcd.fit(model, as_markets(table), pcd.CountMLE()).converged:
            sys.exit("A fit did not converge, so its time means nothing.")

    return run


def seconds(task: Callable[[pd.DataFrame], None], table: pd.DataFrame) -> float:
    began = time.process_time()
    task(table)
    return time.process_time() - began


def compare(name: str, model: pcd.Model, table: pd.DataFrame, repeats: int) -> None:
    """The two take turns, so that both meet the same load. The times are medians."""
    for task in (fepois, count_mle(model)):
        task(table[table["market"] % 40 == 0])
    theirs = [seconds(fepois, table)]
    ours = []
    for _ in range(repeats):
        ours.append(seconds(count_mle(model), table))
        theirs += [seconds(fepois, table), seconds(fepois, table)]
    ratio = np.median(ours) / np.median(theirs)
    print(f"{name}: CountMLE {np.median(ours):.2f} s, fepois {np.median(theirs):.2f} s, {ratio:.1f} times as long")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="with transactions.parquet, products.csv and stores.csv")
    warnings.simplefilter("ignore", pcd.FitWarning)
    table = read_sales(parser.parse_args().folder, "mouthwash")
    table["market"] = table.groupby(["store_id", "week_end_date"]).ngroup()
    print(f"{len(table):,} rows")
    compare("Logit", demand("logit"), table, 5)
    compare("Triangular, with a taste for price", demand("triangular", "0 + prices"), table, 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"The process has peaked at {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
