"""Many markets under a triangular shock, with the constant's triangular taste integrated exactly."""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.exact.all_markets import is_moderate
from pcdemand.engines.pure.sensitivity import entrants
from pcdemand.engines.pure.sensitivity.consumers import ABSENT, draw_consumers, random_utilities
from pcdemand.engines.pure.sensitivity.margins import respond
from pcdemand.engines.pure.sensitivity.packing import (
    ChoiceSet,
    Sensitivity,
    Task,
    gather_options,
    write_micro,
    write_options,
)
from pcdemand.engines.pure.sensitivity.triangular_demand import (
    CELLS,
    Demand,
    Market,
    cell_middle,
    fill_best_utility,
    fill_products,
    invert,
    make_demand,
    outside_option,
)
from pcdemand.engines.pure.utilities import loading
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit

WIDEST = 100.0  # half-width of the constant's taste; the table of entrants grows with it


class Structure(NamedTuple):
    """What these kernels need beyond a ``Task``."""

    constant: int  #: its place among the random terms, or ``ABSENT``
    sizes: Floats  #: by row, how many like products it stands for


@jit
def _set_up(
    task: Task, structure: Structure, m: int, options: ChoiceSet
) -> tuple[Market, Floats, entrants.TasteSlopes]:
    """Market ``m``, its consumers' tastes apart from the constant's random part, and the tastes' derivatives."""
    draws = task.draws
    constant = structure.constant
    count = (draws.offsets[m + 1] - draws.offsets[m]) * draws.copies[m]
    weights, tastes, mean_slopes = draw_consumers(draws, task.agents, task.theta, task.free, m, task.seeds[m], count)
    spreads = np.zeros(count)
    spread_slopes = np.zeros_like(mean_slopes)
    if constant != ABSENT:
        for i in range(count):
            agent = draws.rows[draws.offsets[m] + i // draws.copies[m]]
            spreads[i] = loading(task.agents, task.theta, 0, agent, constant, constant)
            for p in range(len(spread_slopes)):
                if task.free.node[p] == constant:
                    column = task.free.demographic[p]
                    spread_slopes[p, i] = 1.0 if column == ABSENT else task.agents.demographics[agent, column]
    sizes = np.ones(len(options.rows))
    for j in range(1, len(sizes)):
        sizes[j] = structure.sizes[options.rows[j]]
    market = Market(random_utilities(options.terms, tastes), weights, spreads, sizes)
    return market, tastes, entrants.TasteSlopes(mean_slopes, spread_slopes)


@jit
def _slopes_by_cell(market: Market, demand: Demand, slopes: entrants.TasteSlopes) -> Floats:
    """The derivatives of the tastes of the consumers at each cell's margin, (parameters, cells)."""
    by_cell = np.empty((len(slopes.mean), len(demand.all_below)))
    for i in range(len(market.weights)):
        for q in range(CELLS):
            draw = outside_option(cell_middle(demand.lowest[i], q), market.spreads[i])[2]
            for p in range(len(by_cell)):
                by_cell[p, i * CELLS + q] = slopes.mean[p, i] + draw * slopes.spread[p, i]
    return by_cell


@jit
def invert_markets(task: Task, structure: Structure, markets: Integers, out: Sensitivity) -> None:
    """Invert some markets, bound their censored rows, and differentiate both."""
    term_of = task.free.term
    for m in markets:
        options = gather_options(task, m, out.delta, False)
        market, tastes, slopes = _set_up(task, structure, m, options)
        if not (is_moderate(tastes) and np.abs(market.spreads).max() < WIDEST):
            continue
        delta = options.delta
        demand = make_demand(len(delta), len(market.weights))
        solved = invert(market, options.shares, delta, demand)
        if not solved:  # a start can be worse than none
            delta[0] = np.nan
            solved = invert(market, options.shares, delta, demand)
        if not solved:
            continue
        out.solved[m] = True

        responses = respond(demand.margins, options.terms, _slopes_by_cell(market, demand, slopes), term_of, 0)
        write_options(options, responses, out)
        write_micro(task, task.micro, m, options, demand.chances, demand.margins, responses, CELLS, out)

        if not task.limits[task.offsets[m] : task.offsets[m + 1]].any():
            continue
        for_zeros = entrants.tabulate(market, delta, demand, responses, slopes, -1)
        n_sold = 0
        bound = np.nan
        for row in range(task.offsets[m], task.offsets[m + 1]):
            n_sold += task.shares[row] > 0.0
            if task.limits[row] > 0.0:
                table = for_zeros
                if task.shares[row] > 0.0:
                    table = entrants.tabulate(market, delta, demand, responses, slopes, n_sold)
                elif np.isfinite(out.delta[row]):
                    bound = out.delta[row]
                entrants.admit(table, task.terms[row], tastes)
                bound = entrants.find_bound(table, task.limits[row], bound)
                out.outcomes[row] = bound
                entrants.write_slopes(table, bound, task.terms[row], term_of, out.slopes[row])


@jit
def market_shares(task: Task, structure: Structure, markets: Integers, delta: Floats, shares: Floats) -> None:
    """Write the shares that ``delta`` gives in some markets."""
    for m in markets:
        options = gather_options(task, m, delta, True)
        market = _set_up(task, structure, m, options)[0]
        demand = make_demand(len(options.rows), len(market.weights))
        fill_best_utility(market, options.delta, demand)
        fill_products(market, options.delta, demand, False)
        for j in range(1, len(options.rows)):
            shares[options.rows[j]] = demand.chances[j].sum()
