"""The margins at which one market's prices are a Bertrand equilibrium, and their derivatives.

Product j's first-order condition is that ``share_j + sum_i w_i P_ji slopes_ji (margin_j - profits_ji)`` is zero. There
``slopes_ji`` is the derivative of consumer i's utility from j in its price, and ``profits_ji`` is what j's owner
expects from that consumer, the sum of ``margin_k P_ki`` over its products. As in ``logit/markups.py``, each condition
is divided by ``Lambda_j = sum_i w_i P_ji slopes_ji``.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.small_markets.algebra import (
    Factors,
    combine_rows,
    dot,
    empty_factors,
    factorise,
    substitute,
)
from pcdemand.engines.logit.small_markets.shares import Market
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, load, splat, total, where


class Pricing(NamedTuple):
    """One market's margins, and what their derivatives need."""

    margins: Floats
    owners: Integers  #: by product
    slopes: Floats  #: (products, consumers)
    stakes: Floats  #: (owners, products): what each owner gains by a sale
    profits: Floats  #: (owners, consumers)
    diagonal: Floats  #: of ``Lambda``
    factors: Factors  #: of the conditions' matrix


@jit
def implied_margins(market: Market, owners: Integers, profit_weights: Floats, slopes: Floats) -> Pricing:
    """Solve the conditions, which are linear in the margins. ``profit_weights`` is (owners, products)."""
    n_products, n = slopes.shape
    factors = empty_factors(n_products)
    margins = np.zeros(n_products)
    diagonal = np.zeros(n_products)
    weighted_slopes = np.zeros(n)
    responses = np.zeros(n)
    for j in range(n_products):
        for i in range(n):
            weighted_slopes[i] = market.weights[i] * slopes[j, i]
            responses[i] = weighted_slopes[i] * market.probabilities[j, i]
        diagonal[j] = dot(weighted_slopes, market.probabilities[j])
        for k in range(n_products):
            weight = profit_weights[owners[j], k]
            if weight != 0.0:
                factors.columns[k, j] = -weight * dot(responses, market.probabilities[k]) / diagonal[j]
        factors.columns[j, j] += 1.0
        margins[j] = -market.shares[j] / diagonal[j]
    factorise(factors)
    substitute(factors, margins)

    stakes = np.zeros((len(profit_weights), n_products))
    for owner in range(len(stakes)):
        for k in range(n_products):
            stakes[owner, k] = profit_weights[owner, k] * margins[k]
    profits = combine_rows(stakes, market.probabilities)
    return Pricing(margins, owners, slopes, stakes, profits, diagonal, factors)


@jit
def margin_changes(
    market: Market,
    pricing: Pricing,
    probability_changes: Floats,
    mean_slope_changes: Floats,
    term_slopes: Floats,
    taste_change: Floats,
) -> Floats:
    """By product, for a parameter that moves ``slopes[j, i]`` by ``mean_slope_changes[j]`` and through one taste.

    That taste moves by ``taste_change[i]``, and its term's derivative in price is ``term_slopes[j]``.
    """
    n_products, n = pricing.slopes.shape
    profit_changes = combine_rows(pricing.stakes, probability_changes)
    changes = np.zeros(n_products)
    for j in range(n_products):
        owner = pricing.owners[j]
        condition = splat(0.0)  # its change with the margins held still
        for i in range(0, n, WIDTH):
            probability = load(market.probabilities, j * n + i)
            slope = load(pricing.slopes, j * n + i)
            slope_change = splat(mean_slope_changes[j]) + splat(term_slopes[j]) * load(taste_change, i)
            response_change = load(probability_changes, j * n + i) * slope + probability * slope_change
            gain = splat(pricing.margins[j]) - load(pricing.profits, owner * n + i)
            change = response_change * gain - probability * slope * load(profit_changes, owner * n + i)
            condition = condition + load(market.weights, i) * change
        changes[j] = -total(condition) / pricing.diagonal[j]
    substitute(pricing.factors, changes)
    return changes


@jit_no_alloc
def upward_sloping_share(market: Market, slopes: Floats, j: int) -> float:
    """The part of product ``j``'s buyers who like a higher price."""
    n = len(market.weights)
    demand = splat(0.0)
    for i in range(0, n, WIDTH):
        buyers = load(market.weights, i) * load(market.probabilities, j * n + i)
        demand = demand + where(splat(0.0) < load(slopes, j * n + i), buyers, splat(0.0))
    return float(total(demand) / market.shares[j])
