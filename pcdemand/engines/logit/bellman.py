"""Demand for a durable good, as constraints: each type's Bellman equation, and each region's shares over time.

A consumer who has not yet bought may buy one product and leave, or wait. At prices ``p`` the value of waiting is

    v(p) = discount * E[log(exp(v(p')) + sum_j exp(u_j(p') + xi_j'))],

where next period's prices ``p'`` follow a vector autoregression whose shock ``eta`` is correlated with ``xi'``. Each
type's ``v`` is a Chebyshev polynomial, which has to meet that equation at the grid's nodes.

The program's variables are ``theta``, the autoregression by product, the Cholesky root of the covariance of ``xi`` and
``eta``, ``delta``, and by type the coefficients of ``v``. After row 0 there is a row for each of the last two.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from numpy.polynomial.hermite_e import hermegauss

from pcdemand.engines.logit.batches import pad
from pcdemand.engines.logit.chebyshev import Grid, combinations, interpolate
from pcdemand.engines.logit.choice_probabilities import PaddedMarket, draw_tastes
from pcdemand.engines.logit.engine import shift_coefficients, unit_directions
from pcdemand.engines.logit.share_constraints import market_rows
from pcdemand.engines.logit.sparse_derivatives import BlockGroup, SeparableFunction
from pcdemand.model.parameters import Coefficients
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats, Integers

REGIONS = 10  # in a batch


class Durable(NamedTuple):
    """A durable good's types of consumer, and how their utility depends on prices."""

    discount: float
    weights: Floats  #: by type, in a region's first period
    nodes: Floats
    demographics: Floats
    linear: Floats  #: each term's level and its slope in own price: (2, products, terms)
    random: Floats

    def types(self) -> PaddedMarket:
        """The types, as the consumers of a market that has no products yet."""
        return PaddedMarket(weights=self.weights, nodes=self.nodes, demographics=self.demographics)


class _BellmanConstants(NamedTuple):
    good: Durable
    origin: Coefficients  #: at ``theta = 0``
    directions: Coefficients
    lower: Floats  #: the grid's lowest prices
    upper: Floats
    shocks: Floats  #: (nodes, products): a Gauss-Hermite rule for one standard normal shock a product
    weights: Floats


@dataclass(frozen=True)
class _Bellman:
    """At some nodes of the grid: one type's value of waiting, less the right side of its Bellman equation."""

    lognormal: tuple[bool, ...]

    def __call__(self, theta: Array, unknowns: Array, data: Any, shared: _BellmanConstants) -> Array:
        consumer_type, prices, basis = data
        good = shared.good
        n_products = prices.shape[1]
        n_demand = len(theta) - 3 - n_products * (1 + n_products)
        demand, autoregression, (root_xi, root_eta_xi, root_eta) = jnp.split(theta, [n_demand, len(theta) - 3])
        autoregression = autoregression.reshape(n_products, -1)
        coefficients = shift_coefficients(shared.origin, shared.directions, demand)
        tastes = draw_tastes(good.types(), coefficients, self.lognormal)[consumer_type]
        level, slope = good.linear @ coefficients.beta + good.random @ tastes

        # Next period's prices move with eta alone, so xi is split into its mean given eta and an independent rest.
        eta_deviation = jnp.sqrt(root_eta_xi**2 + root_eta**2)
        mean_xi = root_xi * root_eta_xi / eta_deviation * shared.shocks
        rest_of_xi = root_xi * root_eta / eta_deviation * shared.shocks
        forecasts = autoregression[:, 0] + prices @ autoregression[:, 1:].T
        next_prices = forecasts[:, None] + eta_deviation * shared.shocks  # (grid nodes, shocks, products)

        buying = level + slope * next_prices + mean_xi
        waiting = interpolate(unknowns, next_prices.reshape(-1, n_products), shared.lower, shared.upper)
        waiting = waiting.reshape(next_prices.shape[:2])
        highest = stop_gradient(jnp.maximum(waiting, buying.max(axis=2)))
        inside = jnp.exp(buying - highest[..., None]) @ jnp.exp(rest_of_xi).T
        given_eta = highest + jnp.log(jnp.exp(waiting - highest)[..., None] + inside) @ shared.weights
        return basis @ unknowns - good.discount * (given_eta @ shared.weights)


