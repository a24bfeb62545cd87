"""Weekly sales by store, from dunnhumby's Breakfast at the Frat, as a table of products on offer.

The folder holds transactions.parquet, products.csv and stores.csv; docs/retail.md says how to make them.
"""

from pathlib import Path

import pandas as pd

import pcdemand as pcd

#: A market is a store in a week, its buyers are the store's baskets, and a count is the baskets that held the product.
COLUMNS = {
    "market_ids": ["store_id", "week_end_date"],
    "product_ids": "upc_id",
    "firm_ids": "manufacturer",
    "quantities": "visits",
    "market_size": "avg_weekly_baskets",
    "prices": "price",
}
EFFECTS = ["upc_id", "store_id"]


def read_sales(folder: Path, category: str, longest_gap: int | None = None) -> pd.DataFrame:
    """``category`` is "mouthwash" or "cereal". A week without a sale takes the price in the state's other stores."""
    products = pd.read_csv(folder / "products.csv")
    is_chosen = products["volume_ml"].notna() if category == "mouthwash" else products["category"] == "COLD CEREAL"
    products = products.loc[is_chosen, ["upc_id", "description", "product_size", "manufacturer"]]
    stores = pd.read_csv(folder / "stores.csv")[["store_id", "address_state_prov_code", "avg_weekly_baskets"]]
    sales = pd.read_parquet(folder / "transactions.parquet")[["store_id", "week_end_date", "upc_id", "visits", "price"]]
    return pcd.complete_sales(
        sales.merge(products).merge(stores),
        store="store_id",
        period="week_end_date",
        product="upc_id",
        quantity="visits",
        price="price",
        longest_gap=longest_gap,
        region="address_state_prov_code",
    )


def as_markets(table: pd.DataFrame) -> pcd.Markets:
    return pcd.Markets(table, columns=COLUMNS)


def demand(shock: str, random: str | None = None) -> pcd.Model:
    """There are no costs to instrument with, so prices are taken as exogenous, given the product and store effects."""
    return pcd.Model("0 + prices", random, shock=shock, absorb=EFFECTS, endogenous=[])
