"""The loop over markets: tastes, the inversion, margins and micro sums, each with its derivatives.

Tastes are ``loadings @ traits``, or the exponential of that for a lognormal term. A consumer's *traits* are its nodes,
its demographics and a one, so the *loadings* are ``sigma``, ``pi`` and ``mu`` side by side.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.small_markets.algebra import combine_rows, empty_factors, weighted_products
from pcdemand.engines.logit.small_markets.derivatives import delta_changes, probability_changes
from pcdemand.engines.logit.small_markets.packing import PackedMarkets, PackedSupply, Point
from pcdemand.engines.logit.small_markets.pricing import implied_margins, margin_changes, upward_sloping_share
from pcdemand.engines.logit.small_markets.shares import Market, invert, start_cold
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.jit import jit, jit_no_alloc
from pcdemand.runtime.simd import WIDTH


class Solutions(NamedTuple):
    """What is written for all markets. The last axis of the first two holds a value, and then its derivatives."""

    values: Floats  #: (sides, rows, depth): ``delta`` and, with supply, the margins
    micro_sums: Floats  #: (rows and then outside options, features, depth)
    matched: Flags  #: by market
    upward_sloping_share: Floats  #: by row
    evaluations: Integers  #: of the shares, by market


class _Consumers(NamedTuple):
    """One market's, along the last axis. The padding is weightless copies of the last."""

    weights: Floats
    tastes: Floats  #: by random term
    taste_changes: Floats  #: by parameter
    features: Floats  #: the values that micro moments average


@jit
def _gather_consumers(data: PackedMarkets, point: Point, m: int) -> _Consumers:
    first = data.consumer_offsets[m]
    count = data.consumer_offsets[m + 1] - first
    n = (count + WIDTH - 1) // WIDTH * WIDTH
    n_terms = len(data.lognormal)
    weights = np.zeros(n)
    traits = np.zeros((point.loadings.shape[1], n))
    features = np.zeros((data.features.shape[1], n))
    for i in range(n):
        consumer = first + min(i, count - 1)
        agent = data.agents[consumer]
        weights[i] = data.weights[consumer] if i < count else 0.0
        for k in range(n_terms):
            traits[k, i] = data.nodes[consumer, k]
        for d in range(data.demographics.shape[1]):
            traits[n_terms + d, i] = data.demographics[agent, d]
        traits[-1, i] = 1.0
        for d in range(len(features)):
            features[d, i] = data.features[agent, d]

    tastes = combine_rows(point.loadings, traits)
    taste_changes = combine_rows(data.loading_changes, traits)
    for k in range(n_terms):
        if data.lognormal[k]:
            for i in range(n):
                tastes[k, i] = np.exp(tastes[k, i])
    for p in range(len(taste_changes)):
        if data.lognormal[data.term_of[p]]:
            for i in range(n):
                taste_changes[p, i] *= tastes[data.term_of[p], i]
    return _Consumers(weights, tastes, taste_changes, features)


@jit
def _transposed(matrix: Floats) -> Floats:
    """A copy, with contiguous rows."""
    result = np.zeros((matrix.shape[1], len(matrix)))
    for j in range(len(matrix)):
        for k in range(len(result)):
            result[k, j] = matrix[j, k]
    return result


@jit
def _profit_weights(supply: PackedSupply, first: int, end: int) -> Floats:
    """(owners, products) for the market with these rows."""
    n_owners = 0
    for row in range(first, end):
        n_owners = max(n_owners, supply.owners[row] + 1)
    weights = np.zeros((n_owners, end - first))
    for row in range(first, end):
        weights[supply.owners[row], row - first] = 1.0
        for k in range(min(supply.ownership.shape[1], end - first)):
            weights[supply.owners[row], k] = supply.ownership[row, k]
    return weights


@jit
def _price_slopes(supply: PackedSupply, point: Point, tastes: Floats, first: int, end: int) -> Floats:
    """(products, consumers): the derivatives of utilities in own prices."""
    slopes = combine_rows(supply.random_slopes[first:end], tastes)
    for j in range(len(slopes)):
        mean_slope = point.mean_slopes[first + j]
        for i in range(slopes.shape[1]):
            slopes[j, i] += mean_slope
    return slopes


@jit_no_alloc
def _write_values(out: Solutions, side: int, first: int, depth: int, values: Floats) -> None:
    for j in range(len(values)):
        out.values[side, first + j, depth] = values[j]


@jit
def _write_micro_sums(
    out: Solutions, m: int, first: int, depth: int, consumers: _Consumers, probabilities: Floats
) -> None:
    """Add up weight * probability * feature over the consumers, or the same for changes in the probabilities."""
    sums = weighted_products(probabilities, consumers.features, consumers.weights, False)
    for j in range(len(sums)):
        row = first + j if j < len(sums) - 1 else out.values.shape[1] + m
        for d in range(sums.shape[1]):
            out.micro_sums[row, d, depth] = sums[j, d]


@jit
def solve_markets(
    data: PackedMarkets, supply: PackedSupply | None, point: Point, ids: Integers, out: Solutions
) -> None:
    """Solve the markets with these numbers. One that fails from its start gets a second, cold one."""
    for position in range(len(ids)):
        m = ids[position]
        first = data.offsets[m]
        end = data.offsets[m + 1]
        n_products = end - first
        consumers = _gather_consumers(data, point, m)
        market = Market(
            mu=combine_rows(data.terms[first:end], consumers.tastes),
            weights=consumers.weights,
            log_odds=data.log_odds[first:end],
            delta=np.zeros(n_products),
            probabilities=np.zeros((n_products + 1, len(consumers.weights))),
            shares=np.zeros(n_products + 1),
            factors=empty_factors(n_products),
        )
        for j in range(n_products):
            market.delta[j] = point.start[first + j]
        out.matched[m], out.evaluations[m] = invert(market)
        if not out.matched[m]:
            start_cold(market)
            out.matched[m], evaluations = invert(market)
            out.evaluations[m] += evaluations

        _write_values(out, 0, first, 0, market.delta)
        _write_micro_sums(out, m, first, 0, consumers, market.probabilities)
        if supply is not None:
            slopes = _price_slopes(supply, point, consumers.tastes, first, end)
            pricing = implied_margins(market, supply.owners[first:end], _profit_weights(supply, first, end), slopes)
            term_slopes = _transposed(supply.random_slopes[first:end])
            _write_values(out, 1, first, 0, pricing.margins)
            for j in range(n_products):
                out.upward_sloping_share[first + j] = upward_sloping_share(market, slopes, j)

        terms = _transposed(data.terms[first:end])
        deltas = delta_changes(market, terms, data.term_of, consumers.taste_changes)
        for p in range(len(deltas)):
            _write_values(out, 0, first, 1 + p, deltas[p])
            if supply is None and not len(consumers.features):
                continue
            k = data.term_of[p]
            taste_change = consumers.taste_changes[p]
            choices = probability_changes(market, terms[k], taste_change, deltas[p])
            _write_micro_sums(out, m, first, 1 + p, consumers, choices)
            if supply is not None:
                mean_slopes = supply.mean_slope_changes[p][first:end]
                margins = margin_changes(market, pricing, choices, mean_slopes, term_slopes[k], taste_change)
                _write_values(out, 1, first, 1 + p, margins)
