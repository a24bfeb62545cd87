"""The logit engine as the estimators see it: ``delta``, margins and micro moments at ``theta``, with derivatives.

JAX solves any market, and differentiates the solution to any order. The usual market, whose time in JAX would go on
padding and on hundreds of small operations, gets its solution and first derivatives from ``small_markets/``.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from pcdemand.engines.logit.batches import Batch, make_batches, pad
from pcdemand.engines.logit.choice_probabilities import LARGE, PaddedMarket, choice_probabilities, draw_tastes
from pcdemand.engines.logit.inversion import invert
from pcdemand.engines.logit.jax_setup import run_each, using_jax
from pcdemand.engines.logit.markups import implied_margins, price_slopes
from pcdemand.engines.logit.small_markets.all_markets import Solutions, solve_markets
from pcdemand.engines.logit.small_markets.packing import pack_markets, pack_point, pack_supply
from pcdemand.model.integration import Consumers
from pcdemand.model.parameters import Coefficients, Parameters
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.threads import run_batches

MOST_AT_ONCE = 400_000  # products times consumers times parameters; beyond this, one parameter is taken at a time
PASSES = 20  # over products and consumers, roughly, in solving a small market


class InversionOutput(NamedTuple):
    """What the engine finds for all markets at one ``theta``."""

    values: Floats  #: (sides, rows): ``delta`` and, with supply, the margins
    jacobian: Floats  #: (sides, rows, searched parameters)
    parts: Floats  #: the sums that micro moments are made of
    parts_jacobian: Floats
    matched: Flags  #: by row, whether its market's shares were reproduced
    upward_sloping_share: Floats  #: by row, the part of its buyers who like a higher price; zero without supply

    @property
    def delta(self) -> Floats:
        return self.values[0]

    @property
    def margins(self) -> Floats:
        """Price less marginal cost, if the model has supply."""
        return self.values[1]


class MarketSolution(NamedTuple):
    """One market's results that are differentiable in the coefficients."""

    values: Any  #: (sides, products)
    micro_sums: Any  #: (options, features): the sum over consumers of weight * probability * feature; outside first


class MarketChecks(NamedTuple):
    """One market's results that are not."""

    matched: Any
    upward_sloping_share: Any
    evaluations: Any  #: of the shares


def unit_directions(parameters: Parameters, searched: Flags) -> Coefficients:
    """How the arrays change with each searched parameter. There is at least one, since JAX cannot map over none."""
    units = np.eye(len(searched))[searched] if searched.any() else np.zeros((1, len(searched)))
    moved = parameters.unpack(units)
    unmoved = parameters.unpack(np.zeros_like(units))
    return Coefficients._make(after - before for after, before in zip(moved, unmoved, strict=True))


def shift_coefficients(origin: Coefficients, directions: Coefficients, lengths: Array) -> Coefficients:
    """``origin``, moved along each of ``unit_directions`` by its length."""
    pairs = zip(origin, directions, strict=True)
    return Coefficients._make(block + jnp.tensordot(lengths, along[: len(lengths)], 1) for block, along in pairs)


def default_method(market: PaddedMarket) -> str:
    """Newton's method is surest and needs fewest evaluations, but with many products Anderson's are far cheaper."""
    return "anderson" if market.is_large else "newton"


def solve_market(
    market: PaddedMarket, coefficients: Coefficients, start: Array, lognormal: tuple[bool, ...], method: str
) -> tuple[MarketSolution, MarketChecks]:
    """Invert one market's shares, and find its margins and micro sums if the model has them."""
    tastes = draw_tastes(market, coefficients, lognormal)
    inverse = invert(market, market.terms @ tastes.T, coefficients.rho, start, method)
    delta = inverse.delta
    choices = inverse.choices
    values = delta[None]
    upward_sloping_share = jnp.zeros_like(delta)
    micro_sums = jnp.zeros((len(delta) + 1, 0))
    if market.ownership is not None:
        slopes = price_slopes(market.ownership, coefficients.beta, tastes)
        upward_sloping_share = (choices.inside * (slopes > 0)) @ market.weights / choices.shares
        values = jnp.stack([delta, implied_margins(market, market.ownership, choices, slopes)])
    if market.features is not None:
        weighted = market.weights[:, None] * market.features
        micro_sums = jnp.vstack([choices.outside @ weighted, choices.inside @ weighted])
    checks = MarketChecks(inverse.matched, upward_sloping_share, inverse.evaluations)
    return MarketSolution(values, micro_sums), checks


