"""Bertrand prices in one market, for any engine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdemand.analysis.bertrand import solve
from pcdemand.runtime.arrays import Flags, Floats

MEMORY = 6
THIN = 1e-3  # a simulated derivative is noisy below this share, so a product's condition counts only in proportion
#: What the search aims at and what it accepts, as a part of the mean price, for exact and for simulated derivatives.
TOLERANCES = {True: (1e-13, 1e-9), False: (1e-5, 2e-3)}


class DemandAtPrices(NamedTuple):
    shares: Floats
    derivatives: Floats
    floors: Floats  #: the prices at which each product would just break even


class EquilibriumPrices(NamedTuple):
    prices: Floats
    residual: float  #: the most that a first-order condition would still move a price, as a part of the mean price
    converged: bool


def find_prices(
    evaluate: Callable[[Floats], DemandAtPrices], prices: Floats, free: Flags, weights: Floats, smooth: bool
) -> EquilibriumPrices:
    """Anderson's acceleration of the markup equation, restarted with shorter steps whenever it strays.

    ``weights[j, k]`` is what j's price-setter gains from a unit of k's price, relative to a unit of j's.
    """
    aim, accepted = TOLERANCES[smooth]
    scale = np.abs(prices).mean()
    best = (np.inf, prices, 0 * prices, 0 * prices)
    length = 1.0 if smooth else 0.5
    stalled = 0
    history: list[tuple[Floats, Floats]] = []
    retiring = np.zeros(len(prices), bool)
    for _ in range(400):
        state = evaluate(prices)
        step = _step(state, prices, free, weights)
        # One whose owner was raising its price when it stopped selling is better unsold.
        retiring = np.where(state.shares > 0, step > 0, retiring)
        step = np.where(retiring & (state.shares == 0), 0.0, step)
        errors = np.abs(step) * (1 if smooth else np.where(state.shares > 0, np.minimum(state.shares / THIN, 1), 1))
        size = float(np.linalg.norm(errors))
        best, stalled = ((size, prices, step, errors), 0) if size < best[0] else (best, stalled + 1)
        done = best[3].max() <= (accepted if stalled >= 8 else aim) * scale
        if done or length < 1e-3 or not np.isfinite(best[0]):
            break
        if not size < 10 * best[0] or (stalled and stalled % 12 == 0):
            _, prices, step, _ = best
            history = []
            length = length / 2
        history = [*history[-MEMORY:], (prices + length * step, step)]
        moves, turns = (np.diff(column, axis=0) for column in zip(*history, strict=True))
        ridge = (1e-10 if smooth else 1e-3) * np.diag((turns**2).sum(axis=1) + 1e-300)
        target = history[-1][0] - solve(turns @ turns.T + ridge, turns @ step) @ moves
        reach = max(scale, np.abs(prices).mean()) / 2
        prices = prices + np.clip(target - prices, -reach, reach)
    residual = float(best[3].max() / scale) if np.isfinite(best[0]) else np.inf
    return EquilibriumPrices(best[1], residual, residual <= accepted)


def _step(state: DemandAtPrices, prices: Floats, free: Flags, weights: Floats) -> Floats:
    """To the prices that would meet the conditions if shares and derivatives stayed as they are."""
    shares, derivatives, floors = state
    margins = np.nan_to_num(prices - floors)
    matrix = np.where(weights != 0, weights * derivatives.T, 0)
    selling = free & (shares > 0) & (np.diag(matrix) != 0)
    # A product that sells nothing has its price cut, until it sells or reaches cost.
    step = np.where(free, -0.3 * margins, 0.0)
    conditions = shares + matrix @ margins
    step[selling] = -solve(matrix[np.ix_(selling, selling)], conditions[selling])
    return step if np.isfinite(shares).all() else step * np.nan
