"""Consumer surplus, per consumer in the market."""

import numpy as np

from pcdemand.analysis.characteristics import Shelves
from pcdemand.engines.protocol import Demand, Offer
from pcdemand.runtime.arrays import Floats


def in_money(shelves: Shelves) -> bool:
    """Whether a consumer values money alike whatever is bought, so that utility converts to it."""
    if not shelves.involves("prices") or not shelves.linear_in_prices:
        return False
    firsts = shelves.products.offsets[shelves.products.market]
    return all(np.allclose(rates, rates[firsts], rtol=1e-9, atol=0) for rates in shelves.slopes("prices"))


def money_values(shelves: Shelves, part: slice, demand: Demand, money: bool) -> Floats:
    """Each consumer's utility from a unit of money, or ones to leave surplus in utility."""
    if not money:
        return np.ones(len(demand.weights))
    mean, random = shelves.slopes("prices")
    return -(mean[part.start] + demand.tastes @ random[part.start])


def surplus(demand: Demand, offer: Offer, values: Floats) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(demand.weights @ (demand.values(offer.select(np.isfinite(offer.delta))) / values))


def doubts(liking: float) -> list[str]:
    """``liking`` is the part of the consumers who do not mind higher prices."""
    if liking <= 0:
        return []
    return [
        f"{liking:.2%} of consumers do not dislike prices, so their surplus in money means nothing, and those near "
        "them can dominate the mean. Consider a lognormal price taste."
    ]
