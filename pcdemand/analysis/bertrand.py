"""What Bertrand pricing implies in one market."""

import numpy as np
import pandas as pd

from pcdemand.analysis.fitted_markets import FittedMarket
from pcdemand.runtime.arrays import Floats


def solve(matrix: Floats, right: Floats) -> Floats:
    """NaN if the system is singular or has missing entries."""
    try:
        return np.linalg.solve(matrix, right).astype(float) if np.isfinite(matrix).all() else right * np.nan
    except np.linalg.LinAlgError:
        return right * np.nan


def costs(market: FittedMarket) -> Floats:
    """A product that sells nothing has no first-order condition, so its cost is NaN."""
    characteristics = market.fitted.characteristics
    sold = np.ix_(market.sold, market.sold)
    weights = characteristics.ownership(market.part)[sold]
    derivatives = market.derivatives("prices")[sold].T
    matrix = np.where(weights != 0, weights * derivatives, 0)
    shares = market.shares[market.sold]
    # A missing derivative spoils the margins that are linked to it, and no others.
    spoilt = ~np.isfinite(matrix).all(axis=1) | (np.diag(matrix) == 0)
    while ((linked := (weights != 0) @ spoilt) & ~spoilt).any():
        spoilt = spoilt | linked
    margins = np.full(len(market.sold), np.nan)
    margins[np.flatnonzero(market.sold)[~spoilt]] = -solve(matrix[np.ix_(~spoilt, ~spoilt)], shares[~spoilt])
    return characteristics.prices[market.part] - margins


def concentration(shares: Floats, firms: np.ndarray) -> float:
    """The Herfindahl-Hirschman index of firms' parts of the inside share, from 0 to 10,000."""
    totals = np.bincount(pd.factorize(firms)[0], shares)
    return float(10_000 * (totals**2).sum() / totals.sum() ** 2) if totals.any() else np.nan


def passthrough(market: FittedMarket) -> Floats:
    """The derivative of price j in cost k, at (j, k), from central differences of the first-order conditions."""
    characteristics = market.fitted.characteristics
    sold = market.sold
    result = np.full((len(market.sold),) * 2, np.nan)
    prices = characteristics.prices[market.part]
    known = costs(market)[sold]
    weights = characteristics.ownership(market.part)[np.ix_(sold, sold)]
    derivatives = market.derivatives("prices")[np.ix_(sold, sold)]
    if not sold.any() or not np.isfinite(known).all():
        return result

    def conditions(at: Floats) -> Floats:
        offer, slopes = characteristics.reprice(market.part, market.offer, at)
        shares, matrix = market.demand.shares_and_jacobian(offer.select(sold), slopes.select(sold))
        return shares + (weights * matrix.T) @ (at[sold] - known)

    # Each step moves the product's own share by a fixed fraction, which must be large where derivatives are simulated.
    sizes = (1e-5 if market.demand.smooth else 0.1) * np.abs(market.shares[sold] / np.diag(derivatives))
    steps = np.eye(len(prices))[sold] * sizes[:, None]
    changes = np.array([conditions(prices + step) - conditions(prices - step) for step in steps]).reshape(
        len(sizes), -1
    )
    result[np.ix_(sold, sold)] = solve(changes.T / (2 * sizes), weights * derivatives.T)
    return result
