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
    markets: Integers  #: (regions, periods), with -1 after a region's last
    products: list[str]
    prices: Floats  #: (markets, products)

    @property
    def pairs(self) -> tuple[Integers, Integers]:
        """Each market that has a next period, and that next market."""
        followed = self.markets[:, 1:] >= 0
        return self.markets[:, :-1][followed], self.markets[:, 1:][followed]

    def rows(self, markets: Integers) -> Integers:
        """With a last axis over products."""
        size = len(self.products)
        return np.where(markets[..., None] >= 0, markets[..., None] * size + np.arange(size), -1)

    def lags(self) -> DesignMatrix:
        """The autoregression's terms, for the rows of later periods: by product, a constant and the last prices."""
        last = self.prices[self.pairs[0]]
        terms = np.column_stack([np.ones(len(last)), last])
        matrix = np.einsum("jk,tl->tjkl", np.eye(len(self.products)), terms).reshape(last.size, -1)
        labels = ["1", *(f"lag({product})" for product in self.products)]
        names = tuple(f"{product},{label}" for product in self.products for label in labels)
        return DesignMatrix(names, matrix, (frozenset(),) * len(names))

    def lines(self, design: DesignMatrix, argument: str) -> Floats:
        """Each term's level and slope in own price: (2, products, terms). Prices are all that consumers forecast."""
        values = design.matrix.reshape(*self.prices.shape, len(design))
        lines = np.empty((2, *values.shape[1:]))
        for j, own in enumerate(self.prices.T):
            basis = np.column_stack([np.ones(len(own)), own])
            lines[:, j] = np.linalg.lstsq(basis, values[:, j])[0]
            misses = np.abs(basis @ lines[:, j] - values[:, j]).max(axis=0)
            for k in np.flatnonzero(misses > 1e-9 * np.abs(values[:, j]).max(axis=0))[:1]:
                raise InputError(
                    f"The term {design.names[k]!r} of {argument} varies for product {self.products[j]!r}, and not "
                    "linearly with its price. Consumers forecast only prices, so remove it. Use terms such as "
                    "C(product_ids), prices and their interaction."
                )
        return lines


def read_panel(settings: DynamicMLE, problem: Problem) -> Panel:
    products = problem.products
    table = problem.products.table
    labels = pd.unique(products.labels("product_ids"))
    if len(labels) > MOST_PRODUCTS:
        raise InputError(
            f"There are {len(labels):,} products, and DynamicMLE takes at most {MOST_PRODUCTS}, since the value of "
            "waiting depends on every price. Combine products."
        )
    for m in np.flatnonzero(np.diff(products.offsets) < len(labels))[:1]:
        absent = next(label for label in labels if label not in products.labels("product_ids")[products.market == m])
        raise InputError(
            f"Market {problem.market_ids.tolist()[m]!r} lacks product {absent!r}. DynamicMLE needs the same products "
            "in every market: keep only the periods that have them all."
        )
    periods = products.numbers(settings.periods)
    first = products.offsets[:-1]
    regions = np.zeros(len(periods), int) if settings.regions is None else _number(products, settings.regions)
    table.refuse(products.to_input_order(periods % 1 != 0), settings.periods, "Number the periods 1, 2, 3 and so on.")
    for name, values in ((settings.periods, periods), (settings.regions, regions)):
        remedy = "Another row of that market differs. Give each period of each region its own market_ids."
        table.refuse(products.to_input_order(values != values[first][products.market]), name or "", remedy)
    order = np.lexsort((periods[first], regions[first]))
    region = regions[first][order]
    period = periods[first][order]
    gaps = np.where(np.diff(region) == 0, np.diff(period), 1)
    for bad, remedy in (
        (gaps == 0, "Another market has that period. Name the column that tells them apart with regions."),
        (
            gaps > 1,
            "The period before it is missing. Number periods consecutively, or drop those on one side of a gap.",
        ),
    ):
        table.refuse(products.to_input_order(np.isin(products.market, order[1:][bad])), settings.periods, remedy)
    markets = np.full((region.max() + 1, np.bincount(region).max()), -1)
    markets[region, np.arange(len(region)) - np.searchsorted(region, region)] = order
    panel = Panel(markets, list(map(str, labels)), products.numbers("prices").reshape(len(first), -1))
    if markets.shape[1] < 3:
        raise InputError(f"No region has three values of {settings.periods!r}, so prices have no history. Add periods.")
    if "market_size" in table:
        _check_sizes(problem, panel)
    return panel


def _number(products: MarketTable, column: str) -> Integers:
    return sorted_codes(products.table.column(column))[0][products.order]


def _check_sizes(problem: Problem, panel: Panel) -> None:
    products = problem.products
    before, after = panel.pairs
    sizes = products.numbers("market_size")[products.offsets[:-1]]
    sales = (sizes * products.totals(problem.shares))[before]
    wrong = np.abs(sizes[before] - sales - sizes[after]) > 0.05 * sales + 1e-6 * sizes[before]
    products.table.refuse(
        products.to_input_order(np.isin(products.market, after[wrong])),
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
