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
    nothing_sold = products.totals(sold.astype(float)) == 0
    counted = sold | nothing_sold[products.market]
    weights = counted / products.totals(counted.astype(float))[products.market]
    terms = np.add.reduceat(weights[:, None] * problem.utility.random.matrix, products.offsets[:-1])
    inside = products.totals(problem.shares)
    mean_limits = products.totals(np.asarray(weights * problem.share_limits, float))
    inside = np.where(inside > 0, inside, mean_limits)
    return np.ascontiguousarray(terms), -ndtri(np.clip(inside, 1e-8, 0.5))


@jit_no_alloc
def fill_tilts(
    draws: Draws, agents: Agents, theta: Coefficients, p: int, m: int, typical: Floats, z_score: float, tilts: Floats
) -> None:
    """Write the tilts, (random terms and then the outside option's shock, agents).

    The typical product's lead over the outside option is a sum of draws. Were they normal, then given a lead of
    ``z_score`` standard deviations, each draw's mean would be ``z_score`` times its correlation with the lead. Its tilt
    moves it about that far.
    """
    n_terms = len(typical)
    shock_deviation = draws.deviations[draws.shock]
    for agent in range(tilts.shape[1]):
        row = draws.rows[draws.offsets[m] + agent]
        # First `tilts` holds what one standard deviation of each draw adds to the lead.
        variance = 2 * shock_deviation**2
        for other in range(n_terms):
            effect = 0.0
            if other >= agents.nodes.shape[1]:  # it is drawn
                for k in range(other, n_terms):
                    scale = np.exp(mean_taste(agents, theta, p, row, k)) if draws.lognormal[k] else 1.0
                    effect += typical[k] * scale * loading(agents, theta, p, row, k, other)
            tilts[other, agent] = effect * draws.deviations[draws.tastes[other]]
            variance += tilts[other, agent] ** 2
        tilts[n_terms, agent] = -shock_deviation
        for other in range(n_terms + 1):
            correlation = tilts[other, agent] / np.sqrt(variance)
            tilts[other, agent] = np.exp(LOG_ODDS * z_score * correlation) if abs(correlation) > 0.0 else 1.0