def bellman_equations(
    problem: Problem, good: Durable, grid: Grid, n_nodes: int, first_delta: int, shape: tuple[int, int]
) -> SeparableFunction:
    """The Bellman equations at the grid's nodes, with ``n_nodes`` Gauss-Hermite nodes for each shock.

    ``first_delta`` is where ``delta`` starts among the variables. A block is one type along one line of the grid.
    """
    points = grid.nodes()
    n_products = len(grid.lower)
    n_lines = len(points) // (grid.degree + 1)
    prices = points.reshape(n_lines, grid.degree + 1, -1)
    basis = grid.basis(points).reshape(n_lines, grid.degree + 1, -1)
    groups = []
    for consumer_type in range(len(good.weights)):
        positions = len(problem.shares) + consumer_type * len(points) + np.arange(len(points))  # among the unknowns
        data = np.full(n_lines, consumer_type), prices, basis
        unknowns = np.tile(first_delta + positions, (n_lines, 1))
        groups.append(BlockGroup(data, unknowns, 1 + positions.reshape(n_lines, -1)))

    n_free = len(problem.parameters.free)
    nodes, weights = hermegauss(n_nodes)
    constants = _BellmanConstants(
        good=good,
        origin=problem.parameters.at(np.zeros(n_free)),
        directions=unit_directions(problem.parameters, np.ones(n_free, bool)),
        lower=grid.lower,
        upper=grid.upper,
        shocks=combinations(nodes, n_products),
        weights=combinations(weights / weights.sum(), n_products).prod(axis=1),
    )
    return SeparableFunction(_Bellman(problem.utility.lognormal), np.arange(first_delta), groups, constants, shape)


class _Region(NamedTuple):
    """One region's data, by period."""

    log_odds: Any  #: (periods, products)
    terms: Any  #: (periods, products, random terms)
    basis: Any  #: the Chebyshev polynomials at each period's prices
    in_likelihood: Any  #: 1, except for the first period and padding


@dataclass(frozen=True)
class _Sales:
    """For one region: the log determinants of its later periods, summed, and then its share equations."""

    lognormal: tuple[bool, ...]

    def __call__(self, theta: Array, unknowns: Array, data: _Region, shared: Any) -> Array:
        types, origin, directions = shared
        delta = unknowns[: data.log_odds.size].reshape(data.log_odds.shape)
        by_type = unknowns[data.log_odds.size :].reshape(-1, data.basis.shape[1])
        waiting = data.basis @ by_type.T  # (periods, types)
        if len(by_type) == 1 and not data.terms.shape[2]:  # the equations are linear, with a determinant of one
            return jnp.append(0.0, delta - waiting - data.log_odds)

        tastes = draw_tastes(types, shift_coefficients(origin, directions, theta), self.lognormal)
        mu = data.terms @ tastes.T - waiting[:, None]  # utility beyond delta, against waiting
        utilities = delta[:, :, None] + mu
        highest = stop_gradient(jnp.maximum(utilities.max(axis=1), 0.0))
        log_staying = -highest - jnp.log(jnp.exp(-highest) + jnp.exp(utilities - highest[:, None]).sum(axis=1))
        earlier = np.tri(len(delta), k=-1)
        remaining = jax.nn.softmax(jnp.log(types.weights) + earlier @ log_staying)  # the mix of those yet to buy

        def period(weights: Array, log_odds: Array, delta: Array, mu: Array) -> Array:
            market = types._replace(present=np.ones(len(log_odds), bool), log_odds=log_odds, weights=weights)
            return market_rows(market, delta, mu, jnp.empty(0), with_determinant=True)

        # A period's shares do not depend on later xi, so the region's determinant is the product of the periods'.
        rows = jax.vmap(period)(remaining, data.log_odds, delta, mu)
        return jnp.append(data.in_likelihood @ rows[:, 0], rows[:, 1:])


def sales_equations(
    problem: Problem, good: Durable, basis: Floats, markets: Integers, first_delta: int, shape: tuple[int, int]
) -> SeparableFunction:
    """The share equations, in a block for each region, since who is left to buy depends on every earlier period.

    ``basis`` is at each market's prices, and ``markets`` is (regions, periods) with -1 after a region's last.
    """
    n = len(problem.shares)
    parameters = problem.parameters
    rows_by_market = np.arange(n).reshape(problem.n_markets, -1)
    outside = 1 - problem.products.totals(problem.shares)
    log_odds = np.log(problem.shares[rows_by_market] / outside[:, None])
    terms = problem.utility.random.matrix[rows_by_market]
    length = min(REGIONS, len(markets))
    padded = np.pad(markets, [(0, -len(markets) % length), (0, 0)], constant_values=-1)
    waiting_unknowns = np.tile(np.arange(first_delta + n, shape[1]), (length, 1))

    groups = []
    for batch in np.split(padded, len(padded) // length):
        rows = np.where(batch[..., None] >= 0, rows_by_market[batch], -1).reshape(length, -1)
        in_likelihood = ((batch >= 0) & (np.arange(batch.shape[1]) > 0)).astype(float)
        data = _Region(pad(log_odds, batch), pad(terms, batch), pad(basis, batch), in_likelihood)
        unknowns = np.hstack([np.where(rows >= 0, first_delta + rows, -1), waiting_unknowns])
        outputs = np.column_stack([np.zeros(length, int), np.where(rows >= 0, 1 + rows, -1)])
        groups.append(BlockGroup(data, unknowns, outputs))
    searched = ~parameters.is_linear
    shared = good.types(), parameters.at(np.zeros(len(searched))), unit_directions(parameters, searched)
    return SeparableFunction(_Sales(problem.utility.lognormal), np.flatnonzero(searched), groups, shared, shape)
