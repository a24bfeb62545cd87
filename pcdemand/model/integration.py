"""Rules for integrating smooth choice probabilities over tastes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pcdemand.errors import InputError
from pcdemand.model import quadrature, sobol
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Floats, Integers

DRAWS = 256
LEVELS = {"product": 7, "sparse": 5}
MOST_IN_A_MARKET = 1_000_000
MOST_IN_ALL = 100_000_000


class Consumers(NamedTuple):
    """Weighted points of integration, arranged by market."""

    offsets: Integers
    agents: Integers  #: whose demographics each has
    weights: Floats
    nodes: Floats  #: (consumers, random terms)

    @property
    def market(self) -> Integers:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))


# A sequence takes each consumer's market and place in it, and gives points in the unit cube. Each market's points are
# randomised apart from the others', so that integration errors average out over markets.


def _monte_carlo(market: Integers, place: Integers, d: int, rng: np.random.Generator) -> Floats:
    return rng.random((len(market), d))


def _halton(market: Integers, place: Integers, d: int, rng: np.random.Generator) -> Floats:
    return qmc.Halton(d, rng=rng).random(len(market))


def _sobol(market: Integers, place: Integers, d: int, rng: np.random.Generator) -> Floats:
    points = sobol.sobol_points(int(place.max()) + 1, d, rng)
    masks = rng.integers(sobol.CELLS, size=(market[-1] + 1, d))
    return sobol.to_uniform(points[place] ^ masks[market])


def _r_d(market: Integers, place: Integers, d: int, rng: np.random.Generator) -> Floats:
    """Roberts's additive recurrence, whose steps are powers of the root of ``x^(d + 1) = x + 1``."""
    root = 2.0
    for _ in range(64):
        root = (1 + root) ** (1 / (d + 1))
    return (rng.random((market[-1] + 1, d))[market] + np.outer(place, root ** -np.arange(1.0, d + 1))) % 1


def _mlhs(market: Integers, place: Integers, d: int, rng: np.random.Generator) -> Floats:
    """Hess, Train and Polak's modified Latin hypercube: an even grid, shifted and shuffled in each dimension."""
    shuffled = np.column_stack([place[np.lexsort((rng.random(len(place)), market))] for _ in range(d)])
    return (shuffled + rng.random((market[-1] + 1, d))[market]) / np.bincount(market)[market, None]


SEQUENCES: dict[str, Callable[[Integers, Integers, int, np.random.Generator], Floats]] = {
    "sobol": _sobol,
    "halton": _halton,
    "r_d": _r_d,
    "mlhs": _mlhs,
    "monte_carlo": _monte_carlo,
}


def drawn_terms(utility: Utility) -> Integers:
    """The random terms whose tastes need a rule: none if the agents have nodes, and none whose ``sigma`` is zero."""
    return np.flatnonzero(utility.parameters.has_taste & (not utility.agents.nodes.shape[1]))


def integrate(utility: Utility, rule: str, size: int | None, rng: np.random.Generator) -> Consumers:
    """``size`` is the least number of draws in a market, or a grid's level. Agents' weights are used as given."""
    agents = utility.agents
    drawn = drawn_terms(utility)
    n_agents = np.diff(agents.offsets)
    tastes = [utility.tastes[k] for k in drawn]
    if not tastes:
        nodes = agents.nodes if agents.nodes.shape[1] else np.zeros((len(agents.weights), len(utility.random)))
        return Consumers(agents.offsets, np.arange(len(nodes)), agents.weights, nodes)
    if rule in LEVELS:
        level = int(size or LEVELS[rule])
        d = len(tastes)
        _check_count(rule, level**d if rule == "product" else quadrature.sparse_count(d, level), n_agents)
        grid, parts = (
            quadrature.product_grid(tastes, [level] * d) if rule == "product" else quadrature.sparse_grid(tastes, level)
        )
        who = np.repeat(np.arange(len(agents.weights)), len(parts))
        offsets = agents.offsets * len(parts)
        weights = np.outer(agents.weights, parts).ravel()
        values = np.tile(grid, (len(agents.weights), 1))
    else:
        _check_count(rule, int(size or DRAWS), np.ones_like(n_agents))
        copies = -(-(size or DRAWS) // n_agents)
        home = np.repeat(np.arange(len(n_agents)), n_agents)
        # Sequences are periodic in their index, as a grid of agents is, so in order tastes would follow demographics.
        who = np.repeat(np.lexsort((rng.random(len(home)), home)), copies[home])
        offsets = np.concatenate([[0], np.cumsum(copies * n_agents)])
        market = home[who]
        points = SEQUENCES[rule](market, np.arange(len(who)) - offsets[market], len(tastes), rng).clip(1e-12, 1 - 1e-12)
        values = np.column_stack([DISTRIBUTIONS[taste].quantile(points[:, k]) for k, taste in enumerate(tastes)])
        weights = agents.weights[who] / copies[market]
    nodes = np.zeros((len(who), len(utility.random)))
    nodes[:, drawn] = values
    return Consumers(offsets, who, weights, nodes)


def bootstrap(consumers: Consumers, rng: np.random.Generator) -> Consumers:
    """Each market's consumers sampled with replacement, keeping their total weight."""
    market = consumers.market
    starts = consumers.offsets[:-1]
    picked = starts[market] + rng.integers(np.diff(consumers.offsets)[market])
    weights = consumers.weights * np.bincount(picked, minlength=len(market))
    scale = np.add.reduceat(consumers.weights, starts) / np.maximum(np.add.reduceat(weights, starts), 1e-300)
    return consumers._replace(weights=weights * scale[market])


def _check_count(rule: str, nodes: int, n_agents: Integers) -> None:
    largest = nodes * int(n_agents.max())
    total = nodes * int(n_agents.sum())
    if largest > MOST_IN_A_MARKET or total > MOST_IN_ALL:
        raise InputError(
            f"The {rule} rule would need {largest:,} nodes in a market and {total:,} in all, and the limits are "
            f"{MOST_IN_A_MARKET:,} and {MOST_IN_ALL:,}. Lower draws"
            + (", or use integration='sobol'." if rule in LEVELS else ".")
        )
