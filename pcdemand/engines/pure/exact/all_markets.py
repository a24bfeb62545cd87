"""The sampler's inner loop: invert many markets, for many parameter vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcdemand.engines.pure.draws import Draws
from pcdemand.engines.pure.exact.logit_shock import inclusive_values
from pcdemand.engines.pure.exact.network import PIECES, Network, allocate
from pcdemand.engines.pure.exact.one_market import solve_logit_market
from pcdemand.engines.pure.exact.transport import solve
from pcdemand.engines.pure.exact.zero_bounds import bound_counted_zero, bound_logit_zero
from pcdemand.engines.pure.tiles import aligned, best_utilities, padded, position_of_largest
from pcdemand.engines.pure.utilities import any_nonzero, count_consumers, fill_tastes, fill_utilities, fill_weights
from pcdemand.model.micro_arrays import MicroTerms
from pcdemand.model.parameters import Coefficients
from pcdemand.model.problem import Problem
from pcdemand.model.utility import Agents
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.jit import jit, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, shaped

BATCH = 8  # zero shares are bounded this many at a time, so a market's memory grows only with its positive ones

Kernel = Callable[..., Any]


class PackedMarkets(NamedTuple):
    """Markets as the kernel wants them. Market ``m``'s options start at ``offsets[m] + m``, positive shares first."""

    offsets: Integers  #: of each market's rows
    terms: Floats  #: (rows, random terms)
    options: Integers  #: 0 for the outside option, or one more than the row within the market
    shares: Floats  #: by option; for a zero share, its limit
    n_positive: Integers  #: by market, with the outside option
    logit: bool  #: whether the shock is logit
    thin: Flags  #: the markets that are left to ``smoothed/``
    typical: Floats  #: (markets, random terms): a typical product's, for importance sampling
    buyer_z_scores: Floats  #: by market, how many standard deviations out its buyers are


class Inversions(NamedTuple):
    """What the kernel writes, for each parameter vector."""

    delta: Floats  #: by row; read as the start where it is not NaN
    micro_sums: Floats  #: each market's parts of the micro moments; see ``model.micro_arrays``
    solved: Flags  #: by market

    @classmethod
    def empty(cls, problem: Problem, n: int, start: Floats | None) -> "Inversions":
        return cls(
            delta=np.full((n, len(problem.products)), np.nan) if start is None else start,
            micro_sums=np.zeros((n, len(problem.micro.slot_market))),
            solved=np.zeros((n, problem.n_markets), bool),
        )


