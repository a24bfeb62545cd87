"""Simulated consumers whose tastes can be differentiated in the parameters.

A product with a thin share is bought by consumers with extreme tastes, so the draws are stretched towards the tails.
The rank ``u`` of a draw becomes ``u - a sin(2 pi u) / (2 pi)``, and its weight ``1 - a cos(2 pi u)`` undoes that. With
one taste this also makes the integrand periodic, so that a few dozen draws do the work of thousands.

As in ``draws.py``, all markets share one set of Sobol points, and a market's seed scrambles them.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pcdemand.engines.pure.draws import LEVELS
from pcdemand.engines.pure.tiles import add_up
from pcdemand.engines.pure.utilities import loading, mask, mean_taste
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.integration import drawn_terms
from pcdemand.model.parameters import Coefficients, Parameter
from pcdemand.model.quadrature import gauss
from pcdemand.model.utility import Agents, Utility
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.jit import jit
from pcdemand.runtime.size_limits import check_limit

FEWEST_TO_STRETCH = 16  # draws for each agent; with fewer, the uneven weights cost more than the tails gain
STRETCH = 2.0  # over the number of drawn tastes, up to 0.95: this keeps the weights' variance near 1/2
MOST_NODES = 512  # of a product rule, for each agent
ABSENT = -1


class TasteDraws(NamedTuple):
    """Consumer ``i`` of market ``m`` is a copy of its agent ``i // copies[m]``."""

    offsets: Integers  #: of each market's agents
    copies: Integers
    rows: Integers  #: by agent, its row among all agents, since those without weight are left out
    weights: Floats  #: by agent; a market's sum to one
    drawn: Integers  #: the random terms whose tastes are drawn
    points: Integers  #: (drawn terms, consumers), as levels
    quantiles: Floats  #: (drawn terms, LEVELS)
    densities: Floats  #: by level, the weight that undoes the stretch
    lognormal: Flags  #: by random term

    @property
    def counts(self) -> Integers:
        """The number of consumers in each market."""
        return np.diff(self.offsets) * self.copies


class TasteParameters(NamedTuple):
    """A parameter adds its value, times a node and a demographic, to one taste or to that taste's logarithm."""

    term: Integers  #: by parameter, as are the others
    node: Integers  #: the random term whose draw it multiplies, or ``ABSENT``
    demographic: Integers  #: or ``ABSENT``

    @classmethod
    def of(cls, entries: list[Parameter]) -> "TasteParameters":
        places = []
        for entry in entries:
            term = entry.position[0]
            last = entry.position[-1]
            by_block = {"mu": (ABSENT, ABSENT), "sigma": (last, ABSENT), "pi": (ABSENT, last), "spread": (term, last)}
            places.append((term, *by_block[entry.block]))
        return cls(*np.array(places, np.int64).reshape(-1, 3).T.copy())


def make_taste_draws(utility: Utility, n_draws: int, rng: np.random.Generator, integrated: int = ABSENT) -> TasteDraws:
    """At least ``n_draws`` consumers a market if any taste is drawn, with a power of two for each agent.

    The taste for the ``integrated`` term is left to the kernel.
    """
    agents = utility.agents
    drawn = drawn_terms(utility)
    drawn = drawn[drawn != integrated]
    rows = np.flatnonzero(agents.weights > 0)
    offsets = np.searchsorted(rows, agents.offsets)
    sizes = np.diff(offsets)
    # Sobol points are periodic in their index, as a grid of agents is, so in order tastes would follow demographics.
    rows = rows[np.lexsort((rng.random(len(rows)), np.repeat(np.arange(len(sizes)), sizes)))]
    weights = agents.weights[rows] / np.repeat(np.add.reduceat(agents.weights[rows], offsets[:-1]), sizes)

    copies = np.ones_like(sizes)
    points = np.empty((0, 0))
    stretch = 0.0
    if len(drawn):
        copies = 2 ** np.ceil(np.log2(np.maximum(n_draws / sizes, 1))).astype(np.int64)
        most = int((sizes * copies).max())
        points = qmc.Sobol(len(drawn), rng=rng).random_base2((most - 1).bit_length()).T
        if copies.min() >= FEWEST_TO_STRETCH:
            stretch = min(STRETCH / len(drawn), 0.95)
    angles = 2 * np.pi * (np.arange(LEVELS if len(drawn) else 0) + 0.5) / LEVELS
    ranks = (angles - stretch * np.sin(angles)) / (2 * np.pi)
    quantiles = [DISTRIBUTIONS[utility.tastes[term]].quantile(ranks) for term in drawn]
    return TasteDraws(
        offsets=offsets,
        copies=copies,
        rows=rows,
        weights=weights,
        drawn=drawn,
        points=np.ascontiguousarray(np.minimum(points * LEVELS, LEVELS - 1), dtype=np.uint16),
        quantiles=np.array(quantiles, float).reshape(len(drawn), len(ranks)),
        densities=1 - stretch * np.cos(angles),
        lognormal=np.array(utility.lognormal, bool),
    )


