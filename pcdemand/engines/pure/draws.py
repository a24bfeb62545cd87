"""Simulated consumers: which agent each stands for, and the scrambled quasi-random points behind its draws.

All markets share one set of 16-bit points: Sobol's for tastes and the outside option's shock, and a Latin hypercube for
the other shocks. A market's seed gives a random mask for each dimension, and a draw is the quantile at ``point XOR
mask``. That keeps the points' even spread, makes each draw exactly uniform over 65,536 quantiles, and lets a seed stand
for all of a market's draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Flags, Floats, Integers

LEVELS = 2**16
THIN = 0.2  # the largest fraction of positive shares that may be thinner than a consumer without a warning


class Draws(NamedTuple):
    """Consumer ``i`` of market ``m`` is a copy of its agent ``i // copies[m]``."""

    offsets: Integers  #: of each market's agents
    copies: Integers
    rows: Integers  #: by agent, its row among all agents, since those without weight are left out
    weights: Floats  #: by agent, of each copy; a market's consumers sum to one
    points: Integers  #: (random terms + options, consumers)
    quantiles: Floats  #: (distributions, LEVELS)
    deviations: Floats  #: by distribution
    tastes: Integers  #: each random term's row of quantiles
    lognormal: Flags
    shock: int  #: its row of quantiles, or -1 if no shock is drawn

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
    """How many of the positive shares are less than one of so many consumers, as a fraction."""
    return float(np.mean((shares * counts < 1)[shares > 0]))


def default_draws(shares: Floats, offsets: Integers, shock: str) -> int:
    """A power of two from 256 to 8,192, with 16 consumers an option. It doubles up to 2,048 to resolve thin shares.

    With a drawn shock, shares too thin for 1,024 are left to the engine's smoothing, which needs no more than that.
    """
    n_options = 1 + np.add.reduceat((shares > 0).astype(int), offsets[:-1]).max()
    n = 256
    while shock != "logit" and (n < min(16 * n_options, 8192) or (n < 2048 and thin_fraction(shares, n) > THIN)):
        if n == 1024 and shock in DISTRIBUTIONS and thin_fraction(shares, n) > 0:
            break
        n *= 2
    return n


def make_draws(utility: Utility, n_draws: int, n_options: int, rng: np.random.Generator) -> Draws:
    """At least ``n_draws`` consumers a market, if anything is drawn. No weight may be negative."""
    agents = utility.agents
    rows = np.flatnonzero(agents.weights > 0)
    offsets = np.searchsorted(rows, agents.offsets)
    sizes = np.diff(offsets)
    # Sobol points are periodic in their index, as a grid of agents is, so in order tastes would follow demographics.
    rows = rows[np.lexsort((rng.random(len(rows)), np.repeat(np.arange(len(sizes)), sizes)))]
    copies = -(-n_draws // sizes) if is_random(utility) else np.ones_like(sizes)
    weights = agents.weights[rows] / np.repeat(copies * np.add.reduceat(agents.weights[rows], offsets[:-1]), sizes)

    n = int((sizes * copies).max())
    points = [np.empty((0, n))]
    if n_sobol := len(utility.random) + (utility.shock in DISTRIBUTIONS):
        points.append(qmc.Sobol(n_sobol, rng=rng).random_base2((n - 1).bit_length())[:n].T)
    if utility.shock in DISTRIBUTIONS:
        points.append(qmc.LatinHypercube(n_options - 1, rng=rng).random(n).T)
    levels = np.ascontiguousarray(np.minimum(np.vstack(points) * LEVELS, LEVELS - 1), dtype=np.uint16)

    names = list(DISTRIBUTIONS)
    quantiles = np.array([DISTRIBUTIONS[name].quantile((np.arange(LEVELS) + 0.5) / LEVELS) for name in names])
    tastes = np.array([names.index(taste) for taste in utility.tastes], dtype=np.int64)
    shock = names.index(utility.shock) if utility.shock in names else -1
    deviations = np.array([DISTRIBUTIONS[name].deviation for name in names])
    logs = tastes == names.index("lognormal")
    return Draws(offsets, copies, rows, weights, levels, quantiles, deviations, tastes, logs, shock)
