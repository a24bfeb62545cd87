"""Demand under an independent shock, integrated on a grid, and its inverse.

A consumer with utilities ``u`` before the shock chooses option ``j`` with probability

    p_j = integral of f(v - u_j) prod_{k != j} F(v - u_k) dv,

where ``v`` is the best utility with the shock. The grid for ``v`` is laid around the consumer's highest ``u``. The
option's own shock is integrated exactly over each cell, against the others' product at the cell's middle. No shock is
drawn, so a share of one in a billion is inverted as well as any other.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.sensitivity.margins import Margins, propagate, switching_rates
from pcdemand.engines.pure.shocks import cdf_and_pdf, invert_one_option, newton_step
from pcdemand.engines.pure.tiles import add_up, position_of_largest
from pcdemand.model.distributions import DISTRIBUTION_CODES, DISTRIBUTIONS
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit
from pcdemand.runtime.simd import WIDTH, load, multiply_add, splat, store, total, where

TOLERANCE = 1e-5  # on the last Newton step, which is also taken
MAX_ITERATIONS = 200
FAR = 4.0  # a share off by this factor is first solved for alone
NEGLIGIBLE = 1e-150  # smaller chances are dropped, since denormal numbers are slow
UNBOUNDED_RANGE = (1e-12, 1 - 1e-6)  # the quantiles of the shock between which the grid lies


class Grid(NamedTuple):
    """Cells of the best utility, relative to a consumer's highest utility before the shock. The last is open above."""

    shock: int  #: the code of its distribution
    lower: Floats
    middle: Floats


class GridDemand(NamedTuple):
    """A market's demand at some ``delta``. A cell ``n`` is one consumer's cell of the grid."""

    chances: Floats  #: (options, consumers): weight times choice probability
    slopes: Floats  #: by option, of its share in its own ``delta``
    margins: Margins
    highest: Floats  #: by consumer, of its utilities before the shock
    all_below: Floats  #: by cell, the chance that every option is below the cell's middle
    below: Floats  #: (options, cells): the same for one option


def make_grid(shock: str, n_cells: int) -> Grid:
    """A bounded shock's cells are narrowest at the ends. Thin shares are decided at the lower one."""
    distribution = DISTRIBUTIONS[shock]
    if distribution.bounded:
        points = -distribution.half_width * np.cos(np.linspace(0, np.pi, 2 * n_cells - 1))
    else:
        lowest, highest = distribution.quantile(np.array(UNBOUNDED_RANGE))
        points = np.linspace(lowest, highest, 2 * n_cells - 1)
    middle = np.append(points[1::2], 100 * points[-1])
    return Grid(DISTRIBUTION_CODES[shock], points[::2].copy(), middle)


@jit
def make_demand(n_options: int, n_consumers: int, n_cells: int) -> GridDemand:
    """Room for ``fill_demand``."""
    shape = n_options, n_consumers * n_cells
    return GridDemand(
        chances=np.empty((n_options, n_consumers)),
        slopes=np.empty(n_options),
        margins=Margins(np.empty(shape), np.empty(shape)),
        highest=np.empty(n_consumers),
        all_below=np.empty(n_consumers * n_cells),
        below=np.empty(shape),
    )


@jit
def fill_demand(grid: Grid, utilities: Floats, weights: Floats, delta: Floats, demand: GridDemand) -> None:
    """``utilities`` are (options, consumers), without ``delta`` or the shock."""
    n_options, n_consumers = utilities.shape
    n_cells = len(grid.lower)
    stride = n_consumers * n_cells
    gains, hazards = demand.margins
    above = np.zeros(n_cells + 1)  # the chance that an option is above each cell's lower edge
    density = np.zeros(n_cells + 1)
    slopes = np.empty(n_options)
    demand.slopes[:] = 0.0
    for i in range(n_consumers):
        highest = -np.inf
        for j in range(n_options):
            highest = max(highest, utilities[j, i] + delta[j])
        demand.highest[i] = highest

        for q in range(0, n_cells, WIDTH):
            product = splat(1.0)
            for j in range(n_options):
                lag = highest - utilities[j, i] - delta[j]
                chance, slope = cdf_and_pdf(grid.shock, load(grid.middle, q) + splat(lag))
                store(demand.below, j * stride + i * n_cells + q, chance)
                store(hazards, j * stride + i * n_cells + q, slope / chance)
                product = product * chance
                product = where(product < splat(NEGLIGIBLE), splat(0.0), product)
            store(demand.all_below, i * n_cells + q, product)

        mass = 0.0
        for j in range(n_options):
            lag = highest - utilities[j, i] - delta[j]
            for q in range(0, n_cells, WIDTH):
                chance, slope = cdf_and_pdf(grid.shock, splat(-lag) - load(grid.lower, q))
                store(above, q, chance)
                store(density, q, slope)
            chances = splat(0.0)
            rates = splat(0.0)
            for q in range(0, n_cells, WIDTH):
                at = j * stride + i * n_cells + q
                others = splat(weights[i]) * load(demand.all_below, i * n_cells + q) / load(demand.below, at)
                gain = others * (load(above, q) - load(above, q + 1))
                store(gains, at, gain)
                chances = chances + gain
                rates = multiply_add(others, load(density, q) - load(density, q + 1), rates)
            demand.chances[j, i] = total(chances)
            slopes[j] = total(rates)
            mass += demand.chances[j, i]

        # The grid's error is nearly the same for every option, so most of it goes when the chances are made to add up.
        for j in range(n_options):
            demand.chances[j, i] *= weights[i] / mass
            demand.slopes[j] += slopes[j] * weights[i] / mass


