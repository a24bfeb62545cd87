"""The JAX engine as the estimators see it."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from pcdemand.engines.logit.batches import Batch, make_batches, pad
from pcdemand.engines.logit.choice_probabilities import PaddedMarket, choice_probabilities, draw_tastes
from pcdemand.engines.logit.inversion import invert
from pcdemand.engines.logit.jax_setup import run_each, using_jax
from pcdemand.engines.logit.markups import implied_margins, price_slopes
from pcdemand.model.integration import Consumers
from pcdemand.model.parameters import Coefficients, Parameters
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats

TOGETHER = 400_000  # the most cells times directions that are differentiated at once


class InversionOutput(NamedTuple):
    """The first axis of ``values`` and ``jacobian`` is ``delta`` and, with supply, the margins; the second is rows."""

    values: Floats
    jacobian: Floats  #: in the searched parameters, along the last axis
    parts: Floats  #: of the micro moments
    parts_jacobian: Floats
    matched: Flags  #: by row
    upward: Floats  #: the part of the product's buyers who like a higher price; zero without supply


def unit_directions(parameters: Parameters, searched: Flags) -> Coefficients:
    """How the arrays change with each searched parameter. There is at least one, since JAX cannot map over none."""
    units = np.eye(len(searched))[searched] if searched.any() else np.zeros((1, len(searched)))
    moved = parameters.unpack(units)
    still = parameters.unpack(0 * units)
    return Coefficients(*(a - b for a, b in zip(moved, still, strict=True)))


def shift_coefficients(origin: Coefficients, directions: Coefficients, lengths: Array) -> Coefficients:
    pairs = zip(origin, directions, strict=True)
    return Coefficients._make(block + jnp.tensordot(lengths, along[: len(lengths)], 1) for block, along in pairs)


def solve_market(
    market: PaddedMarket, coefficients: Coefficients, start: Array, lognormal: tuple[bool, ...], method: str
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """What is differentiable in the coefficients: ``InversionOutput``'s values, and each option's tally of the
    features. Then
    what is not: ``matched``, ``upward`` and the evaluations spent."""
    tastes = draw_tastes(market, coefficients, lognormal)
    delta, choices, matched, spent = invert(market, market.terms @ tastes.T, coefficients.rho, start, method)
    values = delta[None]
    upward = jnp.zeros_like(delta)
    tallies = jnp.zeros((len(delta) + 1, 0))
    if market.sellers is not None:
        slopes = price_slopes(market.sellers, coefficients.beta, tastes)
        upward = (choices.inside * (slopes > 0)) @ market.weights / choices.shares
        values = jnp.stack([delta, implied_margins(market, market.sellers, choices, slopes)])
    if market.features is not None:
        weighted = market.weights[:, None] * market.features
        tallies = jnp.vstack([choices.outside @ weighted, choices.inside @ weighted])
    return (values, tallies), (matched, upward, spent)


@partial(jax.jit, static_argnames=("lognormal", "method"))
def _solve_batch(
    markets: PaddedMarket,
    coefficients: Coefficients,
    directions: Coefficients,
    starts: Array,
    lognormal: tuple[bool, ...],
    method: str,
) -> tuple[tuple[Array, ...], ...]:
    def solve(market: PaddedMarket, start: Array) -> tuple[tuple[Array, ...], ...]:
        function = partial(solve_market, market, start=start, lognormal=lognormal, method=method)
        if len(directions.beta) * len(start) * len(market.weights) > TOGETHER:
            results, push, checks = jax.linearize(function, coefficients, has_aux=True)
            return results, jax.lax.map(push, directions), checks
        each = jax.vmap(lambda along: jax.jvp(function, [coefficients], [along], True), out_axes=(None, 0, None))
        return each(directions)

    return jax.vmap(solve)(markets, starts)


@partial(jax.jit, static_argnames="lognormal")
@partial(jax.vmap, in_axes=(0, None, 0, None))
def _choose_batch(market: PaddedMarket, coefficients: Coefficients, delta: Array, lognormal: tuple[bool, ...]) -> Array:
    tastes = draw_tastes(market, coefficients, lognormal)
    choices = choice_probabilities(market, delta[:, None] + market.terms @ tastes.T, coefficients.rho)
    return jnp.vstack([choices.outside, choices.inside])


class LogitEngine:
    """Inverts a problem's shares, with derivatives in those entries of ``theta`` that are ``searched``.

    With no ``method``, small markets get Newton's, and large ones Anderson's and then Newton's if that fails.
    """

    def __init__(self, problem: Problem, searched: Flags, consumers: Consumers, method: str | None = None) -> None:
        self.problem = problem
        self.searched = searched
        self.consumers = consumers
        self.method = method
        products = problem.products
        utility = problem.utility
        terms = problem.micro.terms
        outside = np.add.reduceat(consumers.weights, consumers.offsets[:-1]) - products.totals(problem.shares)
        with np.errstate(invalid="ignore", divide="ignore"):
            log_odds = np.log(problem.shares / outside[products.market])
        features = terms.features if problem.micro.moments else None
        with using_jax():
            self.batches = [
                batch._replace(markets=jax.device_put(batch.markets))
                for batch in make_batches(products, utility, problem.supply, consumers, log_odds, features)
            ]
        self.directions = unit_directions(problem.parameters, searched)
        self.tally = _tally_matrix(problem)
        self.inversions = 0
        self.evaluations = 0
        self._last: tuple[Floats, InversionOutput] | None = None

    def solve(self, theta: Floats, start: Floats | None = None) -> InversionOutput:
        """Begin at ``start`` or the last success, extrapolated, and fall back on a cold start."""
        if self._last is not None:
            before, last = self._last
            change = (theta - before)[self.searched]
            if not change.any():
                return last
            start = last.values[0] + last.jacobian[0] @ change
        n = len(self.problem.shares)
        sides = 1 + (self.problem.supply is not None)
        size = int(self.searched.sum())
        values = np.empty((sides, n, 1 + size))
        matched = np.empty(n, bool)
        upward = np.empty(n)
        n_markets = self.problem.n_markets
        coefficients = self.problem.parameters.at(theta)
        tallies = np.empty((n + n_markets, self.problem.micro.terms.features.shape[1], 1 + size))
        spent = np.empty(n_markets, int)

        def run(number: int) -> None:
            batch = self.batches[number]
            own, tallied, fine, rising, spent[batch.ids] = self._attempt(batch, coefficients, start)
            m, j = np.nonzero(batch.rows >= 0)
            rows = batch.rows[m, j]
            values[:, rows], matched[rows], upward[rows] = own[m, :, j].swapaxes(0, 1), fine[m], rising[m, j]
            tallies[rows], tallies[n + batch.ids] = tallied[m, j + 1], tallied[:, 0]

        run_each(run, len(self.batches))
        self.inversions, self.evaluations = self.inversions + n_markets, self.evaluations + int(spent.sum())
        parts = self.tally @ tallies.reshape(-1, 1 + size)
        outcome = InversionOutput(values[..., 0], values[..., 1:], parts[:, 0], parts[:, 1:], matched, upward)
        if matched.all():
            self._last = theta.copy(), outcome
        return outcome

    def probabilities(self, theta: Floats, delta: Floats) -> Iterator[tuple[int, Floats]]:
        """Each market's number and its (options, consumers) choice probabilities, the outside option first."""
        sizes = np.diff(self.problem.products.offsets)
        counts = np.diff(self.consumers.offsets)
        coefficients = self.problem.parameters.at(theta)
        lognormal = self.problem.utility.lognormal
        for batch in self.batches:
            with using_jax():
                chances = np.asarray(_choose_batch(batch.markets, coefficients, pad(delta, batch.rows), lognormal))
            for m, own in dict(zip(batch.ids.tolist(), chances, strict=True)).items():
                yield m, own[: sizes[m] + 1, : counts[m]]

    def _attempt(self, batch: Batch, coefficients: Coefficients, start: Floats | None) -> tuple[np.ndarray, ...]:
        """A batch's results, with each value followed by its derivatives along the last axis."""
        cold = np.full(batch.rows.shape, np.nan)
        size = int(self.searched.sum())
        total = 0
        starts = cold if start is None else start[batch.rows]
        lognormal = self.problem.utility.lognormal
        first = self.method or ("anderson" if batch.markets.is_large else "newton")
        for method in (first, self.method or "newton"):
            results = _solve_batch(batch.markets, coefficients, self.directions, starts, lognormal, method)
            (values, tallies), (jacobian, slopes), (matched, upward, spent) = jax.tree.map(np.asarray, results)
            values, tallies = (
                np.moveaxis(np.concatenate([level[:, None], change[:, :size]], axis=1), 1, -1)
                for level, change in ((values, jacobian), (tallies, slopes))
            )
            matched = matched & np.isfinite(values).all(axis=(1, 2, 3))
            total = total + spent
            if matched.all():
                break
            starts = np.where(matched[:, None], values[:, 0, :, 0], cold)
        return values, tallies, matched, upward, np.asarray(total)


def _tally_matrix(problem: Problem) -> sparse.csr_array:
    """From the tallies of each row's features, followed by each outside option's, to the micro moments' parts."""
    micro = problem.micro
    n = len(problem.shares)
    terms = micro.terms
    market = micro.slot_market[micro.terms.slot]
    row = np.where(terms.option > 0, problem.products.offsets[market] + terms.option - 1, n + market)
    width = terms.features.shape[1]
    shape = len(micro.typical), (n + problem.n_markets) * width
    return sparse.csr_array((terms.factor, (micro.slot_part[terms.slot], row * width + terms.feature)), shape=shape)
