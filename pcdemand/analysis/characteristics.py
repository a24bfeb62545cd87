"""A table of products, seen through a fitted model's formulas."""

from functools import cached_property

import numpy as np
import pandas as pd

from pcdemand.data.markets import MarketTable, sorted_codes
from pcdemand.engines.protocol import ChoiceSet, MarginalUtilities
from pcdemand.errors import InputError, suggest
from pcdemand.model.formulas import FormulaEvaluator
from pcdemand.model.problem import Problem
from pcdemand.model.supply import read_ownership
from pcdemand.runtime.arrays import Floats, Integers


class Characteristics:
    """Arrays are arranged by market, and ``part`` is one market's rows."""

    def __init__(self, problem: Problem, beta: Floats, products: MarketTable | None = None) -> None:
        model = problem.model
        utility = problem.utility
        pairs = (model.linear, utility.linear), (model.random, utility.random), (model.costs, utility.costs)
        recipes = [FormulaEvaluator(formula, design, problem.products) for formula, design in pairs]
        self.linear, self.random, self._costs = recipes
        self.products = products or problem.products
        self._beta = beta
        self._foreign = products is not None
        self.nests: Integers = np.zeros(len(self.products), np.int64)
        if products is not None:
            self.linear, self.random = self.linear.on(products), self.random.on(products)
        if model.nests is not None:
            self.nests = _number_nests(problem, model.nests, self.products)
        self.x_beta = self.linear.design.matrix @ beta
        self._slopes: dict[str, MarginalUtilities] = {}
        self._values: dict[str, Floats] = {}

    def part(self, m: int) -> slice:
        return slice(*self.products.offsets[m : m + 2])

    def offer(self, part: slice, qualities: Floats, slots: Integers | None = None) -> ChoiceSet:
        """``qualities`` are what ``delta`` has beyond the linear terms."""
        slots = np.arange(len(qualities)) if slots is None else slots
        return ChoiceSet(
            self.x_beta[part] + qualities,
            self.random.design.matrix[part],
            self.nests[part],
            slots,
            np.ones(len(slots)),
        )

    def involves(self, variable: str) -> bool:
        return self.linear.involves(variable) or self.random.involves(variable)

    def slopes(self, variable: str) -> MarginalUtilities:
        if not isinstance(variable, str) or not self.involves(variable):
            known = sorted(
                {name for recipe in (self.linear, self.random) for used in recipe.design.variables for name in used}
            )
            raise InputError(f"No term of the model involves {variable!r}. {suggest(variable, known)}")
        if variable not in self._slopes:
            self._values[variable] = self.products.numbers(variable)
            self._slopes[variable] = self._slopes_at(slice(None), variable, self._values[variable])
        return self._slopes[variable]

    def values(self, variable: str) -> Floats:
        self.slopes(variable)
        return self._values[variable]

    @cached_property
    def prices(self) -> Floats:
        return self.products.numbers("prices")

    @cached_property
    def linear_in_prices(self) -> bool:
        here = self.slopes("prices")
        scale = np.abs(self.prices).mean()
        others = (self._slopes_at(slice(None), "prices", at) for at in (0.3 * self.prices, 3 * self.prices + scale))
        return all(np.allclose(a, b, rtol=1e-9, atol=0) for there in others for a, b in zip(here, there, strict=True))

    def reprice(self, part: slice, offer: ChoiceSet, prices: Floats) -> tuple[ChoiceSet, MarginalUtilities]:
        """An offer of all of a market's products, moved from the table's prices to these."""
        if self.linear_in_prices:
            slopes = self.slopes("prices").select(np.arange(part.start, part.stop))
            change = prices - self.prices[part]
            delta = offer.delta + slopes.mean * change
            terms = offer.terms + slopes.random * change[:, None]
            return offer._replace(delta=delta, terms=terms), slopes
        delta = offer.delta - self.x_beta[part] + self.linear.at(part, prices=prices).matrix @ self._beta
        offer = offer._replace(delta=delta, terms=self.random.at(part, prices=prices).matrix)
        return offer, self._slopes_at(part, "prices", prices)

    @cached_property
    def cost_terms(self) -> FormulaEvaluator:
        return self._costs.on(self.products) if self._foreign else self._costs

    @cached_property
    def firms(self) -> np.ndarray:
        return self.products.labels("firm_ids")

    @cached_property
    def profit_weights(self) -> Floats | None:
        return read_ownership(self.products)

    @property
    def has_owners(self) -> bool:
        return "firm_ids" in self.products.table or self.profit_weights is not None

    def ownership(self, part: slice) -> Floats:
        """The weight that j's price-setter gives to k's profit, at (j, k)."""
        if self.profit_weights is not None:
            return self.profit_weights[part, : part.stop - part.start]
        codes = pd.factorize(self.firms[part])[0]
        return (codes[:, None] == codes).astype(float)

    def labels(self, part: slice) -> pd.Index:
        """The product ids, or else the rows' labels."""
        frame = self.products.table.frame
        rows = self.products.order[part]
        return pd.Index(frame["product_ids"].iloc[rows]) if "product_ids" in frame else frame.index[rows]

    def series(self, values: Floats, name: str) -> pd.Series:
        """In the table's own row order."""
        return pd.Series(self.products.to_input_order(values), self.products.table.frame.index.copy(), name=name)

    def _slopes_at(self, part: slice, variable: str, values: Floats) -> MarginalUtilities:
        return MarginalUtilities(
            self.linear.slopes(variable, values, part) @ self._beta, self.random.slopes(variable, values, part)
        )


def _number_nests(problem: Problem, column: str, products: MarketTable) -> Integers:
    known = sorted_codes(problem.products.table.column(column))[1]
    labels = products.table.column(column).astype(object)
    codes = known.get_indexer(pd.Index(labels, tupleize_cols=False))
    if problem.model.rho_by_nest:
        products.table.refuse(codes < 0, column, "No rho was estimated for that nest. Use one of the fitted nests.")
    return np.where(codes < 0, len(known) + pd.factorize(labels)[0], codes)[products.order]
