"""Many markets with no shock, or with the logit shock. Both are inverted by the exact solver.

Without a shock, ``delta`` is piecewise linear in the tastes, and each piece's slope rests on a few tied consumers. So
the derivatives are taken over all consumers who are nearly tied: they are logit's, at a low temperature.
"""

import numpy as np

from pcdemand.engines.pure.exact.all_markets import is_moderate
from pcdemand.engines.pure.exact.network import allocate
from pcdemand.engines.pure.exact.one_market import solve_market
from pcdemand.engines.pure.exact.zero_bounds import bound_zero
from pcdemand.engines.pure.sensitivity.consumers import draw_consumers, random_utilities
from pcdemand.engines.pure.sensitivity.margins import Margins, bound_slopes, inner, respond
from pcdemand.engines.pure.sensitivity.packing import Sensitivity, Task, gather_options, write_micro, write_options
from pcdemand.engines.pure.tiles import aligned, padded
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit
from pcdemand.runtime.simd import WIDTH, exp, load, maximum, minimum, splat, store, where

TEMPERATURE = 0.1  # as a fraction of the mean lead of a consumer's choice over the next best


@jit
def best_two(utilities: Floats, delta: Floats) -> tuple[Floats, Floats]:
    """Each consumer's highest utility and second highest."""
    n_options, n_consumers = utilities.shape
    best = np.empty(n_consumers)
    second = np.empty(n_consumers)
    for i in range(0, n_consumers, WIDTH):
        top = splat(-np.inf)
        runner_up = splat(-np.inf)
        for j in range(n_options):
            utility = load(utilities, j * n_consumers + i) + splat(delta[j])
            runner_up = maximum(minimum(utility, top), runner_up)
            top = maximum(utility, top)
        store(best, i, top)
        store(second, i, runner_up)
    return best, second


@jit
def logit_margins(
    utilities: Floats, weights: Floats, delta: Floats, best: Floats, temperature: float
) -> tuple[Margins, Floats]:
    """The margins of logit demand, and each consumer's sum of the odds against its best option."""
    n_options, n_consumers = utilities.shape
    gains = np.empty((n_options, n_consumers))
    chances = np.empty((n_options, n_consumers))
    sums = np.empty(n_consumers)
    for i in range(0, n_consumers, WIDTH):
        mass = splat(0.0)
        for j in range(n_options):
            lead = load(utilities, j * n_consumers + i) + splat(delta[j]) - load(best, i)
            odds = exp(lead * splat(1.0 / temperature))
            store(chances, j * n_consumers + i, odds)
            mass = mass + odds
        store(sums, i, mass)
        scale = splat(1.0) / mass
        for j in range(n_options):
            chance = load(chances, j * n_consumers + i) * scale
            store(chances, j * n_consumers + i, chance)
            store(gains, j * n_consumers + i, chance * load(weights, i) * splat(1.0 / temperature))
    return Margins(gains, chances), sums


@jit
def _count_choices(utilities: Floats, weights: Floats, delta: Floats, best: Floats, tie: float) -> Floats:
    """Each consumer's weight, at the options within ``tie`` of its best: (options, consumers)."""
    n_options, n_consumers = utilities.shape
    chosen = np.empty((n_options, n_consumers))
    for j in range(n_options):
        for i in range(0, n_consumers, WIDTH):
            lag = load(best, i) - load(utilities, j * n_consumers + i) - splat(delta[j])
            store(chosen, j * n_consumers + i, where(lag <= splat(tie), load(weights, i), splat(0.0)))
    return chosen


@jit
def _marginal_gains(weights: Floats, leads: Floats, rival_chances: Floats) -> Floats:
    """The row of ``Margins.gains`` for a product with these ``leads`` over the others, in units of the temperature."""
    gains = np.empty(len(weights))
    for i in range(0, len(weights), WIDTH):
        odds = exp(minimum(load(leads, i), splat(0.0) - load(leads, i)))
        density = load(weights, i) * odds / ((splat(1.0) + odds) * (splat(1.0) + odds))
        store(gains, i, where(splat(1e-8) < load(rival_chances, i), density / load(rival_chances, i), splat(0.0)))
    return gains


