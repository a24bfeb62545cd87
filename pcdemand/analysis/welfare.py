"""Consumer surplus, per consumer in the market."""

import numpy as np

from pcdemand.analysis.characteristics import Characteristics
from pcdemand.analysis.fitted_markets import FittedMarkets
from pcdemand.engines.protocol import ChoiceSet, Demand
from pcdemand.runtime.arrays import Floats


def in_money(fitted: FittedMarkets, edited: Characteristics | None = None) -> bool:
    """Whether utility converts to money, in the fitted table and in an ``edited`` one.

    It does if each consumer values money at one known rate, whatever the price and whatever is bought.
    """
    if not fitted.knows_price_response:
        return False
    return _has_one_rate(fitted.characteristics) and (edited is None or _has_one_rate(edited))


def _has_one_rate(characteristics: Characteristics) -> bool:
    if not characteristics.linear_in_prices:
        return False
    first_rows = characteristics.products.offsets[characteristics.products.market]
    return all(np.allclose(rates, rates[first_rows], rtol=1e-9, atol=0) for rates in characteristics.slopes("prices"))


def money_values(characteristics: Characteristics, rows: slice, demand: Demand, money: bool) -> Floats:
    """Each consumer's utility from a unit of money, or ones to leave surplus in utility."""
    if not money:
        return np.ones(len(demand.weights))
    mean, random = characteristics.slopes("prices")
    return -(mean[rows.start] + demand.tastes @ random[rows.start])


def surplus(demand: Demand, choice_set: ChoiceSet, values: Floats) -> float:
    """The mean over consumers of expected utility, each divided by her own of the ``money_values``."""
    utilities = demand.expected_utilities(choice_set.select(np.isfinite(choice_set.delta)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(demand.weights @ (utilities / values))


def share_liking_prices(demand: Demand, values: Floats) -> float:
    """The part of the consumers who do not mind higher prices, given their ``money_values``."""
    return float(demand.weights @ (values <= 0))


def surplus_warnings(liking_prices: float) -> list[str]:
    """For the mean of ``share_liking_prices`` over markets."""
    if liking_prices <= 0:
        return []
    return [
        f"{liking_prices:.2%} of consumers do not dislike prices, so their surplus in money means nothing, and those "
        "near them can dominate the mean. Consider a lognormal price taste."
    ]