@partial(jax.jit, static_argnames=("lognormal", "method"))
def _solve_batch(
    markets: PaddedMarket,
    coefficients: Coefficients,
    directions: Coefficients,
    starts: Array,
    lognormal: tuple[bool, ...],
    method: str,
) -> tuple[MarketSolution, MarketSolution, MarketChecks]:
    """By market: the solution, its derivative along each direction, and the checks."""

    def solve(market: PaddedMarket, start: Array) -> tuple[MarketSolution, MarketSolution, MarketChecks]:
        function = partial(solve_market, market, start=start, lognormal=lognormal, method=method)
        if len(directions.beta) * len(start) * len(market.weights) > MOST_AT_ONCE:
            solution, derivative_along, checks = jax.linearize(function, coefficients, has_aux=True)
            return solution, jax.lax.map(derivative_along, directions), checks

        def differentiate(direction: Coefficients) -> Any:
            return jax.jvp(function, [coefficients], [direction], has_aux=True)

        return jax.vmap(differentiate, out_axes=(None, 0, None))(directions)

    if len(starts) == 1:  # mapping over one market would only copy its matrices in and out of loops
        results = solve(*jax.tree.map(lambda field: field[0], (markets, starts)))
        return jax.tree.map(lambda field: field[None], results)
    return jax.vmap(solve)(markets, starts)


@partial(jax.jit, static_argnames="lognormal")
@partial(jax.vmap, in_axes=(0, None, 0, None))
def _choose_batch(market: PaddedMarket, coefficients: Coefficients, delta: Array, lognormal: tuple[bool, ...]) -> Array:
    tastes = draw_tastes(market, coefficients, lognormal)
    choices = choice_probabilities(market, delta[:, None] + market.terms @ tastes.T, coefficients.rho)
    return jnp.vstack([choices.outside, choices.inside])


