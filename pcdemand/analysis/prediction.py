"""Shares in markets that were not fitted, where unobserved quality is taken to be zero."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcdemand.analysis.characteristics import Characteristics
from pcdemand.analysis.fitted_markets import FittedMarkets, Population, in_threads
from pcdemand.data.markets import MarketData, MarketTable
from pcdemand.errors import InputError
from pcdemand.model.fixed_effects import FixedEffects
from pcdemand.model.utility import read_agents, read_demographics
from pcdemand.runtime.arrays import Flags, Floats


def predict(fitted: FittedMarkets, products: MarketTable, agents: MarketTable | None) -> pd.Series:
    problem = fitted.problem
    coefficients = fitted.coefficients
    model = problem.model
    random = problem.utility.random
    if (model.demographics or model.spreads) and agents is None:
        raise InputError("The model has demographics, but the new markets have no agents. Pass them too.")
    fitted_agents = MarketData.of(problem.markets).agents or problem.products
    demographics = read_demographics(model, random, fitted_agents, agents or products)[0]
    people = read_agents(products, agents, demographics, random, problem.parameters)
    population = Population(replace(problem.utility, agents=people), fitted.population.draws)
    characteristics = Characteristics(problem, coefficients.beta, products)
    effects = fixed_effects(fitted, products, np.ones(len(products), bool))

    def shares(m: int) -> Floats:
        return population.demand(m, coefficients).shares(
            characteristics.offer(characteristics.part(m), effects[characteristics.part(m)])
        )

    return characteristics.series(np.concatenate(in_threads(shares, len(products.offsets) - 1)), "shares")


def fixed_effects(fitted: FittedMarkets, products: MarketTable, wanted: Flags) -> Floats:
    """The sum of the absorbed effects, for the wanted rows of another table."""
    problem = fitted.problem
    total = np.zeros(len(products))
    if not problem.model.absorb or not wanted.any():
        return total
    sold = problem.shares > 0
    effects = FixedEffects(problem.model.absorb, problem.products, sold)
    qualities = np.concatenate(fitted.each(lambda market: market.offer.delta)) - fitted.characteristics.x_beta
    for column, labels, values in zip(effects.columns, effects.labels, effects.values(qualities[sold]), strict=True):
        places = labels.get_indexer(pd.Index(products.table.column(column).astype(object), tupleize_cols=False))
        remedy = "No fixed effect was estimated for it. Use a fitted id, or copy an existing product with its xi."
        products.table.refuse(products.to_input_order(wanted) & (places < 0), column, remedy)
        total += values[places][products.order]
    return total
