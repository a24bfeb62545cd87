"""The sampler's inner loop: invert many markets, for many parameter vectors."""

from typing import NamedTuple

import numpy as np

from pcdemand.arrays import Flags, Floats, Integers
from pcdemand.model.draws import Draws
from pcdemand.model.micro_design import MicroTerms
from pcdemand.model.parameters import Coefficients
from pcdemand.model.utility import Agents
from pcdemand.pure.compiled import kernel, routine
from pcdemand.pure.consumers import draw_outside, fill_tastes, fill_utilities, fill_weights
from pcdemand.pure.lanes import WIDTH, load, multiply_add, splat, store
from pcdemand.pure.market import consumer_values, solve_market
from pcdemand.pure.network import PIECES, Network, allocate
from pcdemand.pure.shocks import NORMAL, solve_alone
from pcdemand.pure.smooth import fill_means, solve_smooth
from pcdemand.pure.tiles import aligned, padded
from pcdemand.pure.tilting import fill_odds
from pcdemand.pure.zeros import bound_zero

BATCH = 8  # zero shares are bounded this many at a time, so a market's memory grows only with its positive ones


class Panel(NamedTuple):
    """Markets as the kernel wants them. Market ``m``'s options start at ``offsets[m] + m``, positive shares first."""

    offsets: Integers  #: of each market's rows
    terms: Floats  #: (rows, random terms)
    options: Integers  #: 0 for the outside option, or one more than the row within the market
    shares: Floats  #: by option; for a zero share, its limit
    n_positive: Integers  #: by market, with the outside option
    logit: bool
    thin: Flags  #: the markets that are solved by ``smooth``
    typical: Floats  #: (markets, random terms), for ``tilting``
    depths: Floats  #: by market, likewise


class Solution(NamedTuple):
    """What the kernel writes, for each parameter vector."""

    delta: Floats  #: by row; read as the start where it is not NaN
    slots: Floats  #: of the micro moments
    solved: Flags  #: by market


