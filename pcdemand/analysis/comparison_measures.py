"""What a comparison reports of one fit, on a scale that fits share."""

import numpy as np
import pandas as pd

from pcdemand.analysis import bertrand, substitution, welfare
from pcdemand.analysis.fitted_markets import FittedMarket, FittedMarkets, Population
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.runtime.arrays import Floats

ROW_MEASURES = ("own elasticity", "diversion to the outside option", "diversion to the closest rival", "markup")


def marginal_utilities(fitted: FittedMarkets, variable: str, thetas: Floats) -> Floats:
    """For each row of parameters, the size of the variable's effect on utility, over consumers and products."""
    characteristics = fitted.characteristics
    problem = fitted.problem
    values = characteristics.values(variable)
    population = Population(problem.utility, 256)
    linear, random = (
        recipe.slopes(variable, values).mean(axis=0) for recipe in (characteristics.linear, characteristics.random)
    )
    markets = range(0, problem.n_markets, -(-problem.n_markets // 100))
    nodes, demographics, weights = map(np.concatenate, zip(*map(population.people, markets), strict=True))
    effects = []
    for at in map(problem.parameters.at, thetas):
        tastes = (
            np.average(at.tastes(problem.utility.tastes, nodes, demographics), 0, weights)
            if random.any()
            else 0 * random
        )
        effects.append(linear @ at.beta + random @ tastes)
    return np.abs(effects)


def rescale(fitted: FittedMarkets, thetas: Floats, units: Floats) -> Floats:
    """Rows of all the parameters in these units of utility, with each ``sigma`` that of a taste of unit variance."""
    utility = fitted.problem.utility
    values = fitted.problem.parameters.complete(thetas)
    for k, entry in enumerate(utility.parameters.entries):
        if entry.block in ("sigma", "spread"):
            values[:, k] *= DISTRIBUTIONS[utility.tastes[entry.position[entry.block == "sigma"]]].deviation
        if entry.block == "mu":
            values[:, k] -= np.log(units)
        elif entry.block == "beta" or (
            entry.block in ("sigma", "spread", "pi") and not utility.lognormal[entry.position[0]]
        ):
            values[:, k] /= units
    return values


def by_row(fitted: FittedMarkets, variable: str) -> pd.DataFrame:
    characteristics = fitted.characteristics
    priced = characteristics.has_owners and variable in characteristics.products.table.aliases("prices")

    def measure(market: FittedMarket) -> Floats:
        ratios = substitution.diversion(market, variable)
        n = len(market.sold)
        rivals = np.where(np.eye(n, dtype=bool) | ~market.sold, 0, ratios).max(axis=1)
        markups = 1 - bertrand.costs(market) / characteristics.prices[market.part] if priced else np.full(n, np.nan)
        own = np.diag(substitution.elasticities(market, variable))
        return np.column_stack([own, np.diag(ratios), np.where(market.sold, rivals, np.nan), markups])

    table = characteristics.products.to_input_order(np.concatenate(fitted.each(measure)))
    return pd.DataFrame(table, characteristics.products.table.frame.index.copy(), list(ROW_MEASURES))


def gains(fitted: FittedMarkets, unit: float | None) -> pd.DataFrame:
    """By market: the least and most surplus from the best seller, that from a copy of it, and the part of the
    consumers who like higher prices. With no ``unit`` of utility, surplus is in money."""

    def measure(market: FittedMarket) -> list[float]:
        demand = market.demand
        best = market.shares.argmax()
        n = len(market.sold)
        values = welfare.money_values(fitted.characteristics, market.part, demand, unit is None) * (unit or 1)

        def loss(version: FittedMarket) -> Floats:
            rests = [
                version.offer._replace(delta=delta).select(np.arange(n) != best)
                for delta in (version.delta_upper_bounds, version.offer.delta)
            ]
            return welfare.surplus(demand, version.offer, values) - np.array(
                [welfare.surplus(demand, rest, values) for rest in rests]
            )

        copied = market.offer.select(np.append(np.arange(n), best))._replace(shock_ids=np.arange(n + 1))
        copy = welfare.surplus(demand, copied, values) - welfare.surplus(demand, market.offer, values)
        return [*market.over_limits(loss, False)[:, 0], copy, float(demand.weights @ (values <= 0))]

    return pd.DataFrame(fitted.each(measure), fitted.problem.market_ids.map(str))


def prediction_errors(predicted: Floats, shares: Floats, limits: Floats) -> dict[str, float]:
    zero = shares == 0
    empty = predicted <= limits
    errors = {"root mean squared error of shares": float(np.sqrt(np.mean((predicted - shares) ** 2)))}
    if zero.any():
        errors["zeros predicted to be zero"] = float(empty[zero].mean())
    if not zero.all():
        errors["positive shares predicted to be zero"] = float(empty[~zero].mean())
    return errors
