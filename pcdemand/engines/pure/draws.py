"""Simulated consumers: which agent each stands for, and the scrambled quasi-random points behind its draws.

All markets share one set of 16-bit points: Sobol's for tastes and the outside option's shock, and a Latin hypercube for
the other shocks. A market's seed gives a random mask for each dimension, and a draw is the quantile at ``point XOR
mask``. That keeps the points' even spread, makes each draw exactly uniform over 65,536 quantiles, and lets a seed stand
for all of a market's draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pcdemand.model.distributions import BY_CODE, DISTRIBUTION_CODES, DISTRIBUTIONS
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Flags, Floats, Integers

LEVELS = 2**16  # quantiles that a draw can take
NO_DRAWN_SHOCK = -1
THIN = 0.2  # the largest fraction of positive shares that may be thinner than a consumer without a warning


class Draws(NamedTuple):
    """Consumer ``i`` of market ``m`` is a copy of its agent ``i // copies[m]``."""

    offsets: Integers  #: of each market's agents
    copies: Integers  #: by market, the consumers for each agent
    rows: Integers  #: by agent, its row among all agents, since those without weight are left out
    weights: Floats  #: by agent, of each copy; a market's consumers sum to one
    points: Integers  #: (random terms + options, consumers)
    quantiles: Floats  #: (distribution codes, LEVELS)
    deviations: Floats  #: by distribution code
    tastes: Integers  #: by random term, its distribution's code
    lognormal: Flags  #: by random term
    shock: int  #: its distribution's code, or ``NO_DRAWN_SHOCK``

    @property
    def counts(self) -> Integers:
        """The number of consumers in each market."""
        return np.diff(self.offsets) * self.copies

    @property
    def effective_counts(self) -> Floats:
        """The number of equally weighted consumers that would be as precise."""
        return 1 / (self.copies * np.add.reduceat(self.weights**2, self.offsets[:-1]))


def is_random(utility: Utility) -> bool:
    """Whether anything is drawn, as opposed to given by nodes or integrated exactly."""
    return utility.shock in DISTRIBUTIONS or utility.agents.nodes.shape[1] < len(utility.random)


def thin_fraction(shares: Floats, counts: Floats | int) -> float:
    """The fraction of the positive shares that are *thin*: less than one consumer out of ``counts``."""
    return float(np.mean((shares * counts < 1)[shares > 0]))


def default_draws(shares: Floats, offsets: Integers, shock: str) -> int:
    """A power of two from 256 to 8,192, with 16 consumers an option. It doubles up to 2,048 to resolve thin shares.

    With a drawn shock, shares too thin for 1,024 are left to the engine's smoothing, which needs no more than that.
    """
    n = 256
    if shock == "logit":
        return n
    n_options = 1 + np.add.reduceat((shares > 0).astype(int), offsets[:-1]).max()
    while True:
        thin = thin_fraction(shares, n) if (shares > 0).any() else 0.0
        too_few = n < min(16 * n_options, 8192) or (n < 2048 and thin > THIN)
        left_to_smoothing = n == 1024 and shock in DISTRIBUTIONS and thin > 0
        if left_to_smoothing or not too_few:
            return n
        n *= 2


def _make_points(utility: Utility, n: int, n_options: int, rng: np.random.Generator) -> Integers:
    """The 16-bit points of ``n`` consumers: a row for each random term and, if a shock is drawn, for each option."""
    shock_is_drawn = utility.shock in DISTRIBUTIONS
    n_sobol = len(utility.random) + shock_is_drawn
    points = [np.empty((0, n))]
    if n_sobol:
        points.append(qmc.Sobol(n_sobol, rng=rng).random_base2((n - 1).bit_length())[:n].T)
    if shock_is_drawn:
        points.append(qmc.LatinHypercube(n_options - 1, rng=rng).random(n).T)
    return np.ascontiguousarray(np.minimum(np.vstack(points) * LEVELS, LEVELS - 1), dtype=np.uint16)


def make_draws(utility: Utility, n_draws: int, n_options: int, rng: np.random.Generator) -> Draws:
    """At least ``n_draws`` consumers a market, if anything is drawn. No weight may be negative."""
    agents = utility.agents
    rows = np.flatnonzero(agents.weights > 0)
    offsets = np.searchsorted(rows, agents.offsets)
    n_agents = np.diff(offsets)
    market = np.repeat(np.arange(len(n_agents)), n_agents)
    # Sobol points are periodic in their index, as a grid of agents is, so in order tastes would follow demographics.
    rows = rows[np.lexsort((rng.random(len(rows)), market))]
    copies = -(-n_draws // n_agents) if is_random(utility) else np.ones_like(n_agents)
    market_weights = copies * np.add.reduceat(agents.weights[rows], offsets[:-1])
    probabilities = (np.arange(LEVELS) + 0.5) / LEVELS
    return Draws(
        offsets=offsets,
        copies=copies,
        rows=rows,
        weights=agents.weights[rows] / market_weights[market],
        points=_make_points(utility, int((n_agents * copies).max()), n_options, rng),
        quantiles=np.array([distribution.quantile(probabilities) for distribution in BY_CODE]),
        deviations=np.array([distribution.deviation for distribution in BY_CODE]),
        tastes=np.array([DISTRIBUTION_CODES[taste] for taste in utility.tastes], dtype=np.int64),
        lognormal=np.array(utility.lognormal, dtype=bool),
        shock=NO_DRAWN_SHOCK if utility.shock in ("none", "logit") else DISTRIBUTION_CODES[utility.shock],
    )