@jit_no_alloc
def _counted_purchases(net: Network, tiles: Floats, weights: Floats, copies: int, purchases: Floats) -> None:
    """Add up demand by agent and option, from the assignment that the inversion left."""
    for agent in range(len(purchases)):
        for i in range(agent * copies, (agent + 1) * copies):
            if net.choice[i] >= 0.0:
                purchases[agent, int(net.choice[i])] += weights[i]
    for piece in range(net.counts[PIECES]):
        purchases[net.consumer[net.piece_row[piece]] // copies, net.piece_option[piece]] += net.piece_mass[piece]


@jit_no_alloc
def _logit_purchases(net: Network, tiles: Floats, weights: Floats, copies: int, purchases: Floats) -> None:
    """Add up demand by agent and option, from the probabilities that the inversion left."""
    probabilities = shaped(net.utilities, tiles.shape)
    for i in range(len(purchases) * copies):
        for j in range(tiles.shape[1]):
            purchases[i // copies, j] += weights[i] * probabilities[i // WIDTH, j, i % WIDTH]


@jit
def accumulate_micro(
    purchases: Floats, n_options: int, rows: Integers, micro: MicroTerms, m: int, micro_sums: Floats
) -> None:
    """Write market ``m``'s part of each micro moment. ``rows`` are its agents' among all agents."""
    totals = np.zeros((micro.features.shape[1], n_options))
    for agent in range(len(rows)):
        for d in range(len(totals)):
            feature = micro.features[rows[agent], d]
            if feature != 0.0:
                for j in range(n_options):
                    totals[d, j] += purchases[agent, j] * feature
    for term in range(micro.offsets[m], micro.offsets[m + 1]):
        micro_sums[micro.slot[term]] = 0.0
    for term in range(micro.offsets[m], micro.offsets[m + 1]):
        micro_sums[micro.slot[term]] += micro.factor[term] * totals[micro.feature[term], micro.option[term]]


@jit_no_alloc
def is_moderate(tastes: Floats) -> bool:
    """False if a lognormal taste has overflowed, or nearly."""
    moderate = True
    for taste in tastes.flat:
        moderate &= bool(abs(taste) < 1e100)
    return moderate


def _make_kernel(
    name: str, solve_shares: Kernel, add_purchases: Kernel, consumer_values: Kernel, bound_zero: Kernel
) -> Kernel:
    """The loop over markets, with one kind of shock's steps. So a model compiles only the steps that it takes."""

    def invert_markets(
        panel: PackedMarkets,
        draws: Draws,
        agents: Agents,
        micro: MicroTerms | None,
        theta: Coefficients,
        seeds: Integers,
        jobs: Integers,
        out: Inversions,
    ) -> None:
        """Invert each (parameter vector, market) pair in ``jobs``.

        For each it draws consumers, solves for the positive shares, sums any micro moments, and bounds the zeros.
        """
        most_consumers = padded(draws.points.shape[1])
        most_options = panel.n_positive[position_of_largest(panel.n_positive)]
        n_terms = panel.terms.shape[1]
        net = allocate(most_consumers, most_options)
        tiles_buffer = aligned(most_consumers * max(most_options, BATCH))
        tastes_buffer = aligned(most_consumers * n_terms)
        weights_buffer = aligned(most_consumers)
        values_buffer = aligned(most_consumers)
        scratch_buffer = aligned(most_consumers)
        for job in range(len(jobs)):
            p = jobs[job, 0]
            m = jobs[job, 1]
            n = padded(count_consumers(draws, m))
            seed = seeds[p, m]
            start = panel.offsets[m]
            end = panel.offsets[m + 1]
            n_positive = panel.n_positive[m]
            options = panel.options[start + m : end + m + 1]
            shares = panel.shares[start + m : end + m + 1]
            terms = panel.terms[start:end]
            delta = out.delta[p, start:end]
            weights = weights_buffer[:n]
            values = values_buffer[:n]
            scratch = scratch_buffer[:n]
            tastes = shaped(tastes_buffer, (n_terms, n))
            tiles = shaped(tiles_buffer, (n // WIDTH, n_positive, WIDTH))

            fill_weights(draws, m, weights)
            fill_tastes(draws, agents, theta, p, m, seed, None, weights, tastes, scratch)
            out.solved[p, m] = not any_nonzero(draws.lognormal) or is_moderate(tastes)
            if not out.solved[p, m]:
                continue
            fill_utilities(draws, m, seed, tastes, terms, options, tiles, scratch)

            net.delta[0] = 0.0
            warm = True
            for j in range(1, n_positive):
                net.delta[j] = delta[options[j] - 1]
                warm &= abs(net.delta[j]) < np.inf
            out.solved[p, m] = solve_shares(net, tiles, weights, shares[:n_positive], warm)[0]
            for j in range(1, n_positive):
                delta[options[j] - 1] = net.delta[j]
            if micro is not None and micro.offsets[m + 1] > micro.offsets[m]:
                rows = draws.rows[draws.offsets[m] : draws.offsets[m + 1]]
                purchases = np.zeros((len(rows), n_positive))
                add_purchases(net, tiles, weights, draws.copies[m], purchases)
                accumulate_micro(purchases, n_positive, rows, micro, m, out.micro_sums[p])

            if n_positive < len(options):
                consumer_values(tiles, net.delta, values)
            for first in range(n_positive, len(options), BATCH):
                tiles = shaped(tiles_buffer, (n // WIDTH, min(BATCH, len(options) - first), WIDTH))
                fill_utilities(draws, m, seed, tastes, terms, options[first:], tiles, scratch)
                for j in range(tiles.shape[1]):
                    delta[options[first + j] - 1] = bound_zero(tiles, j, values, weights, shares[first + j])

    invert_markets.__name__ = invert_markets.__qualname__ = name  # compiled code is linked and cached by name
    return jit(invert_markets)


invert_counted_markets = _make_kernel(
    "invert_counted_markets", solve, _counted_purchases, best_utilities, bound_counted_zero
)
invert_logit_markets = _make_kernel(
    "invert_logit_markets", solve_logit_market, _logit_purchases, inclusive_values, bound_logit_zero
)
