"""The numba engine as the estimators see it."""

from collections.abc import Callable

import numpy as np

from pcdemand.engines.pure.draws import make_draws
from pcdemand.engines.pure.exact.all_markets import Inversions, PackedMarkets, invert_markets
from pcdemand.engines.pure.smoothed.all_markets import invert_thin_markets
from pcdemand.engines.pure.smoothed.importance_sampling import typical_product
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.threads import run_batches

FEW = 4.0  # consumers; a market with a drawn shock and a share of fewer is solved by `smooth`


class PureEngine:
    """Inverts a problem's shares on simulated consumers, in parallel over markets and parameter vectors."""

    def __init__(self, problem: Problem, n_draws: int, rng: np.random.Generator) -> None:
        products = problem.products
        n_markets = problem.n_markets
        self.problem = problem
        self.draws = make_draws(problem.utility, n_draws, int(np.diff(products.offsets).max()) + 1, rng)

        market = np.concatenate([np.arange(n_markets), products.market])
        options = np.concatenate(
            [np.zeros(n_markets, np.int64), np.arange(len(products)) - products.offsets[products.market] + 1]
        )
        shares = np.concatenate([1 - products.totals(problem.shares), problem.shares + problem.share_limits])
        order = np.lexsort((options, np.concatenate([np.zeros(n_markets, bool), problem.censored]), market))
        n_positive = 1 + np.bincount(products.market[~problem.censored], minlength=n_markets)
        terms = np.array(problem.utility.random.matrix, order="C")
        counted = (problem.shares + problem.share_limits) * self.draws.effective_counts[products.market]
        thin = (products.totals(((counted > 0) & (counted < FEW)).astype(float)) > 0) & (self.draws.shock >= 0)
        thin |= thin.mean() > 0.5  # then only one kernel need be compiled
        logit = problem.model.shock == "logit"
        self.panel = PackedMarkets(
            products.offsets, terms, options[order], shares[order], n_positive, logit, thin, *typical_product(problem)
        )

    def empty_solution(self, n: int, start: Floats | None = None) -> Inversions:
        """Room for ``n`` solutions, to be found from ``start`` or else from cold."""
        problem = self.problem
        delta = np.full((n, len(problem.products)), np.nan) if start is None else start
        return Inversions(delta, np.zeros((n, len(problem.micro.slot_market))), np.zeros((n, problem.n_markets), bool))

    def invert(self, theta: Floats, seeds: Integers, solution: Inversions, where: Flags | bool = True) -> None:
        """Solve in place, starting from ``solution.delta``, the (parameter vector, market) pairs in ``where``."""
        problem = self.problem
        shared = self.panel, self.draws, problem.utility.agents, problem.micro.terms, problem.parameters.unpack(theta)
        work = float(np.mean((self.draws.counts + 100) * np.diff(self.panel.offsets)))

        def run(kernel: Callable[..., None], markets: Flags) -> None:
            jobs = np.ascontiguousarray(np.argwhere(np.broadcast_to(where & markets, seeds.shape)))
            run_batches(lambda batch: kernel(*shared, seeds, jobs[batch], solution), len(jobs), work)

        run(invert_markets, ~self.panel.thin)
        run(invert_thin_markets, self.panel.thin)
