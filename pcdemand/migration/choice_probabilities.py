"""An origin's choices by quadrature, with no simulated households.

A type is an income bin and a node of each random coefficient. Within a type, the best destination's utility ``m`` has
the distribution function ``B(m) = prod_d F(m - a_d)``, with ``F`` the shock's. The household moves if ``m`` beats its
moving cost and the shock to staying, which has a probability ``G(m)`` in closed form. So ``d`` has the share

    integral of  f(m - a_d) / F(m - a_d) * B(m) * G(m)  dm.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.migration.data.irs_income_brackets import BINS
from pcdemand.migration.model import LINEAR, RANDOM, Preferences, move_covariates
from pcdemand.model.distributions.triangular import scalar_cdf
from pcdemand.model.quadrature import gauss
from pcdemand.runtime.jit import jit, jit_inline

POINTS = 128  # of the best destination's utility
NARROW = 1e-3  # a spread of costs below this changes no probability by 1e-7


class Origin(NamedTuple):
    """One market's data. Its destinations are in the order of ``rows``."""

    rows: np.ndarray  #: positions in the table of pairs
    weights: np.ndarray  #: by bin, its share of the households
    incomes: np.ndarray  #: by bin
    log_rents: np.ndarray  #: by destination, relative to the origin's
    random: np.ndarray  #: by covariate in ``RANDOM`` and destination


def split_origins(zones: pd.DataFrame, pairs: pd.DataFrame, incomes: pd.DataFrame) -> list[Origin]:
    """Every origin, in the order of ``zones``."""

    def by_zone_and_bin(column: str) -> np.ndarray:
        return incomes.pivot(index="zone", columns="bin", values=column).loc[zones.index, list(BINS)].to_numpy()

    covariates = move_covariates(zones, pairs)
    log_rents = covariates["rent"].to_numpy()
    random = covariates[list(RANDOM)].to_numpy().T
    positions = pairs.groupby("origin").indices
    origins = []
    for zone, weights, levels in zip(zones.index, by_zone_and_bin("share"), by_zone_and_bin("income"), strict=True):
        rows = np.asarray(positions[zone])
        origins.append(
            Origin(rows=rows, weights=weights, incomes=levels, log_rents=log_rents[rows], random=random[:, rows])
        )
    return origins


def explained_utilities(zones: pd.DataFrame, pairs: pd.DataFrame, preferences: Preferences) -> np.ndarray:
    """``X beta`` for each pair: its mean utility less ``xi``. The moving cost and the rent term are not in it."""
    covariates = move_covariates(zones, pairs)
    return covariates[list(LINEAR)].to_numpy() @ preferences.beta[list(LINEAR)].to_numpy()


def rent_utilities(origin: Origin, preferences: Preferences) -> np.ndarray:
    """``-alpha / income * log(rent there / rent here)``, by bin and destination."""
    return -np.outer(preferences.alpha / origin.incomes, origin.log_rents)


def taste_nodes(origin: Origin, preferences: Preferences, density: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The random coefficients' part of utility, by node of a Gauss rule and destination; and the nodes' weights.

    A coefficient gets ``density`` nodes for each unit of utility that it can open between two options, up to ``most``.
    """
    tastes = np.zeros((1, len(origin.rows)))
    weights = np.ones(1)
    for name, covariate in zip(RANDOM, origin.random, strict=True):
        term = covariate * preferences.sigma[name]
        width = max(term.max(), 0) - min(term.min(), 0)  # staying has a covariate of zero
        nodes, masses = gauss("triangular", min(most, 1 + int(np.ceil(density * width))))
        tastes = (tastes[:, None] + np.outer(nodes, term)).reshape(-1, len(term))
        weights = np.outer(weights, masses).ravel()
    return tastes, weights


def choose(origin: Origin, preferences: Preferences, utilities: np.ndarray) -> np.ndarray:
    """The probability of each move, by bin and destination. ``utilities`` is by destination, or by bin as well."""
    tastes, weights = taste_nodes(origin, preferences, density=10, most=48)
    net = utilities + rent_utilities(origin, preferences) - np.asarray(preferences.costs)[:, None]
    return _integrate(np.ascontiguousarray(net), np.array(preferences.spreads, dtype=float), tastes, weights)


@jit_inline
def _fourth_powers(x: float) -> float:
    """24 times the second integral of ``F``."""
    return max(x + 1.0, 0.0) ** 4 - 2.0 * max(x, 0.0) ** 4 + max(x - 1.0, 0.0) ** 4


@jit_inline
def move_probability(x: float, spread: float) -> float:
    """``G(x) = P(spread * v + shock < x)`` for two triangular variables: a second difference of ``F``'s integral."""
    if spread < NARROW:
        return scalar_cdf(x)
    low = -abs(x)
    tail = (_fourth_powers(low + spread) - 2.0 * _fourth_powers(low) + _fourth_powers(low - spread)) / (24 * spread**2)
    return tail if x < 0 else 1.0 - tail


@jit
def _integrate(net: np.ndarray, spreads: np.ndarray, tastes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The midpoint rule, over the utilities at which the best destination can lie and can beat staying."""
    n_bins, n_destinations = net.shape
    shares = np.zeros((n_bins, n_destinations))
    means = np.empty(n_destinations)
    mass = np.empty(POINTS)
    for b in range(n_bins):
        for node in range(len(weights)):
            best = -np.inf
            for d in range(n_destinations):
                means[d] = net[b, d] + tastes[node, d]
                best = max(best, means[d])
            low = max(best - 1.0, -1.0 - spreads[b])
            step = (best + 1.0 - low) / POINTS
            if not step > 0:
                continue
            for k in range(POINTS):
                mass[k] = weights[node] * step * move_probability(low + (k + 0.5) * step, spreads[b])
            for d in range(n_destinations):
                for k in range(_reached(means[d], low, step)):
                    mass[k] *= scalar_cdf(low + (k + 0.5) * step - means[d])
            for d in range(n_destinations):
                total = 0.0
                for k in range(_reached(means[d], low, step)):
                    shock = low + (k + 0.5) * step - means[d]
                    total += mass[k] * (1.0 - abs(shock)) / scalar_cdf(shock)
                shares[b, d] += total
    return shares


@jit_inline
def _reached(mean: float, low: float, step: float) -> int:
    """How many of the points lie below an option's highest utility."""
    return int(min(max((mean + 1.0 - low) / step + 0.5, 0.0), POINTS))
