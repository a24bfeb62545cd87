"""``pcd.build_instruments``: instruments from the characteristics of the other products in a market."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pcdemand.data.markets import MarketData, Markets
from pcdemand.errors import InputError, check_choice
from pcdemand.model.formulas import evaluate
from pcdemand.runtime.arrays import Floats, Integers


def build_instruments(markets: Markets, formula: str, kind: str = "local") -> pd.DataFrame:
    """For each term, a sum over the same firm's other products (``own``) and over other firms' (``rival``).

    Without ``firm_ids``, every other product is a rival. The result has the products' index, and leaves out columns
    that are zero throughout. No product-by-product matrix is formed.

    Parameters
    ----------
    formula
        Exogenous characteristics.
    kind
        ``"sums"`` adds up the characteristic (Berry, Levinsohn and Pakes 1995). The differentiation instruments of
        Gandhi and Houde are ``"quadratic"``, which adds up squared differences, and ``"local"``, which counts the
        products within one standard deviation of all the differences within markets.
    """
    check_choice("kind", kind, ("local", "quadratic", "sums"))
    if not isinstance(markets, Markets):
        raise InputError(f"markets is of type {type(markets).__name__}. It must be a pcd.Markets.")
    products = MarketData.of(markets).products
    design = evaluate(formula, products, "formula")
    table = products.table
    firms = products.codes("firm_ids") if "firm_ids" in table else np.arange(len(products))
    owners = pd.factorize(products.market * len(products) + firms)[0]
    own = {}
    rival = {}
    for name, values in zip(design.names, design.matrix.T, strict=True):
        if kind == "sums" or np.ptp(values) > 0:
            total = _summer(kind, values, products.market)
            own[f"{kind}_own_{name}"], rival[f"{kind}_rival_{name}"] = (
                total(owners),
                total(products.market) - total(owners),
            )
    columns = {name: products.to_input_order(values) for name, values in (own | rival).items() if values.any()}
    return pd.DataFrame(columns, table.frame.index.copy())


def _summer(kind: str, values: Floats, market: Integers) -> Callable[[Integers], Floats]:
    """A function from each row's group to the sum over the other rows of that group."""

    def scatter(groups: Integers) -> tuple[Floats, Floats, Floats]:
        """By row: the group's size, the squared deviation from its mean, and its sum of those."""
        sizes = np.bincount(groups)[groups].astype(float)
        squares = (values - np.bincount(groups, values)[groups] / sizes) ** 2
        return sizes, squares, np.bincount(groups, squares)[groups].astype(float)

    def sums(groups: Integers) -> Floats:
        return np.bincount(groups, values)[groups] - values

    def quadratic(groups: Integers) -> Floats:
        sizes, squares, totals = scatter(groups)
        return sizes * squares + totals

    def local(groups: Integers) -> Floats:
        reach = np.sqrt(quadratic(market).sum() / max((scatter(market)[0] - 1).sum(), 1))
        keys = np.sort(groups + 1j * values)  # complex numbers sort by group, then by value
        above = np.searchsorted(keys, groups + 1j * (values + reach), side="left")
        return np.maximum(above - np.searchsorted(keys, groups + 1j * (values - reach), side="right") - 1.0, 0)

    return {"sums": sums, "quadratic": quadratic, "local": local}[kind]
