"""Importance sampling for markets in which few people buy anything.

Only likely buyers say anything about the products. So every drawn taste is tilted the way that favours a typical
product, and the outside option's shock downwards, each in proportion to its part in that choice. A tilt multiplies the
odds of a draw's rank, which keeps the weights bounded and the draws continuous in the parameters.
"""

import numpy as np
from scipy.special import ndtri

from pcdemand.engines.pure.draws import Draws
from pcdemand.engines.pure.utilities import loading, mean_taste
from pcdemand.model.parameters import Coefficients
from pcdemand.model.problem import Problem
from pcdemand.model.utility import Agents
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit_no_alloc

LOG_ODDS = 1.7  # of a rank, for each standard deviation of a normal variable


def typical_product(problem: Problem) -> tuple[Floats, Floats]:
    """By market, the random terms of a typical product, and how many standard deviations out its buyers are."""
    products = problem.products
    sold = ~problem.censored
    counted = sold | (products.totals(sold.astype(float)) == 0)[products.market]
    weights = counted / products.totals(counted.astype(float))[products.market]
    terms = np.add.reduceat(weights[:, None] * problem.utility.random.matrix, products.offsets[:-1])
    inside = products.totals(problem.shares)
    inside = np.where(inside > 0, inside, products.totals(np.asarray(weights * problem.share_limits, float)))
    return np.ascontiguousarray(terms), -ndtri(np.clip(inside, 1e-8, 0.5))


@jit_no_alloc
def fill_tilts(
    draws: Draws, agents: Agents, theta: Coefficients, p: int, m: int, typical: Floats, depth: float, odds: Floats
) -> None:
    """Write the tilts, (random terms and then the outside option's shock, agents)."""
    n_terms = len(typical)
    shock = draws.deviations[draws.shock]
    for agent in range(odds.shape[1]):
        row = draws.rows[draws.offsets[m] + agent]
        variance = 2 * shock**2
        for other in range(n_terms):
            pull = 0.0
            for k in range(other, n_terms if other >= agents.nodes.shape[1] else 0):
                size = np.exp(mean_taste(agents, theta, p, row, k)) if draws.lognormal[k] else 1.0
                pull += typical[k] * size * loading(agents, theta, p, row, k, other)
            odds[other, agent] = pull * draws.deviations[draws.tastes[other]]
            variance += odds[other, agent] ** 2
        odds[n_terms, agent] = -shock
        for other in range(n_terms + 1):
            shift = odds[other, agent] / np.sqrt(variance)
            odds[other, agent] = np.exp(LOG_ODDS * depth * shift) if abs(shift) > 0.0 else 1.0
