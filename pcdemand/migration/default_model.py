"""The default model: the utility of ``model.py``, cut down to what one year's flows can identify.

The mean cost is quadratic in log income, and its spread linear. Only distance has a random coefficient. Each origin
and each destination has an effect, which takes in every term that belongs to one zone. ``estimates.py`` recovers those
terms' coefficients from the effects.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pcdemand import Fit, FitWarning, InputError, Markets, MicroFunction, MicroMoment, Model, Tobit, fit
from pcdemand.migration.data.country import Country
from pcdemand.migration.data.whole_flows import whole_flows, whole_thresholds
from pcdemand.migration.income_bins import COST_TERMS, SPREAD_TERMS, income_terms
from pcdemand.migration.model import ALPHA, NO_TASTE, agent_table, product_table
from pcdemand.migration.pooled_moments import Sorting, mover_shares, sorting_by_mobility, sorting_on_rent

#: The terms that vary by pair, beyond the effects. ``white_gap`` is the white share's rise plus its fall.
PAIR_TERMS = ("distance", "distance_squared", "interstate", "white_gap")
COSTS = tuple(f"pi[1,{term}]" for term in COST_TERMS)
SPREADS = tuple(f"sigma[1|{term}]" for term in SPREAD_TERMS)
DISTANCE_TASTE = "sigma[distance]"
POOL_SIZE = "pool_size"
NODES = 8  # of the taste for distance

#: By shock, the model without its micro moments, which depend on the country.
UTILITIES = {
    "triangular": Model(
        linear=" + ".join(["0", *PAIR_TERMS]),
        random="1 + rent + distance",
        tastes="triangular",
        shock="triangular",
        demographics={"1": " + ".join(COST_TERMS), "rent": "burden"},
        spreads={"1": " + ".join(SPREAD_TERMS)},
        endogenous=[],  # the effects hold both zones' rents
        absorb=["market_ids", "product_ids"],
        fixed=dict.fromkeys(NO_TASTE, 0),
    )
}
# Under logit, random tastes grow until the shock hardly matters. So they are held at zero, as in the logit literature.
UTILITIES["logit"] = replace(
    UTILITIES["triangular"], shock="logit", fixed=dict.fromkeys([*NO_TASTE, DISTANCE_TASTE, *SPREADS], 0)
)


def is_default_model(fit: Fit) -> bool:
    """Whether a fit of migration is of this model, and not of the paper's specification."""
    return COSTS[0] in fit.params


def set_up(country: Country, shock: str = "triangular", alpha_is_given: bool = False) -> tuple[Model, pd.DataFrame]:
    """The model with the micro moments that it needs, and the products with the columns that those read."""
    shares = mover_shares(country)
    if not shares:
        raise InputError(
            "No state has both listed moves to another state and mover_rates for all seven bins, so moving costs "
            "cannot be told apart by income. Use more zones."
        )
    sortings = [sorting_by_mobility(country)] if shock == "triangular" else []
    if not alpha_is_given:
        sortings.append(sorting_on_rent(country))
        if sortings[-1] is None:
            raise InputError(
                "Too few origins have mover_incomes for two states or more, so the response to rent cannot be "
                "estimated. Use more zones, or set rent_elasticity."
            )
    found = [sorting for sorting in sortings if sorting is not None]
    model = replace(UTILITIES[shock], micro_moments=[*shares, *(sorting.moment for sorting in found)])
    return model, with_columns(pair_table(country), found)


def pair_table(country: Country) -> pd.DataFrame:
    """The products of ``build_markets``, with whole flows, ``white_gap`` and the pools' sizes.

    A pool's destinations each take half their origin's mean threshold, unless the unlisted zones are too few for that.
    """
    flows = whole_flows(country)
    pairs = country.pairs.assign(returns=flows, share=flows / country.pairs["market_size"])
    products = product_table(replace(country, pairs=pairs))
    origins = products["market_ids"]
    pooled = products["pooled"]
    n_listed = ((products["shares"] > 0) & ~pooled).groupby(origins).transform("sum")
    n_unlisted = country.join.get("zones", len(country.zones)) - 1 - n_listed
    n_pools = pooled.groupby(origins).transform("sum")
    movers = products["shares"] * products["market_size"]
    thresholds = origins.map(whole_thresholds(country).groupby(pairs["origin"]).mean())
    sizes = (movers / (thresholds / 2)).clip(upper=n_unlisted / n_pools).clip(lower=1)
    products[POOL_SIZE] = sizes.where(pooled, 0.0)
    products["white_gap"] = products["white_rise"] + products["white_fall"]
    return products


def with_columns(products: pd.DataFrame, sortings: Sequence[Sorting]) -> pd.DataFrame:
    """The products, with the weights that some micro moments read. A pool has none."""
    for sorting in sortings:
        for name, by_pair in sorting.columns.items():
            products[str(name)] = np.append(by_pair, np.zeros(len(products) - len(by_pair)))
    return products


def income_table(country: Country) -> pd.DataFrame:
    """The agents of ``build_markets``, with ``income_terms``."""
    agents = agent_table(country)
    return agents.join(income_terms(country).loc[country.incomes["bin"]].set_axis(agents.index))


def invert_listed(
    shock: str,
    products: pd.DataFrame,
    agents: pd.DataFrame,
    tastes: pd.Series,
    moments: Sequence[MicroMoment | MicroFunction] = (),
) -> Fit:
    """The model at given tastes, on products that all have movers. Read its ``delta``, or its micro moments."""
    utility = UTILITIES[shock]
    fixed = {name: float(tastes[name]) for name in (ALPHA, DISTANCE_TASTE, *COSTS, *SPREADS)}
    model = replace(utility, linear="1", absorb=(), fixed={**utility.fixed, **fixed}, micro_moments=moments)
    markets = Markets(products, agents[agents["market_ids"].isin(products["market_ids"])])
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # they are about the regression
        return fit(model, markets, Tobit(integration="product", draws=NODES, pools=POOL_SIZE))