def on_gauss_nodes(draws: TasteDraws, utility: Utility, n_nodes: int) -> TasteDraws:
    """The same agents, each at every combination of the drawn tastes' Gauss nodes, of which there are a power of two.

    A level stands for the node that its lowest bits number, so a market's scrambling only reorders the nodes.
    """
    n_nodes = 1 << (n_nodes - 1).bit_length()
    n_drawn = len(draws.drawn)
    copies = n_nodes**n_drawn
    fact = f"A product rule with {n_nodes:,} nodes for each of {n_drawn} tastes has {copies:,} in all"
    check_limit(copies, MOST_NODES, fact, "Lower draws, or use integration='sobol'.")
    consumers = np.arange(int(np.diff(draws.offsets).max()) * copies)
    rules = np.array([gauss(utility.tastes[term], n_nodes) for term in draws.drawn])
    by_level = np.tile(rules, LEVELS // n_nodes)
    return draws._replace(
        copies=np.full_like(draws.copies, copies),
        points=(consumers // n_nodes ** np.arange(n_drawn)[:, None] % n_nodes).astype(np.uint16),
        quantiles=by_level[:, 0].copy(),
        densities=by_level[0, 1].copy(),
    )


@jit
def draw_consumers(
    draws: TasteDraws, agents: Agents, theta: Coefficients, free: TasteParameters, m: int, seed: int, length: int
) -> tuple[Floats, Floats, Floats]:
    """Market ``m``'s weights, tastes (terms, consumers), and the tastes' derivatives (parameters, consumers).

    Each array has ``length`` consumers. Those past the market's own repeat its last one, and have no weight.
    """
    n_terms = len(draws.lognormal)
    copies = draws.copies[m]
    n_agents = draws.offsets[m + 1] - draws.offsets[m]
    count = n_agents * copies
    weights = np.ones(length)
    nodes = np.zeros((n_terms, length))
    for dimension in range(len(draws.drawn)):
        shift = mask(seed, dimension)
        for i in range(count):
            level = np.uint64(draws.points[dimension, i] ^ shift)
            nodes[draws.drawn[dimension], i] = draws.quantiles[dimension, level]
            weights[i] *= draws.densities[level]

    for agent in range(n_agents):
        _scale_to(weights[agent * copies : (agent + 1) * copies], draws.weights[draws.offsets[m] + agent])
    for term in draws.drawn:
        _centre(nodes[term, :count], weights[:count])

    tastes = np.empty((n_terms, length))
    slopes = np.empty((len(free.term), length))
    for agent in range(n_agents):
        row = draws.rows[draws.offsets[m] + agent]
        own = slice(agent * copies, (agent + 1) * copies)
        for term in range(n_terms):
            taste = tastes[term, own]
            taste[:] = mean_taste(agents, theta, 0, row, term)
            for other in draws.drawn:
                add_multiple(taste, loading(agents, theta, 0, row, term, other), nodes[other, own])
            if draws.lognormal[term]:
                for i in range(copies):
                    taste[i] = np.exp(taste[i])
        for term in range(agents.nodes.shape[1]):
            nodes[term, own] = agents.nodes[row, term]
        for p in range(len(slopes)):
            slope = slopes[p, own]
            slope[:] = 1.0 if free.demographic[p] == ABSENT else agents.demographics[row, free.demographic[p]]
            if free.node[p] != ABSENT:
                _multiply(slope, nodes[free.node[p], own])
            if draws.lognormal[free.term[p]]:
                _multiply(slope, tastes[free.term[p], own])

    for i in range(count, length):
        weights[i] = 0.0
        for term in range(n_terms):
            tastes[term, i] = tastes[term, count - 1]
        for p in range(len(slopes)):
            slopes[p, i] = 0.0
    return weights, tastes, slopes


@jit
def random_utilities(terms: Floats, tastes: Floats) -> Floats:
    """The part of utility that comes from tastes, (options, consumers), given the options' random terms."""
    utilities = np.zeros((len(terms), tastes.shape[1]))
    for j in range(len(terms)):
        for term in range(len(tastes)):
            add_multiple(utilities[j], terms[j, term], tastes[term])
    return utilities


@jit
def add_multiple(total: Floats, factor: float, values: Floats) -> None:
    """``total += factor * values``, without a temporary array."""
    if factor != 0.0:
        for i in range(len(total)):
            total[i] += factor * values[i]


@jit
def _multiply(values: Floats, factors: Floats) -> None:
    for i in range(len(values)):
        values[i] *= factors[i]


@jit
def _scale_to(values: Floats, total: float) -> None:
    factor = total / add_up(values)
    for i in range(len(values)):
        values[i] *= factor


@jit
def _centre(nodes: Floats, weights: Floats) -> None:
    """Give the draws a mean of exactly zero. Otherwise a small deviation would act mostly through their mean."""
    mean = 0.0
    for i in range(len(nodes)):
        mean += weights[i] * nodes[i]
    for i in range(len(nodes)):
        nodes[i] -= mean
