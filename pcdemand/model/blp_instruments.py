"""``pcd.build_instruments``: instruments from the characteristics of the other products in a market."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pcdemand.data.markets import MarketData, Markets
from pcdemand.errors import InputError, check_choice
from pcdemand.model.formulas import evaluate
from pcdemand.runtime.arrays import Floats, Integers


def build_instruments(markets: Markets, formula: str, kind: str = "local") -> pd.DataFrame:
    """For each term, a sum over the same firm's other products (``own``) and over other firms' (``rival``).

    Without ``firm_ids``, every other product is a rival. No product-by-product matrix is formed.

    Parameters
    ----------
    markets
        The products.
    formula
        Exogenous characteristics.
    kind
        ``"sums"`` adds up the characteristic (Berry, Levinsohn and Pakes 1995). The differentiation instruments of
        Gandhi and Houde are ``"quadratic"``, which adds up squared differences, and ``"local"``, which counts the
        products within one standard deviation of all the differences within markets.

    Returns
    -------
    pandas.DataFrame
        With the products' index, and without the columns that would be zero throughout.

    Examples
    --------
    >>> markets = pcd.Markets({"market_ids": 0, "shares": 0.1, "firm_ids": ["a", "a", "b"], "x": [1, 2, 4]})
    >>> pcd.build_instruments(markets, "0 + x", "sums")
       sums_own_x  sums_rival_x
    0         2.0           4.0
    1         1.0           4.0
    2         0.0           3.0
    """
    check_choice("kind", kind, ("local", "quadratic", "sums"))
    if not isinstance(markets, Markets):
        raise InputError(f"markets is of type {type(markets).__name__}. It must be a pcd.Markets.")
    products = MarketData.of(markets).products
    design = evaluate(formula, products, "formula")
    if kind != "sums":
        design = design.varying()  # a constant has no differences
    table = products.table
    firms = products.codes("firm_ids") if "firm_ids" in table else np.arange(len(products))
    firm_in_market = pd.factorize(products.market * len(products) + firms)[0]
    own = {}
    rival = {}
    for name, values in zip(design.names, design.matrix.T, strict=True):
        sum_over_others = _summation(kind, values, products.market)
        within_firm = sum_over_others(firm_in_market)
        own[f"{kind}_own_{name}"] = within_firm
        rival[f"{kind}_rival_{name}"] = sum_over_others(products.market) - within_firm
    columns = {name: products.to_input_order(values) for name, values in (own | rival).items() if values.any()}
    return pd.DataFrame(columns, table.frame.index.copy())


def _summation(kind: str, values: Floats, market: Integers) -> Callable[[Integers], Floats]:
    """A function from each row's group to the sum over the other rows of that group."""
    if kind == "sums":
        return partial(_sum_of_others, values)
    if kind == "quadratic":
        return partial(_sum_of_squared_differences, values)
    n_pairs = (np.bincount(market)[market] - 1).sum()
    deviation = np.sqrt(_sum_of_squared_differences(values, market).sum() / max(n_pairs, 1))
    return partial(_count_within, values, deviation)


def _sum_of_others(values: Floats, groups: Integers) -> Floats:
    return np.bincount(groups, values)[groups] - values


def _sum_of_squared_differences(values: Floats, groups: Integers) -> Floats:
    """``sum_k (x_j - x_k)^2``, which is ``n (x_j - mean)^2 + sum_k (x_k - mean)^2`` in a group of ``n``."""
    sizes = np.bincount(groups)[groups].astype(float)
    means = np.bincount(groups, values)[groups] / sizes
    squares = (values - means) ** 2
    return sizes * squares + np.bincount(groups, squares)[groups]


def _count_within(values: Floats, distance: float, groups: Integers) -> Floats:
    """How many other rows of a row's group have a value less than ``distance`` from its own."""
    keys = np.sort(groups + 1j * values)  # complex numbers sort by group, then by value
    end = np.searchsorted(keys, groups + 1j * (values + distance), side="left")
    start = np.searchsorted(keys, groups + 1j * (values - distance), side="right")
    return np.maximum(end - start - 1.0, 0)
