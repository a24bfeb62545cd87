"""Demand under a triangular shock, with a triangular taste for the constant integrated exactly.

That taste, of half-width ``s``, adds the same to every product, so it acts as a second shock to the outside option.
The outside option's utility then has a distribution function ``G`` in closed form. With ``F`` the shock's, the best
utility of all has ``C(v) = G(v) prod_j F(v - u_j)``, and product ``j`` is chosen with probability

    p_j = integral of f(v - u_j) C(v) / F(v - u_j) dv.

As in ``shock_grid.py``, the product's own shock is integrated exactly over each cell, against the rest at the cell's
middle. The cells are even, and start at the least utility with which a product can win. They put a thin share's
``delta`` too low by up to 0.008.

An option may be a *pool* of like products, each with its own shock. Its share is theirs together, and its
``delta`` that of each.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.sensitivity.margins import LEAK, Margins, switching_rates
from pcdemand.engines.pure.shocks import cdf_and_pdf, newton_step
from pcdemand.model.distributions import DISTRIBUTION_CODES
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, Lanes, exp, load, multiply_add, polynomial, ramp, splat, store, total, where

TRIANGULAR = DISTRIBUTION_CODES["triangular"]
STEPS = 16  # cells to a unit of utility
CELLS = 2 * STEPS  # for each consumer: the range of one shock
NARROWEST = 1e-3  # a smaller half-width changes no probability by 1e-7, and would be lost in rounding
NEGLIGIBLE = 1e-120  # smaller chances are dropped, since denormal numbers are slow
EMPTY = 1e-20  # a cell is skipped if the pools alone leave less chance than this that the best utility is so low
TOLERANCE = 3e-5  # on the last Newton step, which is also taken
MAX_ITERATIONS = 300
LONGEST_STEP = 0.25
SHORT_STEP = 0.02  # after which the rates of switching have hardly changed
TINY_STEP = 1e-3  # after which the next is likely to be the last
ATANH_SERIES = tuple(1.0 / k for k in range(15, 0, -2))  # of atanh(t) / t, in the square of t


class Market(NamedTuple):
    """The outside option comes first among the options."""

    utilities: Floats  #: (options, consumers), without ``delta``, the shock or the constant's random part
    weights: Floats  #: by consumer
    spreads: Floats  #: by consumer, the half-width of its taste for the constant
    sizes: Floats  #: by option, how many like products it stands for


class Demand(NamedTuple):
    """A market's demand at some ``delta``. A cell is one consumer's cell of the grid."""

    chances: Floats  #: (options, consumers): weight times choice probability
    slopes: Floats  #: by option, of its share in its own ``delta``
    margins: Margins
    lowest: Floats  #: by consumer, the lower edge of its first cell
    skipped: Integers  #: by consumer, its first cells that are empty, in whole lanes
    all_below: Floats  #: by cell, ``C`` at its middle


@jit_inline
def _integrals(x: float) -> tuple[float, float]:
    """The first and second integrals of ``F``."""
    low = max(x + 1.0, 0.0)
    middle = max(x, 0.0)
    high = max(x - 1.0, 0.0)
    low_cubed = low * low * low
    middle_cubed = middle * middle * middle
    high_cubed = high * high * high
    first = low_cubed - 2.0 * middle_cubed + high_cubed
    second = low * low_cubed - 2.0 * middle * middle_cubed + high * high_cubed
    return first * (1.0 / 6.0), second * (1.0 / 24.0)


@jit_inline
def outside_option(v: float, spread: float) -> tuple[float, float, float]:
    """``G(v)``, its density, and the mean draw of the taste among the consumers whose outside option is worth ``v``.

    A wider spread moves those consumers as would a rise of that much in every product's utility.
    """
    s = max(abs(spread), NARROWEST)
    inverse = 1.0 / s
    inverse_squared = inverse * inverse
    x = -abs(v)
    first_up, second_up = _integrals(x + s)
    first, second = _integrals(x)
    first_down, second_down = _integrals(x - s)
    tail = (second_up - 2.0 * second + second_down) * inverse_squared
    density = (first_up - 2.0 * first + first_down) * inverse_squared
    draw = ((first_up - first_down) * inverse_squared - 2.0 * tail * inverse) / density if density > 0.0 else 0.0
    if spread < 0:
        draw = -draw
    return (tail, density, draw) if v < 0 else (1.0 - tail, density, -draw)


@jit_inline
def cell_middle(lowest: float, q: int) -> float:
    return lowest + (q + 0.5) / STEPS


@jit_inline
def _cells_reached(utility: float, lowest: float) -> int:
    """How many cells a product with this utility can reach with its shock."""
    return int(min(max(np.ceil((utility + 1.0 - lowest) * STEPS), 0.0), CELLS))


@jit
def make_demand(n_options: int, n_consumers: int) -> Demand:
    """Room for ``fill_best_utility`` and ``fill_products``."""
    shape = n_options, n_consumers * CELLS
    return Demand(
        chances=np.empty((n_options, n_consumers)),
        slopes=np.empty(n_options),
        margins=Margins(np.empty(shape), np.empty(shape)),
        lowest=np.empty(n_consumers),
        skipped=np.empty(n_consumers, np.int64),
        all_below=np.empty(n_consumers * CELLS),
    )


@jit_inline
def _shocks(utility: float, lowest: float, q: int) -> Lanes:
    """The shocks that take a product to the middles of eight cells, from cell ``q`` on."""
    return multiply_add(ramp(), splat(1.0 / STEPS), splat(cell_middle(lowest, q) - utility))


@jit_inline
def _power(chance: Lanes, exponent: float) -> Lanes:
    """``chance ** exponent``, for a chance from ``2 ** -15`` to 1. Its logarithm is found to 1e-13."""
    doublings = splat(0.0)
    count = 8
    while count:  # bring it within a factor of the root of two from 1
        is_small = chance < splat(np.sqrt(2.0) / (1 << count))
        chance = where(is_small, chance * splat(float(1 << count)), chance)
        doublings = where(is_small, doublings + splat(float(count)), doublings)
        count >>= 1
    t = (chance - splat(1.0)) / (chance + splat(1.0))
    logarithm = (t + t) * polynomial(t * t, ATANH_SERIES) - doublings * splat(np.log(2.0))
    return exp(splat(exponent) * logarithm)


@jit_no_alloc
def _add_rival(market: Market, j: int, delta: float, demand: Demand) -> None:
    """Multiply ``all_below`` by the chance that option ``j`` is below each cell's middle."""
    size = market.sizes[j]
    for i in range(len(market.weights)):
        utility = market.utilities[j, i] + delta
        for q in range(demand.skipped[i], _cells_reached(utility, demand.lowest[i]), WIDTH):
            below = cdf_and_pdf(TRIANGULAR, _shocks(utility, demand.lowest[i], q))[0]
            product = load(demand.all_below, i * CELLS + q) * (below if size == 1.0 else _power(below, size))
            store(demand.all_below, i * CELLS + q, where(product < splat(NEGLIGIBLE), splat(0.0), product))


