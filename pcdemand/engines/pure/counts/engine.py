"""The kernels of this folder as ``CountMLE`` sees them."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from pcdemand.engines.pure.counts import expansion as kernels
from pcdemand.engines.pure.counts.packing import Counts, Expansion, Posterior, Sites
from pcdemand.engines.pure.counts.propagation import propagate_markets
from pcdemand.engines.pure.sensitivity.consumers import TasteParameters
from pcdemand.engines.pure.sensitivity.engine import SensitivityEngine
from pcdemand.engines.pure.sensitivity.shock_grid import Grid
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.threads import run_batches

LEAST_EXPECTED = 1e-3  # buyers, added to each reference share so that it can be inverted
TOLERANCE = 0.02  # on a cavity's move, in standard deviations; the error left is about its square
TOLERANCE_WITH_TASTES = 1e-3  # whose derivatives are finite differences
SAME_SHARES = 1e-3  # the mean over markets of the total change in shares


class CountEngine(SensitivityEngine):
    """The likelihood of the counts in some ``rows``, in parallel over markets. The other rows are never chosen.

    Without a shock, simulated consumers give shares that are step functions. They are smoothed by a logit shock of
    scale ``smoothing``, which is otherwise one.
    """

    def __init__(
        self,
        problem: Problem,
        n_draws: int,
        rng: np.random.Generator,
        *,
        rows: Flags,
        quantities: Floats,
        buyers: Floats,
        smoothing: float,
    ) -> None:
        super().__init__(problem, n_draws, rng)
        self.rows = rows
        self._smoothing = smoothing
        self._market = problem.products.market[rows]
        sizes = np.bincount(self._market, minlength=problem.n_markets)
        offsets = _offsets(sizes + 1)
        #: The place among the options of each product.
        self.places = np.arange(len(self._market)) + self._market + 1
        self._option_market = np.repeat(np.arange(problem.n_markets), sizes + 1)
        self._occupied = np.flatnonzero(sizes)
        chosen = np.empty(offsets[-1])
        chosen[self.places] = quantities[rows]
        chosen[offsets[:-1]] = np.maximum(buyers - problem.products.totals(quantities), 0.0)
        self.counts = Counts(offsets, _offsets((sizes + 1) ** 2), _offsets(sizes**2), chosen, np.array(buyers, float))
        self._sweep_work = float(np.mean(10.0 * sizes**3 + 2000.0 * sizes))

    @property
    def saturated(self) -> float:
        """The log likelihood of shares that match the counts exactly."""
        chosen = self.counts.chosen
        buyers = self.counts.buyers
        by_option = xlogy(chosen, chosen / buyers[self._option_market]) - gammaln(chosen + 1)
        return float(gammaln(buyers + 1).sum() + by_option.sum())

    def first_shares(self) -> Floats:
        """By option, with half a buyer added to each."""
        return self._normalise(self.counts.chosen + 0.5)

    def mean_shares(self, posterior: Posterior) -> Floats:
        """By option, the posterior means, kept off zero."""
        return self._normalise(posterior.shares + LEAST_EXPECTED / self.counts.buyers[self._option_market])

    def expand(self, tastes: Floats, shares: Floats, start: Floats | None = None) -> Expansion:
        """Demand around these shares by option. ``start`` is a guess at their ``delta``."""
        counts = self.counts
        out = Expansion(
            shares=shares,
            delta=np.full(len(shares), np.nan) if start is None else start / self._smoothing,
            widths=np.ones(len(shares)),
            bends=np.zeros(len(shares)),
            rivals=np.empty(counts.pair_offsets[-1]),
            solved=np.diff(counts.offsets) == 1,
        )
        if self._is_plain_logit:
            kernels.expand_plain_logit(counts, out)
            return out
        by_row = np.zeros(len(self.rows))
        by_row[self.rows] = shares[self.places]
        task = self._task(tastes, by_row, by_row, False)
        task = task._replace(terms=task.terms / self._smoothing, free=TasteParameters.of([]))
        if isinstance(grid := self._shock, Grid):
            self._run(lambda markets: kernels.expand_on_grid(task, grid, counts, markets, out))
        else:
            self._run(lambda markets: kernels.expand_logit(task, counts, markets, out))
        return out._replace(delta=self._smoothing * out.delta, widths=self._smoothing * out.widths)

    def holds_at(self, expansion: Expansion, shares: Floats) -> bool:
        """Whether there is no need to expand demand again. Plain logit's curves are exact, so only rivals matter."""
        change = np.abs(shares - expansion.shares).sum() / len(self.counts.buyers)
        return self._is_plain_logit and bool(change < SAME_SHARES)

    def integrate(self, expansion: Expansion, means: Floats, deviation: float, start: Sites | None) -> Posterior:
        """Integrate out utilities that are normal with these ``means``, by product, and one standard ``deviation``."""
        counts = self.counts
        n_markets = len(counts.buyers)
        n_options = len(counts.chosen)
        out = Posterior(
            sites=Sites(*(np.full((3, n_options), np.nan) if start is None else np.array(start))),
            shares=np.ones(n_options),
            scores=np.empty(len(means)),
            weights=np.empty(counts.weight_offsets[-1]),
            third=np.empty(len(means)),
            fourth=np.zeros(n_markets),
            log_likelihoods=np.zeros(n_markets),
            settled=np.diff(counts.offsets) == 1,
        )
        tolerance = TOLERANCE_WITH_TASTES if self._free else TOLERANCE

        def run(batch: slice) -> None:
            propagate_markets(counts, expansion, means, float(deviation) ** 2, tolerance, self._occupied[batch], out)

        run_batches(run, len(self._occupied), self._sweep_work)

        # Where everyone is sure to buy, raising all utilities changes nothing. The reference shares would hide that.
        outside = counts.offsets[:-1]
        is_sure = (counts.chosen[outside] == 0) & (out.shares[outside] * counts.buyers < 5 * LEAST_EXPECTED)
        if is_sure.any():
            market_means = np.bincount(self._market, out.scores, n_markets) / np.maximum(np.diff(counts.offsets) - 1, 1)
            out.scores[:] -= np.where(is_sure, market_means, 0.0)[self._market]
        return out

    def weight_matrix(self, posterior: Posterior) -> sparse.csr_array:
        """Minus the Hessian of the log likelihood in the means, with a block for each market."""
        columns, row_starts, _ = self._blocks
        return sparse.csr_array((posterior.weights, columns, row_starts), (len(self.places),) * 2)

    def own_weights(self, posterior: Posterior) -> Floats:
        """That matrix's diagonal."""
        return np.maximum(posterior.weights[self._blocks[2]], 0.0)

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray, Integers]:
        """Each weight's column, where each row of weights starts, and the places of the diagonal."""
        lengths = np.diff(self.counts.offsets)[self._market] - 1
        first_columns = self.counts.offsets[self._market] - self._market
        row_starts = _offsets(lengths)
        columns = np.arange(row_starts[-1]) + np.repeat(first_columns - row_starts[:-1], lengths)
        diagonal = row_starts[:-1] + np.arange(len(lengths)) - first_columns
        index_type = np.int32 if len(columns) < 2**31 else np.int64  # the smaller makes products faster
        return columns.astype(index_type), row_starts.astype(index_type), diagonal

    def _normalise(self, amounts: Floats) -> Floats:
        return amounts / np.add.reduceat(amounts, self.counts.offsets[:-1])[self._option_market]


def _offsets(sizes: Integers) -> Integers:
    return np.append(0, np.cumsum(sizes))
