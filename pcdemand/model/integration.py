"""Rules for integrating smooth choice probabilities over tastes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pcdemand.errors import InputError
from pcdemand.model import quadrature, sobol
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.utility import Agents, Utility
from pcdemand.runtime import size_limits
from pcdemand.runtime.arrays import Floats, Integers

DRAWS = 256
LEVELS = {"product": 7, "sparse": 5}
MOST_IN_A_MARKET = 1_000_000
MOST_LEVEL = 1_000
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
    """Consumers to average over, by a rule in ``SEQUENCES`` or ``LEVELS``. Agents' weights are used as given.

    ``size`` is the least number of draws in a market, or a grid's level.
    """
    agents = utility.agents
    drawn = drawn_terms(utility)
    tastes = [utility.tastes[k] for k in drawn]
    if not tastes:
        nodes = agents.nodes if agents.nodes.shape[1] else np.zeros((len(agents.weights), len(utility.random)))
        return Consumers(agents.offsets, np.arange(len(nodes)), agents.weights, nodes)
    if rule in LEVELS:
        consumers = _on_a_grid(agents, tastes, rule, int(size or LEVELS[rule]))
    else:
        consumers = _drawn(agents, tastes, rule, int(size or DRAWS), rng)
    nodes = np.zeros((len(consumers.agents), len(utility.random)))
    nodes[:, drawn] = consumers.nodes
    return consumers._replace(nodes=nodes)


def _on_a_grid(agents: Agents, tastes: list[str], rule: str, level: int) -> Consumers:
    """Each agent at every node of a quadrature rule."""
    n_agents = np.diff(agents.offsets)
    if rule == "product":
        _check_count(rule, level ** len(tastes), n_agents, len(tastes))
    else:
        _check_count(rule, quadrature.sparse_count(len(tastes), level), n_agents, len(tastes))
    size_limits.check_limit(
        level, MOST_LEVEL, f"The {rule} rule's level is {level:,}", "Lower draws, or use integration='sobol'."
    )
    if rule == "product":
        grid, grid_weights = quadrature.product_grid(tastes, [level] * len(tastes))
    else:
        grid, grid_weights = quadrature.sparse_grid(tastes, level)
    return Consumers(
        offsets=agents.offsets * len(grid),
        agents=np.repeat(np.arange(len(agents.weights)), len(grid)),
        weights=np.outer(agents.weights, grid_weights).ravel(),
        nodes=np.tile(grid, (len(agents.weights), 1)),
    )


def _drawn(agents: Agents, tastes: list[str], rule: str, draws: int, rng: np.random.Generator) -> Consumers:
    """Each agent copied until its market has at least ``draws`` consumers, with tastes from a sequence."""
    n_agents = np.diff(agents.offsets)
    _check_count(rule, draws, np.ones_like(n_agents), len(tastes))
    copies = -(-draws // n_agents)  # rounded up
    agent_market = np.repeat(np.arange(len(n_agents)), n_agents)
    # Sequences are periodic in their index, as a grid of agents is, so in order tastes would follow demographics.
    shuffled = np.lexsort((rng.random(len(agent_market)), agent_market))
    who = np.repeat(shuffled, copies[agent_market])
    offsets = np.concatenate([[0], np.cumsum(copies * n_agents)])
    market = agent_market[who]
    place = np.arange(len(who)) - offsets[market]
    points = SEQUENCES[rule](market, place, len(tastes), rng).clip(1e-12, 1 - 1e-12)
    nodes = np.column_stack([DISTRIBUTIONS[taste].quantile(points[:, k]) for k, taste in enumerate(tastes)])
    return Consumers(offsets, who, agents.weights[who] / copies[market], nodes)


def bootstrap(consumers: Consumers, rng: np.random.Generator) -> Consumers:
    """Each market's consumers sampled with replacement, keeping their total weight."""
    market = consumers.market
    starts = consumers.offsets[:-1]
    picked = starts[market] + rng.integers(np.diff(consumers.offsets)[market])
    weights = consumers.weights * np.bincount(picked, minlength=len(market))
    scale = np.add.reduceat(consumers.weights, starts) / np.maximum(np.add.reduceat(weights, starts), 1e-300)
    return consumers._replace(weights=weights * scale[market])


def _check_count(rule: str, nodes: int, n_agents: Integers, n_tastes: int) -> None:
    """Refuse a rule that gives each of the markets' agents too many nodes."""
    largest = nodes * int(n_agents.max())
    total = nodes * int(n_agents.sum())
    remedy = "Lower draws, or use integration='sobol'." if rule in LEVELS else "Lower draws."
    if largest > MOST_IN_A_MARKET or total > MOST_IN_ALL:
        raise InputError(
            f"The {rule} rule would need {largest:,} nodes in a market and {total:,} in all, and the limits are "
            f"{MOST_IN_A_MARKET:,} and {MOST_IN_ALL:,}. {remedy}"
        )
    n_bytes = 3 * size_limits.FLOAT_BYTES * total * (n_tastes + 1)
    size_limits.check_memory(n_bytes, f"{total:,} nodes with {n_tastes:,} tastes each", remedy)
