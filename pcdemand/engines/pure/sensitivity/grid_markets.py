"""Many markets under a shock that is integrated on a grid."""

import numpy as np

from pcdemand.engines.pure.exact.all_markets import is_moderate
from pcdemand.engines.pure.sensitivity.consumers import draw_consumers, random_utilities
from pcdemand.engines.pure.sensitivity.margins import bound_slopes, respond
from pcdemand.engines.pure.sensitivity.packing import Sensitivity, Task, gather_options, write_micro, write_options
from pcdemand.engines.pure.sensitivity.shock_grid import (
    Grid,
    fill_demand,
    gains_at,
    invert_on_grid,
    make_demand,
    solve_one,
)
from pcdemand.engines.pure.tiles import add_up, position_of_largest
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit


@jit
def invert_markets(task: Task, grid: Grid, markets: Integers, out: Sensitivity) -> None:
    """Invert some markets, bound their censored rows, and differentiate both."""
    n_cells = len(grid.lower)
    term_of = task.free.term
    for m in markets:
        count = (task.draws.offsets[m + 1] - task.draws.offsets[m]) * task.draws.copies[m]
        weights, tastes, slopes = draw_consumers(
            task.draws, task.agents, task.theta, task.free, m, task.seeds[m], count
        )
        if not is_moderate(tastes):
            continue
        options = gather_options(task, m, out.delta, False)
        utilities = random_utilities(options.terms, tastes)
        demand = make_demand(len(utilities), count, n_cells)
        solved = invert_on_grid(grid, utilities, weights, options.shares, options.delta, demand)
        if not solved:  # a start can be worse than none
            options.delta[0] = np.nan
            solved = invert_on_grid(grid, utilities, weights, options.shares, options.delta, demand)
        if not solved:
            continue
        out.solved[m] = True

        cell_slopes = np.empty((len(slopes), count * n_cells))
        for p in range(len(slopes)):
            for i in range(count):
                cell_slopes[p, i * n_cells : (i + 1) * n_cells] = slopes[p, i]
        responses = respond(demand.margins, options.terms, cell_slopes, term_of, position_of_largest(options.shares))
        write_options(options, responses, out)
        write_micro(task, task.micro, m, options, demand.chances, demand.margins, responses, n_cells, out)

        n_sold = 0
        bound = np.nan
        for row in range(task.offsets[m], task.offsets[m + 1]):
            n_sold += task.shares[row] > 0.0
            if task.limits[row] > 0.0:
                option = n_sold if task.shares[row] > 0.0 else -1
                own = random_utilities(task.terms[row : row + 1], tastes)[0]
                bound = solve_one(grid, demand, weights, own, option, task.limits[row], bound)
                out.outcomes[row] = bound - options.delta[0]
                if len(term_of):
                    gains = gains_at(grid, demand, weights, own, option, bound)
                    bound_slopes(demand.margins, responses, gains, task.terms[row], term_of, option, out.slopes[row])


@jit
def market_shares(task: Task, grid: Grid, markets: Integers, delta: Floats, shares: Floats) -> None:
    """Write the shares that ``delta`` gives in some markets."""
    for m in markets:
        count = (task.draws.offsets[m + 1] - task.draws.offsets[m]) * task.draws.copies[m]
        weights, tastes, _ = draw_consumers(task.draws, task.agents, task.theta, task.free, m, task.seeds[m], count)
        options = gather_options(task, m, delta, True)
        demand = make_demand(len(options.rows), count, len(grid.lower))
        fill_demand(grid, random_utilities(options.terms, tastes), weights, options.delta, demand)
        for j in range(1, len(options.rows)):
            shares[options.rows[j]] = add_up(demand.chances[j])
