"""Logit tables with suppressed shares, whose utilities and bounds have closed forms."""

import numpy as np
import pandas as pd

LIMIT = 1e-4


def suppressed(n_markets=80, n_products=10, seed=0, errors=None, effects=0.0, shift=0.0):
    """``delta = shift - 8 + x - prices + xi``, and about 45% of the shares are under the limit.

    ``prices`` is endogenous, with ``w`` as its instrument. ``effects`` scales market and product effects.
    """
    rng = np.random.default_rng(seed)
    n = n_markets * n_products
    market = np.arange(n) // n_products
    product = np.arange(n) % n_products
    table = pd.DataFrame({"market_ids": market, "product_ids": product, "year": market % 2})
    table = table.assign(x=rng.normal(size=n), w=rng.normal(size=n))
    table["xi"] = rng.normal(size=n) if errors is None else errors(rng, table)
    table["prices"] = 1 + table["w"] + 0.5 * table["xi"] + rng.normal(0, 0.5, n)
    quality = effects * (rng.normal(size=n_markets)[market] + rng.normal(size=n_products)[product])
    odds = np.exp(shift - 8 + quality + table["x"] - table["prices"] + table["xi"])
    shares = odds / (1 + odds.groupby(market).transform("sum"))
    return table.assign(shares=shares.where(shares > LIMIT, 0), share_limit=LIMIT)


def utilities(table):
    """Log odds against the outside option, which for a zero are those at its limit."""
    outside = 1 - table["shares"].groupby(table["market_ids"]).transform("sum")
    return np.log(table["shares"].where(table["shares"] > 0, LIMIT / (1 - LIMIT)) / outside).to_numpy()
