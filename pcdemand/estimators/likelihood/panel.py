"""Markets as the periods of regions, with the same products and types of consumer in each."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.data.markets import MarketTable, sorted_codes
from pcdemand.errors import InputError
from pcdemand.estimators.likelihood.settings import DynamicMLE
from pcdemand.model.formulas import DesignMatrix
from pcdemand.model.integration import integrate
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats, Integers

MOST_PRODUCTS = 3
MOST_TYPES = 9


class Panel(NamedTuple):
    """The markets' numbers by region and period, and their prices."""

    markets: Integers  #: (regions, periods), with -1 after a region's last
    products: list[str]
    prices: Floats  #: (markets, products)

    @property
    def later(self) -> Integers:
        """The markets that follow another in their region."""
        return self.markets[:, 1:][self.markets[:, 1:] >= 0]

    @property
    def earlier(self) -> Integers:
        """The market that each of ``later`` follows."""
        return self.markets[:, :-1][self.markets[:, 1:] >= 0]

    def rows(self, markets: Integers) -> Integers:
        """The problem's rows in these markets, along a new last axis over products. Market -1 has rows of -1."""
        size = len(self.products)
        return np.where(markets[..., None] >= 0, markets[..., None] * size + np.arange(size), -1)

    def lags(self) -> DesignMatrix:
        """The autoregression's terms, for the rows of later periods: by product, a constant and the last prices."""
        last = self.prices[self.earlier]
        terms = np.column_stack([np.ones(len(last)), last])
        matrix = np.einsum("jk,tl->tjkl", np.eye(len(self.products)), terms).reshape(last.size, -1)
        labels = ["1", *(f"lag({product})" for product in self.products)]
        names = tuple(f"{product},{label}" for product in self.products for label in labels)
        return DesignMatrix(names, matrix, (frozenset(),) * len(names))

    def lines_in_price(self, design: DesignMatrix, argument: str) -> Floats:
        """Each term's level and slope in own price: (2, products, terms). Prices are all that consumers forecast."""
        values = design.matrix.reshape(*self.prices.shape, len(design))
        lines = np.empty((2, *values.shape[1:]))
        for j, prices in enumerate(self.prices.T):
            basis = np.column_stack([np.ones(len(prices)), prices])
            lines[:, j] = np.linalg.lstsq(basis, values[:, j])[0]
            misses = np.abs(basis @ lines[:, j] - values[:, j]).max(axis=0)
            not_linear = misses > 1e-9 * np.abs(values[:, j]).max(axis=0)
            if not_linear.any():
                raise InputError(
                    f"The term {design.names[not_linear.argmax()]!r} of {argument} varies for product "
                    f"{self.products[j]!r}, and not linearly with its price. Consumers forecast only prices, so remove "
                    "it. Use terms such as C(product_ids), prices and their interaction."
                )
        return lines


def read_panel(settings: DynamicMLE, problem: Problem) -> Panel:
    """Arrange the markets by the settings' columns, and refuse data that are not a panel of one durable good."""
    products = problem.products
    labels = _read_products(problem)
    markets = _arrange_markets(settings, products)
    if markets.shape[1] < 3:
        raise InputError(f"No region has three values of {settings.periods!r}, so prices have no history. Add periods.")
    panel = Panel(markets, labels, products.numbers("prices").reshape(problem.n_markets, -1))
    if "market_size" in products.table:
        _check_sizes(problem, panel)
    return panel


def _read_products(problem: Problem) -> list[str]:
    """The products' names. Every market must have them all."""
    products = problem.products
    by_row = products.labels("product_ids")
    labels = pd.unique(by_row)
    if len(labels) > MOST_PRODUCTS:
        raise InputError(
            f"There are {len(labels):,} products, and DynamicMLE takes at most {MOST_PRODUCTS}, since the value of "
            "waiting depends on every price. Combine products."
        )
    incomplete = np.diff(products.offsets) < len(labels)
    if incomplete.any():
        m = incomplete.argmax()
        absent = next(label for label in labels if label not in by_row[products.market == m])
        raise InputError(
            f"Market {problem.market_ids.tolist()[m]!r} lacks product {absent!r}. DynamicMLE needs the same products "
            "in every market: keep only the periods that have them all."
        )
    return list(map(str, labels))


