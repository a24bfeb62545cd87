"""The yardstick: the step-size iteration of Lima (2024) as one would first write it in numba."""

import numba
import numpy as np

MAX_ITERATIONS = 2000  # it can run for ever; cutting it short only flatters it


@numba.njit(cache=True)
def plain_iteration(
    utilities: np.ndarray, weights: np.ndarray, shares: np.ndarray, delta: np.ndarray, step: float
) -> int:
    """Iterate on ``delta`` in place, with rho 0.75 and tolerance 1e-8. Returns the number of iterations."""
    n_consumers, n_options = utilities.shape
    was_above = np.zeros(n_options, np.bool_)
    was_below = np.zeros(n_options, np.bool_)
    demand = np.empty(n_options)
    iterations = 0
    while step >= 1e-8 and iterations < MAX_ITERATIONS:
        demand[:] = 0.0
        for i in range(n_consumers):
            best = -np.inf
            choice = 0
            for j in range(n_options):
                if utilities[i, j] + delta[j] > best:
                    best = utilities[i, j] + delta[j]
                    choice = j
            demand[choice] += weights[i]
        crossed = True
        for j in range(n_options):
            above = demand[j] > shares[j]
            delta[j] += -step if above else step
            was_above[j] |= above
            was_below[j] |= not above
            crossed &= was_above[j] and was_below[j]
        if crossed:
            step *= 0.75
            for j in range(n_options):
                was_above[j], was_below[j] = demand[j] > shares[j], demand[j] <= shares[j]
        iterations += 1
    for j in range(n_options - 1, -1, -1):
        delta[j] -= delta[0]
    return iterations
