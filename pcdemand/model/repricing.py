"""A model's terms at prices and shares other than those in the table."""

from dataclasses import replace

from pcdemand.data.markets import MarketTable
from pcdemand.model.formulas import FormulaEvaluator
from pcdemand.model.model import Model
from pcdemand.model.supply import Supply
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Floats


def market_sizes(products: MarketTable) -> Floats:
    """By row, for cost terms in quantities."""
    if "market_size" in products.table:
        return products.numbers("market_size")
    by_market = products.totals(products.numbers("quantities")) / products.totals(products.numbers("shares"))
    return by_market[products.market]


class Repricer:
    """Recomputes the terms of utility and costs while an equilibrium's prices are searched for."""

    def __init__(self, model: Model, products: MarketTable, utility: Utility) -> None:
        self._utility = utility
        self._linear = FormulaEvaluator(model.linear, utility.linear, products)
        self._random = FormulaEvaluator(model.random, utility.random, products)
        self._costs = FormulaEvaluator(model.costs, utility.costs, products)
        self._sizes = market_sizes(products) if self._costs.involves("quantities") else None

    @property
    def costs_vary(self) -> bool:
        """Whether costs depend on prices, shares or quantities."""
        return self._costs.involves("prices", "shares", "quantities")

    def demand(self, prices: Floats) -> Utility:
        """The linear and random terms at these prices."""
        return replace(self._utility, linear=self._linear.at(prices=prices), random=self._random.at(prices=prices))

    def supply(self, supply: Supply, prices: Floats) -> Supply:
        """The terms' slopes at these prices."""
        linear = self._linear.slopes("prices", prices)
        random = self._random.slopes("prices", prices)
        return replace(supply, prices=prices, linear_slopes=linear, random_slopes=random)

    def costs(self, utility: Utility, prices: Floats, shares: Floats) -> Utility:
        """The cost terms at these prices and shares."""
        quantities = {} if self._sizes is None else {"quantities": shares * self._sizes}
        return replace(utility, costs=self._costs.at(prices=prices, shares=shares, **quantities))