def _arrange_markets(settings: DynamicMLE, products: MarketTable) -> Integers:
    """The (regions, periods) numbers of the markets. Each region's periods must be consecutive."""

    def refuse(rows: np.ndarray, column: str, remedy: str) -> None:
        products.table.refuse(products.to_input_order(rows), column, remedy)

    def by_market(by_row: np.ndarray, column: str) -> np.ndarray:
        values = by_row[products.offsets[:-1]]
        remedy = "Another row of that market differs. Give each period of each region its own market_ids."
        refuse(by_row != values[products.market], column, remedy)
        return values

    period_by_row = products.numbers(settings.periods)
    refuse(period_by_row % 1 != 0, settings.periods, "Number the periods 1, 2, 3 and so on.")
    periods = by_market(period_by_row, settings.periods)
    regions = np.zeros(len(periods), int)
    if settings.regions is not None:
        codes = sorted_codes(products.table.column(settings.regions))[0]
        regions = by_market(codes[products.order], settings.regions)

    order = np.lexsort((periods, regions))
    regions = regions[order]
    gaps = np.where(np.diff(regions) == 0, np.diff(periods[order]), 1)
    refuse(
        np.isin(products.market, order[1:][gaps == 0]),
        settings.periods,
        "Another market has that period. Name the column that tells them apart with regions.",
    )
    refuse(
        np.isin(products.market, order[1:][gaps > 1]),
        settings.periods,
        "The period before it is missing. Number periods consecutively, or drop those on one side of a gap.",
    )
    place_in_region = np.arange(len(regions)) - np.searchsorted(regions, regions)
    markets = np.full((regions.max() + 1, place_in_region.max() + 1), -1)
    markets[regions, place_in_region] = order
    return markets


def _check_sizes(problem: Problem, panel: Panel) -> None:
    """Refuse market sizes that do not fall by each period's sales, to within 5% of those sales."""
    products = problem.products
    sizes = products.numbers("market_size")[products.offsets[:-1]]
    sales = (sizes * products.totals(problem.shares))[panel.earlier]
    wrong = np.abs(sizes[panel.earlier] - sales - sizes[panel.later]) > 0.05 * sales + 1e-6 * sizes[panel.earlier]
    products.table.refuse(
        products.to_input_order(np.isin(products.market, panel.later[wrong])),
        "market_size",
        "Buyers leave for good and nobody arrives, so it must be the last period's size less the last period's sales. "
        "Compute it so, and the shares from it.",
    )


def read_types(settings: DynamicMLE, problem: Problem) -> tuple[Floats, Floats, Floats]:
    """The types' weights in a region's first period, their nodes and their demographics."""
    utility = problem.utility
    if not len(utility.random):
        return np.ones(1), np.empty((1, 0)), np.empty((1, 0))
    consumers = integrate(utility, "product", settings.draws or 3, np.random.default_rng(settings.seed))
    counts = np.diff(consumers.offsets)
    if counts.max() > MOST_TYPES:
        raise InputError(
            f"There are {counts.max():,} types of consumer, and DynamicMLE takes at most {MOST_TYPES}, since each has "
            "its own value of waiting. Use fewer random terms, draws or agents."
        )
    table = np.column_stack([consumers.weights, consumers.nodes, utility.agents.demographics[consumers.agents]])
    types = np.split(table[np.lexsort((*table.T, consumers.market))], consumers.offsets[1:-1])
    for market, own in zip(problem.market_ids.tolist(), types, strict=True):
        if own.shape != types[0].shape or not np.allclose(own, types[0], rtol=1e-9, atol=0):
            raise InputError(
                f"The agents of market {market!r} differ from those of {problem.market_ids.tolist()[0]!r}. Give every "
                "market the same types, with the weights that they have in the first period."
            )
    weights, nodes, demographics = np.split(types[0], [1, 1 + len(utility.random)], axis=1)
    if weights.min() <= 0 or abs(weights.sum() - 1) > 1e-3:
        raise InputError(f"The types' weights are {weights[:, 0].tolist()}. Make them positive, with a sum of 1.")
    return weights[:, 0] / weights.sum(), nodes, demographics
