"""Expanding demand around reference shares: invert them, then trace each option's share as its own utility rises."""

import math

import numpy as np

from pcdemand.engines.pure.counts.packing import Counts, Expansion
from pcdemand.engines.pure.exact.all_markets import is_moderate
from pcdemand.engines.pure.exact.network import allocate
from pcdemand.engines.pure.exact.one_market import solve_market
from pcdemand.engines.pure.sensitivity.consumers import draw_consumers, random_utilities
from pcdemand.engines.pure.sensitivity.counted_markets import best_two, logit_margins, tile
from pcdemand.engines.pure.sensitivity.margins import switching_rates
from pcdemand.engines.pure.sensitivity.packing import Task, gather_options
from pcdemand.engines.pure.sensitivity.shock_grid import Grid, GridDemand, invert_on_grid, make_demand
from pcdemand.engines.pure.shocks import cdf_and_pdf
from pcdemand.engines.pure.tiles import padded
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, load, multiply_add, splat, store, total

MOST_LOGIT_STEP = 100.0


@jit_inline
def _log_odds_step(share: float, buyers: float) -> float:
    """The spacing of the three points that fix a curve. They span the shares that the count leaves plausible."""
    expected = share * buyers
    return min(max(0.25, 0.4 / math.sqrt(1.0 + expected), 0.5 * math.log(2.0 / expected)), 2.5)


@jit_inline
def _fit_curve(step: float, first_rise: float, second_rise: float, local_width: float) -> tuple[float, float]:
    """The width and bend at which two equal steps in the lead raise the log odds by these amounts."""
    if not (0.0 < first_rise < np.inf and 0.0 < second_rise < np.inf):
        return local_width, 0.0
    bend = 2.0 * math.log(first_rise / second_rise) / (first_rise + second_rise)
    bend = min(max(bend, -1.0), 1.0)
    if abs(bend) < 1e-6:
        return step / first_rise, 0.0
    return step * bend / math.expm1(bend * first_rise), bend


@jit_no_alloc
def _write_rivals(rates: Floats, j: int, share: float, rivals: Floats) -> float:
    """Write option ``j``'s row of ``rivals``, and return the lead that raises its log odds by one, to first order."""
    n = len(rates)
    slope = 0.0
    for k in range(n):
        slope += rates[j, k]
    for k in range(n):
        rivals[j * n + k] = rates[j, k] / slope if slope > 0.0 else (k != j) / (n - 1)
    return share * (1.0 - share) / slope if slope > 0.0 else 0.01


@jit_no_alloc
def expand_plain_logit(counts: Counts, out: Expansion) -> None:
    for m in range(len(counts.buyers)):
        first = counts.offsets[m]
        n = counts.offsets[m + 1] - first
        for j in range(n):
            out.delta[first + j] = math.log(out.shares[first + j] / out.shares[first])
            scale = 1.0 / (1.0 - out.shares[first + j])
            for k in range(n):
                out.rivals[counts.pair_offsets[m] + j * n + k] = 0.0 if k == j else out.shares[first + k] * scale
        out.solved[m] = True


@jit_no_alloc
def _logit_log_odds(weights: Floats, chances: Floats, rise: float) -> float:
    """Of an option's share, if its utility rose. ``chances`` are by consumer."""
    factor = splat(math.exp(rise))
    share = splat(0.0)
    rest = splat(0.0)
    for i in range(0, len(weights), WIDTH):
        own = load(chances, i) * factor
        others = splat(1.0) - load(chances, i)
        scale = load(weights, i) / (own + others)
        share = multiply_add(own, scale, share)
        rest = multiply_add(others, scale, rest)
    return math.log(total(share) / total(rest))


