"""The sampler's time, and its steadiness over seeds, on simulated data, on trade and on store sales.

It uses only the public interface, so running it with an earlier release on the path gives the time to compare with.

Usage: python applications/benchmarks/sampler.py zeros|trade|mouthwash|completed [FOLDER] [--seeds N]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pcdemand as pcd

APPLICATIONS = Path(__file__).parents[1]
N_STORES = 20
N_WEEKS = 20
SALES_MODEL = pcd.Model("1 + prices + C(product_ids)", "0 + prices", shock="triangular", endogenous=[])


def zeros(_: Path) -> tuple[pcd.Model, pcd.Markets]:
    simulation = pcd.simulate(seed=0)
    return simulation.model, simulation.markets


def trade(folder: Path) -> tuple[pcd.Model, pcd.Markets]:
    """1986, as ``fit_trade.py`` fits it."""
    sys.path.append(str(APPLICATIONS / "trade"))
    from fit_trade import MODEL, read_markets

    return MODEL, read_markets(folder, 1986)


def mouthwash(folder: Path) -> tuple[pcd.Model, pcd.Markets]:
    """The first stores and weeks. A product is on offer wherever it sold at all, at that week's median price.

    A mean would be a price that no shelf had. It would give the zeros away, and so not be exogenous.
    """
    products = pd.read_csv(folder / "products.csv")
    sales = pd.read_parquet(folder / "transactions.parquet")
    sales = sales[sales["upc_id"].isin(products.loc[products["volume_ml"].notna(), "upc_id"])]
    stores = np.unique(sales["store_id"])[:N_STORES]
    weeks = np.unique(sales["week_end_date"])[:N_WEEKS]
    sales = sales.loc[sales["week_end_date"].isin(weeks), ["store_id", "week_end_date", "upc_id", "visits", "price"]]
    usual = sales.groupby(["week_end_date", "upc_id"], as_index=False).agg(usual_price=("price", "median"))
    offered = sales.loc[sales["store_id"].isin(stores), ["store_id", "upc_id"]].drop_duplicates().merge(usual)
    table = offered.merge(sales, how="left").merge(pd.read_csv(folder / "stores.csv"), on="store_id")
    rows = {
        "market_ids": table.groupby(["store_id", "week_end_date"]).ngroup(),
        "product_ids": table["upc_id"],
        "quantities": table["visits"].fillna(0),
        "market_size": table["avg_weekly_baskets"],
        "prices": table["price"].fillna(table["usual_price"]),
    }
    return SALES_MODEL, pcd.Markets(pd.DataFrame(rows))


def completed(folder: Path) -> tuple[pcd.Model, pcd.Markets]:
    """The same stores and weeks, as ``pcd.complete_sales`` fills them in. Version 0.1.0 cannot run this case."""
    sys.path.append(str(APPLICATIONS / "retail"))
    from sales_data import as_markets, read_sales

    sales = read_sales(folder, "mouthwash")
    in_stores = sales["store_id"].isin(np.unique(sales["store_id"])[:N_STORES])
    in_weeks = sales["week_end_date"].isin(np.unique(sales["week_end_date"])[:N_WEEKS])
    return SALES_MODEL, as_markets(sales[in_stores & in_weeks])


def steadiness(fits: list[pcd.Fit]) -> pd.DataFrame:
    """The range over the seeds of each estimate and end, as a part of the interval's median width."""
    tables = [fit.conf_int().assign(estimate=fit.params).loc[fit.particles.columns] for fit in fits]
    by_parameter = pd.concat(tables).groupby(level=0, sort=False)
    medians = by_parameter.median()
    ranges = (by_parameter.max() - by_parameter.min()).div(medians["upper"] - medians["lower"], axis=0)
    return medians.join(ranges.add_suffix(" range"))


def main() -> None:
    cases = {case.__name__: case for case in (zeros, trade, mouthwash, completed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=cases)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(), help="the folder that holds the case's data")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    model, markets = cases[arguments.case](arguments.folder)
    print(markets, flush=True)
    warnings.simplefilter("ignore", pcd.FitWarning)
    fits = []
    for seed in range(arguments.seeds):
        clock = time.perf_counter()
        processor = time.process_time()
        fits.append(pcd.fit(model, markets, pcd.SMC(seed=seed, progress=False)))
        times = f"{time.perf_counter() - clock:.1f} s, {time.process_time() - processor:.1f} processor seconds"
        accepted = fits[-1].path["accepted_draws"].iloc[-1]
        print(f"seed {seed}: {times}, {accepted:.1%} of fresh draws accepted", flush=True)
    print(fits[0].summary(), steadiness(fits).round(3).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
