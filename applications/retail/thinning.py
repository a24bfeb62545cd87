"""Does the price coefficient survive having fewer buyers? Each real cereal basket is kept with probability 0.05.

Cereal has hardly any zeros, so the full data give each estimator's own benchmark. The data count baskets by product, so
each count is thinned alone, and the market shrinks in proportion.

Usage: python applications/retail/thinning.py FOLDER [--replications 5]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sales_data import as_markets, demand, read_sales

import pcdemand as pcd

KEPT = 0.05


def price_coefficients(table: pd.DataFrame) -> pd.Series:
    markets = as_markets(table)
    logit = demand("logit")
    fits = {
        "CountMLE, logit": pcd.fit(logit, markets, pcd.CountMLE()),
        "CountMLE, triangular": pcd.fit(demand("triangular"), markets, pcd.CountMLE()),
        "PPML": pcd.fit(logit, markets, pcd.PPML()),
        "Tobit, logit": pcd.fit(logit, markets, pcd.Tobit()),
        "Zeros dropped": pcd.fit(logit, pcd.treat_zeros(markets, "drop")),
        "Laplace shares": pcd.fit(logit, pcd.treat_zeros(markets, "laplace")),
    }
    return pd.Series({name: fit.params["beta[prices]"] if fit.converged else np.nan for name, fit in fits.items()})


def thin(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    visits = np.random.default_rng(seed).binomial(table["visits"].astype(int), KEPT)
    return table.assign(visits=visits, avg_weekly_baskets=KEPT * table["avg_weekly_baskets"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="with transactions.parquet, products.csv and stores.csv")
    parser.add_argument("--replications", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pcd.FitWarning)
    table = read_sales(arguments.folder, "cereal")
    zeros = [(own["visits"] == 0).mean() for own in (table, thin(table, 0))]
    print(f"{len(table):,} rows, with {zeros[0]:.1%} zeros before thinning and {zeros[1]:.1%} after")
    full = price_coefficients(table)
    thinned = pd.DataFrame([price_coefficients(thin(table, seed)) for seed in range(arguments.replications)])
    moves = 100 * (thinned / full - 1)
    columns = {"all baskets": full, "thinned": thinned.mean(skipna=False), "move, %": moves.mean(skipna=False)}
    print(pd.DataFrame(columns | {"largest, %": moves.abs().max(skipna=False)}).round(4).to_string())


if __name__ == "__main__":
    main()
