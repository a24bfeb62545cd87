"""The supply side: who sets which prices, how utility responds to them, and what shifts costs."""

from dataclasses import dataclass

import numpy as np

from pcdemand.data.markets import MarketTable
from pcdemand.data.table import Table
from pcdemand.errors import InputError
from pcdemand.model.formulas import DesignMatrix, FormulaEvaluator, from_columns
from pcdemand.model.model import Model
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Supply:
    """What Bertrand markups and the cost equation need, by arranged row."""

    prices: Floats
    firms: Integers  #: numbered from 0 within each market
    ownership: Floats | None  #: by row, the weight that its price-setter gives to each product of its market
    linear_slopes: Floats  #: each linear term's derivative in the product's own price
    random_slopes: Floats
    instruments: DesignMatrix  #: the exogenous cost terms, and every ``supply_instruments*`` column

    @classmethod
    def of(cls, model: Model, products: MarketTable, utility: Utility) -> "Supply":
        table = products.table
        ownership = read_ownership(products)
        firms: Integers = np.zeros(len(products), np.int64)
        if ownership is None:
            firms = products.renumber(products.codes("firm_ids"))
        prices = products.numbers("prices")
        linear = FormulaEvaluator(model.linear, utility.linear, products).slopes("prices", prices)
        random = FormulaEvaluator(model.random, utility.random, products).slopes("prices", prices)
        if not linear.any() and not random.any():
            raise InputError("The model has costs, but no term of linear or random involves prices. Add one.")
        outcomes = table.aliases("prices") | table.aliases("shares") | table.aliases("quantities")
        exogenous = utility.costs.select(not variables & outcomes for variables in utility.costs.variables)
        instruments = exogenous.join(from_columns(table.numbered("supply_instruments"), products))
        return cls(
            prices=prices,
            firms=firms,
            ownership=ownership,
            linear_slopes=linear,
            random_slopes=random,
            instruments=instruments,
        )


def read_ownership(products: MarketTable) -> Floats | None:
    """The weight that each row's price-setter gives to the profit of each product of its market, if the table says.

    As in PyBLP, the column ``ownership{k}`` is for the ``k``-th row of the same market in the user's order. The
    result's rows and columns are both in the arranged order.
    """
    table = products.table
    names = table.numbered("ownership")
    if len(names) < 2:
        return None
    sizes = np.diff(products.offsets)[products.market]
    if len(names) < sizes.max():
        raise InputError(
            f"There are {len(names)} ownership columns, and a market with {sizes.max()} products. Give one for each, "
            "or remove them to use firm_ids."
        )
    given = np.zeros((len(products), sizes.max()))
    for k, name in enumerate(names[: sizes.max()]):
        needed = products.to_input_order(sizes > k)
        given[needed, k] = Table(table.frame[needed], table.label, table.given_names).numbers(name)
    starts = products.offsets[products.market]
    place = np.argsort(np.lexsort((products.order, products.market))) - starts  # in its market, in the user's order
    own_weight = products.to_input_order(given[products.order, place])
    table.refuse(
        own_weight != 1,
        "the weight on its own profit",
        "It must be 1. Ownership columns follow the order of a market's rows, so rebuild them after sorting.",
        own_weight,
    )
    columns = np.arange(sizes.max())
    others = place[np.minimum(starts[:, None] + columns, len(products) - 1)]
    return np.where(columns < sizes[:, None], given[products.order[:, None], others], 0.0)
