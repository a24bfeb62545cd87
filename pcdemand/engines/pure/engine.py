"""The numba engine as the estimators see it."""

from collections.abc import Callable

import numpy as np

from pcdemand.engines.pure.draws import NO_DRAWN_SHOCK, Draws, is_random, make_draws
from pcdemand.engines.pure.exact.all_markets import (
    Inversions,
    PackedMarkets,
    invert_counted_markets,
    invert_logit_markets,
)
from pcdemand.engines.pure.smoothed.all_markets import THIN_MARKET_KERNELS
from pcdemand.engines.pure.smoothed.importance_sampling import typical_product
from pcdemand.model.micro_arrays import MicroTerms
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.threads import run_batches

FEW = 4.0  # consumers; a market with a drawn shock and a share of fewer is smoothed


def _thin_markets(problem: Problem, draws: Draws) -> Flags:
    """The markets whose shares are too thin for counting choices, and so are left to ``smoothed/``."""
    if draws.shock == NO_DRAWN_SHOCK:
        return np.zeros(problem.n_markets, bool)
    products = problem.products
    buyers = (problem.shares + problem.share_limits) * draws.effective_counts[products.market]
    has_few = (buyers > 0) & (buyers < FEW)
    thin = products.totals(has_few.astype(float)) > 0
    if thin.mean() > 0.5:
        thin[:] = True  # then only one kernel need be compiled
    return thin


def _pack_markets(problem: Problem, draws: Draws) -> PackedMarkets:
    """Each market's options in the kernels' order: the outside option, the positive shares, and then the zeros.

    In a thin market the largest shares come first.
    """
    products = problem.products
    n_markets = problem.n_markets
    # These four list all the outside options, and then all the products.
    market = np.concatenate([np.arange(n_markets), products.market])
    row_in_market = np.arange(len(products)) - products.offsets[products.market]
    options = np.concatenate([np.zeros(n_markets, np.int64), row_in_market + 1])
    shares = np.concatenate([1 - products.totals(problem.shares), problem.shares + problem.share_limits])
    censored = np.concatenate([np.zeros(n_markets, bool), problem.censored])
    thin = _thin_markets(problem, draws)
    by_share = np.where(thin[market] & ~censored, -shares, 0.0)
    order = np.lexsort((options, by_share, options > 0, censored, market))
    typical, buyer_z_scores = typical_product(problem)
    return PackedMarkets(
        offsets=products.offsets,
        terms=np.array(problem.utility.random.matrix, order="C"),
        options=options[order],
        shares=shares[order],
        n_positive=np.bincount(market[~censored]),
        logit=problem.model.shock == "logit",
        thin=thin,
        typical=typical,
        buyer_z_scores=buyer_z_scores,
    )


def _pack_micro(problem: Problem, panel: PackedMarkets) -> MicroTerms | None:
    """The micro moments' terms, if there are any, with their options numbered in the kernels' order."""
    if not problem.micro.moments:
        return None
    terms = problem.micro.terms
    firsts = panel.offsets[:-1] + np.arange(problem.n_markets)  # of each market's options
    market = np.repeat(np.arange(problem.n_markets), np.diff(panel.offsets) + 1)
    place = np.arange(len(market)) - firsts[market]
    is_censored = place >= panel.n_positive[market]
    place_by_number = place[np.lexsort((panel.options, is_censored, market))]
    return terms._replace(option=place_by_number[firsts[problem.micro.slot_market[terms.slot]] + terms.option])


class PureEngine:
    """Inverts a problem's shares on simulated consumers, in parallel over markets and parameter vectors."""

    def __init__(self, problem: Problem, n_draws: int, rng: np.random.Generator) -> None:
        most_options = int(np.diff(problem.products.offsets).max()) + 1
        self.problem = problem
        self.is_random = is_random(problem.utility)  #: whether the seeds matter
        self.draws = make_draws(problem.utility, n_draws, most_options, rng)
        self.panel = _pack_markets(problem, self.draws)
        self._micro = _pack_micro(problem, self.panel)

    def empty_solution(self, n: int, start: Floats | None = None) -> Inversions:
        """Room for ``n`` solutions, to be found from ``start`` or else from cold."""
        return Inversions.empty(self.problem, n, start)

    def invert(self, theta: Floats, seeds: Integers, solution: Inversions, where: Flags | bool = True) -> None:
        """Solve in place, starting from ``solution.delta``, the (parameter vector, market) pairs in ``where``.

        ``theta`` has a row for each parameter vector, and ``seeds`` has the seed of each pair's draws.
        """
        problem = self.problem
        inputs = self.panel, self.draws, problem.utility.agents, self._micro, problem.parameters.unpack(theta)
        work_per_job = float(np.mean((self.draws.counts + 100) * np.diff(self.panel.offsets)))

        def run(kernel: Callable[..., None], markets: Flags) -> None:
            jobs = np.ascontiguousarray(np.argwhere(np.broadcast_to(where & markets, seeds.shape)))
            run_batches(lambda batch: kernel(*inputs, seeds, jobs[batch], solution), len(jobs), work_per_job)

        run(invert_logit_markets if self.panel.logit else invert_counted_markets, ~self.panel.thin)
        if self.panel.thin.any():
            run(THIN_MARKET_KERNELS[self.draws.shock], self.panel.thin)
