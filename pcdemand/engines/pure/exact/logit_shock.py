"""Inversion on exact logit probabilities, so that the sampler fits mixed logit too.

The inverse minimises ``sum_i w_i log sum_j exp(u_ij + delta_j) - sum_j s_j delta_j``. The contraction, applied to the
outside option as well, is coordinate descent on that function. When it is slow, Newton's method takes over.
"""

import numpy as np

from pcdemand.engines.pure.simd import WIDTH, Lanes, load, maximum, multiply_add, power_of_two, splat, store, total
from pcdemand.engines.pure.tiles import aligned, best_in_tile
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc

TOLERANCE = 1e-12  # on log shares
MAX_ITERATIONS = 2000

_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting this rounds to a whole number
_TAYLOR = tuple(1.0 / float(np.prod(np.arange(1.0, k + 1))) for k in range(12, -1, -1))


@jit_inline
def exp(x: Lanes) -> Lanes:
    """``exp(x)`` for ``x <= 0``, within two units in the last place. It stops falling at 1e-130, to avoid denormals."""
    x = maximum(x, splat(-300.0))
    whole = (x * splat(_LOG2_E) + splat(_ROUNDER)) - splat(_ROUNDER)
    rest = multiply_add(whole, splat(-_LN2_LOW), multiply_add(whole, splat(-_LN2_HIGH), x))
    series = splat(0.0)
    for coefficient in _TAYLOR:
        series = multiply_add(series, rest, splat(coefficient))
    return series * power_of_two(whole)


@jit_no_alloc
def predict(tiles: Floats, weights: Floats, delta: Floats, chances: Floats, demand: Floats) -> None:
    """Write each consumer's choice probabilities, tiled like the utilities, and the demand that they add up to."""
    n_tiles, n_options, _ = tiles.shape
    for t in range(n_tiles):
        at = t * n_options * WIDTH
        top = best_in_tile(tiles, delta, t)
        mass = splat(0.0)
        for j in range(n_options):
            odds = exp(load(tiles, at + j * WIDTH) + splat(delta[j]) - top)
            store(chances, at + j * WIDTH, odds)
            mass = mass + odds
        scale = splat(1.0) / mass
        for j in range(n_options):
            store(chances, at + j * WIDTH, load(chances, at + j * WIDTH) * scale)
    for j in range(n_options):
        mass = splat(0.0)
        for t in range(n_tiles):
            mass = multiply_add(load(weights, t * WIDTH), load(chances, (t * n_options + j) * WIDTH), mass)
        demand[j] = total(mass)


@jit_no_alloc
def inclusive_values(tiles: Floats, delta: Floats, values: Floats) -> None:
    """Write ``log sum_j exp(u_ij + delta_j)`` for each consumer."""
    n_tiles, n_options, _ = tiles.shape
    for t in range(n_tiles):
        at = t * n_options * WIDTH
        top = best_in_tile(tiles, delta, t)
        mass = splat(0.0)
        for j in range(n_options):
            mass = mass + exp(load(tiles, at + j * WIDTH) + splat(delta[j]) - top)
        store(values, t * WIDTH, mass)
        for i in range(t * WIDTH, (t + 1) * WIDTH):
            values[i] = np.log(values[i])
        store(values, t * WIDTH, load(values, t * WIDTH) + top)


@jit
def _newton_direction(chances: Floats, weights: Floats, shares: Floats, demand: Floats) -> Floats:
    """Solve ``H step = shares - demand``, holding the largest option still.

    ``H`` is the Laplacian of the graph with weights ``sum_i w_i p_ij p_ik``. Eliminating one option at a time keeps it
    one, so every pivot is a sum of positive weights and nothing cancels, however weak the substitution.
    """
    n_tiles, n_options, _ = chances.shape
    links = np.zeros((n_options, n_options))
    for start in range(0, n_tiles, 32):
        for j in range(n_options):
            for k in range(j + 1, n_options):
                link = splat(0.0)
                for t in range(start, min(start + 32, n_tiles)):
                    mass = load(weights, t * WIDTH) * load(chances, (t * n_options + j) * WIDTH)
                    link = multiply_add(mass, load(chances, (t * n_options + k) * WIDTH), link)
                links[j, k] += total(link)
    step = np.empty(n_options)
    pivots = np.zeros(n_options)
    anchor = 0
    for j in range(n_options):
        step[j] = shares[j] - demand[j]
        anchor = j if shares[j] > shares[anchor] else anchor
    for j in range(n_options):
        # Links to the anchor move to the diagonal. The floor ignores an excess that is only rounding.
        links[j, j] = links[min(j, anchor), max(j, anchor)] + 1e-14 * shares[j]
    for j in range(n_options):
        if j != anchor:
            links[min(j, anchor), max(j, anchor)] = 0.0
    step[anchor] = 0.0
    for j in range(n_options):
        pivots[j] = links[j, j:].sum()
        for k in range(j + 1, n_options):
            ratio = links[j, k] / pivots[j]
            step[k] += ratio * step[j]
            links[k, k] += ratio * links[j, j]
            for m in range(k + 1, n_options):
                links[k, m] += ratio * links[j, m]
    for j in range(n_options - 1, -1, -1):
        for k in range(j + 1, n_options):
            step[j] += links[j, k] * step[k]
        step[j] /= pivots[j]
    return step


@jit
def _take_newton_step(
    tiles: Floats, weights: Floats, shares: Floats, delta: Floats, chances: Floats, demand: Floats
) -> None:
    """Shorten the step until it does not overshoot, or spans at most 1, where descent is certain."""
    step = _newton_direction(chances, weights, shares, demand)
    span = step.max() - step.min()
    length = 1.0
    start = delta[: len(shares)].copy()
    while True:
        for j in range(len(shares)):
            delta[j] = start[j] + length * step[j]
        predict(tiles, weights, delta, chances, demand)
        slope = 0.0
        for j in range(len(shares)):
            slope += (demand[j] - shares[j]) * step[j]
        if slope <= 0.0 or not length * span > 1.0:
            return
        length = max(length / 4.0, 0.999 / span)


@jit
def solve_logit(tiles: Floats, weights: Floats, shares: Floats, delta: Floats, chances: Floats) -> tuple[bool, int]:
    """Invert positive ``shares`` into ``delta``, starting there, and leave the probabilities in ``chances``."""
    n_options = len(shares)
    demand = aligned(n_options)
    predict(tiles, weights, delta, chances, demand)
    previous = np.inf
    newton = False
    matched = False
    iterations = 0
    while iterations < MAX_ITERATIONS:
        error = size = 0.0
        for j in range(n_options):
            error = max(error, abs(np.log(shares[j] / demand[j])))
            size = max(size, abs(delta[j]))
        matched = error <= TOLERANCE + 1e-15 * size
        if matched or not error < np.inf:
            break
        # At the rate just seen, would the contraction cost more than three Newton steps?
        newton = newton or error * (error / previous) ** (4.0 + n_options / 8.0) > TOLERANCE
        if newton:
            _take_newton_step(tiles, weights, shares, delta, chances, demand)
        if not newton or error > 0.5:
            for j in range(n_options):
                delta[j] += np.log(shares[j] / demand[j])
            predict(tiles, weights, delta, chances, demand)
        previous = error
        iterations = iterations + 1
    for j in range(n_options - 1, -1, -1):
        delta[j] -= delta[0]
    return matched, iterations
