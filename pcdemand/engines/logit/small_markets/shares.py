"""Mean utilities from shares in one market, by Newton's method on the log odds of ``logit/inversion.py``."""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.inversion import MATCHED, MOST_ROUNDING
from pcdemand.engines.logit.root_finding import CLOSE, LONGEST_STEP, MOST_NEWTON_STEPS, SHORTEST_PART
from pcdemand.engines.logit.small_markets.algebra import (
    Factors,
    add_multiple,
    dot,
    factorise,
    substitute,
    weighted_products,
)
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, exp, load, maximum, splat, store

FEW_PRODUCTS = 64  # beyond this, a Jacobian costs several evaluations of the shares
FAST_FALL = 0.03  # there it is kept for as long as each step cuts the error to this part


class Market(NamedTuple):
    """One market at given tastes. Its options are the products and then the outside option."""

    mu: Floats  #: (products, consumers): the part of utility that is not ``delta``
    weights: Floats  #: by consumer; zero for padding
    log_odds: Floats  #: of each observed share against the outside option's
    # What `invert` writes:
    delta: Floats
    probabilities: Floats  #: (options, consumers)
    shares: Floats  #: by option
    factors: Factors  #: of the Jacobian of the log odds in ``delta``


@jit
def _predict(market: Market) -> None:
    """Write the probabilities and the shares. Each exponent is shifted by its maximum, the outside zero included."""
    n_products, n = market.mu.shape
    highest = np.zeros(n)
    totals = np.zeros(n)
    for j in range(n_products):
        delta = splat(market.delta[j])
        for i in range(0, n, WIDTH):
            store(highest, i, maximum(load(market.mu, j * n + i) + delta, load(highest, i)))
    for j in range(n_products + 1):
        for i in range(0, n, WIDTH):
            utility = load(market.mu, j * n + i) + splat(market.delta[j]) if j < n_products else splat(0.0)
            odds = exp(utility - load(highest, i))
            store(market.probabilities, j * n + i, odds)
            store(totals, i, load(totals, i) + odds)
    scales = totals
    for i in range(n):
        scales[i] = 1.0 / totals[i]
    for j in range(n_products + 1):
        for i in range(n):
            market.probabilities[j, i] *= scales[i]
        market.shares[j] = dot(market.probabilities[j], market.weights)


@jit
def _odds_errors(market: Market) -> Floats:
    """The predicted less the observed log odds, at the market's ``delta``."""
    _predict(market)
    errors = np.zeros(len(market.delta))
    for j in range(len(errors)):
        errors[j] = np.log(market.shares[j] / market.shares[-1]) - market.log_odds[j]
    return errors


@jit
def _factorise_jacobian(market: Market) -> None:
    """Write the factors, at the probabilities that were last predicted."""
    overlaps = weighted_products(market.probabilities, market.probabilities, market.weights, True)
    n_products = len(market.delta)
    for k in range(n_products):
        through_outside = overlaps[-1, k] / market.shares[-1]
        for j in range(n_products):
            market.factors.columns[k, j] = through_outside - overlaps[max(j, k), min(j, k)] / market.shares[j]
        market.factors.columns[k, k] += 1.0
    factorise(market.factors)


@jit_no_alloc
def _largest_size(values: Floats) -> float:
    """The largest absolute value, which is NaN if any is."""
    largest = 0.0
    for j in range(len(values)):
        if abs(values[j]) > largest or np.isnan(values[j]):
            largest = abs(values[j])
    return largest


@jit_no_alloc
def start_cold(market: Market) -> None:
    """Write the ``delta`` that is exact if all inside probabilities are small, and never makes a share underflow."""
    for j in range(len(market.delta)):
        highest = -np.inf
        for i in range(len(market.weights)):
            if market.weights[i] != 0.0:
                highest = max(highest, market.mu[j, i])
        mean_odds = 0.0
        for i in range(len(market.weights)):
            if market.weights[i] != 0.0:
                mean_odds += abs(market.weights[i]) * np.exp(market.mu[j, i] - highest)
        market.delta[j] = market.log_odds[j] - highest - np.log(mean_odds)


@jit
def _search(market: Market) -> int:
    """Move ``delta`` to the root, shortening each step until the error falls. Returns the evaluations spent."""
    delta = market.delta
    step = np.zeros(len(delta))  # the full Newton step from the best point, to be subtracted
    length = 1.0  # the part of it by which `delta` is from that point
    least_error = np.inf
    is_stale = False  # whether the step was made with an earlier point's Jacobian
    evaluations = 0
    while evaluations < MOST_NEWTON_STEPS:
        errors = _odds_errors(market)
        evaluations += 1
        squares = 0.0
        for j in range(len(errors)):
            squares += errors[j] * errors[j]
        error = np.sqrt(squares)

        if error < least_error:
            is_stale = len(delta) > FEW_PRODUCTS and CLOSE < error < FAST_FALL * least_error < np.inf
            if not is_stale:
                _factorise_jacobian(market)
            substitute(market.factors, errors)  # which turns them into the step from here
        if error < least_error and _largest_size(errors) < np.inf:
            least_error = error
            step = errors
            length = min(1.0, LONGEST_STEP / _largest_size(step))
            add_multiple(delta, -length, step)
            if error <= CLOSE:
                break
        elif is_stale:  # begin again at the best point
            add_multiple(delta, length, step)
            least_error = np.inf
            is_stale = False
        elif least_error < np.inf and length / 4 > SHORTEST_PART:
            add_multiple(delta, 0.75 * length, step)
            length /= 4
        else:
            break
    return evaluations


@jit
def invert(market: Market) -> tuple[bool, int]:
    """Solve for ``delta``, starting there. Returns whether it gives the observed shares, and the evaluations spent."""
    for j in range(len(market.delta)):
        if not np.isfinite(market.delta[j] + dot(market.mu[j], market.weights)):  # which `exp` would hide
            return False, 0
    evaluations = _search(market)
    rounding = min(1e-15 * _largest_size(market.delta), MOST_ROUNDING)
    is_root = _largest_size(_odds_errors(market)) < MATCHED + rounding
    return is_root and evaluations < MOST_NEWTON_STEPS, evaluations
