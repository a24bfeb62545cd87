"""Bertrand prices in one market, for any engine.

``engines/logit/equilibrium.py`` solves the same conditions for many logit markets at once, in JAX. This search also
copes with simulated derivatives, and with products that stop or start selling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdemand.analysis.bertrand import solve
from pcdemand.runtime.arrays import Flags, Floats

MEMORY = 6  # earlier steps that Anderson's acceleration combines
MOST_STEPS = 400
THIN = 1e-3  # a simulated derivative is noisy below this share, so a product's condition counts only in proportion


class Tuning(NamedTuple):
    aim: float  #: the residual that the search aims at, as a part of the mean price
    accepted: float  #: and the one that it accepts once it has stalled
    length: float  #: of the first steps, as a part of the full step
    ridge: float


EXACT = Tuning(aim=1e-13, accepted=1e-9, length=1.0, ridge=1e-10)
SIMULATED = Tuning(aim=1e-5, accepted=2e-3, length=0.5, ridge=1e-3)


class DemandAtPrices(NamedTuple):
    shares: Floats
    derivatives: Floats
    break_even: Floats  #: the prices at which each product would earn nothing


class EquilibriumPrices(NamedTuple):
    prices: Floats
    residual: float  #: the most that a first-order condition would still move a price, as a part of the mean price
    converged: bool


class Iterate(NamedTuple):
    prices: Floats
    step: Floats
    errors: Floats  #: the size of each price's step, discounted for thin shares
    norm: float  #: of the errors


def find_prices(
    evaluate: Callable[[Floats], DemandAtPrices], prices: Floats, free: Flags, weights: Floats, smooth: bool
) -> EquilibriumPrices:
    """Anderson's acceleration of the markup equation, restarted with shorter steps whenever it strays.

    ``weights[j, k]`` is what j's price-setter gains from a unit of k's price, relative to a unit of j's.
    """
    tuning = EXACT if smooth else SIMULATED
    scale = np.abs(prices).mean()
    best = Iterate(prices, np.zeros(len(prices)), np.zeros(len(prices)), np.inf)
    length = tuning.length
    stalled = 0  # steps since the best
    history: list[tuple[Floats, Floats]] = []
    retiring = np.zeros(len(prices), bool)
    for _ in range(MOST_STEPS):
        demand = evaluate(prices)
        step = _markup_step(demand, prices, free, weights)
        # A product whose owner was raising its price when it stopped selling is better unsold.
        retiring = np.where(demand.shares > 0, step > 0, retiring)
        step = np.where(retiring & (demand.shares == 0), 0.0, step)
        errors = np.abs(step)
        if not smooth:
            errors *= np.where(demand.shares > 0, np.minimum(demand.shares / THIN, 1), 1)
        current = Iterate(prices, step, errors, float(np.linalg.norm(errors)))
        if current.norm < best.norm:
            best = current
            stalled = 0
        else:
            stalled += 1
        tolerance = tuning.accepted if stalled >= 8 else tuning.aim
        if best.errors.max() <= tolerance * scale or length < 1e-3 or not np.isfinite(best.norm):
            break
        strayed = not current.norm < 10 * best.norm
        if strayed or (stalled and stalled % 12 == 0):
            current = best
            history = []
            length /= 2
        history = [*history[-MEMORY:], (current.prices + length * current.step, current.step)]
        longest_move = max(scale, np.abs(current.prices).mean()) / 2
        move = _anderson(history, tuning.ridge) - current.prices
        prices = current.prices + np.clip(move, -longest_move, longest_move)
    residual = float(best.errors.max() / scale) if np.isfinite(best.norm) else np.inf
    return EquilibriumPrices(best.prices, residual, residual <= tuning.accepted)


def _anderson(history: list[tuple[Floats, Floats]], ridge: float) -> Floats:
    """From recent pairs of next prices and the step to them, the combination whose step should be smallest."""
    price_changes, step_changes = (np.diff(column, axis=0) for column in zip(*history, strict=True))
    prices, step = history[-1]
    penalty = ridge * np.diag((step_changes**2).sum(axis=1) + 1e-300)
    return prices - solve(step_changes @ step_changes.T + penalty, step_changes @ step) @ price_changes


def _markup_step(demand: DemandAtPrices, prices: Floats, free: Flags, weights: Floats) -> Floats:
    """To the prices that would meet the conditions if shares and derivatives stayed as they are."""
    shares, derivatives, break_even = demand
    margins = np.nan_to_num(prices - break_even)
    matrix = np.where(weights != 0, weights * derivatives.T, 0)
    selling = free & (shares > 0) & (np.diag(matrix) != 0)
    # A product that sells nothing has its price cut, until it sells or reaches cost.
    step = np.where(free, -0.3 * margins, 0.0)
    conditions = shares + matrix @ margins
    step[selling] = -solve(matrix[np.ix_(selling, selling)], conditions[selling])
    return step if np.isfinite(shares).all() else step * np.nan
