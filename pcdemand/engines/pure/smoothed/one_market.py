"""The inverse of demand in a market with a drawn shock and shares thinner than a consumer.

Counting choices would hand such an option to whichever consumer is nearest to wanting it, which overstates its utility.
Here each option's own shock is integrated exactly, against the draws of the others:

    s_j = sum_i w_i F(delta_j + v_ij - V_ij)

with ``V_ij`` the best utility elsewhere. That is unbiased for any share, rises in ``delta_j`` and falls in the rest,
and is solved by Newton's method.

Such shares sum to one only on average. Where most people buy nothing, the outside option takes the remainder. Elsewhere
every share is matched up to a common factor.
"""

import numpy as np

from pcdemand.engines.pure.shocks import TOLERANCE, cdf_and_pdf, invert_one_option, newton_step
from pcdemand.engines.pure.simd import WIDTH, load, maximum, minimum, multiply_add, ramp, splat, store, total, where
from pcdemand.engines.pure.tiles import aligned, padded
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc

MAX_ITERATIONS = 50
PATIENCE = 8  # iterations, after which each option's own step is found exactly, so that it cannot cycle
RADIUS = 1.0  # the most that rivals' moves may add to an option's own step
FAR = 20.0  # a share off by this factor is first solved for alone
TOP, SECOND, WINNER, RUNNER_UP = range(4)  # rows of `ranks`


@jit_no_alloc
def fill_means(tastes: Floats, terms: Floats, options: Integers, columns: Floats, means: Floats) -> None:
    """Write utilities without ``delta`` or the shock, (consumers, padded options). ``columns`` is scratch."""
    n_terms = len(tastes)
    width = means.shape[1]
    for k in range(n_terms):
        for j in range(width):
            columns[k * width + j] = terms[options[j] - 1, k] if 0 < j < len(options) else 0.0
    for i in range(len(means)):
        for j in range(0, width, WIDTH):
            mean = splat(0.0)
            for k in range(n_terms):
                mean = multiply_add(splat(tastes[k, i]), load(columns, k * width + j), mean)
            store(means, i * width + j, mean)


@jit_no_alloc
def _rank(tiles: Floats, delta: Floats, ranks: Floats) -> None:
    """Write each consumer's two best utilities, and their options."""
    n_tiles, n_options, _ = tiles.shape
    n = n_tiles * WIDTH
    for t in range(n_tiles):
        top = second = splat(-np.inf)
        option = winner = runner_up = splat(0.0)
        for j in range(n_options):
            utility = load(tiles, (t * n_options + j) * WIDTH) + splat(delta[j])
            runner_up = where(second < utility, where(top < utility, winner, option), runner_up)
            winner = where(top < utility, option, winner)
            second = maximum(minimum(utility, top), second)
            top = maximum(utility, top)
            option = option + splat(1.0)
        for row, value in enumerate((top, second, winner, runner_up)):
            store(ranks, row * n + t * WIDTH, value)


@jit_no_alloc
def _demand(
    kind: int, means: Floats, weights: Floats, copies: int, delta: Floats, ranks: Floats, bought: Floats, flux: Floats
) -> None:
    """Write demand by agent and option, and at ``flux[k, j]`` the rate at which option ``j`` gains from ``k``."""
    width = means.shape[1]
    for at in range(0, bought.size, WIDTH):
        store(bought, at, splat(0.0))
    for at in range(0, flux.size, WIDTH):
        store(flux, at, splat(0.0))
    for agent in range(len(bought)):
        for i in range(agent * copies, (agent + 1) * copies):
            winner = np.int64(ranks[WINNER, i])
            weight = splat(weights[i])
            top = splat(ranks[TOP, i])
            second = splat(ranks[SECOND, i])
            own = splat(winner) - ramp()
            for j in range(0, width, WIDTH):
                lead = load(means, i * width + j) + load(delta, j) - where(own == splat(j), second, top)
                chance, density = cdf_and_pdf(kind, lead)
                store(bought, agent * width + j, multiply_add(weight, chance, load(bought, agent * width + j)))
                store(flux, winner * width + j, multiply_add(weight, density, load(flux, winner * width + j)))
            # The winner's own margin is with the runner-up.
            flux[np.int64(ranks[RUNNER_UP, i]), winner] += flux[winner, winner]
            flux[winner, winner] = 0.0


@jit_inline
def _add_rows(matrix: Floats, out: Floats) -> None:
    width = matrix.shape[1]
    for j in range(0, width, WIDTH):
        column = splat(0.0)
        for row in range(len(matrix)):
            column = column + load(matrix, row * width + j)
        store(out, j, column)


@jit_inline
def _add_row(matrix: Floats, row: int, length: int) -> float:
    sums = splat(0.0)
    width = matrix.shape[1]
    for j in range(0, width, WIDTH):
        sums = sums + where(ramp() < splat(length - j), load(matrix, row * width + j), splat(0.0))
    return total(sums)