@kernel
def _view(buffer: Floats, n_consumers: int, n_options: int) -> Floats:
    return buffer[: n_consumers * n_options].reshape(n_consumers // WIDTH, n_options, WIDTH)


@kernel
def _count_purchases(net: Network, n_agents: int, copies: int, weights: Floats, n_options: int, logit: bool) -> Floats:
    """Demand by agent and option, from the assignment that the inversion left."""
    purchases = np.zeros((n_agents, n_options))
    if logit:
        chances = net.rows[: len(weights) * n_options].reshape(-1, n_options, WIDTH)
        for i in range(n_agents * copies):
            for j in range(n_options):
                purchases[i // copies, j] += weights[i] * chances[i // WIDTH, j, i % WIDTH]
    else:
        for agent in range(n_agents):
            for i in range(agent * copies, (agent + 1) * copies):
                if net.choice[i] >= 0.0:
                    purchases[agent, int(net.choice[i])] += weights[i]
        for piece in range(net.used[PIECES]):
            purchases[net.consumer[net.row[piece]] // copies, net.place[piece]] += net.mass[piece]
    return purchases


@routine
def _match_purchases(purchases: Floats, shares: Floats, draws: Draws, m: int) -> None:
    """Scale smooth demand to the shares. If the outside option took the remainder, it does so for each agent."""
    for j in range(len(shares)):
        demand = 0.0
        for agent in range(len(purchases)):
            demand += purchases[agent, j]
        for agent in range(len(purchases)):
            typical = draws.weights[draws.offsets[m] + agent] * draws.copies[m]
            purchases[agent, j] = shares[j] * (purchases[agent, j] / demand if demand > 0.0 else typical)
    for agent in range(len(purchases) if shares[0] >= 0.5 else 0):
        purchases[agent, 0] = draws.weights[draws.offsets[m] + agent] * draws.copies[m]
        for j in range(1, len(shares)):
            purchases[agent, 0] -= purchases[agent, j]


@kernel
def _tally(purchases: Floats, n_options: int, rows: Integers, micro: MicroTerms, m: int, slots: Floats) -> None:
    """Write market ``m``'s part of each micro moment. ``rows`` are its agents'."""
    totals = np.zeros((micro.features.shape[1], n_options))
    for agent in range(len(rows)):
        for d in range(len(totals)):
            feature = micro.features[rows[agent], d]
            for j in range(n_options if feature != 0.0 else 0):
                totals[d, j] += purchases[agent, j] * feature
    for term in range(micro.offsets[m], micro.offsets[m + 1]):
        slots[micro.slot[term]] = 0.0
    for term in range(micro.offsets[m], micro.offsets[m + 1]):
        slots[micro.slot[term]] += micro.factor[term] * totals[micro.feature[term], micro.option[term]]


@routine
def _bound_smoothly(
    draws: Draws,
    tastes: Floats,
    terms: Floats,
    values: Floats,
    weights: Floats,
    limit: float,
    gaps: Floats,
) -> float:
    """The bound for a zero share whose random terms are ``terms``. ``gaps`` is scratch."""
    for i in range(0, len(gaps), WIDTH):
        gap = load(values, i)
        for k in range(len(terms)):
            gap = multiply_add(splat(-terms[k]), load(tastes, k * len(gaps) + i), gap)
        store(gaps, i, gap)
    return solve_alone(draws.shock, gaps, weights, limit, np.nan)


@routine
def _is_moderate(tastes: Floats) -> bool:
    """False if a lognormal taste has overflowed, or nearly."""
    moderate = True
    for taste in tastes.flat:
        moderate &= bool(abs(taste) < 1e100)
    return moderate


@kernel
def invert_markets(
    panel: Panel,
    draws: Draws,
    agents: Agents,
    micro: MicroTerms,
    theta: Coefficients,
    seeds: Integers,
    jobs: Integers,
    out: Solution,
) -> None:
    """Invert each (parameter vector, market) pair in ``jobs``."""
    most_consumers, most_options, n_terms = padded(draws.points.shape[1]), panel.n_positive.max(), panel.terms.shape[1]
    net = allocate(most_consumers, most_options)
    for_tiles, for_tastes = aligned(most_consumers * max(most_options, BATCH)), aligned(most_consumers * n_terms)
    for_weights, for_values, for_scratch = aligned(most_consumers), aligned(most_consumers), aligned(most_consumers)
    for_odds, for_columns = np.empty((n_terms + 1) * most_consumers), aligned(n_terms * padded(most_options))
    for job in range(len(jobs)):
        p, m = jobs[job, 0], jobs[job, 1]
        rows, copies = draws.rows[draws.offsets[m] : draws.offsets[m + 1]], draws.copies[m]
        n, seed, thin = padded(len(rows) * copies), seeds[p, m], panel.thin[m]
        start, end, n_positive = panel.offsets[m], panel.offsets[m + 1], panel.n_positive[m]
        options, shares = panel.options[start + m : end + m + 1], panel.shares[start + m : end + m + 1]
        terms, delta, has_micro = (
            panel.terms[start:end],
            out.delta[p, start:end],
            micro.offsets[m + 1] > micro.offsets[m],
        )
        weights, values, scratch = for_weights[:n], for_values[:n], for_scratch[:n]
        tastes, tiles = for_tastes[: n_terms * n].reshape(n_terms, n), _view(for_tiles, n, n_positive)
        odds = for_odds[: thin * (n_terms + 1) * len(rows)].reshape(thin * (n_terms + 1), len(rows))

        fill_weights(draws, m, weights)
        if thin:
            fill_odds(draws, agents, theta, p, m, panel.typical[m], panel.depths[m], odds)
        fill_tastes(draws, agents, theta, p, m, seed, odds, weights, tastes, scratch)
        out.solved[p, m] = not draws.lognormal.any() or _is_moderate(tastes)
        if not out.solved[p, m]:
            continue
        fill_utilities(draws, m, seed, tastes, terms, options, tiles, scratch)
        net.delta[0], warm = 0.0, True
        for j in range(1, n_positive):
            net.delta[j] = delta[options[j] - 1]
            warm &= abs(net.delta[j]) < np.inf
        factor = 1.0
        if thin:
            width = padded(n_positive)
            means = net.rows[: len(rows) * copies * width].reshape(-1, width)
            flux, purchases = net.cost[: n_positive * width].reshape(-1, width), np.empty((len(rows), width))
            draw_outside(draws, m, seed, odds, weights, tiles, scratch)
            fill_means(tastes, terms, options[:n_positive], for_columns, means)
            factor = solve_smooth(
                draws.shock, tiles, means, weights, shares[:n_positive], net.delta, warm, purchases, flux
            )
            out.solved[p, m] = factor > 0.0
            if has_micro:
                _match_purchases(purchases, shares[:n_positive], draws, m)
                _tally(purchases, n_positive, rows, micro, m, out.slots[p])
        else:
            out.solved[p, m] = solve_market(net, tiles, weights, shares[:n_positive], warm, panel.logit)[0]
            if has_micro:
                purchases = _count_purchases(net, len(rows), copies, weights, n_positive, panel.logit)
                _tally(purchases, n_positive, rows, micro, m, out.slots[p])
        for j in range(1, n_positive):
            delta[options[j] - 1] = net.delta[j]

        if n_positive < len(options):
            consumer_values(tiles, net.delta, panel.logit, values)
        for j in range(n_positive, len(options) if thin else 0):
            row, limit = options[j] - 1, factor * shares[j]
            limit = 1.0 / n if limit == 0.0 and draws.shock == NORMAL else limit
            delta[row] = _bound_smoothly(draws, tastes, terms[row], values, weights, limit, scratch)
        for first in range(n_positive, 0 if thin else len(options), BATCH):
            tiles = _view(for_tiles, n, min(BATCH, len(options) - first))
            fill_utilities(draws, m, seed, tastes, terms, options[first:], tiles, scratch)
            for j in range(tiles.shape[1]):
                delta[options[first + j] - 1] = bound_zero(tiles, j, values, weights, shares[first + j], panel.logit)
