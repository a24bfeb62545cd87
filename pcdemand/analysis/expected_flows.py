"""Predictions after ``PPML(outcome="quantities")``: the Poisson's expected quantities, as shares of their markets."""

import numpy as np
import pandas as pd

from pcdemand.analysis.absorbed_characteristics import AbsorbedCharacteristics
from pcdemand.analysis.absorbed_effects import find_groups, never_sold_warnings
from pcdemand.analysis.characteristics import Characteristics
from pcdemand.analysis.fitted_model import FittedModel
from pcdemand.data.ids import positions
from pcdemand.data.markets import MarketData, MarketTable
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats


class NewFlows:
    """Another table's rows. Each expects ``exp(X beta + effects)``, whatever its rivals or the ``agents`` are."""

    def __init__(self, model: FittedModel, products: MarketTable, agents: MarketTable | None) -> None:
        problem = model.problem
        self._characteristics = Characteristics(problem, problem.parameters.at(model.estimate.theta).beta, products)
        index = self._characteristics.x_beta
        self.warnings: list[str] = []
        if problem.model.absorb:
            every_row = np.ones(len(products), bool)
            codes = find_groups(model.quantity_effects.groups, products)
            effects = model.quantity_effects.totals(products, codes, every_row, "Use fitted ids, or remove the row.")
            index = index + effects
            variables = self._characteristics.variables
            self.warnings += AbsorbedCharacteristics(problem).edit_warnings(products, codes, variables, every_row)
            self.warnings += never_sold_warnings(effects)
        self._shares = np.exp(index) / _market_sizes(problem, products)
        if n_overfull := np.count_nonzero(products.totals(self._shares) > 1):
            self.warnings.append(
                f"In {n_overfull:,} markets the expected quantities add up to more than market_size, since a Poisson "
                "fit knows no such limit. Absorb an effect for each market, or use pcd.PPML()."
            )

    def shares(self) -> pd.Series:
        """In the table's row order."""
        return self._characteristics.series(self._shares, "shares")


def _market_sizes(problem: Problem, products: MarketTable) -> Floats:
    """By arranged row: the table's own sizes, or else those that its markets had in the fit."""
    table = products.table
    if "market_size" in table:
        table.refuse(table.numbers("market_size") <= 0, "market_size", "It must be positive.")
        return products.numbers("market_size")
    fitted = positions(table.column("market_ids"), problem.market_ids)
    table.refuse(fitted < 0, "market_ids", "That market was not fitted, so its size is unknown. Add market_size.")
    return MarketData.of(problem.markets).sizes[fitted[products.order]]