@jit
def tile(utilities: Floats) -> Floats:
    """The exact solver's layout."""
    n_options, n_consumers = utilities.shape
    tiles = aligned(utilities.size).reshape(n_consumers // WIDTH, n_options, WIDTH)
    for j in range(n_options):
        for t in range(len(tiles)):
            store(tiles, (t * n_options + j) * WIDTH, load(utilities, j * n_consumers + t * WIDTH))
    return tiles


@jit
def invert_markets(task: Task, logit: bool, markets: Integers, out: Sensitivity) -> None:
    """Invert some markets, bound their censored rows, and differentiate both."""
    term_of = task.free.term
    for m in markets:
        count = padded((task.draws.offsets[m + 1] - task.draws.offsets[m]) * task.draws.copies[m])
        weights, tastes, slopes = draw_consumers(
            task.draws, task.agents, task.theta, task.free, m, task.seeds[m], count
        )
        if not is_moderate(tastes):
            continue
        options = gather_options(task, m, out.delta, False)
        delta = options.delta
        utilities = random_utilities(options.terms, tastes)
        network = allocate(count, len(delta))
        for j in range(len(delta)):
            network.delta[j] = delta[j]
        warm = np.isfinite(delta.sum())
        if not solve_market(network, tile(utilities), weights, options.shares, warm, logit)[0]:
            continue
        out.solved[m] = True
        for j in range(len(delta)):
            delta[j] = network.delta[j]

        best, second = best_two(utilities, delta)
        temperature = 1.0
        if not logit:
            # Where nothing sold there is no second best, and the spread of a product's utility stands in.
            lead = inner(weights, best) - inner(weights, second) if len(delta) > 1 else _spread(task, m, tastes)
            temperature = max(TEMPERATURE * lead, 1e-100)
        margins, odds_sums = logit_margins(utilities, weights, delta, best, temperature)
        responses = respond(margins, options.terms, slopes, term_of, int(np.argmax(options.shares)))
        write_options(options, responses, out)
        if len(out.micro_sums):
            chances = margins.gains if logit else _count_choices(utilities, weights, delta, best, 1e-8 * temperature)
            write_micro(task, task.micro, m, options, chances, margins, responses, 1, out)

        values = best.copy()  # what each consumer expects from choosing
        if logit:
            for i in range(count):
                values[i] += np.log(odds_sums[i])
        others = np.empty(count)
        rival_chances = np.empty(count)
        n_sold = 0
        for row in range(task.offsets[m], task.offsets[m + 1]):
            n_sold += task.shares[row] > 0.0
            if not task.limits[row] > 0.0:
                continue
            option = n_sold if task.shares[row] > 0.0 else -1
            own = random_utilities(task.terms[row : row + 1], tastes)
            for i in range(count):
                rival_chances[i] = 1.0
                others[i] = values[i]
            for i in range(count if option > 0 else 0):
                rival_chances[i] = 1.0 - margins.hazards[option, i]
                if logit:
                    others[i] += np.log(max(rival_chances[i], 1e-300))
                elif utilities[option, i] + delta[option] == best[i]:
                    others[i] = second[i]
            bound = bound_zero(tile(own), 0, others, weights, task.limits[row], logit)
            out.outcomes[row] = bound - delta[0]
            if len(term_of):
                for i in range(count):
                    others[i] = (bound + own[0, i] - others[i]) / temperature
                gains = _marginal_gains(weights, others, rival_chances)
                bound_slopes(margins, responses, gains, task.terms[row], term_of, option, out.slopes[row])


@jit
def _spread(task: Task, m: int, tastes: Floats) -> float:
    """A third of the range of consumers' tastes for the market's first product."""
    utilities = random_utilities(task.terms[task.offsets[m] : task.offsets[m] + 1], tastes)
    return (utilities.max() - utilities.min()) / 3.0


@jit
def market_shares(task: Task, logit: bool, markets: Integers, delta: Floats, shares: Floats) -> None:
    """Write the shares that ``delta`` gives in some markets."""
    for m in markets:
        count = padded((task.draws.offsets[m + 1] - task.draws.offsets[m]) * task.draws.copies[m])
        weights, tastes, _ = draw_consumers(task.draws, task.agents, task.theta, task.free, m, task.seeds[m], count)
        options = gather_options(task, m, delta, True)
        utilities = random_utilities(options.terms, tastes)
        best = best_two(utilities, options.delta)[0]
        if logit:
            chances = logit_margins(utilities, weights, options.delta, best, 1.0)[0].gains
        else:
            chances = _count_choices(utilities, weights, options.delta, best, 1e-12)
        for j in range(1, len(options.rows)):
            shares[options.rows[j]] = chances[j].sum()
