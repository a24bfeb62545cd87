"""Elasticities and diversion, for one market."""

from typing import Any

import numpy as np

from pcdemand.analysis.fitted_markets import FittedMarket
from pcdemand.runtime.arrays import Flags, Floats


def elasticities(market: FittedMarket, variable: str) -> Floats:
    values = market.fitted.characteristics.values(variable)[market.part]
    return market.derivatives(variable) * values / np.where(market.sold, market.shares, np.nan)[:, None]


def aggregate_elasticity(market: FittedMarket, variable: str) -> float:
    """Of the inside share, when the variable rises in proportion for every product."""
    if not market.sold.any():
        return np.nan
    values = market.fitted.characteristics.values(variable)[market.part]
    sold = market.sold
    return float((market.derivatives(variable)[np.ix_(sold, sold)] @ values[sold]).sum() / market.shares.sum())


def diversion(market: FittedMarket, variable: str) -> Floats:
    """At (j, k), the part of j's marginal loss that goes to k. The diagonal has the part that goes outside."""
    matrix = market.derivatives(variable).T
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = -matrix / np.diag(matrix)[:, None]
    np.fill_diagonal(ratios, -ratios[:, market.sold].sum(axis=1))
    ratios[~market.sold] = np.nan
    return ratios


def diversion_on_removal(market: FittedMarket) -> Floats:
    """The least and most of j's buyers that k gains when j is withdrawn, laid out as in ``diversion``.

    A share rises with its own utility and falls with every other, so the ends put each censored one at its bound or
    out of reach.
    """
    n = len(market.sold)
    return market.over_limits(lambda version: _removals(version, market.sold), False).reshape(2, n, n)


def _removals(market: FittedMarket, removed: Flags) -> Floats:
    n = len(market.sold)
    zeros = np.flatnonzero(np.isfinite(market.delta_upper_bounds) & ~market.sold)
    sold = market.sold
    offer = market.offer._replace(delta=market.delta_upper_bounds)
    ends = np.full((2, n, n), np.nan)

    def shares(keep: np.ndarray) -> Floats:
        found = np.zeros(n)
        found[keep] = market.demand.shares(offer.select(keep))
        return found

    before = shares(sold)
    for j in np.flatnonzero(removed):
        rest = sold & (np.arange(n) != j)
        entering = zeros[
            market.delta_upper_bounds[zeros] > market.demand.entry_thresholds(offer.select(rest), offer.select(zeros))
        ]
        cases: list[Any] = [[], entering, *([z] for z in entering), *(entering[entering != z] for z in entering)]
        gains = (
            np.array([shares(rest | np.isin(np.arange(n), case)) for case in {tuple(case) for case in cases}]) - before
        )
        gains[:, j] = -gains.sum(axis=1)
        ends[:, j] = np.array([gains.min(axis=0), gains.max(axis=0)]) / before[j]
    return ends