@jit_no_alloc
def fill_best_utility(market: Market, delta: Floats, demand: Demand) -> None:
    """Write the cells, ``C`` on them, and the outside option's margins. Its ``delta`` is taken to be zero."""
    n_options, n_consumers = market.utilities.shape
    gains, hazards = demand.margins
    lowest = demand.lowest
    all_below = demand.all_below
    for i in range(n_consumers):
        lowest[i] = -1.0 - max(abs(market.spreads[i]), NARROWEST)
    for j in range(1, n_options):
        for i in range(n_consumers):
            lowest[i] = max(lowest[i], market.utilities[j, i] + delta[j] - 1.0)

    for i in range(n_consumers):
        for q in range(CELLS):
            chance, density, _ = outside_option(cell_middle(lowest[i], q), market.spreads[i])
            all_below[i * CELLS + q] = chance
            hazards[0, i * CELLS + q] = density / chance
        demand.skipped[i] = 0
    for j in range(1, n_options):
        if market.sizes[j] > 1.0:
            _add_rival(market, j, delta[j], demand)
    for i in range(n_consumers):
        for q in range(0, CELLS, WIDTH):
            if all_below[i * CELLS + q + WIDTH - 1] < EMPTY:
                store(all_below, i * CELLS + q, splat(0.0))
                demand.skipped[i] = q + WIDTH
    for j in range(1, n_options):
        if market.sizes[j] == 1.0:
            _add_rival(market, j, delta[j], demand)
    for i in range(n_consumers):
        for n in range(i * CELLS, (i + 1) * CELLS):
            gains[0, n] = market.weights[i] * all_below[n] * hazards[0, n] / STEPS