@jit_no_alloc
def _propagate(flux: Floats, scales: Floats, rivals: Integers, system: Floats, steps: Floats) -> None:
    """Solve ``x_j = steps_j + scales_j sum_k flux[k, j] x_k`` in place, for each row of ``steps``.

    Only ``rivals``, the options that somebody prefers, have a row of flux, so the dense system is small. It is
    diagonally dominant, and needs no pivoting.
    """
    n = len(rivals)
    width = flux.shape[1]
    stride = padded(len(rivals) + 2)
    for a in range(n):
        for b in range(n):
            system[a * stride + b] = -scales[rivals[a]] * flux[rivals[b], rivals[a]]
        for b in range(n, stride):
            system[a * stride + b] = steps[b - n, rivals[a]] if b < n + len(steps) else 0.0
        system[a * stride + a] = 1.0
    for a in range(n):
        inverse = -1.0 / system[a * stride + a]
        for b in range(a + 1, n):
            if system[b * stride + a] != 0.0:
                factor = splat(system[b * stride + a] * inverse)
                for c in range(a // WIDTH * WIDTH, stride, WIDTH):
                    at = b * stride + c
                    store(system, at, multiply_add(factor, load(system, a * stride + c), load(system, at)))
    for side in range(len(steps)):
        for a in range(n - 1, -1, -1):
            x = system[a * stride + n + side] = system[a * stride + n + side] / system[a * stride + a]
            for b in range(a):
                system[b * stride + n + side] -= system[b * stride + a] * x
            for j in range(0, width, WIDTH):
                pull = load(scales, j) * load(flux, rivals[a] * width + j)
                store(steps, side * width + j, multiply_add(pull, splat(x), load(steps, side * width + j)))


@jit_no_alloc
def _step_alone(
    kind: int, means: Floats, weights: Floats, ranks: Floats, j: int, target: float, start: float, gaps: Floats
) -> float:
    """The ``delta`` that would give option ``j`` its target if the others kept theirs. ``gaps`` is scratch."""
    for i in range(len(weights)):
        gaps[i] = ranks[SECOND if ranks[WINNER, i] == j else TOP, i] - means[min(i, len(means) - 1), j]
    return invert_one_option(kind, gaps, weights, target, start)


@jit_no_alloc
def _growth(factor: float, slopes: Floats, losses: Floats, steps: Floats) -> float:
    """The fraction by which the shares' common factor moves in this step, given both rows of ``steps``."""
    direct = feedback = 0.0
    for j in range(len(slopes)):
        direct += (slopes[j] - losses[j]) * steps[0, j]
        feedback += (slopes[j] - losses[j]) * steps[1, j]
    return min(max(direct / (factor - feedback), -0.2), 0.2)


@jit
def solve_smooth(
    kind: int, tiles: Floats, means: Floats, weights: Floats, shares: Floats, delta: Floats, bought: Floats
) -> float:
    """Invert ``shares`` into ``delta``, the start unless it has a NaN. Returns their common factor, or NaN on failure.

    ``tiles`` has utilities with shocks, and ``means`` without. ``bought`` has a row for each agent, and is left holding
    demand. The largest option's ``delta`` is held while the others move.
    """
    n = len(weights)
    n_options = len(shares)
    width = means.shape[1]
    copies = len(means) // len(bought)
    anchored = shares[0] >= 0.5
    reference = np.argmax(shares)
    ranks = aligned(4 * n).reshape(4, n)
    gaps = aligned(n)
    rivals = np.empty(n_options, np.int64)
    flux = aligned(n_options * width).reshape(n_options, width)
    system = aligned(n_options * padded(n_options + 2))
    vectors, steps = np.zeros((5, width)), np.zeros((2, width))  # steps for the shares' errors, and for their factor
    found = vectors[0]
    slopes = vectors[1]
    losses = vectors[2]
    scales = vectors[3]
    alone = vectors[4]
    warm = True
    for j in range(n_options):
        warm &= abs(delta[j]) < np.inf
    for j in range(n_options if warm else 0, width):
        delta[j] = 0.0 if j == reference else -1e6
    factor = 1.0
    radius = RADIUS
    last = np.inf
    for iteration in range(MAX_ITERATIONS):
        _rank(tiles, delta, ranks)
        _demand(kind, means, weights, copies, delta, ranks, bought, flux)
        _add_rows(bought, found)
        _add_rows(flux, slopes)
        factor = 1.0 if anchored else _add_row(vectors, 0, n_options)
        n_rivals = 0
        error = 0.0
        trusted = 0.5 if iteration < PATIENCE else TOLERANCE / 4
        for j in range(n_options):
            target = factor * shares[j]
            losses[j] = _add_row(flux, j, n_options)
            if j == reference:
                continue
            alone[j] = newton_step(found[j], slopes[j], target)
            if not (target / FAR < found[j] < target * FAR and abs(alone[j]) < trusted):
                alone[j] = _step_alone(kind, means, weights, ranks, j, target, delta[j] + alone[j], gaps) - delta[j]
            steps[0, j], steps[1, j] = alone[j], found[j] / slopes[j] if found[j] < 4.0 * slopes[j] else 0.0
            scales[j] = (1.0 - 1e-7) / slopes[j] if slopes[j] > 1e-100 else 0.0
            error += abs(found[j] - target)
            if losses[j] > 0.0:
                rivals[n_rivals], n_rivals = j, n_rivals + 1
        _propagate(flux, scales, rivals[:n_rivals], system, steps[: 1 if anchored else 2])
        growth = 0.0 if anchored else _growth(factor, slopes[:n_options], losses, steps)
        size = echo = 0.0
        for j in range(n_options):
            steps[0, j] += growth * steps[1, j]
            size = max(size, abs(steps[0, j]))
            echo = max(echo, abs(steps[0, j] - alone[j]))
        radius = min(2.0 * radius, RADIUS) if error < last else radius / 4.0
        part = radius / echo if echo > radius else 1.0
        last = error
        for j in range(n_options):
            delta[j] += (alone[j] + part * (steps[0, j] - alone[j])) * (1.0 if iteration < 2 * PATIENCE else 0.5)
        if size < TOLERANCE:
            break
    else:
        # Tastes that dwarf the shock leave shares in near-steps. What is unmatched must be far below their noise.
        if not last < 0.1 * np.sqrt((1.0 - shares[reference]) / n):
            return np.nan
    for j in range(n_options - 1, -1, -1):
        delta[j] -= delta[0]
        factor = factor if abs(delta[j]) < np.inf else np.nan
    return factor
