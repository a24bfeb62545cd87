"""An origin's choices by quadrature, with no simulated households.

A type is an income bin and a node of each random coefficient. Within a type, the best destination's utility ``m`` has
the distribution function ``B(m) = prod_d F(m - a_d)``, with ``F`` the shock's. The household moves if ``m`` beats its
moving cost and the shock to staying, which has a probability ``G(m)`` in closed form. So ``d`` has the share

    integral of  f(m - a_d) / F(m - a_d) * B(m) * G(m)  dm.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.migration.data.irs_income_brackets import BINS
from pcdemand.migration.model import LINEAR, RANDOM, Preferences, describe_moves
from pcdemand.runtime.jit import jit, jit_inline

POINTS = 128  # of the best destination's utility
NARROW = 1e-3  # a spread of costs below this changes no probability by 1e-7


class Origin(NamedTuple):
    """One market. Its destinations are in the order of ``rows``."""

    rows: np.ndarray  #: positions in the table of pairs
    weights: np.ndarray  #: by bin, its share of the households
    incomes: np.ndarray  #: by bin
    rent_utilities: np.ndarray  #: by bin and destination
    random: np.ndarray  #: by random coefficient and destination, the covariate times the half-width


def split_origins(
    zones: pd.DataFrame, pairs: pd.DataFrame, incomes: pd.DataFrame, preferences: Preferences
) -> Iterator[Origin]:
    """Every origin, in the order of ``zones``."""
    terms = describe_moves(zones, pairs)
    rent = terms["rent"].to_numpy()
    random = (terms[list(RANDOM)] * preferences.sigma[list(RANDOM)]).to_numpy().T
    weights, levels = (
        incomes.pivot(index="zone", columns="bin", values=name).loc[zones.index, list(BINS)].to_numpy()
        for name in ("share", "income")
    )
    positions = pairs.groupby("origin").indices
    for zone, weight, level in zip(zones.index, weights, levels, strict=True):
        rows = np.asarray(positions[zone])
        yield Origin(rows, weight, level, -np.outer(preferences.alpha / level, rent[rows]), random[:, rows])


def explained_utilities(zones: pd.DataFrame, pairs: pd.DataFrame, preferences: Preferences) -> np.ndarray:
    """``X beta`` for each pair: its mean utility less ``xi``. The moving cost and the rent term are not in it."""
    terms = describe_moves(zones, pairs)
    return terms[list(LINEAR)].to_numpy() @ preferences.beta[list(LINEAR)].to_numpy()


@cache
def triangular_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights for the triangular distribution on [-1, 1]."""
    half, mass = np.polynomial.legendre.leggauss(count + 1)
    points = np.concatenate([half - 1, half + 1]) / 2
    roots = np.sqrt(np.tile(mass, 2) / 2 * (1 - np.abs(points)))
    basis = np.linalg.qr(roots[:, None] * np.polynomial.legendre.legvander(points, count - 1))[0]
    nodes, vectors = np.linalg.eigh(basis.T * points @ basis)
    return nodes, vectors[0] ** 2


def taste_nodes(random: np.ndarray, density: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Utilities by node and destination, and the nodes' weights.

    A coefficient gets ``density`` nodes for each unit of utility that it can open between two options, up to ``most``.
    """
    tastes = np.zeros((1, random.shape[1]))
    weights = np.ones(1)
    for term in random:
        reach = max(term.max(), 0) - min(term.min(), 0)
        nodes, masses = triangular_nodes(min(most, 1 + int(np.ceil(density * reach))))
        tastes = (tastes[:, None] + np.outer(nodes, term)).reshape(-1, len(term))
        weights = np.outer(weights, masses).ravel()
    return tastes, weights


def choose(origin: Origin, preferences: Preferences, utilities: np.ndarray) -> np.ndarray:
    """The probability of each move, by bin and destination. ``utilities`` is by destination, or by bin as well."""
    tastes, weights = taste_nodes(origin.random, density=10, most=48)
    net = utilities + origin.rent_utilities - np.asarray(preferences.costs)[:, None]
    return _integrate(np.ascontiguousarray(net), np.array(preferences.spreads, dtype=float), tastes, weights)


@jit_inline
def shock_cdf(x: float) -> float:
    tail = 0.5 * max(1.0 - abs(x), 0.0) ** 2
    return tail if x < 0 else 1.0 - tail


@jit_inline
def _fourth_powers(x: float) -> float:
    return max(x + 1.0, 0.0) ** 4 - 2.0 * max(x, 0.0) ** 4 + max(x - 1.0, 0.0) ** 4


@jit_inline
def leaving(x: float, spread: float) -> float:
    """``P(spread * v + shock < x)`` for two triangular variables."""
    if spread < NARROW:
        return shock_cdf(x)
    low = -abs(x)
    tail = (_fourth_powers(low + spread) - 2.0 * _fourth_powers(low) + _fourth_powers(low - spread)) / (24 * spread**2)
    return tail if x < 0 else 1.0 - tail


@jit
def _integrate(net: np.ndarray, spreads: np.ndarray, tastes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The midpoint rule, over the utilities at which the best destination can lie and can beat staying."""
    n_bins, n_places = net.shape
    shares = np.zeros((n_bins, n_places))
    means = np.empty(n_places)
    mass = np.empty(POINTS)
    for b in range(n_bins):
        for node in range(len(weights)):
            best = -np.inf
            for d in range(n_places):
                means[d] = net[b, d] + tastes[node, d]
                best = max(best, means[d])
            low = max(best - 1.0, -1.0 - spreads[b])
            step = (best + 1.0 - low) / POINTS
            if not step > 0:
                continue
            for k in range(POINTS):
                mass[k] = weights[node] * step * leaving(low + (k + 0.5) * step, spreads[b])
            for d in range(n_places):
                for k in range(_reached(means[d], low, step)):
                    mass[k] *= shock_cdf(low + (k + 0.5) * step - means[d])
            for d in range(n_places):
                total = 0.0
                for k in range(_reached(means[d], low, step)):
                    shock = low + (k + 0.5) * step - means[d]
                    total += mass[k] * (1.0 - abs(shock)) / shock_cdf(shock)
                shares[b, d] += total
    return shares


@jit_inline
def _reached(mean: float, low: float, step: float) -> int:
    """How many of the points lie below an option's highest utility."""
    return int(min(max((mean + 1.0 - low) / step + 0.5, 0.0), POINTS))
