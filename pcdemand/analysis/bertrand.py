"""What Bertrand pricing implies in one market.

Product j's first-order condition is ``s[j] + sum_k O[j, k] (p[k] - c[k]) ds[k] / dp[j] = 0``, where ``O[j, k]`` is the
weight that j's price-setter gives to k's profit.
"""

import numpy as np
import pandas as pd

from pcdemand.analysis.dense_limits import check_recomputed
from pcdemand.analysis.fitted_markets import FittedMarket
from pcdemand.runtime.arrays import Floats


def solve(matrix: Floats, right: Floats) -> Floats:
    """The solution of a linear system; NaN if it is singular or has missing entries."""
    if not np.isfinite(matrix).all():
        return right * np.nan
    try:
        return np.linalg.solve(matrix, right).astype(float)
    except np.linalg.LinAlgError:
        return right * np.nan


def costs(market: FittedMarket) -> Floats:
    """The marginal costs that meet the conditions. A product that sells nothing has none, so its cost is NaN."""
    fitted = market.fitted
    margins = np.full(len(market), np.nan)
    if fitted.has_logit_closed_forms and fitted.characteristics.profit_weights is None:
        margins[market.sold] = _margins_by_firm(market)
    else:
        margins[market.sold] = _margins_together(market)
    return market.prices - margins


def markups(market: FittedMarket) -> Floats:
    return 1 - costs(market) / market.prices


def profits(market: FittedMarket) -> Floats:
    return np.where(market.sold, (market.prices - costs(market)) * market.shares, 0.0)


def _margins_by_firm(market: FittedMarket) -> Floats:
    """Each firm's conditions involve only its own products, so the market's whole matrix is not needed."""
    firms = pd.factorize(market.fitted.characteristics.firms[market.rows][market.sold])[0]
    derivatives = market.logit_derivatives("prices")
    shares = market.shares[market.sold]
    own = derivatives.own()
    margins = -shares / np.where(own != 0, own, np.nan)
    sizes = np.bincount(firms)
    for products in np.split(np.argsort(firms, kind="stable"), np.cumsum(sizes)[:-1]):
        if len(products) > 1:
            margins[products] = -solve(derivatives.among(products).T, shares[products])
    return margins


def _margins_together(market: FittedMarket) -> Floats:
    """Of the products that sell, for any demand and any weights on profits."""
    sold = np.ix_(market.sold, market.sold)
    weights = market.fitted.characteristics.ownership(market.rows)[sold]
    derivatives = market.derivatives("prices")[sold].T
    matrix = np.where(weights != 0, weights * derivatives, 0)
    shares = market.shares[market.sold]
    # A missing derivative spoils the margins that are linked to it, and no others.
    spoilt = ~np.isfinite(matrix).all(axis=1) | (np.diag(matrix) == 0)
    while (newly_spoilt := ((weights != 0) @ spoilt) & ~spoilt).any():
        spoilt |= newly_spoilt
    margins = np.full(len(shares), np.nan)
    margins[~spoilt] = -solve(matrix[np.ix_(~spoilt, ~spoilt)], shares[~spoilt])
    return margins


def concentration(shares: Floats, firms: np.ndarray) -> float:
    """The Herfindahl-Hirschman index of firms' parts of the inside share, from 0 to 10,000."""
    totals = np.bincount(pd.factorize(firms)[0], shares)
    return float(10_000 * (totals**2).sum() / totals.sum() ** 2) if totals.any() else np.nan


def passthrough(market: FittedMarket) -> Floats:
    """The derivative of price j in cost k, at (j, k), from central differences of the first-order conditions."""
    characteristics = market.fitted.characteristics
    sold = market.sold
    check_recomputed(int(sold.sum()), "Pass-through")
    among_sold = np.ix_(sold, sold)
    prices = market.prices
    known_costs = costs(market)[sold]
    weights = characteristics.ownership(market.rows)[among_sold]
    derivatives = market.derivatives("prices")[among_sold]
    result = np.full((len(market), len(market)), np.nan)
    if not sold.any() or not np.isfinite(known_costs).all():
        return result

    def conditions(at: Floats) -> Floats:
        choice_set, slopes = characteristics.reprice(market.rows, market.choice_set, at)
        shares, matrix = market.demand.shares_and_jacobian(choice_set.select(sold), slopes.select(sold))
        return shares + (weights * matrix.T) @ (at[sold] - known_costs)

    # Each step moves the product's own share by a fixed fraction, which must be large where derivatives are simulated.
    fraction = 1e-5 if market.demand.smooth else 0.1
    sizes = fraction * np.abs(market.shares[sold] / np.diag(derivatives))
    steps = np.eye(len(prices))[sold] * sizes[:, None]
    changes = np.array([conditions(prices + step) - conditions(prices - step) for step in steps])
    result[among_sold] = solve(changes.T / (2 * sizes), weights * derivatives.T)
    return result