@jit
def expand_logit(task: Task, counts: Counts, markets: Integers, out: Expansion) -> None:
    """Some markets under a logit shock. ``task.shares`` are the reference shares by row."""
    for m in markets:
        own = slice(counts.offsets[m], counts.offsets[m + 1])
        shares = out.shares[own]
        delta = out.delta[own]
        count = padded((task.draws.offsets[m + 1] - task.draws.offsets[m]) * task.draws.copies[m])
        weights, tastes, _ = draw_consumers(task.draws, task.agents, task.theta, task.free, m, task.seeds[m], count)
        if len(shares) == 1 or not is_moderate(tastes):
            continue
        utilities = random_utilities(gather_options(task, m, task.shares, False).terms, tastes)
        network = allocate(count, len(delta))
        for j in range(len(delta)):
            network.delta[j] = delta[j]
        warm = np.isfinite(delta.sum())
        if not solve_market(network, tile(utilities), weights, shares, warm, True)[0]:
            continue
        out.solved[m] = True
        for j in range(len(delta)):
            delta[j] = network.delta[j] - network.delta[0]

        margins = logit_margins(utilities, weights, delta, best_two(utilities, delta)[0], 1.0)[0]
        rates = switching_rates(margins)
        for j in range(len(delta)):
            width = _write_rivals(rates, j, shares[j], out.rivals[counts.pair_offsets[m] :])
            wanted = _log_odds_step(shares[j], counts.buyers[m])
            step = min(width * wanted, MOST_LOGIT_STEP)
            low = _logit_log_odds(weights, margins.hazards[j], 0.0)
            for _ in range(3):  # under a small shock the slope rests on a few consumers, and is a poor guide
                rise = _logit_log_odds(weights, margins.hazards[j], 2.0 * step) - low
                step = min(step * min(max(2.0 * wanted / rise, 0.3), 3.0), MOST_LOGIT_STEP)
            middle = _logit_log_odds(weights, margins.hazards[j], step)
            high = _logit_log_odds(weights, margins.hazards[j], 2.0 * step)
            out.widths[own][j], out.bends[own][j] = _fit_curve(step, middle - low, high - middle, width)


@jit_no_alloc
def _fill_best_rival(
    grid: Grid,
    demand: GridDemand,
    weights: Floats,
    utilities: Floats,
    j: int,
    room: Floats,
    gaps: Floats,
    masses: Floats,
) -> None:
    """By cell, how far option ``j`` trails its best rival before its ``delta`` and shock, and the cell's mass."""
    n_cells = len(grid.lower)
    room[0] = 0.0
    for i in range(len(weights)):
        for q in range(0, n_cells, WIDTH):
            at = i * n_cells + q
            store(room, q + 1, load(demand.all_below, at) / load(demand.below, j * len(gaps) + at))
            store(gaps, at, load(grid.lower, q) + splat(demand.highest[i] - utilities[j, i]))
        for q in range(0, n_cells, WIDTH):
            store(masses, i * n_cells + q, splat(weights[i]) * (load(room, q + 1) - load(room, q)))


@jit_no_alloc
def _grid_log_odds(shock: int, gaps: Floats, masses: Floats, delta: float) -> float:
    share = splat(0.0)
    rest = splat(0.0)
    for n in range(0, len(gaps), WIDTH):
        chance = cdf_and_pdf(shock, splat(delta) - load(gaps, n))[0]
        share = multiply_add(load(masses, n), chance, share)
        rest = multiply_add(load(masses, n), splat(1.0) - chance, rest)
    return math.log(total(share) / total(rest))


@jit
def expand_on_grid(task: Task, grid: Grid, counts: Counts, markets: Integers, out: Expansion) -> None:
    """Some markets under a shock that is integrated on a grid. The curves go upwards, where the grid holds."""
    n_cells = len(grid.lower)
    room = np.empty(n_cells + 1)
    for m in markets:
        own = slice(counts.offsets[m], counts.offsets[m + 1])
        shares = out.shares[own]
        delta = out.delta[own]
        count = (task.draws.offsets[m + 1] - task.draws.offsets[m]) * task.draws.copies[m]
        weights, tastes, _ = draw_consumers(task.draws, task.agents, task.theta, task.free, m, task.seeds[m], count)
        if len(shares) == 1 or not is_moderate(tastes):
            continue
        utilities = random_utilities(gather_options(task, m, task.shares, False).terms, tastes)
        demand = make_demand(len(shares), count, n_cells)
        solved = invert_on_grid(grid, utilities, weights, shares, delta, demand)
        if not solved:  # a start can be worse than none
            delta[0] = np.nan
            solved = invert_on_grid(grid, utilities, weights, shares, delta, demand)
        if not solved:
            continue
        out.solved[m] = True

        rates = switching_rates(demand.margins)
        gaps = np.empty(count * n_cells)
        masses = np.empty(count * n_cells)
        for j in range(len(delta)):
            width = _write_rivals(rates, j, shares[j], out.rivals[counts.pair_offsets[m] :])
            step = width * _log_odds_step(shares[j], counts.buyers[m])
            _fill_best_rival(grid, demand, weights, utilities, j, room, gaps, masses)
            low = _grid_log_odds(grid.shock, gaps, masses, delta[j])
            middle = _grid_log_odds(grid.shock, gaps, masses, delta[j] + step)
            high = _grid_log_odds(grid.shock, gaps, masses, delta[j] + 2.0 * step)
            out.widths[own][j], out.bends[own][j] = _fit_curve(step, middle - low, high - middle, width)
        for j in range(len(delta) - 1, -1, -1):
            delta[j] -= delta[0]
