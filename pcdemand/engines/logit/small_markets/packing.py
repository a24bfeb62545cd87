"""A problem and its parameters as the kernels want them. ``all_markets.py`` defines traits and loadings."""

from typing import Any, NamedTuple

import numpy as np

from pcdemand.model.integration import Consumers
from pcdemand.model.parameters import Coefficients
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers


class PackedMarkets(NamedTuple):
    """What demand needs, at every value of the parameters."""

    offsets: Integers  #: of each market's rows
    log_odds: Floats  #: by row
    terms: Floats  #: (rows, random terms)
    lognormal: Flags  #: by random term
    consumer_offsets: Integers
    agents: Integers  #: by consumer
    weights: Floats
    nodes: Floats  #: (consumers, random terms)
    demographics: Floats  #: by agent
    features: Floats  #: by agent: the values that micro moments average
    term_of: Integers  #: by searched parameter, the random term whose taste it moves; any, if it moves none
    loading_changes: Floats  #: (searched parameters, traits), in that term's row


class PackedSupply(NamedTuple):
    """What margins need."""

    owners: Integers  #: by row, numbered within the market; with profit weights, each product has its own
    ownership: Floats  #: by row, the profit weights; no columns if there are only firms
    random_slopes: Floats  #: (rows, random terms): the terms' derivatives in own price
    mean_slope_changes: Floats  #: (searched parameters, rows)


class Point(NamedTuple):
    """One value of the parameters."""

    loadings: Floats  #: (random terms, traits)
    mean_slopes: Floats  #: by row, the derivative of mean utility in own price; empty without supply
    start: Floats  #: of ``delta``, or NaN for none


def _plain(values: Any, dtype: type = np.float64) -> Any:
    """An array of the one kind that the kernels are compiled for."""
    return np.require(values, dtype, ["C", "W"])


def _loadings(coefficients: Coefficients) -> Floats:
    return np.concatenate([coefficients.sigma, coefficients.pi, coefficients.mu[..., None]], axis=-1)


def pack_markets(problem: Problem, consumers: Consumers, log_odds: Floats, directions: Coefficients) -> PackedMarkets:
    """``directions`` are the changes in the coefficients with each searched parameter."""
    utility = problem.utility
    loading_changes = _loadings(directions)
    return PackedMarkets(
        offsets=_plain(problem.products.offsets, np.int64),
        log_odds=_plain(log_odds),
        terms=_plain(utility.random.matrix),
        lognormal=_plain(utility.lognormal, bool),
        consumer_offsets=_plain(consumers.offsets, np.int64),
        agents=_plain(consumers.agents, np.int64),
        weights=_plain(consumers.weights),
        nodes=_plain(consumers.nodes),
        demographics=_plain(utility.agents.demographics),
        features=_plain(problem.micro.terms.features),
        term_of=_plain(loading_changes.any(axis=2).argmax(axis=1), np.int64),
        loading_changes=_plain(loading_changes.sum(axis=1)),
    )


def pack_supply(problem: Problem, directions: Coefficients) -> PackedSupply | None:
    """None if the model has no supply."""
    supply = problem.supply
    if supply is None:
        return None
    owners = supply.firms
    ownership = np.empty((len(owners), 0))
    if supply.ownership is not None:
        owners = problem.products.renumber(np.arange(len(owners)))
        ownership = supply.ownership
    return PackedSupply(
        owners=_plain(owners, np.int64),
        ownership=_plain(ownership),
        random_slopes=_plain(supply.random_slopes),
        mean_slope_changes=_plain(directions.beta @ supply.linear_slopes.T),
    )


def pack_point(problem: Problem, coefficients: Coefficients, start: Floats) -> Point:
    """The coefficients, with a start for the inversion."""
    mean_slopes = np.empty(0) if problem.supply is None else problem.supply.linear_slopes @ coefficients.beta
    return Point(_plain(_loadings(coefficients)), _plain(mean_slopes), _plain(start))