class LogitEngine:
    """Inverts a problem's shares, with derivatives in those entries of ``theta`` that are ``searched``.

    With no ``method``, a market gets Newton's, or beyond ``LARGE`` Anderson's and then Newton's if that fails.
    ``inversions`` counts the markets solved so far, and ``evaluations`` the times that their shares were computed.
    """

    def __init__(self, problem: Problem, searched: Flags, consumers: Consumers, method: str | None = None) -> None:
        self.problem = problem
        self.searched = searched
        self.consumers = consumers
        self.method = method
        products = problem.products
        outside = np.add.reduceat(consumers.weights, consumers.offsets[:-1]) - products.totals(problem.shares)
        with np.errstate(invalid="ignore", divide="ignore"):
            self._log_odds = np.log(problem.shares / outside[products.market])
        self.directions = unit_directions(problem.parameters, searched)
        self.sums_to_parts = _sums_to_parts(problem)
        self.inversions = 0
        self.evaluations = 0
        self._last_success: tuple[Floats, InversionOutput] | None = None
        self._for_kernels, self._for_jax = self._divide_markets()
        directions = Coefficients._make(block[: searched.sum()] for block in self.directions)
        if self._for_kernels.size:
            self._packed = (
                pack_markets(problem, consumers, self._log_odds, directions),
                pack_supply(problem, directions),
            )

    @cached_property
    def batches(self) -> list[Batch]:
        """Every market, padded for JAX."""
        problem = self.problem
        features = problem.micro.terms.features if problem.micro.moments else None
        batches = make_batches(
            problem.products, problem.utility, problem.supply, self.consumers, self._log_odds, features
        )
        with using_jax():
            return [batch._replace(markets=jax.device_put(batch.markets)) for batch in batches]

    def _divide_markets(self) -> tuple[Integers, list[Batch]]:
        """The numbers of the markets that ``small_markets/`` solves, and the batches of the others."""
        utility = self.problem.utility
        if utility.nests is not None or not utility.random.names or self.method not in (None, "newton"):
            return np.empty(0, np.int64), self.batches
        is_small = np.diff(self.problem.products.offsets) <= LARGE
        large_batches = [] if is_small.all() else [batch for batch in self.batches if batch.markets.is_large]
        for batch in large_batches:
            is_small[batch.ids] = False
        return np.flatnonzero(is_small), large_batches

    def solve(self, theta: Floats, start: Floats | None = None) -> InversionOutput:
        """Solve every market. ``delta`` starts from the last success, extrapolated, or until then from ``start``."""
        if self._last_success is not None:
            last_theta, last = self._last_success
            change = (theta - last_theta)[self.searched]
            if not change.any():
                return last
            start = last.delta + last.jacobian[0] @ change
        problem = self.problem
        coefficients = problem.parameters.at(theta)
        n = len(problem.shares)
        n_sides = 1 if problem.supply is None else 2
        depth = 1 + int(self.searched.sum())  # the last axis holds a value, and then its derivatives
        out = Solutions(
            values=np.empty((n_sides, n, depth)),
            micro_sums=np.empty((n + problem.n_markets, problem.micro.terms.features.shape[1], depth)),
            matched=np.empty(problem.n_markets, bool),
            upward_sloping_share=np.zeros(n),
            evaluations=np.empty(problem.n_markets, np.int64),
        )
        start = np.full(n, np.nan) if start is None else start
        if self._for_kernels.size:
            self._solve_in_kernels(coefficients, start, out)
        if self._for_jax:
            self._solve_in_jax(coefficients, start, out)

        self.inversions += problem.n_markets
        self.evaluations += int(out.evaluations.sum())
        is_finite = np.logical_and.reduceat(np.isfinite(out.values).all(axis=(0, 2)), problem.products.offsets[:-1])
        matched = (out.matched & is_finite)[problem.products.market]
        if not matched.all():  # a failed market's derivatives may be infinite, and NaN raises no warnings
            out.values[:, ~matched, 1:] = np.nan
            out.micro_sums[..., 1:] = np.nan
        parts = self.sums_to_parts @ out.micro_sums.reshape(-1, depth)
        outcome = InversionOutput(
            values=out.values[..., 0],
            jacobian=out.values[..., 1:],
            parts=parts[:, 0],
            parts_jacobian=parts[:, 1:],
            matched=matched,
            upward_sloping_share=out.upward_sloping_share,
        )
        if matched.all():
            self._last_success = theta.copy(), outcome
        return outcome

    def probabilities(self, theta: Floats, delta: Floats) -> Iterator[tuple[int, Floats]]:
        """Each market's number and its (options, consumers) choice probabilities, the outside option first."""
        n_options = 1 + np.diff(self.problem.products.offsets)
        n_consumers = np.diff(self.consumers.offsets)
        coefficients = self.problem.parameters.at(theta)
        lognormal = self.problem.utility.lognormal
        for batch in self.batches:
            with using_jax():
                padded = np.asarray(_choose_batch(batch.markets, coefficients, pad(delta, batch.rows), lognormal))
            by_market = dict(zip(batch.ids.tolist(), padded, strict=True))  # a short batch repeats markets
            for m, probabilities in by_market.items():
                yield m, probabilities[: n_options[m], : n_consumers[m]]

    def _solve_in_kernels(self, coefficients: Coefficients, start: Floats, out: Solutions) -> None:
        ids = self._for_kernels
        point = pack_point(self.problem, coefficients, start)
        n_products = np.diff(self.problem.products.offsets)[ids]
        n_consumers = np.diff(self.consumers.offsets)[ids]
        work = np.mean(n_products * n_consumers) * PASSES
        run_batches(lambda jobs: solve_markets(*self._packed, point, ids[jobs], out), len(ids), work)

    def _solve_in_jax(self, coefficients: Coefficients, start: Floats, out: Solutions) -> None:
        def run(number: int) -> None:
            batch = self._for_jax[number]
            solution, checks = self._solve_with_retry(batch, coefficients, start)
            m, j = np.nonzero(batch.rows >= 0)
            rows = batch.rows[m, j]
            out.values[:, rows] = solution.values[m, :, j].swapaxes(0, 1)
            out.micro_sums[rows] = solution.micro_sums[m, j + 1]
            out.micro_sums[len(start) + batch.ids] = solution.micro_sums[:, 0]
            out.matched[batch.ids] = checks.matched
            out.upward_sloping_share[rows] = checks.upward_sloping_share[m, j]
            out.evaluations[batch.ids] = checks.evaluations

        run_each(run, len(self._for_jax))

    def _solve_with_retry(
        self, batch: Batch, coefficients: Coefficients, start: Floats
    ) -> tuple[MarketSolution, MarketChecks]:
        """A batch's results, each value followed by its derivatives. Markets that fail get a second, cold start."""
        n_searched = int(self.searched.sum())
        lognormal = self.problem.utility.lognormal

        def stack(levels: Floats, derivatives: Floats) -> Floats:
            return np.moveaxis(np.concatenate([levels[:, None], derivatives[:, :n_searched]], axis=1), 1, -1)

        cold = np.full(batch.rows.shape, np.nan)
        starts = start[batch.rows]
        evaluations = 0
        for method in (self.method or default_method(batch.markets), self.method or "newton"):
            results = _solve_batch(batch.markets, coefficients, self.directions, starts, lognormal, method)
            levels, derivatives, checks = jax.tree.map(np.asarray, results)
            solution = MarketSolution._make(map(stack, levels, derivatives))
            matched = checks.matched & np.isfinite(solution.values).all(axis=(1, 2, 3))
            evaluations += checks.evaluations
            if matched.all():
                break
            starts = np.where(matched[:, None], levels.values[:, 0], cold)
        return solution, checks._replace(matched=matched, evaluations=evaluations)


def _sums_to_parts(problem: Problem) -> sparse.csr_array:
    """The matrix from the micro sums of each row, followed by each outside option's, to the micro moments' parts."""
    micro = problem.micro
    terms = micro.terms
    n = len(problem.shares)
    n_features = terms.features.shape[1]
    market = micro.slot_market[terms.slot]
    row = np.where(terms.option > 0, problem.products.offsets[market] + terms.option - 1, n + market)
    cell = row * n_features + terms.feature
    shape = len(micro.typical), (n + problem.n_markets) * n_features
    return sparse.csr_array((terms.factor, (micro.slot_part[terms.slot], cell)), shape=shape)
