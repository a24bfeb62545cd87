"""Consumer surplus, per consumer in the market."""

import numpy as np

from pcdemand.analysis.characteristics import Characteristics
from pcdemand.engines.protocol import ChoiceSet, Demand
from pcdemand.runtime.arrays import Floats


def in_money(characteristics: Characteristics) -> bool:
    """Whether a consumer values money alike whatever is bought, so that utility converts to it."""
    if not characteristics.involves("prices") or not characteristics.linear_in_prices:
        return False
    firsts = characteristics.products.offsets[characteristics.products.market]
    return all(np.allclose(rates, rates[firsts], rtol=1e-9, atol=0) for rates in characteristics.slopes("prices"))


def money_values(characteristics: Characteristics, part: slice, demand: Demand, money: bool) -> Floats:
    """Each consumer's utility from a unit of money, or ones to leave surplus in utility."""
    if not money:
        return np.ones(len(demand.weights))
    mean, random = characteristics.slopes("prices")
    return -(mean[part.start] + demand.tastes @ random[part.start])


def surplus(demand: Demand, offer: ChoiceSet, values: Floats) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(demand.weights @ (demand.expected_utilities(offer.select(np.isfinite(offer.delta))) / values))


def doubts(liking: float) -> list[str]:
    """``liking`` is the part of the consumers who do not mind higher prices."""
    if liking <= 0:
        return []
    return [
        f"{liking:.2%} of consumers do not dislike prices, so their surplus in money means nothing, and those near "
        "them can dominate the mean. Consider a lognormal price taste."
    ]