@jit_no_alloc
def fill_products(market: Market, delta: Floats, demand: Demand, with_margins: bool) -> None:
    """After ``fill_best_utility``, write the chances and slopes, and the products' margins if they are wanted."""
    n_options, n_consumers = market.utilities.shape
    gains, hazards = demand.margins
    half_cell = splat(0.5 / STEPS)
    zero = splat(0.0)
    for i in range(n_consumers):
        demand.chances[0, i] = market.weights[i]
    for j in range(1, n_options):
        size = market.sizes[j]
        slope = zero
        for i in range(n_consumers):
            utility = market.utilities[j, i] + delta[j]
            n_reached = _cells_reached(utility, demand.lowest[i])
            first = (j * n_consumers + i) * CELLS
            if with_margins:
                for q in range(0, CELLS, WIDTH):
                    store(gains, first + q, zero)
                    store(hazards, first + q, zero)
            chance = zero
            for q in range(demand.skipped[i], n_reached, WIDTH):
                shocks = _shocks(utility, demand.lowest[i], q)
                below, density = cdf_and_pdf(TRIANGULAR, shocks)
                above_lower, lower_density = cdf_and_pdf(TRIANGULAR, half_cell - shocks)
                above_upper, upper_density = cdf_and_pdf(TRIANGULAR, zero - half_cell - shocks)
                scale = splat(size) / below
                others = splat(market.weights[i]) * load(demand.all_below, i * CELLS + q) * scale
                gain = others * (above_lower - above_upper)
                hazard = density * scale
                lost_within_pool = gain * hazard * splat(1.0 - 1.0 / size)
                slope = slope + (others * (lower_density - upper_density) - lost_within_pool)
                chance = chance + gain
                if with_margins:
                    store(gains, first + q, gain)
                    store(hazards, first + q, hazard)
            demand.chances[j, i] = total(chance)
            demand.chances[0, i] -= demand.chances[j, i]
        demand.slopes[j] = total(slope)


@jit
def _step_together(rates: Floats, total_rates: Floats) -> Floats:
    """The matrix that does what ``margins.propagate`` does, with the outside option still, for use on many steps."""
    system = np.eye(len(rates))
    for j in range(1, len(rates)):
        if total_rates[j] > NEGLIGIBLE:
            for k in range(len(rates)):
                system[j, k] -= (1.0 - LEAK) * rates[j, k] / total_rates[j]
    return np.ascontiguousarray(np.linalg.inv(system))


@jit_no_alloc
def _is_exact(demand: Demand, shares: Floats) -> bool:
    """Whether the products' shares are these, up to rounding."""
    exact = True
    for j in range(1, len(shares)):
        exact &= bool(abs(demand.chances[j].sum() - shares[j]) < 1e-12 * shares[j])
    return exact


@jit
def invert(market: Market, shares: Floats, delta: Floats, demand: Demand) -> bool:
    """Invert positive ``shares`` into ``delta`` by Newton's method, and leave their ``demand``. Returns success.

    ``delta`` is the start, unless it has a NaN. Each option's step is held within a radius, which halves when the
    step turns round.
    """
    n_options = len(shares)
    if not np.isfinite(delta.sum()):
        for j in range(1, n_options):  # a little above where the product begins to sell
            delta[j] = -1.5 - np.max(market.utilities[j] + np.abs(market.spreads))
    delta[0] = 0.0
    alone = np.zeros(n_options)
    last_steps = np.zeros(n_options)
    radii = np.full(n_options, LONGEST_STEP)
    longest = np.inf
    for iteration in range(MAX_ITERATIONS):
        renews_rates = longest > SHORT_STEP or iteration % 8 == 0
        with_margins = renews_rates or longest < TINY_STEP
        fill_best_utility(market, delta, demand)
        fill_products(market, delta, demand, with_margins)
        if iteration == 0 and _is_exact(demand, shares):
            return True
        if renews_rates:
            rates = switching_rates(demand.margins)
            if not np.isfinite(rates.sum()):
                return False
            total_rates = rates.sum(axis=1)
            together = _step_together(rates, total_rates)
        for j in range(1, n_options):
            found = demand.chances[j].sum()
            slope = max(demand.slopes[j], 0.9 * total_rates[j])
            step = newton_step(found, slope, shares[j]) if found > 0.0 and slope > 0.0 else np.inf
            alone[j] = min(max(step, -LONGEST_STEP), LONGEST_STEP)
        steps = together @ alone

        longest = 0.0
        for j in range(1, n_options):
            step = steps[j]
            if not np.isfinite(step):
                return False
            longest = max(longest, abs(step))
            if step * last_steps[j] < 0.0:
                radii[j] /= 2.0
            elif abs(step) > radii[j]:
                radii[j] = min(1.3 * radii[j], LONGEST_STEP)
            last_steps[j] = min(max(step, -radii[j]), radii[j])
            delta[j] += last_steps[j]
        if longest < TOLERANCE and with_margins:
            return True
    return False