@jit
def solve_one(
    grid: Grid, demand: GridDemand, weights: Floats, utilities: Floats, option: int, share: float, start: float
) -> float:
    """The ``delta`` at which a product with these ``utilities`` would take ``share``, if the others kept theirs.

    ``option`` is its place among the market's options, or -1 if it is not one of them.
    """
    n_cells = len(grid.lower)
    gaps = np.empty(len(demand.all_below))
    masses = np.empty(len(demand.all_below))
    for i in range(len(weights)):
        previous = 0.0
        for q in range(n_cells):
            n = i * n_cells + q
            others = demand.all_below[n] if option < 0 else demand.all_below[n] / demand.below[option, n]
            masses[n] = weights[i] * (others - previous)
            gaps[n] = demand.highest[i] + grid.lower[q] - utilities[i]
            previous = others
    return invert_one_option(grid.shock, gaps, masses, share, start)


@jit
def gains_at(grid: Grid, demand: GridDemand, weights: Floats, utilities: Floats, option: int, delta: float) -> Floats:
    """The row of ``Margins.gains`` that a product would have at this ``delta``. ``option`` is as in ``solve_one``."""
    n_cells = len(grid.lower)
    gains = np.empty(len(demand.all_below))
    above = np.zeros(n_cells + 1)
    for i in range(len(weights)):
        lag = demand.highest[i] - utilities[i] - delta
        for q in range(0, n_cells, WIDTH):
            store(above, q, cdf_and_pdf(grid.shock, splat(-lag) - load(grid.lower, q))[0])
        for q in range(n_cells):
            n = i * n_cells + q
            others = demand.all_below[n] if option < 0 else demand.all_below[n] / demand.below[option, n]
            gains[n] = weights[i] * others * (above[q] - above[q + 1])
    return gains


@jit
def invert_on_grid(
    grid: Grid, utilities: Floats, weights: Floats, shares: Floats, delta: Floats, demand: GridDemand
) -> bool:
    """Invert positive ``shares`` into ``delta`` by Newton's method, and leave their ``demand``. Returns success.

    ``delta`` is the start, unless it has a NaN. The largest option is held still. Each of the others takes the step
    that would match its share alone, and a part of what its rivals' steps add. That part shrinks whenever the shares'
    error grows, and own steps alone always converge, since the options are substitutes.
    """
    n_options = len(shares)
    reference = position_of_largest(shares)
    if not np.isfinite(add_up(delta)):
        delta[:] = -1e6
        delta[reference] = 0.0
    alone = np.zeros(n_options)
    steps = np.empty((n_options, 1))
    radius = 1.0
    last_error = np.inf
    for iteration in range(MAX_ITERATIONS):
        fill_demand(grid, utilities, weights, delta, demand)
        error = 0.0
        for j in range(n_options):
            found = add_up(demand.chances[j])
            error += abs(found - shares[j])
            if j != reference:
                alone[j] = newton_step(found, demand.slopes[j], shares[j])
                if not (shares[j] / FAR < found < shares[j] * FAR and abs(alone[j]) < 0.3):
                    alone[j] = solve_one(grid, demand, weights, utilities[j], j, shares[j], np.nan) - delta[j]
            steps[j, 0] = alone[j]
        if not np.isfinite(error):
            return False
        propagate(switching_rates(demand.margins), reference, steps)

        size = 0.0
        echo = 0.0
        for j in range(n_options):
            size = max(size, abs(steps[j, 0]))
            echo = max(echo, abs(steps[j, 0] - alone[j]))
        radius = min(2.0 * radius, 1.0) if error < last_error else min(radius, echo) / 4.0
        last_error = error
        part = radius / echo if echo > radius else 1.0
        damping = 1.0 if iteration < 20 else 0.5  # breaks a cycle around a kink
        for j in range(n_options):
            delta[j] += damping * (alone[j] + part * (steps[j, 0] - alone[j]))
        if size < TOLERANCE:
            return True
    return last_error < 1e-6
