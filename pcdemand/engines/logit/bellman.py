"""Demand for a durable good, as constraints: each type's Bellman equation, and each region's shares over time.

The variables are ``theta``, the autoregression by product, the Cholesky root of ``xi`` and the price shock, ``delta``,
and by type the Chebyshev coefficients of the value of waiting. Rows follow the last two, after row 0.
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
from pcdemand.engines.logit.chebyshev import Grid, interpolate, tensor
from pcdemand.engines.logit.choice_probabilities import PaddedMarket, draw_tastes
from pcdemand.engines.logit.engine import shift_coefficients, unit_directions
from pcdemand.engines.logit.share_constraints import market_rows
from pcdemand.engines.logit.sparse_derivatives import BlockGroup, SeparableFunction
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats, Integers

REGIONS = 10  # in a batch


class Durable(NamedTuple):
    discount: float
    weights: Floats  #: by type, in a region's first period
    nodes: Floats
    demographics: Floats
    linear: Floats  #: each term's level and its slope in own price: (2, products, terms)
    random: Floats

    def types(self) -> PaddedMarket:
        return PaddedMarket._make(
            (None, None, None, self.weights, self.nodes, self.demographics, None, None, None, None)
        )


@dataclass(frozen=True)
class _Bellman:
    """At some prices: one type's value of waiting, less the discounted expected log-sum of waiting and buying."""

    lognormal: tuple[bool, ...]

    def __call__(self, theta: Array, own: Array, data: Any, shared: Any) -> Array:
        kind, prices, basis = data
        good, origin, directions, box, draws, weights = shared
        size = prices.shape[1]
        demand, process, (xi, both, eta) = jnp.split(theta, [len(theta) - 3 - size * (1 + size), len(theta) - 3])
        coefficients = shift_coefficients(origin, directions, demand)
        process = process.reshape(size, -1)
        tastes = draw_tastes(good.types(), coefficients, self.lognormal)[kind]
        level, slope = good.linear @ coefficients.beta + good.random @ tastes

        # Next period's prices move with the price shock alone, so xi is split into its mean given that and the rest.
        spread = jnp.sqrt(both**2 + eta**2)
        later = (process[:, 0] + prices @ process[:, 1:].T)[:, None] + spread * draws
        buying = level + slope * later + xi * both / spread * draws
        waiting = interpolate(own, later.reshape(-1, size), *box).reshape(later.shape[:2])
        top = stop_gradient(jnp.maximum(waiting, buying.max(axis=2)))
        inside = jnp.exp(buying - top[..., None]) @ jnp.exp(xi * eta / spread * draws).T
        expected = (top + jnp.log(jnp.exp(waiting - top)[..., None] + inside) @ weights) @ weights
        return basis @ own - good.discount * expected


def bellman_equations(
    problem: Problem, good: Durable, grid: Grid, nodes: int, first: int, shape: tuple[int, int]
) -> SeparableFunction:
    """Collocation at the grid's nodes, with Gauss-Hermite ``nodes`` for each shock. ``delta`` is from ``first``."""
    points = grid.nodes()
    size = len(grid.lower)
    draws, weights = hermegauss(nodes)
    lines = len(points) // (grid.degree + 1)
    prices, basis = (values.reshape(lines, grid.degree + 1, -1) for values in (points, grid.basis(points)))
    groups = []
    for kind in range(len(good.weights)):
        own = len(problem.shares) + kind * len(points) + np.arange(len(points))
        data = np.full(lines, kind), prices, basis
        groups.append(BlockGroup(data, np.tile(first + own, (lines, 1)), 1 + own.reshape(lines, -1)))
    free = np.ones(len(problem.parameters.free), bool)
    rule = tensor(weights / weights.sum(), size).prod(axis=1)
    origin = problem.parameters.at(0.0 * free)
    directions = unit_directions(problem.parameters, free)
    shared = good, origin, directions, (grid.lower, grid.upper), tensor(draws, size), rule
    return SeparableFunction(_Bellman(problem.utility.lognormal), np.arange(first), groups, shared, shape)


@dataclass(frozen=True)
class _Sales:
    """For one region: the log determinants of its later periods, summed, and then its share equations."""

    lognormal: tuple[bool, ...]

    def __call__(self, theta: Array, own: Array, data: Any, shared: Any) -> Array:
        log_odds, terms, basis, counted = data
        types, origin, directions = shared
        delta = own[: log_odds.size].reshape(log_odds.shape)
        values = own[log_odds.size :].reshape(-1, basis.shape[1])
        if len(values) == 1 and not terms.shape[2]:  # the equations are linear, with a determinant of one
            return jnp.append(0.0, delta - basis @ values.T - log_odds)
        tastes = draw_tastes(types, shift_coefficients(origin, directions, theta), self.lognormal)
        relative = terms @ tastes.T - (basis @ values.T)[:, None]
        utilities = delta[:, :, None] + relative
        top = stop_gradient(jnp.maximum(utilities.max(axis=1), 0.0))
        staying = -top - jnp.log(jnp.exp(-top) + jnp.exp(utilities - top[:, None]).sum(axis=1))
        left = jax.nn.softmax(jnp.log(types.weights) + np.tri(len(delta), k=-1) @ staying)

        def period(weights: Array, odds: Array, own_delta: Array, own_tastes: Array) -> Array:
            market = types._replace(present=np.ones(len(odds), bool), log_odds=odds, weights=weights)
            return market_rows(market, own_delta, own_tastes, jnp.empty(0), True)

        # A period's shares do not depend on later xi, so the region's determinant is the product of the periods'.
        rows = jax.vmap(period)(left, log_odds, delta, relative)
        return jnp.append(counted @ rows[:, 0], rows[:, 1:])


def sales_equations(
    problem: Problem, good: Durable, basis: Floats, markets: Integers, first: int, shape: tuple[int, int]
) -> SeparableFunction:
    """``basis`` is at each market's prices, and ``markets`` is (regions, periods) with -1 after a region's last."""
    n = len(problem.shares)
    parameters = problem.parameters
    groups = []
    rows = np.arange(n).reshape(problem.n_markets, -1)
    log_odds = np.log(problem.shares[rows] / (1 - problem.products.totals(problem.shares))[:, None])
    length = min(REGIONS, len(markets))
    for batch in np.split(
        np.pad(markets, [(0, -len(markets) % length), (0, 0)], constant_values=-1), -(-len(markets) // length)
    ):
        own = pad(1 + rows, batch).reshape(length, -1) - 1
        counted = 1.0 * (batch >= 0) * (np.arange(batch.shape[1]) > 0)
        data = pad(log_odds, batch), pad(problem.utility.random.matrix[rows], batch), pad(basis, batch), counted
        unknowns = np.hstack(
            [np.where(own >= 0, first + own, -1), np.tile(np.arange(first + n, shape[1]), (length, 1))]
        )
        groups.append(
            BlockGroup(data, unknowns, np.column_stack([np.zeros(length, int), np.where(own >= 0, 1 + own, -1)]))
        )
    searched = ~parameters.is_linear
    shared = good.types(), parameters.at(np.zeros(len(searched))), unit_directions(parameters, searched)
    return SeparableFunction(_Sales(problem.utility.lognormal), np.flatnonzero(searched), groups, shared, shape)
